"""Coordinates around an anchor point, scaled so that the curvature starts near the identity.

In both systems a tail is the square of a coordinate, so it can reach 0. ``lift`` is added to the
tails and is always 0: the gradient with respect to it is the one-sided derivative at the bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.estimation.forms import SNTH, Form, Point, snth_params, snth_point
from snth_jax.kernels.margins import Flexible, Shape, Thresholds
from snth_jax.kernels.params import Params
from snth_jax.special.arrays import namespace
from snth_jax.special.linalg import apply, inverse_factor, row_norms
from snth_jax.special.shapes import Coordinates, Matrix, Slopes, Tails, Vector

_WIDTH_REACH = 3.0  # the likelihood is about ten times flatter along a log width
_GAP_REACH = 2.0  # a level with a quarter of the rows then has a curvature near 1
Chart = Callable[[Array, Array], Point]  # (coordinates, lift) -> point


class Held(NamedTuple):
    """The values at which parameters are held, in standardised units; NaN marks a free one."""

    loc: Vector
    scale: Vector
    skew: Vector
    tail: Tails
    correlation: Matrix
    slopes: Slopes  # (p, covariates)
    margins: Shape | None = None
    levels: Vector | None = None  # how many a column has, if any; such a column's Ω is held at 1


def hold(held: Array, free: Array) -> Array:
    """The held values, and the free ones where those are NaN."""
    return jnp.where(jnp.isnan(held), free, held)


def _move_location(anchor: Point, held: Held, steps: Array) -> tuple[Array, Array]:
    moves = apply(anchor.factor, steps.reshape(len(anchor.loc), -1))
    loc, slopes = anchor.loc + moves[:, 0], anchor.slopes + moves[:, 1:]
    return hold(held.loc, loc), hold(held.slopes, slopes)


def _move_tail(form: Form, anchor: Point, steps: Array, lift: Tails) -> Tails:
    unit = form.tail_unit(anchor.factor)
    return unit * (jnp.square(jnp.sqrt(anchor.tail / unit) + 0.5 * steps) + lift)


def margin_steps(margins: Flexible | None) -> int:
    """How many coordinates the margins have."""
    if margins is None:
        return 0
    gaps = 0 if margins.steps is None else margins.steps.fitted.shape[1] - 1
    return (len(Shape._fields) + gaps) * len(margins.center)


def move_thresholds(anchor: Thresholds, held: Held, steps: Array) -> Thresholds:
    """The first stays at 0, and the gaps between them move by proportion."""
    assert held.levels is not None
    is_free = np.arange(steps.shape[1])[None] + 2 < held.levels[:, None]
    gaps = jnp.diff(anchor.fitted) * jnp.exp(jnp.where(is_free, steps, 0))
    return anchor._replace(fitted=jnp.pad(jnp.cumsum(gaps, axis=1), ((0, 0), (1, 0))))


def move_margins(anchor: Flexible | None, held: Held, steps: Array) -> Flexible | None:
    """Like a tail, a bend's odds are the square of a coordinate, so that it can reach 0."""
    if anchor is None or held.margins is None:
        return None
    steps = steps.reshape(-1, len(anchor.center))
    start, step = anchor.shape, Shape(*steps[: len(Shape._fields)])
    if anchor.steps is not None:
        anchor = anchor._replace(
            steps=move_thresholds(anchor.steps, held, _GAP_REACH * steps[len(step) :].T)
        )
    odds = jnp.square(jnp.sqrt(start.bend / (1 - start.bend)) + step.bend)
    moved = Shape(
        odds / (1 + odds),
        start.asymmetry + step.asymmetry,
        start.lightness * jnp.exp(step.lightness),
        start.width * jnp.exp(_WIDTH_REACH * step.width),
    )
    return anchor._replace(shape=jax.tree.map(hold, held.margins, moved))


def triangle(values: Array, size: int, offset: int) -> Array:
    """A lower triangular matrix filled by rows."""
    position = np.full((size, size), len(values))
    position[np.tril_indices(size, offset)] = np.arange(len(values))
    return jnp.append(values, jnp.zeros(1, values.dtype))[position]


def dimension(anchor: Point, natural: bool, concentrated: bool) -> int:
    """The number of coordinates, held ones included."""
    size = len(anchor.loc)
    matrix = 0 if concentrated and not natural else size * (size + 1) // 2
    return 2 * size + anchor.slopes.size + len(anchor.tail) + margin_steps(anchor.margins) + matrix


