"""Integrates a row's unknown cells out of a skew-elliptical density.

Given the other cells, the unknown ones have the inverse of their block of the precision matrix
as their covariance. For m cells it is a sum of m products v·vᵀ. These vectors are built for each
row, one cell at a time: O(m·p²), with no table of patterns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from snth_jax.special.linalg import apply, column_sums, full_precision
from snth_jax.special.shapes import Columns, Count, Matrix, PerRow, Vector


class Given(NamedTuple):
    """What the known cells of each row give."""

    filled: Columns  # the unknown cells at their conditional mean, apart from the skew
    columns: Array  # (1 + slots, p, rows): their covariance with slant·z, and with each slot
    log_determinant: PerRow  # of their precision


def _times(roots: Array, count: Count, vectors: Array) -> Array:
    """Σ v·vᵀ over the first ``count`` roots v, times ``vectors`` (any, p, rows)."""

    def add(index: Count, sofar: Array) -> Array:
        root = roots[index][None]
        return sofar + root * jax.vmap(column_sums)(root * vectors)[:, None]

    return lax.fori_loop(jnp.int32(0), count, add, jnp.zeros_like(vectors))


@custom_vmap
def _largest(counts: Array) -> Count:
    """Under ``vmap`` it is that of the whole batch: JAX cannot reverse a branch for each lane."""
    return counts.max()


_largest.def_vmap(lambda _, __, counts: (_largest(counts), False))


def _roots(precision: Matrix, unknown: Columns) -> tuple[Array, Count, PerRow]:
    """The covariance's vectors (p, p, rows), how many are in use, and the log-determinant."""
    rank = apply(jnp.tri(len(unknown), dtype=unknown.dtype), unknown) * unknown

    def add_cell(index: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        roots, log_determinant = state
        chosen = (rank == (index + 1).astype(rank.dtype)).astype(rank.dtype)
        column = apply(precision, chosen)
        fresh = chosen - _times(roots, index, column[None])[0]
        pivot = column_sums(fresh * column) + (1 - column_sums(chosen))  # 1 if none is left
        roots = lax.dynamic_update_index_in_dim(roots, fresh / jnp.sqrt(pivot)[None], index, 0)
        return roots, log_determinant + jnp.log(pivot)

    count = _largest(rank.astype(jnp.int32))
    start = jnp.zeros((len(unknown), *unknown.shape), unknown.dtype), jnp.zeros_like(unknown[0])
    roots, log_determinant = lax.fori_loop(jnp.int32(0), count, add_cell, start)
    return roots, count, log_determinant


def _trace(roots: Array, count: Count, matrix: Matrix) -> PerRow:
    """Σ vᵀ·matrix·v over the first ``count`` roots v."""

    def add_square(trace: PerRow, index: Count) -> tuple[PerRow, None]:
        def square() -> PerRow:
            return column_sums(roots[index] * apply(matrix, roots[index]))

        return trace + lax.cond(index < count, square, lambda: jnp.zeros_like(trace)), None

    indices = jnp.arange(len(roots), dtype=count.dtype)
    return lax.scan(jax.checkpoint(add_square), jnp.zeros_like(roots[0, 0]), indices)[0]


@jax.custom_jvp
def solve(precision: Matrix, unknown: Columns, vectors: Array) -> tuple[Array, PerRow]:
    """The unknown cells' covariance times ``vectors`` (count, p, rows), and the log-determinant."""
    roots, count, log_determinant = _roots(precision, unknown)
    return _times(roots, count, vectors), log_determinant


@solve.defjvp
@full_precision
def _solve_jvp(primals: Any, tangents: Any) -> Any:
    # A loop of run-time length cannot be reversed. A symmetric solve is its own reverse, and a
    # loop that skips its idle turns has a fixed length.
    (precision, unknown, vectors), (change, _, moved) = primals, tangents
    roots, count, log_determinant = _roots(precision, unknown)

    def within(matrix: Matrix, columns: Array) -> Array:
        return unknown[None] * jnp.einsum("qp,kpr->kqr", matrix, columns)

    def divided(columns: Array) -> Array:
        return lax.custom_linear_solve(
            lambda x: within(precision, x),
            columns,
            lambda _, given: _times(roots, count, given),
            symmetric=True,
        )

    # The trace is linear, so it is its own derivative. Older JAX reverses a scan only in that form.
    trace = jax.jvp(lambda matrix: _trace(roots, count, matrix), (precision,), (change,))[1]
    solved = divided(vectors)
    return (solved, log_determinant), (divided(moved - within(change, solved)), trace)


@full_precision
def condition(
    whitener: Matrix, slant: Vector, z: Columns, unknown: Columns, slots: Array | None
) -> Given:
    """Condition latent rows ``z``, which hold 0 where ``unknown`` is 1, on their other cells."""
    precision = apply(whitener.T, whitener)
    vectors = jnp.stack([apply(precision, z), jnp.broadcast_to(slant[:, None], z.shape)])
    vectors = vectors if slots is None else jnp.concatenate([vectors, slots])
    solved, log_determinant = solve(precision, unknown, vectors)
    return Given(z - solved[0], solved[1:], log_determinant)
