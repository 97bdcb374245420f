"""The paper's EM algorithm (§4.2) for a skew-normal's Ψ, with location 0 and η known."""

import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special.linalg import apply, cholesky, cross_products, diagonal, inverse_factor
from snth_jax.special.normal import gap


def correlation_factor(
    z: Array, weight: Array, skew: Array, max_steps: Array | int
) -> tuple[Array, Array]:
    """The Cholesky factor of Ψ̄ for latent rows z of shape (p, rows), and whether EM converged."""
    share = weight / weight.sum()
    scatter = cross_products(z, share)
    tolerance = max(1e-8, 100 * float(jnp.finfo(z.dtype).eps))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        psi, _, count = state
        whitener = inverse_factor(cholesky(psi))
        direction = whitener @ skew
        spread = 1 + direction @ direction
        slanted = apply((direction @ whitener)[None], z)[0] / jnp.sqrt(spread)
        excess = gap(slanted)
        first, second = excess / jnp.sqrt(spread), (1 + slanted * excess) / spread
        pull = jnp.sum(z * (share * first)[None], axis=1) - 0.5 * jnp.sum(share * second) * skew
        updated = scatter - jnp.outer(skew, pull) - jnp.outer(pull, skew)
        return updated, jnp.max(jnp.abs(updated - psi)), count + 1

    start = jnp.eye(len(z), dtype=z.dtype), jnp.asarray(jnp.inf, z.dtype), jnp.zeros((), jnp.int32)
    psi, change, _ = lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < max_steps), step, start)
    return cholesky(psi) / jnp.sqrt(diagonal(psi))[:, None], change <= tolerance
