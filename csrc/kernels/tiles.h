/* Products, sums and whitening of row-major tiles. */

/* Fours of columns in the accumulator block: as many as the registers hold. */
#if defined(SG_USE_AVX512)
#define WIDEST 6
#elif defined(SG_USE_AVX2) || defined(SG_USE_NEON)
#define WIDEST 3
#else
#define WIDEST 1
#endif

/* Rows per sweep of `cross`, so that they stay in the first-level cache. */
#define SWEEP 128

/* A 4 x (4 * fours) block of a product, held in registers: `width` wide vectors, and perhaps four
 * columns more. Entry (i, row) of the left factor is a[i * across + row * along]. `fours` and
 * `adds` are constants after inlining. */
INLINE void product_block(int fours, int adds, int64_t n, const double *a, int64_t across,
                          int64_t along, const double *b, int64_t ldb, double *out) {
    const int width = 4 * fours / WIDE, end = WIDE * width, has_rest = end < 4 * fours;
    wide sum[4][3];
    v4 rest[4];
    for (int i = 0; i < 4; i++) {
        for (int k = 0; k < width; k++)
            sum[i][k] = adds ? load_wide(out + i * ldb + WIDE * k) : splat_wide(0);
        if (has_rest) rest[i] = adds ? load(out + i * ldb + end) : splat(0);
    }
    for (int64_t row = 0; row < n; row++, a += along, b += ldb)
        for (int i = 0; i < 4; i++) {
            for (int k = 0; k < width; k++)
                sum[i][k] =
                    madd_wide(splat_wide(a[i * across]), load_wide(b + WIDE * k), sum[i][k]);
            if (has_rest) rest[i] = madd(splat(a[i * across]), load(b + end), rest[i]);
        }
    for (int i = 0; i < 4; i++) {
        for (int k = 0; k < width; k++) store_wide(out + i * ldb + WIDE * k, sum[i][k]);
        if (has_rest) store(out + i * ldb + end, rest[i]);
    }
}

/* Four rows of a product, from column j on. An `upper` b has zeros below its diagonal. */
INLINE void product_rows(int adds, int upper, int64_t rows, const double *a, int64_t across,
                         int64_t along, const double *b, int64_t ldb, int64_t j, double *out) {
    while (j < ldb) {
        /* A last block of one four would wait on its own additions, so halve instead. */
        int64_t left = (ldb - j) / 4;
        int fours = left <= WIDEST ? left : left == WIDEST + 1 ? left / 2 : WIDEST;
        int64_t n = upper && j + 4 * fours < rows ? j + 4 * fours : rows;
        switch (fours) {
#if WIDEST >= 6
        case 6: product_block(6, adds, n, a, across, along, b + j, ldb, out + j); break;
        case 5: product_block(5, adds, n, a, across, along, b + j, ldb, out + j); break;
        case 4: product_block(4, adds, n, a, across, along, b + j, ldb, out + j); break;
#endif
#if WIDEST >= 3
        case 3: product_block(3, adds, n, a, across, along, b + j, ldb, out + j); break;
        case 2: product_block(2, adds, n, a, across, along, b + j, ldb, out + j); break;
#endif
        default: product_block(1, adds, n, a, across, along, b + j, ldb, out + j);
        }
        j += 4 * fours;
    }
}

static void cross(int64_t n, const double *a, int64_t lda, const double *b, int64_t ldb,
                  int upper, double *out) {
    for (; n > 0; n -= SWEEP) {
        int64_t rows = n < SWEEP ? n : SWEEP;
        for (int64_t i = 0; i < lda; i += 4)
            product_rows(1, 0, rows, a + i, 1, lda, b, ldb, upper ? i : 0, out + i * ldb);
        a += rows * lda;
        b += rows * ldb;
    }
}

static void multiply(int64_t n, int64_t k, const double *a, int64_t lda, const double *b,
                     int64_t ldb, double *out) {
    for (int64_t i = 0; i < n; i += 4)
        product_rows(0, 0, k, a + i * lda, lda, 1, b, ldb, 0, out + i * ldb);
}

