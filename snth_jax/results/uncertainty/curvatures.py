"""The information matrices of a fit, in the coordinates of ``engine/curvature.py``.

A second derivative compiles for longer than a fit takes. So the Hessian comes from central
differences of the autodiff gradient that the search has compiled already, to about six digits.
Where a plain family's search has concentrated Ω out, and so cannot serve, the Hessian is exact.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np

from snth_jax.engine import coordinates, curvature
from snth_jax.engine.curvature import Optimum
from snth_jax.engine.points import Point, stacked
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime import batching, processes
from snth_jax.engine.runtime.blocks import SHARED_ROWS, in_shared_blocks, is_short, on_device
from snth_jax.engine.runtime.progress import counting
from snth_jax.engine.settings import Model
from snth_jax.fitting.embedding import Embedding
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.searching import probe_of
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import SEARCH_POINTS
from snth_jax.special.arrays import on_host

_STEP = 1e-5  # in whitened coordinates; it balances truncation and rounding near 1e-10
_TAIL_SHARE = 1e-3  # of a small tail: a longer step would bend the skew-t's df, its reciprocal
_POINTS = 128  # for a row's intervals; on the search's lattice, errors of six would be off by 10%
_BRIEF_COLUMNS = 3  # with at most 15 parameters, optimising the program does not repay
_COLUMNS_AT_ONCE = 64  # between two updates of the progress line

# The Hessian; and for each coordinate, how the shares, the params and the parts' values change.
Curvature = tuple[np.ndarray, list[Any]]


def _for_each(column: Callable[[Any], Any], items: Sequence[Any] | np.ndarray) -> list[Any]:
    pieces = [items[k : k + _COLUMNS_AT_ONCE] for k in range(0, len(items), _COLUMNS_AT_ONCE)]
    return list(chain(*counting("computing", partial(batching.together, column), pieces)))


def _is_plain(plan: Plan, point: Point) -> bool:
    return plan.table.is_plain and not (plan.problem.most_intervals or point.is_mixture)


def _model(plan: Plan) -> Model:
    """The plan's model, on a finer lattice if the search's has more than one dimension."""
    model = plan.model
    form = model.form
    is_coarse = form.points == SEARCH_POINTS and plan.problem.most_intervals > form.has_normal_boxes
    return model._replace(form=form._replace(points=_POINTS)) if is_coarse else model


def _by_autodiff(
    task: Callable[..., Any], larger: Embedding, optimum: Optimum, rows: Rows
) -> Callable[[int], Any]:
    """Make the function that runs a task of ``engine/curvature.py`` along one coordinate.

    The coordinate, and the task's answer, are those of the larger model.
    """
    plan = larger.plan
    count, size = plan.data.y.shape
    brief = _is_plain(plan, optimum.point) and not plan.data.covariates.size and is_short(rows)
    brief &= count <= SHARED_ROWS and size <= _BRIEF_COLUMNS
    point = larger.points(optimum.point)
    embedded = Optimum(point, larger.setting(optimum.setting), optimum.penalized)
    along = partial(batching.run, task, _model(plan), on_device(rows), embedded, brief=brief)
    every = np.arange(coordinates.dimension(point))
    return lambda position: along(1.0 * (every == position))


def stiffness(plan: Plan, point: Point) -> np.ndarray:
    """Say by how much a prior shortens a search's step along each coordinate."""
    ones = on_host(np.ones(coordinates.dimension(point)))
    imagined = 0.0 if plan.prior is None else plan.prior.rows / plan.data.weights.sum()
    return np.asarray(coordinates.stiffened(point, ones, on_host(imagined)))


