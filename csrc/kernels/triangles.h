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
    const int width = 4 * fours / WIDE, end = WIDE * width, has_rest = end < 4 * fours;
    for (int64_t j = n - 1; j > 0; j -= 2) {
        const double *lower = packed + j * (j + 1) / 2, *upper = lower - j;
        double *out = a + j * ld;
        wide sum[2][6];
        v4 rest[2] = {splat(0), has_rest ? mul(splat(lower[j]), load(out + end)) : splat(0)};
        /* Hardware does not foresee a backward walk, so ask for these rows of the next triangle. */
        for (int64_t k = 0; k <= 2 * j; k += 8) sg_prefetch(upper + k, 4 * n * (n + 1));
        for (int c = 0; c < width; c++) {
            sum[0][c] = splat_wide(0);
            sum[1][c] = mul_wide(splat_wide(lower[j]), load_wide(out + WIDE * c));
        }
        for (int64_t k = 0; k < j; k++) {
            for (int c = 0; c < width; c++) {
                wide x = load_wide(a + k * ld + WIDE * c);
                HOLD(x);
                sum[0][c] = madd_wide(splat_wide(upper[k]), x, sum[0][c]);
                sum[1][c] = madd_wide(splat_wide(lower[k]), x, sum[1][c]);
            }
            if (!has_rest) continue;
            rest[0] = madd(splat(upper[k]), load(a + k * ld + end), rest[0]);
            rest[1] = madd(splat(lower[k]), load(a + k * ld + end), rest[1]);
        }
        for (int c = 0; c < width; c++)
            store_wide(out - ld + WIDE * c, sum[0][c]), store_wide(out + WIDE * c, sum[1][c]);
        if (has_rest) store(out - ld + end, rest[0]), store(out + end, rest[1]);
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
        for (int64_t k = 0; k < size; k += 8) sg_prefetch(packed + k, 4096);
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
