"""The mode, which has no closed form."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.kernels.density import law_log_prob, prepare
from snth_jax.kernels.extended import Extended, from_latent
from snth_jax.special.normal import gap, mills
from snth_jax.special.shapes import Vector

_STEPS = 300


def mode(law: Extended) -> Vector:
    """The point of highest density, found by climbing in the latent variable.

    The term −log(1 + tail·z²) is not concave. Its tangent in z² is a concave lower bound, and
    each step is a Newton step on that bound. A conditional law far from its location can have
    two peaks, so the climb starts both at 0 and at the latent mean.
    """
    prepared = prepare(law)
    whitener = prepared.projection[:-1]
    slant = prepared.projection[-1]

    def step(z: Vector, _: None) -> tuple[Array, None]:
        projected = prepared.projection @ z - prepared.offset
        pull = mills(projected[-1])
        rate = law.tail * (1 + 2 / (1 + law.tail * z * z))
        gradient = pull * slant - projected[:-1] @ whitener - rate * z
        bend = pull * gap(projected[-1]) * jnp.outer(slant, slant)
        return z + jnp.linalg.solve(whitener.T @ whitener + jnp.diag(rate) + bend, gradient), None

    starts = jnp.stack([jnp.zeros_like(law.shift), law.shift + law.skew * gap(law.extension)])
    peaks = jax.vmap(lambda z: from_latent(law, lax.scan(step, z, length=_STEPS)[0]))(starts)
    return peaks[jnp.argmax(law_log_prob(law, peaks))]
