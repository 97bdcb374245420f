"""Imputes missing and censored values from their conditional distribution; and scores outliers.

Each unknown value gets a statistic of its distribution given the rest of its row: the mean, a
quantile, or a random draw. Given exact values that distribution has a closed form, which ``Hosted``
evaluates. Given a censored or discrete value it has none, and ``Sampling`` represents it by
weighted draws. A row that lacks a category gets a mixture over that covariate's levels.

A ``Law`` is a distribution, and ``Cells`` holds the lower and upper limits of values. "The family's
scale" is the scale before the model's transformations and covariate effects. A ``RowKey`` seeds
each row's random numbers by its number, so that they do not depend on how rows are batched.

``NewRows`` holds the values ``y`` (rows, p), their limits ``ends`` if some are censored, and the
design matrix ``covariates``. ``fit.law.draws`` has a distribution for each draw of a posterior, and
is otherwise empty. ``law.given(cells)`` conditions on what is known of each row, ``cells.exact`` is
NaN wherever a value is missing or censored, and ``taken(arrays, rows)`` indexes a pytree.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from snth_jax.data.argument_types import Statistic
from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.matching import NewRows
from snth_jax.distributions.laws.base import Cells, Law, tail_of
from snth_jax.distributions.laws.keys import RowKey
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.engine.points import taken
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting import missing_categories
from snth_jax.fitting.hosted import WEIGHTED_DRAWS, Hosted, Sampling
from snth_jax.fitting.law import FittedLaw, Wrap
from snth_jax.fitting.missing_categories import Functions
from snth_jax.fitting.model import FittedModel
from snth_jax.results.prediction import estimation_error
from snth_jax.results.prediction import rows as prediction
from snth_jax.results.prediction.divergence import warn_of_no_mean
from snth_jax.results.prediction.over_levels import OverLevels, completions_in_pieces
from snth_jax.results.prediction.rows import ROWS_AT_ONCE, quietly
from snth_jax.special.arrays import AnyArray

# Either ["mean"], or ["draw"], or the levels of one or more quantiles.
Statistics = Sequence[Statistic]


class Interval(tuple[float, float]):
    """The two levels of a prediction interval.

    Unlike a plain pair of levels, it asks for limits that allow for the error of the estimates.
    """


def _batches(is_marked: np.ndarray, batch_size: int) -> list[np.ndarray]:
    """Split the numbers of the marked rows into nearly equal batches of at most this size."""
    if not is_marked.any():
        return []
    batch_count = -(-is_marked.sum() // max(batch_size, 1))  # rounded up
    return np.array_split(np.flatnonzero(is_marked), batch_count)


def _statistic_of(law: Law, is_unknown: np.ndarray, statistic: Statistic, key: RowKey) -> AnyArray:
    """Compute a statistic of a batch's conditional distribution, for its unknown values."""
    if isinstance(statistic, float):
        # `tail_of` gives the log-probability and side of the smaller tail. NaN skips a known value.
        return law.quantile(*tail_of(np.where(is_unknown, statistic, np.nan)))
    return law.mean() if statistic == "mean" else law.sample(key, key.rows.shape)


def _batch_size(law: FittedLaw, statistics: Statistics, by_draws: bool) -> int:
    """Say how many rows fit in memory together, with weighted draws for each or without."""
    is_nonlinear = not all(drawn.at().is_affine for drawn in law.draws or [law])
    # No formula gives a mean through a nonlinear transformation.
    needs_quadrature = is_nonlinear and "mean" in statistics
    # `rows_at_once(k)` is how many rows fit if each value takes k numbers. Each row's conditional
    # distribution holds a p × p matrix, and the search for a quantile has arrays of its own.
    at_once = law.rows_at_once(max(len(law.table.names), prediction.VALUES_IN_A_SEARCH))
    if by_draws and law.draws:
        return law.rows_at_once(WEIGHTED_DRAWS)
    return min(at_once, ROWS_AT_ONCE) if by_draws or needs_quadrature else at_once


