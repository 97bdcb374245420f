"""The canonical form of SNTH (Prop. 10 of the paper), in which only the first variable is skewed.

SNTH is Y = loc + scale·τ(Z), for the Tukey-h transformation τ and a latent skew-normal Z with
correlation matrix Ψ̄ and skewness parameter η. A linear transformation H* makes the variables of Z
independent, and leaves all the skewness in the first.

An ``Extended`` holds the parameters: ``factor`` is the Cholesky factor of Ψ̄, ``skew`` is η, and
``tail`` is the h of τ(z) = z·exp(h·z²/2). SN(ξ, Ψ, η) is the distribution of ξ + η·|U| + N(0, Ψ),
for a standard normal U.
"""

import jax.numpy as jnp
from jax import Array

from snth_jax.kernels.extended import Extended, to_latent
from snth_jax.kernels.transform import tukey_h
from snth_jax.special.linalg import inverse_factor
from snth_jax.special.shapes import Vector


def rotation(dist: Extended) -> tuple[Array, Array]:
    """Return the matrix H* with H*·Z ~ SN(0, I, (η*, 0, …, 0)), and the canonical skewness η*.

    The paper's eigenproblem has one simple eigenvalue, and any basis serves for the repeated one.
    Whitening by Ψ̄, and a Householder reflection of the skew onto the first axis, pick one
    smoothly.
    """
    whitener = inverse_factor(dist.factor)  # the inverse of the triangular factor
    direction = whitener @ dist.skew
    identity = jnp.eye(len(direction), dtype=direction.dtype)
    is_skewed = jnp.any(direction != 0)
    # Without any skewness, the first axis stands in for the direction.
    direction = jnp.where(is_skewed, direction, identity[0])
    length = jnp.linalg.norm(direction)
    sign = jnp.where(direction[0] < 0, -1, 1).astype(direction.dtype)
    normal = direction / length + sign * identity[0]  # Householder's choice: no cancellation
    reflection = identity - 2 * jnp.outer(normal, normal) / (normal @ normal)
    orthogonal = reflection.at[0].multiply(-sign)  # so that η* ≥ 0
    return orthogonal @ whitener, jnp.where(is_skewed, length, 0.0)


def canonical_skew(dist: Extended) -> Vector:
    """Return the canonical form's skewness parameter (η*, 0, …, 0), where η*² = ηᵀΨ̄⁻¹η."""
    return jnp.zeros_like(dist.skew).at[0].set(rotation(dist)[1])


def to_canonical(dist: Extended, y: Vector) -> Vector:
    """Return τ(H*·τ⁻¹((y − loc)/scale)), which has the canonical distribution if y has ``dist``."""
    return tukey_h(rotation(dist)[0] @ to_latent(dist, y), dist.tail)
