"""The first stage of the paper's estimator (§4.1): each column on its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.engine import fallback, objective, optimizer, search
from snth_jax.engine.parts import Parts, to_base
from snth_jax.engine.points import Fields, Point, Points, each_alone, taken
from snth_jax.engine.rows import Rows, weight_of
from snth_jax.engine.settings import Held, Model, Options, Setting
from snth_jax.kernels import likelihood
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import SNTH
from snth_jax.kernels.members import Member, Members
from snth_jax.special.arrays import namespace
from snth_jax.special.shapes import Columns, Count, Design, Flag

_QUICK_STEPS, _QUICK_GAIN = 40, 0.01  # a start needs no more, and no smaller gain, than this
_LEAST_SCALE = 0.01  # a margin that collapses on ties is no guide to the joint fit
SLANTS = (1.5, -1.5, 6.0, -6.0)  # the starts of a thorough fit, towards the column's skew first


class Separate(NamedTuple):
    """Columns that are fitted on their own, so that each cell has its own weight."""

    y: Columns
    weight: Columns
    design: Design


def as_columns(whole: Block) -> Separate:
    """Separate the columns of some rows. A hole gets the weight 0."""
    xp = namespace(whole.y)
    seen = ~xp.isnan(whole.y)
    return Separate(xp.where(seen, whole.y, 0), seen * whole.weight[None], whole.design)


def by_column(values: Fields) -> Fields:
    """Give each column its own values, along a leading axis, as those of a one-column table."""
    return {k: namespace(v).moveaxis(v, -1, 0)[..., None] for k, v in values.items()}


def joined(fits: Points) -> tuple[Members, Fields]:
    """The members that the columns' fits have, and their parts' values as those of one table."""
    values = {k: namespace(v).moveaxis(v[..., 0], 0, -1) for k, v in fits.values.items()}
    return taken(fits.members, np.s_[:, 0]), values


def column_starts(columns: Separate, held: Held, slant: float) -> Points:
    """A start for each standardised column. Bounded scores keep outliers from deciding it."""
    xp = namespace(columns.y)
    y, weights = columns[:2]
    share = weights / weights.sum(axis=1, keepdims=True)
    bounded = y / xp.sqrt(1 + y * y / 9)
    centered = bounded - (share * bounded).sum(axis=1, keepdims=True)
    lean = (share * centered * centered * centered).sum(axis=1, keepdims=True)
    slants = xp.where(lean < 0, -slant, slant).astype(y.dtype)
    delta = slants / xp.sqrt(1 + slants * slants)
    omega = 1 / xp.sqrt(1 - 0.63 * delta * delta)
    members = Member(-0.7 * omega * delta, 0.1 / omega**2, omega[..., None], slants / omega)
    return each_alone(members, jax.tree.map(xp.zeros_like, by_column(held.values)))


def _latent(parts: Parts, point: Point, column: Rows) -> Array:
    """The column on its own latent scale, with the padding of its blocks."""

    def of(block: Block) -> Array:
        y = to_base(parts, point.values, block.y, block.design)[0]
        return likelihood.latent_cells(SNTH, point.member(0), y)[0]

    return jax.vmap(of)(column[0].blocks).ravel()


def quick_fit(
    model: Model, column: Rows, parts: Parts, anchor: Point, flat: Flag
) -> tuple[Point, Array]:
    """One penalised run, good enough for a start; and the latent column. A ``flat`` tail is 0."""
    count = weight_of(column)
    free = jnp.full_like(anchor.log_shares, jnp.nan)
    values = jax.tree.map(lambda a: a * jnp.nan, anchor.values)
    held = Held(free, free, free, jnp.where(flat, 0.0, free), free[None], values)
    step = objective.step_around(
        model, Setting(held, parts), column, count, anchor, jnp.ones((), bool)
    )

    def going(run: optimizer.Run) -> Flag:
        steep = jnp.sum(jnp.square(run.gradient)) * count > _QUICK_GAIN
        return (run.steps == 0) | (steep & (run.steps < _QUICK_STEPS))

    run = objective.start_run(model, column, anchor)
    point = lax.while_loop(going, lambda run: step(run, None)[0], run).kept.point
    point = optimizer.select((point.members.factor[0, 0, 0] > _LEAST_SCALE) | flat, point, anchor)
    return point, _latent(parts, point, column)


def thorough_fit(
    model: Model, column: Rows, points: Points, options: Options
) -> tuple[Point, Array, Count, Flag, Count]:
    """A column's marginal MLE: its point, latent values, status, use of the penalty, and steps."""
    count = jnp.asarray(len(points.log_shares), jnp.int32)
    starts = search.Starts(points, count - 1, count)
    found, penalized, steps, _ = fallback.finish(model, column, starts, options)
    latent = _latent(options.setting.parts, found.best.point, column)
    return found.best.point, latent, found.status, penalized, steps
