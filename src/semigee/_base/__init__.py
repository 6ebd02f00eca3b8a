"""Errors, notes, limits, options, families and threads: what every layer uses."""
