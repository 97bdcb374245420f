"""Rank-1 lattice rules on the unit cube, which converge fast for smooth, periodic integrands."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.special.elementary import quick_log, stored_apart

_CANDIDATES = 256  # for each component; a full search gains little more
_SMOOTHED_POINTS = 8  # per axis: with fewer, the smoothing's own Jacobian is the larger error
_EDGE = 1e-15  # keeps a point off the faces, where a quantile is infinite


@cache
def lattice(dimensions: int, count: int) -> np.ndarray:
    """Points of shape (dimensions, count), built component by component; count is a power of 2."""
    index = np.arange(count)
    odd = np.arange(1, count // 2, 2)
    candidates = np.random.default_rng(0).permutation(odd)[:_CANDIDATES]
    x = index / count
    roughness = (2 * np.pi**2 * (x * x - x + 1 / 6))[np.outer(candidates, index) % count]
    product = 1 + 2 * np.pi**2 * (x * x - x + 1 / 6)
    chosen = [1]
    for axis in range(1, dimensions):
        best = np.argmin(roughness @ product)
        product = product * (1 + roughness[best] / (1 + axis))  # later variables matter less
        chosen.append(candidates[best])
    return (np.outer(chosen, index) % count + 0.5) / count


def rule(dimensions: int, count: int, shift: Array) -> tuple[Array, Array]:
    """Points (dimensions, count, rows) and their log-weights, moved by each row's own ``shift``.

    The integrand is made periodic by Sidi's sine map, which also reaches far into the tails; or,
    in many dimensions, by the tent map.
    """
    irrational = np.sqrt(np.arange(dimensions) + math.pi).astype(shift.dtype)
    base = lattice(dimensions, count)[..., None]
    offset = irrational[:, None, None] * shift[None, None] % 1
    x = base.astype(shift.dtype) + offset
    x = x - (x >= 1).astype(x.dtype)
    least = max(_EDGE, float(jnp.finfo(shift.dtype).eps))
    if count < _SMOOTHED_POINTS**dimensions:
        points = jnp.clip(1 - jnp.abs(2 * x - 1), least, 1 - least)
        return points, jnp.full_like(x[0], -math.log(count))
    # ±sin πx and ±cos πx by the addition theorem, which needs no sine for each point of each row.
    own_sine, own_cosine = (f(np.pi * base).astype(x.dtype) for f in (np.sin, np.cos))
    # Without the barrier, XLA would compute these again for every point.
    turn = jnp.sin(np.pi * offset), jnp.cos(np.pi * offset)
    turn_sine, turn_cosine = map(stored_apart, turn)
    sine = own_sine * turn_cosine + own_cosine * turn_sine
    cosine = own_cosine * turn_cosine - own_sine * turn_sine
    weights = jnp.prod(sine * sine, axis=0) + least**2
    points = jnp.clip(x - sine * cosine / np.pi, least, 1 - least)
    return points, quick_log(weights / weights.sum(axis=0, keepdims=True))
