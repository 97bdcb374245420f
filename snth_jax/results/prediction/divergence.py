"""Warns where a mean or an expected shortfall does not exist, since a fitted tail is too heavy."""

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
    """Warn that the marked ``columns`` have no mean, if there are any.

    The warning names the statistic that was ``asked`` for, one to ask for ``instead``, and the
    option of the fit that is a ``remedy``. ``columns`` has one boolean for each of the model's.

    The default ``stacklevel`` points at the user's line if three calls lie between that and this
    one: a result's public method, one function that it calls, and the caller of this function.
    """
    if columns.any():
        names = listing([name for name, marked in zip(fit.names, columns, strict=True) if marked])
        warnings.warn(
            f"the {asked} does not exist: the fitted tail of column(s) {names} is too heavy to "
            f"have a mean. Fit with {remedy}, or ask for {instead}",
            FitWarning,
            stacklevel=stacklevel,
        )
