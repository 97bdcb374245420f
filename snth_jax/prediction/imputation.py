"""Missing and censored cells from their law given the rest of the row; and outlier scores."""

from typing import Any

import numpy as np

from snth_jax.data.intervals import ends_of, require_cells
from snth_jax.data.matching import NewRows
from snth_jax.fitting import scoring
from snth_jax.fitting.model import FittedModel, centered
from snth_jax.kernels.quadrature import with_divergence
from snth_jax.prediction import columns, scales
from snth_jax.prediction.rows import chosen_parts, key_of, membership, probability_of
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


def _own_statistic(
    fit: FittedModel, rows: NewRows, statistic: str | float, seed: int, wanted: np.ndarray
) -> np.ndarray:
    given, location = scales.residuals(fit, rows), scales.locations(fit, rows.covariates)
    if statistic == "mean" and (fit._is_mapped or given.ends is not None):
        return _means(fit, given, location, np.flatnonzero(wanted))
    return scales.to_data(fit, location + filled(fit, given, statistic, seed, wanted))


def _pooled_quantile(fit: FittedModel, rows: NewRows, q: float, wanted: np.ndarray) -> np.ndarray:
    """From the weighted draws of all components, since no quantile of theirs gives it."""
    values, chances, parts = rows.y.copy(), membership(fit, rows), [part for _, part in fit._parts]
    each = (_completions(p, scales.residuals(p, rows), np.flatnonzero(wanted), 0) for p in parts)
    for found in zip(*each, strict=True):
        some = found[0][0]
        draws = [own[1] + part.params.loc[:, None] for part, own in zip(parts, found, strict=True)]
        weights = [own[2] * chances[some, k, None] for k, own in enumerate(found)]
        pooled = _weighted_quantile(np.concatenate(draws, 2), np.concatenate(weights, 1), q)
        values[some] = scales.to_data(fit, pooled)
    return values


def _statistic(
    fit: FittedModel, rows: NewRows, statistic: str | float, seed: int, wanted: np.ndarray
) -> np.ndarray:
    if len(fit._parts) > 1 and isinstance(statistic, float):
        return _pooled_quantile(fit, rows, statistic, wanted)
    each = np.array([_own_statistic(part, rows, statistic, seed, wanted) for _, part in fit._parts])
    chances = membership(fit, rows)
    if statistic == "draw":
        return each[chosen_parts(chances, key_of(seed)), np.arange(len(rows.y))]
    with np.errstate(invalid="ignore"):  # an infinite mean stays so, however unlikely its component
        return np.sum(np.maximum(chances.T, np.finfo(float).tiny)[..., None] * each, axis=0)


def impute(fit: FittedModel, rows: NewRows, statistic: Any, seed: int) -> np.ndarray:
    """The rows with each hole and interval replaced. A value on a bound is exact, and stays."""
    statistic = probability_of(statistic, ("mean", "draw")) or statistic
    lower, upper = ends = ends_of(rows.y, rows.ends)
    wanted = (lower != upper).any(axis=1, keepdims=True)
    beyond = fit._support.excludes(ends) & wanted
    require_cells(beyond, fit.names, "{} lies outside the fit's bounds", rows.y)
    values = _statistic(fit, rows, statistic, seed, wanted)
    # Rounding in the maps must not move a value out of its interval.
    inside = np.where(np.isnan(lower), values, np.clip(values, lower, upper))
    return np.where(lower == upper, rows.y, inside)


def outlier_score(fit: FittedModel, rows: NewRows) -> np.ndarray:
    """−log₁₀ of the chance of a larger latent distance; NaN for a row without values.

    A censored cell counts at its conditional median. A mixture averages that chance over the
    row's memberships.
    """
    if len(fit._parts) > 1:
        own = np.array([outlier_score(part, rows) for _, part in fit._parts]) * -np.log(10)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_tail = np.logaddexp.reduce(np.log(membership(fit, rows)).T + own)
        return np.where(np.isinf(own).all(axis=0), np.inf, np.abs(log_tail) / np.log(10))
    fit = fit._parts[0][1]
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
