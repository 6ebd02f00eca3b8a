"""Links and variance functions, a block of rows at a time. An impossible mean gives NaN."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, erfc, exp, expm1, fabs, log, log1p, pow, sqrt

from .arena cimport Arena
from .vector cimport vec

LINKS = ("identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt", "inverse_squared")
VARIANCES = ("constant", "binomial", "poisson", "negative_binomial", "power")


cdef Family read_family(tuple codes) except *:
    """From (link name, variance name, shape)."""
    cdef int link = LINKS.index(codes[0]), variance = VARIANCES.index(codes[1])
    return Family(<Link> link, <Variance> variance, codes[2])


cdef double link_of(Link link, double mean) noexcept nogil:
    """The link, for starting values: the probit is only a logistic approximation."""
    if link == LOG:
        return log(mean)
    if link == LOGIT or link == PROBIT:
        return log(mean / (1 - mean)) * (1.0 if link == LOGIT else 0.6)
    if link == CLOGLOG:
        return log(-log1p(-mean))
    if link == INVERSE:
        return 1 / mean
    if link == SQRT:
        return sqrt(mean)
    if link == INVERSE_SQUARED:
        return 1 / (mean * mean)
    return mean


cdef double start_mean(const Family* family, double y, double weight,
                       double average) noexcept nogil:
    """A possible mean near y, from which scoring starts."""
    cdef double mean = 0.5 * (y + average)
    if family.variance == BINOMIAL:
        return (weight * y + 0.5) / (weight + 1)
    if LOGIT <= family.link <= CLOGLOG:
        return min(max(mean, 0.01), 0.99)
    return mean if mean / average > 0.1 else 0.1 * average


cdef void inverse_link(Link link, int64_t n, const double* eta, double* mean_out,
                       double* slope_out) noexcept nogil:
    """The mean and its derivative in the linear predictor."""
    cdef int64_t j
    cdef double value
    if link == IDENTITY:
        for j in range(n):
            mean_out[j] = eta[j]
            slope_out[j] = 1
    elif link == LOG:
        for j in range(n):
            mean_out[j] = eta[j]
        vec.exp(n, mean_out)
        for j in range(n):
            slope_out[j] = mean_out[j]
    elif link == LOGIT:
        for j in range(n):
            slope_out[j] = 700.0 if eta[j] < -700 else -eta[j]
        vec.exp(n, slope_out)
        for j in range(n):
            value = 1 / (1 + slope_out[j])
            mean_out[j] = value
            slope_out[j] = slope_out[j] * value * value
    elif link == PROBIT:
        for j in range(n):
            mean_out[j] = 0.5 * erfc(-0.7071067811865476 * eta[j])
            slope_out[j] = 0.3989422804014327 * exp(-0.5 * eta[j] * eta[j])
    elif link == CLOGLOG:
        for j in range(n):
            value = exp(700.0 if eta[j] > 700 else eta[j])
            mean_out[j] = -expm1(-value)
            slope_out[j] = value * exp(-value)
    elif link == INVERSE:
        for j in range(n):
            mean_out[j] = 1 / eta[j]
            slope_out[j] = -mean_out[j] * mean_out[j]
    elif link == SQRT:
        for j in range(n):
            mean_out[j] = eta[j] * eta[j] if eta[j] >= 0 else NAN
            slope_out[j] = 2 * eta[j]
    else:
        for j in range(n):
            mean_out[j] = 1 / sqrt(eta[j])
            slope_out[j] = -0.5 * mean_out[j] / eta[j]


cdef void variance_of(const Family* family, int64_t n, const double* mean,
                      double* out) noexcept nogil:
    cdef int64_t j
    cdef double value, shape = family.shape
    if family.variance == CONSTANT:
        for j in range(n):
            out[j] = 1
    elif family.variance == BINOMIAL:
        for j in range(n):
            value = mean[j] * (1 - mean[j])
            out[j] = max(value, DBL_EPSILON) if value >= 0 else NAN
    elif family.variance != POWER:
        shape = 0 if family.variance == POISSON else shape
        for j in range(n):
            out[j] = mean[j] * (1 + shape * mean[j]) if mean[j] > 0 else NAN
    elif shape == 2:
        for j in range(n):
            out[j] = mean[j] * mean[j] if mean[j] > 0 else NAN
    else:
        for j in range(n):
            out[j] = pow(mean[j], shape) if mean[j] > 0 else NAN


cdef void standardize(const Family* family, int64_t n, const double* y, const double* weights,
                      const double* mean, double* slope, double* precision_out,
                      double* residual_out) noexcept nogil:
    """Gives sqrt(w / V) and the Pearson residual, and multiplies `slope` by sqrt(w / V)."""
    cdef int64_t j
    variance_of(family, n, mean, precision_out)
    if weights != NULL and family.variance == CONSTANT:
        for j in range(n):
            precision_out[j] = sqrt(weights[j])
    elif weights != NULL:
        for j in range(n):
            precision_out[j] = sqrt(weights[j] / precision_out[j])
    elif family.variance != CONSTANT:
        for j in range(n):
            precision_out[j] = sqrt(1 / precision_out[j])
    if family.variance == BINOMIAL and LOGIT <= family.link <= CLOGLOG:
        # The same floor as the variance, so that a misfitted row keeps its pull on the score.
        for j in range(n):
            slope[j] = max(slope[j], DBL_EPSILON)
    for j in range(n):
        slope[j] *= precision_out[j]
        residual_out[j] = (y[j] - mean[j]) * precision_out[j]


cdef void gamma_rows(int64_t n, const double* eta, const double* y, double* mean_out,
                     double* slope_out, double* precision_out, double* residual_out) noexcept nogil:
    """Under the log link the slope is the sd, so no root is needed. A mean whose square would
    overflow is impossible."""
    cdef int64_t j
    for j in range(n):
        mean_out[j], slope_out[j] = eta[j] if fabs(eta[j]) < 350 else NAN, 1
    vec.exp(n, mean_out)
    vec.divide(n, slope_out, mean_out, precision_out)
    for j in range(n):
        residual_out[j] = (y[j] - mean_out[j]) * precision_out[j]


cdef void pearson_rows(const Family* family, int64_t n, const double* eta, const double* y,
                       const double* weights, double* mean_out, double* slope_out,
                       double* precision_out, double* residual_out) noexcept nogil:
    """`inverse_link` and then `standardize`, fused for the logistic and the gamma model."""
    if is_logistic(family):
        vec.logistic(n, eta, y, weights, mean_out, slope_out, precision_out, residual_out)
    elif family.link == LOG and family.variance == POWER and family.shape == 2 and weights == NULL:
        gamma_rows(n, eta, y, mean_out, slope_out, precision_out, residual_out)
    else:
        inverse_link(family.link, n, eta, mean_out, slope_out)
        standardize(family, n, y, weights, mean_out, slope_out, precision_out, residual_out)


cdef double slope_growth(Link link, double eta, double mean) noexcept nogil:
    """The derivative of log |d mean / d eta| in eta."""
    if link == LOG:
        return 1
    if link == LOGIT:
        return 1 - 2 * mean
    if link == PROBIT:
        return -eta
    if link == CLOGLOG:
        return 1 - exp(eta)
    if link == INVERSE:
        return -2 / eta
    if link == SQRT:
        return 1 / eta
    if link == INVERSE_SQUARED:
        return -1.5 / eta
    return 0


cdef double variance_growth(const Family* family, double mean) noexcept nogil:
    """The derivative of log V in the mean."""
    if family.variance == BINOMIAL:
        return (1 - 2 * mean) / max(mean * (1 - mean), DBL_EPSILON)
    if family.variance == POISSON:
        return 1 / mean
    if family.variance == NEGATIVE_BINOMIAL:
        return 1 / mean + family.shape / (1 + family.shape * mean)
    if family.variance == POWER:
        return family.shape / mean
    return 0


def moments(tuple codes, eta):
    """The mean, its derivative in eta, and the variance function, as rows of one array."""
    cdef Family family = read_family(codes)
    cdef Arena arena = Arena()
    cdef int64_t n = len(eta)
    cdef const double* values = arena.vector(eta, n, "eta")
    result = np.empty((3, n))
    cdef double[:, ::1] out = result
    if n:
        with nogil:
            inverse_link(family.link, n, values, &out[0, 0], &out[1, 0])
            variance_of(&family, n, &out[0, 0], &out[2, 0])
    return result
