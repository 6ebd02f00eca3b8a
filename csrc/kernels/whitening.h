/* Inverse Cholesky factors of several clusters at once, one in each lane of the widest vector.
 *
 * The triangles lie entry by entry side by side, in the rows of `sg_stepped_row`. They are worked
 * through four rows at a time, so that each entry that is loaded serves several products. */

/* The rows whose 4 sums each stay in registers. */
#define HELD_ROWS (WIDE / 2)

INLINE wide entry(const double *row, int64_t k) { return load_wide(row + WIDE * k); }
INLINE void put_entry(double *row, int64_t k, wide value) { store_wide(row + WIDE * k, value); }

/* Rows j to j + 3 of the factor up to column j, from the rows of the inverse above them. */
INLINE void factor_rows(int64_t j, const double *a, double *restrict out) {
    for (int64_t i = 0; i < j; i += 4)
        for (int first = 0; first < 4; first += HELD_ROWS) {
            const double *above = a + WIDE * sg_stepped_row(i);
            const double *own = a + WIDE * sg_stepped_row(j + first);
            wide sum[HELD_ROWS][4];
            UNROLLED for (int r = 0; r < HELD_ROWS; r++)
                for (int b = 0; b < 4; b++) sum[r][b] = splat_wide(0);
            for (int64_t k = 0; k < i + 4; k++)
                UNROLLED for (int b = 0; b < 4; b++) {
                    wide x = entry(above, b * (i + 4) + k);
                    HOLD(x);
                    for (int r = 0; r < HELD_ROWS; r++)
                        sum[r][b] = madd_wide(entry(own, r * (j + 4) + k), x, sum[r][b]);
                }
            UNROLLED for (int r = 0; r < HELD_ROWS; r++)
                for (int b = 0; b < 4; b++) put_entry(out, 4 * (i + b) + first + r, sum[r][b]);
        }
}

/* Inverts the block on the diagonal, and multiplies those rows by minus the result. Returns the
 * least share of its variance that a row has to itself. */
INLINE wide diagonal_block(int64_t j, double *restrict own, double *restrict rows, wide share) {
    const wide zero = splat_wide(0);
    wide factor[4][4], inverse[4][4];
    UNROLLED for (int r = 0; r < 4; r++)
        for (int c = 0; c <= r; c++) factor[r][c] = zero;
    for (int64_t k = 0; k < 4 * j; k += 4)
        UNROLLED for (int r = 0; r < 4; r++)
            for (int c = 0; c <= r; c++)
                factor[r][c] = madd_wide(entry(rows, k + r), entry(rows, k + c), factor[r][c]);
    UNROLLED for (int r = 0; r < 4; r++) {
        double *line = own + WIDE * (r * (j + 4) + j);
        UNROLLED for (int c = 0; c <= r; c++) {
            wide left = factor[r][c];
            for (int k = 0; k < c; k++) left = madd_wide(factor[r][k], factor[c][k], left);
            left = less_wide(entry(line, c), left);
            if (c == r) {
                /* A variance that is not positive gives NaN, which stays on the diagonal. */
                share = lesser_wide(share, over_wide(left, entry(line, c)));
                inverse[r][r] = over_wide(splat_wide(1), root_wide(left));
            }
            factor[r][c] = mul_wide(left, inverse[c][c]);
        }
        UNROLLED for (int c = 0; c < r; c++) {
            wide sum = zero;
            for (int k = c; k < r; k++) sum = madd_wide(factor[r][k], inverse[k][c], sum);
            inverse[r][c] = mul_wide(less_wide(zero, sum), inverse[r][r]);
        }
        for (int c = 0; c < 4; c++) put_entry(line, c, c <= r ? inverse[r][c] : zero);
    }
    for (int64_t k = 0; k < 4 * j; k += 4)
        UNROLLED for (int r = 3; r >= 0; r--) {
            wide sum = zero;
            for (int c = 0; c <= r; c++) sum = madd_wide(inverse[r][c], entry(rows, k + c), sum);
            put_entry(rows, k + r, less_wide(zero, sum));
        }
    return share;
}

