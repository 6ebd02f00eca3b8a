"""Ordinal and multinomial responses."""
