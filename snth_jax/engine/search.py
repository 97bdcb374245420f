"""The search over starts, as one resumable state machine for a single law and for a mixture.

The optimiser is compiled once, and a caller on the host can pause it to show progress or to
stop. Each time a run ends, the search takes one of these transitions::

    EXPLORING → EXPLORING   another start is wanted
    EXPLORING → CHECKING    the best point is in doubt: a tail must settle, its run stopped
    CHECKING  → CHECKING      short, or it is on an edge whose supremum is the result
    either    → DONE        otherwise

``lanes.py`` deals a round of starts to copies of the search that work at the same time.
``fallback.py`` decides which searches a fit needs, with the penalty or without.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from snth_jax.engine import endings, findings, objective
from snth_jax.engine.findings import Findings
from snth_jax.engine.optimizer import Run, resumed, select
from snth_jax.engine.points import Point, Points, for_members, taken
from snth_jax.engine.rows import Rows, room_for_latent, weight_of
from snth_jax.engine.settings import Model, Options
from snth_jax.engine.status import Ending, Penalty, Phase
from snth_jax.special.arrays import as_count, namespace
from snth_jax.special.shapes import Count, Flag, Scalar

FIRST_ROUND = 4  # mild starts, which always run
# For each further optimum found, since disagreement hints at yet another. On 790 real and simulated
# tables, six led to no higher maximum than two.
_MORE_STARTS = 2
_MOST_CHECKS = 6  # tails that have not settled after so many runs go in circles
_EDGE_RERUNS = 3  # the last leaves the supremum about 0.001 short
_BRAKE, _BRAKE_DECAY = 1e-3, 0.1  # share of the penalty per row, and its fall with each rerun
_BRAKED_ROWS = 500  # a stronger brake could hold the slant so low that it passes for finite
_LEAST_TAIL = 1e-3  # of the form's unit: a tail that starts at 0 stays there
# On a subsample, the log-likelihood ratio of two optima has a standard deviation of a few units.
_CLOSE_ON_SAMPLE, _MOST_SURVIVORS = 25, 6


class Starts(NamedTuple):
    """Starting points along a leading axis, most promising first."""

    points: Points
    least: Count  # how many are always tried
    most: Count  # how many are usable


class Share(NamedTuple):
    """How much of the search one call of :func:`advance` does."""

    steps: Count  # evaluations, at most
    stride: Count  # a lane takes every so-manyth start; 0 for the search itself
    end: Count  # it stops before exploring this start, or a later one


_ALL = as_count(2**31 - 1)
WHOLE = Share(_ALL, 0 * _ALL, _ALL)


class Attempt(NamedTuple):
    """The run in progress. When a search is done, it is ready to go on from the last run's end."""

    run: Run
    anchor: Point  # where it began
    ending: Count
    mark: Scalar  # its value at the latest review


class Course(NamedTuple):
    """How far the search has come."""

    phase: Count
    start: Count  # the index of the latest one
    checks: Count  # reruns from the best point, to settle its tails or to follow its edge
    retries: Count  # reruns from a point at which a run stopped short
    penalized: Flag
    steps: Count  # evaluations in the runs that have ended


class Search(NamedTuple):
    """All that is needed to pause a search and to go on with it."""

    attempt: Attempt
    found: Findings
    course: Course

    @property
    def steps(self) -> Count:
        """Evaluations of the likelihood so far."""
        return self.course.steps + self.attempt.run.steps


def attempt_from(model: Model, rows: Rows, anchor: Point) -> Attempt:
    """A run about to leave ``anchor``."""
    run = objective.start_run(model, rows, anchor)
    running = namespace(run.x).full((), int(Ending.RUNNING), np.int32)
    return Attempt(run, anchor, running, run.value)


def begin(
    model: Model, rows: Rows, starts: Starts, penalized: Flag, attempt: Attempt | None = None
) -> Search:
    """A search about to run its first start, or in its place the ``attempt`` of an earlier one."""
    xp = namespace(starts.points.log_shares)
    attempt = attempt or attempt_from(model, rows, taken(starts.points, 0))
    zero = xp.zeros((), xp.int32)
    course = Course(xp.int32(Phase.EXPLORING), zero, zero, zero, xp.asarray(penalized), zero)
    return Search(attempt, findings.nothing_yet(attempt.run, starts.points), course)


