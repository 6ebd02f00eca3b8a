"""Spline GEE (Huang, Zhang and Zhou; Cheng, Zhou and Huang)."""
