"""Finds the NumPyro distribution of any law. Importing this module imports NumPyro."""

# Each of these modules registers its classes with ``distribution_of``.
from snth_jax.distributions import mapped, skew_t, snth
from snth_jax.distributions.adapter import distribution_of

__all__ = ["distribution_of", "mapped", "skew_t", "snth"]