static void multiply_upper(int64_t n, int64_t k, const double *a, const double *b, int64_t ld,
                           double *out) {
    for (int64_t i = 0; i < n; i += 4)
        product_rows(0, 1, k, a + i * ld, ld, 1, b, ld, 0, out + i * ld);
}

INLINE void combine_block(int fours, int64_t n, const double *weight, int64_t stride,
                          const double *a, int64_t ld, double *out) {
    const int width = 4 * fours / WIDE, end = WIDE * width, has_rest = end < 4 * fours;
    wide sum[6];
    v4 rest = splat(0);
    for (int k = 0; k < width; k++) sum[k] = splat_wide(0);
    for (int64_t j = 0; j < n; j++, a += ld) {
        for (int k = 0; k < width; k++)
            sum[k] = madd_wide(splat_wide(weight[j * stride]), load_wide(a + WIDE * k), sum[k]);
        if (has_rest) rest = madd(splat(weight[j * stride]), load(a + end), rest);
    }
    for (int k = 0; k < width; k++) store_wide(out + WIDE * k, sum[k]);
    if (has_rest) store(out + end, rest);
}

/* Each column's sum waits on its own additions, so a block takes as many columns as it can. */
static void combine(int64_t n, const double *weight, int64_t stride, const double *a, int64_t ld,
                    double *out) {
    int64_t left = ld / 4;
    for (; WIDE == 8 && left >= 10; left -= 10, a += 40, out += 40)
        combine_block(WIDE == 8 ? 10 : 1, n, weight, stride, a, ld, out);
    for (; left >= 6; left -= 6, a += 24, out += 24)
        combine_block(6, n, weight, stride, a, ld, out);
    switch (left) {
    case 5: combine_block(5, n, weight, stride, a, ld, out); break;
    case 4: combine_block(4, n, weight, stride, a, ld, out); break;
    case 3: combine_block(3, n, weight, stride, a, ld, out); break;
    case 2: combine_block(2, n, weight, stride, a, ld, out); break;
    case 1: combine_block(1, n, weight, stride, a, ld, out);
    }
}

INLINE void dot_rows(int count, const double *a, int64_t ld, const double *v, double *out) {
    v4 sum[4];
    for (int i = 0; i < count; i++) sum[i] = mul(load(a + i * ld), load(v));
    for (int64_t c = 4; c < ld; c += 4)
        for (int i = 0; i < count; i++) sum[i] = madd(load(a + i * ld + c), load(v + c), sum[i]);
    if (count == 4) store(out, four_totals(sum));
    else out[0] = total(sum[0]);
}

static void dots(int64_t n, const double *a, int64_t ld, const double *v, double *out) {
    int64_t j = 0;
    for (; ld == 4 && j + 4 <= n; j += 4) dot_rows(4, a + j * 4, 4, v, out + j);
    for (; ld == 8 && j + 4 <= n; j += 4) dot_rows(4, a + j * 8, 8, v, out + j);
    for (; j + 4 <= n; j += 4) dot_rows(4, a + j * ld, ld, v, out + j);
    for (; j < n; j++) dot_rows(1, a + j * ld, ld, v, out + j);
}

INLINE void scale_block(int fours, int64_t n, const double *factor, double *restrict a,
                        int64_t ld) {
    for (int64_t j = 0; j < n; j++, a += ld)
        for (int k = 0; k < fours; k++) store(a + 4 * k, mul(splat(factor[j]), load(a + 4 * k)));
}

static void scale_rows(int64_t n, const double *factor, double *a, int64_t ld) {
    for (int64_t c = 0; c < ld; c += 24)
        WITH_FOURS((ld - c) / 4, scale_block, n, factor, a + c, ld)
}