def _seeks_supremum(found: Findings, options: Options) -> Flag:
    """Whether the best point is on an edge, and no penalised fit will replace it."""
    return (found.status == Ending.BOUNDARY) & (options.penalty == Penalty.NEVER)


def _brake(state: Search, options: Options, count: Scalar) -> Scalar:
    """The share of the penalty in a rerun of an edge; 0 in any other run.

    Unchecked, the slant reaches its limit before the rest is in place, and rounding decides how
    far short the run ends. Like an interior-point barrier, a small share gives the run a maximum
    to converge to. That lies about twice the share below the supremum.
    """
    rerun = _seeks_supremum(state.found, options) & (state.course.phase == Phase.CHECKING)
    decay = _BRAKE_DECAY ** state.course.checks.astype(count.dtype)
    return jnp.where(rerun, _BRAKE * jnp.minimum(count, _BRAKED_ROWS) * decay, 0.0)


def _blunted(model: Model, point: Point, count: Scalar) -> Point:
    """A point whose edge may have turned sharp too early, eased so that the rest can move again."""
    members, shrink = point.members, jnp.minimum(count * lax.rsqrt(point.edge_strength), 1)
    tail = jnp.maximum(
        members.tail, _LEAST_TAIL * for_members(model.form.tail_unit, members.factor)
    )
    return point._replace(members=members._replace(slant=shrink * members.slant, tail=tail))


def _wanted(found: Findings, starts: Starts) -> Count:
    """How many starts the findings so far call for."""
    more = _MORE_STARTS * abs(found.optima - 1)
    return namespace(more, starts.most).minimum(starts.least + more, starts.most)


def has_failed(state: Search) -> Flag:
    """Whether the fit has collapsed, so that no further start matters."""
    return state.found.value == -jnp.inf


def wants_another(state: Search, starts: Starts) -> Flag:
    """Whether the findings call for a start after the latest one."""
    return (state.course.start + 1 < _wanted(state.found, starts)) & ~has_failed(state)


def _doubt(
    model: Model, state: Search, options: Options, braked: Flag, count: Scalar
) -> tuple[Point, Flag, Flag]:
    """Where a check would start, whether one is due, and whether a tail is still unsettled."""
    found, checks = state.found, state.course.checks
    converged = found.status == Ending.CONVERGED
    at_edge = _seeks_supremum(found, options)
    latest = select(at_edge & braked, state.attempt.run.kept, found.best)
    anchor, unchanged = endings.settle_tails(model.form, latest, options.setting.held, count)
    anchor = select(at_edge & ~braked, _blunted(model, found.best.point, count), anchor)
    has_settled = (options.slack > 0) & (checks > 0)  # once is close enough
    unsettled = converged & ~unchanged & ~has_settled & (options.retries > 0)
    due = unsettled | (at_edge & (checks < _EDGE_RERUNS))
    due |= braked & converged  # a finite maximum after all, to be found without the brake
    return anchor, due & (checks < _MOST_CHECKS), unsettled


