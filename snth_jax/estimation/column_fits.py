"""The first stage of the paper's estimator (§4.1): each column on its own, vmapped."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.estimation import optimizer, runs, search
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import SNTH, Point, Points
from snth_jax.estimation.rows import Block, Rows, joined
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.status import Penalty
from snth_jax.special.linalg import apply
from snth_jax.special.shapes import Cells, Design, PerRow

GROUP = 8  # columns per vmap: few wait for the slowest, and memory does not grow with p
_QUICK_STEPS = 40
_SLANTS = (1.5, -1.5, 6.0, -6.0)  # the starts of a thorough fit, towards the column's skew first


def _column_rows(y: PerRow, weight: PerRow, design: Design) -> Rows:
    return Rows(Block(y[None, None], weight[None], design[None], None), None)


def _start(y: PerRow, weight: PerRow, design: Design, slant: Array | float) -> Point:
    """A start for a standardised column. Bounded scores keep outliers from deciding it."""
    share = weight / weight.sum()
    bounded = y * lax.rsqrt(1 + y * y / 9)
    lean = jnp.sum(share * (bounded - jnp.sum(share * bounded)) ** 3)
    slant = jnp.where(lean < 0, -slant, slant).astype(y.dtype).reshape(1)
    delta = slant * lax.rsqrt(1 + slant * slant)
    omega = lax.rsqrt(1 - 0.63 * delta * delta)
    slopes = jnp.zeros((1, len(design)), y.dtype)
    return Point(-0.7 * omega * delta, slopes, 0.1 / omega**2, omega[None], slant / omega)


def column_weights(rows: Rows) -> Cells:
    """Each column's row weights: 0 where its cell is missing."""
    block = joined(rows)
    weights = jnp.broadcast_to(block.weight, block.y.shape)
    return weights if rows.observed is None else weights * rows.observed[block.pattern].T


def _over_columns(function: Callable[..., Any], *columns: Any) -> Any:
    count = len(columns[0])
    if count <= GROUP:
        return jax.vmap(function)(*columns)
    groups = (jnp.arange(-(-count // GROUP) * GROUP) % count).reshape(-1, GROUP)
    mapped = lax.map(lambda g: jax.vmap(function)(*jax.tree.map(lambda a: a[g], columns)), groups)
    return jax.tree.map(lambda a: a.reshape(groups.size, *a.shape[2:])[:count], mapped)


def quick_marginals(rows: Rows, flat_tails: Array) -> Points:
    """One penalised run per column, good enough for a start. Points have a leading column axis."""
    block, model = joined(rows), Model(SNTH)

    def fit(y: Array, weight: PerRow, flat: Array) -> Point:
        column, count = _column_rows(y, weight, block.design), weight.sum()
        free = jnp.full(1, jnp.nan, y.dtype)
        anchor = _start(y, weight, block.design, _SLANTS[0])
        held = Held(
            free, free, free, jnp.where(flat, 0.0, free), free[None], anchor.slopes * jnp.nan
        )
        loss = runs.loss_around(model, column, count, held, anchor, jnp.ones((), bool))

        def going(run: optimizer.Run) -> Array:
            steep = jnp.sum(jnp.square(run.gradient)) * count > 0.01
            return (run.steps == 0) | (steep & (run.steps < _QUICK_STEPS))

        run = runs.start_run(model, column, anchor)
        point = lax.while_loop(going, partial(optimizer.iterate, loss), run).kept.point
        # A margin that collapses on ties is no guide to the joint fit.
        return optimizer.select((point.factor[0, 0] > 0.01) | flat, point, anchor)

    return _over_columns(fit, block.y, column_weights(rows), flat_tails)


def marginal_searches(
    model: Model, y: Cells, weight: PerRow, design: Design, options: Options
) -> tuple[Point, Array, Array, Array]:
    """The marginal MLE of each column of y (p, rows): its point, status, penalty use and steps."""

    def fit(y: Array, held: Held) -> tuple[Point, Array, Array, Array]:
        column = _column_rows(y, weight, design)
        points = jax.vmap(partial(_start, y, weight, design))(jnp.asarray(_SLANTS, y.dtype))
        count = jnp.asarray(len(_SLANTS), jnp.int32)
        starts = search.Starts(points, count - 1, count)
        state = search.begin(model, column, starts, options.penalty == Penalty.ALWAYS)
        own = options._replace(held=jax.tree.map(lambda a: a[None], held))
        state = search.advance(model, column, starts, own, state, search.UNLIMITED)
        return state.found.best.point, state.found.status, state.course.penalized, state.steps

    return _over_columns(fit, y, options.held)


def latent_columns(margins: Points, block: Block) -> Cells:
    """The rows on each margin's own latent scale u, of shape (p, rows)."""
    x = block.y - margins.loc
    if len(block.design):
        x = x - apply(margins.slopes[:, 0], block.design)
    assert SNTH.latent is not None
    return SNTH.latent(x, margins.tail[:, 0])
