"""The recursions of a series, in NumPy or in JAX. Rows run along the last axis, in time order.

Given the rows, each is linear:  state after a row = kept · state before it + added.  So all but
that one product is computed for every row at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special.arrays import Values, namespace, scan


class Update(NamedTuple):
    """What each row does to a state."""

    kept: Values
    added: Values

    def of(self, state: Values) -> Values:
        """The states that follow these, if each has a row of its own."""
        return self.kept * state + self.added


def _in_turn(update: Update, first: Values) -> Values:
    xp = namespace(*update, first)
    kept, added = (xp.moveaxis(a, -1, 0) for a in update)
    each = (kept, added) if xp is jnp else zip(kept, added, strict=True)
    after = scan(lambda state, own: (Update(*own).of(state),) * 2, first, each)[1]
    return xp.moveaxis(after.reshape(added.shape), 0, -1)


def _by_halves(update: Update, first: Array) -> Array:
    """The same in log(rows) steps: an accelerator pays microseconds for each step of a loop."""

    def joined(early: Update, late: Update) -> Update:
        return Update(late.kept * early.kept, late.of(early.added))

    return lax.associative_scan(joined, update, axis=first.ndim).of(first[..., None])


def states(update: Update, first: Values) -> Values:
    """The state before each row, and after the last."""
    if (xp := namespace(*update, first)) is jnp:
        first = jnp.asarray(first, update.added.dtype)
        after = lax.platform_dependent(update, first, cpu=_in_turn, default=_by_halves)
    else:
        after = _in_turn(update, first)
    return xp.concatenate([first[..., None], after], axis=-1)


def gjr(weights: Sequence[Values], spillover: Values, shocks: Values, unknown: Values) -> Update:
    """Glosten, Jagannathan and Runkle's recursion, of a variance that is 1 on average.

    ``shocks`` (p, rows) have a mean square of 1. An ``unknown`` one counts as what was expected.
    The share ``spillover`` of each square is replaced by the mean square of its row.
    """
    (alpha, gamma, beta), xp = (own[:, None] for own in weights), namespace(shocks, *weights)
    known = xp.ones_like(shocks) - unknown
    count = xp.maximum(known.sum(axis=0), 1)

    def shared(squares: Values) -> Values:
        return known * (squares + spillover * (((known * squares).sum(0) / count)[None] - squares))

    news = alpha * shared(shocks * shocks) + gamma * shared((shocks < 0) * shocks * shocks)
    kept = beta + (alpha + gamma / 2) * (1 - known)
    return Update(kept, 1 - alpha - gamma / 2 - beta + news)


def dcc(a: Values, b: Values, target: Values, products: Values) -> Update:
    """Engle's recursion of a packed matrix, from each row's packed ``products``."""
    kept = b * namespace(b, products).ones_like(products[:1])
    return Update(kept, (1 - a - b) * target[:, None] + a * products)
