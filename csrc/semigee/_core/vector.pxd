from libc.stdint cimport int8_t, int64_t, uint8_t


cdef extern from "kernels.h" nogil:
    enum:
        LANES "SG_LANES"
        STRIP "SG_STRIP"
        CODED "SG_CODED"
        CODES "SG_CODES"
        GROUPS "SG_GROUPS"
        SMALL "SG_SMALL"
        STEPS "SG_STEPS"

    void prefetch "sg_prefetch"(const void* address, int64_t bytes)
    int64_t stepped_row "sg_stepped_row"(int64_t row)
    ctypedef struct sg_window:
        double centre
        int64_t low

    ctypedef struct sg_steps:
        double* gap
        double* kept
        double* residual
        double* continues
        double* live
    ctypedef struct sg_filter:
        double* sums
        double* product
        double* least
    ctypedef struct sg_folds:
        int64_t n_rows, n_folds, ld, power
        const double* t
        const double* weights
        const double* roots
        const double* responses
        const double* trained
        const int64_t* fold
        double bandwidth, thin
    ctypedef struct sg_kernels:
        void (*cross)(
            int64_t, const double*, int64_t, const double*, int64_t, int, double*
        ) noexcept nogil
        void (*multiply_upper)(
            int64_t, int64_t, const double*, const double*, int64_t, double*
        ) noexcept nogil
        void (*multiply)(
            int64_t, int64_t, const double*, int64_t, const double*, int64_t, double*
        ) noexcept nogil
        void (*combine)(
            int64_t, const double*, int64_t, const double*, int64_t, double*
        ) noexcept nogil
        void (*dots)(int64_t, const double*, int64_t, const double*, double*) noexcept nogil
        void (*scale_rows)(int64_t, const double*, double*, int64_t) noexcept nogil
        void (*combine_runs)(
            int64_t, const int64_t*, const double*, int64_t, const double*, int64_t, double*
        ) noexcept nogil
        void (*exchange_runs)(int64_t, const int64_t*, double, double*, int64_t) noexcept nogil
        void (*band_runs)(
            int64_t, const int64_t*, const double*, int64_t, const double*, const int64_t*, double*,
            int64_t,
        ) noexcept nogil
        void (*band_dots)(
            int64_t, const double*, const int64_t*, const double*, double*
        ) noexcept nogil
        void (*band_cross)(
            int64_t, const double*, const int64_t*, int64_t, const double*, int64_t, const int64_t*,
            double*, int64_t,
        ) noexcept nogil
        void (*bidiagonal)(int64_t, const double*, const double*, double*, int64_t) noexcept nogil
        void (*affine_rows)(
            int64_t, const double*, int64_t, int64_t, const double*, const double*, const double*,
            double*, int64_t,
        ) noexcept nogil
        void (*count_below)(int64_t, const double*, int64_t, const double*, int64_t*) noexcept nogil
        void (*cubics)(
            int64_t, const double*, const int64_t*, const double*, const double*, const double*,
            const int64_t*, double*, int64_t,
        ) noexcept nogil
        void (*divide)(int64_t, const double*, const double*, double*) noexcept nogil
        void (*times)(int64_t, const double*, const double*, double*) noexcept nogil
        void (*add_multiple)(int64_t, double, const double*, double*) noexcept nogil
        double (*triple)(int64_t, const double*, const double*, const double*) noexcept nogil
        void (*exp)(int64_t, double*) noexcept nogil
        void (*filter)(int, int, const sg_steps*, const double*, sg_filter*) noexcept nogil
        void (*kalman_runs)(
            int64_t, const int64_t*, const double*, int64_t, double*, int64_t
        ) noexcept nogil
        void (*logistic)(
            int64_t, const double*, const double*, const double*, double*, double*, double*, double*
        ) noexcept nogil
        void (*sparse_packs)(
            int64_t, const int64_t*, const int64_t*, const double*, const double*, double*
        ) noexcept nogil
        void (*pattern_sums)(
            int64_t, const int64_t*, const double*, int64_t, const int64_t*, const double*, double*
        ) noexcept nogil
        void (*pattern_dots)(
            int64_t, const int64_t*, const double*, int64_t, const int64_t*, const double*, int,
            double*
        ) noexcept nogil
        void (*cross_packs)(int64_t, const double*, int64_t, const double*, double*) noexcept nogil
        void (*dot_packs)(
            int64_t, int64_t, const double*, int64_t, const double*, double*
        ) noexcept nogil
        void (*factor_packs)(int64_t, double*, double*, double*) noexcept nogil
        void (*solve_packs)(int64_t, const double*, int64_t, int64_t, double*) noexcept nogil
        void (*decorrelate)(
            int64_t, const int64_t*, const double*, const double*, const double*, double*, double*,
            double*, double*,
        ) noexcept nogil
        int (*code_calls)(const int8_t*, uint8_t*) noexcept nogil
        void (*look_up_calls)(
            int64_t, const uint8_t*, const double*, double*, double*
        ) noexcept nogil
        void (*tail_sums)(
            int64_t, const int64_t*, const double*, int64_t, const double*, const double*,
            const double*, const double*, double, double*, double*,
        ) noexcept nogil
        void (*bin_packs)(int64_t, const double*, int, double*) noexcept nogil
        void (*local_lines)(
            int64_t, const double*, int64_t, const double*, const double*, double, int, double,
            sg_window*, double*,
        ) noexcept nogil
        int (*fold_residuals)(
            const sg_folds*, int64_t, int64_t, sg_window*, double*, double*
        ) noexcept nogil
        void (*line_moments)(
            int64_t, const double*, const double*, const double*, double*
        ) noexcept nogil
        void (*fit_tables)(
            int64_t, const double*, const double*, const double*, double*, double*
        ) noexcept nogil
        void (*ordinal_products)(int64_t, double*) noexcept nogil
        void (*nominal_products)(int64_t, const double*, const double*, double*) noexcept nogil
        int (*cholesky)(int64_t, double*, int64_t, const double*) noexcept nogil
        void (*lower_times)(int64_t, const double*, double*, int64_t) noexcept nogil
        void (*lower_gram_times)(int64_t, const double*, const double*, double*) noexcept nogil
        void (*whiten_together)(int64_t, const int64_t*, double**, double*, double*) noexcept nogil
        void (*band_times)(
            int64_t, const double*, const int64_t*, const double*, int64_t, double*
        ) noexcept nogil
        void (*cluster_packs)(
            int64_t, const int64_t*, const double*, int64_t, const double*, double*
        ) noexcept nogil
        void (*sparse_rows)(
            int64_t, const int64_t*, const int64_t*, const double*, const double*, double*
        ) noexcept nogil


cdef const sg_kernels* vec


cdef inline int64_t padded(int64_t n) noexcept nogil:
    """The row length of a tile that holds n columns."""
    return (n + 3) & ~(<int64_t> 3)
