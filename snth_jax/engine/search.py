"""Multi-start optimisation, as one resumable state machine for single distributions and mixtures.

A run is the optimiser's path from one starting point, and a search is the runs from all starts. It
first explores one start after another, and then checks the best point by running again from it.

The optimiser is compiled once, and a caller in Python can pause it to show progress or to stop.
Each time a run ends, the search takes one of these transitions::

    EXPLORING → EXPLORING   another start is wanted
    either    → CHECKING    the best point is in doubt: a tail must settle on or off its bound, its
                            run stopped short, or it is a boundary estimate that will be reported
    either    → DONE        otherwise

At a boundary estimate the slant, Azzalini's skewness vector, diverges, so the likelihood has a
supremum but no maximum. The slant penalty prevents that. It grows with α*² = slantᵀ·Ω·slant, where
Ω is the scale matrix. ``count`` is always the number of rows.

An ``Ending`` says why a run ended; one that *stopped short* has ``MAX_STEPS``. ``Findings`` holds
the ``best`` point so far, with its run's ``value`` and ending (``status``). ``Options`` holds the
objective's fixed values and priors (``setting``), and says when the slant is penalised.

``lanes.py`` deals a round of starts to lanes: copies of the search that work at the same time.
``fallback.py`` decides which searches a fit needs, with the slant penalty or without.

A ``Point`` is a model's parameters, and its ``members`` are its mixture components. A ``Run`` is
the optimiser's state: its ``value`` is minus the mean penalised log-likelihood, and its ``kept`` is
the last accepted point. A tail parameter has a bound at 0, and the family's tail unit is the size
of one that changes the fit markedly. ``select`` is ``jnp.where`` for pytrees. ``taken(tree,
index)`` indexes every array of a pytree. ``namespace`` returns NumPy for NumPy arrays, and
``jax.numpy`` otherwise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.engine import endings, findings, objective
from snth_jax.engine.findings import Findings
from snth_jax.engine.optimizer import Run, resumed, select
from snth_jax.engine.points import Point, Points, for_members, taken
from snth_jax.engine.rows import Rows, latent_buffer, weight_of
from snth_jax.engine.settings import Model, Options
from snth_jax.engine.status import Ending, Penalty, Phase
from snth_jax.special.arrays import as_count, namespace
from snth_jax.special.shapes import Count, Flag, Scalar

# Exploring.
FIRST_ROUND = 4  # mildly skewed starts, which always run
# So many more starts run for each further optimum that is found, since disagreement hints at yet
# another. On 790 real and simulated tables, six led to no higher maximum than two.
_MORE_STARTS = 2

# Checking.
_MOST_CHECKS = 6  # tails that have not settled after so many runs go in circles
_BOUNDARY_RERUNS = 3  # the last ends about 0.001 short of the log-likelihood's supremum
_LEAST_TAIL = 1e-3  # in the family's tail unit, for a rerun: a tail that starts at 0 stays there

# The brake is the small share of the slant penalty under which a boundary estimate is rerun.
_BRAKE_PER_ROW = 1e-3
_BRAKE_DECAY = 0.1  # the factor by which it falls with each rerun
_MOST_BRAKED_ROWS = 500  # a stronger brake could hold the slant so low that it passes for finite

# Which optima of a subsample go on to all the rows. On a subsample, the log-likelihood ratio of two
# optima has a standard deviation of a few units.
_CLOSE_ON_SAMPLE = 25
_MOST_SURVIVORS = 6

# The run, its ending, its value at the latest review, and the buffer for latent values.
_RunState = tuple[Run, Array, Array, Array | None]


class Starts(NamedTuple):
    """Starting points along a leading axis, most promising first."""

    points: Points
    least: Count  # how many are always tried
    most: Count  # how many are usable; the others are padding


class Share(NamedTuple):
    """How much of the search one call of :func:`advance` does.

    It has nothing to do with the share of the slant penalty, which is a multiplier from 0 to 1.
    """

    steps: Count  # the most evaluations of the likelihood
    stride: Count  # a lane moves on by so many starts at a time; 0 for the search itself
    end: Count  # the call stops before it explores the start with this index, or a later one


_UNLIMITED = as_count(2**31 - 1)  # the largest int32
WHOLE = Share(steps=_UNLIMITED, stride=0 * _UNLIMITED, end=_UNLIMITED)


class Attempt(NamedTuple):
    """The run in progress. When a search is done, it is ready to go on from the last run's end."""

    run: Run
    anchor: Point  # where the run began, which is the origin of its coordinates
    ending: Count  # a code of ``Ending``
    mark: Scalar  # the run's value at the latest periodic review of a mixture's progress


