"""The observed information of a fit, and the outer product of its scores, for ``covariance.py``.

Both are sums over the rows, and the information is the Hessian of penalties − log-likelihood. They
are in the optimiser's coordinates: steps from the optimum, scaled so that the Hessian per row is
near the identity. But the optimiser moves the square root of a tail parameter, which has a bound at
0, whereas here a step changes it linearly. The derivatives of the model's parameters along each
coordinate come with the Hessian, for the delta method.

A second derivative takes longer to compile than a fit takes to run. So the Hessian usually comes
from central differences of the autodiff gradient that the optimiser has compiled already, to about
six digits. Where the optimiser has concentrated the scatter matrix Ω out of the likelihood, its
gradient cannot serve, and the Hessian is computed exactly.

A ``Plan`` describes the fit, and a ``Point`` holds its parameters in standardised units: the
components (``members``), their proportions, and the values of the "parts", which are fitted
transformations such as covariate effects. An ``Embedding`` pads the model to one of a few standard
shapes, so that compiled programs are shared.

An ``Optimum`` is a point with the held values and penalties that define the objective (its
``setting``). The ``form`` holds the family's density and its parameterisation; ``form.points`` is
the size of the lattice that integrates over a row's censored values. ``problem.most_intervals`` is
the largest number of values in one row that are censored, discrete or on a point mass.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from snth_jax.engine import coordinates, curvature
from snth_jax.engine.curvature import Optimum
from snth_jax.engine.points import Fields, Point, stacked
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
from snth_jax.special.arrays import AnyArray, on_host

_STEP = 1e-5  # of a central difference; it balances truncation and rounding errors near 1e-10
# The step in a small tail parameter is at most this share of it. A longer one would be too coarse
# for the skew-t's df, which is its reciprocal.
_TAIL_STEP_SHARE = 1e-3
# Lattice points that integrate a row's censored values. On the optimiser's coarser lattice,
# standard errors would be off by 10% with six such values in a row.
_LATTICE_POINTS = 128
# With so few columns there are at most 15 parameters, and optimising the program does not repay.
_MOST_UNOPTIMISED_COLUMNS = 3
_COORDINATES_AT_ONCE = 64  # between two updates of the progress line

# The derivatives along one coordinate: of the mixture's proportions, of the family's own tuple of
# parameters, and of the parts' values.
ParameterChanges: TypeAlias = tuple[AnyArray, Any, Fields]
# The Hessian of the objective, and how the parameters change along each coordinate.
Curvature: TypeAlias = tuple[np.ndarray, list[ParameterChanges]]

_Column = TypeVar("_Column")


def _for_each_coordinate(
    column: Callable[[int], _Column], indices: Sequence[int] | np.ndarray
) -> list[_Column]:
    """Compute these columns of a matrix in batches, while showing the progress."""
    batches = [
        indices[first : first + _COORDINATES_AT_ONCE]
        for first in range(0, len(indices), _COORDINATES_AT_ONCE)
    ]
    return list(chain(*counting("computing", partial(batching.together, column), batches)))


def _is_plain(plan: Plan, point: Point) -> bool:
    """Say whether the fit is one distribution of exact values, with at most a linear regression."""
    return plan.table.is_plain and not (plan.problem.most_intervals or point.is_mixture)


def _accurate_model(plan: Plan) -> Model:
    """Return the plan's likelihood, on a finer lattice if the optimiser's is too coarse."""
    model = plan.model
    form = model.form
    # The optimiser's lattice is kept for one censored value in a row if such values are normal
    # given the exact ones, and otherwise for none. So this flag serves as a count, 1 or 0.
    allowed_intervals = form.has_normal_boxes
    is_coarse = form.points == SEARCH_POINTS and plan.problem.most_intervals > allowed_intervals
    return model._replace(form=form._replace(points=_LATTICE_POINTS)) if is_coarse else model


def _along_coordinate(
    task: Callable[..., Any], embedding: Embedding, optimum: Optimum, rows: Rows
) -> Callable[[int], Any]:
    """Make the function that runs a ``task`` of ``engine/curvature.py`` along one coordinate.

    The coordinate's index, and the task's answer, are those of the padded model.

    A task multiplies a matrix, such as the Hessian, by a direction. For a unit vector, that gives
    one column of the matrix.
    """
    plan = embedding.plan
    row_count, column_count = plan.data.y.shape
    # A "brief" program is compiled without optimising, which pays for a small model of few rows.
    is_brief = _is_plain(plan, optimum.point) and not plan.data.covariates.size and is_short(rows)
    is_brief &= row_count <= SHARED_ROWS and column_count <= _MOST_UNOPTIMISED_COLUMNS
    point = embedding.points(optimum.point)
    embedded = Optimum(point, embedding.setting(optimum.setting), optimum.penalized)
    along_direction = partial(
        batching.run, task, _accurate_model(plan), on_device(rows), embedded, brief=is_brief
    )
    indices = np.arange(coordinates.dimension(point))
    return lambda index: along_direction(1.0 * (indices == index))


def stiffness(plan: Plan, point: Point) -> np.ndarray:
    """Return the factor by which a shrunk fit's prior shortens the step along each coordinate.

    The optimiser multiplies its steps by these, to allow for the curvature that the prior adds.
    They are 1/√(1 + the prior's pseudo-observations per row of the component) in Ω, and else 1.
    """
    ones = on_host(np.ones(coordinates.dimension(point)))
    prior_rows_per_row = 0.0 if plan.prior is None else plan.prior.rows / plan.data.weights.sum()
    return np.asarray(coordinates.stiffened(point, ones, on_host(prior_rows_per_row)))


def exact(plan: Plan, optimum: Optimum) -> Curvature:
    """Compute the Hessian and the parameters' derivatives by forward-over-reverse autodiff."""
    embedding = Embedding(plan)
    rows = embedding.rows(_accurate_model(plan).form.points)
    padded_column = _along_coordinate(curvature.hessian_column, embedding, optimum, rows)
    indices = embedding.own_coordinates(optimum.point)  # of those that are not padding

    def column(index: int) -> tuple[np.ndarray, ParameterChanges]:
        hessian_column, (shares, params, values) = padded_column(index)
        return hessian_column[indices], (shares, params, embedding.own_values(values))

    hessian_columns, changes = zip(*_for_each_coordinate(column, indices), strict=True)
    return np.stack(hessian_columns), list(changes)


@np.errstate(all="ignore")  # an infinite df has no difference
def by_differences(plan: Plan, optimum: Optimum) -> Curvature:
    """Compute the Hessian and the parameters' derivatives by central differences.

    Each free coordinate takes two evaluations of the optimiser's own gradient. Here x is the step
    from the optimum, in the coordinates of the result. The optimiser's own steps differ from it in
    the tail parameters, and by the factors of :func:`stiffness`.
    """
    point, form = optimum.point, plan.problem.form
    nobs = plan.data.weights.sum()
    # `probe(anchor, steps)` evaluates the objective per row, at these steps from an anchor point.
    probe = probe_of(plan, _accurate_model(plan), point, bool(optimum.penalized))
    step_factors = stiffness(plan, point)
    # The optimiser's coordinate is the root of a tail parameter. Here it must be linear, so it is
    # kept at 0, and the tail parameter of the anchor is moved instead.
    tail_indices = coordinates.tail_positions(point)
    component_scales = np.exp(-point.log_shares / 2)[:, None]  # 1/√proportion
    tail = point.members.tail  # (components, p); for a skew-t (components, 1), which holds 1/df
    # The change in a tail parameter for a unit step. It depends on Ω's Cholesky `factor`, and is
    # larger in a small component.
    tail_unit = form.tail_unit(point.members.factor) * component_scales
    component_count = len(tail)

    @np.errstate(all="ignore")  # again, since this may run in another thread
    def gradient_and_parameters(x: np.ndarray) -> tuple[np.ndarray, ParameterChanges]:
        members = point.members._replace(tail=tail + tail_unit * x[tail_indices])
        optimiser_steps = x / step_factors
        optimiser_steps[tail_indices] = 0
        run = probe(point._replace(members=members), optimiser_steps)
        # `run` has the objective's value and gradient. `run.kept` has the point that the steps led
        # to, and the derivatives in the tail parameters, per `form.tail_unit`. Any padding
        # components come last.
        gradient = run.gradient / step_factors
        tail_gradient = run.kept.tail_gradient[:component_count] * component_scales
        # A tail parameter of 0 is on its bound, and is treated as fixed.
        gradient[tail_indices] = np.where(tail > 0, tail_gradient, 0)

        moved = run.kept.point
        params = stacked([form.to_params(moved.member(k)) for k in range(component_count)])
        parameters = np.exp(moved.log_shares[:component_count]), params, moved.values
        return np.where(np.isfinite(run.value), nobs * gradient, np.nan), parameters

    steps = np.full(len(step_factors), _STEP)
    steps[tail_indices] = np.minimum(_STEP, _TAIL_STEP_SHARE * tail / tail_unit)

    def column(index: int) -> tuple[np.ndarray, ParameterChanges]:
        x = np.where(np.arange(len(steps)) == index, steps, 0)
        with np.errstate(all="ignore"):
            return jax.tree.map(
                lambda forward, backward: (forward - backward) / (2 * steps[index]),
                gradient_and_parameters(x),
                gradient_and_parameters(-x),
            )

    # At a random point nearby, only a coordinate that is held fixed has a gradient of exactly 0.
    random_x = steps * np.random.default_rng(0).uniform(-1, 1, len(steps))
    at_random_x = gradient_and_parameters(random_x)
    free_indices = np.flatnonzero(at_random_x[0]).tolist()
    zero_column = jax.tree.map(np.zeros_like, at_random_x)
    free_columns = dict(zip(free_indices, _for_each_coordinate(column, free_indices), strict=True))
    all_columns = [free_columns.get(index, zero_column) for index in range(len(steps))]
    hessian_columns, changes = zip(*all_columns, strict=True)
    return np.stack(hessian_columns), list(changes)


def observed(plan: Plan, optimum: Optimum) -> Curvature:
    """Compute the observed information and the parameters' derivatives, in the way that suits."""
    # A single distribution with the penalty against degenerate components was optimised as a
    # mixture. It does not have a mixture's coordinates, so that gradient cannot serve.
    if plan.is_guarded != optimum.point.is_mixture:
        return exact(plan, optimum)
    # This is true if any process has a missing value among its own rows.
    has_missing_values = processes.largest(plan.data.mesh, np.isnan(plan.data.own().y).any())
    # Ω is concentrated out if the family allows that, no value is missing, and no held value makes
    # the optimiser use the distribution's `natural` parameters as its coordinates.
    is_concentrated = (
        plan.problem.form.concentrates and not plan.model.natural and not has_missing_values
    )
    if _is_plain(plan, optimum.point) and is_concentrated:
        return exact(plan, optimum)
    return by_differences(plan, optimum)


def of_scores(plan: Plan, optimum: Optimum, cells: Block | None = None) -> np.ndarray:
    """Add up weight·score·scoreᵀ over the rows in ``cells``, or by default over the fitted rows.

    That is the middle of the sandwich. Over simulated rows, it estimates the expected information.

    ``cells`` holds exact or missing values with their weights, in the optimiser's units.
    """
    embedding = Embedding(plan)
    if cells is None:
        rows = embedding.rows(_accurate_model(plan).form.points)
    else:
        rows = in_shared_blocks(embedding.cells(cells))
    padded_column = _along_coordinate(curvature.score_column, embedding, optimum, rows)
    indices = embedding.own_coordinates(optimum.point)  # of those that are not padding
    return np.stack(_for_each_coordinate(lambda index: padded_column(index)[indices], indices))
