"""Local polynomial smoothing."""
