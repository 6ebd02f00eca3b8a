"""Adjusted means, slopes and contrasts, as users see them."""
