"""The optimiser's coordinates: a local parameterisation around an anchor point.

A run of the optimiser starts at a ``Point``, its anchor, where all coordinates are 0. They are
scaled so that the Hessian of the mean log-likelihood starts near the identity. A chart is the
function that takes coordinates back to parameters.

A component (``Member``) of the family SNTH is Y = loc + τ(U). The latent U has the skew-normal
density 2·φ(u; Ω)·Φ(slant·u), and τ(u) = u·exp(tail·u²/2) acts on each column. A skew-t has the same
location, Ω and slant, and the single tail 1/df. A ``Form`` holds one family's formulas.

The vector of coordinates begins with the steps in the parameters of the parts, which are the
fitted transformations of the data. Then each component has the steps in its log proportion (in a
mixture), its location, its tails, its slant, and its scale matrix Ω. Ω has no steps if it is
*concentrated* out, that is, replaced by its estimate given the other parameters.

A tail parameter is the square of a coordinate, so it can reach its bound of 0. ``lift`` is added
to the tails and is 0 in a search: the gradient with respect to it is the one-sided derivative at
the bound.

A ``Member`` holds Ω as its lower Cholesky ``factor``, and its ``strength`` is slantᵀ·Ω·slant. The
parts' parameters are a point's ``values``. ``Held`` gives the value of each fixed parameter and NaN
for a free one, and ``hold(held, free)`` writes the fixed values over the free ones. ``namespace``
returns NumPy for NumPy arrays, and ``jax.numpy`` otherwise.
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

# ([the steps in location, tails, slant and Ω], lift) -> the component that they lead to
_ComponentChart = Callable[[list[Array], Array], Member]


def _vector_sizes(anchor: Point) -> list[int]:
    """Return how many coordinates a component has for its proportion, location, tails and slant."""
    column_count = anchor.members.loc.shape[1]
    tail_count = anchor.members.tail.shape[1]
    return [int(anchor.is_mixture), column_count, tail_count, column_count]


def dimension(anchor: Point, concentrated: bool = False) -> int:
    """Return the number of coordinates, including those of fixed parameters.

    If Ω is ``concentrated`` out of the likelihood, it has none.
    """
    component_count, column_count = anchor.members.loc.shape
    matrix_size = 0 if concentrated else column_count * (column_count + 1) // 2
    per_component = sum(_vector_sizes(anchor)) + matrix_size
    part_count = sum(value.size for value in anchor.values.values())
    return part_count + component_count * per_component


def split(anchor: Point, x: Coordinates) -> tuple[Fields, Array]:
    """Split a vector of coordinates into the parts' steps and the components' steps.

    The parts' steps are shaped like their parameters. The components' steps form a matrix with one
    row for each component.
    """
    part_steps: Fields = {}
    start = 0
    for name, value in sorted(anchor.values.items()):
        end = start + value.size
        part_steps[name] = x[start:end].reshape(value.shape)
        start = end
    return part_steps, x[start:].reshape(len(anchor.log_shares), -1)


def tail_positions(anchor: Point) -> np.ndarray:
    """Return the indices of the coordinates that move the tails, as (components, tails)."""
    first, last = np.cumsum(_vector_sizes(anchor))[1:3]
    positions = on_host(np.arange(dimension(anchor)), float)
    _, by_component = split(anchor, positions)
    return np.asarray(by_component[:, first:last], int)


def _proportions(anchor: Point) -> Array:
    """Return the mixing proportions, with 1 for a spare component so that they can divide.

    A spare component has the proportion 0, and only pads a mixture to a standard size.
    """
    xp = namespace(anchor.log_shares)
    return xp.exp(xp.where(anchor.in_use, anchor.log_shares, 0))


def stiffened(anchor: Point, x: Coordinates, imagined: Array) -> Coordinates:
    """Shorten the steps in Ω, to offset the curvature that a shrinkage prior adds there.

    ``imagined`` is the prior's number of pseudo-observations for each real row.
    """
    xp = namespace(x, imagined)
    _, steps = split(anchor, x)
    is_matrix_step = np.arange(steps.shape[1])[None] >= sum(_vector_sizes(anchor))
    added_curvature = xp.where(is_matrix_step, imagined / _proportions(anchor)[:, None], 0)
    steps = steps / xp.sqrt(1 + added_curvature)
    part_steps = x[: len(x) - steps.size]
    return xp.concatenate([part_steps, steps.ravel()])


def _move_loc(anchor: Member, held: Held, steps: Array) -> Array:
    """Return the location after whitened steps, with its fixed entries in place."""
    shift = apply(anchor.factor, steps[:, None])[:, 0]  # factor @ steps
    return hold(held.loc, anchor.loc + shift)


def _move_tail(form: Form, anchor: Member, steps: Array, lift: Tails) -> Tails:
    """Return the tails after steps in their square roots, measured in the family's tail unit."""
    unit = form.tail_unit(anchor.factor)  # the size of a tail that changes the fit markedly
    root = jnp.sqrt(anchor.tail / unit) + 0.5 * steps
    return unit * (jnp.square(root) + lift)


