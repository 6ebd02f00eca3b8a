/* The sums of a scan over genotypes, and of its tails. */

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
        pack own = pack_of(0), along = own, squares = own,
             shift = shifts ? pack_at(shifts, i) : own;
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
