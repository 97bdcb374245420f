"""What a fitted model says of rows: their likelihoods, residuals, predictions and random draws.

The methods of a result call these functions, which take and return NumPy arrays. ``NewRows`` holds
a user's rows after they have been matched to the model's columns, and ``x`` is a design matrix of
covariates. ``fit.law.at(x)`` is the distribution (a ``Law``) at those covariates. It is a family's
distribution, such as the SNTH, followed by transformations of each column: covariate effects,
flexible margins, links and rounding. "The family's scale" is the scale before all of those.

``NewRows`` has the values ``y`` (rows, p), the design matrix ``covariates``, and ``ends`` (2, rows,
p), the lower and upper limits of the values, or None if none is censored. The fitted rows are in
``fit.record.source``, which is None in a model that was loaded from a file. ``fit.law.draws`` holds
one distribution for each draw of a posterior, and is otherwise empty.

A row is "completable" if it lacks a categorical covariate but no numeric one, so that the model can
mix over the levels. ``row_by_row`` calls a function on the distributions of batches of rows, with
that mixture where it is needed. ``rows_at_once(k)`` is the size of a batch that fits in memory if
each value takes k numbers. ``activity`` names the work in the progress line, and ``precision``
applies the package's JAX settings.
"""

import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from snth_jax.data import matching
from snth_jax.data.argument_types import TableLike
from snth_jax.data.intervals import ends_of, require_cells, typical
from snth_jax.data.matching import NewRows
from snth_jax.data.names import listing
from snth_jax.data.terms import LEVELS
from snth_jax.distributions.laws.base import Cells, Law, tail_of
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.engine.points import taken
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting import limits, missing_categories
from snth_jax.fitting.model import FittedModel, source_of
from snth_jax.results.prediction import estimation_error
from snth_jax.results.prediction.divergence import warn_of_no_mean
from snth_jax.results.prediction.over_levels import row_by_row
from snth_jax.special.arrays import AnyArray

# The size of a batch in which each row has a quadrature's nodes, or thousands of weighted draws.
ROWS_AT_ONCE = 256
# While a mixture's quantile is solved for, each component holds so many numbers for each value.
VALUES_IN_A_SEARCH = 8

# A decorator that silences NumPy, since distributions compute with inf and NaN on purpose.
quietly = np.errstate(all="ignore")


