"""One optimisation run: what is being fitted, and when a run has ended and why."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from snth_jax.estimation import coordinates, objective, optimizer
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.families import Family, Point
from snth_jax.estimation.optimizer import Objective, Run
from snth_jax.estimation.rows import Rows
from snth_jax.special.linalg import row_norms

NEVER, ALWAYS, AUTO = 0, 1, 2  # when to penalise
_COLLAPSED_SCALE = 1e-6  # of the column's robust spread
_LARGEST_SLANT = 1e6  # Ψ̄ is then singular to 1e-12


class Status(enum.IntEnum):
    """How a fit ended; ``fit_params`` returns these codes as an integer array."""

    CONVERGED = 0  # the optimality conditions hold
    BOUNDARY = 1  # the slant grows without limit: there is no finite maximum
    MAX_STEPS = 2  # stopped short of the optimality conditions
    NON_FINITE = 3  # the likelihood was not finite at any start
    COLLAPSED = 4  # a scale shrinks to 0, on tied values


RUNNING, DROPPED = -1, -2  # a run that goes on; one that can lead to nothing new


class Model(NamedTuple):
    """The choices that shape the compiled program."""

    family: Family
    natural: bool = False  # some held value needs SNTH's own parameters as coordinates
    axis: str | None = None  # the mesh axis over which rows are sharded


class Options(NamedTuple):
    """The choices that are data, so that changing them compiles nothing."""

    held: Held
    penalty: Array  # NEVER, ALWAYS or AUTO
    max_steps: Array  # per run


class Kept(NamedTuple):
    """What a run remembers of its accepted point."""

    point: Point
    loglik: Array
    tail_gradient: Array
    pressure: Array  # of the rows on the law's edge; one row behind it gives at least 0.8


def _is_concentrated(model: Model, rows: Rows) -> bool:
    return model.family.latent is not None and not model.natural and rows.observed is None


def start_run(model: Model, rows: Rows, anchor: Point) -> Run:
    """A run that starts at ``anchor``."""
    size = coordinates.dimension(anchor, model.natural, _is_concentrated(model, rows))
    unknown = jnp.full((), jnp.nan, anchor.loc.dtype)
    kept = Kept(anchor, unknown, jnp.zeros_like(anchor.tail), unknown)
    return optimizer.start_run(size, kept, anchor.loc.dtype)


def chart(model: Model, anchor: Point, held: Held) -> coordinates.Chart:
    """The model's coordinates around ``anchor``."""
    if model.natural:
        return coordinates.natural_chart(anchor, held)
    return coordinates.slant_chart(model.family, anchor, held)


def loss_around(
    model: Model, rows: Rows, count: Array, held: Held, anchor: Point, share: Array
) -> Objective:
    """Minus the mean log-likelihood with a ``share`` of the penalty, around ``anchor``."""
    move = chart(model, anchor, held)

    def build(x: Array, lift: Array) -> tuple[tuple[objective.Terms, Array], Point]:
        point = move(x, lift)
        if _is_concentrated(model, rows):
            point = objective.concentrate(model.family, point, rows, count, share, model.axis)
        return objective.terms_and_cost(point, rows.observed, share), point

    def loss(x: Array) -> tuple[Array, Array, Kept]:
        built, pull, point = jax.vjp(build, x, jnp.zeros_like(anchor.tail), has_aux=True)
        terms, cost = built
        loglik, gradient = objective.loglik_and_gradient(model.family, terms, rows, model.axis)
        along_x, along_tail = pull((gradient, -jnp.ones_like(cost)))
        kept = Kept(point, loglik, -along_tail / count, gradient.edge)
        return (cost - loglik) / count, -along_x / count, kept

    return loss


def tolerance(count: Array) -> Array:
    """The largest gradient of the mean log-likelihood that counts as 0.

    In whitened coordinates it leaves about 1e-8 of the total log-likelihood to gain, where the
    floating type resolves that much.
    """
    return jnp.maximum(1e-4 / jnp.sqrt(count), 1000 * jnp.finfo(count.dtype).eps)


def outcome(run: Run, count: Array, options: Options, slack: Array) -> Array:
    """``RUNNING``, or the :class:`Status` with which the run ends.

    The run aims at a gradient of ``slack`` times the tolerance.
    """
    point, limit = run.kept.point, tolerance(count)
    started, steepest = run.steps > 0, jnp.max(jnp.abs(run.gradient))
    stopped = run.stalled | (run.steps >= options.max_steps)
    slant = jnp.sqrt(point.strength)
    # Along very stiff directions rounding keeps the gradient up although nothing is left to gain.
    exhausted = (run.predicted_gain < 1e-4 * limit**2) & (steepest < 1e3 * limit)
    exhausted |= run.stalled & (run.predicted_gain < 1e2 * limit**2) & (steepest < 1e4 * limit)
    exhausted |= stopped & (steepest < limit)
    stationary = (steepest < slack * limit) | exhausted
    # About n/α* rows lie within the law's edge. Far below one, none holds the slant back, and the
    # log-likelihood is within about 3n/α* of its supremum. Where no penalised fit follows, that
    # supremum is the result, so the run goes as far as the floating type allows.
    largest = min(_LARGEST_SLANT, float(jnp.finfo(count.dtype).eps) ** -0.5)
    at_edge = slant > jnp.where(
        options.penalty == NEVER, largest, jnp.minimum(1000 * count, largest)
    )
    at_edge |= (stopped | stationary) & (slant > jnp.minimum(10 * count, largest / 10))
    at_edge |= stopped & (slant > jnp.maximum(count, 100))
    # With every row inside the edge, a steeper one is better still, however flat the way there.
    held, pressure = options.held, run.kept.pressure
    free = jnp.isnan(held.skew).all() & jnp.isnan(held.scale).all()
    free &= jnp.isnan(held.correlation).all()
    at_edge |= free & (pressure < 0.05) & (stopped | stationary)
    at_edge |= free & (pressure < 1e-5) & (steepest < 100 * limit)
    endings = [
        (~started, RUNNING),
        (~jnp.isfinite(run.value), Status.NON_FINITE),
        (jnp.min(row_norms(point.factor)) < _COLLAPSED_SCALE, Status.COLLAPSED),
        (at_edge, Status.BOUNDARY),
        (stationary, Status.CONVERGED),
        (stopped, Status.MAX_STEPS),
    ]
    code = jnp.full((), RUNNING, jnp.int32)
    for condition, ending in reversed(endings):
        code = jnp.where(condition, int(ending), code)
    return code


def settle_tails(family: Family, kept: Kept, held: Held, count: Array) -> tuple[Point, Array]:
    """Put on its bound each tail that presses against it, and lift each that should leave it.

    A squared coordinate only approaches 0, and is stationary there whatever the likelihood
    does, so the one-sided derivative decides. Also returns whether nothing had to change.
    """
    point, gradient = kept.point, kept.tail_gradient
    unit = family.tail_unit(point.factor)
    free, limit = jnp.isnan(held.tail), tolerance(count)
    small = free & (point.tail < 100 * limit * unit)
    pressing = small & (gradient > 0) & (point.tail > 0) & (point.tail < gradient * unit)
    leaving = small & (gradient < -100 * limit)
    lifted = point.tail + unit * jnp.clip(-0.1 * gradient, 200 * limit, 0.01)
    tail = jnp.where(pressing, 0.0, jnp.where(leaving, lifted, point.tail))
    return point._replace(tail=tail), ~jnp.any(pressing | leaving)
