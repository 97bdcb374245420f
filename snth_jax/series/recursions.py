"""The recursions of GJR-GARCH and DCC, in NumPy or in JAX. Time runs along the last axis.

Once the innovations are given, both recursions are linear in their state:

    state after a row = kept · state before it + added

So :func:`gjr` and :func:`dcc` compute ``kept`` and ``added`` for all rows at once, as an
``Update``, and only :func:`states` has to go through the rows in order.
"""

from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.special.arrays import AnyArray, namespace

# For a function that returns the kind of array that it was given.
ArrayT = TypeVar("ArrayT", bound=AnyArray)


class Update(NamedTuple):
    """The coefficients of a linear recursion, with one entry along the last axis for each row."""

    kept: AnyArray  # the factor on the previous state
    added: AnyArray

    def of(self, state: ArrayT) -> ArrayT:
        """Take one step from ``state``. With several states, each takes its own row's step."""
        return cast(ArrayT, self.kept * state + self.added)


def _sequential(update: Update, reverse: bool) -> Array:
    """Return the state after each row, starting from 0, by a loop over the rows.

    With ``reverse`` the recursion runs from the last row to the first.
    """

    def step(state: Array, row: Update) -> tuple[Array, Array]:
        return row.of(state), row.of(state)

    rows = Update(*(jnp.moveaxis(coefficients, -1, 0) for coefficients in update))
    _, history = lax.scan(step, jnp.zeros_like(rows.added[0]), rows, reverse=reverse)
    return jnp.moveaxis(history, 0, -1)


def _by_halves(update: Update, reverse: bool) -> Array:
    """Return the state after each row, starting from 0, by a parallel prefix scan.

    It takes log(rows) steps, which suits an accelerator, where every step of a loop is costly.
    """

    def composed(earlier: Update, later: Update) -> Update:
        return Update(later.kept * earlier.kept, later.of(earlier.added))

    return lax.associative_scan(composed, update, reverse, axis=update.added.ndim - 1).added


@partial(jax.jit, static_argnums=1)
def _from_zero(update: Update, reverse: bool) -> Array:
    """Return the state after each row, starting from 0, by the method that suits the device."""
    on_cpu = partial(_sequential, reverse=reverse)
    elsewhere = partial(_by_halves, reverse=reverse)
    return lax.platform_dependent(update, cpu=on_cpu, default=elsewhere)


def _as_linear_solve(update: Update, first: Array) -> Array:
    """Return the states as the solution of the system  state − kept · previous state = added.

    The transposed system, which the gradient needs, is the same recursion run backwards. That
    compiles and runs faster than differentiating each step of a loop.
    """
    # The first state is what an extra row, before all others, adds to a state of 0.
    added = jnp.concatenate([first[..., None], update.added], axis=-1)
    zeros = jnp.zeros((*update.kept.shape[:-1], 1), update.kept.dtype)
    kept = jnp.concatenate([zeros, update.kept], axis=-1)
    kept_by_next = jnp.concatenate([update.kept, zeros], axis=-1)
    return lax.custom_linear_solve(
        lambda states: states - kept * jnp.roll(states, 1, axis=-1),
        added,
        solve=lambda _, right_side: _from_zero(Update(kept, right_side), False),
        transpose_solve=lambda _, right_side: _from_zero(Update(kept_by_next, right_side), True),
    )


def states(update: Update, first: AnyArray) -> AnyArray:
    """Run a recursion from the state ``first``, and return the states, of shape (..., rows + 1).

    Entry t is the state before row t, and the last entry is the state after all the rows.
    """
    if namespace(*update, first) is jnp:  # some input is a JAX array
        return _as_linear_solve(update, jnp.asarray(first, update.added.dtype))
    kept_by_row = np.moveaxis(cast(np.ndarray, update.kept), -1, 0)
    added_by_row = np.moveaxis(cast(np.ndarray, update.added), -1, 0)
    history = [first]
    for kept, added in zip(kept_by_row, added_by_row, strict=True):
        history.append(Update(kept, added).of(history[-1]))
    return np.moveaxis(np.array(history), 0, -1)


def squares(innovations: AnyArray) -> AnyArray:
    """Return the two terms that drive GJR-GARCH, of shape (2, p, rows).

    The first is the squared innovation. The second is the same where the innovation is negative,
    and 0 elsewhere.
    """
    is_fall = innovations < 0
    terms = [innovations * innovations, is_fall * innovations * innovations]
    return namespace(innovations).stack(terms)


def row_squares(innovations: AnyArray, is_observed: AnyArray) -> AnyArray:
    """Return the two terms by which a whole row drives a spillover, of shape (2, 1, rows).

    A spillover lets a turbulent row raise every column's variance. Both arguments are (p, rows).

    The first term is the square of the row's mean absolute innovation, which one extreme column
    moves less than it would move a mean square. The second is the part of that which is due to
    negative innovations.
    """
    xp = namespace(innovations)
    sizes = is_observed * cast(AnyArray, abs(innovations))
    is_fall = innovations < 0
    totals = xp.stack([sizes, is_fall * sizes]).sum(axis=1)
    means = totals / xp.maximum(is_observed.sum(0), 1)[None]
    return (means * means[:1])[:, None]


def gjr(
    alpha: AnyArray, gamma: AnyArray, beta: AnyArray, squared: AnyArray, is_observed: AnyArray
) -> Update:
    """Return the recursion of GJR-GARCH(1, 1), by Glosten, Jagannathan and Runkle (1993).

        next variance = intercept + (alpha + gamma·[ε < 0])·ε² + beta·variance

    The intercept is 1 minus the persistence, so the variance is 1 on average (variance targeting).
    ``squared`` (2, p, rows) holds the :func:`squares` of innovations ε whose mean square is 1.
    Where ``is_observed`` is 0, ε² is replaced by its expectation, the conditional variance, and
    half of that counts as a fall.
    """
    alpha = alpha[:, None]
    gamma = gamma[:, None]
    beta = beta[:, None]
    kept = beta + (alpha + gamma / 2) * (1 - is_observed)
    from_innovation = alpha * squared[0] + gamma * squared[1]
    intercept = 1 - alpha - gamma / 2 - beta
    return Update(kept, intercept + is_observed * from_innovation)


def dcc(a: AnyArray, b: AnyArray, target: AnyArray, products: AnyArray) -> Update:
    """Return the recursion of dynamic conditional correlation (DCC), by Engle (2002).

        next Q = (1 − a − b)·target + a·products + b·Q

    The symmetric matrices are packed as their lower triangles. ``target`` is the long-run
    correlation, of shape (pairs,), and ``products`` (pairs, rows) holds the outer product of each
    row's standardised innovations.
    """
    kept = b * namespace(b, products).ones_like(products[:1])
    return Update(kept, (1 - a - b) * target[:, None] + a * products)
