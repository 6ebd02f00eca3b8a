/* One build of the table in kernels.h, which describes each entry. */
#include "kernels.h"

#include <math.h>
#include <string.h>

#include "kernels/vectors.h"

#include "kernels/entries.h"
#include "kernels/filter.h"
#include "kernels/lines.h"
#include "kernels/packs.h"
#include "kernels/scan.h"
#include "kernels/splines.h"
#include "kernels/tables.h"
#include "kernels/tiles.h"
#include "kernels/triangles.h"
#include "kernels/whitening.h"

const sg_kernels SG_TABLE = {
    .cross = cross,
    .multiply = multiply,
    .multiply_upper = multiply_upper,
    .combine = combine,
    .dots = dots,
    .scale_rows = scale_rows,
    .combine_runs = combine_runs,
    .exchange_runs = exchange_runs,
    .band_runs = band_runs,
    .band_dots = band_dots,
    .band_times = band_times,
    .band_cross = band_cross,
    .bidiagonal = bidiagonal,
    .affine_rows = affine_rows,
    .count_below = count_below,
    .cubics = cubics,
    .divide = divide,
    .times = times,
    .add_multiple = add_multiple,
    .triple = triple,
    .exp = exponential,
    .filter = filter,
    .kalman_runs = kalman_runs,
    .logistic = logistic,
    .sparse_packs = sparse_packs,
    .pattern_sums = pattern_sums,
    .pattern_dots = pattern_dots,
    .cross_packs = cross_packs,
    .dot_packs = dot_packs,
    .factor_packs = factor_packs,
    .solve_packs = solve_packs,
    .decorrelate = decorrelate,
    .code_calls = code_calls,
    .look_up_calls = look_up_calls,
    .tail_sums = tail_sums,
    .bin_packs = bin_packs,
    .local_lines = local_lines,
    .fold_residuals = fold_residuals,
    .sparse_rows = sparse_rows,
    .cluster_packs = cluster_packs,
    .line_moments = line_moments,
    .fit_tables = fit_tables,
    .ordinal_products = ordinal_products,
    .nominal_products = nominal_products,
    .cholesky = cholesky,
    .lower_times = lower_times,
    .lower_gram_times = lower_gram_times,
    .whiten_together = whiten_together,
};
