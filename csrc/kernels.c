#include "kernels.h"

#include <math.h>
#include <string.h>

#ifdef _MSC_VER
#define INLINE static __forceinline
#define UNROLLED
#define restrict __restrict
#else
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#endif

/* Every 64-bit ARM processor has NEON, so there it is the baseline. */
#if defined(__aarch64__) || defined(_M_ARM64)
#define SG_USE_NEON
#endif

/* Four doubles: one AVX register, two NEON ones, or a struct that compilers map to SSE2. */
#ifdef SG_USE_AVX2
#include <immintrin.h>
typedef __m256d v4;
INLINE v4 load(const double *p) { return _mm256_loadu_pd(p); }
INLINE void store(double *p, v4 a) { _mm256_storeu_pd(p, a); }
INLINE v4 splat(double x) { return _mm256_set1_pd(x); }
INLINE v4 mul(v4 a, v4 b) { return _mm256_mul_pd(a, b); }
INLINE v4 madd(v4 a, v4 b, v4 c) { return _mm256_fmadd_pd(a, b, c); }
INLINE v4 over(v4 a, v4 b) { return _mm256_div_pd(a, b); }
INLINE v4 lesser(v4 a, v4 b) { return _mm256_min_pd(a, b); }
INLINE v4 root(v4 a) { return _mm256_sqrt_pd(a); }
/* -1 where a >= b, and 0 elsewhere. */
INLINE __m256i at_least(v4 a, v4 b) { return _mm256_castpd_si256(_mm256_cmp_pd(a, b, _CMP_GE_OQ)); }
INLINE double total(v4 a) {
    __m128d half = _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
    return _mm_cvtsd_f64(_mm_add_sd(half, _mm_unpackhi_pd(half, half)));
}
#elif defined(SG_USE_NEON)
#include <arm_neon.h>
typedef struct { float64x2_t low, high; } v4;
INLINE v4 load(const double *p) { return (v4){vld1q_f64(p), vld1q_f64(p + 2)}; }
INLINE void store(double *p, v4 x) { vst1q_f64(p, x.low), vst1q_f64(p + 2, x.high); }
INLINE v4 splat(double x) { return (v4){vdupq_n_f64(x), vdupq_n_f64(x)}; }
INLINE v4 mul(v4 x, v4 y) { return (v4){vmulq_f64(x.low, y.low), vmulq_f64(x.high, y.high)}; }
INLINE v4 madd(v4 x, v4 y, v4 z) {
    return (v4){vfmaq_f64(z.low, x.low, y.low), vfmaq_f64(z.high, x.high, y.high)};
}
INLINE v4 over(v4 x, v4 y) { return (v4){vdivq_f64(x.low, y.low), vdivq_f64(x.high, y.high)}; }
INLINE v4 lesser(v4 x, v4 y) { return (v4){vminq_f64(x.low, y.low), vminq_f64(x.high, y.high)}; }
INLINE v4 root(v4 x) { return (v4){vsqrtq_f64(x.low), vsqrtq_f64(x.high)}; }
INLINE double total(v4 x) { return vaddvq_f64(vaddq_f64(x.low, x.high)); }
#else
typedef struct { double a, b, c, d; } v4;
INLINE v4 load(const double *p) { return (v4){p[0], p[1], p[2], p[3]}; }
INLINE void store(double *p, v4 x) { p[0] = x.a, p[1] = x.b, p[2] = x.c, p[3] = x.d; }
INLINE v4 splat(double x) { return (v4){x, x, x, x}; }
INLINE v4 mul(v4 x, v4 y) { return (v4){x.a * y.a, x.b * y.b, x.c * y.c, x.d * y.d}; }
INLINE v4 madd(v4 x, v4 y, v4 z) {
    return (v4){x.a * y.a + z.a, x.b * y.b + z.b, x.c * y.c + z.c, x.d * y.d + z.d};
}
INLINE v4 over(v4 x, v4 y) { return (v4){x.a / y.a, x.b / y.b, x.c / y.c, x.d / y.d}; }
INLINE v4 lesser(v4 x, v4 y) {
    return (v4){x.a < y.a ? x.a : y.a, x.b < y.b ? x.b : y.b, x.c < y.c ? x.c : y.c,
                x.d < y.d ? x.d : y.d};
}
INLINE v4 root(v4 x) { return (v4){sqrt(x.a), sqrt(x.b), sqrt(x.c), sqrt(x.d)}; }
INLINE double total(v4 x) { return (x.a + x.c) + (x.b + x.d); }
#endif

/* The widest vector, of WIDE doubles. It is used only where no lane reads another, so the width
 * changes no bit, except in `sparse_packs`, which adds in more chains when it is wider. */
#ifdef SG_USE_AVX512
#define WIDE 8
typedef __m512d wide;
#define load_wide _mm512_loadu_pd
#define store_wide _mm512_storeu_pd
#define splat_wide _mm512_set1_pd
#define mul_wide _mm512_mul_pd
#define madd_wide _mm512_fmadd_pd
#define over_wide _mm512_div_pd
#define lesser_wide _mm512_min_pd
#define root_wide _mm512_sqrt_pd
#else
#define WIDE 4
typedef v4 wide;
#define load_wide load
#define store_wide store
#define splat_wide splat
#define mul_wide mul
#define madd_wide madd
#define over_wide over
#define lesser_wide lesser
#define root_wide root
#endif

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
 * columns more. Entry (i, row) of the left factor is a[i * across + row * along]. `fours` and `adds`
 * are constants after inlining. */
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
                sum[i][k] = madd_wide(splat_wide(a[i * across]), load_wide(b + WIDE * k), sum[i][k]);
            if (has_rest) rest[i] = madd(splat(a[i * across]), load(b + end), rest[i]);
        }
    for (int i = 0; i < 4; i++) {
        for (int k = 0; k < width; k++) store_wide(out + i * ldb + WIDE * k, sum[i][k]);
        if (has_rest) store(out + i * ldb + end, rest[i]);
    }
}

