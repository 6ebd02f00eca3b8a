/* Vector micro-kernels on tiles: row-major matrices whose row length `ld` is a multiple of 4.
 * kernels.c is compiled once per instruction set, and each build exports one table. */
#ifndef SEMIGEE_KERNELS_H
#define SEMIGEE_KERNELS_H

#include <stdint.h>

/* Asks for the memory this many bytes on, which need not exist. */
#ifdef _MSC_VER
#define sg_prefetch(address, bytes)
#else
#define sg_prefetch(address, bytes)                                                                \
    __builtin_prefetch((const void *)((uintptr_t)(address) + (bytes)))
#endif

/* Responses that are fitted side by side. A "pack" is this many doubles, one for each. */
#define SG_LANES 8
/* The columns of a dense matrix that `sparse_rows` takes at once. */
#define SG_STRIP 32
/* The codes of four calls, and the groups of them that are looked up at once. */
#define SG_CODES 81
#define SG_GROUPS 8
#define SG_CODED (64 * SG_GROUPS)
/* Larger matrices are factored by LAPACK. */
#define SG_SMALL 48

/* Power sums about `centre` of the rows from `low` to `high`. A centre of NaN starts afresh. */
typedef struct {
    double sums[7 * SG_LANES];
    double centre, peak, size;
    int64_t low, high;
} sg_window;

/* The next rows of a stream in each lane. `kept` is exp(-decay gap). A row that begins a cluster
 * neither `continues` nor keeps anything, and one that is not `live` only fills its place. */
#define SG_STEPS 16
typedef struct {
    double gap[SG_STEPS * SG_LANES], kept[SG_STEPS * SG_LANES], residual[SG_STEPS * SG_LANES];
    double continues[SG_STEPS * SG_LANES], live[SG_STEPS * SG_LANES];
} sg_steps;

/* With F the innovations' variances and v their values, in packs that begin at zero. */
typedef struct {
    double state[25 * SG_LANES];
    /* Of sum(v^2 / F), of the gradients of sum(log F) and of that, and of the lower triangles of
     * sum(dF dF' / F^2) and sum(dv dv' / F) in the expected information. */
    double sums[29 * SG_LANES];
    /* Over the last call alone: the product of F, and the least. */
    double product[SG_LANES], least[SG_LANES];
} sg_filter;

/* Sorted rows, and local lines through them under the kernel (1 - u^2)^power. Row j has `ld`
 * responses, and in each fold's lane the weight weights[j] times the pack trained[fold[j]]. */
typedef struct {
    int64_t n_rows, n_folds, ld, power;
    const double *t, *weights, *roots, *responses, *trained;
    const int64_t *fold;
    double bandwidth, thin;
} sg_folds;

