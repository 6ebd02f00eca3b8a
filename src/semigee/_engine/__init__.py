"""Estimating equations, their solution, and the choice of covariance and smoothness."""