/* Four rows of a product, from column j on. */
INLINE void product_rows(int adds, int64_t n, const double *a, int64_t across, int64_t along,
                         const double *b, int64_t ldb, int64_t j, double *out) {
    while (j < ldb) {
        /* A last block of one four would wait on its own additions, so halve instead. */
        int64_t left = (ldb - j) / 4;
        int fours = left <= WIDEST ? left : left == WIDEST + 1 ? left / 2 : WIDEST;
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
            product_rows(1, rows, a + i, 1, lda, b, ldb, upper ? i : 0, out + i * ldb);
        a += rows * lda;
        b += rows * ldb;
    }
}

static void multiply(int64_t n, int64_t k, const double *a, int64_t lda, const double *b,
                     int64_t ldb, double *out) {
    for (int64_t i = 0; i < n; i += 4)
        product_rows(0, k, a + i * lda, lda, 1, b, ldb, 0, out + i * ldb);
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
    for (; left >= 6; left -= 6, a += 24, out += 24) combine_block(6, n, weight, stride, a, ld, out);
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
    for (int i = 0; i < count; i++) out[i] = total(sum[i]);
}

static void dots(int64_t n, const double *a, int64_t ld, const double *v, double *out) {
    int64_t j = 0;
    for (; j + 4 <= n; j += 4) dot_rows(4, a + j * ld, ld, v, out + j);
    for (; j < n; j++) dot_rows(1, a + j * ld, ld, v, out + j);
}

static void scale_rows(int64_t n, const double *factor, double *a, int64_t ld) {
    for (int64_t j = 0; j < n; j++, a += ld) {
        v4 f = splat(factor[j]);
        for (int64_t c = 0; c < ld; c += 4) store(a + c, mul(f, load(a + c)));
    }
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
        for (int64_t j = 0; j < size; j++, a += ld) {
            for (int k = 0; k < end; k += WIDE)
                store_wide(a + k, madd_wide(splat_wide(within), load_wide(a + k), load_wide(shift + k)));
            if (has_rest) store(a + end, madd(splat(within), load(a + end), load(shift + end)));
        }
    }
}

INLINE void on_runs(int64_t n, const int64_t *starts, const double *weight, int64_t stride,
                    double rho, double *a, int64_t ld, int has_out, double *out) {
    for (int64_t c = 0; c < ld; c += 24) {
        double *own = has_out ? out + c : 0;
        switch ((ld - c) / 4) {
        case 1: runs_block(1, n, starts, weight, stride, rho, a + c, ld, own); break;
        case 2: runs_block(2, n, starts, weight, stride, rho, a + c, ld, own); break;
        case 3: runs_block(3, n, starts, weight, stride, rho, a + c, ld, own); break;
        case 4: runs_block(4, n, starts, weight, stride, rho, a + c, ld, own); break;
        case 5: runs_block(5, n, starts, weight, stride, rho, a + c, ld, own); break;
        default: runs_block(6, n, starts, weight, stride, rho, a + c, ld, own);
        }
    }
}

static void combine_runs(int64_t n, const int64_t *starts, const double *weight, int64_t stride,
                         const double *a, int64_t ld, double *out) {
    on_runs(n, starts, weight, stride, 0, (double *)a, ld, 1, out);
}

static void exchange_runs(int64_t n, const int64_t *starts, double rho, double *a, int64_t ld) {
    on_runs(n, starts, 0, 0, rho, a, ld, 0, 0);
}

INLINE void kalman_block(int fours, int64_t n, const int64_t *starts, const double *gains,
                         int64_t step, double *a, int64_t ld) {
    for (int64_t i = 0; i < n; i++) {
        v4 level[5], state[5];
        for (int k = 0; k < fours; k++) level[k] = state[k] = splat(0);
        for (int64_t j = starts[i]; j < starts[i + 1]; j++, gains++, a += ld)
            for (int k = 0; k < fours; k++) {
                v4 rest = madd(splat(-1), level[k], load(a + 4 * k));
                v4 innovation = madd(splat(-gains[step]), state[k], rest);
                level[k] = madd(splat(gains[2 * step]), innovation, level[k]);
                state[k] = madd(splat(gains[3 * step]), innovation, mul(splat(gains[step]), state[k]));
                store(a + 4 * k, mul(splat(gains[0]), innovation));
            }
    }
}

static void kalman_runs(int64_t n, const int64_t *starts, const double *gains, int64_t step,
                        double *a, int64_t ld) {
    int64_t c = 0;
    for (; c + 20 <= ld; c += 20) kalman_block(5, n, starts, gains, step, a + c, ld);
    for (; c + 12 <= ld; c += 12) kalman_block(3, n, starts, gains, step, a + c, ld);
    for (; c < ld; c += 4) kalman_block(1, n, starts, gains, step, a + c, ld);
}

static void band_runs(int64_t n, const int64_t *starts, const double *weight, int64_t stride,
                      const double *band, const int64_t *places, double *out, int64_t ld) {
    /* Neighbouring rows add to columns that overlap, which would stall. So the runs take turns. */
    for (int64_t turn = 0, longest = 1; turn < longest; turn++)
        for (int64_t i = 0; i < n; i++) {
            int64_t size = starts[i + 1] - starts[i], j = starts[i] - starts[0] + turn;
            if (turn >= size) continue;
            double *sum = out + i * ld + places[j];
            store(sum, madd(splat(weight[j * stride]), load(band + 4 * j), load(sum)));
            longest = size > longest ? size : longest;
        }
}

static void band_dots(int64_t n, const double *band, const int64_t *places, const double *v,
                      double *out) {
    for (int64_t j = 0; j < n; j++) out[j] += total(mul(load(band + 4 * j), load(v + places[j])));
}

INLINE void band_block(int fours, int64_t n, const double *band, const int64_t *places,
                       int64_t step, const double *b, int64_t ldb, const int64_t *shifts,
                       double *out, int64_t ld) {
    for (int64_t j = 0; j < n; j++, band += 4, b += ldb) {
        double *sum = out + places[j] * step + (shifts ? shifts[j] : 0);
        if (4 * fours == WIDE) {
            wide x = load_wide(b);
            for (int i = 0; i < 4; i++, sum += ld)
                store_wide(sum, madd_wide(splat_wide(band[i]), x, load_wide(sum)));
        } else {
            v4 x = load(b);
            for (int i = 0; i < 4; i++, sum += ld) store(sum, madd(splat(band[i]), x, load(sum)));
        }
    }
}