def triangle(values: Array, size: int, offset: int) -> Array:
    """Return a lower triangular matrix that is filled with the values, row by row.

    The triangle includes the diagonal if ``offset`` is 0, and lies below it if that is -1.
    """
    index = np.full((size, size), len(values))  # outside the triangle, the index of an appended 0
    index[np.tril_indices(size, offset)] = np.arange(len(values))
    return jnp.append(values, jnp.zeros(1, values.dtype))[index]


def _slant_chart(form: Form, anchor: Member, held: Held) -> _ComponentChart:
    """Return the usual chart: steps in (location, tails, slant, Ω), whitened by the anchor's Ω.

    It can fix the location, slants at 0, and a ``Member``'s tail. For the skew-t that is 1/df. For
    SNTH it is h/scale² in the terms of :func:`_natural_chart`, so h can be fixed only at 0.
    """
    # The whitened slant is factorᵀ·slant, so this basis moves it by the steps times the last term.
    # That term lengthens the steps for a large slant, in which the likelihood is flatter.
    slant_basis = inverse_factor(anchor.factor).T * (1 + anchor.strength) ** 0.25

    def move(steps: list[Array], lift: Tails) -> Member:
        loc_steps, tail_steps, slant_steps, matrix_steps = steps
        factor = anchor.factor
        if len(matrix_steps):
            # The factor is multiplied by a triangular matrix with a positive diagonal, so that Ω
            # stays positive definite.
            change = triangle(matrix_steps, len(factor), 0)
            is_diagonal = np.eye(len(factor), dtype=bool)
            factor = factor @ jnp.where(is_diagonal, jnp.exp(change), change)
        # An ordinal column's diagonal entry of Ω is fixed at 1, as in a probit model.
        if held.unit_variance is not None:
            factor = factor / jnp.where(held.unit_variance > 0, row_norms(factor), 1)[:, None]
        loc = _move_loc(anchor, held, loc_steps)
        tail = hold(held.tail, _move_tail(form, anchor, tail_steps, lift))
        slant = anchor.slant + jnp.sum(slant_basis * slant_steps[None], axis=1)
        return Member(loc, tail, factor, hold(held.skew, slant))

    return move


