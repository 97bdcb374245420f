"""The mode of an SNTH distribution, or of a conditional of one, by numerical maximisation."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.kernels.density import law_log_prob, prepare
from snth_jax.kernels.extended import Extended, from_latent
from snth_jax.special.normal import gap, mills
from snth_jax.special.shapes import Vector

_STEPS = 300  # of each climb


def mode(dist: Extended) -> Vector:
    """Return the point of highest density, found by climbing in the latent skew-normal variable z.

    The Jacobian's term −log(1 + tail·z²) is not concave. Its tangent in z² is a concave lower
    bound, and each step is a Newton step on that bound, as in a minorise–maximise algorithm. A
    conditional distribution far from its location can have two peaks, so the climb starts both at 0
    and at the latent mean.
    """
    prepared = prepare(dist)
    whitener = prepared.projection[:-1]
    slant = prepared.projection[-1]

    def step(z: Vector, _: None) -> tuple[Array, None]:
        projected = prepared.projection @ z - prepared.offset  # the whitened z, and then slant·z
        mills_ratio = mills(projected[-1])
        tail_curvature = dist.tail * (1 + 2 / (1 + dist.tail * z * z))
        gradient = mills_ratio * slant - projected[:-1] @ whitener - tail_curvature * z
        skew_curvature = mills_ratio * gap(projected[-1]) * jnp.outer(slant, slant)
        curvature = whitener.T @ whitener + jnp.diag(tail_curvature) + skew_curvature
        return z + jnp.linalg.solve(curvature, gradient), None

    def climb(start: Array) -> Array:
        z, _ = lax.scan(step, start, length=_STEPS)
        return from_latent(dist, z)

    starts = jnp.stack([jnp.zeros_like(dist.shift), dist.shift + dist.skew * gap(dist.extension)])
    peaks = jax.vmap(climb)(starts)
    return peaks[jnp.argmax(law_log_prob(dist, peaks))]
