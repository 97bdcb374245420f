"""Marginalises each row's unknown (missing or censored) values out of a skew-elliptical density.

The latent row z has the density 2·φ(z; Ω)·Φ(slant·z), or its t analogue, where the *slant* is the
skewness parameter in Azzalini's form. Under φ, and given the exact values, the covariance of the
unknown ones is the inverse of their block of the precision matrix Ω⁻¹.

For m unknown values that covariance is a sum of m products v·vᵀ. The vectors v, called *roots*
here, come from Gram–Schmidt in the inner product of the precision. They are built for each row, one
unknown value at a time. That takes O(m·p²) operations, and no table of missingness patterns.

Data have shape (p, rows), and ``unknown`` is 1 for each unknown value and 0 for an exact one. The
covariance is taken as a p × p matrix that is 0 in the rows and columns of exact values. ``apply``
is a matrix product, and ``column_sums`` adds over the p variables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from snth_jax.special.linalg import apply, column_sums, full_precision
from snth_jax.special.shapes import Columns, Count, Matrix, PerRow, Vector


class Given(NamedTuple):
    """The distribution of each row's unknown latent values given its exact ones, before skewing."""

    filled: Columns  # z, with each unknown value replaced by its conditional mean
    # Of shape (1 + slots, p, rows): the conditional covariance of z with slant·z, and then with the
    # value in each slot. A slot holds one of the row's censored values, times a sign of ±1.
    columns: Array
    log_determinant: PerRow  # of the unknown values' block of the precision matrix


def _covariance_times(roots: Array, count: Count, vectors: Array) -> Array:
    """Multiply ``vectors`` (any, p, rows) by Σ v·vᵀ, summed over the first ``count`` roots v."""

    def add(index: Count, total: Array) -> Array:
        root = roots[index][None]
        return total + root * jax.vmap(column_sums)(root * vectors)[:, None]

    return lax.fori_loop(jnp.int32(0), count, add, jnp.zeros_like(vectors))


@custom_vmap
def _batch_maximum(counts: Array) -> Count:
    """Return the largest count, which under ``vmap`` is that of the whole batch.

    All elements of a batch must take the same branch, since JAX cannot differentiate in reverse
    mode through a branch that differs among them.
    """
    return counts.max()


_batch_maximum.def_vmap(lambda _, __, counts: (_batch_maximum(counts), False))


def _covariance_roots(precision: Matrix, unknown: Columns) -> tuple[Array, Count, PerRow]:
    """Return the roots (p, p, rows), how many of them are in use, and each row's log-determinant.

    The first axis runs over the roots. A row with fewer unknown values than others gets roots of 0.
    """
    # Each row's unknown values are numbered 1, 2, …, and its exact values get 0.
    position = apply(jnp.tri(len(unknown), dtype=unknown.dtype), unknown) * unknown

    def add_root(index: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        roots, log_determinant = state
        # Take the unit vector of each row's next unknown value, make it orthogonal to the earlier
        # roots, and normalise it. The pivots' product is the determinant.
        unit = (position == (index + 1).astype(position.dtype)).astype(position.dtype)
        column = apply(precision, unit)
        orthogonal = unit - _covariance_times(roots, index, column[None])[0]
        pivot = column_sums(orthogonal * column) + (1 - column_sums(unit))  # 1 if none is left
        root = orthogonal / jnp.sqrt(pivot)[None]
        roots = lax.dynamic_update_index_in_dim(roots, root, index, 0)
        return roots, log_determinant + jnp.log(pivot)

    count = _batch_maximum(position.astype(jnp.int32))
    no_roots = jnp.zeros((len(unknown), *unknown.shape), unknown.dtype)
    start = no_roots, jnp.zeros_like(unknown[0])
    roots, log_determinant = lax.fori_loop(jnp.int32(0), count, add_root, start)
    return roots, count, log_determinant


def _trace(roots: Array, count: Count, matrix: Matrix) -> PerRow:
    """Return each row's tr(covariance·matrix): Σ vᵀ·matrix·v over the first ``count`` roots."""

    def add_square(trace: PerRow, index: Count) -> tuple[PerRow, None]:
        def square() -> PerRow:
            return column_sums(roots[index] * apply(matrix, roots[index]))

        return trace + lax.cond(index < count, square, lambda: jnp.zeros_like(trace)), None

    indices = jnp.arange(len(roots), dtype=count.dtype)
    return lax.scan(jax.checkpoint(add_square), jnp.zeros_like(roots[0, 0]), indices)[0]


@jax.custom_jvp
def solve(precision: Matrix, unknown: Columns, vectors: Array) -> tuple[Array, PerRow]:
    """Multiply ``vectors`` (any, p, rows) by each row's conditional covariance of unknown values.

    The second result is the log-determinant of the unknown values' block of the precision matrix.
    """
    roots, count, log_determinant = _covariance_roots(precision, unknown)
    return _covariance_times(roots, count, vectors), log_determinant


@solve.defjvp
@full_precision
def _solve_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Reverse mode cannot differentiate a loop whose length is known only at run time. This rule
    # avoids that: a symmetric solve is its own transpose, and the loop in `_trace` always has p
    # turns, of which the idle ones do no work. With A the unknown values' block of the precision,
    # the solution x = A⁻¹·b changes by A⁻¹·(db − dA·x).
    precision, unknown, vectors = primals
    precision_change, _, vectors_change = tangents
    roots, count, log_determinant = _covariance_roots(precision, unknown)

    def masked_product(matrix: Matrix, columns: Array) -> Array:
        return unknown[None] * jnp.einsum("qp,kpr->kqr", matrix, columns)

    def solve_for(columns: Array) -> Array:
        return lax.custom_linear_solve(
            lambda x: masked_product(precision, x),
            columns,
            lambda _, right_side: _covariance_times(roots, count, right_side),
            symmetric=True,
        )

    # The change in log det A is the trace of A⁻¹·dA. That is linear in dA, so it is its own
    # derivative, and older JAX transposes a scan only when it is written as one.
    _, log_determinant_change = jax.jvp(
        lambda matrix: _trace(roots, count, matrix), (precision,), (precision_change,)
    )
    solved = solve_for(vectors)
    solved_change = solve_for(vectors_change - masked_product(precision_change, solved))
    return (solved, log_determinant), (solved_change, log_determinant_change)


@full_precision
def condition(
    whitener: Matrix, slant: Vector, z: Columns, unknown: Columns, slots: Array | None
) -> Given:
    """Condition latent rows ``z``, which hold 0 where ``unknown`` is 1, on their exact values.

    The precision matrix is whitenerᵀ·whitener. ``slots`` has shape (slots, p, rows): each slot of a
    row is ± the unit vector of one of its censored values. It is None if no value is censored.
    """
    precision = apply(whitener.T, whitener)
    vectors = jnp.stack([apply(precision, z), jnp.broadcast_to(slant[:, None], z.shape)])
    if slots is not None:
        vectors = jnp.concatenate([vectors, slots])
    solved, log_determinant = solve(precision, unknown, vectors)
    # The conditional mean is z − covariance·precision·z, which leaves the exact values as they are.
    return Given(z - solved[0], solved[1:], log_determinant)
