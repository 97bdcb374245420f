"""The search over starts: run each, keep the best, verify it, and fall back on the penalty.

It is one resumable state machine, so the optimiser is compiled once, and a caller on the host
can pause it to show progress or to stop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.estimation import optimizer, problem
from snth_jax.estimation.families import Point
from snth_jax.estimation.optimizer import Run, select
from snth_jax.estimation.problem import DROPPED, RUNNING, Kept, Model, Options, Status
from snth_jax.estimation.rows import Rows, total

UNLIMITED: Any = np.int32(2**31 - 1)
_CHECKS = 6  # runs from the best point, at most, to settle its tails and confirm it
_MORE_STARTS = 6  # for each further optimum found
_LEADING_SLACK, _TRAILING_SLACK = 0.01, 300.0  # only the best run needs all its digits
_SIGNIFICANT = 1.92  # in log-likelihood: half the 95% point of χ²₁
_BRAKE = 1e-3  # share of the penalty per row, divided by 10 for each rerun of an edge
_BRAKED_ROWS = 500  # a stronger brake could hold the slant so low that it passes for finite


class Starts(NamedTuple):
    """Starting points along a leading axis, most promising first."""

    points: Point
    least: Array  # how many are always tried
    most: Array  # how many are usable


class Search(NamedTuple):
    """The state of a search."""

    run: Run
    anchor: Point
    code: Array  # the run's outcome so far
    start: Array  # the index of the one being run
    checks: Array  # 0 while starts are being run
    penalized: Array
    best: Kept
    best_value: Array  # with the handicap of an edge
    status: Array
    ends: Point  # where each start led
    end_values: Array  # inf unless it was a new optimum
    collapses: Array
    steps: Array
    done: Array


def _pick(points: Point, index: Array) -> Point:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), points)


def begin(model: Model, rows: Rows, starts: Starts, penalized: Array) -> Search:
    """A search about to run its first start."""
    anchor = jax.tree.map(lambda a: a[0], starts.points)
    run = problem.start_run(model, rows, anchor)
    zero = jnp.zeros((), jnp.int32)
    values = jnp.full(len(starts.points.loc), jnp.inf, anchor.loc.dtype)
    return Search(
        run=run,
        anchor=anchor,
        code=zero + RUNNING,
        start=zero,
        checks=zero,
        penalized=jnp.asarray(penalized),
        best=run.kept,
        best_value=run.value,
        status=zero + int(Status.NON_FINITE),
        ends=starts.points,
        end_values=values,
        collapses=zero,
        steps=zero,
        done=jnp.zeros((), bool),
    )


def _seeks_supremum(state: Search, options: Options) -> Array:
    """Whether the best point is on an edge, and no penalised fit will replace it."""
    return (state.status == Status.BOUNDARY) & (options.penalty == problem.NEVER)


def _brake(state: Search, options: Options, count: Array) -> Array:
    """The share of the penalty in a rerun of an edge; 0 in any other run.

    Unchecked, the slant reaches its limit before the rest is in place, and rounding decides how
    far short the run ends. Like an interior-point barrier, a small share gives the run a maximum
    to converge to. That lies about twice the share below the supremum.
    """
    rerun = _seeks_supremum(state, options) & (state.checks > 0)
    share = _BRAKE * jnp.minimum(count, _BRAKED_ROWS) * 0.1 ** state.checks.astype(count.dtype)
    return jnp.where(rerun, share, 0.0)


def _blunted(model: Model, point: Point, count: Array) -> Point:
    """A point whose edge may have turned sharp too early, eased so that the rest can move again."""
    shrink = jnp.minimum(count * lax.rsqrt(point.strength), 1)
    least = 1e-3 * model.family.tail_unit(point.factor)  # a tail that starts at 0 stays there
    return point._replace(slant=shrink * point.slant, tail=jnp.maximum(point.tail, least))


def _outcome(state: Search, run: Run, count: Array, options: Options) -> Array:
    """The run's outcome, cut short where it can no longer matter."""
    point, exploring = run.kept.point, state.checks == 0
    trailing = exploring & (run.value > state.best_value)
    # The slope up to an edge is gentle, and must not be taken for a lesser optimum.
    slack = jnp.where(point.strength < 200, _TRAILING_SLACK, 1.0)
    slack = jnp.where(trailing, slack, _LEADING_SLACK)
    code = problem.outcome(run, count, options, slack)
    apart = jnp.sum((state.ends.slant - point.slant[None])[:, :, None] * point.factor[None], 1)
    behind = (run.value - state.end_values) * count
    near = jnp.sum(apart * apart, axis=1) < 0.01 * (0.25 + point.strength)
    known = exploring & jnp.any(near & (behind > -1e-3) & (behind < 0.2))
    # A run towards an edge has little left to gain: about 3n/α*.
    hopeless = trailing & (point.strength > jnp.square(count))
    hopeless &= jnp.square(run.value - state.best_value) * point.strength > 400
    code = jnp.where(hopeless & (code == RUNNING), int(Status.BOUNDARY), code)
    # A start on an edge that fits this badly after its first steps would only crawl back inside.
    misplaced = (jnp.minimum(state.anchor.strength, point.strength) > 400) & exploring
    misplaced &= (run.steps > 2 * len(point.loc) + 2) & (code == RUNNING)
    misplaced &= run.value - state.best_value > 0.15 + 10 / count
    return jnp.where(known | misplaced, DROPPED, code)


