"""Tries several models on one table, and chooses among them."""
