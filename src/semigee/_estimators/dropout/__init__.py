"""Weighting for dropout."""
