"""Finds coefficients that rest on so few rows that their sandwich standard errors are too small.

A row of high leverage decides its own fitted value, and so has almost no residual. But the sandwich
estimator is made of residuals. In least squares with equal variances, it keeps only the share
1 − leverage of each row's contribution to a coefficient's variance.
"""

import numpy as np

from snth_jax.data.names import listing
from snth_jax.fitting.model import FittedModel

# The share of a variance that may be missed without a warning. A level of a categorical covariate
# that has m rows loses 1/m, so this marks the levels of up to three rows.
_MOST_LOST = 0.3


def _lost_shares(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the share of each slope's variance that the sandwich misses, in a regression on x.

    That is the average leverage of the rows, each weighted by its contribution to that variance.
    ``x`` (rows, covariates) has no intercept, and ``weights`` are frequencies.
    """
    x = x - np.average(x, axis=0, weights=weights)
    design = np.c_[np.ones(len(x)), x / np.sqrt(weights @ x**2)]
    # Row i is (XᵀWX)⁻¹·xᵢ: the change in the coefficients for a unit change in that row's value.
    influence = design @ np.linalg.pinv(design.T * weights @ design, hermitian=True)
    leverages = np.sum(influence * design, axis=1)
    contributions = weights[:, None] * influence[:, 1:] ** 2  # of each row to each slope's variance
    return leverages @ contributions / contributions.sum(axis=0)


def sandwich_doubt(fit: FittedModel) -> str:
    """Return a warning that names the coefficients whose sandwich errors are too small, or ""."""
    if fit.record.source is None or not fit.table.covariate_names:
        return ""
    data = fit.record.source.plan.data  # the fitted rows; a loaded model has no `source`
    # Each column's coefficients rest on the rows in which that column is observed.
    row_sets = np.unique(~np.isnan(data.y), axis=1).T
    lost_by_set = [_lost_shares(data.covariates[rows], data.weights[rows]) for rows in row_sets]
    lost_shares = np.max(lost_by_set, axis=0)
    names = [
        name
        for name, share in zip(fit.table.covariate_names, lost_shares, strict=True)
        if share > _MOST_LOST
    ]
    if not names:
        return ""
    return (
        f"the sandwich errors of the coefficients of {listing(names)} are too small, since those "
        'rest on very few rows, as that of a rare level does: use kind="observed" for them'
    )
