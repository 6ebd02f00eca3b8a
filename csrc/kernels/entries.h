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

/* exp(x) = 2^k exp(r) with |r| <= log(2) / 2, where 14 Taylor terms reach double precision.
 * Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits. */
INLINE double exp_within_range(double v) {
    const double round = 6755399441055744.0;
    double shifted = v * 1.4426950408889634 + round, k = shifted - round;
    double r = (v - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10;
    double r2 = r * r, power;
    double even = 1.0 / 479001600, odd = 1.0 / 6227020800;
    even = even * r2 + 1.0 / 3628800, odd = odd * r2 + 1.0 / 39916800;
    even = even * r2 + 1.0 / 40320, odd = odd * r2 + 1.0 / 362880;
    even = even * r2 + 1.0 / 720, odd = odd * r2 + 1.0 / 5040;
    even = even * r2 + 1.0 / 24, odd = odd * r2 + 1.0 / 120;
    even = even * r2 + 1.0 / 2, odd = odd * r2 + 1.0 / 6;
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return (1.0 + (r + r2 * (even + r * odd))) * power;
}

/* These two keep a NaN in x. */
INLINE double no_less(double x, double low) { return low > x ? low : x; }
INLINE double no_more(double x, double high) { return high < x ? high : x; }

static void exponential(int64_t n, double *x) {
    for (int64_t j = 0; j < n; j++) x[j] = exp_within_range(no_more(no_less(x[j], -708.0), 709.7));
}

/* The variance and the slope share a floor, so that a misfitted row keeps its pull on the score.
 * With h = exp(-eta / 2), the mean is 1 / (1 + h^2) and the sd h times that: one division serves.
 */
static void logistic(int64_t n, const double *eta, const double *y, const double *weights,
                     double *restrict mean, double *restrict slope, double *restrict precision,
                     double *restrict residual) {
    const double least_sd = 1.0 / (1 << 26);
    for (int64_t j = 0; j < n; j++)
        slope[j] = exp_within_range(no_more(no_less(-0.5 * eta[j], -230.0), 230.0));
    for (int64_t j = 0; j < n; j++) {
        double h = slope[j], odds = 1 + h * h, share = 1 / (h * odds), p = no_more(share * h, 1);
        double inverse = no_more(odds * share * odds, 1 / least_sd);
        mean[j] = p, slope[j] = no_less(p * h, least_sd), precision[j] = inverse;
        residual[j] = p * (y[j] * h * h - (1 - y[j])) * inverse;
    }
    for (int64_t j = 0; weights && j < n; j++) {
        double size = sqrt(weights[j]);
        slope[j] *= size, precision[j] *= size, residual[j] *= size;
    }
}
