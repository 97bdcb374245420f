"""The probability integral transform: each value's place in its column's marginal distribution.

The place is given as a centile F(y), or as a normal score Φ⁻¹(F(y)), which is also known as a
z-score or a quantile residual. With covariates, F is the distribution at the row's own covariates.

A ``Law`` is a distribution, and a ``Mapped`` one is a family's distribution (its ``base``) followed
by a transformation of each column. "The family's scale" is the scale before that transformation.
``Cells`` holds the lower and upper limits of values, which differ for a censored one.

``NewRows`` holds a user's values ``y`` (rows, p), their limits ``ends`` if some are censored, and
the design matrix ``covariates``. ``fit.law.at(x)`` is the ``Mapped`` distribution at the design x.
A distribution's ``log_tails(y)`` are log P(Y ≤ y) and log P(Y > y) in each column.

Of the decorators, ``quietly`` silences NumPy's floating-point warnings, ``precision()`` runs JAX in
float64, and ``activity`` names the work in the progress line.
"""

from typing import cast

import numpy as np

from snth_jax.data.intervals import ends_of, is_censored, typical
from snth_jax.data.matching import NewRows
from snth_jax.distributions.laws.base import Cells, Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.fitting.model import FittedModel
from snth_jax.results.prediction.over_levels import row_by_row
from snth_jax.results.prediction.rows import (
    cells_of,
    lack_covariates,
    quietly,
    require_possible,
    unmapped,
)
from snth_jax.special.arrays import AnyArray

# The scores of a long table are interpolated between two sets of knots. Each set has so many, and
# one more for every so many rows: more rows resolve a finer misfit, and so need finer scores.
_LEAST_KNOTS = 48
_ROWS_PER_KNOT = 200


@quietly
def log_tails(law: Mapped, cells: Cells) -> np.ndarray:
    """Return the log-probabilities below and above each value, of shape (2, rows, p).

    A censored or discrete value has half of its own probability on each side (the mid-p rule).
    """
    cells = law.to_base(cells)[0]  # on the family's scale, where a discrete value is an interval
    if cells.upper is None:  # every value is exact or missing
        return np.array(law.base.log_tails(cells.lower))
    at_both_limits = [law.base.log_tails(end) for end in cells.ends]
    log_averages = np.logaddexp.reduce(at_both_limits) - np.log(2)
    # A value is missing if it has no finite limit, in which case `typical` gives NaN.
    is_missing = np.isnan(typical(np.stack(cells.ends)))
    return np.where(is_missing, np.nan, log_averages)


def chance_below(law: Law, y: np.ndarray) -> np.ndarray:
    """Return P(Y ≤ y) under each column's marginal distribution. y may be infinite."""
    log_below, _ = law.log_tails(np.where(np.isinf(y), np.nan, y))
    return np.where(np.isinf(y), y > 0, np.exp(log_below))


