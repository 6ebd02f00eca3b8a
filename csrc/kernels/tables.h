/* The joint probabilities of pairs of categorical responses, a pair in each lane. */

INLINE pack seed_times(int64_t size, const double *seed, const double *factors) {
    pack sum = mul_pack(pack_of(seed[0]), pack_at(factors, 0));
    for (int64_t k = 1; k < size; k++) sum = madd_pack(pack_of(seed[k]), pack_at(factors, k), sum);
    return sum;
}

INLINE void scale_tables(int64_t size, const double *seed, const double *first,
                         const double *second, double *restrict work, double *restrict out) {
    enum { MOST_SWEEPS = 2000 };
    const double error = 1e-11;
    double *rows = work, *columns = work + size * SG_LANES, lanes[SG_LANES];
    for (int64_t j = 0; j < size; j++)
        put_pack(rows, j, pack_of(0)), put_pack(columns, j, pack_at(second, j));
    pack before = pack_of(0);
    for (int sweep = 0; sweep < MOST_SWEEPS; sweep++) {
        pack squares = pack_of(0);
        for (int64_t j = 0; j < size; j++) {
            pack sum = seed_times(size, seed + j * size, columns);
            pack gap = less_pack(mul_pack(pack_at(rows, j), sum), pack_at(first, j));
            squares = madd_pack(gap, gap, squares);
            put_pack(rows, j, over_pack(pack_at(first, j), sum));
        }
        put_pack(lanes, 0, squares);
        int is_open = 0;
        for (int lane = 0; lane < SG_LANES; lane++) is_open |= lanes[lane] > error * error;
        /* Only after a plain sweep do the columns have their margins. */
        if (!is_open && (sweep % 3 != 1 || sweep == 1)) break;
        /* The gaps shrink at a steady rate, so every third sweep adds what the later ones would
         * (Aitken's extrapolation). */
        const int leaps = sweep && sweep % 3 == 0;
        pack further = pack_of(0);
        if (leaps) {
            pack rate = root_pack(over_pack(squares, sum_pack(before, pack_of(1e-300))));
            rate = lesser_pack(pack_of(0.4), rate);
            further = over_pack(rate, less_pack(pack_of(1), rate));
        }
        for (int64_t j = 0; j < size; j++) {
            pack next = over_pack(pack_at(second, j), seed_times(size, seed + j * size, rows));
            /* It takes away less than a factor has, so that the factor stays positive. */
            pack back = lesser_pack(next, less_pack(pack_at(columns, j), next));
            put_pack(columns, j, leaps ? less_pack(next, mul_pack(further, back)) : next);
        }
        before = squares;
    }
    for (int64_t j = 0; j < size; j++)
        for (int64_t k = 0; k < size; k++)
            put_pack(out, j * size + k,
                     mul_pack(mul_pack(pack_of(seed[j * size + k]), pack_at(rows, j)),
                              pack_at(columns, k)));
}

static void fit_tables(int64_t size, const double *seed, const double *first, const double *second,
                       double *work, double *out) {
    switch (size) {
    case 3: scale_tables(3, seed, first, second, work, out); break;
    case 4: scale_tables(4, seed, first, second, work, out); break;
    case 5: scale_tables(5, seed, first, second, work, out); break;
    default: scale_tables(size, seed, first, second, work, out);
    }
}

static void ordinal_products(int64_t size, double *table) {
    for (int64_t j = size - 1; j >= 0; j--) {
        pack beyond = pack_of(0);
        for (int64_t k = j * size + size - 1; k >= j * size; k--) {
            beyond = sum_pack(pack_at(table, k), beyond);
            put_pack(table, k, j + 1 < size ? sum_pack(beyond, pack_at(table, k + size)) : beyond);
        }
    }
    for (int64_t j = size; j < size * size; j += size)
        for (int64_t k = 1; k < size; k++)
            put_pack(table, j + k, less_pack(pack_at(table, j + k),
                                             mul_pack(pack_at(table, j), pack_at(table, k))));
}

static void nominal_products(int64_t size, const double *first, const double *second,
                             double *table) {
    for (int64_t j = 0; j < size; j++)
        for (int64_t k = 0; k < size; k++) {
            int64_t at = j * size + k;
            pack ratio =
                over_pack(pack_at(table, at), mul_pack(pack_at(first, j), pack_at(second, k)));
            if (k) ratio = less_pack(ratio, pack_at(table, j * size));
            put_pack(table, at, j && k ? less_pack(ratio, pack_at(table, k)) : ratio);
        }
}
