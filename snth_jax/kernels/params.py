"""The parameters of an SNTH distribution, checks of their shapes, and conversions.

The paper writes the latent skew-normal as η·|U| + N(0, Ψ), for a standard normal U. Azzalini writes
its density as 2·φ(z; Ω)·Φ(slant·z), with Ω = Ψ + ηηᵀ. His α is this *slant* times the square roots
of Ω's diagonal. The functions at the end of the file convert between the two forms.

``namespace`` returns ``numpy`` or ``jax.numpy``, to suit its arguments. The decorator
``full_precision`` keeps a GPU from rounding the factors of matrix products, and ``public`` makes
pickles name a class as ``snth_jax.NAME``.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike

from snth_jax.public import public
from snth_jax.special.arrays import namespace
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import cholesky, full_precision
from snth_jax.special.shapes import Matrices, Vector, Vectors


@public
class Params(NamedTuple):
    """Parameters of Y = loc + scale·τ(Z), with Z = skew·|U| + N(0, Ψ̄).

    Here τ(z) = z·exp(tail·z²/2) is the Tukey-h transformation, U is standard normal, and Ψ̄ is a
    correlation matrix. The paper calls the fields ξ, ω, the lower Cholesky factor of Ψ̄, η and h.
    Vectors have shape `(..., p)` and the factor `(..., p, p)`; leading axes broadcast.

    Examples:
        >>> params = sj.Params([0.0], [1.0], [[1.0]], [0.0], [0.5])
        >>> params.correlation_matrix.tolist()
        [[1.0]]
    """

    loc: Vectors
    scale: Vectors
    correlation_cholesky: Matrices
    skew: Vectors
    tail: Vectors

    @property
    def correlation_matrix(self) -> Array:
        """Ψ̄, the correlation matrix of the normal term of Z, of shape `(..., p, p)`."""
        return gram(self.correlation_cholesky)

    def to_vector(self) -> Array:
        """The parameters as one vector, in the order of `fisher_information`.

        That is loc, scale, skew, tail, then the upper triangle of the correlation matrix by rows.

        Returns:
            An array of shape `(..., 4p + p(p − 1)/2)`, whose leading axes are the batch's.

        Examples:
            >>> sj.Params([0.0], [1.0], [[1.0]], [2.0], [0.5]).to_vector().tolist()
            [0.0, 1.0, 2.0, 0.5]
        """
        params = checked(self)
        rows, columns = np.triu_indices(params.loc.shape[-1], 1)
        correlations = params.correlation_matrix[..., rows, columns]
        pieces = params.loc, params.scale, params.skew, params.tail, correlations
        batch = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
        batched = [jnp.broadcast_to(piece, (*batch, piece.shape[-1])) for piece in pieces]
        return jnp.concatenate(batched, axis=-1)

    @classmethod
    def from_vector(cls, vector: ArrayLike) -> "Params":
        """The inverse of `to_vector`. Both work under `jit`, `vmap` and `grad`.

        Args:
            vector: Of shape `(..., 4p + p(p − 1)/2)`, from which p follows.

        Returns:
            The parameters. Correlations that are not positive definite give a factor of NaN.

        Examples:
            >>> sj.Params.from_vector([0.0, 1.0, 2.0, 0.5]).skew.tolist()
            [2.0]
        """
        (values,) = as_floats(vector)
        length = values.shape[-1] if values.ndim else 0
        size = (math.isqrt(49 + 8 * length) - 7) // 2  # solves length = 4p + p(p − 1)/2
        if size < 1 or length != 4 * size + size * (size - 1) // 2:
            raise ValueError(
                "the vector of p columns has 4p + p(p - 1)/2 entries, such as 4, 9 or 15; "
                f"got shape {values.shape}"
            )
        loc, scale, skew, tail, upper = jnp.split(values, size * np.arange(1, 5), axis=-1)
        correlation = symmetric(upper, jnp.ones_like(loc))
        return cls(loc, scale, cholesky(correlation), skew, tail)


@full_precision
def gram(factor: Array) -> Array:
    """Return factor·factorᵀ. NumPy input gives NumPy output, so that float64 stays float64."""
    factor = np.asarray(factor) if isinstance(factor, list | tuple) else factor
    return factor @ factor.swapaxes(-1, -2)


def batch_and_size(
    matrix_name: str, matrix_shape: tuple[int, ...] | None, **vector_shapes: tuple[int, ...]
) -> tuple[tuple[int, ...], int]:
    """Return the batch shape and the number of variables p that these parameter shapes imply.

    ``matrix_shape`` is that of the one matrix parameter, or None if there is none. Each keyword
    gives a vector parameter's name and shape.

    A vector of length 1, or a scalar, fits any p. If the shapes disagree, a ValueError names the
    argument at fault.
    """
    size = 1
    size_source = ""  # the name of the argument that settled the size
    batch_shapes = {}
    if matrix_shape is not None:
        if len(matrix_shape) < 2 or matrix_shape[-1] != matrix_shape[-2]:
            raise ValueError(f"{matrix_name} must have shape (..., p, p), got {matrix_shape}")
        size_source = matrix_name
        size = matrix_shape[-1]
        batch_shapes = {matrix_name: matrix_shape[:-2]}
    for name, shape in vector_shapes.items():
        batch_shapes[name] = shape[:-1]
        if shape and shape[-1] != 1:
            if size_source and shape[-1] != size:
                raise ValueError(f"{name} has {shape[-1]} components, but {size_source} has {size}")
            size_source = size_source or name
            size = shape[-1]
    try:
        return np.broadcast_shapes(*batch_shapes.values()), size
    except ValueError:
        raise ValueError(f"the batch shapes do not broadcast: {batch_shapes}") from None


def checked(params: Params) -> Params:
    """Check the shapes, and return arrays of one floating type, with p entries in each vector."""
    loc, scale, factor, skew, tail = as_floats(*params)
    vectors = {"loc": loc, "scale": scale, "skew": skew, "tail": tail}
    shapes = {name: vector.shape for name, vector in vectors.items()}
    _, size = batch_and_size("correlation_cholesky", factor.shape, **shapes)
    loc, scale, skew, tail = (
        jnp.broadcast_to(vector, (*vector.shape[:-1], size)) for vector in vectors.values()
    )
    return Params(loc, scale, factor, skew, tail)


def rescaled(params: Params, center: Vector, spread: Vector) -> Params:
    """Return the parameters of center + spread·Y, where Y has these parameters and spread > 0."""
    return params._replace(loc=center + spread * params.loc, scale=spread * params.scale)


def symmetric(upper: Array, diagonal: Vectors) -> Matrices:
    """Build the symmetric matrix with this strict upper triangle (by rows) and this diagonal."""
    size = diagonal.shape[-1]
    # For each element of the upper triangle, find its index in `entries`.
    position = np.diag(upper.shape[-1] + np.arange(size))
    position[np.triu_indices(size, 1)] = np.arange(upper.shape[-1])
    entries = jnp.concatenate([upper, diagonal], axis=-1)
    return entries[..., np.maximum(position, np.triu(position, 1).T)]


@full_precision
def to_azzalini(psi: ArrayLike, eta: ArrayLike) -> tuple[Array, Array]:
    """Convert a skew-normal's (Ψ, η) to Azzalini's (Ω, α), as R's `sn` has them.

    Args:
        psi: The covariance matrix of the normal term.
        eta: The skewness parameter, as in the paper.

    Returns:
        The scale matrix Ω, and the slant α, which is Azzalini's skewness parameter.

    Examples:
        >>> omega, alpha = sj.to_azzalini([[1.0, 0.4], [0.4, 1.0]], [-1.0, 2.0])
        >>> [round(float(a), 2) for a in alpha]
        [-1.02, 2.15]
    """
    psi, eta = as_floats(psi, eta)
    batch, size = batch_and_size("psi", psi.shape, eta=eta.shape)
    psi = jnp.broadcast_to(psi, (*batch, size, size))
    eta = jnp.broadcast_to(eta, (*batch, size))
    omega = psi + eta[..., :, None] * eta[..., None, :]
    # α is √diag Ω times Ψ⁻¹η/√(1 + ηᵀΨ⁻¹η).
    solved = cho_solve((cholesky(psi), True), eta[..., None])[..., 0]
    squared_divisor = 1 + jnp.sum(eta * solved, -1, keepdims=True)
    return omega, solved * jnp.sqrt(jnp.diagonal(omega, axis1=-2, axis2=-1) / squared_divisor)


@full_precision
def from_azzalini(omega: ArrayLike, alpha: ArrayLike) -> tuple[Array, Array]:
    """Convert Azzalini's (Ω, α) to (Ψ, η); the inverse of `to_azzalini`.

    Args:
        omega: The scale matrix.
        alpha: The slant, which is Azzalini's skewness parameter.

    Returns:
        The covariance matrix Ψ of the normal term, and the paper's skewness parameter η.

    Examples:
        >>> psi, eta = sj.from_azzalini([[2.0]], [1.0])
        >>> round(float(psi[0, 0]), 4), round(float(eta[0]), 4)
        (1.0, 1.0)
    """
    omega, alpha = as_floats(omega, alpha)
    batch, size = batch_and_size("omega", omega.shape, alpha=alpha.shape)
    omega = jnp.broadcast_to(omega, (*batch, size, size))
    slant = jnp.broadcast_to(alpha, (*batch, size)) / jnp.sqrt(jnp.diagonal(omega, 0, -2, -1))
    factor, eta = factor_and_skew(cholesky(omega), slant)
    return gram(factor), eta


def factor_and_skew(omega_factor: Matrices, slant: Vectors) -> tuple[Array, Array]:
    """Return Ψ's Cholesky factor and η, for the density 2·φ(z; Ω)·Φ(slant·z).

    ``omega_factor`` is Ω's Cholesky factor L. The difference Ψ = Ω − ηηᵀ cancels when the slant is
    large. But Ψ is also L·(I + bbᵀ)⁻¹·Lᵀ for the whitened slant b = Lᵀ·slant, and the matrix in the
    middle has a closed-form Cholesky factor that stays accurate for any b. With sⱼ = 1 + Σ bₖ² over
    k ≥ j, its column j is sⱼ₊₁ on the diagonal and −bᵢbⱼ in each row i below, over √(sⱼ·sⱼ₊₁).
    """
    xp = namespace(omega_factor, slant)
    white_slant = xp.einsum("...ji,...j->...i", omega_factor, slant)
    size = white_slant.shape[-1]
    strictly_lower = np.tri(size, k=-1, dtype=white_slant.dtype)
    # For each i, these are 1 + Σ bⱼ² over j > i, and over j ≥ i.
    sums_after = 1 + xp.square(white_slant) @ strictly_lower
    sums_from = sums_after + xp.square(white_slant)
    inner = -strictly_lower * white_slant[..., :, None] * white_slant[..., None, :]
    identity = xp.broadcast_to(np.eye(size, dtype=white_slant.dtype), inner.shape)
    inner = inner + identity * sums_after[..., None]
    factor = omega_factor @ (inner / xp.sqrt(sums_after * sums_from)[..., None, :])
    # η is Ω·slant/√(1 + bᵀb).
    omega_slant = xp.einsum("...ij,...j->...i", omega_factor, white_slant)
    return factor, omega_slant / xp.sqrt(sums_from[..., :1])