def _record(state: Search, count: Array, braked: Array) -> Search:
    """Take note of the run that has just ended."""
    run, code, exploring = state.run, state.code, state.checks == 0
    collapsed = code == Status.COLLAPSED
    collapses = state.collapses + (collapsed & exploring).astype(jnp.int32)
    # The likelihood is always unbounded somewhere. That decides the fit only if most runs go there.
    usable = (code != DROPPED) & (code != Status.NON_FINITE) & ~collapsed
    value = jnp.where(braked, -run.kept.loglik / count, run.value)
    # In a small sample, an edge pinned on a few extreme rows often gains a little by chance. So
    # it displaces a finite maximum only if it is significantly higher.
    value += jnp.where(code == Status.BOUNDARY, _SIGNIFICANT / count, 0.0)
    better = usable & (
        (value < state.best_value) | (~exploring & (state.status != Status.BOUNDARY))
    )
    failed = collapsed & (~exploring | ((collapses >= 2) & (2 * collapses > state.start)))
    take = better | failed | (collapsed & jnp.isinf(state.best_value))
    here = (jnp.arange(len(state.end_values)) == state.start) & usable & exploring
    return state._replace(
        best=select(take, run.kept, state.best),
        best_value=jnp.where(better, value, jnp.where(failed, -jnp.inf, state.best_value)),
        status=jnp.where(take, code, state.status),
        ends=jax.vmap(select, (0, None, 0))(here, run.kept.point, state.ends),
        end_values=jnp.where(here, run.value, state.end_values),
        collapses=collapses,
        steps=state.steps + run.steps,
    )


def _next_run(
    model: Model, rows: Rows, starts: Starts, options: Options, count: Array, state: Search
) -> Search:
    """Choose what follows a run: another start, a check of the best, the penalty, or the end."""
    braked = _brake(state, options, count) > 0
    state = _record(state, count, braked)
    optima = jnp.sum(jnp.isfinite(state.end_values), dtype=jnp.int32)
    wanted = jnp.minimum(starts.least + _MORE_STARTS * jnp.abs(optima - 1), starts.most)
    exploring = (state.checks == 0) & (state.start + 1 < wanted) & (state.best_value > -jnp.inf)
    converged, at_edge = state.status == Status.CONVERGED, _seeks_supremum(state, options)
    latest = select(at_edge & braked, state.run.kept, state.best)
    settled, unchanged = problem.settle_tails(model.family, latest, options.held, count)
    retry = (state.status == Status.MAX_STEPS) & (state.checks < 2)
    retry |= at_edge & (state.checks < 3)
    retry |= braked & converged  # a finite maximum after all, to be found without the brake
    settled = select(at_edge & ~braked, _blunted(model, state.best.point, count), settled)
    unsettled = converged & ~unchanged
    checking = ~exploring & (retry | unsettled) & (state.checks < _CHECKS)
    finished = ~exploring & ~checking

    index = state.start + exploring.astype(jnp.int32)
    anchor = select(exploring, _pick(starts.points, index), settled)
    following = state._replace(
        run=problem.start_run(model, rows, anchor),
        anchor=anchor,
        code=jnp.full_like(state.code, RUNNING),
        start=index,
        checks=state.checks + checking.astype(jnp.int32),
        status=jnp.where(finished & unsettled, int(Status.MAX_STEPS), state.status),
        done=finished,
    )
    no_maximum = finished & (state.status == Status.BOUNDARY) & ~state.penalized
    again = begin(model, rows, starts, jnp.ones((), bool))._replace(steps=state.steps)
    return select(no_maximum & (options.penalty == problem.AUTO), again, following)


def advance(
    model: Model, rows: Rows, starts: Starts, options: Options, state: Search, budget: Array
) -> Search:
    """Continue the search until it is done, or for ``budget`` more evaluations."""
    count = total(lambda block: block.weight.sum(), rows, model.axis)
    begun = state.steps + state.run.steps

    def one_run(state: Search) -> Search:
        share = jnp.where(state.penalized, 1.0, _brake(state, options, count))
        loss = problem.loss_around(model, rows, count, options.held, state.anchor, share)

        def going(carry: tuple[Run, Array]) -> Array:
            return (carry[1] == RUNNING) & (state.steps + carry[0].steps - begun < budget)

        def step(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            run = optimizer.iterate(loss, carry[0])
            return run, _outcome(state, run, count, options)

        run, code = lax.while_loop(going, step, (state.run, state.code))
        paused = state._replace(run=run, code=code)
        following = _next_run(model, rows, starts, options, count, paused)
        return select(code == RUNNING, paused, following)

    return lax.while_loop(
        lambda state: ~state.done & (state.steps + state.run.steps - begun < budget), one_run, state
    )


def survivors(state: Search, count: Array) -> Starts:
    """The optima of a search on a subsample that could still win on all the rows."""
    order = jnp.argsort(state.end_values)
    points = jax.tree.map(lambda a: a[order], state.ends)
    # A subsample's log-likelihood ratio of two optima has a standard deviation of a few units.
    close = jnp.sum((state.end_values - state.end_values.min()) * count < 25, dtype=jnp.int32)
    close = jnp.clip(close, 1, 6)
    return Starts(points, close, close)
