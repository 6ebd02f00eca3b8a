/* Dense triangles: Cholesky factors, and what whitens a cluster. */

/* Row k less what the rows above have of it. Vectors run on past the end of those rows. */
INLINE void reduce_block(int fours, int64_t k, const double *a, int64_t ld, int64_t c,
                         double *out) {
    v4 sum[2][4];
    for (int b = 0; b < fours; b++) sum[0][b] = sum[1][b] = splat(0);
    for (int64_t i = 0; i < k; i += 2)
        for (int side = 0; side < 2 && i + side < k; side++)
            for (int b = 0; b < fours; b++)
                sum[side][b] = madd(splat(a[(i + side) * ld + k]),
                                    load(a + (i + side) * ld + c + 4 * b), sum[side][b]);
    for (int b = 0; b < fours; b++) store(out + c + 4 * b, madd(splat(1), sum[0][b], sum[1][b]));
}

static int cholesky(int64_t n, double *a, int64_t ld, const double *least) {
    double above[SG_SMALL + 4];
    for (int64_t k = 0; k < n; k++) {
        double *row = a + k * ld;
        /* With fewer than four columns, a vector could leave the matrix. */
        for (int64_t c = k; c < n && ld < 4; c++) {
            above[c] = 0;
            for (int64_t i = 0; i < k; i++) above[c] += a[i * ld + k] * a[i * ld + c];
        }
        for (int64_t c = k; c < n && ld >= 4; c += 16) switch ((n - c + 3) / 4) {
            case 1: reduce_block(1, k, a, ld, c, above); break;
            case 2: reduce_block(2, k, a, ld, c, above); break;
            case 3: reduce_block(3, k, a, ld, c, above); break;
            default: reduce_block(4, k, a, ld, c, above);
            }
        double pivot = row[k] - above[k];
        if (!(pivot > least[k] && pivot > 0)) return 0;
        double inverse = 1 / sqrt(pivot);
        for (int64_t c = k; c < n; c++) row[c] = (row[c] - above[c]) * inverse;
    }
    return 1;
}

/* Two rows at a time from the last, so that each row that is read serves both. */
INLINE void lower_block(int fours, int64_t n, const double *packed, double *a, int64_t ld) {
    for (int64_t j = n - 1; j > 0; j -= 2) {
        const double *lower = packed + j * (j + 1) / 2, *upper = lower - j;
        v4 sum[2][6];
        for (int c = 0; c < fours; c++)
            sum[0][c] = splat(0), sum[1][c] = mul(splat(lower[j]), load(a + j * ld + 4 * c));
        for (int64_t k = 0; k < j; k++)
            for (int c = 0; c < fours; c++) {
                v4 x = load(a + k * ld + 4 * c);
                HOLD(x);
                sum[0][c] = madd(splat(upper[k]), x, sum[0][c]);
                sum[1][c] = madd(splat(lower[k]), x, sum[1][c]);
            }
        for (int c = 0; c < fours; c++)
            store(a + (j - 1) * ld + 4 * c, sum[0][c]), store(a + j * ld + 4 * c, sum[1][c]);
    }
    for (int c = 0; c < fours && n % 2; c++) store(a + 4 * c, mul(splat(*packed), load(a + 4 * c)));
}

static void lower_times(int64_t n, const double *packed, double *a, int64_t ld) {
    for (int64_t c = 0; c < ld; c += 24)
        WITH_FOURS((ld - c) / 4, lower_block, n, packed, a + c, ld)
}

static void lower_gram_times(int64_t n, const double *packed, const double *x,
                             double *restrict out) {
    static const double masks[7] = {1, 1, 1, 0, 0, 0, 0};
    const double *end = packed + n * (n + 1) / 2;
    for (int64_t k = 0; k <= n; k += 4) store(out + k, splat(0));
    for (int64_t size = 1; size <= n; packed += size++) {
        const int64_t whole = size / 4 * 4;
        /* A row's last entries are read with what follows them, unless that is the end. */
        double spare[4] = {0};
        const double *rest = packed + whole;
        for (int64_t k = 0; rest + 4 > end && k < size - whole; k++) spare[k] = rest[k];
        v4 last = mul(load(rest + 4 > end ? spare : rest), load(masks + 3 - (size - whole)));
        v4 sum = mul(last, load(x + whole));
        for (int64_t k = 0; k < whole; k += 4) sum = madd(load(packed + k), load(x + k), sum);
        sum = splat(total(sum));
        for (int64_t k = 0; k < whole; k += 4)
            store(out + k, madd(sum, load(packed + k), load(out + k)));
        store(out + whole, madd(sum, last, load(out + whole)));
    }
}

/* More than four at once would leave the first-level cache. */
static void whiten_fours(int64_t n, double *a, double *restrict work, double *restrict least) {
    const v4 zero = splat(0);
    v4 share = splat(1);
    for (int64_t j = 0; j < n; j++) {
        double *row = a + 4 * sg_stepped_row(j);
        v4 variance = load(row + 4 * j), own = variance, sum[8];
        /* Row j of the factor, from the rows of the inverse that are already there. */
        for (int64_t i = 0; i < j; i += 4) {
            const double *block = a + 4 * sg_stepped_row(i);
            for (int b = 0; b < 8; b++) sum[b] = zero;
            /* Two chains for each sum, since one would wait on its own additions. */
            for (int64_t k = 0; k < i + 4; k += 2)
                for (int b = 0; b < 8; b++)
                    sum[b] = madd(load(block + 4 * (b % 4 * (i + 4) + k + b / 4)),
                                  load(row + 4 * (k + b / 4)), sum[b]);
            for (int b = 0; b < 4; b++) store(work + 4 * (i + b), plus(sum[b], sum[b + 4]));
        }
        /* What follows the row's entries counts for nothing, so that the loops can run on. */
        for (int64_t i = j; i % 4; i++) store(work + 4 * i, zero);
        for (int b = 0; b < 4; b++) sum[b] = zero;
        for (int64_t i = 0; i < j; i += 4)
            for (int b = 0; b < 4; b++)
                sum[b] = madd(load(work + 4 * (i + b)), load(work + 4 * (i + b)), sum[b]);
        own = less(own, plus(plus(sum[0], sum[1]), plus(sum[2], sum[3])));
        /* A variance that is not positive gives NaN, which stays on the diagonal. */
        v4 inverse = over(splat(1), root(own));
        share = lesser(share, over(own, variance));
        for (int64_t c = 0; c < j; c += 4) {
            const double *entries = a + 4 * (sg_stepped_row(c) + c);
            for (int b = 0; b < 8; b++) sum[b] = zero;
            for (int64_t i = c; i < j; i += 2) {
                const int64_t step = 4 * (i / 4 * 4 + 4);
                for (int b = 0; b < 8; b++)
                    sum[b] = madd(load(work + 4 * (i + b / 4)),
                                  load(entries + b / 4 * step + 4 * (b % 4)), sum[b]);
                entries += 2 * step;
            }
            for (int b = 0; b < 4; b++)
                store(row + 4 * (c + b), mul(less(less(zero, sum[b]), sum[b + 4]), inverse));
        }
        store(row + 4 * j, inverse);
    }
    store(least, share);
}
