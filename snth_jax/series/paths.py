"""Forecasts of a series: simulated paths, quantiles, means, and sums over a horizon.

A row y of p columns follows a vector autoregression (VAR) with changing volatility::

    link(y) = middle + exogenous·B + lags·A + scale·innovation
    innovation = margins(draw) − middle

The *link* takes bounded columns to the whole line: ``model.limits.linked`` applies it, and
``model.limits.maps`` is its inverse. The lags are earlier values of link(y). Each column's scale is
the root of its GJR-GARCH variance, of which 1 is the usual level. The draw is from the skewed,
heavy-tailed distribution ``model.member``, whose *middle* is the mean that it would have without
heavy tails. If ``model.moves``, the correlation of its normal noise changes by DCC (dynamic
conditional correlation). ``margins`` is a fitted transformation of each column, if there is one.

The next row's distribution is exact, and comes from the filter (``filtering.next_row``). Later rows
are simulated: each path draws an innovation, and then updates its own lags, variances and DCC
state. In every function, ``x`` holds the regressors of the rows that are to be forecast.

``Mapped(Law(), maps)`` has no distribution of its own: it only serves to apply the column
transformations ``maps`` in turn. ``counting(text, work, items)`` is ``map(work, items)`` as a list,
with a progress line, and ``quietly`` silences NumPy's warnings about inf and NaN.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import cast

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

# With the most paths, a 99% quantile errs by about 1.2%. Under DCC each path has its own matrices,
# so a series of many columns gets fewer paths, to hold no more than about _MOST_VALUES numbers.
_MOST_PATHS = 1 << 16
_FEWEST_PATHS = 1 << 13
_MOST_VALUES = 1 << 25
REMEDY = "bounds=, or another family="  # what a warning recommends for a tail that has no mean


def _path_count(model: SeriesModel) -> int:
    """Return how many paths of this model are simulated at once."""
    values_per_path = filtering.row_cost(len(model.names)) if model.moves else 1
    return int(np.clip(_MOST_VALUES // values_per_path, _FEWEST_PATHS, _MOST_PATHS))


def _family_rows(form: Form, member: Member, inputs: tuple[Array, Array, Array]) -> Array:
    """Turn random inputs, with the paths along their first axis, into draws from the family.

    The inputs are correlated normal noise (paths, p), a standard normal U (paths,), and the
    skew-t's factor √(ν/χ²) (paths,). With the member's own scale and skew, the latent row is
    z = scale·(skew·|U| + noise)·factor. The draw is loc + z for the skew-t, and loc + τ(z) for the
    SNTH family, whose factor is 1 and whose tails come from τ(z) = z·exp(tail·z²/2).
    """
    noise, u, t_factor = inputs
    return in_order.family_rows(form, member, noise.T, u, t_factor).T


def _draw_innovations(
    model: SeriesModel, dcc_states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw an innovation for each path, of shape (paths, p), before it is multiplied by a scale.

    ``dcc_states`` (pairs, paths) holds the lower triangle of each path's DCC matrix.
    """
    path_count = dcc_states.shape[1]
    column_count = len(model.names)
    distinct_states = dcc_states if model.moves else dcc_states[:, :1]
    factors = np.linalg.cholesky(in_order.correlations(distinct_states))
    white_noise = rng.standard_normal((path_count, column_count))
    noise = np.einsum("...ij,...j->...i", factors, white_noise)
    if model.df == np.inf:
        chi2_over_df = np.ones(path_count)
    else:
        chi2_over_df = cast(np.ndarray, rng.chisquare(model.df, path_count)) / model.df
    u = rng.standard_normal(path_count)  # its absolute value carries the skewness
    inputs = noise, u, chi2_over_df**-0.5
    # Run `_family_rows`, compiled, on some paths at a time. The last argument is the cost of a
    # path, in values held, from which the size of a chunk is chosen.
    rows = in_chunks(_family_rows, model.form, model.member, inputs, 8 * column_count)
    flexible_margins = Mapped(Law(), model.law.maps())
    return cast(np.ndarray, flexible_margins.to_data(rows) - model.member.middle)


