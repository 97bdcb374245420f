"""Small matrix helpers. One-component cases are plain arithmetic, which fuses under vmap."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from snth_jax.special.arrays import AnyArray, namespace

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SERIAL_WORK = 40_000  # matrices × p³; jaxlib turns to its thread pool at 200,000 operations
# Beyond so many multiplications OpenBLAS may wake its threads. They then spin for a tenth of a
# second, on the cores that a search needs. A few milliseconds' work is quicker without them.
_SERIAL_PRODUCT, _MOST_PIECES = 1 << 18, 32


def full_precision(function: _Function) -> _Function:
    """Trace a function with exact matrix products: a GPU's default rounds float32 to ten bits."""

    @functools.wraps(function)
    def precise(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return cast(_Function, precise)


def _on_this_core(matrix: Any, block: Any) -> Any:
    """NumPy's product. One of middling size is made in pieces, which wake no BLAS thread."""
    if matrix.ndim == block.ndim == 2:
        rows = _SERIAL_PRODUCT // max(block.size, 1)
        if rows < len(matrix) <= rows * _MOST_PIECES:
            product = np.empty((len(matrix), block.shape[1]), np.result_type(matrix, block))
            for first in range(0, len(matrix), rows):
                np.matmul(matrix[first : first + rows], block, out=product[first : first + rows])
            return product
    return matrix @ block


def apply(matrix: AnyArray, block: AnyArray) -> AnyArray:
    """matrix @ block, at full precision on every device."""
    if matrix.shape[-1] == 1:
        return matrix * block
    if namespace(matrix, block) is np:
        return _on_this_core(matrix, block)
    return jnp.matmul(matrix, block, precision="highest")


def cross_products(block: AnyArray, weight: AnyArray) -> AnyArray:
    """Σ weight·x·xᵀ over the columns x of a (components, rows) block."""
    if len(block) == 1:
        return (block * block * weight[None]).sum(keepdims=True)
    return apply(block * weight[None], block.T)


def column_sums(block: Array) -> Array:
    """Add up the components of each row of a (components, rows) block."""
    if len(block) > 4:
        return apply(jnp.ones(len(block), block.dtype), block)
    return sum((block[index] for index in range(1, len(block))), block[0])


def diagonal(matrix: Array) -> Array:
    """The diagonal, as a masked sum: its derivative needs no scatter."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def _in_small_batches(routine: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Keep a LAPACK routine off the CPU's thread pool, however it is batched.

    jaxlib hands a large batch to the pool and blocks a worker until it is done. As many such calls
    as there are workers wait for each other for ever. Hence also the derivative rules below, which
    need no solve of their own.
    """

    @custom_vmap
    def batched(matrices: Array) -> Array:
        shape = matrices.shape[-2:]
        most = max(_SERIAL_WORK // max(shape) ** 3, 1)
        if matrices.size <= most * math.prod(shape):
            return routine(matrices)

        def in_turn(matrices: Array) -> Array:
            results = lax.map(routine, matrices.reshape(-1, *shape), batch_size=most)
            return results.reshape(matrices.shape[:-2] + results.shape[1:])

        return lax.platform_dependent(matrices, cpu=in_turn, default=routine)

    batched.def_vmap(lambda _size, _flags, matrices: (batched(matrices), True))
    return jax.jit(lambda matrices: batched(matrices))


@jax.custom_jvp
@_in_small_batches
def _inverse(factor: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _by_qr(rows: Array) -> Array:
    xp = namespace(rows)
    lower = xp.linalg.qr(rows.mT, mode="r").mT
    return lower * xp.sign(xp.diagonal(lower, axis1=-2, axis2=-1))[..., None, :]


@jax.custom_jvp
@_in_small_batches
def _lower_factor(rows: Array) -> Array:
    return _by_qr(rows)


@jax.custom_jvp
@_in_small_batches
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -apply(apply(inverse, jnp.tril(tangents[0])), inverse)


def _factor_change(factor: Array, half: Array) -> Array:
    """The change in a Cholesky factor when its whitened matrix changes by half + halfᵀ."""
    size = factor.shape[-1]
    lower = jnp.asarray(np.tri(size) - np.eye(size) / 2, factor.dtype)
    return apply(factor, jnp.broadcast_to(lower, half.shape) * (half + half.mT))


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _cholesky(*primals)
    inverse = _inverse(factor)
    return factor, _factor_change(factor, apply(apply(inverse, tangents[0] / 2), inverse.mT))


@_lower_factor.defjvp
def _lower_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _lower_factor(*primals)
    white, change = (apply(_inverse(factor), rows) for rows in (*primals, *tangents))
    return factor, _factor_change(factor, apply(change, white.mT))


def _on_host(routine: Callable[[Any], Any], matrices: Any) -> Any:
    """A NumPy routine that, like JAX's, gives NaN for a matrix on which it fails."""
    try:
        return routine(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(matrices, np.nan)
        return np.array([_on_host(routine, matrix) for matrix in matrices])


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; NaN if there is none."""
    if namespace(matrix) is np:
        return _on_host(np.linalg.cholesky, matrix)
    return jnp.sqrt(matrix) if matrix.shape[-1] == 1 else _cholesky(matrix)


def inverse_factor(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    if namespace(factor) is np:  # an upper triangle needs no pivots, so its zeros stay exact
        return _on_host(np.linalg.inv, factor.mT).mT
    return 1 / factor if factor.shape[-1] == 1 else _inverse(factor)


def lower_factor(rows: Array) -> Array:
    """The Cholesky factor of rows·rowsᵀ, by QR: forming the product would square its condition."""
    if namespace(rows) is np:
        return _by_qr(rows)
    return row_norms(rows)[:, None] if len(rows) == 1 else _lower_factor(rows)


def row_norms(factor: Array) -> Array:
    """The standard deviations that a covariance factor implies."""
    return namespace(factor).sqrt((factor * factor).sum(axis=-1))


def unit_rows(matrix: Array) -> Array:
    """Each row scaled to length 1; a row of zeros stays."""
    return matrix / (row_norms(matrix)[:, None] + 1e-30)
