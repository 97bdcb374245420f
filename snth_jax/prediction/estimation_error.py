"""What the error of the estimates adds to a prediction interval.

In a normal regression with n rows and k coefficients, Student's exact interval has the half-width

    σ̂ · t(n − k) · √(n / (n − k)) · √(1 + leverage),   with σ̂ by maximum likelihood.

Every model takes the same two steps. The first two factors are a normal score, so the fitted
distribution is asked for its quantiles at that score. Those ends are then moved apart by the last
factor, on the scale on which the covariates act. Each parameter of shape, such as a skew or a tail
weight, costs a degree of freedom too. Both steps vanish as the rows grow.
"""

from typing import NamedTuple

import numpy as np

from snth_jax.fitting.model import FittedModel
from snth_jax.laws.mapped import Mapped
from snth_jax.parts import slopes
from snth_jax.parts.curves import Curve

_LEAST_DEGREES_OF_FREEDOM = 1.0
_RIDGE = 1e-12  # on the covariates' correlations, which rounding may leave singular


class Design(NamedTuple):
    """What the leverage of a new row needs to know of the fitted rows."""

    counts: np.ndarray  # of the values in each column, by weight
    mean: np.ndarray  # of the covariates
    whitener: np.ndarray  # (x − mean) @ whitener has the identity as its covariance


def design_of(fit: FittedModel) -> Design | None:
    """Summarise the fitted rows, once. None for a model that was saved without that summary."""
    stored, source = fit.record.design, fit.record.source
    if not stored and source is not None:
        data = source.plan.data
        shares = data.weights / data.weights.sum()
        mean = shares @ data.covariates
        centred = data.covariates - mean
        covariance = np.einsum("r,ri,rj->ij", shares, centred, centred, optimize=True)
        factor = np.linalg.cholesky(covariance + _RIDGE * np.diag(covariance.diagonal()))
        counts = np.einsum("r,rc->c", data.weights, ~np.isnan(data.y))
        stored.update(Design(counts, mean, np.linalg.inv(factor).T)._asdict())
    return Design(**stored) if stored else None


class _Counts(NamedTuple):
    """How many values each column had, and how many parameters were estimated from them."""

    rows: np.ndarray
    intercept: np.ndarray
    slopes: np.ndarray
    curves: np.ndarray  # effective ones, of the centre and the spread
    shape: float  # skews, tail weights and margins, for one component of a mixture
    dependence: float  # those that enter a column's regression on all the others


def _counts_of(fit: FittedModel) -> _Counts:
    table, design, size = fit.table, design_of(fit), len(fit.names)
    is_free = table.unflatten(1.0 * ~fit.record.fixed, 0.0)
    intercept, linear = np.atleast_2d(is_free["loc"])[0], is_free[slopes.NAME].sum(axis=0)
    curves = sum((part.freedom.sum(axis=0) for part in table.smooths), np.zeros(size))

    components = len(fit.law.shares)
    smooth_names = [part.name for part in table.smooths]
    of_columns = [k for k in table.shapes if k not in smooth_names and not table.is_symmetric(k)]
    marginal = sum(float(is_free[name].sum()) for name in of_columns)
    first_scales = np.atleast_2d(is_free.get("scale", 0.0))[0].sum()
    shape = marginal - intercept.sum() - linear.sum() - first_scales
    # A skew-t has its scales in its matrix. Each other entry of a matrix serves two columns.
    scales_in_matrices = 0 if "scale" in is_free else size * components
    pairs = max(fit.n_params - marginal - curves.sum() - scales_in_matrices, 0)
    rows = np.full(size, fit.record.nobs) if design is None else design.counts
    # Given the other columns, a column's skewness follows them as its centre does.
    is_skewed = any(np.any(is_free.get(name, 0)) for name in ("skew", "slant"))
    dependence = 2 * pairs / size * (2 if is_skewed else 1)
    return _Counts(rows, intercept, linear, curves, shape / size / components, dependence)


def leverage(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """The variance of the fitted centre at each row of covariates, over that of the noise."""
    counts, design = _counts_of(fit), design_of(fit)
    distances = np.full((len(x), 1), float(x.shape[1]))  # the fitted rows' average
    if design is not None:
        distances = np.sum(((x - design.mean) @ design.whitener) ** 2, axis=1, keepdims=True)
    total = counts.intercept + distances * counts.slopes / max(x.shape[1], 1)
    if not fit.table.smooths:
        return np.asarray(total / counts.rows)
    # A term's features are orthonormal on the fitted rows. A fit with curves has been widened by
    # the average row's leverage already.
    for part in fit.table.smooths:
        total = total + part.features(x) ** 2 @ part.freedom * (1 if isinstance(part, Curve) else 2)
    average = counts.intercept + counts.slopes + counts.curves
    return np.asarray(np.maximum(total - average, 0) / counts.rows)


def tail_probabilities(
    fit: FittedModel, alpha: float, share_given: np.ndarray | float = 0.0
) -> np.ndarray:
    """How much of the fitted distribution lies beyond each end of an interval, in each column.

    In an imputation, ``share_given`` is the share of the other columns that each row has. Those
    are regressors too, and count with their average leverage.
    """
    from scipy.special import ndtr, stdtrit  # a slow import that only this needs

    counts = _counts_of(fit)
    if not fit.n_params:
        return np.full(np.broadcast_shapes(np.shape(share_given), counts.rows.shape), alpha / 2)
    regressors = counts.dependence * np.asarray(share_given)
    marginal = counts.intercept + counts.slopes + counts.curves + counts.shape
    degrees = np.maximum(counts.rows - marginal - regressors, _LEAST_DEGREES_OF_FREEDOM)
    uncorrected = regressors if fit.table.smooths else counts.rows - degrees
    variance_ratio = (1 + np.maximum(uncorrected, 0) / degrees) * (1 + regressors / degrees)
    score = stdtrit(degrees, alpha / 2) * np.sqrt(variance_ratio)
    return np.maximum(ndtr(score), np.finfo(float).tiny)


def moved_apart(ends: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """Widen intervals, whose ends lie along a first axis, by the factor √(1 + leverage)."""
    added = (ends[1] - ends[0]) / 2 * (np.sqrt(1 + leverages) - 1)
    added = np.where(np.isinf(ends).any(axis=0), 0, added)
    return np.array([ends[0] - added, ends[1] + added])


def interval_ends(
    fit: FittedModel, law: Mapped, tails: np.ndarray, leverages: np.ndarray
) -> np.ndarray:
    """Both steps, for the fit's distribution of some rows. The two ends lie along a first axis."""
    tempered_count = len(fit.law.tempered)  # those maps come before the covariates' effects
    noise = law.but(maps=law.maps[:tempered_count])
    log_tails = np.log(np.atleast_2d(tails))
    ends = np.array([noise.quantile(log_tails, np.full_like(log_tails, side)) for side in (1, -1)])
    return np.asarray(law.but(maps=law.maps[tempered_count:]).to_data(moved_apart(ends, leverages)))