class Course(NamedTuple):
    """How far the search has come."""

    phase: Count  # a code of ``Phase``
    start: Count  # the index of the latest start
    checks: Count  # reruns from the best point, to settle its tails or to approach its supremum
    retries: Count  # reruns from a point at which a run stopped short
    penalized: Flag  # whether this search has the slant penalty
    steps: Count  # evaluations in the runs that have ended


class Search(NamedTuple):
    """All that is needed to pause a search and to go on with it."""

    attempt: Attempt
    found: Findings  # the best point so far, and where each start led
    course: Course

    @property
    def steps(self) -> Count:
        """The number of evaluations of the likelihood so far."""
        return self.course.steps + self.attempt.run.steps


def attempt_from(model: Model, rows: Rows, anchor: Point) -> Attempt:
    """Return a run that is about to leave ``anchor``."""
    run = objective.start_run(model, rows, anchor)
    running = namespace(run.x).full((), int(Ending.RUNNING), np.int32)
    return Attempt(run, anchor, running, run.value)


def begin(
    model: Model, rows: Rows, starts: Starts, penalized: Flag, attempt: Attempt | None = None
) -> Search:
    """Return a search that is about to run its first start.

    The ``attempt`` of an earlier search, if one is given, takes the place of that start.
    """
    xp = namespace(starts.points.log_shares)
    if attempt is None:
        attempt = attempt_from(model, rows, taken(starts.points, 0))
    zero = xp.zeros((), xp.int32)
    course = Course(
        phase=xp.int32(Phase.EXPLORING),
        start=zero,
        checks=zero,
        retries=zero,
        penalized=xp.asarray(penalized),
        steps=zero,
    )
    return Search(attempt, findings.nothing_yet(attempt.run, starts.points), course)


def _seeks_supremum(so_far: Findings, options: Options) -> Flag:
    """Whether the best point is a boundary estimate that no penalised fit will replace."""
    return (so_far.status == Ending.BOUNDARY) & (options.penalty == Penalty.NEVER)


def _brake(state: Search, options: Options, count: Scalar) -> Scalar:
    """Return the share of the slant penalty in a rerun of a boundary estimate; 0 in any other run.

    Unchecked, the slant reaches its limit before the other parameters are in place, and rounding
    decides how far short the run ends. Like an interior-point barrier, a small share gives the run
    a maximum to converge to. That lies about twice the share below the supremum.
    """
    is_rerun = _seeks_supremum(state.found, options) & (state.course.phase == Phase.CHECKING)
    # ``checks`` includes the rerun in progress, so even the first brake has decayed once.
    decay = _BRAKE_DECAY ** state.course.checks.astype(count.dtype)
    share = _BRAKE_PER_ROW * jnp.minimum(count, _MOST_BRAKED_ROWS) * decay
    return jnp.where(is_rerun, share, 0.0)


def _eased_off_boundary(model: Model, point: Point, count: Scalar) -> Point:
    """Return the point with α* at most the number of rows, and with its tails off 0.

    The slant may have diverged too early. From here the other parameters can move again.
    """
    members = point.members
    shrink = jnp.minimum(count * lax.rsqrt(point.edge_strength), 1)  # edge_strength is α*²
    least_tail = _LEAST_TAIL * for_members(model.form.tail_unit, members.factor)
    tail = jnp.maximum(members.tail, least_tail)
    return point._replace(members=members._replace(slant=shrink * members.slant, tail=tail))


def _starts_wanted(so_far: Findings, starts: Starts) -> Count:
    """Return how many starts to try in all: more than the least, unless all led to one optimum."""
    # ``optima`` counts the distinct ones so far. Finding none calls for as many starts as two do.
    extra = _MORE_STARTS * abs(so_far.optima - 1)
    return namespace(extra, starts.most).minimum(starts.least + extra, starts.most)


