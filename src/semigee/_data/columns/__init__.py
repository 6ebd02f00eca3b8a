"""Columns, from whatever holds them."""
