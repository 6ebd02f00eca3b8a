/* Algebra with a problem in each lane. */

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
        for (int j = 0; j < 4; j++) {
            wide right = load_wide(b + j * SG_LANES);
            HOLD(right);
            for (int i = 0; i < 2; i++) sum[i][j] = madd_wide(left[i], right, sum[i][j]);
        }
    }
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 4; j++) store_wide(out + (i * ld + j) * SG_LANES, sum[i][j]);
}

static void cross_packs(int64_t n, const double *a, int64_t ld, const double *weight, double *out) {
    /* The rows of one sweep stay in the first-level cache. */
    const int64_t sweep = ld <= 32 ? 320 / ld : n;
    for (; n > 0; n -= sweep, a += sweep * ld * SG_LANES, weight += sweep * SG_LANES)
        for (int64_t i = 0; i < ld; i += 2)
            for (int64_t j = i / 4 * 4; j < ld; j += 4)
                for (int lane = 0; lane < SG_LANES; lane += WIDE)
                    cross_pack_block(n < sweep ? n : sweep, a + i * SG_LANES + lane,
                                     a + j * SG_LANES + lane, ld, weight + lane,
                                     out + (i * ld + j) * SG_LANES + lane);
}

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
                         const int64_t *places, const double *in, int adds, double *out) {
    int64_t c = 0;
    for (; WIDE == 8 && c + 8 <= ld; c += 8)
        dot_pattern(WIDE, adds || c, n, rows, values + c, ld, places + c, in, out);
    for (; c < ld; c += 4) dot_pattern(4, adds || c, n, rows, values + c, ld, places + c, in, out);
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
    int64_t i = 0;
    /* Four at a time share each load of b. */
    for (; i + 4 <= count; i += 4) {
        pack sum[4] = {pack_of(0), pack_of(0), pack_of(0), pack_of(0)};
        for (int64_t k = 0; k < n; k++) {
            pack shared = pack_at(b, k);
            EACH_PART HOLD(shared.part[v]);
            for (int r = 0; r < 4; r++)
                sum[r] = madd_pack(pack_at(a, (i + r) * step + k), shared, sum[r]);
        }
        for (int r = 0; r < 4; r++) put_pack(out, i + r, sum[r]);
    }
    for (; i < count; i++) put_pack(out, i, dot_pack(n, a + i * step * SG_LANES, b));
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
        for (int64_t j = starts[i]; pull && j < starts[i + 1]; j++) {
            pack value = madd_pack(within, pack_at(residual, j), shift);
            put_pack(pull, j, slope ? mul_pack(pack_at(slope, j), value) : value);
        }
    }
    put_pack(moments, 1, pearson), put_pack(moments, 2, squares);
    put_pack(moments, 3, mul_pack(pack_of(-1), shrunk));
}
