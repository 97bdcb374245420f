"""Missing and censored cells from their law given the rest of the row; and outlier scores."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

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

Statistics = Sequence[str | float]  # "mean", "draw", or probabilities


class Interval(tuple[float, float]):
    """The two probabilities of an interval, whose ends are to include the estimates' error."""


def _pieces(rows: Any, most: int) -> list[np.ndarray]:
    """Split the numbers of the marked rows into equal pieces of at most so many."""
    return (
        np.array_split(np.flatnonzero(rows), -(-rows.sum() // max(most, 1))) if rows.any() else []
    )


def _statistic(law: Law, gaps: np.ndarray, statistic: str | float, key: RowKey) -> np.ndarray:
    """Compute a statistic of the ``gaps`` in the key's rows, from their law given the rest."""
    if isinstance(statistic, float):
        return law.quantile(*tail_of(np.where(gaps, statistic, np.nan)))
    return law.mean() if statistic == "mean" else law.sample(key, key.rows.shape)


def _rows_at_once(law: FittedLaw, statistics: Statistics, by_draws: bool) -> int:
    """How many rows fit in memory together, with weighted draws for each or without."""
    is_mapped = not all(drawn.at().is_affine for drawn in law.draws or [law])
    needs_nodes = is_mapped and "mean" in statistics  # no formula gives a mean through a map
    # Each row's conditional distribution holds a matrix.
    at_once = law.rows_at_once(max(len(law.table.names), prediction.VALUES_IN_A_SEARCH))
    if by_draws and law.draws:
        return law.rows_at_once(WEIGHTED_DRAWS)
    return min(at_once, ROWS_AT_ONCE) if by_draws or needs_nodes else at_once


@quietly
@activity("imputing")
@precision()
def _filled(
    fit: FittedModel,
    statistics: Statistics,
    seed: int,
    rows: NewRows,
    wanted: np.ndarray,
    functions: Functions,
) -> np.ndarray:
    """Compute each statistic of the unknown cells in the ``wanted`` rows. Others hold anything."""
    tails = None
    if isinstance(statistics, Interval) and not fit.law.draws:  # a posterior's draws have it
        share_given = np.sum(~np.isnan(rows.y), axis=1) / max(len(fit.names) - 1, 1)
        alpha = 2 * statistics[0]
        tails = estimation_error.tail_probabilities(fit, alpha, share_given[:, None].clip(max=1))
    # No formula conditions on an interval, so rows that have one are conditioned by draws.
    at_any_level = rows._replace(covariates=np.nan_to_num(rows.covariates))
    sampled = is_censored(np.stack(prediction.unmapped(fit, at_any_level).ends)).any(axis=1)
    cells = prediction.cells_of(fit, rows)
    values = np.array([rows.y] * len(statistics))
    is_lacking = missing_categories.completable(fit, rows.covariates)

    def wrap_for(some: np.ndarray, by_draws: bool) -> Wrap:
        return partial(Sampling, key=RowKey(seed, -1, some)) if by_draws else Hosted

    def fill(some: np.ndarray, law: Law) -> None:
        """Fill some rows from their distribution given their known cells."""
        gaps = np.isnan(taken(cells, some).exact)
        if tails is None:
            key = RowKey(seed, -1, some)
            values[:, some] = [_statistic(law, gaps, statistic, key) for statistic in statistics]
            return
        of_gaps = np.where(gaps, tails[some], np.nan)
        if isinstance(law, Mapped):
            leverages = estimation_error.leverage(fit, rows.covariates[some])
            values[:, some] = estimation_error.interval_ends(fit, law, of_gaps, leverages)
        else:  # beside the doubt about a row's category, its leverage does not count
            values[:, some] = law.quantile(*estimation_error.both_ends(of_gaps))

    for by_draws in True, False:
        at_once = _rows_at_once(fit.law, statistics, by_draws)
        is_due = wanted & (sampled == by_draws)
        for some in _pieces(is_due & ~is_lacking, at_once):
            law = fit.law.predictive(rows.covariates[some], wrap_for(some, by_draws))
            fill(some, law.given(taken(cells, some)))
        if not len(lacking := np.flatnonzero(is_due & is_lacking)):
            continue
        possible = missing_categories.given_rows(fit, rows.take(lacking), taken(functions, lacking))
        possible = missing_categories.without_negligible(possible)
        for places, completions in completions_in_pieces(possible, at_once):
            some = lacking[places]
            law = OverLevels.of(fit, completions, wrap_for(some[completions.rows], by_draws))
            fill(some, law.given(taken(cells, some)))
    return values


def within_intervals(fitted: FittedLaw, cells: Cells, statistic: str | float) -> np.ndarray:
    """Turn cells of the family's scale into values, each interval at its statistic. Holes stay."""
    values, censored = cells.exact, is_censored(np.stack(cells.ends))
    for some in _pieces(censored.any(axis=1), ROWS_AT_ONCE):
        key = RowKey(0, -1, some)
        own = taken(cells, some)
        law = fitted.at(wrap=partial(Sampling, key=key)).base.given(own)
        found = _statistic(law, np.isnan(own.exact), statistic, key)
        values[some] = np.where(censored[some], found, values[some])
    return values


def _without_impossible(fit: FittedModel, rows: NewRows, wanted: np.ndarray) -> NewRows:
    """The rows with a hole in place of each cell that the model rules out, after a warning."""
    try:
        prediction.require_possible(fit, rows, wanted[:, None])
    except DataError as error:
        beyond = prediction.impossible(fit, rows) & wanted[:, None]
        message = (
            f"{error}. So {beyond.sum()} such cell(s) stay as they are, and their rows are filled "
            "from the other cells"
        )
        warnings.warn(message, FitWarning, stacklevel=6)
        ends = None if rows.ends is None else np.where(beyond, np.nan, rows.ends)
        return rows._replace(y=np.where(beyond, np.nan, rows.y), ends=ends)
    return rows


def impute(
    fit: FittedModel,
    rows: NewRows,
    statistics: Statistics,
    seed: int = 0,
    functions: Functions = None,
) -> np.ndarray:
    """Replace each hole and interval, in a table for each statistic. A value on a bound stays."""
    lower, upper = ends_of(rows.y, rows.ends)
    wanted = (lower != upper).any(axis=1)
    possible = _without_impossible(fit, rows, wanted)
    values = _filled(fit, statistics, seed, possible, wanted, functions)
    if "mean" in statistics:
        endless = (lower != upper) & ~np.isfinite(values).all(axis=0)
        endless &= ~prediction.lack_covariates(fit, rows.covariates)[:, None]
        warn_of_no_mean(fit, endless.any(axis=0), "mean", 'statistic="median"', stacklevel=6)
    else:
        values = prediction.rounded(fit, values)
    # Rounding in the maps must not move a value out of its interval.
    inside = np.where(np.isnan(lower), values, np.clip(values, lower, upper))
    return np.where(lower == upper, rows.y, inside)


def _log_distance_tail(component: FittedLaw, cells: Cells) -> np.ndarray:
    """Find the log of the chance of a larger latent distance, under one component."""
    family, y = component.table.family, within_intervals(component, cells, 0.5)
    counts = np.sum(~np.isnan(y), axis=1)
    distance = Hosted(family.law(component.params)).distance(y)
    tail = family.log_distance_tail(component.params, distance, counts.clip(1))
    return np.where(counts > 0, tail, np.nan)


@quietly
@activity("scoring")
def outlier_score(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """−log₁₀ of the chance of a larger latent distance; NaN for a row without values.

    A censored cell counts at its conditional median. A mixture averages that chance over the
    row's memberships.
    """
    cells = prediction.unmapped(fit, rows)
    each = [_log_distance_tail(own, cells) for own in fit.law.components]
    log_tail = np.logaddexp.reduce(np.log(prediction.membership(fit, rows)).T + each)
    impossible = prediction.impossible(fit, rows).any(axis=1)
    return np.where(impossible, np.inf, np.abs(log_tail) / np.log(10))