static void band_cross(int64_t n, const double *band, const int64_t *places, int64_t step,
                       const double *b, int64_t ldb, const int64_t *shifts, double *out,
                       int64_t ld) {
    int64_t c = 0;
    for (; c + WIDE <= ldb; c += WIDE)
        band_block(WIDE / 4, n, band, places, step, b + c, ldb, shifts, out + c, ld);
    if (c < ldb) band_block(1, n, band, places, step, b + c, ldb, shifts, out + c, ld);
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

static void affine_rows(int64_t n, const double *x, int64_t step, int64_t width,
                        const double *centre, const double *scale, const double *shift, double *a,
                        int64_t ld) {
    v4 minus = splat(-1.0), zero = splat(0.0);
    /* The first columns keep their constants in registers. */
    int64_t head = width >= WIDE ? WIDE : 0;
    wide origin = splat_wide(0), factor = origin, added = origin;
    if (head) origin = load_wide(centre), factor = load_wide(scale), added = load_wide(shift);
    for (int64_t j = 0; j < n; j++, x += step, a += ld) {
        int64_t c = head;
        for (int64_t k = 0; k < step && step <= width; k += 8) sg_prefetch(x + k, 4096);
        if (head)
            store_wide(a, madd_wide(madd_wide(splat_wide(-1), origin, load_wide(x)), factor, added));
        for (; c < width; c += 4) {
            v4 centred = madd(minus, load(centre + c), load(x + c));
            store(a + c, madd(centred, load(scale + c), load(shift + c)));
        }
        /* Plain zeros would be compiled into a call of memset for each row. */
        for (; c < ld; c += 4) store(a + c, mul(zero, load(shift + c)));
    }
}

static void count_below(int64_t n, const double *x, int64_t n_breaks, const double *breaks,
                        int64_t *out) {
    int64_t j = 0;
#ifdef SG_USE_AVX512
    for (; j + 32 <= n; j += 32) {
        __m512i one = _mm512_set1_epi64(1), count[4];
        wide values[4];
        for (int i = 0; i < 4; i++) {
            sg_prefetch(x + j + 8 * i, 1024);
            count[i] = _mm512_setzero_si512(), values[i] = load_wide(x + j + 8 * i);
        }
        for (int64_t k = 0; k < n_breaks; k++)
            for (int i = 0; i < 4; i++) {
                __mmask8 is_past = _mm512_cmp_pd_mask(values[i], splat_wide(breaks[k]), _CMP_GE_OQ);
                count[i] = _mm512_mask_add_epi64(count[i], is_past, count[i], one);
            }
        for (int i = 0; i < 4; i++) _mm512_storeu_si512(out + j + 8 * i, count[i]);
    }
#endif
#ifdef SG_USE_AVX2
    for (; j + 8 <= n; j += 8) {
        v4 low = load(x + j), high = load(x + j + 4);
        __m256i first = _mm256_setzero_si256(), second = first;
        sg_prefetch(x + j, 1024);
        for (int64_t k = 0; k < n_breaks; k++) {
            v4 edge = splat(breaks[k]);
            first = _mm256_sub_epi64(first, at_least(low, edge));
            second = _mm256_sub_epi64(second, at_least(high, edge));
        }
        _mm256_storeu_si256((__m256i *)(out + j), first);
        _mm256_storeu_si256((__m256i *)(out + j + 4), second);
    }
#endif
    for (; j < n; j++) {
        int64_t count = 0;
        for (int64_t k = 0; k < n_breaks; k++) count += x[j] >= breaks[k];
        out[j] = count;
    }
}

static void cubics(int64_t n, const double *x, const int64_t *piece, const double *origin,
                   const double *scale, const double *table, const int64_t *first, double *a,
                   int64_t ld) {
    for (int64_t j = 0; j < n; j++, a += ld) {
        int64_t k = piece[j];
        const double *c = table + 16 * k;
        v4 u = splat((x[j] - origin[k]) * scale[k]);
        v4 value = madd(madd(madd(load(c + 12), u, load(c + 8)), u, load(c + 4)), u, load(c));
        store(first ? a + first[k] : a, value);
    }
}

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
            sum[k] = madd_wide(mul_wide(load_wide(a + at), load_wide(b + at)), load_wide(c + at), sum[k]);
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
 * With h = exp(-eta / 2), the mean is 1 / (1 + h^2) and the sd h times that: one division serves. */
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

INLINE void add_pack(double factor, const double *x, wide *sum) {
    for (int v = 0; v < SG_LANES / WIDE; v++)
        sum[v] = madd_wide(splat_wide(factor), load_wide(x + v * WIDE), sum[v]);
}

static void sparse_packs(int64_t n, const int64_t *starts, const int64_t *index,
                         const double *value, const double *in, double *out) {
    for (int64_t i = 0; i < n; i++, out += SG_LANES) {
        /* Several terms at a time, since one chain of additions would wait on itself. */
        enum { CHAINS = WIDE == 8 ? 4 : 2 };
        wide sum[CHAINS][SG_LANES / WIDE];
        int64_t k = starts[i], stop = starts[i + 1];
        for (int c = 0; c < CHAINS; c++)
            for (int v = 0; v < SG_LANES / WIDE; v++) sum[c][v] = splat_wide(0);
        for (; k + CHAINS <= stop; k += CHAINS)
            for (int c = 0; c < CHAINS; c++)
                add_pack(value[k + c], in + index[k + c] * SG_LANES, sum[c]);
        for (int c = 0; c < CHAINS - 1; c++)
            if (k + c < stop) add_pack(value[k + c], in + index[k + c] * SG_LANES, sum[c]);
        for (int v = 0; v < SG_LANES / WIDE; v++) {
            for (int c = 1; c < CHAINS; c++)
                sum[0][v] = madd_wide(splat_wide(1), sum[c][v], sum[0][v]);
            store_wide(out + v * WIDE, sum[0][v]);
        }
    }
}

INLINE void sum_rows(int count, int64_t n, const double *x, int64_t ld, const double *in,
                     double *out) {
    wide sum[16][SG_LANES / WIDE];
    for (int c = 0; c < count; c++)
        for (int v = 0; v < SG_LANES / WIDE; v++) sum[c][v] = splat_wide(0);
    for (int64_t j = 0; j < n; j++, x += ld, in += SG_LANES)
        for (int c = 0; c < count; c++) add_pack(x[c], in, sum[c]);
    for (int c = 0; c < count; c++)
        for (int v = 0; v < SG_LANES / WIDE; v++)
            store_wide(out + c * SG_LANES + v * WIDE, sum[c][v]);
}

static void cluster_packs(int64_t n, const int64_t *starts, const double *x, int64_t ld,
                          const double *in, double *out) {
    for (int64_t i = 0; i < n; i++, out += ld * SG_LANES) {
        int64_t c = 0, first = starts[i], size = starts[i + 1] - first;
        for (; WIDE == 8 && c + 16 <= ld; c += 16)
            sum_rows(2 * WIDE, size, x + first * ld + c, ld, in + first * SG_LANES,
                     out + c * SG_LANES);
        for (; c < ld; c += 4)
            sum_rows(4, size, x + first * ld + c, ld, in + first * SG_LANES, out + c * SG_LANES);
    }
}

static void sparse_rows(int64_t n, const int64_t *starts, const int64_t *index, const double *value,
                        const double *in, double *out) {
    for (int64_t i = 0; i < n; i++, out += SG_STRIP) {
        wide sum[SG_STRIP / WIDE];
        for (int v = 0; v < SG_STRIP / WIDE; v++) sum[v] = splat_wide(0);
        for (int64_t k = starts[i]; k < starts[i + 1]; k++)
            for (int v = 0; v < SG_STRIP; v += SG_LANES)
                add_pack(value[k], in + index[k] * SG_STRIP + v, sum + v / WIDE);
        for (int v = 0; v < SG_STRIP / WIDE; v++) store_wide(out + v * WIDE, sum[v]);
    }
}

/* WIDE lanes of a 2 x 4 block. */
INLINE void cross_pack_block(int64_t n, const double *a, const double *b, int64_t ld,
                             const double *weight, double *out) {
    wide sum[2][4];
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 4; j++) sum[i][j] = load_wide(out + (i * ld + j) * SG_LANES);
    for (int64_t row = 0; row < n; row++, a += ld * SG_LANES, b += ld * SG_LANES) {
        wide w = load_wide(weight + row * SG_LANES);
        wide left[2] = {mul_wide(w, load_wide(a)), mul_wide(w, load_wide(a + SG_LANES))};
        for (int j = 0; j < 4; j++)
            for (int i = 0; i < 2; i++)
                sum[i][j] = madd_wide(left[i], load_wide(b + j * SG_LANES), sum[i][j]);
    }
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 4; j++) store_wide(out + (i * ld + j) * SG_LANES, sum[i][j]);
}