typedef struct {
    /* out += a'b. With `upper`, only the 4 x 4 blocks on and above the diagonal. */
    void (*cross)(int64_t n, const double *a, int64_t lda, const double *b, int64_t ldb,
                  int upper, double *out);
    /* out = a b, where b has k rows and `out` is as wide as b. It reads and writes whole fours of
     * rows, so n is rounded up. */
    void (*multiply)(int64_t n, int64_t k, const double *a, int64_t lda, const double *b,
                     int64_t ldb, double *out);
    /* The same for an upper triangle b, where all three are as wide. */
    void (*multiply_upper)(int64_t n, int64_t k, const double *a, const double *b, int64_t ld,
                           double *out);
    /* out = sum of weight[j * stride] * row j. `out` may be one of the rows. */
    void (*combine)(int64_t n, const double *weight, int64_t stride, const double *a,
                    int64_t ld, double *out);
    /* out[j] = row j . v */
    void (*dots)(int64_t n, const double *a, int64_t ld, const double *v, double *out);
    /* row j *= factor[j] */
    void (*scale_rows)(int64_t n, const double *factor, double *a, int64_t ld);
    /* Row i of `out` = `combine` on the rows from starts[i] to starts[i + 1]. The first row and the
     * first weight are those of starts[0], here and in the next two. */
    void (*combine_runs)(int64_t n, const int64_t *starts, const double *weight, int64_t stride,
                         const double *a, int64_t ld, double *out);
    /* Multiplies each run by the symmetric root of the inverse of an exchangeable correlation. */
    void (*exchange_runs)(int64_t n, const int64_t *starts, double rho, double *a, int64_t ld);
    /* A band has four values in row j, of the columns from places[j] on. This adds its
     * `combine_runs` to `out`. */
    void (*band_runs)(int64_t n, const int64_t *starts, const double *weight, int64_t stride,
                      const double *band, const int64_t *places, double *out, int64_t ld);
    /* out[j] += row j of the band . v */
    void (*band_dots)(int64_t n, const double *band, const int64_t *places, const double *v,
                      double *out);
    /* Adds to row j of `out` that of the band times b, which is as wide. */
    void (*band_times)(int64_t n, const double *band, const int64_t *places, const double *b,
                       int64_t ld, double *out);
    /* Adds the outer product of row j of the band and of b to the four rows, `ld` apart, from
     * out[places[j] * step + shifts[j]] on. NULL shifts are 0. */
    void (*band_cross)(int64_t n, const double *band, const int64_t *places, int64_t step,
                       const double *b, int64_t ldb, const int64_t *shifts, double *out,
                       int64_t ld);
    /* row j = diagonal[j] * row j + below[j] * row (j - 1), for j >= 1 */
    void (*bidiagonal)(int64_t n, const double *diagonal, const double *below, double *a,
                       int64_t ld);
    /* row j = (x[j * step ...] - centre) * scale + shift over `width` columns, then zeros.
     * `width` is a multiple of 4 and may exceed `step`: x must be readable that far. */
    void (*affine_rows)(int64_t n, const double *x, int64_t step, int64_t width,
                        const double *centre, const double *scale, const double *shift,
                        double *a, int64_t ld);
    /* out[j] = how many of the breaks are at or below x[j] */
    void (*count_below)(int64_t n, const double *x, int64_t n_breaks, const double *breaks,
                        int64_t *out);
    /* Four cubics in (x[j] - origin[k]) * scale[k], for k = piece[j], from the 4 x 4 table[k],
     * written into row j at column first[k], or at 0 if `first` is NULL. */
    void (*cubics)(int64_t n, const double *x, const int64_t *piece, const double *origin,
                   const double *scale, const double *table, const int64_t *first, double *a,
                   int64_t ld);
    /* out = a / b */
    void (*divide)(int64_t n, const double *a, const double *b, double *out);
    /* out = a b, entry by entry */
    void (*times)(int64_t n, const double *a, const double *b, double *out);
    /* y += factor x */
    void (*add_multiple)(int64_t n, double factor, const double *x, double *y);
    /* The sum of a b c */
    double (*triple)(int64_t n, const double *a, const double *b, const double *c);
    /* The sums of a b, of a b u and of a b u^2. */
    void (*line_moments)(int64_t n, const double *a, const double *b, const double *u, double *out);
    /* x = exp(x), to about one unit in the last place; arguments below -708 count as -708. */
    void (*exp)(int64_t n, double *x);
    /* The Kalman filter of whiten.pyx on a stream of residuals in each lane, with its derivatives
     * in theta = (noise, intercept, serial, decay). It takes SG_STEPS rows. Unless it `has_level`,
     * the intercept is 0 and has no derivatives, and only `with_slopes` have the others any. */
    void (*filter)(int has_level, int with_slopes, const sg_steps *rows, const double *theta,
                   sg_filter *filter);
    /* Whitens each run by that filter's four `gains`, which are `step` apart. */
    void (*kalman_runs)(int64_t n, const int64_t *starts, const double *gains, int64_t step,
                        double *a, int64_t ld);
    /* The logistic model: the mean, its slope over sd, 1 / sd and the Pearson residual. With
     * `mean` NULL, it gives only the second and the last. */
    void (*logistic)(int64_t n, const double *eta, const double *y, const double *weights,
                     double *mean, double *slope, double *precision, double *residual);
    /* pack out[i] = sum of value[k] * pack in[index[k]], for starts[i] <= k < starts[i + 1] */
    void (*sparse_packs)(int64_t n, const int64_t *starts, const int64_t *index,
                         const double *value, const double *in, double *out);
    /* pack out[places[c]] += the sum over j < n of values[j * ld + c] * pack in[rows[j]], c < ld */
    void (*pattern_sums)(int64_t n, const int64_t *rows, const double *values, int64_t ld,
                         const int64_t *places, const double *in, double *out);
    /* pack out[rows[j]] = the sum over c < ld of values[j * ld + c] * pack in[places[c]], j < n; or
     * if it `adds`, that sum more. */
    void (*pattern_dots)(int64_t n, const int64_t *rows, const double *values, int64_t ld,
                         const int64_t *places, const double *in, int adds, double *out);
    /* out += a' diag(weight) a in each lane, where a is n x ld packs and out is ld x ld. Only the
     * 2 x 4 blocks that reach the upper triangle. */
    void (*cross_packs)(int64_t n, const double *a, int64_t ld, const double *weight, double *out);
    /* pack out[i] = the sum over k < n of pack a[i * step + k] * pack b[k], for i < count */
    void (*dot_packs)(int64_t count, int64_t n, const double *a, int64_t step, const double *b,
                      double *out);
    /* Overwrites a lower triangle of packs, stored by rows, with L and 1 / D of L D L'. `least`
     * gets the least share of a diagonal entry that its pivot keeps. `work` holds n packs. */
    void (*factor_packs)(int64_t n, double *a, double *work, double *least);
    /* Divides `count` vectors of packs, `step` packs apart, by that matrix. */
    void (*solve_packs)(int64_t n, const double *factor, int64_t count, int64_t step, double *x);
    /* With an exchangeable inverse correlation a I - c 1 1' in each lane, and r the residuals:
     * pull = slope (a r - c sum(r)) by row; sum(r) and -c by cluster; and in `moments` the packs a,
     * sum(r^2), and the sums over clusters of sum(r)^2 and of c sum(r)^2. No slopes means 1, and
     * `pull` may be NULL. */
    void (*decorrelate)(int64_t n_clusters, const int64_t *starts, const double *rho,
                        const double *slope, const double *residual, double *pull, double *totals,
                        double *shrinks, double *moments);
    /* Codes SG_CODED calls by fours, as numbers in base 3. Returns whether any call is not 0, 1 or
     * 2, and counts those as 0. */
    int (*code_calls)(const int8_t *calls, uint8_t *codes);
    /* Adds to the pack sums[j] what row j of the codes comes to, for SG_GROUPS groups. `terms` has
     * a pack for a call of 1 and of 2 in each place. `tables` is room for all the groups' codes. */
    void (*look_up_calls)(int64_t n, const uint8_t *codes, const double *terms, double *tables,
                          double *sums);
    /* What tails.pyx needs of whitened columns, one in each lane: by cluster their `weights`, and
     * additions to the packs of its struct Sums. Row j of these clusters is the pack at
     * added[j * ld], plus direction[j] times its cluster's pack in `shifts`, unless that is NULL.
     * The weights may overwrite the shifts. */
    void (*tail_sums)(int64_t n_clusters, const int64_t *starts, const double *added, int64_t ld,
                      const double *shifts, const double *residuals, const double *direction,
                      const double *cluster_sd, double within, double *weights, double *sums);
    /* In each lane of n packs, scaled to lie within -1 and 1: adds to the `count` bins of that
     * range how many each has, and their sum of squares. `out` is lanes x count x 2. */
    void (*bin_packs)(int64_t n, const double *packs, int count, double *out);
    /* Local lines of smoother.pyx, at n sorted points, from a pack for each row: its weight, and
     * then that times each response. The kernel is (1 - u^2)^power. A window whose moments keep
     * less than `thin` of its weight gets NaN. `window` carries on from the last call. */
    void (*local_lines)(int64_t n, const double *at, int64_t n_rows, const double *t,
                        const double *packs, double bandwidth, int power, double thin,
                        sg_window *window, double *out);
    /* By fold, for n rows from `first` on: the responses less their local lines, times `roots`.
     * `sums` has 6 rows for each fold and 6 more, and with `window` carries on from the last call.
     * Returns whether some window was thin. */
    int (*fold_residuals)(const sg_folds *rows, int64_t first, int64_t n, sg_window *window,
                          double *sums, double *out);
    /* As `sparse_packs`, for rows of SG_STRIP doubles. */
    void (*sparse_rows)(int64_t n, const int64_t *starts, const int64_t *index,
                        const double *value, const double *in, double *out);
    /* For each of n clusters, ld packs: the sums over its rows of x[row][c] * pack in[row]. */
    void (*cluster_packs)(int64_t n, const int64_t *starts, const double *x, int64_t ld,
                          const double *in, double *out);
    /* size x size packs: the symmetric seed, scaled proportionally until it has the two margins,
     * which may have zeros. `work` holds 2 size packs. */
    void (*fit_tables)(int64_t size, const double *seed, const double *first, const double *second,
                       double *work, double *out);
    /* Turns entry (a + 1, b + 1) of such tables into the covariance of Y > a and Z > b. */
    void (*ordinal_products)(int64_t size, double *table);
    /* Or into that of the scores of categories a + 1 and b + 1 against the first. */
    void (*nominal_products)(int64_t size, const double *first, const double *second,
                             double *table);
    /* Overwrites an upper triangle of at most SG_SMALL rows with U, where a = U'U. Returns 0 at a
     * pivot that is not above its entry of `least`. */
    int (*cholesky)(int64_t n, double *a, int64_t ld, const double *least);
    /* a = L a, for a lower triangle that is packed by rows. */
    void (*lower_times)(int64_t n, const double *packed, double *a, int64_t ld);
    /* out = L'L x. Both vectors have four spare places, which in x are finite. */
    void (*lower_gram_times)(int64_t n, const double *packed, const double *x, double *out);
    /* Overwrites up to SG_LANES packed covariances, in order of size, with their inverse Cholesky
     * factors. `least` is as in `factor_packs`. With n the largest size rounded up to fours,
     * `work` holds sg_stepped_row(n) + 4 n packs. */
    void (*whiten_together)(int64_t count, const int64_t *sizes, double *const *triangles,
                            double *work, double *least);
} sg_kernels;

