"""Widens prediction intervals to allow for the error of the estimates.

In a normal regression with n rows and k coefficients, Student's exact interval has the half-width

    σ̂ · t(n − k) · √(n / (n − k)) · √(1 + leverage),   with σ̂ by maximum likelihood.

Every model imitates that in two steps:

1. It treats t(n − k) · √(n / (n − k)) as a normal score, and takes the quantiles of the fitted
   distribution at that score. Each parameter of shape, such as a skew or a tail weight, costs a
   degree of freedom too.
2. It moves those limits apart by the factor √(1 + leverage), on the scale on which the covariates
   act.

Both steps vanish as the number of rows grows. "Curves" are penalised smooth effects of covariates.
A fit that has them has already inflated its scale for their error, so less is added here.

A fit's ``table`` lists its parameters, its ``law`` is the fitted distribution, and ``p`` is the
number of its columns. ``table.smooths`` holds the curves, and the ``freedom`` of each is the
effective degrees of freedom of its coefficients, of shape (features, p).
"""

from typing import NamedTuple, cast

import numpy as np

from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.parts import slopes
from snth_jax.special.arrays import AnyArray

_LEAST_DEGREES_OF_FREEDOM = 1.0
_LEAST_TAIL = np.finfo(float).eps  # a normal score of 8; 1 less a smaller tail would round to 1
_RIDGE = 1e-12  # on the covariates' correlations, which rounding may leave singular


class Design(NamedTuple):
    """The summary of the fitted rows from which the leverage of a new row is computed.

    A column with missing values was fitted to its own rows, which may cover less of the covariates'
    range. So there is one mean and one whitener for each column, or else one for all.
    """

    counts: np.ndarray  # of the observed values in each column, by weight; of shape (p,)
    means: np.ndarray  # of the covariates, of shape (p or 1, covariates)
    whiteners: np.ndarray  # (x − mean) @ whitener has the identity as its covariance


