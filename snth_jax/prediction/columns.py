"""Each column's own law under a fit: means, quantiles, probabilities and normal scores."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from snth_jax.data.intervals import ends_of, require_cells
from snth_jax.data.matching import NewRows
from snth_jax.families.base import tail_of
from snth_jax.fitting.model import FittedModel, centered
from snth_jax.kernels import margins
from snth_jax.kernels.quadrature import LOG_MASS, SIGN, WEIGHTS, with_divergence
from snth_jax.prediction import scales

_ROWS_AT_ONCE = 256  # each needs all the quadrature's nodes


def restricted(fit: FittedModel, columns: Sequence[int], location: np.ndarray) -> FittedModel:
    """The law of some columns at one location, as a model without covariates."""
    params = fit._family.marginal(fit.params._replace(loc=location), columns)
    return replace(
        fit,
        params=params,
        names=tuple(fit.names[column] for column in columns),
        covariate_names=(),
        coefficients=np.zeros((0, len(columns))),
        _bounded=fit._bounded and fit._bounded.only(list(columns)),
        _flexible=jax.tree.map(lambda a: a[list(columns)], fit._flexible),
    )


def diverging(fit: FittedModel) -> np.ndarray:
    """Whether each column's mean diverges on the left and on the right."""
    indices = fit._family.tail_indices(fit.params)
    return margins.diverges(fit._margins, indices, 1) & ~fit._support.piled


def mean(fit: FittedModel, location: np.ndarray) -> np.ndarray:
    """The columns' means at these locations; through a map, by quadrature over the quantiles."""
    if not fit._is_mapped:
        return location + fit._family.mean(centered(fit))
    nodes = (np.repeat(a[:, None], len(fit.names), axis=1) for a in (LOG_MASS, SIGN))
    quantiles, sides = fit._family.quantile(centered(fit), *nodes), diverging(fit)
    parts = np.array_split(location, len(location) // _ROWS_AT_ONCE + 1)
    with np.errstate(invalid="ignore", over="ignore"):
        means = [WEIGHTS @ scales.to_data(fit, part[:, None] + quantiles) for part in parts]
    return with_divergence(np.concatenate(means), sides, 1)


def icdf(fit: FittedModel, q: np.ndarray, location: np.ndarray) -> np.ndarray:
    """The quantiles at q, of shape (rows, p)."""
    return scales.to_data(fit, location + fit._family.quantile(centered(fit), *tail_of(q)))


def log_tails(fit: FittedModel, rows: NewRows) -> tuple[np.ndarray, np.ndarray]:
    """The log-probabilities below and above each cell, with half of its own mass in each."""
    beyond = fit._support.excludes(ends_of(rows.y, rows.ends))
    require_cells(beyond, fit.names, "{} lies outside the fit's bounds", rows.y)
    given = scales.residuals(fit, rows)
    if given.ends is None:
        return fit._family.log_tails(centered(fit), given.values)
    both = np.array([fit._family.log_tails(centered(fit), end) for end in given.ends])
    with np.errstate(invalid="ignore"):
        below, above = np.where(np.isnan(given.values), np.nan, np.logaddexp(*both) - np.log(2))
    return below, above


def to_normal(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Φ⁻¹(F(y)), from the smaller tail so that outliers stay finite."""
    from scipy.special import ndtri_exp  # a slow import that only this needs

    below, above = log_tails(fit, rows)
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def from_normal(fit: FittedModel, scores: np.ndarray) -> np.ndarray:
    """The inverse of :func:`to_normal`, without covariates."""
    from scipy.special import log_ndtr

    sign = np.where(scores > 0, -1.0, 1.0)
    quantiles = fit._family.quantile(centered(fit), log_ndtr(-np.abs(scores)), sign)
    return scales.to_data(fit, fit.params.loc + quantiles)