/* Where row j begins in a lower triangle whose rows are filled with zeros up to a multiple of 4. */
static inline int64_t sg_stepped_row(int64_t j) { return (j / 4 + 1) * (j / 4 * 8 + j % 4 * 4); }

extern const sg_kernels sg_baseline;

#ifdef SG_HAS_AVX2
extern const sg_kernels sg_avx2;
#ifdef _MSC_VER
#include <intrin.h>
static inline int sg_cpu_has_avx2(void) {
    int r[4];
    __cpuid(r, 1);
    if (!(r[2] & 1 << 12) || !(r[2] & 1 << 27) || (_xgetbv(0) & 6) != 6) return 0;
    __cpuidex(r, 7, 0);
    return r[1] & 1 << 5;
}
#else
static inline int sg_cpu_has_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#endif
static inline const sg_kernels *sg_avx2_table(void) { return sg_cpu_has_avx2() ? &sg_avx2 : 0; }
#else
static inline const sg_kernels *sg_avx2_table(void) { return 0; }
#endif

#ifdef SG_HAS_AVX512
extern const sg_kernels sg_avx512;
static inline const sg_kernels *sg_avx512_table(void) {
    int runs = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl");
    return runs && sg_cpu_has_avx2() ? &sg_avx512 : 0;
}
#else
static inline const sg_kernels *sg_avx512_table(void) { return 0; }
#endif

#endif
