"""Sampling distributions, and the types of standard error."""
