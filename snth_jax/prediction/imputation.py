"""Missing and censored cells from their law given the rest of the row; and outlier scores."""

from typing import Any

import numpy as np

from snth_jax.data.intervals import ends_of, require_cells
from snth_jax.data.matching import NewRows
from snth_jax.fitting import scoring
from snth_jax.fitting.model import FittedModel, centered
from snth_jax.kernels.quadrature import with_divergence
from snth_jax.prediction import columns, scales
from snth_jax.prediction.rows import key_of, probability_of
from snth_jax.prediction.scales import Residuals

_ROWS_AT_ONCE = 256  # each has thousands of weighted draws


def _weighted_quantile(draws: np.ndarray, weights: np.ndarray, q: float) -> np.ndarray:
    order = np.argsort(draws, axis=2)
    ordered, mass = (
        np.take_along_axis(draws, order, 2),
        np.take_along_axis(weights[:, None], order, 2),
    )
    index = np.argmax(np.cumsum(mass, axis=2) >= q * mass.sum(axis=2, keepdims=True), axis=2)
    return np.take_along_axis(ordered, index[..., None], 2)[..., 0]


def _completions(fit: FittedModel, given: Residuals, rows: np.ndarray, seed: int) -> Any:
    """For a few of these rows at a time: which, their weighted draws, and a uniform number each."""
    ends, point = ends_of(given.values, given.ends), scales.point_of(fit)
    shift, chance = np.random.default_rng(seed).random((len(given.values), 2)).T
    for some in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)) if len(rows) else ():
        block = given._replace(values=given.values[some]).block
        found = scoring.completions(
            fit._family.form, point, block, ends[:, some].mT, 1000 * shift[some]
        )
        yield some, *found, chance[some]


def filled(
    fit: FittedModel, given: Residuals, statistic: str | float, seed: int, wanted: Any = True
) -> np.ndarray:
    """The ``wanted`` rows' residuals with each unknown cell at a quantile, "draw" or "mean"."""
    values, censored, key = given.values.copy(), given.censored & wanted, key_of(seed)
    unknown = (np.isnan(values) & wanted) | censored
    if len(rows := np.flatnonzero(unknown.any(axis=1) & ~censored.any(axis=1))):
        values[rows] = fit._family.conditional(centered(fit), values[rows], statistic, key, rows)
    for some, draws, weights, chance in _completions(
        fit, given, np.flatnonzero(censored.any(axis=1)), seed
    ):
        if isinstance(statistic, float):
            values[some] = _weighted_quantile(draws, weights, statistic)
        else:
            index = np.argmax(np.cumsum(weights, axis=1) >= chance[:, None], axis=1)
            values[some] = draws[np.arange(len(some)), :, index]
    return np.where(unknown, values, given.values)


def _means(
    fit: FittedModel, given: Residuals, location: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Conditional means on the data's scale, which no map carries over from the family's."""
    means = np.full(given.values.shape, np.nan)
    for some, draws, weights, _ in _completions(fit, given, rows, 0):
        values = scales.to_data(fit, location[some, None] + draws.mT)
        means[some] = np.einsum("rn,rnp->rp", weights, values)
    is_open = ~np.isfinite(ends_of(given.values, given.ends))
    return with_divergence(means, columns.diverging(fit)[:, None] & is_open, 1)


def impute(fit: FittedModel, rows: NewRows, statistic: Any, seed: int) -> np.ndarray:
    """The rows with each hole and interval replaced. A value on a bound is exact, and stays."""
    statistic = probability_of(statistic, ("mean", "draw")) or statistic
    lower, upper = ends = ends_of(rows.y, rows.ends)
    given, location = scales.residuals(fit, rows), scales.locations(fit, rows.covariates)
    wanted = (lower != upper).any(axis=1, keepdims=True)
    beyond = fit._support.excludes(ends) & wanted
    require_cells(beyond, fit.names, "{} lies outside the fit's bounds", rows.y)
    if statistic == "mean" and (fit._is_mapped or given.ends is not None):
        values = _means(fit, given, location, np.flatnonzero(wanted))
    else:
        values = scales.to_data(fit, location + filled(fit, given, statistic, seed, wanted))
    # Rounding in the maps must not move a value out of its interval.
    inside = np.where(np.isnan(lower), values, np.clip(values, lower, upper))
    return np.where(lower == upper, rows.y, inside)


def outlier_score(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """−log₁₀ of the chance of a larger latent distance; NaN for a row without values.

    A censored cell counts at its conditional median.
    """
    given = scales.residuals(fit, rows)
    if given.ends is not None:
        given = given._replace(
            values=np.where(given.censored, filled(fit, given, 0.5, 0), given.values)
        )
    distance = scoring.score(fit._family.form, scales.point_of(fit), given.block)[1]
    cells = np.sum(~np.isnan(given.values), axis=1)
    log_tail = fit._family.log_distance_tail(fit.params, distance, np.maximum(cells, 1))
    return np.where(
        given.impossible, np.inf, np.where(cells > 0, 0.0 - log_tail / np.log(10), np.nan)
    )
