"""Adjusted means and slopes."""
