"""Missing and censored cells from their law given the rest of the row; and outlier scores."""

from functools import partial
from typing import Any

import jax
import numpy as np

from snth_jax.data.intervals import ends_of, is_censored
from snth_jax.data.matching import NewRows
from snth_jax.fitting.hosted import Hosted, Sampling
from snth_jax.fitting.model import FittedModel
from snth_jax.laws.base import Cells, Law, tail_of
from snth_jax.laws.keys import RowKey
from snth_jax.prediction import rows as prediction
from snth_jax.prediction.divergence import warn_of_no_mean
from snth_jax.prediction.rows import ROWS_AT_ONCE, quietly

_MOST_VALUES = 1 << 22  # in the matrices of the rows' conditional laws, at one time


def _pieces(rows: Any, most: int) -> list[np.ndarray]:
    """The numbers of the marked rows, in equal pieces of at most so many."""
    return np.array_split(np.flatnonzero(rows), -(-rows.sum() // most)) if rows.any() else []


def _statistic(law: Law, cells: Cells, statistic: str | float, key: RowKey) -> np.ndarray:
    """That of each unknown cell in the key's rows, given the rest of its row."""
    cells = jax.tree.map(lambda end: end[key.rows], cells)
    law = law.given(cells)
    if isinstance(statistic, float):
        return law.quantile(*tail_of(np.where(np.isnan(cells.exact), statistic, np.nan)))
    return law.mean() if statistic == "mean" else law.sample(key, key.rows.shape)


@quietly
def _filled(
    fit: FittedModel, rows: NewRows, statistic: str | float, seed: int, wanted: np.ndarray
) -> np.ndarray:
    """The statistic of each unknown cell in the ``wanted`` rows. Other cells hold anything."""
    cells, values = prediction.cells_of(fit, rows), rows.y.copy()
    # No formula conditions on an interval, or gives a mean through a map or a mixture's quantile.
    sampled = is_censored(np.stack(prediction.unmapped(fit, rows).ends)).any(axis=1)
    sampled |= statistic == "mean" and not fit.law().only_shifts
    sampled |= isinstance(statistic, float) and len(fit.parts) > 1
    for by_draws, most in (True, ROWS_AT_ONCE), (False, _MOST_VALUES // len(fit.names) ** 2):
        for some in _pieces(wanted & (sampled == by_draws), most):
            key = RowKey(seed, -1, some)
            law = fit.law(rows.covariates[some], partial(Sampling, key=key) if by_draws else Hosted)
            values[some] = _statistic(law, cells, statistic, key)
    return values


def within_intervals(fit: FittedModel, cells: Cells, statistic: str | float) -> np.ndarray:
    """Cells of the family's scale as values: each interval at its statistic. Holes stay."""
    values, censored = cells.exact, is_censored(np.stack(cells.ends))
    for some in _pieces(censored.any(axis=1), ROWS_AT_ONCE):
        key = RowKey(0, -1, some)
        found = _statistic(fit.law(wrap=partial(Sampling, key=key)).base, cells, statistic, key)
        values[some] = np.where(censored[some], found, values[some])
    return values


def impute(fit: FittedModel, rows: NewRows, statistic: Any, seed: int) -> np.ndarray:
    """The rows with each hole and interval replaced. A value on a bound is exact, and stays."""
    statistic = prediction.probability_of(statistic, ("mean", "draw")) or statistic
    lower, upper = ends_of(rows.y, rows.ends)
    wanted = (lower != upper).any(axis=1)
    prediction.require_possible(fit, rows, wanted[:, None])
    values = _filled(fit, rows, statistic, seed, wanted)
    if statistic == "mean":
        endless = (
            (lower != upper)
            & ~np.isfinite(values)
            & ~np.isnan(rows.covariates.sum(axis=1))[:, None]
        )
        warn_of_no_mean(fit, endless.any(axis=0), "mean", 'statistic="median"')
    else:
        values = prediction.rounded(fit, values)
    # Rounding in the maps must not move a value out of its interval.
    inside = np.where(np.isnan(lower), values, np.clip(values, lower, upper))
    return np.where(lower == upper, rows.y, inside)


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
