"""Coordinates around an anchor point, scaled so that the curvature starts near the identity.

First come the steps of the parts' parameters. Then each member has those of its log share (in a
mixture), loc, tail, slant, and Ω unless that is concentrated out.

A tail is the square of a coordinate, so it can reach 0. ``lift`` is added to the tails and is 0 in
a search: the gradient with respect to it is the one-sided derivative at the bound.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.engine.parts import of_each
from snth_jax.engine.points import Fields, Point, for_members, taken
from snth_jax.engine.settings import Held, Model, Setting, hold
from snth_jax.kernels.forms import SNTH, Form, snth_member, snth_params
from snth_jax.kernels.members import Member
from snth_jax.kernels.params import Params
from snth_jax.special.arrays import namespace, on_host
from snth_jax.special.linalg import apply, inverse_factor, row_norms
from snth_jax.special.shapes import Coordinates, Matrix, Tails

_MemberChart = Callable[[list[Array], Array], Member]  # (steps by kind, lift) -> member


def _widths(anchor: Point) -> list[int]:
    """How many coordinates a member has for its share, loc, tail and slant."""
    size = anchor.members.loc.shape[1]
    return [int(anchor.is_mixture), size, anchor.members.tail.shape[1], size]


def dimension(anchor: Point, concentrated: bool = False) -> int:
    """The number of coordinates, held ones included."""
    count, size = anchor.members.loc.shape
    each = sum(_widths(anchor)) + (0 if concentrated else size * (size + 1) // 2)
    return sum(value.size for value in anchor.values.values()) + count * each


def split(anchor: Point, x: Coordinates) -> tuple[Fields, Array]:
    """The parts' steps, shaped like their values; and the members' steps, in a row for each."""
    steps, start = {}, 0
    for name, value in sorted(anchor.values.items()):
        steps[name], start = x[start : start + value.size].reshape(value.shape), start + value.size
    return steps, x[start:].reshape(len(anchor.log_shares), -1)


def tail_positions(anchor: Point) -> np.ndarray:
    """Say which coordinates move the members' tails, in the shape of those tails."""
    first, last = np.cumsum(_widths(anchor))[1:3]
    positions = on_host(np.arange(dimension(anchor)), float)
    return np.asarray(split(anchor, positions)[1][:, first:last], int)


def _shares(anchor: Point) -> Array:
    xp = namespace(anchor.log_shares)
    return xp.exp(xp.where(anchor.in_use, anchor.log_shares, 0))


def stiffened(anchor: Point, x: Coordinates, imagined: Array) -> Coordinates:
    """Shorten the steps in Ω, which is stiffer by a prior's ``imagined`` rows for each real one."""
    xp = namespace(x, imagined)
    steps = split(anchor, x)[1]
    is_matrix = np.arange(steps.shape[1])[None] >= sum(_widths(anchor))
    steps = steps / xp.sqrt(1 + xp.where(is_matrix, imagined / _shares(anchor)[:, None], 0))
    return xp.concatenate([x[: len(x) - steps.size], steps.ravel()])


def _move_loc(anchor: Member, held: Held, steps: Array) -> Array:
    return hold(held.loc, anchor.loc + apply(anchor.factor, steps[:, None])[:, 0])


def _move_tail(form: Form, anchor: Member, steps: Array, lift: Tails) -> Tails:
    unit = form.tail_unit(anchor.factor)
    return unit * (jnp.square(jnp.sqrt(anchor.tail / unit) + 0.5 * steps) + lift)


def triangle(values: Array, size: int, offset: int) -> Array:
    """A lower triangular matrix filled by rows."""
    position = np.full((size, size), len(values))
    position[np.tril_indices(size, offset)] = np.arange(len(values))
    return jnp.append(values, jnp.zeros(1, values.dtype))[position]