static void cross_packs(int64_t n, const double *a, int64_t ld, const double *weight, double *out) {
    for (int64_t i = 0; i < ld; i += 2)
        for (int64_t j = i / 4 * 4; j < ld; j += 4)
            for (int lane = 0; lane < SG_LANES; lane += WIDE)
                cross_pack_block(n, a + i * SG_LANES + lane, a + j * SG_LANES + lane, ld,
                                 weight + lane, out + (i * ld + j) * SG_LANES + lane);
}

/* A pack in registers. */
typedef struct { wide part[SG_LANES / WIDE]; } pack;
#define EACH_PART for (int v = 0; v < SG_LANES / WIDE; v++)

INLINE pack pack_at(const double *x, int64_t k) {
    pack r;
    EACH_PART r.part[v] = load_wide(x + k * SG_LANES + v * WIDE);
    return r;
}
INLINE void put_pack(double *x, int64_t k, pack a) {
    EACH_PART store_wide(x + k * SG_LANES + v * WIDE, a.part[v]);
}
INLINE pack pack_of(double x) {
    pack r;
    EACH_PART r.part[v] = splat_wide(x);
    return r;
}
INLINE pack mul_pack(pack a, pack b) {
    EACH_PART a.part[v] = mul_wide(a.part[v], b.part[v]);
    return a;
}
INLINE pack madd_pack(pack a, pack b, pack c) {
    EACH_PART c.part[v] = madd_wide(a.part[v], b.part[v], c.part[v]);
    return c;
}
INLINE pack over_pack(pack a, pack b) {
    EACH_PART a.part[v] = over_wide(a.part[v], b.part[v]);
    return a;
}

INLINE pack lesser_pack(pack a, pack b) {
    EACH_PART a.part[v] = lesser_wide(a.part[v], b.part[v]);
    return a;
}

INLINE pack root_pack(pack a) {
    EACH_PART a.part[v] = root_wide(a.part[v]);
    return a;
}

INLINE pack sum_pack(pack a, pack b) { return madd_pack(pack_of(1), a, b); }
INLINE pack less_pack(pack a, pack b) { return madd_pack(pack_of(-1), b, a); }

INLINE void sum_pattern(int count, int64_t n, const int64_t *rows, const double *values, int64_t ld,
                        const int64_t *places, const double *in, double *out) {
    pack sum[16];
    for (int c = 0; c < count; c++) sum[c] = pack_at(out, places[c]);
    for (int64_t j = 0; j < n; j++, values += ld) {
        pack x = pack_at(in, rows[j]);
        for (int c = 0; c < count; c++) sum[c] = madd_pack(pack_of(values[c]), x, sum[c]);
    }
    for (int c = 0; c < count; c++) put_pack(out, places[c], sum[c]);
}

static void pattern_sums(int64_t n, const int64_t *rows, const double *values, int64_t ld,
                         const int64_t *places, const double *in, double *out) {
    int64_t c = 0;
    for (; WIDE == 8 && c + 16 <= ld; c += 16)
        sum_pattern(2 * WIDE, n, rows, values + c, ld, places + c, in, out);
    for (; WIDE == 8 && c + 12 <= ld; c += 12)
        sum_pattern(WIDE + 4, n, rows, values + c, ld, places + c, in, out);
    for (; WIDE == 8 && c + 8 <= ld; c += 8)
        sum_pattern(WIDE, n, rows, values + c, ld, places + c, in, out);
    for (; c < ld; c += 4) sum_pattern(4, n, rows, values + c, ld, places + c, in, out);
}

