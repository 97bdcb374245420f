"""The expected Fisher information of the skew-t: the variance of the score, by quadrature.

The scores come from automatic differentiation. On the whitened scale the density depends only on a
row's length and on its angle with the *slant*, which is the skewness parameter. These two are
integrated numerically. In the remaining directions a score is quadratic, so a rule of degree five
on the sphere integrates products of scores exactly.

``SkewTParams`` holds Azzalini's location ξ, scale matrix Ω, slant α and degrees of freedom ν. Its
``raw_slant`` is a = α/√diag Ω. In p = ``size`` dimensions, with d² = (y − ξ)ᵀ·Ω⁻¹·(y − ξ), the
density is

    2·t_p(y − ξ; Ω, ν)·T(a·(y − ξ)·√((ν + p)/(ν + d²)); ν + p)

where t_p is the multivariate t density, and T is Student's cdf.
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

# The nodes s of a trapezoid rule for a whitened row's length, with log length = log √p + sinh(s)/2.
# The last term reaches about ±16.
_RADII = np.linspace(-4.2, 4.2, 85)
_ANGLE_NODES = 24  # on each side of the right angle, towards which they crowd


@cache
def _sphere(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return unit vectors and weights of Stroud's rule of degree five, in ``size`` dimensions.

    The vectors lie along the axes, and diagonally between each pair of axes.
    """
    if size == 0:
        return np.zeros((1, 0)), np.ones(1)
    axes = np.eye(size)
    pairs = product(combinations(axes, 2), (-1, 1), (-1, 1))
    diagonals = np.reshape([(s * a + t * b) / 2**0.5 for (a, b), s, t in pairs], (-1, size))
    weights = np.r_[np.full(2 * size, (4 - size) / 2), np.ones(len(diagonals))]
    return np.r_[axes, -axes, diagonals], weights / (size * (size + 2))


@cache
def _angles(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return angles with the slant, and the log of the sphere's share at each, less a constant.

    A large slant makes the density change steeply at a right angle, so the nodes crowd there.
    """
    if size == 1:
        return np.array([0, np.pi]), np.zeros(2)
    nodes, weights = np.polynomial.legendre.leggauss(_ANGLE_NODES)
    from_right_angle = np.pi / 2 * ((nodes + 1) / 2) ** 3
    # A node's share is its Gauss–Legendre weight, times the derivative of that cubic, times the
    # sphere's surface element sin(angle)^(p − 2).
    log_shares = np.log(weights * (nodes + 1) ** 2) + (size - 2) * np.log(np.cos(from_right_angle))
    return np.pi / 2 + np.r_[-from_right_angle, from_right_angle], np.tile(log_shares, 2)


def expected_information(params: SkewTParams) -> Array:
    """Return the information of one observation. The parameters must have no batch axes.

    The matrix's rows run over loc, the upper triangle of the scale matrix by rows, slant and df.
    """
    size = len(params.loc)
    dtype = params.loc.dtype
    upper = np.triu_indices(size)
    factor = cholesky(params.scale_matrix)

    def log_density(vector: Array, rows: Array) -> Array:
        loc, entries, slant, df = jnp.split(vector, np.cumsum([size, len(upper[0]), size]))
        matrix = jnp.zeros_like(factor).at[upper].set(entries).T.at[upper].set(entries)
        whitener = inverse_factor(cholesky(matrix))
        x = (rows - loc[None]).T
        slanted = skew_t.raw_slant(SkewTParams(loc, matrix, slant, df[0])) @ x
        # The first term is log(2/√det(2πΩ)), and the second is the rest of the log-density.
        return log_normalizer(whitener) + skew_t.log_kernel(whitener @ x, slanted, 1 / df[0], size)

    # The information does not depend on the location, which is set to 0.
    vector = jnp.concatenate(
        [0 * params.loc, params.scale_matrix[upper], params.slant, params.df[None]]
    )
    # This is an orthonormal basis of the whitened space, whose first vector lies along the slant.
    white_slant = skew_t.raw_slant(params) @ factor
    basis = jnp.linalg.qr(jnp.column_stack([white_slant, jnp.eye(size, dtype=dtype)]))[0]
    angles, log_shares = _angles(size)
    directions, direction_weights = _sphere(size - 1)
    log_lengths = np.sinh(_RADII) * 0.5 + np.log(size) / 2
    lengths = np.exp(log_lengths)
    # A shell's volume is proportional to length^p·d(log length), and d(log length) ∝ cosh(s)·ds.
    log_shell_volumes = size * log_lengths + np.log(np.cosh(_RADII))

    def add_direction(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        """Add the integral over lengths and angles, for one direction orthogonal to the slant."""
        direction, weight = node
        off_axis = np.sin(angles)[:, None] * direction[None]
        unit_vectors = jnp.column_stack([np.cos(angles), off_axis]).astype(dtype)
        white = lengths.astype(dtype)[:, None, None] * unit_vectors[None]
        y = white.reshape(-1, size) @ (factor @ basis).T
        log_densities = log_density(vector, y)
        scores = jax.jacfwd(log_density)(vector, y)
        log_volumes = (log_shell_volumes[:, None] + log_shares).ravel().astype(dtype)
        # A node's probability is its density times its volume. Normalising removes all constants.
        probabilities = jax.nn.softmax(log_densities + log_volumes)
        scores = jnp.where(probabilities[:, None] > 0, scores, 0)  # far scores may not be finite
        # Add Σ probability·score·scoreᵀ, with the direction's weight.
        return total + weight * cross_products(scores.T, probabilities), None

    start = jnp.zeros((len(vector),) * 2, dtype)
    nodes = jnp.asarray(directions, dtype), jnp.asarray(direction_weights, dtype)
    information, _ = lax.scan(add_direction, start, nodes)
    return information
