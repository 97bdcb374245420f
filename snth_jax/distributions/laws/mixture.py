"""A mixture of distributions, whose members lie along the first axis of one batched distribution.

The same class holds the few components of a fitted mixture, the hundreds of draws of a posterior,
and the lattice points over which a conditional distribution is averaged. So neither the Python
code nor a compiled program grows with the number of members.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import field
from functools import cached_property, partial, reduce, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.distributions.laws.base import STATIC, Cells, Law, Shape, Sides, pytree
from snth_jax.distributions.laws.discrete import snapped
from snth_jax.distributions.laws.keys import RowKey, uniform_choices
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.meshes import on_any_mesh
from snth_jax.special.roots import mixture_quantile

_UNROLLED = 16  # members; a sum over more is one reduction, which compiles sooner
# Members are asked in groups that have about so many values. A compiled kernel expands each value
# into the nodes of an integral, so its groups are smaller.
_VALUES_ON_HOST = 1 << 18
_VALUES_IN_JAX = 1 << 14
_NODES = 256  # about the values that the moment of one cell needs
_Method = TypeVar("_Method", bound=Callable[..., object])


def _jitted_unless_on_host(*static_positions: int) -> Callable[[_Method], _Method]:
    """Compile a method that loops over members. Without ``jit``, each call would compile anew."""

    def decorate(method: _Method) -> _Method:
        compiled = jax.jit(on_any_mesh(method), static_argnums=static_positions)

        @wraps(method)
        def dispatch(self: Law, *arguments: object) -> object:
            return (method if self.runs_on_host else compiled)(self, *arguments)

        return cast(_Method, dispatch)

    return decorate


@pytree
class Mixture(Law):
    """Each row comes from one of the ``members``, with probability exp(``log_shares``).

    Attributes:
        log_shares: Of shape (..., members).
        members: One distribution, each of whose arrays has a first axis of members. After that
            axis, all its arrays have equally many batch axes.
        per_draw: How many consecutive members belong to each draw of the parameters, whose total
            share no evidence changes. With 0, the members are not grouped so.
    """

    log_shares: AnyArray
    members: Law
    per_draw: int = field(default=0, metadata=STATIC)

    @classmethod
    def of(cls, log_shares: AnyArray, laws: Sequence[Law], per_draw: int = 0) -> "Mixture":
        """Make the mixture of separate distributions, which are of one kind and one shape."""
        template = laws[0].with_batch_rank(len(laws[0].shape) - 1)

        def stack(like: AnyArray, *arrays: AnyArray) -> AnyArray:
            return namespace(*arrays).stack(arrays).reshape(len(laws), *like.shape)

        return cls(log_shares, jax.tree.map(stack, template, *laws), per_draw)

    @property
    def member_count(self) -> int:
        """How many members it has."""
        return int(self.log_shares.shape[-1])

    @cached_property
    def shape(self) -> Shape:
        return np.broadcast_shapes((*self.log_shares.shape[:-1], 1), self.members.shape[1:])

    @property
    def is_sampled(self) -> bool:
        return self.members.is_sampled

    @property
    def runs_on_host(self) -> bool:
        return self.members.runs_on_host

    @property
    def _first(self) -> Law:
        """The first member of the first row, for what all have in common."""
        return self.members.at_index((0,) * (len(self.members.shape) - 1))

    @property
    def bounds(self) -> Sides:
        return self._first.bounds

    def components(self) -> tuple[AnyArray, tuple[Law, ...]]:
        return self.log_shares, tuple(map(self.members.at_index, range(self.member_count)))

    def stacked(self) -> tuple[AnyArray, Law]:
        return self.log_shares, self.members

    # Asking the members.

    def members_for(self, shape: Shape) -> Law:
        """The members, with the axes that they need to broadcast against values of this shape."""
        missing_count = max(len(shape), len(self.shape)) + 1 - len(self.members.shape)
        if not missing_count:
            return self.members
        return self.members.at_index((slice(None), *[None] * missing_count))

    def _ask(self, question: Callable[[Law], Any], about: object = None, cost: int = 1) -> Any:
        """Ask every member. The answers run over the members along a new last axis.

        ``about`` holds the arrays of shape (..., p) that the question is about, and ``cost`` says
        how many values it needs for each of their cells.
        """
        shape = np.broadcast_shapes(self.shape, *map(np.shape, jax.tree.leaves(about)))
        values_per_member = max(math.prod(shape), 1) * cost
        if not self.runs_on_host:
            at_once = _largest_divisor(self.member_count, _VALUES_IN_JAX // values_per_member)
            answers = lax.map(question, self.members, batch_size=at_once if at_once > 1 else None)
            return jax.tree.map(lambda answer: jnp.moveaxis(answer, 0, -1), answers)
        members = self.members_for(shape)
        at_once = max(_VALUES_ON_HOST // values_per_member, 1)
        by_group = [
            question(members.at_index(slice(first, first + at_once)))
            for first in range(0, self.member_count, at_once)
        ]
        return jax.tree.map(lambda *groups: np.moveaxis(np.concatenate(groups), 0, -1), *by_group)

    def _average(self, values: AnyArray, event_rank: int) -> AnyArray:
        """Average over the members, which follow the batch axes and ``event_rank`` more."""
        xp = namespace(self.log_shares)
        shares = xp.expand_dims(xp.exp(self.log_shares), tuple(range(-1 - event_rank, -1)))
        return (values * shares).sum(axis=-1)

    # Probabilities.

    def _joint(self, cells: Cells) -> AnyArray:
        return self._ask(lambda member: member.log_prob(cells), cells) + self.log_shares

    @_jitted_unless_on_host()
    def log_prob(self, cells: Cells) -> AnyArray:
        return _log_sum(self._joint(cells))

    @_jitted_unless_on_host()
    def log_membership(self, cells: Cells) -> AnyArray:
        """The log-probability that each row came from each member, along a last axis.

        A posterior's draws stay equally likely. That is exact for the rows that were fitted, and a
        new row would reweight the draws only as much as one more row of data does.
        """
        if self.per_draw == 1:
            rows = np.broadcast_shapes(self.shape, cells.lower.shape)[:-1]
            return np.broadcast_to(self.log_shares, (*rows, self.member_count))
        joint = self._joint(cells)
        per_draw = self.per_draw or self.member_count
        draw_count = self.member_count // per_draw
        by_draw = joint.reshape(*joint.shape[:-1], draw_count, per_draw)
        within_draw = by_draw - _log_sum(by_draw)[..., None]
        return within_draw.reshape(joint.shape) - math.log(draw_count)

    @_jitted_unless_on_host()
    def log_tails(self, y: AnyArray) -> Sides:
        below, above = self._ask(lambda member: member.log_tails(y), y)
        log_shares = self.log_shares[..., None, :]
        return _log_sum(below + log_shares), _log_sum(above + log_shares)

    @_jitted_unless_on_host(3)
    def box(self, lower: AnyArray | None, upper: AnyArray | None, effort: float) -> AnyArray:
        """The probability of a rectangle. ``effort`` scales the points of its integral."""
        boxes = self._ask(lambda member: member.box(lower, upper, effort), (lower, upper), _NODES)
        return self._average(boxes, 0)

    def solve_for_quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        """Find y with log P(Y ≤ y) = ``log_mass`` where ``sign`` is 1, and else log P(Y > y).

        It lies between the members' quantiles. The result has no derivatives.
        """
        of_members = self._ask(lambda member: member.quantile(log_mass, sign), (log_mass, sign))
        xp = namespace(of_members)
        shape = np.broadcast_shapes(of_members.shape, (*self.shape, 1))
        of_members = xp.moveaxis(xp.broadcast_to(of_members, shape), -1, 0)
        # A row that no member can produce has NaN as its shares, and so as its quantiles.
        of_members = xp.where(xp.isnan(self.log_shares[..., :1]), np.nan, of_members)
        return mixture_quantile(self.log_tails, of_members, log_mass, sign)

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        solve = Mixture.solve_for_quantile if self.runs_on_host else _differentiable_quantile
        roots = solve(self, log_mass, sign)
        if not isinstance(self.members, Mapped):
            return roots
        return snapped(self._first.maps, roots)  # type: ignore[attr-defined]

    # Draws.

    def chosen(self, key: Array | RowKey, shape: Shape) -> AnyArray:
        """The member of each of the draws that :meth:`sample` makes with this key."""
        passed = namespace(self.log_shares).exp(self.log_shares).cumsum(axis=-1)[..., :-1]
        return (uniform_choices(key, shape)[..., None] > passed).sum(axis=-1)

    def sample(self, key: Array | RowKey, shape: Shape) -> AnyArray:
        chosen = self.chosen(key, shape)
        if not isinstance(key, RowKey):
            return _draws_in_jax(self.members, chosen, key)
        # The members may share their noise, since each row takes only one of them.
        draws = np.array([member.sample(key, shape) for member in self.components()[1]])
        return np.take_along_axis(draws, chosen[None, ..., None], 0)[0]

    # Other distributions.

    def marginal(self, columns: tuple[int, ...]) -> "Mixture":
        is_numpy = namespace(*jax.tree.leaves(self.members)) is np
        if is_numpy and len(self.members.shape) == 2:  # one at a time, they need no compiler
            marginals = [member.marginal(columns) for member in self.components()[1]]
            return Mixture.of(self.log_shares, marginals, self.per_draw)
        return self.but(members=self.members.marginal(columns))

    def conditional(self, columns: tuple[int, ...], values: AnyArray) -> "Mixture":
        members = self.members_for(values.shape).conditional(columns, values)
        log_shares = self.marginal(columns).log_membership(Cells(values))
        return self.but(log_shares=log_shares, members=members)

    def given(self, cells: Cells) -> "Mixture":
        members = self.members_for(cells.lower.shape).given(cells)
        return self.but(log_shares=self.log_membership(cells), members=members)

    # Moments.

    @_jitted_unless_on_host()
    def tail_indices(self) -> Sides:
        left, right = self._ask(lambda member: member.tail_indices())
        return left.min(axis=-1), right.min(axis=-1)

    def nodes(self, rank: int, paired: bool = False) -> tuple[AnyArray, AnyArray]:
        """Join the members' quadrature points, and multiply their weights by the shares."""
        values, weights = self.members_for((1,) * rank).nodes(rank + 1, paired)
        xp = namespace(self.log_shares, values)
        new_axes = tuple(range(rank - self.log_shares.ndim))
        shares = xp.expand_dims(xp.exp(self.log_shares), new_axes)
        weights = weights * xp.moveaxis(shares, -1, 0)[..., None]
        return values.reshape(-1, *values.shape[2:]), weights.reshape(-1, *weights.shape[2:])

    @_jitted_unless_on_host(1)
    def moment(self, order: int, center: AnyArray) -> AnyArray:
        moments = self._ask(lambda member: member.moment(order, center), center, _NODES)
        return self._average(moments, 1)

    @_jitted_unless_on_host()
    def covariance(self) -> AnyArray:
        gaps = self._ask(lambda member: member.mean(), cost=_NODES) - self.mean()[..., None]
        between = gaps[..., None, :] * gaps[..., None, :, :]
        within = self._ask(lambda member: member.covariance(), cost=_NODES**2)
        return self._average(within + between, 2)


