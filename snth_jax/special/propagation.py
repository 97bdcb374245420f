"""Normal probabilities of boxes by expectation propagation (Cunningham and others, 2011).

Each interval in turn is replaced by the normal factor that gives its variable the same mean and
variance. That takes two normal cdfs a variable and pass, and is smooth in the box. It is exact for
independent variables; ``docs/methods.md`` gives its errors otherwise. The last axis is the row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special.boxes import Box
from snth_jax.special.elementary import decayed_share, quick_log
from snth_jax.special.normal import log_ndtr, mills

_PASSES = 2  # a third changes less than the approximation errs by
_FAR = 12.0  # standard deviations beyond the mean, or beyond the other end: no mass is left there


_Moments = tuple[Array, Array, Array]  # the log of an interval's mass, its mean, and its variance


class _End(NamedTuple):
    """One end of an interval, and the truncated normal's density there."""

    place: Array
    density: Array


def _below(high: Array) -> tuple[_Moments, None, _End]:
    high = jnp.minimum(high, _FAR)
    density = mills(high)
    return (log_ndtr(high), -density, 1 - density * (high + density)), None, _End(high, density)


def _between(low: Array, high: Array) -> tuple[_Moments, _End, _End]:
    mirror = low + high > 0  # Φ is accurate on the left
    low, high = jnp.where(mirror, -high, low), jnp.minimum(jnp.where(mirror, -low, high), _FAR)
    low = jnp.maximum(low, jnp.minimum(high, 0) - _FAR)
    ends = jnp.stack([low, high])  # each function is then compiled once
    bottom, top = log_ndtr(ends)
    ratios = mills(ends)  # φ/Φ
    # Of the mass Φ(high), one share lies below the interval, and the rest inside it.
    log_below = jnp.minimum(bottom - top, -jnp.finfo(high.dtype).eps)
    below = jnp.exp(log_below)
    inside = decayed_share(-log_below, below)
    at_low = ratios[0] * below / inside
    at_high = ratios[1] / inside
    mean = at_low - at_high
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high
    moments = top + quick_log(inside), jnp.where(mirror, -mean, mean), variance
    lower = _End(jnp.where(mirror, -high, low), jnp.where(mirror, at_high, at_low))
    upper = _End(jnp.where(mirror, -low, high), jnp.where(mirror, at_low, at_high))
    return moments, lower, upper


def _with_ends(low: Array | None, high: Array) -> tuple[_Moments, _End | None, _End]:
    return _below(high) if low is None else _between(low, high)


@jax.custom_jvp
def _truncated(low: Array | None, high: Array) -> _Moments:
    """The log-mass, mean and variance of a standard normal within an interval."""
    return _with_ends(low, high)[0]


@_truncated.defjvp
def _truncated_jvp(
    primals: tuple[Array | None, Array], tangents: tuple[Array | None, Array]
) -> tuple[_Moments, _Moments]:
    # Moving an end outwards adds mass at that end, in proportion to the density there.
    moments, lower, upper = _with_ends(*primals)
    _, mean, variance = moments

    def changes(end: _End, outwards: Array) -> _Moments:
        added = end.density * outwards
        distance = end.place - mean
        return added, added * distance, added * (distance * distance - variance)

    total = changes(upper, tangents[1])
    if lower is not None and tangents[0] is not None:
        total = jax.tree.map(jnp.add, total, changes(lower, -tangents[0]))
    return moments, total


def _log_partition(mean: Array, variance: Array) -> Array:
    return (quick_log(variance) + mean * mean / variance) / 2


class _Approximation(NamedTuple):
    """A normal distribution times one normal factor, or site, for each variable."""

    means: Array
    covariance: Array
    log_mass: Array
    sites: tuple[Array, Array, Array]  # their precisions, precisions × means, and log constants


def _updated(
    before: _Approximation, variable: tuple[Array, Array | None, Array]
) -> tuple[_Approximation, None]:
    """Renew the site of one variable, which is given as its index and its two limits."""
    index, lower, upper = variable
    least = jnp.finfo(upper.dtype).eps ** 0.5  # of a variance, as a share of what it was
    is_chosen = (jnp.arange(len(before.means), dtype=index.dtype) == index)[:, None]

    def chosen(values: Array) -> Array:
        return lax.dynamic_index_in_dim(values, index, keepdims=False)

    def renewed(old: Array, new: Array) -> Array:
        return jnp.where(is_chosen, new[None], old)

    precision, weighted_mean, constant = map(chosen, before.sites)
    column = chosen(before.covariance)
    mean = chosen(before.means)
    variance = chosen(column)

    # The cavity: this variable's distribution under all sites but its own.
    kept = jnp.maximum(1 - precision * variance, least)
    cavity_mean = (mean - weighted_mean * variance) / kept
    cavity_variance = variance / kept
    deviation = jnp.sqrt(cavity_variance)
    low = None if lower is None else (lower - cavity_mean) / deviation
    log_inside, shift, share = _truncated(low, (upper - cavity_mean) / deviation)
    new_mean = cavity_mean + deviation * shift
    new_variance = cavity_variance * jnp.maximum(share, least)

    with_cavity = log_inside + _log_partition(cavity_mean, cavity_variance)
    site = (
        1 / new_variance - 1 / cavity_variance,
        new_mean / new_variance - cavity_mean / cavity_variance,
        with_cavity - _log_partition(new_mean, new_variance),
    )
    narrowing = (variance - new_variance) / variance**2
    after = _Approximation(
        before.means + column * ((new_mean - mean) / variance)[None],
        before.covariance - column[:, None] * (column * narrowing[None])[None],
        before.log_mass + with_cavity - constant - _log_partition(mean, variance),
        jax.tree.map(renewed, before.sites, site),
    )
    return after, None


def log_probability(box: Box) -> Array:
    """The log-probability of each row's box, which must be a normal one."""
    zeros = jnp.zeros_like(box.upper)
    start = _Approximation(zeros, box.covariance, zeros[0], (zeros, zeros, zeros))
    variables = jnp.arange(len(zeros)), box.lower, box.upper
    passes = jax.tree.map(lambda a: jnp.concatenate([a] * _PASSES), variables)
    # A gradient repeats each update. Storing its fifty intermediate arrays would take longer.
    return lax.scan(jax.checkpoint(_updated, prevent_cse=False), start, passes)[0].log_mass
