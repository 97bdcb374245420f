"""A symmetric p × p matrix for each row of the data, stored as its lower triangle.

A *packed* array has shape (pairs, rows), with p(p + 1)/2 pairs in the order of ``np.tril_indices``.
A time series with dynamic conditional correlation (DCC) has such a matrix at every time, and its
likelihood needs their quadratic forms and log-determinants.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.special.arrays import AnyArray, SameArray

# A CPU inverts the matrices of this many rows at a time, which is twice as quick as all at once.
_CACHED_ROWS = 64


def _size(packed: AnyArray) -> int:
    """Return p, the order of the matrices, from the number p(p + 1)/2 of pairs."""
    return math.isqrt(2 * len(packed))


def pack(matrices: SameArray) -> SameArray:
    """Keep the lower triangle of an array of shape (p, p, ...), which gives (pairs, ...)."""
    return cast(SameArray, matrices[np.tril_indices(len(matrices))])


def unpack(packed: SameArray) -> SameArray:
    """Expand an array of shape (pairs, ...) to the symmetric matrices, of shape (p, p, ...)."""
    pair_index = np.zeros((_size(packed),) * 2, int)
    pair_index[np.tril_indices(len(pair_index))] = np.arange(len(packed))
    return cast(SameArray, packed[np.maximum(pair_index, pair_index.T)])


def on_diagonal(size: int) -> np.ndarray:
    """Return a mask of shape (pairs,) that marks the diagonal of a matrix of this size."""
    return pack(np.eye(size, dtype=bool))


def diagonal(packed: SameArray) -> SameArray:
    """Return the diagonals of packed matrices, with shape (p, rows)."""
    return cast(SameArray, packed[np.flatnonzero(on_diagonal(_size(packed)))])


def outer(first: SameArray, second: AnyArray) -> SameArray:
    """Return the packed lower triangle of first·secondᵀ, for vectors of shape (p, rows)."""
    left, right = np.tril_indices(len(first))
    return cast(SameArray, first[left] * second[right])


def _invert_by_sweep(packed: Array) -> tuple[Array, Array]:
    """Return the inverses, of shape (p, p, rows), and the log-determinants of packed matrices.

    The sweep operator (Goodnight, 1979) needs no pivoting on a positive definite matrix. Sweeping
    every index gives minus the inverse, and the product of the pivots is the determinant.
    """
    size = _size(packed)

    def sweep(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices, log_determinant = state
        unit = (jnp.arange(size) == index).astype(packed.dtype)[:, None]
        pivot = matrices[index, index]
        # A sweep turns the pivot d into −1/d, divides the rest of its row and column by d, and
        # subtracts aᵢₖ·aₖⱼ/d elsewhere. With the unit vector, one outer product does all three.
        column = matrices[index] - unit
        change = (column / pivot[None])[:, None] * column[None] + 2 * unit[:, None] * unit[None]
        return matrices - change, log_determinant + jnp.log(pivot)

    swept, log_determinant = lax.fori_loop(0, size, sweep, (unpack(packed), 0 * packed[0]))
    return -swept, log_determinant


def _solve(packed: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """Return the packed inverses, their products with the vectors, and the log-determinants.

    The vectors and the products have shape (count, p, rows).
    """

    def at_once(packed: Array, vectors: Array) -> tuple[Array, Array, Array]:
        inverse, log_determinant = _invert_by_sweep(packed)
        solved = sum(inverse[None, j] * vectors[:, j, None] for j in range(len(inverse)))
        return pack(inverse), jnp.asarray(solved), log_determinant

    def in_turn(*arrays: Array) -> tuple[Array, Array, Array]:
        def split_rows(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, _CACHED_ROWS), -2, 0)

        def join_rows(array: Array) -> Array:
            return lax.collapse(jnp.moveaxis(array, 0, -2), -2)

        chunks = tuple(split_rows(array) for array in arrays)
        results = lax.map(lambda chunk: at_once(*chunk), chunks)
        return jax.tree.map(join_rows, results)

    if packed.shape[-1] % _CACHED_ROWS:
        return at_once(packed, vectors)
    return lax.platform_dependent(packed, vectors, cpu=in_turn, default=at_once)


def _inner_products(first: Array, second: Array) -> Array:
    """Return each row's inner products of two sets of vectors, both of shape (count, p, rows)."""
    return jnp.sum(first[:, None] * second[None], axis=2)


@jax.custom_jvp
def quadratic_forms(packed: Array, vectors: Array) -> tuple[Array, Array]:
    """Return uᵀ·A⁻¹·v for every two of the ``vectors``, and log det A, for each row's matrix A.

    The vectors have shape (count, p, rows). The results have shapes (count, count, rows) and
    (rows,).
    """
    _, solved, log_determinant = _solve(packed, vectors)
    return _inner_products(solved, vectors), log_determinant


@quadratic_forms.defjvp
def _quadratic_forms_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # With the inverse at hand, a derivative costs p² for each row, and not the sweep's p³ again.
    inverse, solved, log_determinant = _solve(*primals)
    # An entry off the diagonal is stored once, but occurs twice in the matrix.
    multiplicity = np.where(on_diagonal(solved.shape[1]), 1, 2).astype(inverse.dtype)
    matrix_change = multiplicity[:, None] * tangents[0]
    # With s = A⁻¹·u and t = A⁻¹·v, the change in uᵀ·A⁻¹·v is sᵀ·dv + tᵀ·du − sᵀ·dA·t. `half` plus
    # its transpose is that, and the change in log det A is tr(A⁻¹·dA).
    along_matrix = jnp.array(
        [[(outer(u, v) * matrix_change).sum(0) for v in solved] for u in solved]
    )
    half = _inner_products(solved, tangents[1]) - along_matrix / 2
    forms_change = half + half.swapaxes(0, 1)
    log_determinant_change = jnp.sum(inverse * matrix_change, axis=0)
    forms = _inner_products(solved, primals[1])
    return (forms, log_determinant), (forms_change, log_determinant_change)
