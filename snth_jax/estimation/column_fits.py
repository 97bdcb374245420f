"""The first stage of the paper's estimator (§4.1): each column on its own."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.estimation import fallback, likelihood, optimizer, runs, search
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import SNTH, Point, Points
from snth_jax.estimation.rows import Block, Rows, weight_of
from snth_jax.estimation.runs import Model, Options
from snth_jax.special.arrays import namespace
from snth_jax.special.shapes import Count, Flag

_QUICK_STEPS, _QUICK_GAIN = 40, 0.01  # a start needs no more, and no smaller gain, than this
_LEAST_SCALE = 0.01  # a margin that collapses on ties is no guide to the joint fit
SLANTS = (1.5, -1.5, 6.0, -6.0)  # the starts of a thorough fit, towards the column's skew first


def as_columns(whole: Block) -> Block:
    """The rows with a weight for each cell, which is 0 in a hole."""
    xp = namespace(whole.y)
    seen = ~xp.isnan(whole.y)
    return Block(xp.where(seen, whole.y, 0), seen * whole.weight[None], whole.design)


def column_starts(y: Array, weights: Array, covariates: int, slant: float) -> Points:
    """A start for each standardised column. Bounded scores keep outliers from deciding it."""
    xp = namespace(y)
    share = weights / weights.sum(axis=1, keepdims=True)
    bounded = y / xp.sqrt(1 + y * y / 9)
    centered = bounded - (share * bounded).sum(axis=1, keepdims=True)
    lean = (share * centered * centered * centered).sum(axis=1, keepdims=True)
    slants = xp.where(lean < 0, -slant, slant).astype(y.dtype)
    delta = slants / xp.sqrt(1 + slants * slants)
    omega = 1 / xp.sqrt(1 - 0.63 * delta * delta)
    slopes = xp.zeros((len(y), 1, covariates), y.dtype)
    return Point(-0.7 * omega * delta, slopes, 0.1 / omega**2, omega[..., None], slants / omega)


def _latent(point: Point, column: Rows) -> Array:
    """The column on its own latent scale, with the padding of its blocks."""

    def of(block: Block) -> Array:
        return likelihood.latent_cells(SNTH, point, block.y, block)[0]

    return jax.vmap(of)(column[0].blocks).ravel()


def quick_fit(model: Model, column: Rows, anchor: Point, flat: Flag) -> tuple[Point, Array]:
    """One penalised run, good enough for a start; and the latent column. A ``flat`` tail is 0."""
    count, free = weight_of(column), jnp.full(1, jnp.nan, anchor.loc.dtype)
    held = Held(free, free, free, jnp.where(flat, 0.0, free), free[None], anchor.slopes * jnp.nan)
    step = runs.step_around(model, column, count, held, anchor, jnp.ones((), bool))

    def going(run: optimizer.Run) -> Flag:
        steep = jnp.sum(jnp.square(run.gradient)) * count > _QUICK_GAIN
        return (run.steps == 0) | (steep & (run.steps < _QUICK_STEPS))

    run = runs.start_run(model, column, anchor)
    point = lax.while_loop(going, lambda run: step(run, None)[0], run).kept.point
    point = optimizer.select((point.factor[0, 0] > _LEAST_SCALE) | flat, point, anchor)
    return point, _latent(point, column)


def thorough_fit(
    model: Model, column: Rows, points: Points, options: Options
) -> tuple[Point, Array, Count, Flag, Count]:
    """A column's marginal MLE: its point, latent values, status, use of the penalty, and steps."""
    count = jnp.asarray(len(points.loc), jnp.int32)
    starts = search.Starts(points, count - 1, count)
    found, penalized, steps = fallback.finish(model, column, starts, options)
    return found.best.point, _latent(found.best.point, column), found.status, penalized, steps
