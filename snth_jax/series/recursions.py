"""The recursions of a series, in NumPy or in JAX. Rows run along the last axis, in time order.

Given the rows, each is linear:  state after a row = kept · state before it + added.  So all but
that one product is computed for every row at once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.special.arrays import AnyArray, namespace


class Update(NamedTuple):
    """What each row does to a state."""

    kept: AnyArray
    added: AnyArray

    def of(self, state: AnyArray) -> AnyArray:
        """The states that follow these, if each has a row of its own."""
        return self.kept * state + self.added


def _in_turn(update: Update, reverse: bool) -> Array:
    """The state after each row, starting from 0. In ``reverse`` the last row comes first."""

    def step(state: Array, row: Update) -> tuple[Array, Array]:
        return row.of(state), row.of(state)

    rows = Update(*(jnp.moveaxis(a, -1, 0) for a in update))
    after = lax.scan(step, jnp.zeros_like(rows.added[0]), rows, reverse=reverse)[1]
    return jnp.moveaxis(after, 0, -1)


def _by_halves(update: Update, reverse: bool) -> Array:
    """As :func:`_in_turn`, in log(rows) steps: an accelerator pays for each step of a loop."""

    def joined(early: Update, late: Update) -> Update:
        return Update(late.kept * early.kept, late.of(early.added))

    return lax.associative_scan(joined, update, reverse, axis=update.added.ndim - 1).added


@partial(jax.jit, static_argnums=1)
def _from_zero(update: Update, reverse: bool) -> Array:
    on_cpu = partial(_in_turn, reverse=reverse)
    elsewhere = partial(_by_halves, reverse=reverse)
    return lax.platform_dependent(update, cpu=on_cpu, default=elsewhere)


def _solved(update: Update, first: Array) -> Array:
    """The states, as the solution of  state − kept · previous state = added.

    The derivative of such a system is the same recursion, run backwards. That compiles and runs
    quicker than differentiating each step of a loop.
    """
    # The first state is what a row before all others adds to a state of 0.
    added = jnp.concatenate([first[..., None], update.added], axis=-1)
    nothing = jnp.zeros((*update.kept.shape[:-1], 1), update.kept.dtype)
    kept = jnp.concatenate([nothing, update.kept], axis=-1)
    kept_by_next = jnp.concatenate([update.kept, nothing], axis=-1)
    return lax.custom_linear_solve(
        lambda states: states - kept * jnp.roll(states, 1, axis=-1),
        added,
        solve=lambda _, given: _from_zero(Update(kept, given), False),
        transpose_solve=lambda _, given: _from_zero(Update(kept_by_next, given), True),
    )


def states(update: Update, first: AnyArray) -> AnyArray:
    """The state before each row, and after the last."""
    if namespace(*update, first) is jnp:
        return _solved(update, jnp.asarray(first, update.added.dtype))
    history = [first]
    for row in zip(*(np.moveaxis(a, -1, 0) for a in update), strict=True):
        history.append(Update(*row).of(history[-1]))
    return np.moveaxis(np.array(history), 0, -1)


def squares(shocks: AnyArray) -> AnyArray:
    """Each cell's news: its square, and along a new first axis the part that is from a fall."""
    return namespace(shocks).stack([shocks * shocks, (shocks < 0) * shocks * shocks])


def row_squares(shocks: AnyArray, known: AnyArray) -> AnyArray:
    """The same for each whole row, from its mean size, which one wild column moves but little."""
    xp = namespace(shocks)
    sizes = known * abs(shocks)
    means = xp.stack([sizes, (shocks < 0) * sizes]).sum(axis=1) / xp.maximum(known.sum(0), 1)[None]
    return (means * means[:1])[:, None]


def gjr(
    alpha: AnyArray, gamma: AnyArray, beta: AnyArray, news: AnyArray, known: AnyArray
) -> Update:
    """Glosten, Jagannathan and Runkle's recursion, of a variance that is 1 on average.

    ``news`` (2, p, rows) are the :func:`squares` of shocks with a mean square of 1. One that is not
    ``known`` counts as what was expected.
    """
    alpha = alpha[:, None]
    gamma = gamma[:, None]
    beta = beta[:, None]
    kept = beta + (alpha + gamma / 2) * (1 - known)
    added = alpha * news[0] + gamma * news[1]
    return Update(kept, 1 - alpha - gamma / 2 - beta + known * added)


def dcc(a: AnyArray, b: AnyArray, target: AnyArray, products: AnyArray) -> Update:
    """Engle's recursion of a packed matrix, from each row's packed ``products``."""
    kept = b * namespace(b, products).ones_like(products[:1])
    return Update(kept, (1 - a - b) * target[:, None] + a * products)
