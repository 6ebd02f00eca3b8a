"""Rows in clusters, and the terms that describe their columns."""
