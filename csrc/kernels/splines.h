/* Cubic B-splines, and the bands that hold their values. */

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

static void band_times(int64_t n, const double *band, const int64_t *places, const double *b,
                       int64_t ld, double *restrict out) {
    for (int64_t j = 0; j < n; j++, band += 4, out += ld)
        for (int64_t c = 0; c < ld; c += 4) {
            v4 sum = load(out + c);
            for (int i = 0; i < 4; i++)
                sum = madd(splat(band[i]), load(b + (places[j] + i) * ld + c), sum);
            store(out + c, sum);
        }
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
