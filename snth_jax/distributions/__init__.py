"""Thin NumPyro classes over the kernels. NumPyro is imported only when one is used."""
