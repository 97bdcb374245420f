"""Missing cells from their exact law given the rest of the row."""

from typing import Any

import numpy as np

from snth_jax.fitting.model import FittedModel, centered
from snth_jax.prediction.rows import key_of, probability_of, residuals


def impute(fit: FittedModel, y: np.ndarray, x: np.ndarray, statistic: Any, seed: int) -> np.ndarray:
    """``y`` with each missing cell replaced by a conditional mean, quantile or joint draw."""
    statistic = probability_of(statistic, ("mean", "draw")) or statistic
    filled, rows = y.copy(), np.flatnonzero(np.isnan(y).any(axis=1))
    if len(rows):
        given = residuals(fit, y[rows], x[rows])
        values = fit._family.conditional(centered(fit), given, statistic, key_of(seed), rows)
        values += fit.params.loc + x[rows] @ fit.coefficients
        filled[rows] = np.where(np.isnan(y[rows]), values, y[rows])
    return filled
