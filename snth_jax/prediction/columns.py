"""Each column's own law under a fit, for residuals: quantiles, probabilities and normal scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from snth_jax.families.base import tail_of
from snth_jax.fitting.model import FittedModel, centered


def restricted(fit: FittedModel, columns: Sequence[int]) -> FittedModel:
    """The residuals' law in some columns, as a model for densities and draws."""
    params = fit._family.marginal(centered(fit), columns)
    names, no_slopes = tuple(fit.names[column] for column in columns), np.zeros((0, len(columns)))
    return replace(fit, params=params, names=names, covariate_names=(), coefficients=no_slopes)


def icdf(fit: FittedModel, q: np.ndarray) -> np.ndarray:
    """The quantiles at q, of shape (rows, p)."""
    return fit._family.quantile(centered(fit), *tail_of(q))


def cdf(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """The probabilities below x, of shape (rows, p)."""
    return np.exp(fit._family.log_tails(centered(fit), x)[0])


def to_normal(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Φ⁻¹(F(x)), from the smaller tail so that outliers stay finite."""
    from scipy.special import ndtri_exp  # a slow import that only this needs

    below, above = fit._family.log_tails(centered(fit), x)
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def from_normal(fit: FittedModel, scores: np.ndarray) -> np.ndarray:
    """The inverse of :func:`to_normal`."""
    from scipy.special import log_ndtr

    sign = np.where(scores > 0, -1.0, 1.0)
    return fit._family.quantile(centered(fit), log_ndtr(-np.abs(scores)), sign)
