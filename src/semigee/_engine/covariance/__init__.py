"""Estimation of the working covariance."""
