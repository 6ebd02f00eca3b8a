/* The Kalman filter of a random level plus a decaying state. */

INLINE void add_to(double *sums, int k, pack a, pack b) {
    put_pack(sums, k, madd_pack(a, b, pack_at(sums, k)));
}

/* Without a level, its terms and the derivatives in its variance are left out. */
INLINE void filter_steps(int has_level, int with_slopes, const sg_steps *rows, const double *theta,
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
        level[0] = madd_pack(begins, pack_of(theta[1]), level[0]);
        level[2] = sum_pack(begins, level[2]);
        state[0] = madd_pack(renewed, pack_of(theta[2]), state[0]);
        state[3] = sum_pack(renewed, state[3]);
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
        UNROLLED for (int k = 1; k < 1 + 4 * with_slopes; k++) {
            if (k == 2 && !has_level) continue;
            pack d_a = sum_pack(level[k], both[k]), d_b = sum_pack(both[k], state[k]);
            pack d_variance = k == 1 ? sum_pack(one, sum_pack(d_a, d_b)) : sum_pack(d_a, d_b);
            pack share = relative[k - 1] = mul_pack(d_variance, inverse);
            pack moved = d_mean[k - 1] = sum_pack(level_mean[k], state_mean[k]);
            pack d_to_level = less_pack(mul_pack(inverse, d_a), mul_pack(to_level, share));
            pack d_to_state = less_pack(mul_pack(inverse, d_b), mul_pack(to_state, share));
            add_to(sums, k, one, share);
            add_to(sums, 4 + k, mul_pack(minus, u),
                   madd_pack(u, d_variance, sum_pack(moved, moved)));
            UNROLLED for (int i = 0; i < k; i++) {
                int pair = 9 + k * (k - 1) / 2 + i;
                if (i == 1 && !has_level) continue;
                add_to(sums, pair, share, relative[i]);
                add_to(sums, pair + 10, mul_pack(moved, inverse), d_mean[i]);
            }
            put_pack(x, STATE_MEAN + k,
                     madd_pack(v, d_to_state, less_pack(state_mean[k], mul_pack(to_state, moved))));
            put_pack(x, STATE + k,
                     less_pack(state[k], madd_pack(b, d_to_state, mul_pack(to_state, d_b))));
            if (!has_level) continue;
            put_pack(x, LEVEL_MEAN + k,
                     madd_pack(v, d_to_level, less_pack(level_mean[k], mul_pack(to_level, moved))));
            put_pack(x, LEVEL + k,
                     less_pack(level[k], madd_pack(a, d_to_level, mul_pack(to_level, d_a))));
            put_pack(x, BOTH + k,
                     less_pack(both[k], madd_pack(b, d_to_level, mul_pack(to_level, d_b))));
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

static void filter(int has_level, int with_slopes, const sg_steps *rows, const double *theta,
                   sg_filter *filter) {
    if (has_level) filter_steps(1, 1, rows, theta, filter);
    else if (with_slopes) filter_steps(0, 1, rows, theta, filter);
    else filter_steps(0, 0, rows, theta, filter);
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
                state[k] =
                    madd(splat(gains[3 * step]), innovation, mul(splat(gains[step]), state[k]));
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