def has_failed(state: Search) -> Flag:
    """Whether the fit has collapsed onto tied values or a few rows, so no further start matters."""
    return state.found.value == -jnp.inf  # this is how ``findings.record`` marks a failure


def wants_another(state: Search, starts: Starts) -> Flag:
    """Whether the findings call for a start after the latest one."""
    has_more = state.course.start + 1 < _starts_wanted(state.found, starts)
    return has_more & ~has_failed(state)


def _next_check(
    model: Model, state: Search, options: Options, was_braked: Flag, count: Scalar
) -> tuple[Point, Flag, Flag]:
    """Decide whether the best point needs another run, after one that ``was_braked`` or not.

    A braked run is one under a small share of the slant penalty; see :func:`_brake`. Returns where
    the next run would start, whether it is due, and whether a tail is still unsettled.
    """
    so_far = state.found
    checks = state.course.checks
    converged = so_far.status == Ending.CONVERGED
    at_boundary = _seeks_supremum(so_far, options)

    # The first rerun of a boundary estimate eases the best point, and later ones continue the last.
    latest = select(at_boundary & was_braked, state.attempt.run.kept, so_far.best)
    # A small tail that presses against 0 is set to 0, and one that should leave 0 is raised.
    anchor, tails_unchanged = endings.settle_tails(model.form, latest, options.setting.held, count)
    is_first_rerun = at_boundary & ~was_braked
    anchor = select(is_first_rerun, _eased_off_boundary(model, so_far.best.point, count), anchor)

    # A positive slack asks for a rough fit, which settles its tails only once. With no retries
    # allowed, they are not settled at all.
    is_close_enough = (options.slack > 0) & (checks > 0)
    is_unsettled = converged & ~tails_unchanged & ~is_close_enough & (options.retries > 0)
    is_due = is_unsettled | (at_boundary & (checks < _BOUNDARY_RERUNS))
    is_due |= was_braked & converged  # a finite maximum after all, to be found without the brake
    return anchor, is_due & (checks < _MOST_CHECKS), is_unsettled


def _transition(
    model: Model,
    rows: Rows,
    starts: Starts,
    options: Options,
    count: Scalar,
    state: Search,
    stride: Count,
) -> Search:
    """Record the run that has ended, and return the search in its next phase with its next run.

    ``stride`` is that of the ``Share``: 0 for the search itself, and positive in a lane.
    """
    run, anchor, ending, _ = state.attempt
    course = state.course
    was_braked = _brake(state, options, count) > 0
    was_exploring = course.phase == Phase.EXPLORING
    so_far = findings.record(
        state.found, run, ending, course.start, was_exploring, was_braked, count
    )
    state = state._replace(found=so_far)

    will_explore = was_exploring & wants_another(state, starts)
    will_explore |= stride > 0  # a lane only explores
    check_anchor, is_check_due, is_unsettled = _next_check(model, state, options, was_braked, count)
    will_retry = (
        ~will_explore & (so_far.status == Ending.MAX_STEPS) & (course.retries < options.retries)
    )
    will_check = ~will_explore & (is_check_due | will_retry)
    is_done = ~will_explore & ~(is_check_due | will_retry)

    phase_after_exploring = jnp.where(will_check, int(Phase.CHECKING), int(Phase.DONE))
    phase = jnp.where(will_explore, int(Phase.EXPLORING), phase_after_exploring)
    course = course._replace(
        phase=phase.astype(jnp.int32),
        start=course.start + jnp.where(will_explore, jnp.maximum(stride, 1), 0),
        checks=course.checks + (will_check & ~will_retry).astype(jnp.int32),
        retries=course.retries + will_retry.astype(jnp.int32),
        steps=state.steps,
    )
    next_start = jax.tree.map(
        lambda by_start: lax.dynamic_index_in_dim(by_start, course.start, 0, keepdims=False),
        starts.points,
    )
    # A fit whose tails never settled has not converged.
    status = jnp.where(is_done & is_unsettled, int(Ending.MAX_STEPS), so_far.status)
    so_far = so_far._replace(status=status)

    # A search that is done keeps its last run, so that a later search can resume it.
    next_anchor = select(will_explore, next_start, select(is_done, anchor, check_anchor))
    attempt = attempt_from(model, rows, next_anchor)
    # ``resumed`` keeps a run's position and inverse Hessian, and resets its counters.
    attempt = attempt._replace(run=select(is_done, resumed(run), attempt.run))
    return Search(attempt, so_far, course)