def _mean_and_whitener(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean of the covariates, and the matrix that whitens them."""
    shares = weights / weights.sum()
    mean = shares @ x
    covariance = np.einsum("r,ri,rj->ij", shares, x - mean, x - mean, optimize=True)
    factor = np.linalg.cholesky(covariance + _RIDGE * np.diag(np.var(x, axis=0)))
    return mean, np.linalg.inv(factor).T


def design_of(fit: FittedModel, by_column: bool = True) -> Design | None:
    """Summarise the fitted rows, and keep the summary with the fit, so that it is saved too.

    Unless ``by_column``, missing values are ignored, and all columns share one mean and whitener.
    The result is None for a model that was saved without a summary.
    """
    # `stored` is the dict that keeps the summary. `source` has the data, and is None once loaded
    # from a file.
    stored, source = fit.record.design, fit.record.source
    if not stored and source is not None:
        data = source.plan.data
        is_observed = ~np.isnan(data.y)
        if not by_column or is_observed.all():
            weight_sets = [data.weights]
        else:
            weight_sets = [data.weights * rows for rows in is_observed.T]
        summaries = [_mean_and_whitener(data.covariates, weights) for weights in weight_sets]
        means, whiteners = map(np.array, zip(*summaries, strict=True))
        counts = np.einsum("r,rc->c", data.weights, is_observed)
        stored.update(Design(counts, means, whiteners)._asdict())
    return Design(**stored) if stored else None


class _Counts(NamedTuple):
    """How many values each column had, and how many parameters were estimated from them.

    The arrays have one entry for each column. The floats are averages over the columns.
    """

    rows: np.ndarray  # the observed values, by weight
    intercept: AnyArray  # 1 if the location was estimated, and 0 if it was held fixed
    slopes: AnyArray  # the linear coefficients of the covariates
    curves: AnyArray  # the effective parameters of the smooth terms of location and scale
    shape: float  # skews, tail weights and margins' parameters, for one component of a mixture
    dependence: float  # the parameters that enter a column's regression on all the others


def _counts_of(fit: FittedModel) -> _Counts:
    """Share out the fit's free parameters among its columns."""
    table = fit.table
    design = design_of(fit)
    column_count = len(fit.names)
    # By name, an array in the shape of each parameter, which is 1 where it was estimated.
    is_free = table.unflatten(1.0 * ~fit.record.fixed, 0.0)
    intercept = np.atleast_2d(is_free["loc"])[0]
    linear = is_free[slopes.NAME].sum(axis=0)  # the regression coefficients are (covariates, p)
    curves = sum((part.freedom.sum(axis=0) for part in table.smooths), np.zeros(column_count))

    components = len(fit.law.shares)
    smooth_names = [part.name for part in table.smooths]
    # These belong to single columns, unlike the entries of a correlation or scatter matrix.
    columnwise_names = [
        name for name in table.shapes if name not in smooth_names and not table.is_symmetric(name)
    ]
    column_parameters = sum(float(is_free[name].sum()) for name in columnwise_names)
    # The "shape" is what remains without the regression and the first component's scale.
    first_scales = np.atleast_2d(is_free.get("scale", 0.0))[0].sum()
    shape_parameters = column_parameters - intercept.sum() - linear.sum() - first_scales

    # A skew-t has no parameter "scale": its scales are the diagonal of its scatter matrix.
    scales_in_matrices = 0 if "scale" in is_free else column_count * components
    # The rest of the effective parameters are correlations, which count for less if they are
    # shrunk. Each serves two columns.
    correlations = max(fit.n_params - column_parameters - curves.sum() - scales_in_matrices, 0)
    # Given the other columns, a column's skewness follows them as its location does.
    is_skewed = any(np.any(is_free.get(name, 0)) for name in ("skew", "slant"))
    dependence = cast(float, 2 * correlations / column_count * (2 if is_skewed else 1))
    rows = np.full(column_count, fit.record.nobs) if design is None else design.counts
    shape = cast(float, shape_parameters / column_count / components)
    return _Counts(rows, intercept, linear, curves, shape, dependence)


def leverage(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Return the leverage of each row of covariates, of shape (rows, p).

    That is the variance of the fitted location there, over the variance of the noise. A fit with
    curves has been widened by the average row's leverage already, so it gets only the excess.
    """
    counts = _counts_of(fit)
    design = design_of(fit)
    # The squared Mahalanobis distances. Without a summary, every row gets the fitted rows' average.
    if design is None:
        distances = np.full((len(x), 1), float(x.shape[1]))
    else:
        summaries = zip(design.means, design.whiteners, strict=True)
        distances = np.column_stack(
            [np.sum(((x - mean) @ whitener) ** 2, 1) for mean, whitener in summaries]
        )
    # This is n times the leverage: 1 + distance in an ordinary regression, and less in proportion
    # if some coefficients are held fixed. Over the fitted rows, it averages to the number of
    # estimated coefficients.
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
    """Return the fitted probability to leave beyond each limit of an interval, in each column.

    It is less than ``alpha / 2``, as the normal tail beyond Student's critical value is.

    In an imputation, ``share_given`` is the share of the other columns that each row has. Those
    are regressors too, and count with their average leverage.
    """
    from scipy.special import ndtr, stdtrit  # a slow import that only this needs

    counts = _counts_of(fit)
    if not fit.n_params:
        return np.full(np.broadcast_shapes(np.shape(share_given), counts.rows.shape), alpha / 2)
    regressors = counts.dependence * np.asarray(share_given)
    column_parameters = counts.intercept + counts.slopes + counts.curves + counts.shape
    degrees = np.maximum(counts.rows - column_parameters - regressors, _LEAST_DEGREES_OF_FREEDOM)
    # The scale of a fit with curves has been corrected for the column's own parameters already.
    uncorrected = regressors if fit.table.smooths else np.maximum(counts.rows - degrees, 0)
    unbiasing = 1 + uncorrected / degrees
    average_leverage = regressors / degrees
    # Student's quantile, times √(n / (n − k)) for the bias of σ̂, times √(1 + leverage) of the
    # other columns. The leverage of the covariates is applied later, by `moved_apart`.
    score = stdtrit(degrees, alpha / 2) * np.sqrt(unbiasing * (1 + average_leverage))
    return np.maximum(ndtr(score), min(_LEAST_TAIL, alpha / 2))


def moved_apart(ends: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """Widen finite intervals, with limits along a first axis, by the factor √(1 + leverage)."""
    added = (ends[1] - ends[0]) / 2 * (np.sqrt(1 + leverages) - 1)
    added = np.where(np.isinf(ends).any(axis=0), 0, added)
    return np.array([ends[0] - added, ends[1] + added])


def both_ends(tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the arguments of ``Law.quantile`` for the limits that have ``tails`` beyond them.

    They are the log-probability, and a sign that is 1 for the lower limit and −1 for the upper.
    Both have the shape (2, rows, p), where rows may be 1.
    """
    log_mass = np.array([np.log(np.atleast_2d(tails))] * 2)
    return log_mass, np.broadcast_to([[[1.0]], [[-1.0]]], log_mass.shape)


def interval_ends(
    fit: FittedModel, law: Mapped, tails: np.ndarray, leverages: np.ndarray
) -> np.ndarray:
    """Return the limits (2, rows, p) of prediction intervals under ``law``, the rows' distribution.

    The quantiles at ``tails`` are taken of the noise, widened by the ``leverages``, and then put
    through the covariates' effects and the model's later transformations.

    ``law`` is a base distribution followed by a tuple of transformations, its ``maps``. ``tails``
    are the probabilities beyond each limit, from :func:`tail_probabilities`.
    """
    # The first transformations lighten the tails outside the range of the data ("tempering"). They
    # come before the covariates' effects, and so belong to the noise.
    tempered_count = len(fit.law.tempered)
    noise = law.but(maps=law.maps[:tempered_count])  # `but` copies, with this field replaced
    noise_limits = np.array([noise.quantile(*end) for end in zip(*both_ends(tails), strict=True)])
    widened = moved_apart(noise_limits, leverages)
    after_noise = law.but(maps=law.maps[tempered_count:])
    return np.asarray(after_noise.to_data(widened))  # this applies the remaining transformations
