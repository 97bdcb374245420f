"""Products, Cholesky factors and triangular inverses of small matrices, in NumPy or in JAX.

JAX code in this package takes its factors and their inverses from here, because large batched
LAPACK calls can deadlock jaxlib's thread pool (see :func:`_in_small_batches`). A 1 × 1 matrix is
handled by plain arithmetic, which XLA fuses under ``vmap``. A *block* is a piece of data of shape
(columns, rows), so that each observation is a column vector.

``namespace`` returns ``numpy`` if all its arguments are NumPy values, and otherwise ``jax.numpy``.
A ``SameArray`` result is of the same kind as the argument with that annotation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from snth_jax.special.arrays import AnyArray, SameArray, namespace

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The most matrices × p³ in one LAPACK call. jaxlib turns to its thread pool at 200,000 operations.
_SERIAL_WORK = 40_000

# Beyond so many multiplications OpenBLAS may wake its threads. They then spin for a tenth of a
# second, on the cores that the optimiser needs. A few milliseconds' work is quicker without them.
_SERIAL_PRODUCT = 1 << 18
_MOST_PIECES = 32  # a product that would need more pieces of that size is left to the threads


def full_precision(function: _Function) -> _Function:
    """Decorate a function so that its matrix products keep all their digits.

    By default, a GPU rounds the factors of a float32 product to ten bits.
    """

    @functools.wraps(function)
    def precise(*arguments: object, **options: object) -> object:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return cast(_Function, precise)


def _single_threaded_product(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return matrix @ block in NumPy, cut into pieces if that avoids waking BLAS's threads."""
    if matrix.ndim == block.ndim == 2:
        piece_rows = _SERIAL_PRODUCT // max(block.size, 1)
        if piece_rows < len(matrix) <= piece_rows * _MOST_PIECES:
            product = np.empty((len(matrix), block.shape[1]), np.result_type(matrix, block))
            for first in range(0, len(matrix), piece_rows):
                piece = slice(first, first + piece_rows)
                np.matmul(matrix[piece], block, out=product[piece])
            return product
    return matrix @ block


def apply(matrix: AnyArray, block: SameArray) -> SameArray:
    """Return matrix @ block, at full precision on every device. It is NumPy's if both are."""
    if matrix.shape[-1] == 1:
        return cast(SameArray, matrix * block)
    if namespace(matrix, block) is np:
        product = _single_threaded_product(cast(np.ndarray, matrix), cast(np.ndarray, block))
        return cast(SameArray, product)
    return cast(SameArray, jnp.matmul(matrix, block, precision="highest"))


def cross_products(block: SameArray, weight: AnyArray) -> SameArray:
    """Return the matrix Σ weight·x·xᵀ over the observations x of a (columns, rows) block.

    ``weight`` has one entry for each observation, and the result has shape (columns, columns).
    """
    if len(block) == 1:
        return cast(SameArray, (block * block * weight[None]).sum(keepdims=True))
    return cast(SameArray, apply(block * weight[None], block.T))


def column_sums(block: SameArray) -> SameArray:
    """Sum a (columns, rows) block over its first axis, which leaves one number per observation.

    A few columns are added one by one, and more by a product with a vector of ones.
    """
    if len(block) > 4:
        return apply(jnp.ones(len(block), block.dtype), block)
    total = block[0]
    for index in range(1, len(block)):
        total = total + block[index]
    return cast(SameArray, total)


def diagonal(matrix: Array) -> Array:
    """Return a matrix's diagonal, as a masked sum, so that its derivative needs no scatter."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def _in_small_batches(routine: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Decorate a LAPACK routine so that it stays off the CPU's thread pool, however it is batched.

    jaxlib hands a large batch to the pool, and blocks a worker until it is done. If there are as
    many such calls as workers, they wait for each other for ever. So a large batch is run as a
    sequence of small ones. For the same reason, the derivative rules in this file make no LAPACK
    calls except through these routines.
    """

    @custom_vmap
    def batched(matrices: Array) -> Array:
        shape = matrices.shape[-2:]
        batch_size = max(_SERIAL_WORK // max(shape) ** 3, 1)
        if matrices.size <= batch_size * math.prod(shape):
            return routine(matrices)

        def in_turn(matrices: Array) -> Array:
            results = lax.map(routine, matrices.reshape(-1, *shape), batch_size=batch_size)
            return results.reshape(matrices.shape[:-2] + results.shape[1:])

        return lax.platform_dependent(matrices, cpu=in_turn, default=routine)

    # Under `vmap`, the new axis is only one more leading axis of `matrices`, and so of the result.
    batched.def_vmap(lambda _size, _flags, matrices: (batched(matrices), True))
    return jax.jit(lambda matrices: batched(matrices))


@jax.custom_jvp
@_in_small_batches
def _triangular_inverse(factor: Array) -> Array:
    """Invert lower triangular matrices in JAX."""
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _factor_by_qr(rows: SameArray) -> SameArray:
    """Return the Cholesky factor of rows·rowsᵀ: the Rᵀ of rowsᵀ = QR, with a positive diagonal."""
    xp = namespace(rows)
    lower = xp.linalg.qr(rows.mT, mode="r").mT
    return lower * xp.sign(xp.diagonal(lower, axis1=-2, axis2=-1))[..., None, :]


@jax.custom_jvp
@_in_small_batches
def _lower_factor(rows: Array) -> Array:
    return _factor_by_qr(rows)


@jax.custom_jvp
@_in_small_batches
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix)


