"""Offers ``distribution_of``, with all of our NumPyro classes registered.

That function wraps a pure JAX distribution (a ``Law``) in the matching NumPyro class. Results
import it from here when a user first asks for a distribution, because NumPyro is slow to load.
"""

# Importing each of these modules registers its classes with ``distribution_of``.
from snth_jax.distributions import mapped, skew_t, snth
from snth_jax.distributions.adapter import distribution_of

__all__ = ["distribution_of", "mapped", "skew_t", "snth"]