INLINE void dot_pattern(int count, int adds, int64_t n, const int64_t *rows, const double *values,
                        int64_t ld, const int64_t *places, const double *in, double *out) {
    pack x[8];
    for (int c = 0; c < count; c++) x[c] = pack_at(in, places[c]);
    for (int64_t j = 0; j < n; j++, values += ld) {
        pack sum = adds ? pack_at(out, rows[j]) : pack_of(0);
        for (int c = 0; c < count; c++) sum = madd_pack(pack_of(values[c]), x[c], sum);
        put_pack(out, rows[j], sum);
    }
}

static void pattern_dots(int64_t n, const int64_t *rows, const double *values, int64_t ld,
                         const int64_t *places, const double *in, double *out) {
    int64_t c = 0;
    for (; WIDE == 8 && c + 8 <= ld; c += 8)
        dot_pattern(WIDE, c > 0, n, rows, values + c, ld, places + c, in, out);
    for (; c < ld; c += 4) dot_pattern(4, c > 0, n, rows, values + c, ld, places + c, in, out);
}

INLINE void add_to(double *sums, int k, pack a, pack b) {
    put_pack(sums, k, madd_pack(a, b, pack_at(sums, k)));
}

/* Without a level, its terms and the derivatives in its variance are left out. */
INLINE void filter_steps(int has_level, const sg_steps *rows, const double *theta,
                         sg_filter *restrict filter) {
    /* The variances of the level and the state, their covariance, and their means. Each is followed
     * by its four derivatives. */
    enum { LEVEL = 0, STATE = 5, BOTH = 10, LEVEL_MEAN = 15, STATE_MEAN = 20 };
    double *x = filter->state, *sums = filter->sums;
    const pack one = pack_of(1), minus = pack_of(-1);
    pack product = one, least = one;
    for (int j = 0; j < SG_STEPS; j++) {
        pack phi = pack_at(rows->kept, j), goes_on = pack_at(rows->continues, j);
        pack live = pack_at(rows->live, j), begins = less_pack(one, goes_on);
        pack square = mul_pack(phi, phi), renewed = less_pack(one, square);
        pack d_phi = mul_pack(minus, mul_pack(pack_at(rows->gap, j), phi));
        pack level[5], state[5], both[5], level_mean[5], state_mean[5];
        for (int k = 0; k < 5; k++) {
            level[k] = mul_pack(goes_on, pack_at(x, LEVEL + k));
            level_mean[k] = mul_pack(goes_on, pack_at(x, LEVEL_MEAN + k));
            state[k] = mul_pack(square, pack_at(x, STATE + k));
            both[k] = mul_pack(phi, pack_at(x, BOTH + k));
            state_mean[k] = mul_pack(phi, pack_at(x, STATE_MEAN + k));
        }
        level[0] = madd_pack(begins, pack_of(theta[1]), level[0]), level[2] = sum_pack(begins, level[2]);
        state[0] = madd_pack(renewed, pack_of(theta[2]), state[0]), state[3] = sum_pack(renewed, state[3]);
        state[4] = madd_pack(mul_pack(sum_pack(phi, phi), d_phi),
                             less_pack(pack_at(x, STATE), pack_of(theta[2])), state[4]);
        both[4] = madd_pack(d_phi, pack_at(x, BOTH), both[4]);
        state_mean[4] = madd_pack(d_phi, pack_at(x, STATE_MEAN), state_mean[4]);

        for (int k = 0; k < 5 && !has_level; k++) level[k] = both[k] = level_mean[k] = pack_of(0);
        pack a = sum_pack(level[0], both[0]), b = sum_pack(both[0], state[0]);
        pack variance = sum_pack(sum_pack(a, b), pack_of(theta[0]));
        pack inverse = over_pack(live, variance), to_level = mul_pack(a, inverse);
        pack to_state = mul_pack(b, inverse);
        pack v = less_pack(pack_at(rows->residual, j), sum_pack(level_mean[0], state_mean[0]));
        pack u = mul_pack(v, inverse), relative[4], d_mean[4];
        product = mul_pack(product, madd_pack(live, variance, less_pack(one, live)));
        least = lesser_pack(least, variance);
        add_to(sums, 0, v, u);
        UNROLLED for (int k = 1; k < 5; k++) {
            if (k == 2 && !has_level) continue;
            pack d_a = sum_pack(level[k], both[k]), d_b = sum_pack(both[k], state[k]);
            pack d_variance = k == 1 ? sum_pack(one, sum_pack(d_a, d_b)) : sum_pack(d_a, d_b);
            pack share = relative[k - 1] = mul_pack(d_variance, inverse);
            pack moved = d_mean[k - 1] = sum_pack(level_mean[k], state_mean[k]);
            pack d_to_level = less_pack(mul_pack(inverse, d_a), mul_pack(to_level, share));
            pack d_to_state = less_pack(mul_pack(inverse, d_b), mul_pack(to_state, share));
            add_to(sums, k, one, share);
            add_to(sums, 4 + k, mul_pack(minus, u), madd_pack(u, d_variance, sum_pack(moved, moved)));
            UNROLLED for (int i = 0; i < k; i++) {
                int pair = 9 + k * (k - 1) / 2 + i;
                if (i == 1 && !has_level) continue;
                add_to(sums, pair, share, relative[i]);
                add_to(sums, pair + 10, mul_pack(moved, inverse), d_mean[i]);
            }
            put_pack(x, STATE_MEAN + k,
                     madd_pack(v, d_to_state, less_pack(state_mean[k], mul_pack(to_state, moved))));
            put_pack(x, STATE + k, less_pack(state[k], madd_pack(b, d_to_state, mul_pack(to_state, d_b))));
            if (!has_level) continue;
            put_pack(x, LEVEL_MEAN + k,
                     madd_pack(v, d_to_level, less_pack(level_mean[k], mul_pack(to_level, moved))));
            put_pack(x, LEVEL + k, less_pack(level[k], madd_pack(a, d_to_level, mul_pack(to_level, d_a))));
            put_pack(x, BOTH + k, less_pack(both[k], madd_pack(b, d_to_level, mul_pack(to_level, d_b))));
        }
        put_pack(x, STATE_MEAN, madd_pack(to_state, v, state_mean[0]));
        put_pack(x, STATE, less_pack(state[0], mul_pack(to_state, b)));
        if (!has_level) continue;
        put_pack(x, LEVEL_MEAN, madd_pack(to_level, v, level_mean[0]));
        put_pack(x, LEVEL, less_pack(level[0], mul_pack(to_level, a)));
        put_pack(x, BOTH, less_pack(both[0], mul_pack(to_level, b)));
    }
    put_pack(filter->product, 0, product), put_pack(filter->least, 0, least);
}

