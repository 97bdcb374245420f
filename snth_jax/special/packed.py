"""A symmetric matrix for each row, held as its lower triangle: of shape (pairs, rows)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.special.arrays import AnyArray

_CACHED_ROWS = 64  # whose matrices a CPU inverts at once; that is twice as quick as all of them


def _size(packed: AnyArray) -> int:
    return math.isqrt(2 * len(packed))


def pack(matrices: AnyArray) -> AnyArray:
    """Take the lower triangle along the first two axes."""
    return matrices[np.tril_indices(len(matrices))]


def unpack(packed: AnyArray) -> AnyArray:
    """Undo :func:`pack`."""
    lower = np.zeros((_size(packed),) * 2, int)
    lower[np.tril_indices(len(lower))] = np.arange(len(packed))
    return packed[np.maximum(lower, lower.T)]


def on_diagonal(size: int) -> np.ndarray:
    """Mark the pairs that lie on the diagonal."""
    return pack(np.eye(size, dtype=bool))


def diagonal(packed: AnyArray) -> AnyArray:
    """The diagonals, of shape (p, rows)."""
    return packed[np.flatnonzero(on_diagonal(_size(packed)))]


def outer(first: AnyArray, second: AnyArray) -> AnyArray:
    """The lower triangle of first·secondᵀ, for vectors of shape (p, rows)."""
    left, right = np.tril_indices(len(first))
    return first[left] * second[right]


def _swept(packed: Array) -> tuple[Array, Array]:
    """Invert by Goodnight's sweep, which needs no pivoting on a positive definite matrix."""
    size = _size(packed)

    def sweep(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices = state[0]
        unit = (jnp.arange(size) == index).astype(packed.dtype)[:, None]
        pivot = matrices[index, index]
        column = matrices[index] - unit
        change = (column / pivot[None])[:, None] * column[None] + 2 * unit[:, None] * unit[None]
        return matrices - change, state[1] + jnp.log(pivot)

    swept, log_determinant = lax.fori_loop(0, size, sweep, (unpack(packed), 0 * packed[0]))
    return -swept, log_determinant


def _solved(packed: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """The inverses, their products with the vectors, and the log-determinants."""

    def at_once(packed: Array, vectors: Array) -> tuple[Array, Array, Array]:
        inverse, log_determinant = _swept(packed)
        solved = sum(inverse[None, j] * vectors[:, j, None] for j in range(len(inverse)))
        return pack(inverse), jnp.asarray(solved), log_determinant

    def in_turn(*arrays: Array) -> tuple[Array, Array, Array]:
        cut = (jnp.moveaxis(a.reshape(*a.shape[:-1], -1, _CACHED_ROWS), -2, 0) for a in arrays)
        found = lax.map(lambda own: at_once(*own), tuple(cut))
        return jax.tree.map(lambda a: lax.collapse(jnp.moveaxis(a, 0, -2), -2), found)

    if packed.shape[-1] % _CACHED_ROWS:
        return at_once(packed, vectors)
    return lax.platform_dependent(packed, vectors, cpu=in_turn, default=at_once)


def _dots(first: Array, second: Array) -> Array:
    return jnp.sum(first[:, None] * second[None], axis=2)


@jax.custom_jvp
def quadratic_forms(packed: Array, vectors: Array) -> tuple[Array, Array]:
    """uᵀ·A⁻¹·v for each two of the ``vectors`` (count, p, rows); and log det A."""
    _, solved, log_determinant = _solved(packed, vectors)
    return _dots(solved, vectors), log_determinant


@quadratic_forms.defjvp
def _quadratic_forms_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # With the inverse at hand, a derivative costs p² for each row, and not the sweep's p³ again.
    inverse, solved, log_determinant = _solved(*primals)
    counts = np.where(on_diagonal(solved.shape[1]), 1, 2).astype(inverse.dtype)
    change = counts[:, None] * tangents[0]
    along_matrix = jnp.array([[(outer(u, v) * change).sum(0) for v in solved] for u in solved])
    half = _dots(solved, tangents[1]) - along_matrix / 2
    moved = half + half.swapaxes(0, 1), jnp.sum(inverse * change, axis=0)
    return (_dots(solved, primals[1]), log_determinant), moved
