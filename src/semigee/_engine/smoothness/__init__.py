"""The choice of knots and penalties."""