static void filter(int has_level, const sg_steps *rows, const double *theta, sg_filter *filter) {
    if (has_level) filter_steps(1, rows, theta, filter);
    else filter_steps(0, rows, theta, filter);
}

INLINE pack dot_pack(int64_t n, const double *a, const double *b) {
    pack even = pack_of(0), odd = even;
    int64_t k = 0;
    for (; k + 1 < n; k += 2) {
        even = madd_pack(pack_at(a, k), pack_at(b, k), even);
        odd = madd_pack(pack_at(a, k + 1), pack_at(b, k + 1), odd);
    }
    return sum_pack(k < n ? madd_pack(pack_at(a, k), pack_at(b, k), even) : even, odd);
}

static void dot_packs(int64_t count, int64_t n, const double *a, int64_t step, const double *b,
                      double *out) {
    for (int64_t i = 0; i < count; i++) put_pack(out, i, dot_pack(n, a + i * step * SG_LANES, b));
}

INLINE int64_t triangle(int64_t n) { return n * (n + 1) / 2 * SG_LANES; }

static void factor_packs(int64_t n, double *a, double *restrict work, double *restrict least) {
    for (int lane = 0; lane < SG_LANES; lane++) least[lane] = 1;
    for (int64_t j = 0; j < n; j++) {
        double *row = a + triangle(j);
        memcpy(work, row, j * SG_LANES * sizeof(double));
        for (int64_t k = 0; k < j; k++)
            put_pack(row, k, mul_pack(pack_at(work, k), pack_at(a + triangle(k), k)));
        pack pivot = less_pack(pack_at(row, j), dot_pack(j, row, work));
        put_pack(least, 0, lesser_pack(over_pack(pivot, pack_at(row, j)), pack_at(least, 0)));
        put_pack(row, j, over_pack(pack_of(1), pivot));
        /* The rows below keep L D until their own turn. */
        for (int64_t i = j + 1; i < n; i++) {
            double *below = a + triangle(i);
            put_pack(below, j, less_pack(pack_at(below, j), dot_pack(j, below, row)));
        }
    }
}

static void solve_packs(int64_t n, const double *factor, int64_t count, int64_t step, double *x) {
    for (; count > 0; count--, x += step * SG_LANES) {
        for (int64_t j = 1; j < n; j++)
            put_pack(x, j, less_pack(pack_at(x, j), dot_pack(j, factor + triangle(j), x)));
        for (int64_t j = 0; j < n; j++)
            put_pack(x, j, mul_pack(pack_at(x, j), pack_at(factor + triangle(j), j)));
        for (int64_t j = n - 1; j > 0; j--) {
            pack known = mul_pack(pack_of(-1), pack_at(x, j));
            for (int64_t k = j - 1; k >= 0; k--)
                put_pack(x, k, madd_pack(known, pack_at(factor + triangle(j), k), pack_at(x, k)));
        }
    }
}

static void decorrelate(int64_t n_clusters, const int64_t *starts, const double *rho,
                        const double *slope, const double *residual, double *pull, double *totals,
                        double *shrinks, double *moments) {
    double shares[SG_LANES];
    for (int lane = 0; lane < SG_LANES; lane++) moments[lane] = 1 / (1 - rho[lane]);
    pack within = pack_at(moments, 0), zero = pack_of(0), shrink = zero;
    pack pearson = zero, squares = zero, shrunk = zero;
    for (int64_t i = 0, size = 0; i < n_clusters; i++) {
        if (starts[i + 1] - starts[i] != size) {
            size = starts[i + 1] - starts[i];
            for (int lane = 0; lane < SG_LANES; lane++)
                shares[lane] = -moments[lane] * rho[lane] / (1 + (size - 1) * rho[lane]);
            shrink = pack_at(shares, 0);
        }
        pack sum = zero, own = zero;
        for (int64_t j = starts[i]; j < starts[i + 1]; j++) {
            pack r = pack_at(residual, j);
            sum = sum_pack(r, sum), own = madd_pack(r, r, own);
        }
        pack shift = mul_pack(shrink, sum);
        pearson = sum_pack(own, pearson);
        squares = madd_pack(sum, sum, squares), shrunk = madd_pack(shift, sum, shrunk);
        put_pack(totals, i, sum), put_pack(shrinks, i, shrink);
        for (int64_t j = starts[i]; j < starts[i + 1]; j++) {
            pack value = madd_pack(within, pack_at(residual, j), shift);
            put_pack(pull, j, slope ? mul_pack(pack_at(slope, j), value) : value);
        }
    }
    put_pack(moments, 1, pearson), put_pack(moments, 2, squares);
    put_pack(moments, 3, mul_pack(pack_of(-1), shrunk));
}

/* WIDE calls, with `fill` for negative ones. */
INLINE wide widen(const int8_t *calls, wide fill) {
#if defined(SG_USE_AVX512)
    wide x = _mm512_cvtepi32_pd(_mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i *)calls)));
    return _mm512_mask_mov_pd(x, _mm512_cmp_pd_mask(x, splat_wide(0), _CMP_LT_OQ), fill);
#elif defined(SG_USE_AVX2)
    int32_t four;
    memcpy(&four, calls, sizeof four);
    wide x = _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(_mm_cvtsi32_si128(four)));
    return _mm256_blendv_pd(x, fill, x);
#else
    double x[WIDE];
    store_wide(x, fill);
    for (int k = 0; k < WIDE; k++) x[k] = calls[k] < 0 ? x[k] : calls[k];
    return load_wide(x);
#endif
}

static void read_calls(int64_t n, const int8_t *calls, double fill, const double *weights,
                       int64_t step, double *out, double *sums) {
    pack first = pack_of(0), second = first, x;
    /* A later tile reads on from here. */
    for (int64_t j = n; j < 2 * n + 64; j += 64) sg_prefetch(calls, j);
    for (int64_t k = 0; k < n / SG_LANES; k++) {
        EACH_PART x.part[v] = widen(calls + k * SG_LANES + v * WIDE, splat_wide(fill));
        put_pack(out, k, x);
        x = mul_pack(x, x);
        first = madd_pack(x, pack_at(weights, k), first);
        second = madd_pack(x, pack_at(weights + step, k), second);
    }
    double both[2 * SG_LANES];
    put_pack(both, 0, first), put_pack(both, 1, second);
    for (int k = 0; k < 2; k++)
        sums[k] += total(load(both + k * SG_LANES)) + total(load(both + k * SG_LANES + 4));
}

