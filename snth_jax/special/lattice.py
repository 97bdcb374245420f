"""Rank-1 lattice rules: quasi-Monte Carlo integration over the unit cube (Sloan and Joe, 1994).

The k-th of n points is k·g/n modulo 1, for a generating vector g of integers. Such a rule converges
fast for smooth periodic integrands, so a change of variables first makes the integrand periodic.
``boxes.py`` uses these rules for the probabilities of boxes.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.special.elementary import quick_log, stored_apart

_CANDIDATES = 256  # values tried for each entry of the generating vector; all would gain little
# With fewer points per axis than this, the sine transformation's Jacobian is the main error.
_SMOOTHED_POINTS = 8
_FACE_MARGIN = 1e-15  # keeps a point off the faces of the cube, where a quantile is infinite


@cache
def lattice(dimensions: int, count: int) -> np.ndarray:
    """Return lattice points of shape (dimensions, count), where ``count`` is a power of 2.

    The generating vector g is built component by component. Each entry is the candidate with the
    least squared worst-case error for smooth periodic integrands. That error is, up to constants,

        Σₖ Πⱼ (1 + 2π²·B(k·gⱼ/count mod 1)/j),    B(x) = x² − x + 1/6

    over the points k and the axes j = 1, 2, … so far. Only the part of it that depends on the new
    entry is computed. The points are then moved by half a step, 1/(2·count), on every axis.
    """
    index = np.arange(count)
    odd = np.arange(1, count // 2, 2)
    candidates = np.random.default_rng(0).permutation(odd)[:_CANDIDATES]
    x = index / count
    # Of shape (candidates, count): the polynomial's term at each point's coordinate on a new axis,
    # if that axis took this candidate.
    roughness = (2 * np.pi**2 * (x * x - x + 1 / 6))[np.outer(candidates, index) % count]
    # For each point, the product over the axes chosen so far. The first axis has the entry 1.
    product = 1 + 2 * np.pi**2 * (x * x - x + 1 / 6)
    generating_vector = [1]
    for axis in range(1, dimensions):
        best = np.argmin(roughness @ product)
        product = product * (1 + roughness[best] / (1 + axis))  # later variables matter less
        generating_vector.append(candidates[best])
    return (np.outer(generating_vector, index) % count + 0.5) / count


def rule(dimensions: int, count: int, shift: Array) -> tuple[Array, Array]:
    """Return points of shape (dimensions, count, rows), and log-weights of shape (count, rows).

    Each row gets a copy of the lattice that is moved by its entry of ``shift``, and its weights sum
    to 1. The integrand is made periodic by the sine transformation of Sidi (1993), which also
    reaches far into the tails. If there are too few points for so many dimensions, the tent
    transformation is used.
    """
    # Each axis is moved by its own irrational multiple of the shift, modulo 1.
    irrational = np.sqrt(np.arange(dimensions) + math.pi).astype(shift.dtype)
    base = lattice(dimensions, count)[..., None]
    offset = irrational[:, None, None] * shift[None, None] % 1
    x = base.astype(shift.dtype) + offset
    x = x - (x >= 1).astype(x.dtype)  # modulo 1
    margin = max(_FACE_MARGIN, float(jnp.finfo(shift.dtype).eps))
    if count < _SMOOTHED_POINTS**dimensions:
        points = jnp.clip(1 - jnp.abs(2 * x - 1), margin, 1 - margin)  # the tent transformation
        return points, jnp.full_like(x[0], -math.log(count))

    # ±sin πx and ±cos πx by the addition theorem, which needs no sine for each point of each row.
    # The reduction modulo 1 flips both signs together, and so changes neither product below.
    base_sine = np.sin(np.pi * base).astype(x.dtype)
    base_cosine = np.cos(np.pi * base).astype(x.dtype)
    offset_sine = jnp.sin(np.pi * offset)
    offset_cosine = jnp.cos(np.pi * offset)
    # `stored_apart` returns its argument, but makes XLA store it. Otherwise these two would be
    # computed again for every point.
    offset_sine = stored_apart(offset_sine)
    offset_cosine = stored_apart(offset_cosine)
    sine = base_sine * offset_cosine + base_cosine * offset_sine
    cosine = base_cosine * offset_cosine - base_sine * offset_sine
    # The transformation is x − sin(2πx)/2π, whose derivative is proportional to sin² πx.
    weights = jnp.prod(sine * sine, axis=0) + margin**2
    points = jnp.clip(x - sine * cosine / np.pi, margin, 1 - margin)
    return points, quick_log(weights / weights.sum(axis=0, keepdims=True))