def _slant_chart(form: Form, anchor: Member, held: Held) -> _MemberChart:
    """Steps in (loc, k, slant, Ω), whitened by the anchor's Ω.

    It can hold loc, k (so a tail of 0, or df), and slants at 0.
    """
    # A large slant moves by proportion, and the curvature along it falls off accordingly.
    reach = inverse_factor(anchor.factor).T * (1 + anchor.strength) ** 0.25

    def move(steps: list[Array], lift: Tails) -> Member:
        (loc, tail, slant, matrix), factor = steps, anchor.factor
        if len(matrix):
            step = triangle(matrix, len(factor), 0)
            factor = factor @ jnp.where(np.eye(len(factor), dtype=bool), jnp.exp(step), step)
        if held.unit_variance is not None:
            factor = factor / jnp.where(held.unit_variance > 0, row_norms(factor), 1)[:, None]
        return Member(
            _move_loc(anchor, held, loc),
            hold(held.tail, _move_tail(form, anchor, tail, lift)),
            factor,
            hold(held.skew, anchor.slant + jnp.sum(reach * slant[None], axis=1)),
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
    """The artanh of the partial correlations that a correlation's Cholesky factor has."""
    xp = namespace(factor)
    below = np.tri(len(factor), k=-1, dtype=bool)
    after = xp.sqrt(xp.square(factor) @ below.astype(factor.dtype))
    return xp.where(below, xp.arcsinh(factor / xp.where(below, after, 1.0)), 0.0)


def _natural_chart(anchor: Member, held: Held) -> _MemberChart:
    """Steps in SNTH's own parameters, any of which can be held at any value."""
    start = snth_params(anchor)
    size = len(start.loc)
    factor = start.correlation_cholesky
    angles = partial_angles(factor)
    # An anchor that contradicts the held correlations falls back to no partial correlation.
    feasible = jnp.isfinite(correlation_factor(angles, held.correlation)).all()
    angles = jnp.where(feasible, angles, 0.0)
    skew_reach = factor * (1 + anchor.strength) ** 0.25

    def move(steps: list[Array], lift: Tails) -> Member:
        loc, tail, skew, rest = steps
        scale = hold(held.scale, start.scale * jnp.exp(rest[:size]))
        skew = hold(held.skew, (start.skew + skew_reach @ skew) * start.scale / scale)
        tail = hold(held.tail, scale**2 * _move_tail(SNTH, anchor, tail, lift))
        moved = correlation_factor(angles + triangle(rest[size:], size, -1), held.correlation)
        return snth_member(Params(_move_loc(anchor, held, loc), scale, moved, skew, tail))

    return move


def chart(
    model: Model, setting: Setting, anchor: Point, linear_tails: bool = False
) -> Callable[[Coordinates, Array], Point]:
    """Make the function that takes coordinates and a lift to a point near ``anchor``.

    With ``linear_tails``, as a curvature needs, a tail's step is its lift, and a 0 stays put.
    """

    def member_chart(member: Member) -> _MemberChart:
        held = setting.held
        if linear_tails:
            held = held._replace(tail=jnp.where(member.tail == 0, 0.0, held.tail))
        if model.natural:
            return _natural_chart(member, held)
        return _slant_chart(model.form, member, held)

    # A single law's chart is made here, once for all the steps of a run.
    only = None if anchor.is_mixture else member_chart(anchor.member(0))
    largest = anchor.member(jnp.argmax(anchor.log_shares) if anchor.is_mixture else 0)

    def move(x: Coordinates, lift: Array) -> Point:
        steps, by_member = split(anchor, x)
        # A component's curvature grows with its share of the rows.
        if anchor.is_mixture:
            by_member = by_member * lax.rsqrt(_shares(anchor))[:, None]
        share, loc, tail, *rest = jnp.split(by_member, np.cumsum(_widths(anchor)), axis=1)
        tail, lift = (jnp.zeros_like(tail), tail) if linear_tails else (tail, lift)
        moved = of_each(setting.parts, "moved", anchor.values, steps, largest.factor)
        values = {name: hold(setting.held.values[name], value) for name, value in moved.items()}
        if only is not None:
            member = only(*taken(([loc, tail, *rest], lift), 0))
            return Point(anchor.log_shares, taken(member, None), values)
        members = for_members(
            lambda member, *its: member_chart(member)(*its),
            anchor.members,
            [loc, tail, *rest],
            lift,
        )
        logits = anchor.log_shares + share[:, 0]
        return Point(logits - jnp.log(jnp.exp(logits).sum()), members, values)

    return move