@quietly
@activity("imputing")
@precision()
def _conditional_statistics(
    fit: FittedModel,
    statistics: Statistics,
    seed: int,
    rows: NewRows,
    wanted: np.ndarray,
    functions: Functions,
) -> np.ndarray:
    """Compute each statistic of the unknown values in the ``wanted`` rows.

    The result has the shape (statistics, rows, p). Its other entries may hold anything.
    ``wanted`` has a boolean for each row, and ``functions`` is as in :func:`impute`.
    """
    tails = None  # for an Interval, the probability beyond each of its limits, by row and column
    if isinstance(statistics, Interval) and not fit.law.draws:  # a posterior's draws hold the error
        # The share of the other columns that a row has: they act as regressors for an unknown one.
        share_observed = np.sum(~np.isnan(rows.y), axis=1) / max(len(fit.names) - 1, 1)
        alpha = 2 * statistics[0]
        tails = estimation_error.tail_probabilities(fit, alpha, share_observed[:, None].clip(max=1))
    # No formula conditions on an interval, so rows that have one are conditioned by draws. Which
    # rows those are does not depend on the covariates, so missing ones are set to 0 here.
    at_any_level = rows._replace(covariates=np.nan_to_num(rows.covariates))
    on_family_scale = prediction.unmapped(fit, at_any_level)  # a discrete value is an interval here
    needs_draws = is_censored(np.stack(on_family_scale.ends)).any(axis=1)
    cells = prediction.cells_of(fit, rows)
    values = np.array([rows.y] * len(statistics))
    # These rows lack a category but no numeric covariate, and the model can predict the category.
    lacks_category = missing_categories.completable(fit, rows.covariates)

    def evaluator(row_numbers: np.ndarray, by_draws: bool) -> Wrap:
        """Choose how these rows are conditioned. The random stream −1 is that of imputations."""
        return partial(Sampling, key=RowKey(seed, -1, row_numbers)) if by_draws else Hosted

    def fill(batch: np.ndarray, conditional: Law) -> None:
        """Store the statistics of a batch of rows, from their conditional distribution."""
        is_unknown = np.isnan(taken(cells, batch).exact)
        if tails is None:
            key = RowKey(seed, -1, batch)
            values[:, batch] = [
                _statistic_of(conditional, is_unknown, statistic, key) for statistic in statistics
            ]
            return
        batch_tails = np.where(is_unknown, tails[batch], np.nan)
        # A `Mapped` is no mixture over levels. Its interval is also widened by the row's leverage.
        if isinstance(conditional, Mapped):
            leverages = estimation_error.leverage(fit, rows.covariates[batch])
            values[:, batch] = estimation_error.interval_ends(
                fit, conditional, batch_tails, leverages
            )
        else:  # beside the uncertainty about a row's missing category, its leverage is negligible
            values[:, batch] = conditional.quantile(*estimation_error.both_ends(batch_tails))

    for by_draws in True, False:
        batch_size = _batch_size(fit.law, statistics, by_draws)
        is_due = wanted & (needs_draws == by_draws)
        for batch in _batches(is_due & ~lacks_category, batch_size):
            # The fitted distribution at these covariates; for a posterior, its predictive one.
            law = fit.law.predictive(rows.covariates[batch], evaluator(batch, by_draws))
            fill(batch, law.given(taken(cells, batch)))

        without_category = np.flatnonzero(is_due & lacks_category)
        if not len(without_category):
            continue
        # A "completion" is one way to fill a row's categories, with its probability given the row.
        all_completions = missing_categories.given_rows(
            fit, rows.take(without_category), taken(functions, without_category)
        )
        all_completions = missing_categories.without_negligible(all_completions)
        for positions, completions in completions_in_pieces(all_completions, batch_size):
            batch = without_category[positions]
            law = OverLevels.of(fit, completions, evaluator(batch[completions.rows], by_draws))
            fill(batch, law.given(taken(cells, batch)))
    return values


def within_intervals(fitted: FittedLaw, cells: Cells, statistic: Statistic) -> np.ndarray:
    """Replace each interval by a statistic of its conditional distribution, on the family's scale.

    ``cells`` must be on that scale too. Exact values stay as they are, and missing ones stay NaN.
    """
    values = cast(np.ndarray, cells.exact)
    censored = is_censored(np.stack(cells.ends))
    for batch in _batches(np.any(censored, axis=1), ROWS_AT_ONCE):
        key = RowKey(0, -1, batch)  # the seed, the random stream of imputations, and the rows
        batch_cells = taken(cells, batch)
        # `base` is the family's distribution, without the model's transformations.
        conditional = fitted.at(wrap=partial(Sampling, key=key)).base.given(batch_cells)
        imputed = _statistic_of(conditional, np.isnan(batch_cells.exact), statistic, key)
        values[batch] = np.where(censored[batch], imputed, values[batch])
    return values