static void tail_sums(int64_t n_clusters, const int64_t *starts, const double *added, int64_t ld,
                      const double *shifts, const double *residuals, const double *direction,
                      const double *cluster_sd, double within, double *weights, double *sums) {
    pack sum[8];
    for (int k = 0; k < 8; k++) sum[k] = pack_at(sums, k);
    for (int64_t i = 0; i < n_clusters; i++) {
        pack own = pack_of(0), along = own, squares = own, shift = shifts ? pack_at(shifts, i) : own;
        for (int64_t j = starts[i]; j < starts[i + 1]; j++, added += ld) {
            pack x = madd_pack(shift, pack_of(direction[j]), pack_at(added, 0));
            own = madd_pack(x, pack_of(residuals[j]), own);
            along = madd_pack(x, pack_of(direction[j]), along);
            squares = madd_pack(x, x, squares);
        }
        pack weight = mul_pack(along, pack_of(cluster_sd[i])), between = mul_pack(weight, weight);
        pack across = less_pack(squares, mul_pack(along, along));
        pack variance = madd_pack(pack_of(within), across, between);
        put_pack(weights, i, weight);
        sum[0] = sum_pack(own, sum[0]), sum[1] = sum_pack(squares, sum[1]);
        sum[2] = sum_pack(between, sum[2]), sum[3] = sum_pack(variance, sum[3]);
        sum[4] = madd_pack(variance, variance, sum[4]), sum[5] = madd_pack(own, own, sum[5]);
        sum[6] = madd_pack(own, squares, sum[6]), sum[7] = madd_pack(squares, squares, sum[7]);
    }
    for (int k = 0; k < 8; k++) put_pack(sums, k, sum[k]);
}

static void bin_packs(int64_t n, const double *packs, int count, double *restrict out) {
    enum { RUN = 16 * SG_LANES };
    double scale[RUN], squares[RUN];
    int places[RUN], firsts[RUN];
    for (int k = 0; k < RUN; k++) scale[k] = 1e-300, firsts[k] = k % SG_LANES * count;
    for (int64_t at = 0; at < n * SG_LANES; at += RUN)
        for (int64_t k = 0; k < (n * SG_LANES - at < RUN ? n * SG_LANES - at : RUN); k++)
            scale[k] = fabs(packs[at + k]) > scale[k] ? fabs(packs[at + k]) : scale[k];
    for (int k = RUN - SG_LANES - 1; k >= 0; k--)
        scale[k] = scale[k + SG_LANES] > scale[k] ? scale[k + SG_LANES] : scale[k];
    for (int k = 0; k < RUN; k++) scale[k] = k < SG_LANES ? 1 / scale[k] : scale[k - SG_LANES];
    for (int64_t left = n * SG_LANES; left > 0; left -= RUN, packs += RUN) {
        int64_t size = left < RUN ? left : RUN;
        for (int64_t k = 0; k < size; k++) {
            double value = packs[k] * scale[k], place = (value + 1) * (count / 2);
            place = place > 0 ? place : 0;
            places[k] = 2 * (firsts[k] + (int)(place < count - 1 ? place : count - 1));
            squares[k] = value * value;
        }
        for (int64_t k = 0; k < size; k++) {
            double *bin = out + places[k];
            bin[0] += 1, bin[1] += squares[k];
        }
    }
}

INLINE void add_powers(int count, double sign, double v, pack row, pack *sums) {
    for (int k = 0; k < count; k++, sign *= v) sums[k] = madd_pack(pack_of(sign), row, sums[k]);
}

INLINE double first_lane(pack a) {
    double lanes[WIDE];
    store_wide(lanes, a.part[0]);
    return lanes[0];
}

/* Turns the sums of powers of v into those of (1 - u^2)^power u^k, for k < 3 and u = v + shift. */
INLINE void weigh_powers(int power, double shift, pack *s) {
    const int count = 3 + 2 * power;
    for (int j = 1; j < count; j++)
        for (int k = count - 1; k >= j; k--) s[k] = madd_pack(pack_of(shift), s[k - 1], s[k]);
    for (int j = 1; j <= power; j++)
        for (int k = 0; k < count - 2 * j; k++) s[k] = less_pack(s[k], s[k + 2]);
}

/* `power` is a constant after inlining. */
INLINE void slide_lines(int power, int64_t n, const double *at, int64_t n_rows, const double *t,
                        const double *packs, double h, double thin, sg_window *window,
                        double *out) {
    const int count = 3 + 2 * power;
    const double inverse = 1 / h;
    double centre = window->centre, peak = window->peak;
    int64_t low = window->low, high = window->high;
    pack sums[7], s[7];
    for (int k = 0; k < count; k++) sums[k] = pack_at(window->sums, k);
    for (int64_t g = 0; g < n; g++) {
        for (int is_fresh = !(fabs(at[g] - centre) <= h);; is_fresh = 1) {
            if (is_fresh) {
                while (low < n_rows && t[low] - at[g] < -h) low++;
                for (int k = 0; k < count; k++) sums[k] = pack_of(0);
                centre = at[g] + 0.999 * h, peak = 0, high = low;
            }
            for (; high < n_rows && t[high] - at[g] <= h; high++)
                add_powers(count, 1, (t[high] - centre) * inverse, pack_at(packs, high), sums);
            peak = first_lane(sums[0]) > peak ? first_lane(sums[0]) : peak;
            for (; low < high && t[low] - at[g] < -h; low++)
                add_powers(count, -1, (t[low] - centre) * inverse, pack_at(packs, low), sums);
            if (is_fresh || first_lane(sums[0]) >= 0.01 * peak) break;
        }
        for (int k = 0; k < count; k++) s[k] = sums[k];
        weigh_powers(power, (centre - at[g]) * inverse, s);
        double m0 = first_lane(s[0]), m1 = first_lane(s[1]), m2 = first_lane(s[2]);
        double determinant = m0 * m2 - m1 * m1, least = thin * first_lane(sums[0]);
        double scale = m0 > least && determinant > least * m0 ? 1 / determinant : NAN;
        put_pack(out, g, madd_pack(pack_of(m2 * scale), s[0], mul_pack(pack_of(-m1 * scale), s[1])));
    }
    for (int k = 0; k < count; k++) put_pack(window->sums, k, sums[k]);
    window->centre = centre, window->peak = peak, window->low = low, window->high = high;
}

