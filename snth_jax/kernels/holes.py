"""Integrates a row's unknown cells out of a skew-elliptical density.

Given the other cells, the unknown ones have the inverse of their block of the precision matrix
as their covariance. It is built for each row, one cell at a time: O(m·p²) for m cells, with no
table of patterns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special.linalg import apply, column_sums, full_precision
from snth_jax.special.shapes import Cells, Matrix, PerRow, Vector


class Given(NamedTuple):
    """What the known cells of each row give."""

    filled: Cells  # the unknown cells at their conditional mean, apart from the skew
    columns: Array  # (1 + slots, p, rows): their covariance with slant·z, and with each slot
    log_determinant: PerRow  # of their precision


def _covariance(precision: Matrix, unknown: Cells) -> tuple[Array, PerRow]:
    """Of shape (p, p, rows), and 0 outside the unknown cells; and the log-determinant."""
    rank = apply(jnp.tri(len(unknown), dtype=unknown.dtype), unknown) * unknown

    def add_cell(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        covariance, log_determinant = state
        chosen = (rank == (index + 1).astype(rank.dtype)).astype(rank.dtype)
        column = apply(precision, chosen)
        fresh = chosen - jnp.sum(covariance * column[:, None], axis=0)
        pivot = column_sums(fresh * column) + (1 - column_sums(chosen))  # 1 if none is left
        return covariance + fresh[:, None] * (fresh / pivot[None])[None], log_determinant + jnp.log(
            pivot
        )

    start = jnp.zeros((len(unknown), *unknown.shape), unknown.dtype), jnp.zeros_like(unknown[0])
    return lax.fori_loop(jnp.int32(0), rank.max().astype(jnp.int32), add_cell, start)


def _times(covariance: Array, vectors: Array) -> Array:
    return jnp.sum(covariance[None] * vectors[:, :, None], axis=1)


@jax.custom_jvp
def solve(precision: Matrix, unknown: Cells, vectors: Array) -> tuple[Array, PerRow]:
    """The unknown cells' covariance times ``vectors`` (count, p, rows), and the log-determinant."""
    covariance, log_determinant = _covariance(precision, unknown)
    return _times(covariance, vectors), log_determinant


@solve.defjvp
@full_precision
def _solve_jvp(primals: Any, tangents: Any) -> Any:
    # The loop's length is a run-time value, so it cannot be reversed; this rule avoids that.
    (precision, unknown, vectors), (change, _, moved) = primals, tangents
    covariance, log_determinant = _covariance(precision, unknown)
    solved = _times(covariance, vectors)
    along = _times(covariance, moved - jnp.einsum("qp,kpr->kqr", change, solved))
    trace = change.ravel() @ covariance.reshape(change.size, -1)
    return (solved, log_determinant), (along, trace)


@full_precision
def condition(
    whitener: Matrix, slant: Vector, z: Cells, unknown: Cells, slots: Array | None
) -> Given:
    """Condition latent rows ``z``, which hold 0 where ``unknown`` is 1, on their other cells."""
    precision = apply(whitener.T, whitener)
    vectors = jnp.stack([apply(precision, z), jnp.broadcast_to(slant[:, None], z.shape)])
    vectors = vectors if slots is None else jnp.concatenate([vectors, slots])
    solved, log_determinant = solve(precision, unknown, vectors)
    return Given(z - solved[0], solved[1:], log_determinant)
