"""The recursions of a series, in NumPy or in JAX. Rows run along the last axis, in time order.

Given the rows, each is linear:  state after a row = kept · state before it + added.  So all but
that one product is computed for every row at once.
"""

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
        after = _in_turn(update, first) if update.added.size else update.added
    return xp.concatenate([first[..., None], after], axis=-1)


def squares(shocks: Values) -> Values:
    """Each cell's news: its square, and along a new first axis the part that is from a fall."""
    return namespace(shocks).stack([shocks * shocks, (shocks < 0) * shocks * shocks])


def row_squares(shocks: Values, known: Values) -> Values:
    """The same for each whole row, from its mean size, which one wild column moves but little."""
    xp, sizes = namespace(shocks), known * abs(shocks)
    means = xp.stack([sizes, (shocks < 0) * sizes]).sum(axis=1) / xp.maximum(known.sum(0), 1)[None]
    return (means * means[:1])[:, None]


def gjr(alpha: Values, gamma: Values, beta: Values, news: Values, known: Values) -> Update:
    """Glosten, Jagannathan and Runkle's recursion, of a variance that is 1 on average.

    ``news`` (2, p, rows) are the :func:`squares` of shocks with a mean square of 1. One that is not
    ``known`` counts as what was expected.
    """
    alpha, gamma, beta = alpha[:, None], gamma[:, None], beta[:, None]
    kept, added = beta + (alpha + gamma / 2) * (1 - known), alpha * news[0] + gamma * news[1]
    return Update(kept, 1 - alpha - gamma / 2 - beta + known * added)


def dcc(a: Values, b: Values, target: Values, products: Values) -> Update:
    """Engle's recursion of a packed matrix, from each row's packed ``products``."""
    kept = b * namespace(b, products).ones_like(products[:1])
    return Update(kept, (1 - a - b) * target[:, None] + a * products)