def _conditional_locations(
    model: SeriesModel, exogenous_row: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Return middle + exogenous·B + lags·A, the next row's location, for each path's ``lags``."""
    coefficients = model.law.values["coefficients"]
    exogenous_coefficients, lag_coefficients = np.split(coefficients, [len(exogenous_row)])
    from_lags = np.einsum("...i,ic->...c", lags, lag_coefficients)
    return model.member.middle + exogenous_row @ exogenous_coefficients + from_lags


def next_lags(lags: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return the lags after ``row``: it becomes the first lag, and the oldest is dropped."""
    return np.concatenate([row, lags], axis=-1)[..., : lags.shape[-1]]


def _simulate(
    model: SeriesModel,
    x: Regressors,
    path_count: int,
    seed: int | Sequence[int],
    first_rows: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each row of ``x``, every path's values and conditional scales, each (paths, p).

    The paths start with ``first_rows`` if those are given, as in a stress test. Otherwise their
    first rows are drawn like the later ones.
    """
    state = model.state
    rng = np.random.default_rng(seed)
    inverse_link = Mapped(Law(), model.limits.maps)
    lags = np.tile(state.memory.mean, (path_count, 1))  # (paths, lags·p), the newest first
    if state.memory.covariance.any():  # some of the latest values are missing, so draw them
        lags = rng.multivariate_normal(
            *state.memory, path_count, check_valid="ignore", method="eigh"
        )

    def for_each_path(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values[:, None], (len(values), path_count))

    variances = for_each_path(state.variances)
    dcc_states = for_each_path(state.correlation)
    for exogenous_row in model.centre.exogenous(x):  # its covariates and Fourier terms
        standardised = _draw_innovations(model, dcc_states, rng)
        scales = np.sqrt(variances.T)
        locations = _conditional_locations(model, exogenous_row, lags)
        if first_rows is not None:
            standardised = (model.limits.linked(first_rows) - locations) / scales
        linked = locations + scales * standardised
        y = cast(np.ndarray, inverse_link.to_data(linked)) if first_rows is None else first_rows
        first_rows = None
        yield y, scales

        # For a value on a bound with a point mass, the lag is that bound and the innovation counts
        # as missing.
        is_on_bound = model.limits.sides(y).any(axis=0) & model.limits.has_piles
        if is_on_bound.any():
            if_on_bound = [model.limits.linked(y), np.nan * y]
            linked, standardised = np.where(is_on_bound, if_on_bound, [linked, standardised])
        lags = next_lags(lags, linked)
        # Each update is one step of a recursion, which `of` applies to the current states.
        variances = filtering.variance_update(model, scales * standardised).of(variances)
        if model.moves:
            dcc_states = filtering.correlation_update(model, standardised).of(dcc_states)


def _summarise_later_rows(
    model: SeriesModel, x: Regressors, summarise: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> list[np.ndarray]:
    """Return ``summarise(values, scales)`` of the simulated paths, at each step but the first.

    The seed is fixed, so every call sees the same paths.
    """
    steps = islice(_simulate(model, x, _path_count(model), 0), 1, None)
    return counting("simulating", lambda _: summarise(*next(steps)), range(len(x) - 1))


@quietly
def sample(model: SeriesModel, x: Regressors, count: int, seed: int) -> np.ndarray:
    """Draw ``count`` future paths, of shape (count, rows, p). Many paths are drawn in batches."""
    batch_size = _path_count(model)

    def draw_batch(start: int) -> np.ndarray:
        path_count = min(batch_size, max(count - start, 1))
        steps = _simulate(model, x, path_count, [seed, start])
        return np.stack([rows for rows, _ in steps], axis=1)

    # Even a count of 0 draws one path, so that the empty result has the right shape.
    batches = counting("drawing", draw_batch, range(0, max(count, 1), batch_size))
    return np.concatenate(batches)[:count]


@quietly
def quantiles(model: SeriesModel, x: Regressors, levels: ArrayLike) -> np.ndarray:
    """Return each column's forecast quantiles, of shape (levels, rows, p).

    ``levels`` is a vector, or has shape (levels, p) to give each column its own.
    """
    level_count = len(np.atleast_1d(levels))
    level_rows = np.asarray(levels).reshape(level_count, -1)
    column_levels = np.broadcast_to(level_rows, (level_count, len(model.names)))
    next_distribution = filtering.next_row(model, x).marginal_laws()
    # `tail_of` gives a level in the form that `quantile` takes: the log of the smaller tail, and
    # its side.
    exact = next_distribution.quantile(*tail_of(column_levels[:, None]))[:, 0]

    def empirical_quantiles(rows: np.ndarray, _: np.ndarray) -> np.ndarray:
        columns = zip(rows.T, column_levels.T, strict=True)
        return np.transpose([np.quantile(values, wanted) for values, wanted in columns])

    simulated = _summarise_later_rows(model, x, empirical_quantiles)
    return np.stack([exact, *simulated], axis=1)


@quietly
def means(model: SeriesModel, x: Regressors) -> np.ndarray:
    """Return each column's forecast mean, of shape (rows, p).

    With a link, the means after the first are averages of simulated paths. Without one the model
    is linear, so they follow the VAR's recursion, and only the mean conditional scale is simulated.
    """
    next_mean = cast(np.ndarray, filtering.next_row(model, x).marginal_laws().mean()[0])
    if model.limits.maps:
        later_means = _summarise_later_rows(model, x, lambda rows, _: rows.mean(axis=0))
        return np.array([next_mean, *later_means])

    # Skewed heavy tails move the mean away from the middle, in proportion to the scale.
    mean_innovation = model.law.at().mean() - model.member.middle
    mean_scales = np.ones((len(x) - 1, 1))
    if model.has_volatility:
        mean_scales = np.array(
            _summarise_later_rows(model, x, lambda _, scales: scales.mean(axis=0))
        )
    row_means = [next_mean]
    lags = model.state.memory.mean
    for exogenous_row, scale in zip(model.centre.exogenous(x)[1:], mean_scales, strict=True):
        lags = next_lags(lags, row_means[-1])
        location = _conditional_locations(model, exogenous_row, lags)
        row_means.append(location + scale * mean_innovation)
    return np.array(row_means)


@quietly
def losing_indices(model: SeriesModel, held: np.ndarray) -> np.ndarray:
    """Return each column's tail index on the side where the portfolio ``held`` loses.

    Moments exist only below the order of that index. It is inf for a column that is not held.
    No state or covariate changes a tail index, so it is read from a next row with covariates of 0.
    """
    covariates = np.zeros((1, len(model.schema.covariate_names)))
    x = Regressors.of(covariates, np.zeros(1), None)
    next_distribution = filtering.next_row(model, x).marginal_laws()
    return cast(np.ndarray, risk.losing_indices(next_distribution, held))


@quietly
def _path_totals(
    model: SeriesModel, x: Regressors, _: np.ndarray, first_rows: np.ndarray | None
) -> np.ndarray:
    """Return each simulated path's sum over the rows of ``x``, of shape (paths, p).

    An ``Outlook`` also passes the first row's covariates. They are ignored, since ``x`` has them.
    """
    path_count = _path_count(model)
    steps = _simulate(model, x, path_count, 0, first_rows)
    totals = np.zeros((path_count, len(model.names)))

    def add_next_row(_: int) -> None:
        np.add(totals, next(steps)[0], out=totals)

    counting("simulating", add_next_row, range(len(x)))
    return totals


def outlook(model: SeriesModel, x: Regressors) -> Outlook:
    """Return what a risk over a horizon needs: the next row's model, and a simulator of sums."""
    next_row = filtering.next_row(model, x).first_model()
    return Outlook(next_row, len(x), partial(_path_totals, model, x), _path_count(model), REMEDY)
