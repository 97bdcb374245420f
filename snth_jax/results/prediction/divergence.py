"""Warns where a mean or a shortfall that was asked for does not exist."""

import warnings

import numpy as np

from snth_jax.data.names import listing
from snth_jax.errors import TEMPERING, FitWarning
from snth_jax.fitting.model import FittedModel


def warn_of_no_mean(
    fit: FittedModel,
    columns: np.ndarray,
    asked: str,
    instead: str,
    stacklevel: int = 5,
    remedy: str = TEMPERING,
) -> None:
    """Name the marked columns, and the ways out. It is called from a result's own helper."""
    if columns.any():
        names = listing([name for name, own in zip(fit.names, columns, strict=True) if own])
        warnings.warn(
            f"the {asked} does not exist: the fitted tail of column(s) {names} is too heavy to "
            f"have a mean. Fit with {remedy}, or ask for {instead}",
            FitWarning,
            stacklevel=stacklevel,
        )
