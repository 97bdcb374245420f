"""Thin NumPyro classes over the kernels. NumPyro is imported only when one is used."""

# Each of these registers itself, with ``adapter.distribution_of`` or with NumPyro's ``biject_to``.
from snth_jax.distributions import mapped, margin_transform, mixture, skew_t, snth, stack

__all__ = ["mapped", "margin_transform", "mixture", "skew_t", "snth", "stack"]
