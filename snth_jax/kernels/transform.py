"""The Tukey-h transform τ(z) = z·exp(tail·z²/2) and its inverse."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from snth_jax.special.elementary import as_floats, finite_log
from snth_jax.special.lambert import lambertw_of_square

Pair = tuple[Array, Array]
Triple = tuple[Array, Array, Array]


@jax.custom_jvp
def _solve(x: Array, tail: Array, known: Array | None = None) -> Triple:
    """Return z = τ⁻¹(x), w = tail·z² and exp(−w/2)."""
    if known is not None:
        w = tail * known * known
        return known, w, jnp.exp(-0.5 * w)
    w, decay = lambertw_of_square(x, tail)
    return x * decay, w, decay


@_solve.defjvp
def _solve_jvp(primals: Triple, tangents: Triple) -> tuple[Triple, Triple]:
    # Written in z, not x, so nothing overflows and nothing is singular at x = 0 or tail = 0.
    (_, tail, _), (dx, dtail, _) = primals, tangents
    z, w, decay = _solve(*primals)
    damping = 1 / (1 + w)
    along_x = (decay * damping) * dx
    along_tail = (z * z * damping) * dtail
    dw = (2 * tail * z) * along_x + along_tail
    return (z, w, decay), (along_x - (0.5 * z) * along_tail, dw, (-0.5 * decay) * dw)


@jax.custom_jvp
def log_stretch(w: Array) -> Array:
    """log τ′(z), given w = tail·z²."""
    return 0.5 * w + finite_log(1 + w)


@log_stretch.defjvp
def _log_stretch_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return log_stretch(*primals), tangents[0] * (0.5 + 1 / (1 + primals[0]))


def invert(x: Array, tail: Array, known: Array | None = None) -> Pair:
    """Return z = τ⁻¹(x) and log τ′(z), for finite x. A ``known`` z saves Lambert's W."""
    z, w, _ = _solve(x, tail, known)
    return z, log_stretch(w)


@jax.jit
def tukey_h(z: ArrayLike, tail: ArrayLike) -> Array:
    """The Tukey-h transform z·exp(tail·z²/2), for tail ≥ 0.

    Args:
        z: Any real values.
        tail: It broadcasts with z.

    Returns:
        τ(z).

    Examples:
        >>> round(float(sj.tukey_h(2.0, 0.5)), 4)
        5.4366
    """
    z, tail = as_floats(z, tail)
    finite = jnp.where(jnp.isinf(z), 0.0, z)
    return z * jnp.exp(0.5 * tail * finite * finite)


@jax.jit
def tukey_h_inverse(x: ArrayLike, tail: ArrayLike) -> Array:
    """The inverse transform x·exp(−W(tail·x²)/2), for tail ≥ 0.

    Args:
        x: Any real values.
        tail: It broadcasts with x.

    Returns:
        τ⁻¹(x); NaN for a negative tail.

    Examples:
        >>> round(float(sj.tukey_h_inverse(sj.tukey_h(2.0, 0.5), 0.5)), 4)
        2.0
    """
    x, tail = as_floats(x, tail)
    infinite = jnp.isinf(x)
    z = jnp.where(infinite, x, _solve(jnp.where(infinite, 0.0, x), tail)[0])
    return jnp.where(tail >= 0, z, jnp.nan)
