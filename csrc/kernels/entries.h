/* Arithmetic on vectors, entry by entry. */

static void divide(int64_t n, const double *a, const double *b, double *restrict out) {
    for (int64_t j = 0; j < n; j++) out[j] = a[j] / b[j];
}

static void times(int64_t n, const double *a, const double *b, double *restrict out) {
    for (int64_t j = 0; j < n; j++) out[j] = a[j] * b[j];
}

static void add_multiple(int64_t n, double factor, const double *x, double *restrict y) {
    for (int64_t j = 0; j < n; j++) y[j] += factor * x[j];
}

static double triple(int64_t n, const double *a, const double *b, const double *c) {
    wide sum[4] = {splat_wide(0), splat_wide(0), splat_wide(0), splat_wide(0)};
    double lanes[4 * WIDE], found = 0;
    int64_t j = 0;
    for (; j + 4 * WIDE <= n; j += 4 * WIDE)
        for (int k = 0; k < 4; k++) {
            int64_t at = j + k * WIDE;
            sum[k] = madd_wide(mul_wide(load_wide(a + at), load_wide(b + at)), load_wide(c + at),
                               sum[k]);
        }
    for (int k = 0; k < 4; k++) store_wide(lanes + k * WIDE, sum[k]);
    for (int k = 0; j && k < WIDE; k++) found += total(load(lanes + 4 * k));
    for (; j < n; j++) found += a[j] * b[j] * c[j];
    return found;
}

static void line_moments(int64_t n, const double *a, const double *b, const double *u,
                         double *out) {
    pack sum[3] = {pack_of(0), pack_of(0), pack_of(0)};
    double lanes[SG_LANES];
    int64_t k = 0;
    for (; k < n / SG_LANES; k++) {
        pack place = pack_at(u, k), term = mul_pack(pack_at(a, k), pack_at(b, k));
        pack tilted = mul_pack(term, place);
        sum[0] = sum_pack(term, sum[0]), sum[1] = sum_pack(tilted, sum[1]);
        sum[2] = madd_pack(tilted, place, sum[2]);
    }
    for (int power = 0; power < 3; power++) {
        put_pack(lanes, 0, sum[power]);
        out[power] = total(plus(load(lanes), load(lanes + 4)));
    }
    for (int64_t j = k * SG_LANES; j < n; j++) {
        double term = a[j] * b[j];
        out[0] += term, out[1] += term * u[j], out[2] += term * u[j] * u[j];
    }
}

/* Vectors that go through a long formula side by side, since each step waits on the one before. */
#define ABREAST 3
#define STRIDE (ABREAST * WIDE)
#define EACH for (int v = 0; v < ABREAST; v++)

/* exp(x) = 2^k exp(r) with |r| <= log(2) / 2, where 14 Taylor terms reach double precision.
 * Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits, here with its bias. */
INLINE void exp_within(double low, double high, double factor, const double *in, double *out) {
    static const double terms[] = {1. / 6227020800, 1. / 479001600, 1. / 39916800, 1. / 3628800,
                                   1. / 362880,     1. / 40320,     1. / 5040,     1. / 720,
                                   1. / 120,        1. / 24,        1. / 6,        1. / 2};
    const wide round = splat_wide(6755399441055744.0 + 1023);
    wide r[ABREAST], square[ABREAST], power[ABREAST], sum[ABREAST];
    EACH r[v] = mul_wide(splat_wide(factor), load_wide(in + v * WIDE));
    EACH r[v] = lesser_wide(splat_wide(high), greater_wide(splat_wide(low), r[v]));
    EACH power[v] = madd_wide(r[v], splat_wide(1.4426950408889634), round);
    EACH square[v] = less_wide(power[v], round), power[v] = to_exponent_wide(power[v]);
    EACH r[v] = madd_wide(square[v], splat_wide(-6.93147180369123816490e-01), r[v]);
    EACH r[v] = madd_wide(square[v], splat_wide(-1.90821492927058770002e-10), r[v]);
    EACH square[v] = mul_wide(r[v], r[v]);
    wide odd[ABREAST];
    EACH odd[v] = splat_wide(terms[0]), sum[v] = splat_wide(terms[1]);
    UNROLLED for (int k = 2; k < 12; k += 2) {
        EACH odd[v] = madd_wide(odd[v], square[v], splat_wide(terms[k]));
        EACH sum[v] = madd_wide(sum[v], square[v], splat_wide(terms[k + 1]));
    }
    EACH sum[v] = madd_wide(madd_wide(odd[v], r[v], sum[v]), square[v], r[v]);
    EACH store_wide(out + v * WIDE, mul_wide(sum_wide(sum[v], splat_wide(1)), power[v]));
}

/* out = exp(factor x), with that product held within limits. */
INLINE void exp_all(int64_t n, double low, double high, double factor, const double *x,
                    double *out) {
    int64_t j = 0;
    for (; j + STRIDE <= n; j += STRIDE) exp_within(low, high, factor, x + j, out + j);
    if (j == n) return;
    double rest[STRIDE] = {0};
    memcpy(rest, x + j, (n - j) * sizeof(double));
    exp_within(low, high, factor, rest, rest);
    memcpy(out + j, rest, (n - j) * sizeof(double));
}

static void exponential(int64_t n, double *x) { exp_all(n, -708, 709.7, 1, x, x); }

/* The variance and the slope share a floor, so that a misfitted row keeps its pull on the score.
 * With h = exp(-eta / 2), the mean is 1 / (1 + h^2) and the sd h times that: one division serves.
 * `out` has the mean, the slope, the precision and the residual. */
INLINE void logistic_of(wide h, wide y, wide *out) {
    const wide one = splat_wide(1), square = mul_wide(h, h), odds = madd_wide(h, h, one);
    wide share = over_wide(one, mul_wide(h, odds));
    out[0] = lesser_wide(one, mul_wide(share, h));
    out[1] = greater_wide(splat_wide(1.0 / (1 << 26)), mul_wide(out[0], h));
    out[2] = lesser_wide(splat_wide(1 << 26), mul_wide(mul_wide(odds, odds), share));
    out[3] = mul_wide(mul_wide(out[0], madd_wide(y, square, less_wide(y, one))), out[2]);
}

static void logistic(int64_t n, const double *eta, const double *y, const double *weights,
                     double *restrict mean, double *restrict slope, double *restrict precision,
                     double *restrict residual) {
    int64_t j = 0;
    wide found[4];
    exp_all(n, -230, 230, -0.5, eta, slope);
    for (; j + WIDE <= n; j += WIDE) {
        logistic_of(load_wide(slope + j), load_wide(y + j), found);
        store_wide(slope + j, found[1]), store_wide(residual + j, found[3]);
        if (mean) store_wide(mean + j, found[0]), store_wide(precision + j, found[2]);
    }
    for (; j < n; j++) {
        double rest[4][WIDE];
        logistic_of(splat_wide(slope[j]), splat_wide(y[j]), found);
        for (int k = 0; k < 4; k++) store_wide(rest[k], found[k]);
        slope[j] = rest[1][0], residual[j] = rest[3][0];
        if (mean) mean[j] = rest[0][0], precision[j] = rest[2][0];
    }
    for (j = 0; weights && j < n; j++) {
        double size = sqrt(weights[j]);
        slope[j] *= size, residual[j] *= size;
        if (mean) precision[j] *= size;
    }
}
