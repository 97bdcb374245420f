"""What the error of the estimates adds to a prediction interval.

In a normal regression with n rows and k coefficients, Student's exact interval has the half-width

    σ̂ · t(n − k) · √(n / (n − k)) · √(1 + leverage),   with σ̂ by maximum likelihood.

Every model takes the same two steps. It treats t(n − k) · √(n / (n − k)) as a normal score, and
asks the fitted distribution for its quantiles there. It then moves those ends apart by the last
factor, on the scale on which the covariates act. Each parameter of shape, such as a skew or a tail
weight, costs a degree of freedom too. Both steps vanish as the rows grow.
"""

from typing import NamedTuple

import numpy as np

from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts import slopes

_LEAST_DEGREES_OF_FREEDOM = 1.0
_LEAST_TAIL = np.finfo(float).eps  # a normal score of 8; 1 less a smaller tail would round to 1
_RIDGE = 1e-12  # on the covariates' correlations, which rounding may leave singular


class Design(NamedTuple):
    """What the leverage of a new row needs to know of the fitted rows.

    A column with missing values was fitted to its own rows, which may cover less of the covariates'
    range. So there is one mean and one whitener for each column, or else one for all.
    """

    counts: np.ndarray  # of the values in each column, by weight
    means: np.ndarray  # of the covariates
    whiteners: np.ndarray  # (x − mean) @ whitener has the identity as its covariance


def _mean_and_whitener(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shares = weights / weights.sum()
    mean = shares @ x
    covariance = np.einsum("r,ri,rj->ij", shares, x - mean, x - mean, optimize=True)
    factor = np.linalg.cholesky(covariance + _RIDGE * np.diag(np.var(x, axis=0)))
    return mean, np.linalg.inv(factor).T


def design_of(fit: FittedModel, by_column: bool = True) -> Design | None:
    """Summarise the fitted rows, once. None for a model that was saved without that summary."""
    stored, source = fit.record.design, fit.record.source
    if not stored and source is not None:
        data = source.plan.data
        is_seen = ~np.isnan(data.y)
        if not by_column or is_seen.all():
            row_sets = [data.weights]
        else:
            row_sets = [data.weights * rows for rows in is_seen.T]
        each = [_mean_and_whitener(data.covariates, weights) for weights in row_sets]
        means, whiteners = map(np.array, zip(*each, strict=True))
        counts = np.einsum("r,rc->c", data.weights, is_seen)
        stored.update(Design(counts, means, whiteners)._asdict())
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
    table = fit.table
    design = design_of(fit)
    size = len(fit.names)
    is_free = table.unflatten(1.0 * ~fit.record.fixed, 0.0)
    intercept = np.atleast_2d(is_free["loc"])[0]
    linear = is_free[slopes.NAME].sum(axis=0)
    curves = sum((part.freedom.sum(axis=0) for part in table.smooths), np.zeros(size))

    components = len(fit.law.shares)
    smooth_names = [part.name for part in table.smooths]
    of_columns = [k for k in table.shapes if k not in smooth_names and not table.is_symmetric(k)]
    column_parameters = sum(float(is_free[name].sum()) for name in of_columns)
    first_scales = np.atleast_2d(is_free.get("scale", 0.0))[0].sum()
    shape_parameters = column_parameters - intercept.sum() - linear.sum() - first_scales

    # The rest are correlations, of which shrinkage may have spared some. Each serves two columns.
    scales_in_matrices = 0 if "scale" in is_free else size * components  # as a skew-t has them
    correlations = max(fit.n_params - column_parameters - curves.sum() - scales_in_matrices, 0)
    # Given the other columns, a column's skewness follows them as its centre does.
    is_skewed = any(np.any(is_free.get(name, 0)) for name in ("skew", "slant"))
    dependence = 2 * correlations / size * (2 if is_skewed else 1)
    rows = np.full(size, fit.record.nobs) if design is None else design.counts
    shape = shape_parameters / size / components
    return _Counts(rows, intercept, linear, curves, shape, dependence)


def leverage(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """The variance of the fitted centre at each row of covariates, over that of the noise.

    A fit with curves has been widened by the average row's leverage, so it gets only the excess.
    """
    counts = _counts_of(fit)
    design = design_of(fit)
    distances = np.full((len(x), 1), float(x.shape[1]))  # the fitted rows' average
    if design is not None:
        each = zip(design.means, design.whiteners, strict=True)
        distances = np.column_stack([np.sum(((x - mean) @ white) ** 2, 1) for mean, white in each])
    total = counts.intercept + distances * counts.slopes / max(x.shape[1], 1)
    if not fit.table.smooths:
        return np.asarray(total / counts.rows)
    # A term's features are orthonormal on the fitted rows. An interaction's are only if its two
    # covariates are independent, so otherwise this is an approximation.
    for part in fit.table.smooths:
        total = total + part.features(x) ** 2 @ part.freedom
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
    own_parameters = counts.intercept + counts.slopes + counts.curves + counts.shape
    degrees = np.maximum(counts.rows - own_parameters - regressors, _LEAST_DEGREES_OF_FREEDOM)
    # The scale of a fit with curves has been corrected for the column's own parameters already.
    uncorrected = regressors if fit.table.smooths else np.maximum(counts.rows - degrees, 0)
    unbiasing = 1 + uncorrected / degrees
    average_leverage = regressors / degrees
    score = stdtrit(degrees, alpha / 2) * np.sqrt(unbiasing * (1 + average_leverage))
    return np.maximum(ndtr(score), min(_LEAST_TAIL, alpha / 2))


def moved_apart(ends: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """Widen intervals, whose ends lie along a first axis, by the factor √(1 + leverage)."""
    added = (ends[1] - ends[0]) / 2 * (np.sqrt(1 + leverages) - 1)
    added = np.where(np.isinf(ends).any(axis=0), 0, added)
    return np.array([ends[0] - added, ends[1] + added])


def both_ends(tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of ``Law.quantile`` for the lower and the upper end, along a first axis."""
    log_mass = np.array([np.log(np.atleast_2d(tails))] * 2)
    return log_mass, np.broadcast_to([[[1.0]], [[-1.0]]], log_mass.shape)


def interval_ends(
    fit: FittedModel, law: Mapped, tails: np.ndarray, leverages: np.ndarray
) -> np.ndarray:
    """Both steps, for the fit's distribution of some rows. The two ends lie along a first axis."""
    tempered_count = len(fit.law.tempered)  # those maps come before the covariates' effects
    noise = law.but(maps=law.maps[:tempered_count])
    ends = np.array([noise.quantile(*end) for end in zip(*both_ends(tails), strict=True)])
    return np.asarray(law.but(maps=law.maps[tempered_count:]).to_data(moved_apart(ends, leverages)))
