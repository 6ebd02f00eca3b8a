"""Spline GEE from arrays, and for many responses."""