@_triangular_inverse.defjvp
def _triangular_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _triangular_inverse(*primals)
    return inverse, -apply(apply(inverse, jnp.tril(tangents[0])), inverse)


def _factor_change(factor: Array, half: Array) -> Array:
    """Return the first-order change in the Cholesky factor L of a matrix A.

    The change dA is given in whitened form, as L⁻¹·dA·L⁻ᵀ = half + halfᵀ. Then dL is L times the
    lower triangle of that sum, with its diagonal halved.
    """
    size = factor.shape[-1]
    lower_half_mask = jnp.asarray(np.tri(size) - np.eye(size) / 2, factor.dtype)
    return apply(factor, jnp.broadcast_to(lower_half_mask, half.shape) * (half + half.mT))


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _cholesky(*primals)
    inverse = _triangular_inverse(factor)
    half = apply(apply(inverse, tangents[0] / 2), inverse.mT)
    return factor, _factor_change(factor, half)


@_lower_factor.defjvp
def _lower_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _lower_factor(*primals)
    # For A = R·Rᵀ, with R the rows, dA is dR·Rᵀ plus its transpose.
    whitened_rows = apply(_triangular_inverse(factor), primals[0])
    whitened_change = apply(_triangular_inverse(factor), tangents[0])
    return factor, _factor_change(factor, apply(whitened_change, whitened_rows.mT))


def _nan_on_failure(routine: Callable[..., np.ndarray], matrices: AnyArray) -> np.ndarray:
    """Run a NumPy routine, but return NaN for each matrix on which it fails, as JAX would."""
    try:
        return routine(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(matrices, np.nan)
        return np.array([_nan_on_failure(routine, matrix) for matrix in matrices])


def cholesky(matrix: SameArray) -> SameArray:
    """Return the lower Cholesky factor of each matrix, or NaN if it is not positive definite."""
    factor: AnyArray
    if namespace(matrix) is np:
        factor = _nan_on_failure(np.linalg.cholesky, matrix)
    elif matrix.shape[-1] == 1:
        factor = jnp.sqrt(matrix)
    else:
        factor = _cholesky(matrix)
    return cast(SameArray, factor)


def inverse_factor(factor: SameArray) -> SameArray:
    """Return the inverse of each lower triangular matrix. That of a Cholesky factor whitens."""
    inverse: AnyArray
    if namespace(factor) is np:  # an upper triangle needs no pivots, so its zeros stay exact
        inverse = _nan_on_failure(np.linalg.inv, factor.mT).mT
    elif factor.shape[-1] == 1:
        inverse = 1 / factor
    else:
        inverse = _triangular_inverse(factor)
    return cast(SameArray, inverse)


def lower_factor(rows: SameArray) -> SameArray:
    """Return the lower Cholesky factor of rows·rowsᵀ.

    It comes from a QR decomposition, since forming the product would square the condition number.
    """
    if namespace(rows) is np:
        return _factor_by_qr(rows)
    factor = row_norms(rows)[:, None] if len(rows) == 1 else _lower_factor(rows)
    return cast(SameArray, factor)


def row_norms(factor: SameArray) -> SameArray:
    """Return each row's length. For a covariance factor, these are the standard deviations."""
    return namespace(factor).sqrt((factor * factor).sum(axis=-1))


def unit_rows(matrix: SameArray) -> SameArray:
    """Scale each row of a matrix to length 1. A row of zeros stays as it is."""
    return cast(SameArray, matrix / (row_norms(matrix)[:, None] + 1e-30))
