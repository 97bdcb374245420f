"""Missing and censored cells from their law given the rest of the row; and outlier scores."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.matching import NewRows
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting.hosted import Hosted, Sampling
from snth_jax.fitting.model import FittedModel
from snth_jax.laws.base import Cells, Law, tail_of
from snth_jax.laws.keys import RowKey
from snth_jax.prediction import rows as prediction
from snth_jax.prediction.divergence import warn_of_no_mean
from snth_jax.prediction.rows import ROWS_AT_ONCE, quietly

_MOST_VALUES = 1 << 22  # in the matrices of the rows' conditional laws, at one time
_LEAST_DRAWN_TAIL = 0.005  # some ten of a row's weighted draws then lie beyond the quantile

# (rows, which of them have gaps) -> a table with a value for each of those gaps, or a stack of them
Filler = Callable[[NewRows, np.ndarray], np.ndarray]


def pieces(rows: Any, most: int) -> list[np.ndarray]:
    """The numbers of the marked rows, in equal pieces of at most so many."""
    return np.array_split(np.flatnonzero(rows), -(-rows.sum() // most)) if rows.any() else []


def _statistic(law: Law, gaps: np.ndarray, statistic: str | float, key: RowKey) -> np.ndarray:
    """That of each of the ``gaps`` in the key's rows, under their law given the other cells."""
    if isinstance(statistic, float):
        return law.quantile(*tail_of(np.where(gaps, statistic, np.nan)))
    return law.mean() if statistic == "mean" else law.sample(key, key.rows.shape)


def has_intervals(fit: FittedModel, rows: NewRows) -> Any:
    """Which rows have a cell that is censored, discrete or on a pile."""
    return is_censored(np.stack(prediction.unmapped(fit, rows).ends)).any(axis=1)


def law_given(fit: FittedModel, x: np.ndarray, cells: Cells, key: RowKey, by_draws: bool) -> Law:
    """The law of the key's rows, given their covariates and their own cells."""
    law = fit.law(x[key.rows], partial(Sampling, key=key) if by_draws else Hosted)
    return law.given(jax.tree.map(lambda end: end[key.rows], cells))


@quietly
def filled(
    fit: FittedModel, statistic: str | float, seed: int, rows: NewRows, wanted: np.ndarray
) -> np.ndarray:
    """The statistic of each unknown cell in the ``wanted`` rows. Other cells hold anything."""
    # No formula conditions on an interval, or gives a mean through a map. A mixture's quantile
    # has one, but it takes 40 cdfs.
    sampled = has_intervals(fit, rows) | (statistic == "mean" and not fit.law().only_shifts)
    if isinstance(statistic, float) and len(fit.parts) > 1:
        sampled |= min(statistic, 1 - statistic) >= _LEAST_DRAWN_TAIL
    cells, values = prediction.cells_of(fit, rows), rows.y.copy()
    gaps = np.isnan(cells.exact)
    for by_draws, most in (True, ROWS_AT_ONCE), (False, _MOST_VALUES // len(fit.names) ** 2):
        for some in pieces(wanted & (sampled == by_draws), most):
            key = RowKey(seed, -1, some)
            law = law_given(fit, rows.covariates, cells, key, by_draws)
            values[some] = _statistic(law, gaps[some], statistic, key)
    return values


def within_intervals(fit: FittedModel, cells: Cells, statistic: str | float) -> np.ndarray:
    """Cells of the family's scale as values: each interval at its statistic. Holes stay."""
    values, censored = cells.exact, is_censored(np.stack(cells.ends))
    for some in pieces(censored.any(axis=1), ROWS_AT_ONCE):
        key, own = RowKey(0, -1, some), jax.tree.map(lambda end, k=some: end[k], cells)
        law = fit.law(wrap=partial(Sampling, key=key)).base.given(own)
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
        warnings.warn(message, FitWarning, stacklevel=4)
        ends = None if rows.ends is None else np.where(beyond, np.nan, rows.ends)
        return rows._replace(y=np.where(beyond, np.nan, rows.y), ends=ends)
    return rows


def impute(fit: FittedModel, rows: NewRows, statistic: Any, fill: Filler) -> np.ndarray:
    """The rows with each hole and interval replaced. A value on a bound is exact, and stays."""
    lower, upper = ends_of(rows.y, rows.ends)
    wanted = (lower != upper).any(axis=1)
    values = fill(_without_impossible(fit, rows, wanted), wanted)
    if statistic == "mean":
        endless = (lower != upper) & ~np.isfinite(values)
        endless &= ~np.isnan(rows.covariates).any(axis=1, keepdims=True)
        warn_of_no_mean(fit, endless.any(axis=0), "mean", 'statistic="median"')
    else:
        values = prediction.rounded(fit, values)
    # Rounding in the maps must not move a value out of its interval.
    inside = np.where(np.isnan(lower), values, np.clip(values, lower, upper))
    return np.where(lower == upper, rows.y, inside)


def filler(fit: FittedModel, statistic: Any, seed: int) -> Filler:
    """How one model fills cells with a user's statistic."""
    statistic = prediction.probability_of(statistic, ("mean", "draw")) or statistic
    return partial(filled, fit, statistic, seed)


def _log_distance_tail(part: FittedModel, cells: Cells) -> np.ndarray:
    """The log of the chance of a larger latent distance, under one component."""
    law, y = part.family.law(part.params), within_intervals(part, cells, 0.5)
    counts = np.sum(~np.isnan(y), axis=1)
    tail = part.family.log_distance_tail(part.params, Hosted(law).distance(y), counts.clip(1))
    return np.where(counts > 0, tail, np.nan)


@quietly
def outlier_score(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """−log₁₀ of the chance of a larger latent distance; NaN for a row without values.

    A censored cell counts at its conditional median. A mixture averages that chance over the
    row's memberships.
    """
    cells = prediction.unmapped(fit, rows)
    each = [_log_distance_tail(part, cells) for part in fit.parts]
    log_tail = np.logaddexp.reduce(np.log(prediction.membership(fit, rows)).T + each)
    impossible = prediction.impossible(fit, rows).any(axis=1)
    return np.where(impossible, np.inf, np.abs(log_tail) / np.log(10))