def correlation_factor(angles: Matrix, held: Array) -> Matrix:
    """Return a correlation matrix's Cholesky factor, given the partial correlations tanh(angles).

    This is the C-vine construction of Lewandowski, Kurowicka and Joe (2009), column by column.
    Where ``held`` is not NaN, that fixed correlation decides the entry of the factor instead. The
    result has NaN if no correlation matrix agrees with both. Both arguments are square matrices,
    and ``angles`` is 0 on and above its diagonal.
    """
    size = len(angles)
    rows = jnp.arange(size)

    def fill_column(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        factor, length = state  # length: what the earlier columns leave of each row's unit length
        is_fixed = ~jnp.isnan(held[:, j]) & (rows > j)
        # Correlation (i, j) is factor[i]·factor[j] over the earlier columns, plus row i's partial
        # correlation times length[i]·length[j]. A fixed one is solved for that partial correlation.
        unexplained = jnp.nan_to_num(held[:, j]) - factor @ factor[j]
        needed = jnp.where(is_fixed, unexplained / (length[j] * length), 0.0)
        partial_correlation = jnp.where(is_fixed, needed, jnp.tanh(angles[:, j]))
        # Either branch is √(1 − partial_correlation²).
        remaining = jnp.where(is_fixed, jnp.sqrt(1 - needed**2), 1 / jnp.cosh(angles[:, j]))
        column = length * jnp.where(rows == j, 1.0, partial_correlation)
        return (factor.at[:, j].set(column), length * remaining), None

    empty_factor = jnp.zeros_like(angles)
    unit_lengths = jnp.ones(size, angles.dtype)
    (full_factor, _), _ = lax.scan(fill_column, (empty_factor, unit_lengths), rows)
    return full_factor


def partial_angles(factor: Matrix) -> Matrix:
    """Return the artanh of the partial correlations, given a correlation's Cholesky factor.

    They lie below the diagonal. This undoes :func:`correlation_factor`.
    """
    xp = namespace(factor)
    is_below = np.tri(len(factor), k=-1, dtype=bool)
    length_to_the_right = xp.sqrt(xp.square(factor) @ is_below.astype(factor.dtype))
    # For a partial correlation r, this ratio is r/√(1 − r²), which is sinh(artanh r).
    angles = xp.arcsinh(factor / xp.where(is_below, length_to_the_right, 1.0))
    return xp.where(is_below, angles, 0.0)


def _natural_chart(anchor: Member, held: Held) -> _ComponentChart:
    """Return a chart with steps in SNTH's own parameters, so any can be fixed at any value.

    In these, Y = loc + scale·Z·exp(h·Z²/2) in each column, and Z = skew·|N(0, 1)| + N(0, Ψ) for a
    correlation matrix Ψ. Here ``held.tail`` is h.
    """
    start = snth_params(anchor)
    size = len(start.loc)
    angles = partial_angles(start.correlation_cholesky)
    # An anchor that contradicts the fixed correlations falls back to no partial correlation.
    is_feasible = jnp.isfinite(correlation_factor(angles, held.correlation)).all()
    angles = jnp.where(is_feasible, angles, 0.0)
    skew_basis = start.correlation_cholesky * (1 + anchor.strength) ** 0.25

    def move(steps: list[Array], lift: Tails) -> Member:
        loc_steps, tail_steps, skew_steps, matrix_steps = steps
        # The steps in Ω are those of the log scales, followed by those of the angles.
        scale = hold(held.scale, start.scale * jnp.exp(matrix_steps[:size]))
        # The ratio of the scales keeps scale·skew in place when only the scale moves.
        skew = hold(held.skew, (start.skew + skew_basis @ skew_steps) * start.scale / scale)
        # A ``Member``'s tail is h/scale², so this gives h.
        tail = hold(held.tail, scale**2 * _move_tail(SNTH, anchor, tail_steps, lift))
        moved_angles = angles + triangle(matrix_steps[size:], size, -1)
        factor = correlation_factor(moved_angles, held.correlation)
        loc = _move_loc(anchor, held, loc_steps)
        return snth_member(Params(loc, scale, factor, skew, tail))

    return move


def chart(
    model: Model, setting: Setting, anchor: Point, linear_tails: bool = False
) -> Callable[[Coordinates, Array], Point]:
    """Return the function that takes coordinates and a lift to a point near ``anchor``.

    An information matrix needs ``linear_tails``. A tail is then linear in its coordinate, which
    takes the place of the lift, and a tail of 0 is fixed there. ``setting`` supplies the fixed
    values and the parts.
    """

    def component_chart(member: Member) -> _ComponentChart:
        held = setting.held
        if linear_tails:
            held = held._replace(tail=jnp.where(member.tail == 0, 0.0, held.tail))
        if model.natural:  # some fixed value is one that the usual chart cannot fix
            return _natural_chart(member, held)
        return _slant_chart(model.form, member, held)

    def move_component(member: Member, steps: list[Array], lift: Array) -> Member:
        return component_chart(member)(steps, lift)

    # A single distribution's chart is made here, once for all the steps of a run.
    single_chart = None if anchor.is_mixture else component_chart(anchor.member(0))
    # The parts scale their steps by the Ω of the component with the largest proportion.
    largest = anchor.member(jnp.argmax(anchor.log_shares) if anchor.is_mixture else 0)

    def move(x: Coordinates, lift: Array) -> Point:
        part_steps, by_component = split(anchor, x)
        if anchor.is_mixture:  # a component's curvature grows with its proportion of the rows
            by_component = by_component * lax.rsqrt(_proportions(anchor))[:, None]
        share_steps, loc_steps, tail_steps, slant_steps, matrix_steps = jnp.split(
            by_component, np.cumsum(_vector_sizes(anchor)), axis=1
        )
        if linear_tails:
            lift = tail_steps
            tail_steps = jnp.zeros_like(tail_steps)
        steps = [loc_steps, tail_steps, slant_steps, matrix_steps]

        # Each part's method ``moved`` gives its parameters after its steps.
        moved = of_each(setting.parts, "moved", anchor.values, part_steps, largest.factor)
        values = {name: hold(setting.held.values[name], value) for name, value in moved.items()}
        if single_chart is not None:
            # ``taken`` indexes each array: 0 drops the axis of components, and None restores it.
            member = single_chart(*taken((steps, lift), 0))
            return Point(anchor.log_shares, taken(member, None), values)
        members = for_members(move_component, anchor.members, steps, lift)  # a vmap over components
        logits = anchor.log_shares + share_steps[:, 0]
        log_shares = logits - jnp.log(jnp.exp(logits).sum())
        return Point(log_shares, members, values)

    return move
