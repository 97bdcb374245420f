"""Fits each column on its own: the first stage of Mondal and Genton's estimator (§4.1).

``engine.py`` maps these fits over the columns. The two-stage estimator needs thorough ones, and
the joint fit makes its starting points from quick ones.

A column's distribution is SNTH: Y = loc + U·exp(tail·U²/2), where the *latent value* U has the
skew-normal density 2·φ(u; factor²)·Φ(slant·u). A ``Member`` holds those four parameters. A
``Point`` holds a member for each mixture component, here only one, and the values of the *parts*,
which are fitted transformations between Y and the data, such as a regression on covariates.

``Points`` and ``Members`` are batches along a leading axis. ``Held`` gives the value of each fixed
parameter, and NaN for a free one. A ``column`` of the type ``Rows`` is one column of data, cut into
equal blocks of rows. ``namespace`` returns NumPy for NumPy arrays, and ``jax.numpy`` otherwise.
``taken(tree, index)`` indexes every array of a pytree.
"""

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

# A quick fit only has to give a start, so it ends after so many steps, or when about so little
# log-likelihood is left to gain.
_QUICK_STEPS = 40
_QUICK_GAIN = 0.01
_LEAST_SCALE = 0.01  # a column whose fit collapses onto tied values is no guide to the joint fit

SLANTS = (1.5, -1.5, 6.0, -6.0)  # a thorough fit's starts; positive follows the sample's skewness
_FIRST_TAIL = 0.1  # Tukey's h at a start


class Separate(NamedTuple):
    """Columns that are fitted on their own, so that each value has its own weight."""

    y: Columns  # of shape (p, rows)
    weight: Columns  # of the same shape: the row's weight, or 0 for a missing value
    design: Design  # of shape (features, rows), shared by all columns


def as_columns(data: Block) -> Separate:
    """Separate the columns of some rows. A missing value becomes a 0 with the weight 0."""
    xp = namespace(data.y)
    is_observed = ~xp.isnan(data.y)
    y = xp.where(is_observed, data.y, 0)
    return Separate(y, is_observed * data.weight[None], data.design)


def by_column(values: Fields) -> Fields:
    """Split the parts' values into those of one-column tables: (..., p) becomes (p, ..., 1)."""
    return {
        name: namespace(value).moveaxis(value, -1, 0)[..., None] for name, value in values.items()
    }


def joined(fits: Points) -> tuple[Members, Fields]:
    """Return the columns' fitted distributions, and their parts' values as those of one table.

    For the values this undoes :func:`by_column`.
    """
    values = {
        name: namespace(value).moveaxis(value[..., 0], 0, -1) for name, value in fits.values.items()
    }
    only_components = taken(fits.members, np.s_[:, 0])
    return only_components, values


def column_starts(columns: Separate, held: Held, slant: float) -> Points:
    """Return a start for each standardised column, with this slant towards the column's skewness.

    Here ``slant`` is Azzalini's α, which has no units: it is a member's slant times its factor.
    The sign of the skewness is taken from bounded scores, so that outliers do not decide it.
    The parts' parameters start at 0; ``held`` supplies only their shapes.
    """
    xp = namespace(columns.y)
    y = columns.y
    share = columns.weight / columns.weight.sum(axis=1, keepdims=True)
    bounded = y / xp.sqrt(1 + y * y / 9)  # between -3 and 3
    centered = bounded - (share * bounded).sum(axis=1, keepdims=True)
    third_moment = (share * centered * centered * centered).sum(axis=1, keepdims=True)
    slants = xp.where(third_moment < 0, -slant, slant).astype(y.dtype)

    # A skew-normal has the variance ω²·(1 − 2δ²/π) and the mean loc + ω·δ·√(2/π). The rounded
    # constants below put these near 1 and 0.
    delta = slants / xp.sqrt(1 + slants * slants)
    omega = 1 / xp.sqrt(1 - 0.63 * delta * delta)
    # A ``Member`` holds the tail as h/scale², and the slant per unit of y.
    members = Member(
        loc=-0.7 * omega * delta,
        tail=_FIRST_TAIL / omega**2,
        factor=omega[..., None],
        slant=slants / omega,
    )
    values = jax.tree.map(xp.zeros_like, by_column(held.values))
    return each_alone(members, values)  # one single-component point for each column


def _latent_values(parts: Parts, point: Point, column: Rows) -> Array:
    """Return a column's latent values under its own fit, followed by its blocks' padding."""

    def block_latent(block: Block) -> Array:
        y, _ = to_base(parts, point.values, block.y, block.design)  # the parts applied to the data
        return likelihood.latent_cells(SNTH, point.member(0), y)[0]

    # All the blocks are in the first group of ``Rows``, stacked along a leading axis.
    return jax.vmap(block_latent)(column[0].blocks).ravel()


def quick_fit(
    model: Model, column: Rows, parts: Parts, anchor: Point, has_zero_tail: Flag
) -> tuple[Point, Array]:
    """Return a rough fit of one column, which is good enough for a start, and its latent values.

    It is a single short run from ``anchor``, with the slant penalised. All parameters are free,
    except for a tail that is fixed at 0.
    """
    count = weight_of(column)  # the sample size
    free = jnp.full_like(anchor.log_shares, jnp.nan)  # one NaN, which marks a free parameter
    free_values = jax.tree.map(lambda value: value * jnp.nan, anchor.values)
    held = Held(
        loc=free,
        scale=free,
        skew=free,
        tail=jnp.where(has_zero_tail, 0.0, free),
        correlation=free[None],
        values=free_values,
    )
    full_penalty = jnp.ones((), bool)
    # ``step`` advances the optimiser by one evaluation of the penalised likelihood. It also takes
    # and returns an optional work buffer, which is not used here.
    step = objective.step_around(model, Setting(held, parts), column, count, anchor, full_penalty)

    def is_running(run: optimizer.Run) -> Flag:
        is_steep = jnp.sum(jnp.square(run.gradient)) * count > _QUICK_GAIN
        return (run.steps == 0) | (is_steep & (run.steps < _QUICK_STEPS))

    first_run = objective.start_run(model, column, anchor)
    last_run = lax.while_loop(is_running, lambda run: step(run, None)[0], first_run)
    point = last_run.kept.point  # the last that the line search accepted
    is_usable = (point.members.factor[0, 0, 0] > _LEAST_SCALE) | has_zero_tail
    point = optimizer.select(is_usable, point, anchor)  # an unusable fit gives way to its start
    return point, _latent_values(parts, point, column)


def thorough_fit(
    model: Model, column: Rows, points: Points, options: Options
) -> tuple[Point, Array, Count, Flag, Count]:
    """Find a column's marginal maximum-likelihood estimate, by a search from these starts.

    Returns the estimate, the column's latent values, the status code, whether the slant was
    penalised, and the number of evaluations.
    """
    start_count = jnp.asarray(len(points.log_shares), jnp.int32)
    # The last start is tried only if the others do not lead to exactly one optimum.
    starts = search.Starts(points, least=start_count - 1, most=start_count)
    # This runs the search, and may repeat it with the slant penalised if the slant diverges.
    result = fallback.finish(model, column, starts, options)
    point = result.found.best.point
    latent = _latent_values(options.setting.parts, point, column)
    return point, latent, result.found.status, result.penalized, result.steps
