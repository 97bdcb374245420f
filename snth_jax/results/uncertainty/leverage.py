"""Finds coefficients that rest on so few rows that the sandwich cannot see their error.

A row that decides its own fitted value has no residual, and the sandwich is made of residuals. In
least squares with equal variances, it keeps 1 − leverage of each row's part in a variance.
"""

import numpy as np

from snth_jax.data.names import listing
from snth_jax.fitting.model import FittedModel

_MOST_LOST = 0.3  # of a variance; a level with m rows loses 1/m, so this marks up to three


def _lost_shares(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How much of each coefficient's variance the sandwich misses, in a regression on ``x``."""
    x = x - np.average(x, axis=0, weights=weights)
    x = np.c_[np.ones(len(x)), x / np.sqrt(weights @ x**2)]
    influence = x @ np.linalg.pinv(x.T * weights @ x, hermitian=True)
    pieces = weights[:, None] * influence[:, 1:] ** 2
    return np.sum(influence * x, axis=1) @ pieces / pieces.sum(axis=0)


def sandwich_doubt(fit: FittedModel) -> str:
    """A warning that names the coefficients whose sandwich errors are too small; else nothing."""
    if fit.record.source is None or not fit.table.covariate_names:
        return ""
    data = fit.record.source.plan.data
    patterns = np.unique(~np.isnan(data.y), axis=1).T
    lost = np.max([_lost_shares(data.covariates[k], data.weights[k]) for k in patterns], axis=0)
    names = [
        name
        for name, share in zip(fit.table.covariate_names, lost, strict=True)
        if share > _MOST_LOST
    ]
    return bool(names) * (
        f"the sandwich errors of the coefficients of {listing(names)} are too small, since those "
        'rest on very few rows, as that of a rare level does: use kind="observed" for them'
    )