/* Some fours of columns of every run: their weighted sums, or with `out` NULL their whitening. */
INLINE void runs_block(int fours, int64_t n, const int64_t *starts, const double *weight,
                       int64_t stride, double rho, double *a, int64_t ld, double *out) {
    const int width = 4 * fours / WIDE, end = WIDE * width, has_rest = end < 4 * fours;
    double within = out ? 1 : 1 / sqrt(1 - rho), share = 0, shift[24];
    for (int64_t i = 0, size = 0; i < n; i++) {
        if (out) {
            size = starts[i + 1] - starts[i];
            combine_block(fours, size, weight, stride, a, ld, out + i * ld);
            a += size * ld, weight += size * stride;
            continue;
        }
        if (starts[i + 1] - starts[i] != size) {
            size = starts[i + 1] - starts[i];
            share = (1 / sqrt(1 + (size - 1) * rho) - within) / size;
        }
        combine_block(fours, size, &share, 0, a, ld, shift);
        wide shifts[6];
        v4 rest = load(shift + (has_rest ? end : 0));
        for (int k = 0; k < width; k++) shifts[k] = load_wide(shift + WIDE * k);
        for (int64_t j = 0; j < size; j++, a += ld) {
            for (int k = 0; k < width; k++)
                store_wide(a + WIDE * k,
                           madd_wide(splat_wide(within), load_wide(a + WIDE * k), shifts[k]));
            if (has_rest) store(a + end, madd(splat(within), load(a + end), rest));
        }
    }
}

INLINE void on_runs(int64_t n, const int64_t *starts, const double *weight, int64_t stride,
                    double rho, double *a, int64_t ld, int has_out, double *out) {
    for (int64_t c = 0; c < ld; c += 24) {
        double *own = has_out ? out + c : 0;
        WITH_FOURS((ld - c) / 4, runs_block, n, starts, weight, stride, rho, a + c, ld, own)
    }
}

static void combine_runs(int64_t n, const int64_t *starts, const double *weight, int64_t stride,
                         const double *a, int64_t ld, double *out) {
    on_runs(n, starts, weight, stride, 0, (double *)a, ld, 1, out);
}

static void exchange_runs(int64_t n, const int64_t *starts, double rho, double *a, int64_t ld) {
    on_runs(n, starts, 0, 0, rho, a, ld, 0, 0);
}

static void bidiagonal(int64_t n, const double *diagonal, const double *below, double *a,
                       int64_t ld) {
    for (int64_t j = n - 1; j > 0; j--) {
        v4 d = splat(diagonal[j]), b = splat(below[j]);
        double *row = a + j * ld;
        for (int64_t c = 0; c < ld; c += 4)
            store(row + c, madd(d, load(row + c), mul(b, load(row - ld + c))));
    }
}

/* With a `head` of 4 or 8, those columns keep their constants in registers. */
INLINE void affine_block(int head, int64_t n, const double *x, int64_t step, int64_t width,
                         const double *centre, const double *scale, const double *shift,
                         double *restrict a, int64_t ld) {
    v4 origin[2], factor[2], added[2], zero = splat(0.0);
    for (int k = 0; k < head / 4; k++)
        origin[k] = load(centre + 4 * k), factor[k] = load(scale + 4 * k),
        added[k] = load(shift + 4 * k);
    for (int64_t j = 0; j < n; j++) {
        const double *row = x + j * step;
        sg_prefetch(row, 4096);
        for (int k = 0; k < head / 4; k++)
            store(a + j * ld + 4 * k,
                  madd(less(load(row + 4 * k), origin[k]), factor[k], added[k]));
    }
    for (int64_t j = 0; j < n && head < width; j++)
        for (int64_t c = head; c < width; c += 4) {
            if (step <= width && !(c & 4)) sg_prefetch(x + j * step + c, 4096);
            v4 centred = less(load(x + j * step + c), load(centre + c));
            store(a + j * ld + c, madd(centred, load(scale + c), load(shift + c)));
        }
    /* By columns, which no compiler turns into a call of memset for each row. */
    for (int64_t c = width; c < ld; c += 4) {
        UNROLLED for (int64_t j = 0; j < n; j++) store(a + j * ld + c, zero);
    }
}

static void affine_rows(int64_t n, const double *x, int64_t step, int64_t width,
                        const double *centre, const double *scale, const double *shift, double *a,
                        int64_t ld) {
    if (width >= 8) affine_block(8, n, x, step, width, centre, scale, shift, a, ld);
    else if (width) affine_block(4, n, x, step, width, centre, scale, shift, a, ld);
    else affine_block(0, n, x, step, width, centre, scale, shift, a, ld);
}
