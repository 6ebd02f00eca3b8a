/* The sums of a scan over genotypes, and of its tails. */

static int code_calls(const int8_t *calls, uint8_t *restrict codes) {
    uint8_t plain[SG_CODED], most = 0;
    for (int k = 0; k < SG_CODED; k++) {
        uint8_t call = calls[k];
        plain[k] = call > 2 ? 0 : call, most = call > most ? call : most;
    }
    for (int k = 0; k < SG_CODED / 4; k++) {
        uint32_t four;
        memcpy(&four, plain + 4 * k, sizeof four);
        /* The highest byte of this product is the sum of the bytes times 27, 9, 3 and 1. */
        codes[k] = four * (*(const uint8_t *)&(uint16_t){1} ? 0x1B090301u : 0x0103091Bu) >> 24;
    }
    return most > 2;
}

static void look_up_calls(int64_t n, const uint8_t *codes, const double *terms,
                          double *restrict tables, double *restrict sums) {
    for (int group = 0; group < SG_GROUPS; group++) {
        double *table = tables + group * SG_CODES * SG_LANES;
        put_pack(table, 0, pack_of(0));
        UNROLLED for (int c = 3, known = 1; c >= 0; c--, known *= 3) {
            pack one = pack_at(terms, 2 * (4 * group + c));
            pack two = pack_at(terms, 2 * (4 * group + c) + 1);
            for (int k = 0; k < known; k++) {
                pack none = pack_at(table, k);
                put_pack(table, known + k, sum_pack(none, one));
                put_pack(table, 2 * known + k, sum_pack(none, two));
            }
        }
    }
    for (int64_t j = 0; j < n; j++, codes += SG_GROUPS) {
        pack sum[2] = {pack_at(tables, codes[0]), pack_at(sums, j)};
        UNROLLED for (int group = 1; group < SG_GROUPS; group++) {
            const double *entry = tables + (int64_t)codes[group] * SG_LANES;
            HOLD_POINTER(entry);
            sum[group % 2] = sum_pack(sum[group % 2], pack_at(entry, group * SG_CODES));
        }
        put_pack(sums, j, sum_pack(sum[0], sum[1]));
    }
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
