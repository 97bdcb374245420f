"""Small matrix helpers. One-component cases are plain arithmetic, which fuses under vmap."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def apply(matrix: Array, block: Array) -> Array:
    """matrix @ block, at full precision on every device."""
    if matrix.shape[-1] == 1:
        return matrix * block
    return jnp.matmul(matrix, block, precision="highest")


def cross_products(block: Array, weight: Array) -> Array:
    """Σ weight·x·xᵀ over the columns x of a (components, rows) block."""
    if len(block) == 1:
        return jnp.sum(block * block * weight[None], keepdims=True)
    return apply(block * weight[None], block.T)


def column_sums(block: Array) -> Array:
    """Add up the components of each row of a (components, rows) block."""
    if len(block) > 4:
        return apply(jnp.ones(len(block), block.dtype), block)
    return sum((block[index] for index in range(1, len(block))), block[0])


def diagonal(matrix: Array) -> Array:
    """The diagonal, as a masked sum: its derivative needs no scatter."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; NaN if there is none."""
    return jnp.sqrt(matrix) if len(matrix) == 1 else lax.linalg.cholesky(matrix)


def inverse_factor(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    if len(factor) == 1:
        return 1 / factor
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def lower_factor(rows: Array) -> Array:
    """The Cholesky factor of rows·rowsᵀ, by QR: forming the product would square its condition."""
    if len(rows) == 1:
        return row_norms(rows)[:, None]
    lower = jnp.linalg.qr(rows.T, mode="r").T
    return lower * jnp.sign(diagonal(lower))[None]


def row_norms(factor: Array) -> Array:
    """The standard deviations that a covariance factor implies."""
    return jnp.sqrt(jnp.sum(factor * factor, axis=-1))
