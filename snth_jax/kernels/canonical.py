"""The canonical form (Prop. 10)."""

import jax.numpy as jnp
from jax import Array

from snth_jax.kernels.extended import Extended, to_latent
from snth_jax.kernels.transform import tukey_h
from snth_jax.special.linalg import inverse_factor
from snth_jax.special.shapes import Vector


def rotation(law: Extended) -> tuple[Array, Array]:
    """H* with H*·Z ~ SN(0, I, (η*, 0, …, 0)), and η*.

    The paper's eigenproblem has one simple eigenvalue, and any basis serves for the repeated one.
    Whitening by Ψ̄ and reflecting the skew onto the first axis picks one smoothly.
    """
    whitener = inverse_factor(law.factor)
    direction = whitener @ law.skew
    identity = jnp.eye(len(direction), dtype=direction.dtype)
    skewed = jnp.any(direction != 0)
    direction = jnp.where(skewed, direction, identity[0])
    length = jnp.linalg.norm(direction)
    sign = jnp.where(direction[0] < 0, -1, 1).astype(direction.dtype)
    normal = direction / length + sign * identity[0]  # Householder's choice: no cancellation
    reflection = identity - 2 * jnp.outer(normal, normal) / (normal @ normal)
    return reflection.at[0].multiply(-sign) @ whitener, jnp.where(skewed, length, 0.0)


def canonical_skew(law: Extended) -> Vector:
    """(η*, 0, …, 0), with η*² = ηᵀΨ̄⁻¹η."""
    return jnp.zeros_like(law.skew).at[0].set(rotation(law)[1])


def to_canonical(law: Extended, y: Vector) -> Vector:
    """τ(H*·τ⁻¹((y − loc)/scale)), which follows the canonical law if y follows this one."""
    return tukey_h(rotation(law)[0] @ to_latent(law, y), law.tail)
