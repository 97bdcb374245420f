"""The Tukey-h transformation τ(z) = z·exp(tail·z²/2), its inverse, and their derivatives.

The transformation makes tails heavier. Its inverse is z = x·exp(−w/2), where w = W(tail·x²) is a
value of Lambert's W function, and equals tail·z². The *stretch* is the derivative τ′(z), by which a
density is divided.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from snth_jax.special.elementary import as_floats, finite_log
from snth_jax.special.lambert import lambertw_of_square

Pair = tuple[Array, Array]
Triple = tuple[Array, Array, Array]


@jax.custom_jvp
def _solve(x: Array, tail: Array, cached_z: Array | None = None) -> Triple:
    """Return z = τ⁻¹(x), w = tail·z² and exp(−w/2).

    If z was computed before, ``cached_z`` saves Lambert's W. The derivatives in x and in the tail
    stay the same.
    """
    if cached_z is not None:
        w = tail * cached_z * cached_z
        return cached_z, w, jnp.exp(-0.5 * w)
    w, decay = lambertw_of_square(x, tail)  # W(tail·x²), and exp(−w/2)
    return x * decay, w, decay


@_solve.defjvp
def _solve_jvp(primals: Triple, tangents: Triple) -> tuple[Triple, Triple]:
    # This differentiates τ(z) = x implicitly. It is written in z, not x, so that nothing overflows
    # and nothing is singular at x = 0 or tail = 0.
    _, tail, _ = primals
    dx, dtail, _ = tangents
    z, w, decay = _solve(*primals)
    # τ′(z) is (1 + w)·exp(w/2), so its reciprocal is decay·damping.
    damping = 1 / (1 + w)
    along_x = (decay * damping) * dx
    along_tail = (z * z * damping) * dtail
    dw = (2 * tail * z) * along_x + along_tail
    dz = along_x - (0.5 * z) * along_tail
    ddecay = (-0.5 * decay) * dw
    return (z, w, decay), (dz, dw, ddecay)


@jax.custom_jvp
def log_stretch(w: Array) -> Array:
    """Return log τ′(z), given w = tail·z²."""
    return 0.5 * w + finite_log(1 + w)


@log_stretch.defjvp
def _log_stretch_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return log_stretch(*primals), tangents[0] * (0.5 + 1 / (1 + primals[0]))


def invert(x: Array, tail: Array, cached_z: Array | None = None) -> Pair:
    """Return z = τ⁻¹(x) and log τ′(z), for finite x. Passing ``cached_z`` saves Lambert's W."""
    z, w, _ = _solve(x, tail, cached_z)
    return z, log_stretch(w)


@jax.jit
def tukey_h(z: ArrayLike, tail: ArrayLike) -> Array:
    """The Tukey-h transform z·exp(tail·z²/2), for tail ≥ 0.

    Args:
        z: Any real values.
        tail: The parameter h. A larger one gives heavier tails. It broadcasts with z.

    Returns:
        The transformed values τ(z).

    Examples:
        >>> round(float(sj.tukey_h(2.0, 0.5)), 4)
        5.4366
    """
    z, tail = as_floats(z, tail)
    finite = jnp.where(jnp.isinf(z), 0.0, z)
    return z * jnp.exp(0.5 * tail * finite * finite)


@jax.jit
def tukey_h_inverse(x: ArrayLike, tail: ArrayLike) -> Array:
    """The inverse Tukey-h transform x·exp(−W(tail·x²)/2), for tail ≥ 0 and Lambert's W.

    Args:
        x: Any real values.
        tail: The parameter h of `tukey_h`. It broadcasts with x.

    Returns:
        τ⁻¹(x); NaN for a negative tail.

    Examples:
        >>> round(float(sj.tukey_h_inverse(sj.tukey_h(2.0, 0.5), 0.5)), 4)
        2.0
    """
    x, tail = as_floats(x, tail)
    is_infinite = jnp.isinf(x)
    z, _, _ = _solve(jnp.where(is_infinite, 0.0, x), tail)
    z = jnp.where(is_infinite, x, z)
    return jnp.where(tail >= 0, z, jnp.nan)
