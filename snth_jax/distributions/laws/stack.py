"""A mixture of hundreds of laws, which are held as one, so that a program does not grow with them.

It is the law of a row given an interval, or under a posterior's draws.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.distributions.laws.base import Law, Shape, Sides, pytree
from snth_jax.distributions.laws.discrete import snapped
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.special.arrays import Values
from snth_jax.special.batches import broadcast

_AT_ONCE = 8  # members, so that memory is a few times that of one law
_ROWS_AT_ONCE = 32  # in a moment, for which each row may need hundreds of nodes


@pytree
class Stack(Mixture):
    """Its one entry of ``laws`` is a mapped law, each of whose arrays has more leading axes.

    The first runs over the members. The others are the batch's, or of length 1 where it shares.
    """

    laws: tuple[Mapped]

    @property
    def _first(self) -> Mapped:
        """One member, for what all have in common."""
        return jax.tree.map(lambda a: a[(0,) * self.log_shares.ndim], self.laws[0])

    @property
    def shape(self) -> Shape:
        return (*self.log_shares.shape[:-1], self.laws[0].base.shape[-1])

    @property
    def bounds(self) -> Sides:
        return self._first.bounds

    def stacked(self) -> tuple[Values, Law]:
        return self.log_shares, self.laws[0]

    def _over(self, ask: Callable[..., Any], law: Law, *rows: Any, group: int | None) -> Any:
        """``ask`` of each law in one member's batch, at its own rows; a ``group`` at a time."""
        rank = self.log_shares.ndim - 1
        (own, _), (leaves, tree) = jax.tree.flatten(law), jax.tree.flatten((law, *rows))
        dims = [a.ndim - rank for a in own] + [min(np.ndim(a), 1) for a in leaves[len(own) :]]
        arrays = [jnp.asarray(a) for a in leaves]
        return broadcast(lambda *a: ask(*jax.tree.unflatten(tree, a)), arrays, dims, group)

    def _by_member(self, ask: Callable[..., Any], *rows: Any, group: int | None = None) -> Any:
        over = partial(self._over, ask, group=group)
        return lax.map(lambda law: over(law, *rows), self.laws[0], batch_size=_AT_ONCE)

    def _each(self, ask: Callable[..., Any], *rows: Any) -> Any:
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), self._by_member(ask, *rows))

    # A loop over members would be traced and compiled again at every call, if it were not jitted.
    log_prob = jax.jit(Mixture.log_prob)
    log_tails = jax.jit(Mixture.log_tails)
    tail_indices = jax.jit(Mixture.tail_indices)
    covariance = jax.jit(Mixture.covariance)

    @partial(jax.jit, static_argnums=1)
    def moment(self, order: int, center: Values) -> Values:
        def of_member(law: Law, center: Values) -> Values:
            return law.moment(order, center)

        moments = self._by_member(of_member, center, group=_ROWS_AT_ONCE)
        return self._average(jnp.moveaxis(moments, 0, -1), 1)

    def quantile(self, log_mass: Array, sign: Array) -> Array:
        return snapped(self._first.maps, super().quantile(log_mass, sign))

    def sample(self, key: Array, shape: Shape) -> Array:
        chosen, rank = self.chosen(key, shape), self.log_shares.ndim - 1
        rows = np.indices(shape, sparse=True)[len(shape) - rank :]

        def draw(key: Array, member: Array, *row: Array) -> Array:
            def own(a: Values) -> Array:
                return jnp.asarray(a)[
                    member, *(i % n for i, n in zip(row, a.shape[1:], strict=False))
                ]

            return jax.tree.map(own, self.laws[0]).sample(key, ())

        flat = [jnp.broadcast_to(a, shape).ravel() for a in (chosen, *rows)]
        found = jax.vmap(draw)(jax.random.split(key, len(flat[0])), *flat)
        return found.reshape(*shape, self.shape[-1])

    def marginal(self, columns: tuple[int, ...]) -> "Stack":
        return self.but(laws=(self._by_member(lambda law: law.marginal(columns)),))

    def conditional(self, columns: tuple[int, ...], values: Values) -> Mixture:
        raise ValueError("this law has no conditional: pass those cells to `given` as well")


def stack_of(log_shares: Sequence[np.ndarray], laws: Sequence[Mapped]) -> Stack:
    """Join groups of members, which have log-shares (rows, members) and a base (members, rows).

    A group's maps serve all its members; and all rows, unless they have a batch.
    """

    def with_axes(law: Mapped, count: int) -> Mapped:
        def spread(own: Any) -> Any:
            added = (None,) * (3 - len(own.shape))
            return jax.tree.map(lambda a: np.repeat(np.asarray(a)[added], count, axis=0), own)

        return law.but(maps=tuple(map(spread, law.maps)))

    each = [with_axes(law, own.shape[1]) for law, own in zip(laws, log_shares, strict=True)]
    joined = jax.tree.map(lambda *own: np.concatenate(own), *each)
    return Stack(np.concatenate(log_shares, axis=1), (joined,))
