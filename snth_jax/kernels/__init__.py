"""The formulas of the distribution, as pure JAX functions."""
