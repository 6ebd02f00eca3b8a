/* Vectors and packs, in the instructions of this build. */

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

/* Four doubles: one AVX register, two NEON ones, or a struct that compilers map to SSE2.
 * `lesser` and `greater` keep a NaN in their second argument. `to_exponent` moves the lowest bits
 * of a number into the place of its exponent. */
#ifdef SG_USE_AVX2
#include <immintrin.h>
typedef __m256d v4;
INLINE v4 load(const double *p) { return _mm256_loadu_pd(p); }
INLINE void store(double *p, v4 a) { _mm256_storeu_pd(p, a); }
INLINE v4 splat(double x) { return _mm256_set1_pd(x); }
INLINE v4 mul(v4 a, v4 b) { return _mm256_mul_pd(a, b); }
INLINE v4 madd(v4 a, v4 b, v4 c) { return _mm256_fmadd_pd(a, b, c); }
INLINE v4 plus(v4 a, v4 b) { return _mm256_add_pd(a, b); }
INLINE v4 less(v4 a, v4 b) { return _mm256_sub_pd(a, b); }
INLINE v4 over(v4 a, v4 b) { return _mm256_div_pd(a, b); }
INLINE v4 lesser(v4 a, v4 b) { return _mm256_min_pd(a, b); }
INLINE v4 greater(v4 a, v4 b) { return _mm256_max_pd(a, b); }
INLINE v4 root(v4 a) { return _mm256_sqrt_pd(a); }
INLINE v4 to_exponent(v4 a) {
    return _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(a), 52));
}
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
INLINE v4 plus(v4 x, v4 y) { return (v4){vaddq_f64(x.low, y.low), vaddq_f64(x.high, y.high)}; }
INLINE v4 less(v4 x, v4 y) { return (v4){vsubq_f64(x.low, y.low), vsubq_f64(x.high, y.high)}; }
INLINE v4 over(v4 x, v4 y) { return (v4){vdivq_f64(x.low, y.low), vdivq_f64(x.high, y.high)}; }
INLINE v4 lesser(v4 x, v4 y) { return (v4){vminq_f64(x.low, y.low), vminq_f64(x.high, y.high)}; }
INLINE v4 greater(v4 x, v4 y) { return (v4){vmaxq_f64(x.low, y.low), vmaxq_f64(x.high, y.high)}; }
INLINE v4 to_exponent(v4 x) {
    return (v4){vreinterpretq_f64_u64(vshlq_n_u64(vreinterpretq_u64_f64(x.low), 52)),
                vreinterpretq_f64_u64(vshlq_n_u64(vreinterpretq_u64_f64(x.high), 52))};
}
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
INLINE v4 plus(v4 x, v4 y) { return (v4){x.a + y.a, x.b + y.b, x.c + y.c, x.d + y.d}; }
INLINE v4 less(v4 x, v4 y) { return (v4){x.a - y.a, x.b - y.b, x.c - y.c, x.d - y.d}; }
INLINE v4 over(v4 x, v4 y) { return (v4){x.a / y.a, x.b / y.b, x.c / y.c, x.d / y.d}; }
INLINE v4 lesser(v4 x, v4 y) {
    return (v4){x.a < y.a ? x.a : y.a, x.b < y.b ? x.b : y.b, x.c < y.c ? x.c : y.c,
                x.d < y.d ? x.d : y.d};
}
INLINE v4 greater(v4 x, v4 y) {
    return (v4){x.a > y.a ? x.a : y.a, x.b > y.b ? x.b : y.b, x.c > y.c ? x.c : y.c,
                x.d > y.d ? x.d : y.d};
}
INLINE v4 to_exponent(v4 x) {
    uint64_t bits[4];
    memcpy(bits, &x, sizeof bits);
    for (int k = 0; k < 4; k++) bits[k] <<= 52;
    memcpy(&x, bits, sizeof bits);
    return x;
}
INLINE v4 root(v4 x) { return (v4){sqrt(x.a), sqrt(x.b), sqrt(x.c), sqrt(x.d)}; }
INLINE double total(v4 x) { return (x.a + x.c) + (x.b + x.d); }
#endif

/* The total of each of four vectors, with the same bits. */
INLINE v4 four_totals(const v4 *a) {
#ifdef SG_USE_AVX2
    v4 even = plus(_mm256_permute2f128_pd(a[0], a[2], 0x21), _mm256_blend_pd(a[0], a[2], 12));
    v4 odd = plus(_mm256_permute2f128_pd(a[1], a[3], 0x21), _mm256_blend_pd(a[1], a[3], 12));
    return plus(_mm256_unpacklo_pd(even, odd), _mm256_unpackhi_pd(even, odd));
#else
    const double each[4] = {total(a[0]), total(a[1]), total(a[2]), total(a[3])};
    return load(each);
#endif
}

/* Exchanges the rows and columns of four vectors. */
INLINE void transpose(v4 *a) {
#ifdef SG_USE_AVX2
    v4 low[2] = {_mm256_unpacklo_pd(a[0], a[1]), _mm256_unpacklo_pd(a[2], a[3])};
    v4 high[2] = {_mm256_unpackhi_pd(a[0], a[1]), _mm256_unpackhi_pd(a[2], a[3])};
    a[0] = _mm256_permute2f128_pd(low[0], low[1], 0x20);
    a[1] = _mm256_permute2f128_pd(high[0], high[1], 0x20);
    a[2] = _mm256_permute2f128_pd(low[0], low[1], 0x31);
    a[3] = _mm256_permute2f128_pd(high[0], high[1], 0x31);
#else
    double x[4][4];
    for (int k = 0; k < 4; k++) store(x[k], a[k]);
    for (int k = 0; k < 4; k++) {
        const double column[4] = {x[0][k], x[1][k], x[2][k], x[3][k]};
        a[k] = load(column);
    }
#endif
}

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
#define greater_wide _mm512_max_pd
#define sum_wide _mm512_add_pd
#define less_wide _mm512_sub_pd
#define root_wide _mm512_sqrt_pd
#define to_exponent_wide(a) _mm512_castsi512_pd(_mm512_slli_epi64(_mm512_castpd_si512(a), 52))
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
#define greater_wide greater
#define sum_wide plus
#define less_wide less
#define root_wide root
#define to_exponent_wide to_exponent
#endif

/* Keeps a value in its register, where GCC would load or compute it again for each use. */
#if defined(SG_USE_AVX2) && !defined(_MSC_VER)
#define HOLD(x) __asm__("" : "+v"(x))
#define HOLD_POINTER(x) __asm__("" : "+r"(x))
#else
#define HOLD(x) (void)0
#define HOLD_POINTER(x)
#endif

/* Calls block(fours, ...) with a constant count of fours, from 1 to 6, so that its loops unroll. */
#define WITH_FOURS(count, block, ...) \
    switch (count) { \
    case 1: block(1, __VA_ARGS__); break; \
    case 2: block(2, __VA_ARGS__); break; \
    case 3: block(3, __VA_ARGS__); break; \
    case 4: block(4, __VA_ARGS__); break; \
    case 5: block(5, __VA_ARGS__); break; \
    default: block(6, __VA_ARGS__); \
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

INLINE pack sum_pack(pack a, pack b) {
    EACH_PART a.part[v] = sum_wide(a.part[v], b.part[v]);
    return a;
}

INLINE pack less_pack(pack a, pack b) {
    EACH_PART a.part[v] = less_wide(a.part[v], b.part[v]);
    return a;
}
