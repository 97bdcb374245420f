"""The mode of an SNTH distribution, or of a conditional of one, by numerical maximisation.

An ``Extended`` holds the parameters of Y = loc + scale·τ(Z), with τ(z) = z·exp(tail·z²/2) and
Z = shift + skew·V + factor·N(0, I). The hidden variable V is N(extension, 1) truncated below at 0.
SNTH itself has shift 0 and extension 0.
"""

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
    # Z's density is proportional to φ(whitener·z − a)·Φ(slant·z − b). `projection` stacks the
    # whitener and the slant, and `offset` stacks a and b.
    prepared = prepare(dist)
    whitener = prepared.projection[:-1]
    slant = prepared.projection[-1]

    def step(z: Vector, _: None) -> tuple[Array, None]:
        projected = prepared.projection @ z - prepared.offset  # the arguments of φ and of Φ
        inverse_mills = mills(projected[-1])  # φ/Φ, the derivative of log Φ
        # log τ′(z) is tail·z²/2 + log(1 + tail·z²). Its derivative is this times z.
        tail_curvature = dist.tail * (1 + 2 / (1 + dist.tail * z * z))
        gradient = inverse_mills * slant - projected[:-1] @ whitener - tail_curvature * z
        # The second derivative of log Φ(x) is −(φ/Φ)·gap(x), where gap(x) = x + φ(x)/Φ(x).
        skew_curvature = inverse_mills * gap(projected[-1]) * jnp.outer(slant, slant)
        curvature = whitener.T @ whitener + jnp.diag(tail_curvature) + skew_curvature
        return z + jnp.linalg.solve(curvature, gradient), None

    def climb(start: Array) -> Array:
        z, _ = lax.scan(step, start, length=_STEPS)
        return from_latent(dist, z)  # loc + scale·τ(z)

    latent_mean = dist.shift + dist.skew * gap(dist.extension)  # gap(extension) is E V
    starts = jnp.stack([jnp.zeros_like(dist.shift), latent_mean])
    peaks = jax.vmap(climb)(starts)
    log_densities = law_log_prob(dist, peaks)
    return peaks[jnp.argmax(log_densities)]
