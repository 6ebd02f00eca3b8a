"""Readers, which turn a table or arrays into rows."""