def exact(plan: Plan, optimum: Optimum) -> Curvature:
    """Find the curvature by forward-over-reverse autodiff."""
    larger = Embedding(plan)
    rows = larger.rows(_model(plan).form.points)
    along = _by_autodiff(curvature.hessian_column, larger, optimum, rows)
    positions = larger.own_coordinates(optimum.point)

    def column(position: int) -> tuple[np.ndarray, Any]:
        product, (shares, params, values) = along(position)
        return product[positions], (shares, params, larger.own_values(values))

    products, changes = zip(*_for_each(column, positions), strict=True)
    return np.stack(products), list(changes)


@np.errstate(all="ignore")  # an infinite df has no difference
def by_differences(plan: Plan, optimum: Optimum) -> Curvature:
    """Find the curvature from two gradients for each coordinate that moves anything."""
    point, form, count = optimum.point, plan.problem.form, plan.data.weights.sum()
    probe = probe_of(plan, _model(plan), point, bool(optimum.penalized))
    shortened = stiffness(plan, point)
    # A search's coordinate is a tail's root. Here it is linear, so it moves the anchor instead.
    tails = coordinates.tail_positions(point)
    of_member = np.exp(-point.log_shares / 2)[:, None]
    tail, unit = point.members.tail, form.tail_unit(point.members.factor) * of_member

    @np.errstate(all="ignore")
    def at(x: np.ndarray) -> tuple[np.ndarray, Any]:
        members = point.members._replace(tail=tail + unit * x[tails])
        steps = x / shortened
        steps[tails] = 0
        run = probe(point._replace(members=members), steps)
        gradient, moved = run.gradient / shortened, run.kept.point
        gradient[tails] = np.where(tail > 0, run.kept.tail_gradient[: len(tail)] * of_member, 0)
        params = stacked([form.to_params(moved.member(k)) for k in range(len(tail))])
        parameters = np.exp(moved.log_shares[: len(tail)]), params, moved.values
        return np.where(np.isfinite(run.value), count * gradient, np.nan), parameters

    steps = np.full(len(shortened), _STEP)
    steps[tails] = np.minimum(_STEP, _TAIL_SHARE * tail / unit)

    def column(index: int) -> tuple[np.ndarray, Any]:
        x = np.where(np.arange(len(steps)) == index, steps, 0)
        with np.errstate(all="ignore"):
            return jax.tree.map(lambda a, b: (a - b) / (2 * steps[index]), at(x), at(-x))

    # At a point that is in no way special, only a held coordinate has a gradient of exactly 0.
    anywhere = at(steps * np.random.default_rng(0).uniform(-1, 1, len(steps)))
    free = np.flatnonzero(anywhere[0]).tolist()
    still = jax.tree.map(np.zeros_like, anywhere)
    found = dict(zip(free, _for_each(column, free), strict=True))
    products, changes = zip(*(found.get(k, still) for k in range(len(steps))), strict=True)
    return np.stack(products), list(changes)


def observed(plan: Plan, optimum: Optimum) -> Curvature:
    """Find the curvature of the objective in the way that suits the model."""
    # A guarded single law was searched for as a mixture, whose coordinates it does not have.
    if plan.is_guarded != optimum.point.is_mixture:
        return exact(plan, optimum)
    is_concentrated = plan.problem.form.concentrates and not plan.model.natural
    is_concentrated &= not processes.largest(plan.data.mesh, np.isnan(plan.data.own().y).any())
    by_autodiff = _is_plain(plan, optimum.point) and is_concentrated
    return exact(plan, optimum) if by_autodiff else by_differences(plan, optimum)


def of_scores(plan: Plan, optimum: Optimum, cells: Block | None = None) -> np.ndarray:
    """Add up weight·score·scoreᵀ over these rows, or else over the plan's."""
    larger = Embedding(plan)
    if cells is None:
        rows = larger.rows(_model(plan).form.points)
    else:
        rows = in_shared_blocks(larger.cells(cells))
    along = _by_autodiff(curvature.score_column, larger, optimum, rows)
    positions = larger.own_coordinates(optimum.point)
    return np.stack(_for_each(lambda position: along(position)[positions], positions))
