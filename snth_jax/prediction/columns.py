"""Each column's own law under a fit: means, quantiles, probabilities and normal scores."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from snth_jax.data.intervals import ends_of, require_cells
from snth_jax.data.matching import NewRows
from snth_jax.families.base import tail_of
from snth_jax.fitting.model import FittedModel, centered
from snth_jax.kernels import margins
from snth_jax.kernels.quadrature import LOG_MASS, SIGN, WEIGHTS, with_divergence
from snth_jax.prediction import scales
from snth_jax.special.roots import mixture_quantile

_ROWS_AT_ONCE = 256  # each needs all the quadrature's nodes
_KNOTS, _ROWS_PER_KNOT = 48, 200  # more rows resolve a finer misfit, and so need finer scores


def _placed(fit: FittedModel) -> list[tuple[float, np.ndarray, FittedModel]]:
    """Each component's proportion, its location less the model's, and itself."""
    return [(share, part.params.loc - fit._origin, part) for share, part in fit._parts]


def _log_tails(fit: FittedModel, residuals: np.ndarray) -> np.ndarray:
    """The log-probabilities below and above each cell, on the family's scale."""
    each = [
        np.log(share) + np.array(fit._family.log_tails(centered(part), residuals - offset))
        for share, offset, part in _placed(fit)
    ]
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(each)


def _quantile(fit: FittedModel, log_mass: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """The inverse of :func:`_log_tails`."""
    size = np.zeros(len(fit.names))
    own = [
        offset + fit._family.quantile(centered(part), log_mass + size, sign + size)
        for _, offset, part in _placed(fit)
    ]
    if len(own) == 1:
        return own[0]
    return mixture_quantile(partial(_log_tails, fit), np.array(own), log_mass, sign)


def restricted(fit: FittedModel, columns: Sequence[int], location: np.ndarray) -> FittedModel:
    """The law of some columns at one location, as a model without covariates."""
    own = [
        fit._family.marginal(part.params._replace(loc=location + offset), columns)
        for _, offset, part in _placed(fit)
    ]
    params = own[0] if fit._proportions is None else jax.tree.map(lambda *a: np.array(a), *own)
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
    indices = np.min([fit._family.tail_indices(part.params) for _, part in fit._parts], axis=0)
    return margins.diverges(fit._margins, indices, 1) & ~fit._support.piled


def mean(fit: FittedModel, location: np.ndarray) -> np.ndarray:
    """The columns' means at these locations; through a map, by quadrature over the quantiles."""
    if fit._proportions is not None:
        with np.errstate(invalid="ignore"):
            own = [share * mean(part, location + offset) for share, offset, part in _placed(fit)]
            return np.sum(own, axis=0)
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
    return scales.to_data(fit, location + _quantile(fit, *tail_of(q)))


def log_tails(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """The log-probabilities below and above each cell, with half of its own mass in each."""
    beyond = fit._support.excludes(ends_of(rows.y, rows.ends))
    require_cells(beyond, fit.names, "{} lies outside the fit's bounds", rows.y)
    given = scales.residuals(fit, rows)
    if given.ends is None:
        return _log_tails(fit, given.values)
    both = np.array([_log_tails(fit, end) for end in given.ends])
    with np.errstate(invalid="ignore"):
        return np.where(np.isnan(given.values), np.nan, np.logaddexp(*both) - np.log(2))


def _normal_scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """From the smaller tail, so that outliers stay finite."""
    from scipy.special import ndtri_exp  # a slow import that only this needs

    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def to_normal(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Φ⁻¹(F(y))."""
    return _normal_scores(*log_tails(fit, rows))


def from_normal(fit: FittedModel, scores: np.ndarray) -> np.ndarray:
    """The inverse of :func:`to_normal`, without covariates."""
    from scipy.special import log_ndtr

    sign = np.where(scores > 0, -1.0, 1.0)
    return scales.to_data(fit, fit._origin + _quantile(fit, log_ndtr(-np.abs(scores)), sign))


def _interpolated_scores(fit: FittedModel, values: np.ndarray) -> np.ndarray:
    """Normal scores of residuals; in a long table, to about 0.001 between exact ones."""
    from scipy.special import ndtr  # a slow import that only this needs

    half = _KNOTS + len(values) // _ROWS_PER_KNOT
    if len(values) <= 2 * half:
        return _normal_scores(*_log_tails(fit, values))
    # Half the knots follow the ranks, far into the tails. The rest span any gap between groups.
    shares, knots = np.r_[0, ndtr(np.linspace(-3, 3, half - 2)), 1], []
    for column in values.T:
        ranked = np.quantile(np.r_[0, column[np.isfinite(column)]], shares)
        knots.append(np.sort(np.r_[ranked, np.linspace(ranked[1], ranked[-2], half)]))
    exact = _normal_scores(*_log_tails(fit, np.transpose(knots))).T
    scores = np.transpose([np.interp(*each) for each in zip(values.T, knots, exact, strict=True)])
    return np.where(np.isinf(values), values, scores)


def randomised_scores(fit: FittedModel, rows: NewRows, rng: np.random.Generator) -> np.ndarray:
    """Scores that are standard normal under the fit: an interval's is drawn within its range."""
    from scipy.special import ndtr, ndtri

    given = scales.residuals(fit, rows)
    if given.ends is None:
        return _interpolated_scores(fit, given.values)
    low, high = _interpolated_scores(fit, np.concatenate(given.ends)).reshape(given.ends.shape)
    with np.errstate(invalid="ignore"):
        side, position = np.where(low + high > 0, -1, 1), rng.random(low.shape)
    drawn = side * ndtri(position * ndtr(side * low) + (1 - position) * ndtr(side * high))
    return np.where(given.censored, drawn, np.where(np.isnan(given.values), np.nan, low))
