"""The skew-t's expected information: autodiff scores, on a rule that is exact in direction.

On the whitened scale the density depends on a row's length and on its angle with the slant. In the
remaining directions a score is quadratic, so a rule of degree five integrates their products.
"""

from functools import cache
from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.kernels import skew_t
from snth_jax.kernels.density import log_normalizer
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.special.linalg import cholesky, cross_products, inverse_factor

_RADII = np.linspace(-4.2, 4.2, 85)  # a length's logarithm is half their sinh, so within ±16
_ANGLE_NODES = 24  # on each side of the edge, where they crowd


@cache
def _sphere(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors along the axes and between each pair, with Stroud's weights of degree five."""
    if size == 0:
        return np.zeros((1, 0)), np.ones(1)
    axes = np.eye(size)
    pairs = product(combinations(axes, 2), (-1, 1), (-1, 1))
    between = np.reshape([(s * a + t * b) / 2**0.5 for (a, b), s, t in pairs], (-1, size))
    weights = np.r_[np.full(2 * size, (4 - size) / 2), np.ones(len(between))]
    return np.r_[axes, -axes, between], weights / (size * (size + 2))


@cache
def _angles(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Angles with the slant, and the logarithms of their shares of the sphere."""
    if size == 1:
        return np.array([0, np.pi]), np.zeros(2)
    nodes, weights = np.polynomial.legendre.leggauss(_ANGLE_NODES)
    off = np.pi / 2 * ((nodes + 1) / 2) ** 3
    logs = np.log(weights * (nodes + 1) ** 2) + (size - 2) * np.log(np.cos(off))
    return np.pi / 2 + np.r_[-off, off], np.tile(logs, 2)


def expected_information(params: SkewTParams) -> Array:
    """Of one row, over loc, the upper triangle of the scale matrix by rows, slant and df."""
    size, dtype = len(params.loc), params.loc.dtype
    upper = np.triu_indices(size)
    factor = cholesky(params.scale_matrix)

    def log_density(vector: Array, rows: Array) -> Array:
        loc, entries, slant, df = jnp.split(vector, np.cumsum([size, len(upper[0]), size]))
        matrix = jnp.zeros_like(factor).at[upper].set(entries).T.at[upper].set(entries)
        whitener, x = inverse_factor(cholesky(matrix)), (rows - loc[None]).T
        slanted = skew_t.raw_slant(SkewTParams(loc, matrix, slant, df[0])) @ x
        return log_normalizer(whitener) + skew_t.log_kernel(whitener @ x, slanted, 1 / df[0], size)

    vector = jnp.concatenate(
        [0 * params.loc, params.scale_matrix[upper], params.slant, params.df[None]]
    )
    lean = skew_t.raw_slant(params) @ factor
    basis = jnp.linalg.qr(jnp.column_stack([lean, jnp.eye(size, dtype=dtype)]))[0]
    angles, log_shares = _angles(size)
    rests, rest_weights = _sphere(size - 1)
    logs = np.sinh(_RADII) * 0.5 + np.log(size) / 2
    lengths = np.exp(logs)
    log_steps = size * logs + np.log(np.cosh(_RADII))

    def add(total: Array, direction: tuple[Array, Array]) -> tuple[Array, None]:
        rest, weight = direction
        units = jnp.column_stack([np.cos(angles), np.sin(angles)[:, None] * rest[None]]).astype(
            dtype
        )
        y = (lengths.astype(dtype)[:, None, None] * units[None]).reshape(-1, size) @ (
            factor @ basis
        ).T
        density = log_density(vector, y)
        scores = jax.jacfwd(log_density)(vector, y)
        chances = jax.nn.softmax(density + (log_steps[:, None] + log_shares).ravel().astype(dtype))
        return total + weight * cross_products(
            jnp.where(chances[:, None] > 0, scores, 0).T, chances
        ), None

    start = jnp.zeros((len(vector),) * 2, dtype)
    return lax.scan(add, start, (jnp.asarray(rests, dtype), jnp.asarray(rest_weights, dtype)))[0]