def checked_range(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Return a design matrix unchanged, after a warning if a fitted curve must be extrapolated."""
    # A smooth term has one factor, or two in an interaction, each a function of one covariate (its
    # `source`). Unless that is categorical, its knots span the fitted range.
    splines = [
        factor
        for smooth in fit.table.smooths
        for term in smooth.terms
        for factor in term.factors
        if factor.kind != LEVELS
    ]
    exceeded_ranges = []
    for spline in splines:
        lowest = spline.knots[0]
        highest = spline.knots[-1]
        values = x[:, spline.columns]
        if np.any((values < lowest) | (values > highest)):
            exceeded_ranges.append(f"{spline.source!r} ({lowest:.4g} to {highest:.4g})")
    if exceeded_ranges:
        distinct_ranges = " and of ".join(dict.fromkeys(exceeded_ranges))
        message = (
            f"some rows lie beyond the fitted range of {distinct_ranges}: there the location goes "
            "on as a line, and the scale stays as it is"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    return x


def rows_of(fit: FittedModel, data: TableLike | None, covariates: TableLike | None) -> NewRows:
    """Match a user's rows and covariates to the model. Without ``data``, return the fitted rows."""
    if data is not None:
        rows = matching.match(fit.schema, data, covariates)
        return rows._replace(covariates=checked_range(fit, rows.covariates))
    if covariates is not None:
        raise DataError("covariates were given without their data")
    # This raises an error if the model has no data. `own()` is all the rows, unless they are spread
    # over several processes: then it is those of this process.
    observations = source_of(fit, "this call").data.own()
    return missing_categories.new_rows_of(observations)


def with_likeliest_levels(fit: FittedModel, rows: NewRows) -> NewRows:
    """Give each row that lacks a category its likeliest one, for answers that need just one."""
    return rows._replace(covariates=missing_categories.filled_design(fit, rows))


def lack_covariates(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Mark the rows that have no distribution, since they lack a numeric covariate."""
    return np.asarray(np.isnan(x).any(axis=1) & ~missing_categories.completable(fit, x))


def cells_of(fit: FittedModel, rows: NewRows) -> Cells:
    """Convert rows to ``Cells``, the lower and upper limits of each value that a ``Law`` takes.

    A DataError names any row that has more censored or discrete values than can be integrated.
    """
    if len(fit.names) > limits.MAX_INTERVALS:
        # A discrete value is an interval of its latent value, and a value on a bound a half-line.
        ends = ends_of(rows.y, rows.ends)
        if fit.law.discrete:
            ends = fit.law.discrete.intervals(ends)
        limits.check_intervals(fit.law.support.opened(ends))
    return Cells(rows.y) if rows.ends is None else Cells(*rows.ends)


@quietly
def impossible(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Mark the values that lie beyond a bound, or between those that a discrete column takes."""
    is_outside = fit.law.visible_support.excludes(ends_of(rows.y, rows.ends))
    if not fit.law.discrete_columns.any():
        return is_outside
    # On the family's scale, a discrete value is an interval. That of an impossible one is empty.
    lower, upper = fit.law.at().to_base(cells_of(fit, rows))[0].ends
    return is_outside | (fit.law.discrete_columns & (lower == upper))


def require_possible(fit: FittedModel, rows: NewRows, wanted: np.ndarray | bool = True) -> None:
    """Raise a DataError for a value that the model rules out, among those marked as ``wanted``."""
    is_impossible = impossible(fit, rows) & wanted
    problem = "{} is none of the values that the fit gives this discrete column"
    require_cells(is_impossible & fit.law.discrete_columns, fit.names, problem, rows.y)
    require_cells(is_impossible, fit.names, "{} lies outside the fit's bounds", rows.y)


@quietly
def unmapped(fit: FittedModel, rows: NewRows) -> Cells:
    """Return the rows on the family's scale, with the transformations and covariate effects undone.

    A value beyond a bound becomes NaN.
    """
    # `to_base` inverts the transformations, and takes a value beyond a bound to ±inf.
    on_family_scale, _ = fit.law.at(rows.covariates).to_base(cells_of(fit, rows))
    return on_family_scale.without_impossible()[0]


def typical_values(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Return the rows on the family's scale, with one typical number in place of each interval."""
    ends = np.stack(unmapped(fit, rows).ends)
    # An interval's midpoint, or its only finite limit.
    values = typical(ends)
    # In a binary column, both levels have the one threshold as their only finite limit. So the top
    # level of a discrete column is nudged above its threshold.
    is_top_level = fit.law.discrete_columns & np.isinf(ends[1])
    return np.where(is_top_level, np.nextafter(values, np.inf), values)


@quietly
@activity("scoring")
@precision()
def log_prob(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Return each row's log-likelihood; NaN where a numeric covariate is missing."""
    cells = cells_of(fit, rows)

    def of_batch(law: Law, batch: np.ndarray) -> AnyArray:
        return law.log_prob(taken(cells, batch))

    logliks = row_by_row(fit, rows.covariates, of_batch, fit.law.rows_at_once(1))
    return np.where(lack_covariates(fit, rows.covariates), np.nan, logliks)


@quietly
def membership(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Return each row's posterior probability of each component, of shape (rows, components).

    It is averaged over the levels of a missing category, and NaN if a numeric covariate is missing.
    """
    family_law = fit.law.at(rows.covariates).base
    if isinstance(family_law, Mixture):
        chances = np.exp(family_law.log_membership(unmapped(fit, rows)))
    else:
        chances = np.ones((len(rows.y), 1))
    chances = np.where(np.isnan(rows.covariates).any(axis=1, keepdims=True), np.nan, chances)
    lacks_category = missing_categories.completable(fit, rows.covariates)
    if lacks_category.any():
        incomplete = rows.take(lacks_category)
        # One entry for each way to fill a row's categories, with its probability given the row:
        # `rows` is the number of the row, and `x` the filled design.
        completions = missing_categories.given_rows(fit, incomplete)
        completed = incomplete.take(completions.rows)._replace(covariates=completions.x)
        chances[lacks_category] = completions.averages(membership(fit, completed))
    return chances


def residuals(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Return the exact values less their location, on the family's scale; NaN for all others.

    In a mixture, the location is that of the row's likeliest component.
    """
    likeliest = membership(fit, rows).argmax(axis=1)
    return (
        cast(np.ndarray, unmapped(fit, rows).exact) - np.atleast_2d(fit.law.params.loc)[likeliest]
    )


def probability_of(statistic: object, others: tuple[str, ...]) -> float | None:
    """Return the level of the quantile that a user's ``statistic`` asks for, or raise a ValueError.

    The result is None if the statistic is one of the ``others`` that are allowed, such as "mean".
    """
    if isinstance(statistic, str) and statistic in ("median", *others):
        return 0.5 if statistic == "median" else None
    if isinstance(statistic, float | np.floating) and 0 < statistic < 1:
        return float(statistic)
    names = listing(("median", *others))
    raise ValueError(f"statistic must be {names} or a probability in (0, 1), got {statistic!r}")


def levels_of(statistic: Any, others: tuple[str, ...]) -> tuple[list[Any], bool]:
    """Check a user's ``statistic``, and return it as a list; also say whether it came as a list.

    Each entry is the level of a quantile. Only a single statistic may instead be one of the names
    in ``others``, such as "mean".
    """
    if isinstance(statistic, str) or np.ndim(statistic) != 1 or not len(statistic):
        return [probability_of(statistic, others) or statistic], False
    # As objects, the entries of a list keep their types, so that "median" may stand beside numbers.
    entries = np.asarray(statistic, object if isinstance(statistic, list | tuple) else None)
    return [probability_of(entry, ()) for entry in entries], True


def checked_alpha(alpha: object) -> float:
    """Return a user's ``alpha``, the probability outside an interval, or raise a ValueError."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie in (0, 1), such as 0.05 for 95%; got {alpha!r}")
    return float(alpha)


def tails_of(alpha: object) -> tuple[float, float]:
    """Return the levels of the two quantiles that limit a central interval of 1 − ``alpha``."""
    tail = checked_alpha(alpha) / 2
    return tail, 1 - tail


def design_at(fit: FittedModel, covariates: TableLike | None) -> np.ndarray:
    """Return the design matrix of a user's covariates, or by default that of the fitted rows."""
    if covariates is None and fit.schema.covariate_names and fit.record.source is not None:
        return fit.record.source.data.own().covariates
    return checked_range(fit, matching.design_of(fit.schema, covariates))


def _shaped_for_user(fit: FittedModel, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Copy a prediction into the shape (p,) if there are no covariates, and else (rows, p)."""
    if not x.shape[1]:
        return values.reshape(len(fit.names)).copy()
    return np.array(np.broadcast_to(values, (len(x), len(fit.names))))


def means(fit: FittedModel, x: np.ndarray) -> np.ndarray:
    """Return each column's mean at these covariates, and warn where it does not exist."""
    # Through a nonlinear transformation a mean needs quadrature, which takes more memory.
    at_once = fit.law.rows_at_once(1) if fit.law.at().is_affine else ROWS_AT_ONCE

    def of_batch(law: Law, batch: np.ndarray) -> np.ndarray:
        return np.broadcast_to(law.mean(), (len(batch), len(fit.names)))

    with np.errstate(all="ignore"), activity("predicting"), precision():
        values = row_by_row(fit, x, of_batch, at_once)
        # The left and the right tail index are the orders from which the moments diverge.
        has_no_mean = np.minimum(*fit.law.predictive().tail_indices()) <= 1
    warn_of_no_mean(fit, has_no_mean, "mean", 'statistic="median"')
    return _shaped_for_user(fit, x, values)


@quietly
@activity("predicting")
@precision()
def quantiles(fit: FittedModel, x: np.ndarray, levels: Sequence[float]) -> list[np.ndarray]:
    """Return each column's quantile at these covariates, in one array for each of the levels."""
    log_mass, sign = tail_of(np.reshape(levels, (-1, 1, 1)))
    return _tail_quantiles(fit, x, log_mass, sign)


def _tail_quantiles(
    fit: FittedModel, x: np.ndarray, log_mass: AnyArray, sign: AnyArray
) -> list[np.ndarray]:
    """Return the quantiles that have ``log_mass`` below them (``sign`` 1) or above them (−1).

    Both arguments have a first axis of levels, and the result has one array for each level.
    """

    def of_batch(law: Law, batch: np.ndarray) -> np.ndarray:
        shape = len(log_mass), len(batch), len(fit.names)
        return np.broadcast_to(law.quantile(log_mass, sign), shape).swapaxes(0, 1)

    at_once = fit.law.rows_at_once(len(log_mass) * VALUES_IN_A_SEARCH)
    values = row_by_row(fit, x, of_batch, at_once)  # (rows, levels, p)
    return [_shaped_for_user(fit, x, at_level) for at_level in values.swapaxes(0, 1)]


@quietly
@activity("predicting")
@precision()
def intervals(fit: FittedModel, x: np.ndarray, alpha: float) -> list[np.ndarray]:
    """Return the lower and the upper limits of each column's prediction interval.

    They allow for the error of the estimates in two ways. Less than ``alpha / 2`` is left in each
    fitted tail, as by Student's t, and the interval is widened by the row's leverage.
    """
    if fit.law.draws:  # a posterior has that error in its draws
        return quantiles(fit, x, tails_of(alpha))
    tails = estimation_error.tail_probabilities(fit, alpha)
    leverages = estimation_error.leverage(fit, x)
    ends = estimation_error.interval_ends(fit, fit.law.at(x), tails, leverages)
    # Beside the uncertainty about a row's missing category, its leverage is negligible.
    lacks_category = missing_categories.completable(fit, x)
    if lacks_category.any():
        log_mass, sign = estimation_error.both_ends(tails)
        ends[:, lacks_category] = _tail_quantiles(fit, x[lacks_category], log_mass, sign)
    return [_shaped_for_user(fit, x, end) for end in ends]


@quietly
@activity("drawing")
def draw(fit: FittedModel, x: np.ndarray, seed: int, stream: int = 0) -> np.ndarray:
    """Draw one row for each row of covariates. Each ``stream`` of a seed is independent.

    A posterior first picks one draw of the parameters for each row.
    """
    laws = fit.law.draws or (fit.law,)
    law_of_row = np.random.default_rng(seed).integers(len(laws), size=len(x))
    values = np.zeros((len(x), len(fit.names)))
    for index, law in enumerate(laws):
        rows = np.flatnonzero(law_of_row == index) if fit.law.draws else slice(None)
        count = len(values[rows])
        if count:
            # A random key for these rows, in a separate stream for each draw of the parameters.
            key = RowKey(seed, stream * len(laws) + index, np.arange(count))
            values[rows] = law.at(x[rows]).sample(key, (count,))
    return values


def _design_of_draws(
    fit: FittedModel, covariates: TableLike | None, count: int | None, seed: int
) -> np.ndarray:
    """Return the design matrix of a user's covariates, or else that of the fitted rows.

    With a ``count``, so many of the fitted rows are resampled in proportion to their weights.
    """
    if covariates is not None or not fit.schema.covariate_names or fit.record.source is None:
        return checked_range(fit, matching.design_of(fit.schema, covariates, count))
    data = fit.record.source.data.own()
    if count is None:
        return data.covariates
    chances = data.weights / data.weights.sum()
    resampled_rows = np.random.default_rng([seed, 1]).choice(len(chances), count, p=chances)
    return data.covariates[resampled_rows]


def drawn_design(
    fit: FittedModel, covariates: TableLike | None, count: int | None, seed: int
) -> np.ndarray:
    """Return the design matrix at which rows are to be drawn, with any missing category drawn."""
    x = _design_of_draws(fit, covariates, count, seed)
    no_values = np.broadcast_to(np.nan, (len(x), len(fit.names)))
    return missing_categories.filled_design(fit, NewRows(no_values, x), generator_of_levels(seed))


def generator_of_levels(seed: int) -> np.random.Generator:
    """Make the generator that draws missing categories, independent of this seed's other draws."""
    return np.random.default_rng([seed, 2])


def rounded(fit: FittedModel, values: np.ndarray) -> np.ndarray:
    """Round the values of the columns whose data were whole numbers, and keep them in bounds."""
    discrete = fit.law.discrete
    if discrete is None or not discrete.whole.any():  # `whole` marks those columns
        return values
    lower, upper = fit.law.support.limits
    # A value may lie on a bound only if the model has a point mass there.
    lower_has_mass, upper_has_mass = fit.law.visible_support.piled
    least = np.where(lower_has_mass, np.ceil(lower), np.floor(lower) + 1)
    largest = np.where(upper_has_mass, np.floor(upper), np.ceil(upper) - 1)
    whole_numbers = np.clip(np.round(values), least, largest) + 0.0  # adding 0 turns −0 into 0
    return np.where(discrete.whole, whole_numbers, values)


def drawn_components(fit: FittedModel, x: np.ndarray, seed: int) -> np.ndarray:
    """Return the component that each row of :func:`draw` came from, for this design and seed."""
    # The key is that of `draw`, so the same components are chosen. That needs only the proportions,
    # and `Law()` is a placeholder for the components.
    proportions_only = Mixture(fit.law.log_shares_at(x), Law())
    key = RowKey(seed, 0, np.arange(len(x)))
    return cast(np.ndarray, proportions_only.chosen(key, (len(x),)))
