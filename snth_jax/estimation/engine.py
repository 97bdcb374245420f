"""The whole fit, from standardised rows to parameters.

Each stage is one jitted program. Called under ``jit`` they merge into one; called from the host
they run in turn, and the caller's ``Driver`` can pause the long ones.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.estimation import marginals, objective, problem, search, starts
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.families import SNTH, Point, snth_point
from snth_jax.estimation.problem import Model, Options, Status
from snth_jax.estimation.rows import Rows, joined, total
from snth_jax.estimation.search import Search, Starts

MAX_STEPS = 2000
_EM_STEPS = 20_000

Driver = Callable[[Model, Rows, Starts, Options, Search], Search]


class Estimate(NamedTuple):
    """A fit in standardised units."""

    params: Any
    slopes: Array
    loglik: Array
    status: Array
    penalized: Array
    steps: Array


def default_options(size: int, dtype: Any, penalty: bool | str, max_steps: int) -> Options:
    """Options that hold no parameter."""
    if isinstance(penalty, bool | np.bool_):
        mode = problem.ALWAYS if penalty else problem.NEVER
    elif isinstance(penalty, str) and penalty == "auto":
        mode = problem.AUTO
    else:
        raise ValueError(f'penalty must be "auto", True or False, got {penalty!r}')
    if not isinstance(max_steps, int | np.integer) or not 1 <= max_steps <= 10**7:
        raise ValueError(f"max_steps must be an integer from 1 to 10,000,000, got {max_steps!r}")
    free: Any = np.full(size, np.nan, dtype)
    matrix: Any = np.full((size, size), np.nan, dtype)
    codes: Any = np.int32(mode), np.int32(max_steps)
    return Options(Held(free, free, free, free, matrix), *codes)


def run_through(model: Model, rows: Rows, points: Starts, options: Options, state: Search) -> Search:
    """The driver that never pauses."""
    return search.advance(model, rows, points, options, state, search.UNLIMITED)


@partial(jax.jit, static_argnames="model")
def _carry_over(
    model: Model, sample: Rows, rows: Rows, options: Options, state: Search
) -> tuple[Starts, Search]:
    points = search.survivors(state, sample.blocks.weight.sum())
    return points, search.begin(model, rows, points, options.penalty == problem.ALWAYS)


@partial(jax.jit, static_argnames="family")
def _conclude(family: Any, best: problem.Kept) -> Any:
    return family.to_params(best.point)


def maximum_likelihood(
    model: Model, rows: Rows, sample: Rows | None, options: Options, drive: Driver = run_through
) -> Estimate:
    """The joint fit. With a ``sample``, only its best optima are followed on all the rows."""
    if sample is None:
        points, state = starts.first_state(model, rows, options)
    else:
        # A subsample may lack a finite maximum that all the rows have, so it is always penalised.
        local, rough = model._replace(axis=None), options._replace(penalty=np.int32(problem.ALWAYS))
        points, state = starts.first_state(local, sample, rough)
        state = drive(local, sample, points, rough, state)
        points, state = _carry_over(model, sample, rows, options, state)
    state = drive(model, rows, points, options, state)
    return conclude(model, state)


def conclude(model: Model, state: Search) -> Estimate:
    """The estimate of a finished search."""
    best = state.best
    params = _conclude(model.family, best)
    return Estimate(params, best.point.slopes, best.loglik, state.status, state.penalized, state.steps)


@jax.jit
def _join_margins(rows: Rows, groups: list[tuple[Point, Array, Array, Array]]) -> Estimate:
    block = joined(rows)
    size = len(block.y)
    margins, status, penalized, steps = jax.tree.map(lambda *a: jnp.concatenate(a)[:size], *groups)
    latent = marginals.latent_columns(margins, block)
    params, converged = starts.two_stage_params(margins, latent, block.weight, _EM_STEPS)
    slopes = margins.slopes[:, 0]
    terms = objective.terms_of(snth_point(params, slopes), None)
    loglik = total(lambda b: b.weight @ objective.row_log_prob(SNTH, terms, b, None), rows)
    joint = jnp.where(converged, int(Status.CONVERGED), int(Status.MAX_STEPS))
    joint = jnp.where(jnp.isfinite(loglik), joint, int(Status.NON_FINITE))
    status = jnp.where(status.max() > 0, status.max(), joint.astype(jnp.int32))
    return Estimate(params, slopes, loglik, status, penalized.any(), steps.sum())


def two_stage(
    model: Model, rows: Rows, options: Options, each: Callable[[Any], Iterable[Any]] | None = None
) -> Estimate:
    """The marginal MLEs, then EM for Ψ̄ (§4.1, §4.2), on complete rows.

    On the host, ``each`` iterates over the groups of columns, which all share one program.
    """
    block = joined(rows)
    size = len(block.y)
    width = size if each is None else min(size, marginals.GROUP)
    columns = (np.arange(-(-size // width) * width) % size).reshape(-1, width)
    groups = []
    for group in columns if each is None else each(columns):
        held = jax.tree.map(lambda a, group=group: a[group], options.held)
        own = options._replace(held=held._replace(correlation=None))
        fits = marginals.marginal_searches(model, block.y[group], block.weight, block.design, own)
        groups.append(fits if each is None else jax.block_until_ready(fits))
    return _join_margins(rows, groups)
