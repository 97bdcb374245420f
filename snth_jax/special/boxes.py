"""Normal and t probabilities of boxes, in logarithms, with a small relative error.

This is Genz's separation of variables: each variable in turn is drawn inside its interval given
those before it, and weighted by that interval's mass. A t variable is drawn on the scale on
which it is nearly normal, and reweighted, so no t quantile is needed. The last axis is the row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special import lattice, student
from snth_jax.special.elementary import log1mexp, quick_log
from snth_jax.special.normal import log_ndtr, ndtri_exp

OPEN = 1e18  # stands for an infinite limit; its square still fits float32


class Box(NamedTuple):
    """lower < X < upper, for X centred. A variable that is open on both sides costs no accuracy."""

    lower: Array | None  # (variables, rows); None if every one is open
    upper: Array
    covariance: Array  # (variables, variables, rows); of a t, its scale matrix
    inverse_df: Array | None = None  # (rows,); None for the normal


def likeliest_last(box: Box) -> Box:
    """The variables from the least likely interval up, which makes the integrand smoothest."""
    deviation = jnp.sqrt(jnp.einsum("iir->ir", box.covariance))
    high = box.upper / deviation
    low = jnp.full_like(high, -OPEN) if box.lower is None else box.lower / deviation
    order = jnp.argsort(
        lax.stop_gradient(_interval(low, high, jnp.full_like(high, 0.5))[1]), axis=0
    )
    covariance = jnp.take_along_axis(box.covariance, order[:, None], axis=0)
    lower, upper = jax.tree.map(lambda a: jnp.take_along_axis(a, order, axis=0), box[:2])
    return Box(lower, upper, jnp.take_along_axis(covariance, order[None], axis=1), box.inverse_df)


def _interval(low: Array | None, high: Array, position: Array) -> tuple[Array, Array]:
    """The normal value at this position in an interval's mass, and the log of that mass."""
    if low is None:
        log_mass = log_ndtr(high)
        return ndtri_exp(log_mass + quick_log(position)), log_mass
    # Φ is accurate on the left. Mirroring the position too keeps the integrand continuous.
    mirror = low + high > 0
    top = log_ndtr(jnp.where(mirror, -low, high))
    fall = jnp.minimum(log_ndtr(jnp.where(mirror, -high, low)) - top, -jnp.finfo(top.dtype).eps)
    above = jnp.where(mirror, position, 1 - position)
    value = ndtri_exp(top + quick_log(1 + above * jnp.expm1(fall)))
    return jnp.where(mirror, -value, value), top + log1mexp(fall)


def _draw(limits: Any, center: Array, deviation: Array, r: Array | None, position: Array) -> Any:
    """One variable's standardised value, and its log-weight."""

    def standardized(limit: Array) -> Array:
        is_open = jnp.abs(limit) >= OPEN
        x = (jnp.where(is_open, 0.0, limit)[None] - center) / deviation
        x = x if r is None else student.to_near_normal(x, r[None])
        return jnp.where(is_open[None], limit[None], x)

    low, high = jax.tree.map(standardized, limits)
    value, log_mass = _interval(low, high, position)
    if r is None:
        return value, log_mass
    t, log_stretch = student.from_near_normal(value, r[None])
    return t, log_mass + log_stretch + student.log_constant(r, 1.0)[None]


def weighted_draws(box: Box, count: int, shift: Array, every: bool = False) -> tuple[Array, Array]:
    """Draws (variables, count, rows) inside the box, and log-weights that sum to its probability.

    A variable that is open on both sides is only drawn if ``every`` one is wanted.
    """
    size, is_t = len(box.upper), box.inverse_df is not None
    # The last normal variable's mass is exact wherever it is drawn.
    points, log_weights = lattice.rule(max(size - (not is_t), 1), count, shift)
    points = jnp.concatenate([points, jnp.full_like(points[:1], 0.5)])[:size]

    def step(state: Any, inputs: Any) -> Any:
        centers, covariance, log_weights, r, stretch = state
        *limits, position = inputs
        root = jnp.sqrt(jnp.maximum(covariance[0, 0], jnp.finfo(shift.dtype).tiny ** 0.5))
        deviation = root[None] * stretch if is_t else root[None]
        value, log_weight = _draw(tuple(limits), centers[0], deviation, r, position)
        if is_t:
            idle = (limits[1] >= OPEN) & (True if limits[0] is None else limits[0] <= -OPEN)
            idle &= ~jnp.any(covariance[1:, 0] != 0, axis=0) & (not every)
            value, log_weight = (jnp.where(idle[None], 0.0, a) for a in (value, log_weight))
            used = jnp.where(idle, 0.0, r)
            growth = jnp.sqrt((1 + used[None] * value * value) / (1 + used[None]))
            value, stretch, r = value * stretch, stretch * growth, r / (1 + used)
        column = covariance[:, 0] / root[None]
        centers = centers + column[:, None] * value[None]
        rest = jnp.roll(covariance - column[:, None] * column[None], (-1, -1), axis=(0, 1))
        # The variable just drawn moves to the end, where its centre stays its value.
        rest = rest.at[-1].set(0).at[:, -1].set(0)
        return (jnp.roll(centers, -1, axis=0), rest, log_weights + log_weight, r, stretch), None

    stretch = jnp.ones_like(log_weights) if is_t else None
    start = jnp.zeros_like(points), box.covariance, log_weights, box.inverse_df, stretch
    draws, _, log_weights, *_ = lax.scan(step, start, (box.lower, box.upper, points))[0]
    return draws, log_weights


def log_probability(box: Box, count: int, shift: Array) -> Array:
    """The log-probability of each row's box, from ``count`` lattice points."""
    return jax.nn.logsumexp(weighted_draws(box, count, shift)[1], axis=0)