static void local_lines(int64_t n, const double *at, int64_t n_rows, const double *t,
                        const double *packs, double bandwidth, int power, double thin,
                        sg_window *window, double *out) {
    if (power == 0) slide_lines(0, n, at, n_rows, t, packs, bandwidth, thin, window, out);
    if (power == 1) slide_lines(1, n, at, n_rows, t, packs, bandwidth, thin, window, out);
    if (power == 2) slide_lines(2, n, at, n_rows, t, packs, bandwidth, thin, window, out);
}

INLINE void add_fold_row(int count, const sg_folds *rows, int64_t j, double sign, double v,
                         double *sums) {
    pack powers[7];
    powers[0] = mul_pack(pack_of(sign * rows->weights[j]), pack_at(rows->trained, rows->fold[j]));
    for (int k = 1; k < count; k++) powers[k] = mul_pack(powers[k - 1], pack_of(v));
    for (int k = 0; k < count; k++) put_pack(sums, k, sum_pack(powers[k], pack_at(sums, k)));
    for (int64_t c = 0; c < rows->width; c++) {
        pack y = pack_of(rows->responses[j * rows->width + c]);
        sums += 7 * SG_LANES;
        for (int k = 0; k < count - 1; k++) put_pack(sums, k, madd_pack(y, powers[k], pack_at(sums, k)));
    }
}

/* Minus the line's value is a combination of the responses' power sums, the same for all of them. */
INLINE void line_weights(int power, const double *sums, double shift, double least, pack *margin,
                         pack *weights) {
    const int count = 3 + 2 * power;
    double kernel[6] = {1};
    pack s[7];
    for (int k = 0; k < count; k++) s[k] = pack_at(sums, k);
    weigh_powers(power, shift, s);
    pack determinant = less_pack(mul_pack(s[0], s[2]), mul_pack(s[1], s[1]));
    pack inverse = over_pack(pack_of(1), determinant), tilt = mul_pack(s[1], inverse);
    pack level = less_pack(mul_pack(pack_of(shift), tilt), mul_pack(s[2], inverse));
    *margin = lesser_pack(*margin, lesser_pack(less_pack(s[0], pack_of(least)),
                                               madd_pack(pack_of(-least), s[0], determinant)));
    for (int j = 0; j < power; j++)
        for (int k = 2 * j + 2; k >= 0; k--)
            kernel[k] = (1 - shift * shift) * kernel[k] - (k > 0 ? 2 * shift * kernel[k - 1] : 0) -
                        (k > 1 ? kernel[k - 2] : 0);
    for (int k = 0; k < count - 1; k++) {
        weights[k] = mul_pack(pack_of(kernel[k]), level);
        if (k) weights[k] = madd_pack(pack_of(kernel[k - 1]), tilt, weights[k]);
    }
}

INLINE int slide_folds(int power, const sg_folds *given, int64_t first, int64_t n, sg_window *window,
                       double *sums, int64_t ld, double *out) {
    const int count = 3 + 2 * power;
    const sg_folds rows = *given;
    const double *t = rows.t, h = rows.bandwidth, inverse = 1 / h;
    double centre = window->centre, peak = window->peak, size = window->sums[0];
    double margins[SG_LANES];
    pack margin = pack_of(1);
    int64_t low = window->low, high = window->high;
    for (int64_t g = first; g < first + n; g++, out += ld * SG_LANES) {
        for (int is_fresh = !(fabs(t[g] - centre) <= h);; is_fresh = 1) {
            if (is_fresh) {
                while (t[low] - t[g] < -h) low++;
                memset(sums, 0, (rows.width + 1) * 7 * SG_LANES * sizeof(double));
                centre = t[g] + 0.999 * h, peak = size = 0, high = low;
            }
            for (; high < rows.n_rows && t[high] - t[g] <= h; size += rows.weights[high++])
                add_fold_row(count, &rows, high, 1, (t[high] - centre) * inverse, sums);
            peak = size > peak ? size : peak;
            for (; t[low] - t[g] < -h; size -= rows.weights[low++])
                add_fold_row(count, &rows, low, -1, (t[low] - centre) * inverse, sums);
            if (is_fresh || size >= 0.01 * peak) break;
        }
        pack weights[6];
        line_weights(power, sums, (centre - t[g]) * inverse, size * rows.thin, &margin, weights);
        for (int64_t c = 0; c < rows.width; c++) {
            pack left = pack_of(rows.responses[g * rows.width + c]);
            for (int k = 0; k < count - 1; k++)
                left = madd_pack(weights[k], pack_at(sums, 7 * (c + 1) + k), left);
            put_pack(out, c, left);
        }
    }
    window->centre = centre, window->peak = peak, window->sums[0] = size;
    window->low = low, window->high = high;
    put_pack(margins, 0, margin);
    for (int lane = 0; lane < SG_LANES; lane++)
        if (!(margins[lane] > 0)) return 1;
    return 0;
}

static int fold_residuals(const sg_folds *rows, int64_t first, int64_t n, sg_window *window,
                          double *sums, int64_t ld, double *out) {
    if (rows->power == 0) return slide_folds(0, rows, first, n, window, sums, ld, out);
    if (rows->power == 1) return slide_folds(1, rows, first, n, window, sums, ld, out);
    return slide_folds(2, rows, first, n, window, sums, ld, out);
}

const sg_kernels SG_TABLE = {
    cross, multiply, combine, dots, scale_rows, combine_runs, exchange_runs, band_runs, band_dots,
    band_cross, bidiagonal, affine_rows, count_below, cubics, divide, times, add_multiple, triple,
    exponential, filter, kalman_runs, logistic,
    sparse_packs, pattern_sums, pattern_dots, cross_packs, dot_packs, factor_packs, solve_packs,
    decorrelate, read_calls, tail_sums, bin_packs, local_lines, fold_residuals,
    sparse_rows, cluster_packs,
};
