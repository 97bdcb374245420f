"""A series' future, row by row. The next row has an exact law, and later ones are simulated."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from snth_jax.data.series import Regressors
from snth_jax.distributions.laws import risk
from snth_jax.distributions.laws.base import Law, tail_of
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.engine.runtime.chunks import in_chunks
from snth_jax.engine.runtime.progress import counting
from snth_jax.kernels.forms import Form
from snth_jax.kernels.members import Member
from snth_jax.results.prediction.risk import Outlook
from snth_jax.results.prediction.rows import quietly
from snth_jax.series import filtering, in_order
from snth_jax.series.model import SeriesModel

# With the most, a 99% quantile errs by about 1.2%. Wide matrices for each path allow fewer.
_MOST_PATHS = 1 << 16
_FEWEST_PATHS = 1 << 13
_MOST_VALUES = 1 << 25
REMEDY = "bounds=, or another family="  # for a tail that has no mean


def _path_count(model: SeriesModel) -> int:
    cost = filtering.row_cost(len(model.names)) if model.moves else 1
    return int(np.clip(_MOST_VALUES // cost, _FEWEST_PATHS, _MOST_PATHS))


def _family_rows(form: Form, member: Member, noise: tuple[Array, Array, Array]) -> Array:
    return in_order.family_rows(form, member, noise[0].T, *noise[1:]).T


def _shocks(model: SeriesModel, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a shock at the typical spread for each path, under its packed correlation."""
    count = states.shape[1]
    size = len(model.names)
    factors = np.linalg.cholesky(in_order.correlations(states if model.moves else states[:, :1]))
    noise = np.einsum("...ij,...j->...i", factors, rng.standard_normal((count, size)))
    chi2_over_df = (
        np.ones(count) if model.df == np.inf else rng.chisquare(model.df, count) / model.df
    )
    numbers = noise, rng.standard_normal(count), chi2_over_df**-0.5
    rows = in_chunks(_family_rows, model.form, model.member, numbers, 8 * size)
    return Mapped(Law(), model.law.maps()).to_data(rows) - model.member.middle


def _shifts(model: SeriesModel, known: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The centre of the next row, for each path's lags."""
    of_known, of_lags = np.split(model.law.values["coefficients"], [len(known)])
    return model.member.middle + known @ of_known + np.einsum("...i,ic->...c", lags, of_lags)


def next_lags(lags: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The lags of the row that follows this one."""
    return np.concatenate([row, lags], axis=-1)[..., : lags.shape[-1]]


def _walk(
    model: SeriesModel, x: Regressors, count: int, seed: Any, first: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the next row of so many paths, and its spreads, for each row of covariates.

    The paths' ``first`` rows are drawn like the others, unless they are given.
    """
    state = model.state
    rng = np.random.default_rng(seed)
    outer = Mapped(Law(), model.limits.maps)
    lags = np.tile(state.memory.mean, (count, 1))
    if state.memory.covariance.any():  # some of the latest cells were holes
        lags = rng.multivariate_normal(*state.memory, count, check_valid="ignore", method="eigh")
    variances, states = (
        np.broadcast_to(a[:, None], (len(a), count)) for a in (state.variances, state.correlation)
    )
    for known in model.centre.known(x):
        shocks = _shocks(model, states, rng)
        spreads = np.sqrt(variances.T)
        centres = _shifts(model, known, lags)
        if first is not None:
            shocks = (model.limits.linked(first) - centres) / spreads
        linked = centres + spreads * shocks
        y = outer.to_data(linked) if first is None else first
        first = None
        yield y, spreads
        # For a value on a bound, the lag takes that bound and the shock counts as missing.
        if (piled := model.limits.sides(y).any(axis=0) & model.limits.has_piles).any():
            linked, shocks = np.where(piled, [model.limits.linked(y), np.nan * y], [linked, shocks])
        lags = next_lags(lags, linked)
        variances = filtering.variance_update(model, spreads * shocks).of(variances)
        states = filtering.correlation_update(model, shocks).of(states) if model.moves else states


def _each_later_row(model: SeriesModel, x: Regressors, work: Any) -> list[Any]:
    """``work(rows, spreads)`` at each step but the first. The paths are the same in every call."""
    steps = islice(_walk(model, x, _path_count(model), 0), 1, None)
    return counting("simulating", lambda _: work(*next(steps)), range(len(x) - 1))


@quietly
def sample(model: SeriesModel, x: Regressors, count: int, seed: int) -> np.ndarray:
    """Draw paths, of shape (count, rows, p)."""
    most = _path_count(model)

    def some(start: int) -> np.ndarray:
        steps = _walk(model, x, min(most, max(count - start, 1)), [seed, start])
        return np.stack([rows for rows, _ in steps], axis=1)

    return np.concatenate(counting("drawing", some, range(0, max(count, 1), most)))[:count]


@quietly
def quantiles(model: SeriesModel, x: Regressors, levels: ArrayLike) -> np.ndarray:
    """Each column's quantiles, of shape (levels, rows, p). Each column may have its own levels."""
    levels = np.asarray(levels).reshape(len(np.atleast_1d(levels)), -1)
    levels = np.broadcast_to(levels, (len(levels), len(model.names)))
    law = filtering.next_row(model, x).marginal_laws()
    first = law.quantile(*tail_of(levels[:, None]))[:, 0]

    def of_paths(rows: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.transpose([np.quantile(*column) for column in zip(rows.T, levels.T, strict=True)])

    return np.stack([first, *_each_later_row(model, x, of_paths)], axis=1)


@quietly
def means(model: SeriesModel, x: Regressors) -> np.ndarray:
    """Each column's mean, of shape (rows, p). Without bounds, only the spreads are simulated."""
    first = filtering.next_row(model, x).marginal_laws().mean()[0]
    if model.limits.maps:
        return np.array([first, *_each_later_row(model, x, lambda rows, _: rows.mean(axis=0))])
    found, lags = [first], model.state.memory.mean
    shock = model.law.at().mean() - model.member.middle
    each = np.ones((len(x) - 1, 1))
    if model.has_volatility:
        each = np.array(_each_later_row(model, x, lambda _, spreads: spreads.mean(axis=0)))
    for known, spread in zip(model.centre.known(x)[1:], each, strict=True):
        lags = next_lags(lags, found[-1])
        found.append(_shifts(model, known, lags) + spread * shock)
    return np.array(found)


@quietly
def losing_indices(model: SeriesModel, held: np.ndarray) -> np.ndarray:
    """Each column's tail index on the side where it loses. No state or covariate changes it."""
    x = Regressors.of(np.zeros((1, len(model.schema.covariate_names))), np.zeros(1), None)
    return risk.losing_indices(filtering.next_row(model, x).marginal_laws(), held)


@quietly
def _totals(
    model: SeriesModel, x: Regressors, _: np.ndarray, first: np.ndarray | None
) -> np.ndarray:
    """Add up the rows of each path, whose covariates are x."""
    count = _path_count(model)
    steps = _walk(model, x, count, 0, first)
    totals = np.zeros((count, len(model.names)))
    counting("simulating", lambda _: np.add(totals, next(steps)[0], out=totals).size, range(len(x)))
    return totals


def outlook(model: SeriesModel, x: Regressors) -> Outlook:
    """Describe the coming rows, which have these covariates, for their risk."""
    next_row = filtering.next_row(model, x).first_model()
    return Outlook(next_row, len(x), partial(_totals, model, x), _path_count(model), REMEDY)