def _log_sum(terms: AnyArray) -> AnyArray:
    """log Σ exp over the last axis."""
    if namespace(terms) is np:
        return np.logaddexp.reduce(terms, axis=-1)
    if terms.shape[-1] > _UNROLLED:
        return jax.nn.logsumexp(terms, axis=-1)
    return reduce(jnp.logaddexp, jnp.moveaxis(terms, -1, 0))


def _largest_divisor(count: int, most: int) -> int:
    """Find the largest group size, up to ``most``, that leaves no remainder to compile."""
    return max(size for size in range(1, max(min(most, count), 1) + 1) if count % size == 0)


@jax.jit
def _draws_in_jax(members: Law, chosen: Array, key: Array) -> Array:
    """Draw once from each ``chosen`` member. The last axes of ``chosen`` are the batch's."""
    batch_rank = len(members.shape) - 2
    places = np.indices(chosen.shape, sparse=True)[chosen.ndim - batch_rank :]

    def draw(key: Array, member: Array, *place: Array) -> Array:
        def pick(array: Array) -> Array:
            # An axis of length 1 serves all places along it.
            wrapped = (index % size for index, size in zip(place, array.shape[1:], strict=False))
            return array[member, *wrapped]

        return jax.tree.map(pick, members).sample(key, ())

    flat_places = [jnp.broadcast_to(place, chosen.shape).ravel() for place in places]
    draws = jax.vmap(draw)(jax.random.split(key, chosen.size), chosen.ravel(), *flat_places)
    return draws.reshape(*chosen.shape, members.shape[-1])


@jax.jit
@on_any_mesh
def _differentiable_quantile(law: Mixture, log_mass: Array, sign: Array) -> Array:
    """Solve for the quantile, and give it the derivatives of the equation that it solves."""
    fixed, target = lax.stop_gradient((law, log_mass))
    root = fixed.solve_for_quantile(target, sign)
    finite_root = jnp.where(jnp.isfinite(root), root, 0.0)

    def excess(law: Mixture, y: Array) -> Array:
        return jnp.where(jnp.isfinite(root), jnp.where(sign > 0, *law.log_tails(y)) - log_mass, y)

    slope = jax.jvp(partial(excess, fixed), (finite_root,), (jnp.ones_like(root),))[1]
    slope = jnp.where(slope == 0, jnp.inf, slope)  # the cdf is flat beside a point mass
    change = excess(law, finite_root)
    return root - (change - lax.stop_gradient(change)) / lax.stop_gradient(slope)