def _without_impossible(fit: FittedModel, rows: NewRows, wanted: np.ndarray) -> NewRows:
    """Treat as missing each value of the ``wanted`` rows that the model rules out, and warn.

    Such a value lies outside the bounds, or between the values that a discrete column takes. The
    caller puts it back afterwards.
    """
    try:
        prediction.require_possible(fit, rows, wanted[:, None])
    except DataError as error:
        is_impossible = prediction.impossible(fit, rows) & wanted[:, None]
        message = (
            f"{error}. So {is_impossible.sum()} such value(s) stay as they are, and their rows are "
            "filled from the other values"
        )
        warnings.warn(message, FitWarning, stacklevel=6)
        ends = None if rows.ends is None else np.where(is_impossible, np.nan, rows.ends)
        return rows._replace(y=np.where(is_impossible, np.nan, rows.y), ends=ends)
    return rows


def impute(
    fit: FittedModel,
    rows: NewRows,
    statistics: Statistics,
    seed: int = 0,
    functions: Functions = None,
) -> np.ndarray:
    """Replace each missing or censored value, and return tables of shape (statistics, rows, p).

    An exact value stays, even on a bound. ``functions`` are the values of any derived columns, such
    as totals, which may rule out some levels of a missing category.
    """
    lower, upper = ends_of(rows.y, rows.ends)
    is_unknown = lower != upper  # which NaN is too
    wanted = is_unknown.any(axis=1)
    possible_rows = _without_impossible(fit, rows, wanted)
    values = _conditional_statistics(fit, statistics, seed, possible_rows, wanted, functions)
    if "mean" in statistics:
        has_no_mean = is_unknown & ~np.isfinite(values).all(axis=0)
        has_no_mean &= ~prediction.lack_covariates(fit, rows.covariates)[:, None]
        warn_of_no_mean(fit, has_no_mean.any(axis=0), "mean", 'statistic="median"', stacklevel=6)
    else:
        values = prediction.rounded(fit, values)  # in the columns whose data were whole numbers
    # Rounding errors in the transformations must not move a value out of its interval.
    clipped = np.where(np.isnan(lower), values, np.clip(values, lower, upper))
    return np.where(lower == upper, rows.y, clipped)


def _log_distance_tail(component: FittedLaw, cells: Cells) -> np.ndarray:
    """Return each row's log-probability of a larger latent distance, under one component.

    That is the squared Mahalanobis distance of the row's observed values. For the SNTH, it is taken
    after the heavy tails have been removed, and is χ². For the skew-t, it is a multiple of an F
    variable. ``cells`` are on the family's scale.
    """
    family = component.table.family
    y = within_intervals(component, cells, 0.5)  # censored values at their conditional medians
    observed_counts = np.sum(~np.isnan(y), axis=1)
    distances = Hosted(family.law(component.params)).distance(y)
    log_tails = family.log_distance_tail(component.params, distances, observed_counts.clip(1))
    return np.where(observed_counts > 0, log_tails, np.nan)


@quietly
@activity("scoring")
def outlier_score(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """Return −log₁₀ of each row's chance of a larger Mahalanobis distance on the latent scale.

    A censored value counts at its conditional median. A mixture averages the chance over its
    components, by the row's membership probabilities. The score is NaN for a row without values,
    and infinite for one that the model rules out.
    """
    cells = prediction.unmapped(fit, rows)
    by_component = [_log_distance_tail(component, cells) for component in fit.law.components]
    log_memberships = np.log(prediction.membership(fit, rows)).T
    log_tails = np.logaddexp.reduce(log_memberships + by_component)
    is_impossible = prediction.impossible(fit, rows).any(axis=1)
    return np.where(is_impossible, np.inf, np.abs(log_tails) / np.log(10))