/* Rows j to j + 3 of the inverse up to column j: `rows` times the inverse above them. */
INLINE void inverse_rows(int64_t j, double *a, const double *rows) {
    for (int64_t c = 0; c < j; c += 4)
        for (int first = 0; first < 4; first += HELD_ROWS) {
            const double *above = a + WIDE * (sg_stepped_row(c) + c);
            double *own = a + WIDE * (sg_stepped_row(j + first) + c);
            wide sum[HELD_ROWS][4];
            UNROLLED for (int r = 0; r < HELD_ROWS; r++)
                for (int b = 0; b < 4; b++) sum[r][b] = splat_wide(0);
            for (int64_t i = c; i < j; above += WIDE * ((i++ | 3) + 1))
                UNROLLED for (int b = 0; b < 4; b++) {
                    wide x = entry(above, b);
                    HOLD(x);
                    for (int r = 0; r < HELD_ROWS; r++)
                        sum[r][b] = madd_wide(entry(rows, 4 * i + first + r), x, sum[r][b]);
                }
            UNROLLED for (int r = 0; r < HELD_ROWS; r++)
                for (int b = 0; b < 4; b++) put_entry(own, r * (j + 4) + b, sum[r][b]);
        }
}

/* Moves a row of each of four triangles into four lanes of `row`, or with `back` out of them. */
INLINE void move_four(int back, int64_t size, double *const *triangles, int64_t at, double *row) {
    int64_t k = 0;
    for (; k + 4 <= size; k += 4) {
        v4 x[4];
        for (int b = 0; b < 4; b++)
            x[b] = load(back ? row + WIDE * (k + b) : triangles[b] + at + k);
        transpose(x);
        for (int b = 0; b < 4; b++)
            store(back ? triangles[b] + at + k : row + WIDE * (k + b), x[b]);
    }
    for (; k < size; k++)
        for (int b = 0; b < 4; b++)
            if (back) triangles[b][at + k] = row[WIDE * k + b];
            else row[WIDE * k + b] = triangles[b][at + k];
}

/* Row j of every lane. Those that lack it get a row of the identity. */
INLINE void move_row(int back, int64_t j, int64_t count, const int64_t *sizes,
                     double *const *triangles, double *a) {
    double *row = a + WIDE * sg_stepped_row(j);
    const int64_t at = j * (j + 1) / 2;
    for (int first = 0; first < WIDE; first += 4) {
        if (first + 4 <= count && j < sizes[first]) {
            move_four(back, j + 1, triangles + first, at, row + first);
            continue;
        }
        for (int lane = first; lane < first + 4; lane++) {
            const int has_it = lane < count && j < sizes[lane];
            for (int64_t k = 0; k <= j && !back; k++)
                row[WIDE * k + lane] = has_it ? triangles[lane][at + k] : k == j;
            for (int64_t k = 0; k <= j && back && has_it; k++)
                triangles[lane][at + k] = row[WIDE * k + lane];
        }
    }
}

static void whiten_together(int64_t count, const int64_t *sizes, double *const *triangles,
                            double *a, double *least) {
    for (; count > 0; count -= WIDE, sizes += WIDE, triangles += WIDE, least += WIDE) {
        const int64_t n = (sizes[(count < WIDE ? count : WIDE) - 1] + 3) / 4 * 4;
        double *rows = a + WIDE * sg_stepped_row(n);
        wide share = splat_wide(1);
        for (int64_t j = 0; j < n; j += 4) {
            for (int r = 0; r < 4; r++) move_row(0, j + r, count, sizes, triangles, a);
            factor_rows(j, a, rows);
            share = diagonal_block(j, a + WIDE * sg_stepped_row(j), rows, share);
            inverse_rows(j, a, rows);
            for (int r = 0; r < 4; r++) move_row(1, j + r, count, sizes, triangles, a);
        }
        store_wide(least, share);
    }
}
