"""Runs the engine's one search on a plan's rows, for a single law and a mixture alike."""

from collections.abc import Callable

import jax
import numpy as np

from snth_jax.engine import coordinates, objective, search, starts
from snth_jax.engine.optimizer import DENSE_LIMIT, Run
from snth_jax.engine.parts import of_each
from snth_jax.engine.points import Point, taken
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime import driver, processes
from snth_jax.engine.runtime.blocks import on_device
from snth_jax.engine.search import Attempt, Starts
from snth_jax.engine.settings import Model, Options
from snth_jax.engine.status import Status
from snth_jax.fitting import shrinking
from snth_jax.fitting.embedding import Embedding
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan
from snth_jax.special.arrays import on_host

# A mixture's program has room for spare components, so that several counts share it.
_ROOMS = (4, 8)
_MOST_SHRUNK_ROOM = 4000  # coordinates; up to there, spare ones cost less than another program


def _rows(larger: Embedding, model: Model) -> Rows:
    return on_device(larger.rows(model.form.points, larger.plan.is_ready_for_holes))


def searched(
    plan: Plan, points: Starts | Callable[[Rows, Options], Starts], attempt: Attempt | None = None
) -> Outcome:
    """Search from these starts to the end. They may be chosen while the search is compiled.

    A mixture's outcome holds an ``attempt``, with which a later search can go on.
    """
    model, larger = plan.model, Embedding(plan)
    rows, options = _rows(larger, model), larger.options
    points = points if isinstance(points, Starts) else points(rows, options)
    embedded = jax.tree.map(lambda a: on_host(a, plan.problem.dtype), larger.points(points.points))
    if attempt is None and plan.is_guarded:
        attempt = search.attempt_from(model, rows, taken(embedded, 0))
    result = driver.run_search(model, rows, points._replace(points=embedded), options, attempt)
    result = result._replace(found=larger.own_points(result.found))
    if plan.on_sample:  # each process has searched alone, and all must take the same next step
        result = processes.of_first(plan.data.mesh, result)
    point, status = result.found.best.point, Status(int(result.found.status))
    values = point.values | of_each(plan.table.parts, "settled", point.values)
    return Outcome(plan, point._replace(values=values), status, bool(result.penalized), result)


def lifted(plan: Plan, point: Point) -> Point:
    """Move a point's parameters off their bounds, which a search could not leave."""
    values = point.values | of_each(plan.table.parts, "lifted", point.values)
    return Point(point.log_shares, starts.lifted(plan.problem.form, point.members), values)


def _with_room(plan: Plan, point: Point) -> Point:
    """Follow a mixture's members with spare copies."""
    count = plan.components
    per_member = coordinates.dimension(Embedding(plan).points(point)) / len(point.log_shares)
    most = _MOST_SHRUNK_ROOM if plan.shrink else DENSE_LIMIT
    slots = np.arange(next((r for r in _ROOMS if r >= count and r * per_member <= most), count))
    log_shares, members = taken(point[:2], slots % count)
    return Point(on_host(np.where(slots < count, log_shares, -np.inf)), members, point.values)


def _as_starts(plan: Plan, points: list[Point]) -> Starts:
    """List points in the shapes that the plan's other searches have."""
    if plan.is_guarded:
        return starts.listed([_with_room(plan, points[0])], 1)
    return starts.listed(points, shrinking.MOST_STARTS if plan.shrink else starts.MOST)


def searched_from(plan: Plan, points: list[Point], attempt: Attempt | None = None) -> Outcome:
    """Search from just these points."""
    return searched(plan, _as_starts(plan, [lifted(plan, point) for point in points]), attempt)


def probe_of(
    plan: Plan, model: Model, point: Point, penalized: bool
) -> Callable[[Point, np.ndarray], Run]:
    """Make a function that evaluates the objective at coordinates around an anchor like ``point``.

    For the plan's own ``model`` its search has compiled the program already. Any spare members come
    last in the answer's point.
    """
    larger = Embedding(plan)
    rows, options = _rows(larger, model), larger.options
    points = larger.points(_as_starts(plan, [point]))
    positions = larger.own_coordinates(point)
    model = objective.with_free_scatter(model, rows, point)
    state = search.begin(model, rows, points, on_host(penalized))

    def probe(anchor: Point, x: np.ndarray) -> Run:
        embedded_x = np.zeros(len(state.attempt.run.x))
        embedded_x[positions] = x
        attempt = state.attempt._replace(
            run=state.attempt.run._replace(x=on_host(embedded_x)),
            anchor=larger.points(_with_room(plan, anchor) if plan.is_guarded else anchor),
        )
        run = driver.evaluated(model, rows, points, options, state._replace(attempt=attempt))
        return run._replace(gradient=run.gradient[positions], kept=larger.own_points(run.kept))

    return probe


def going_on(
    plan: Plan, before: Outcome, explore: bool = False, may_give_up: bool = False
) -> Outcome:
    """Carry an earlier stage's point to the optimum that it leads to.

    If the plan has a prior to choose, that follows the point. To ``explore`` is to try skewed
    starts too. A mixture goes to its sample's optimum first, where it ``may_give_up`` on a flaw,
    and keeps the curvature that it has learnt from one search to the next.
    """
    chosen, last = shrinking.with_prior(plan, before.point), before
    attempt = before.search.attempt if before.search and chosen is plan else None
    others = shrinking.skewed_starts(chosen, before.point) if explore else []
    # Drawn values say nothing of thresholds, so those move only on the cells themselves.
    sample_first = plan.is_guarded and plan.problem.sample_is_cheaper and not plan.data.is_discrete
    for on_sample in [True] * sample_first + [False]:
        if may_give_up and (last.flaw or last.status == Status.NON_FINITE):
            return last
        last = searched_from(chosen._replace(on_sample=on_sample), [last.point, *others], attempt)
        attempt = last.search and last.search.attempt
    return last if chosen is plan else last._replace(plan=shrinking.with_skews(chosen, last.point))
