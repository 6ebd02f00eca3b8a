from libc.stdint cimport int64_t


cdef enum Link:
    IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, SQRT, INVERSE_SQUARED

cdef enum Variance:
    # 1, mu (1 - mu), mu, mu + shape mu^2, mu^shape
    CONSTANT, BINOMIAL, POISSON, NEGATIVE_BINOMIAL, POWER

cdef struct Family:
    Link link
    Variance variance
    double shape


cdef Family read_family(tuple codes) except *
cdef double link_of(Link link, double mean) noexcept nogil
cdef double start_mean(const Family* family, double y, double weight,
                       double average) noexcept nogil
cdef void inverse_link(Link link, int64_t n, const double* eta, double* mean_out,
                       double* slope_out) noexcept nogil
cdef void pearson_rows(const Family* family, int64_t n, const double* eta, const double* y,
                       const double* weights, double* mean_out, double* slope_out,
                       double* precision_out, double* residual_out) noexcept nogil
cdef double slope_growth(Link link, double eta, double mean) noexcept nogil
cdef double variance_growth(const Family* family, double mean) noexcept nogil


cdef inline bint is_logistic(const Family* family) noexcept nogil:
    return family.link == LOGIT and family.variance == BINOMIAL


cdef inline bint is_linear(const Family* family) noexcept nogil:
    return family.link == IDENTITY and family.variance == CONSTANT


cdef inline bint is_unit_free(Link link) noexcept nogil:
    """Whether the linear predictor has no units, and can run to infinity under separation."""
    return LOG <= link <= CLOGLOG


cdef inline bint is_bounded(const Family* family) noexcept nogil:
    """Whether finite coefficients can take the mean to an end of its range."""
    if family.variance == BINOMIAL:
        return not LOGIT <= family.link <= CLOGLOG
    return family.link == IDENTITY and family.variance != CONSTANT
