"""Normal probabilities of boxes by expectation propagation (Cunningham and others, 2011).

Each interval in turn is replaced by the normal factor that gives its variable the same mean and
variance. That takes two normal cdfs a variable and pass, and is smooth in the box. It is exact for
independent variables; ``docs/methods.md`` gives its errors otherwise. The last axis is the row.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special.boxes import Box
from snth_jax.special.normal import log_ndtr, mills

_PASSES = 2  # a third changes less than the approximation errs by
_FAR = 12.0  # standard deviations beyond the mean, or beyond the other end: no mass is left there


def _truncated(low: Array | None, high: Array) -> tuple[Array, Array, Array]:
    """The log-mass, mean and variance of a standard normal within an interval."""
    if low is None:
        high = jnp.minimum(high, _FAR)
        pull = mills(high)
        return log_ndtr(high), -pull, 1 - pull * (high + pull)
    mirror = low + high > 0  # Φ is accurate on the left
    low, high = jnp.where(mirror, -high, low), jnp.minimum(jnp.where(mirror, -low, high), _FAR)
    low = jnp.maximum(low, jnp.minimum(high, 0) - _FAR)
    ends = jnp.stack([low, high])  # each function is then compiled once
    (bottom, top), pulls = log_ndtr(ends), mills(ends)
    fall = jnp.minimum(bottom - top, -jnp.finfo(high.dtype).eps)
    inside = -jnp.expm1(fall)
    at_low, at_high = pulls[0] * jnp.exp(fall) / inside, pulls[1] / inside
    mean = at_low - at_high
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high
    return top + jnp.log(inside), jnp.where(mirror, -mean, mean), variance


def _log_partition(mean: Array, variance: Array) -> Array:
    return (jnp.log(variance) + mean * mean / variance) / 2


def log_probability(box: Box) -> Array:
    """The log-probability of each row's box, which must be a normal one."""
    least = jnp.finfo(box.upper.dtype).eps ** 0.5  # of a variance, as a share of what it was

    def update(state: Any, inputs: Any) -> Any:
        (means, covariance, log_mass), (index, lower, upper, site) = state, inputs
        precision, pull, constant = site
        column = covariance[index]
        mean, variance = means[index], column[index]
        # The cavity: this variable's law under all factors but its own.
        kept = jnp.maximum(1 - precision * variance, least)
        cavity = (mean - pull * variance) / kept, variance / kept
        deviation = jnp.sqrt(cavity[1])
        low = None if lower is None else (lower - cavity[0]) / deviation
        own, shift, share = _truncated(low, (upper - cavity[0]) / deviation)
        new = cavity[0] + deviation * shift, cavity[1] * jnp.maximum(share, least)

        without = _log_partition(*cavity)
        site = (
            1 / new[1] - 1 / cavity[1],
            new[0] / new[1] - cavity[0] / cavity[1],
            own - _log_partition(*new) + without,
        )
        log_mass += own - constant - _log_partition(mean, variance) + without
        means += column * ((new[0] - mean) / variance)[None]
        covariance -= column[:, None] * (column * ((variance - new[1]) / variance**2)[None])[None]
        return (means, covariance, log_mass), site

    def sweep(carry: Any, _: None) -> Any:
        return lax.scan(update, carry[0], (jnp.arange(len(zeros)), *box[:2], carry[1])), None

    zeros = jnp.zeros_like(box.upper)
    start = (zeros, box.covariance, zeros[0]), (zeros, zeros, zeros)
    return lax.scan(sweep, start, length=_PASSES)[0][0][2]
