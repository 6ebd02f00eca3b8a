/* Local lines, from the power sums of a sliding window. */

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
        put_pack(out, g,
                 madd_pack(pack_of(m2 * scale), s[0], mul_pack(pack_of(-m1 * scale), s[1])));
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

/* The responses' sums are by power and column: those of each fold's own rows, and then of all. */
INLINE void add_fold_row(int count, int64_t ld, const sg_folds *rows, int64_t j, double sign,
                         double v, pack *weights, double *restrict sums) {
    double *own = sums + rows->fold[j] * 6 * ld, *all = sums + rows->n_folds * 6 * ld;
    double power = sign * rows->weights[j];
    pack trained = pack_at(rows->trained, rows->fold[j]);
    UNROLLED for (int k = 0; k < count; k++, power *= v) {
        weights[k] = madd_pack(pack_of(power), trained, weights[k]);
        for (int64_t c = 0; c < ld && k < count - 1; c += 4) {
            v4 y = load(rows->responses + j * ld + c);
            store(own + k * ld + c, madd(splat(power), y, load(own + k * ld + c)));
            store(all + k * ld + c, madd(splat(power), y, load(all + k * ld + c)));
        }
    }
}

/* Minus the line's value is a combination of the responses' power sums, the same for all of them.
 */
INLINE void line_weights(int power, const pack *sums, double shift, double least, pack *margin,
                         pack *weights) {
    const int count = 3 + 2 * power;
    double kernel[6] = {1};
    pack s[7];
    for (int k = 0; k < count; k++) s[k] = sums[k];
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

/* `power` is a constant after inlining, and so are the usual `ld`. */
INLINE int slide_folds(int power, int64_t ld, const sg_folds *given, int64_t first, int64_t n,
                       sg_window *window, double *restrict sums, double *restrict out) {
    const int count = 3 + 2 * power;
    const sg_folds rows = *given;
    const double *t = rows.t, h = rows.bandwidth, inverse = 1 / h;
    const double *all = sums + rows.n_folds * 6 * ld;
    double centre = window->centre, peak = window->peak, size = window->size;
    double margins[SG_LANES], lines[6 * SG_LANES];
    pack margin = pack_of(1), weights[7], line[6];
    int64_t low = window->low, high = window->high;
    for (int k = 0; k < count; k++) weights[k] = pack_at(window->sums, k);
    for (int64_t g = first; g < first + n; g++, out += ld) {
        for (int is_fresh = !(fabs(t[g] - centre) <= h);; is_fresh = 1) {
            if (is_fresh) {
                while (t[low] - t[g] < -h) low++;
                memset(sums, 0, (rows.n_folds + 1) * 6 * ld * sizeof(double));
                for (int k = 0; k < count; k++) weights[k] = pack_of(0);
                centre = t[g] + 0.999 * h, peak = size = 0, high = low;
            }
            for (; high < rows.n_rows && t[high] - t[g] <= h; size += rows.weights[high++])
                add_fold_row(count, ld, &rows, high, 1, (t[high] - centre) * inverse, weights,
                             sums);
            peak = size > peak ? size : peak;
            for (; t[low] - t[g] < -h; size -= rows.weights[low++])
                add_fold_row(count, ld, &rows, low, -1, (t[low] - centre) * inverse, weights, sums);
            if (is_fresh || size >= 0.01 * peak) break;
        }
        line_weights(power, weights, (centre - t[g]) * inverse, size * rows.thin, &margin, line);
        for (int k = 0; k < count - 1; k++) put_pack(lines, k, line[k]);
        for (int64_t f = 0; f < rows.n_folds; f++)
            for (int64_t c = 0; c < ld; c += 4) {
                v4 left = load(rows.responses + g * ld + c);
                UNROLLED for (int k = 0; k < count - 1; k++) {
                    v4 others = less(load(all + k * ld + c), load(sums + (f * 6 + k) * ld + c));
                    left = madd(splat(lines[k * SG_LANES + f]), others, left);
                }
                store(out + f * n * ld + c, mul(splat(rows.roots[g]), left));
            }
    }
    for (int k = 0; k < count; k++) put_pack(window->sums, k, weights[k]);
    window->centre = centre, window->peak = peak, window->size = size;
    window->low = low, window->high = high;
    put_pack(margins, 0, margin);
    for (int lane = 0; lane < SG_LANES; lane++)
        if (!(margins[lane] > 0)) return 1;
    return 0;
}

static int fold_residuals(const sg_folds *rows, int64_t first, int64_t n, sg_window *window,
                          double *sums, double *out) {
    if (rows->power == 0) return slide_folds(0, rows->ld, rows, first, n, window, sums, out);
    if (rows->power == 2) return slide_folds(2, rows->ld, rows, first, n, window, sums, out);
    if (rows->ld == 4) return slide_folds(1, 4, rows, first, n, window, sums, out);
    if (rows->ld == 8) return slide_folds(1, 8, rows, first, n, window, sums, out);
    return slide_folds(1, rows->ld, rows, first, n, window, sums, out);
}