def _transition(
    model: Model,
    rows: Rows,
    starts: Starts,
    options: Options,
    count: Scalar,
    state: Search,
    stride: Count,
) -> Search:
    """Record the run that has ended, and take one of the transitions above."""
    (run, anchor, ending, _), course = state.attempt, state.course
    braked = _brake(state, options, count) > 0
    exploring = course.phase == Phase.EXPLORING
    found = findings.record(state.found, run, ending, course.start, exploring, braked, count)
    state = state._replace(found=found)

    explore = exploring & wants_another(state, starts)
    explore |= stride > 0
    doubted, due, unsettled = _doubt(model, state, options, braked, count)
    retry = ~explore & (found.status == Ending.MAX_STEPS) & (course.retries < options.retries)
    check = ~explore & (due | retry)
    done = ~explore & ~(due | retry)
    phase = jnp.where(check, int(Phase.CHECKING), int(Phase.DONE))
    course = course._replace(
        phase=jnp.where(explore, int(Phase.EXPLORING), phase).astype(jnp.int32),
        start=course.start + jnp.where(explore, jnp.maximum(stride, 1), 0),
        checks=course.checks + (check & ~retry).astype(jnp.int32),
        retries=course.retries + retry.astype(jnp.int32),
        steps=state.steps,
    )
    fresh = jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, course.start, 0, False), starts.points
    )
    found = found._replace(status=jnp.where(done & unsettled, int(Ending.MAX_STEPS), found.status))
    attempt = attempt_from(model, rows, select(explore, fresh, select(done, anchor, doubted)))
    return Search(attempt._replace(run=select(done, resumed(run), attempt.run)), found, course)


def has_had(state: Search, share: Share) -> Flag:
    """Whether the search is done, or is about to explore a start that is not in its share."""
    fresh = (state.course.phase == Phase.EXPLORING) & (state.attempt.run.steps == 0)
    beyond = (state.course.start >= share.end) | has_failed(state)
    return (state.course.phase == Phase.DONE) | (fresh & beyond)


def advance(
    model: Model, rows: Rows, starts: Starts, options: Options, state: Search, share: Share
) -> Search:
    """Continue the search until it is done, or has had its ``share``.

    A run that takes the share's last evaluation is left as it stands, even if it has ended.
    """
    count, begun, budget = weight_of(rows), state.steps, share.steps

    def one_run(carry: tuple[Search, Flag]) -> tuple[Search, Flag]:
        state, is_wanted = carry
        anchor, course = state.attempt.anchor, state.course
        penalty = jnp.where(course.penalized, 1.0, _brake(state, options, count))
        descend = objective.step_around(model, options.setting, rows, count, anchor, penalty)
        exploring = course.phase == Phase.EXPLORING

        def going(carry: tuple[Run, Count, Scalar, Any]) -> Flag:
            # Under vmap, this loop also runs for lanes that are done.
            has_budget = course.steps + carry[0].steps - begun < budget
            return (carry[1] == Ending.RUNNING) & has_budget & is_wanted

        def step(carry: tuple[Run, Count, Scalar, Any]) -> tuple[Run, Count, Scalar, Any]:
            run, room = descend(carry[0], carry[3])
            mark = carry[2]
            ending = findings.judge(state.found, run, anchor, exploring, count, options)
            if (guard := options.setting.guard) is not None:
                ending, mark = endings.reviewed(run, ending, mark, guard, count)
            return run, ending, mark, room

        first = state.attempt.run, *state.attempt[2:], room_for_latent(rows)
        run, ending, mark, _ = lax.while_loop(going, step, first)
        paused = state._replace(attempt=Attempt(run, anchor, ending, mark))
        state = lax.cond(
            (ending == Ending.RUNNING) | (paused.steps - begun >= budget),
            lambda: paused,
            lambda: _transition(model, rows, starts, options, count, paused, share.stride),
        )
        return state, ~has_had(state, share) & (state.steps - begun < budget)

    first = jax.tree.map(jnp.asarray, state), state.course.phase != Phase.DONE
    return lax.while_loop(lambda carry: carry[1], one_run, first)[0]


def round_end(state: Search, starts: Starts) -> Count:
    """The start before which the next round ends."""
    xp = namespace(state.course.start)
    first = xp.minimum(FIRST_ROUND, starts.least)
    return xp.where(state.course.start == 0, first, _wanted(state.found, starts))


def survivors(found: Findings, count: Scalar) -> Starts:
    """The optima of a search on a subsample that could still win on all the rows."""
    xp = namespace(found.values)
    order = xp.argsort(found.values)
    close = (found.values - found.values.min()) * count < _CLOSE_ON_SAMPLE
    kept = xp.clip(xp.sum(close, dtype=xp.int32), 1, _MOST_SURVIVORS)
    return Starts(taken(found.reached, order), kept, kept)
