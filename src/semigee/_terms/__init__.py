"""A model's terms as blocks of columns."""