@quietly
@activity("ranking")
@precision()
def centiles(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Return P(Y ≤ y) for each value. An interval gets the mean of those at its two limits."""
    lower, upper = ends_of(rows.y, rows.ends)

    def cdf(y: np.ndarray) -> np.ndarray:
        def of_batch(law: Law, batch: np.ndarray) -> np.ndarray:
            return chance_below(law, y[batch])

        # This calls `of_batch` on the distribution and the numbers of each batch of rows. A row
        # that lacks a category gets the mixture over its levels. A batch has as many rows as fit
        # in memory with 2 numbers for each value.
        return row_by_row(fit, rows.covariates, of_batch, fit.law.rows_at_once(2))

    chances = cdf(upper)
    if rows.ends is not None:
        is_interval = lower < upper
        at_lower_limit = cdf(np.where(is_interval, lower, np.nan))
        chances = np.where(is_interval, (at_lower_limit + chances) / 2, chances)
    # A row that lacks a numeric covariate has no distribution.
    return np.where(lack_covariates(fit, rows.covariates)[:, None], np.nan, chances)


def _normal_scores(log_below: AnyArray, log_above: AnyArray) -> np.ndarray:
    """Convert log tail probabilities to normal scores. The smaller tail keeps outliers finite."""
    from scipy.special import ndtri_exp  # a slow import that only this needs

    return np.where(log_below < log_above, 1, -1) * ndtri_exp(np.minimum(log_below, log_above))


def _interpolated_scores(fit: FittedModel, values: AnyArray, x: np.ndarray) -> np.ndarray:
    """Return the normal scores of ``values``, which are on the family's scale.

    On that scale all rows have one distribution, unless a mixture's proportions follow the design
    ``x``. So in a long table only the scores of some knots are exact, and the others are
    interpolated, to about 0.001.
    """
    from scipy.special import ndtr  # a slow import that only this needs

    knots_per_set = _LEAST_KNOTS + len(values) // _ROWS_PER_KNOT
    rows_differ = fit.table.proportions is not None  # a mixture's proportions follow the covariates
    if len(values) <= 2 * knots_per_set or rows_differ:
        return _normal_scores(*fit.law.at(x).base.log_tails(values))

    # One set of knots lies at sample quantiles, far into the tails. The other is evenly spaced, and
    # so spans any empty range between groups.
    levels = np.r_[0, ndtr(np.linspace(-3, 3, knots_per_set - 2)), 1]
    knots = []
    for column, location in zip(values.T, np.atleast_2d(fit.law.params.loc)[0], strict=True):
        # Adding the location gives knots even to a column without finite values.
        quantile_knots = np.quantile(np.r_[location, column[np.isfinite(column)]], levels)
        even_knots = np.linspace(quantile_knots[1], quantile_knots[-2], knots_per_set)
        knots.append(np.sort(np.r_[quantile_knots, even_knots]))
    # The family's distribution is the same in every row, so `at` needs no covariates.
    knot_scores = _normal_scores(*fit.law.at().base.log_tails(np.transpose(knots))).T
    scores_by_column = [
        np.interp(column, column_knots, exact_scores)
        for column, column_knots, exact_scores in zip(values.T, knots, knot_scores, strict=True)
    ]
    return np.where(np.isinf(values), values, np.transpose(scores_by_column))


def to_normal(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Return the normal score Φ⁻¹(F(y)) of each value; a DataError if the model rules one out."""
    require_possible(fit, rows)
    return _normal_scores(*log_tails(fit.law.at(rows.covariates), cells_of(fit, rows)))


@quietly
def from_normal(fit: FittedModel, scores: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the values that have these normal scores at the covariates x."""
    from scipy.special import log_ndtr  # a slow import that only this needs

    log_smaller_tail = log_ndtr(-np.abs(scores))
    sign = np.where(scores > 0, -1.0, 1.0)  # −1 if that tail lies above the value
    return cast(np.ndarray, fit.law.at(x).quantile(log_smaller_tail, sign))


@quietly
def randomised_scores(fit: FittedModel, rows: NewRows, rng: np.random.Generator) -> np.ndarray:
    """Return randomised quantile residuals (Dunn and Smyth, 1996), of shape (rows, p).

    The score of a censored or discrete value is drawn within its range, so that under the fit all
    scores are standard normal.
    """
    from scipy.special import ndtr, ndtri  # a slow import that only this needs

    cells = unmapped(fit, rows)  # on the family's scale, where a discrete value is an interval
    ends = np.stack(cells.ends)
    censored = is_censored(ends)
    if not censored.any():
        return _interpolated_scores(fit, cells.exact, rows.covariates)
    x_for_both_ends = np.tile(rows.covariates, (2, 1))
    low, high = _interpolated_scores(fit, np.concatenate(ends), x_for_both_ends).reshape(ends.shape)
    # An interval in the upper half is reflected, since small probabilities keep more digits.
    sign = np.where(low + high > 0, -1, 1)
    uniform = rng.random(low.shape)
    drawn_scores = sign * ndtri(uniform * ndtr(sign * low) + (1 - uniform) * ndtr(sign * high))
    # `cells.exact` is NaN for a missing or censored value. An exact one has `low` equal to `high`.
    exact_scores = np.where(np.isnan(cells.exact), np.nan, low)
    return np.where(censored, drawn_scores, exact_scores)