def has_finished_share(state: Search, share: Share) -> Flag:
    """Whether the search is done, or is about to explore a start that is not in its share."""
    is_at_new_start = (state.course.phase == Phase.EXPLORING) & (state.attempt.run.steps == 0)
    is_past_end = (state.course.start >= share.end) | has_failed(state)
    return (state.course.phase == Phase.DONE) | (is_at_new_start & is_past_end)


def advance(
    model: Model, rows: Rows, starts: Starts, options: Options, state: Search, share: Share
) -> Search:
    """Continue the search until it is done, or has used up its ``share`` of starts or evaluations.

    A run that takes the share's last evaluation is left as it stands, even if it has ended.
    """
    count = weight_of(rows)
    steps_before = state.steps
    budget = share.steps

    def one_run(carry: tuple[Search, Flag]) -> tuple[Search, Flag]:
        state, is_active = carry
        attempt = state.attempt
        anchor = attempt.anchor
        course = state.course
        penalty_share = jnp.where(course.penalized, 1.0, _brake(state, options, count))
        # ``descend`` advances the run by one evaluation of the likelihood and its gradient.
        descend = objective.step_around(model, options.setting, rows, count, anchor, penalty_share)
        is_exploring = course.phase == Phase.EXPLORING

        def is_running(run_state: _RunState) -> Flag:
            run, ending, _, _ = run_state
            has_budget = course.steps + run.steps - steps_before < budget
            # Under vmap, this loop is also entered by lanes that are no longer active.
            return (ending == Ending.RUNNING) & has_budget & is_active

        def step(run_state: _RunState) -> _RunState:
            run, _, mark, buffer = run_state
            run, buffer = descend(run, buffer)
            # The stopping rules, which also drop a run that can lead to no new optimum.
            ending = findings.judge(state.found, run, anchor, is_exploring, count, options)
            guard = options.setting.guard
            if guard is not None:  # a mixture's run also ends if it degenerates or stops gaining
                ending, mark = endings.reviewed(run, ending, mark, guard, count)
            return run, ending, mark, buffer

        initial = attempt.run, attempt.ending, attempt.mark, latent_buffer(rows)
        run, ending, mark, _ = lax.while_loop(is_running, step, initial)
        paused = state._replace(attempt=Attempt(run, anchor, ending, mark))
        must_pause = (ending == Ending.RUNNING) | (paused.steps - steps_before >= budget)
        state = lax.cond(
            must_pause,
            lambda: paused,
            lambda: _transition(model, rows, starts, options, count, paused, share.stride),
        )
        goes_on = ~has_finished_share(state, share) & (state.steps - steps_before < budget)
        return state, goes_on

    initial_state = jax.tree.map(jnp.asarray, state)
    has_work = state.course.phase != Phase.DONE
    final_state, _ = lax.while_loop(lambda carry: carry[1], one_run, (initial_state, has_work))
    return final_state


def round_end(state: Search, starts: Starts) -> Count:
    """Return the index of the start before which the next round of starts ends.

    The first round has only a few. Each later one has all that the findings so far call for.
    """
    xp = namespace(state.course.start)
    first_round_end = xp.minimum(FIRST_ROUND, starts.least)
    is_first_round = state.course.start == 0
    return xp.where(is_first_round, first_round_end, _starts_wanted(state.found, starts))


def survivors(on_sample: Findings, count: Scalar) -> Starts:
    """Return as starts those optima of a subsample that could still win on all the rows.

    ``count`` is the total weight of the subsample.
    """
    xp = namespace(on_sample.values)
    # ``values`` has an entry for each start, which is ∞ unless that start found a new optimum.
    best_first = xp.argsort(on_sample.values)
    loglik_deficits = (on_sample.values - on_sample.values.min()) * count
    is_close = loglik_deficits < _CLOSE_ON_SAMPLE
    survivor_count = xp.clip(xp.sum(is_close, dtype=xp.int32), 1, _MOST_SURVIVORS)
    return Starts(taken(on_sample.reached, best_first), survivor_count, survivor_count)