def split(anchor: Point, x: Coordinates) -> list[Array]:
    """The steps of location, tail, slant or skew, margins, and whatever follows."""
    size = len(anchor.loc)
    ends = np.cumsum(
        [0, size + anchor.slopes.size, len(anchor.tail), size, margin_steps(anchor.margins)]
    )
    return [x[start:end] for start, end in zip(ends, [*ends[1:], len(x)], strict=True)]


def stiffened(anchor: Point, x: Coordinates, imagined: Array) -> Coordinates:
    """Shorter steps in Ω, whose curvature a prior's ``imagined`` rows for each real one add to."""
    *others, matrix = split(anchor, x)
    return jnp.concatenate([*others, matrix * lax.rsqrt(1 + imagined)])


def slant_chart(form: Form, anchor: Point, held: Held) -> Chart:
    """Steps in (loc, k, slant, Ω), whitened by the anchor's Ω.

    It can hold loc, slopes, k (so a tail of 0, or df), and slants at 0.
    """
    # A large slant moves by proportion, and the curvature along it falls off accordingly.
    reach = inverse_factor(anchor.factor).T * (1 + anchor.strength) ** 0.25

    def move(x: Coordinates, lift: Tails) -> Point:
        location, tail, slant, margins, matrix = split(anchor, x)
        factor = anchor.factor
        if len(matrix):
            step = triangle(matrix, len(factor), 0)
            factor = factor @ jnp.where(np.eye(len(factor), dtype=bool), jnp.exp(step), step)
        if held.levels is not None:
            factor = factor / jnp.where(held.levels > 0, row_norms(factor), 1)[:, None]
        return Point(
            *_move_location(anchor, held, location),
            hold(held.tail, _move_tail(form, anchor, tail, lift)),
            factor,
            hold(held.skew, anchor.slant + jnp.sum(reach * slant[None], axis=1)),
            move_margins(anchor.margins, held, margins),
        )

    return move


def correlation_factor(angles: Matrix, held: Array) -> Matrix:
    """A correlation's Cholesky factor from partial correlations tanh(angles), column by column.

    A held correlation decides its entry of the factor instead. The result is NaN where no
    correlation matrix agrees with both.
    """
    size = len(angles)
    rows = jnp.arange(size)

    def fill(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        factor, length = state  # length: what is left of each row's unit length
        is_held = ~jnp.isnan(held[:, j]) & (rows > j)
        needed = (jnp.nan_to_num(held[:, j]) - factor @ factor[j]) / (length[j] * length)
        needed = jnp.where(is_held, needed, 0.0)
        partial = jnp.where(is_held, needed, jnp.tanh(angles[:, j]))
        left = jnp.where(is_held, jnp.sqrt(1 - needed**2), 1 / jnp.cosh(angles[:, j]))
        column = length * jnp.where(rows == j, 1.0, partial)
        return (factor.at[:, j].set(column), length * left), None

    start = jnp.zeros_like(angles), jnp.ones(size, angles.dtype)
    return lax.scan(fill, start, rows)[0][0]


def partial_angles(factor: Matrix) -> Matrix:
    """The inverse of :func:`correlation_factor`."""
    xp, below = namespace(factor), np.tri(len(factor), k=-1, dtype=bool)
    after = xp.sqrt(xp.square(factor) @ below.astype(factor.dtype))
    return xp.where(below, xp.arcsinh(factor / xp.where(below, after, 1.0)), 0.0)


def natural_chart(anchor: Point, held: Held) -> Chart:
    """Steps in SNTH's own parameters, any of which can be held at any value."""
    start = snth_params(anchor)
    size = len(start.loc)
    factor = start.correlation_cholesky
    angles = partial_angles(factor)
    # An anchor that contradicts the held correlations falls back to no partial correlation.
    feasible = jnp.isfinite(correlation_factor(angles, held.correlation)).all()
    angles = jnp.where(feasible, angles, 0.0)
    skew_reach = factor * (1 + anchor.strength) ** 0.25

    def move(x: Coordinates, lift: Tails) -> Point:
        location, tail, skew, margins, rest = split(anchor, x)
        loc, slopes = _move_location(anchor, held, location)
        scale = hold(held.scale, start.scale * jnp.exp(rest[:size]))
        skew = hold(held.skew, (start.skew + skew_reach @ skew) * start.scale / scale)
        tail = hold(held.tail, scale**2 * _move_tail(SNTH, anchor, tail, lift))
        moved = correlation_factor(angles + triangle(rest[size:], size, -1), held.correlation)
        point = snth_point(Params(loc, scale, moved, skew, tail), slopes)
        return point._replace(margins=move_margins(anchor.margins, held, margins))

    return move
