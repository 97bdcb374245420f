"""Runs the optimiser on a plan's rows, for a single distribution and for a mixture alike.

A *search* is the optimiser's runs from all its starting values. It is compiled into a *program* for
the shapes of its arrays, so the model is first padded to standard shapes (see ``embedding.py``),
and the padding is removed from the answer. An ``Attempt`` is the state of one run, with its BFGS
estimate of the Hessian, from which a later search can go on.

A ``Point`` holds all the parameters in standardised units: the log proportions, the components
(called *members*), and the values of the *parts*, which are the model's fitted transformations.

An ``Outcome`` is the best point of a search, with its plan and status. Its ``search`` is the
optimiser's full result, and its ``flaw`` is nonzero if a mixture's component has degenerated.

A ``Plan`` is a table with a model and the choices of how to fit it; it ``is_guarded`` if it is
fitted as a mixture, with penalties against degenerate components. ``Starts`` are points stacked
along a first axis. An ``Embedding`` pads points with ``points``, and cuts them back with
``own_points``. ``taken(tree, index)`` indexes every array of a pytree, and ``of_each(parts, name,
values)`` calls that method of every part and merges the new values that they return.

A plan's ``model`` holds the choices that are compiled in, such as the family's formulas (``form``),
and ``Options`` holds those that are not, such as fixed values and the limit on steps. A plan that
is ``on_sample`` uses a cheap stand-in for its rows: a subsample, with censored values replaced by
drawn ones. With ``shrink``, the objective includes a prior that is estimated from the data.
"""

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

# A mixture is padded to one of these numbers of components, so that several share one program.
_PADDED_COMPONENT_COUNTS = (4, 8)
# Up to this many coordinates, a shrunk mixture's padding costs less than another program would.
_MOST_SHRUNK_COORDINATES = 4000


def _device_rows(embedding: Embedding, model: Model) -> Rows:
    """Return the plan's rows with their padded design, on the device that runs the search."""
    # The arguments are the size of the lattice rule for censored values, and whether to allow for
    # missing values even if there are none.
    return on_device(embedding.rows(model.form.points, embedding.plan.is_ready_for_holes))


def searched(
    plan: Plan, points: Starts | Callable[[Rows, Options], Starts], attempt: Attempt | None = None
) -> Outcome:
    """Run a search from these starting values to its end, and return the best optimum.

    ``points`` may be a function, which can then choose them while the search is being compiled. A
    mixture's outcome holds its last run. Given as ``attempt``, that run is continued.
    """
    model = plan.model
    embedding = Embedding(plan)
    rows = _device_rows(embedding, model)
    options = embedding.options
    if not isinstance(points, Starts):
        points = points(rows, options)
    padded = embedding.points(points.points)
    padded = jax.tree.map(lambda array: on_host(array, plan.problem.dtype), padded)
    if attempt is None and plan.is_guarded:
        # A fresh run from the first start.
        attempt = search.attempt_from(model, rows, taken(padded, 0))

    result = driver.run_search(model, rows, points._replace(points=padded), options, attempt)
    result = result._replace(found=embedding.own_points(result.found))
    if plan.on_sample:  # each process has searched alone, and all must take the same next step
        result = processes.of_first(plan.data.mesh, result)  # all take process 0's result

    point = result.found.best.point
    status = Status(int(result.found.status))
    # Values that have come very near a bound are put on it.
    values = point.values | of_each(plan.table.parts, "settled", point.values)
    return Outcome(plan, point._replace(values=values), status, bool(result.penalized), result)


def lifted(plan: Plan, point: Point) -> Point:
    """Move a point's parameters off their bounds, which the optimiser could not leave."""
    values = point.values | of_each(plan.table.parts, "lifted", point.values)
    return Point(point.log_shares, starts.lifted(plan.problem.form, point.members), values)


def _with_padded_components(plan: Plan, point: Point) -> Point:
    """Pad a mixture with copies of its components at proportion 0, if that is cheap enough."""
    count = plan.components
    dimension = coordinates.dimension(Embedding(plan).points(point))
    coordinates_per_component = dimension / len(point.log_shares)
    # Up to `DENSE_LIMIT` coordinates, the optimiser keeps a full estimate of the Hessian.
    most_coordinates = _MOST_SHRUNK_COORDINATES if plan.shrink else DENSE_LIMIT
    affordable_counts = (
        padded_count
        for padded_count in _PADDED_COMPONENT_COUNTS
        if padded_count >= count and padded_count * coordinates_per_component <= most_coordinates
    )
    slots = np.arange(next(affordable_counts, count))
    log_shares, components = taken((point.log_shares, point.members), slots % count)
    return Point(on_host(np.where(slots < count, log_shares, -np.inf)), components, point.values)


