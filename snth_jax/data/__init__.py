"""Converts users' arrays, frames and files into checked NumPy arrays, and builds frames of results.

``door.as_table`` turns any container into a ``Table``. From that, ``observations.py`` makes the
rows of a fit, ``matching.py`` new rows for a fitted model, and ``series.py`` the rows of a time
series. Nothing here is compiled: it all runs in NumPy.
"""
