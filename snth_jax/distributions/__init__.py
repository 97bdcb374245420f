"""The distributions: their mathematics in `laws`, in pure JAX, and a thin NumPyro class over each.

This module imports nothing, so that a fit can use `laws` without NumPyro, which is slow to load.
"""