def _as_starts(plan: Plan, points: list[Point]) -> Starts:
    """Stack points in the shapes that the plan's other searches have. A mixture takes only one.

    ``starts.listed`` pads the list to the given length, with copies that are not tried.
    """
    if plan.is_guarded:
        return starts.listed([_with_padded_components(plan, points[0])], 1)
    return starts.listed(points, shrinking.MOST_STARTS if plan.shrink else starts.MOST)


def searched_from(plan: Plan, points: list[Point], attempt: Attempt | None = None) -> Outcome:
    """Run a search from just these points, after moving them off any bounds."""
    inside_bounds = [lifted(plan, point) for point in points]
    return searched(plan, _as_starts(plan, inside_bounds), attempt)


def probe_of(
    plan: Plan, model: Model, point: Point, penalized: bool
) -> Callable[[Point, np.ndarray], Run]:
    """Return a function that evaluates the objective and its gradient, for standard errors.

    That function takes an anchor, which is a point with the shapes of ``point``, and the
    optimiser's coordinates x around it. For the plan's own ``model``, the search has compiled the
    program already. The answer is a ``Run`` with the objective's ``value``, its ``gradient`` in x,
    and the point that x stands for among what it has ``kept``. Any components that pad a mixture
    come last in that point. ``penalized`` says whether the objective penalises the skewness.
    """
    embedding = Embedding(plan)
    rows = _device_rows(embedding, model)
    options = embedding.options
    points = embedding.points(_as_starts(plan, [point]))
    positions = embedding.own_coordinates(point)  # where x lies in the padded coordinates
    # The scatter matrix must be among the coordinates, and so is not concentrated out.
    model = objective.with_free_scatter(model, rows, point)
    state = search.begin(model, rows, points, on_host(penalized))

    def probe(anchor: Point, x: np.ndarray) -> Run:
        padded_x = np.zeros(len(state.attempt.run.x))
        padded_x[positions] = x
        if plan.is_guarded:
            anchor = _with_padded_components(plan, anchor)
        attempt = state.attempt._replace(
            run=state.attempt.run._replace(x=on_host(padded_x)),
            anchor=embedding.points(anchor),
        )
        run = driver.evaluated(model, rows, points, options, state._replace(attempt=attempt))
        return run._replace(gradient=run.gradient[positions], kept=embedding.own_points(run.kept))

    return probe


def going_on(
    plan: Plan, before: Outcome, explore: bool = False, may_give_up: bool = False
) -> Outcome:
    """Optimise a plan from the point that an earlier stage has reached.

    If the plan still needs a shrinkage prior, that is estimated at the point. With ``explore``,
    skewed starts are tried too. The outcome's plan includes the prior. A mixture is optimised on
    its subsample first, and keeps the estimated Hessian from one search to the next. If it
    ``may_give_up``, no further search begins once a component has degenerated or the likelihood is
    not finite.
    """
    with_prior = shrinking.with_prior(plan, before.point)
    has_new_prior = with_prior is not plan
    # A new prior changes the objective, so the earlier run cannot be continued.
    attempt = before.search.attempt if before.search and not has_new_prior else None
    other_starts = shrinking.skewed_starts(with_prior, before.point) if explore else []
    # The subsample's drawn values say nothing of the thresholds between an ordinal column's levels,
    # so a discrete table skips it.
    sample_first = plan.is_guarded and plan.problem.sample_is_cheaper and not plan.data.is_discrete

    latest = before
    for on_sample in (True, False) if sample_first else (False,):
        if may_give_up and (latest.flaw or latest.status == Status.NON_FINITE):
            return latest
        points = [latest.point, *other_starts]
        latest = searched_from(with_prior._replace(on_sample=on_sample), points, attempt)
        attempt = latest.search.attempt if latest.search else None
    if has_new_prior:
        # The estimates stay as they are. This only records, in the plan, the degrees of freedom
        # that the penalty has removed from the skewness.
        return latest._replace(plan=shrinking.with_skews(with_prior, latest.point))
    return latest
