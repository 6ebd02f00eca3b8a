"""Frames, formulas, arrays and partitions become rows."""
