"""Normal probabilities of boxes by expectation propagation (Cunningham and others, 2011).

The likelihood uses this for rows with many censored values, in place of a lattice rule. Each
interval in turn is replaced by a *site*: the normal factor that gives its variable the same mean
and variance as the interval does. That takes two normal cdfs per variable and pass, and is smooth
in the box. It is exact for independent variables, and ``docs/methods.md`` gives its errors
otherwise.

A ``Box`` is the event lower < X < upper, for X ~ N(0, covariance). Each row of the data has its own
box: the limits have shape (variables, rows), and the covariance (variables, variables, rows). An
infinite limit is given as ±1e18, and ``lower`` is None if no variable has a lower limit.

The normal density times all the sites is again normal, up to its total mass. That mass is the
estimate of the box's probability. φ and Φ are the standard normal density and cdf.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special.boxes import Box
from snth_jax.special.elementary import decayed_share, quick_log
from snth_jax.special.normal import log_ndtr, mills

_PASSES = 2  # over all variables; a third pass changes less than the approximation's own error
# A limit is clipped to this many standard deviations beyond the mean, or beyond the other limit.
# The mass that this leaves out is negligible.
_FAR = 12.0


_Moments = tuple[Array, Array, Array]  # the log of an interval's mass, its mean, and its variance


class _End(NamedTuple):
    """One limit of an interval, and the density of the truncated standard normal at that limit."""

    place: Array
    density: Array


def _truncated_above(high: Array) -> tuple[_Moments, None, _End]:
    """Return the moments and the limits of a standard normal that is truncated only above."""
    high = jnp.minimum(high, _FAR)
    density = mills(high)  # the inverse Mills ratio φ/Φ, which is the truncated density there
    log_mass = log_ndtr(high)
    mean = -density
    variance = 1 - density * (high + density)
    return (log_mass, mean, variance), None, _End(high, density)


def _truncated_between(low: Array, high: Array) -> tuple[_Moments, _End, _End]:
    """Return the moments and the limits of a standard normal that is truncated on both sides."""
    # An interval that lies mostly right of 0 is mirrored to the left, where Φ is accurate.
    mirror = low + high > 0
    left = jnp.where(mirror, -high, low)
    right = jnp.minimum(jnp.where(mirror, -low, high), _FAR)
    left = jnp.maximum(left, jnp.minimum(right, 0) - _FAR)
    limits = jnp.stack([left, right])  # stacked, so that each function is compiled only once
    log_cdf_left, log_cdf_right = log_ndtr(limits)
    inverse_mills = mills(limits)  # φ/Φ at each limit
    # Of the probability Φ(right), one share lies below the interval, and the remainder inside it.
    log_share_below = jnp.minimum(log_cdf_left - log_cdf_right, -jnp.finfo(right.dtype).eps)
    share_below = jnp.exp(log_share_below)
    # This is 1 − share_below, computed so that it does not cancel for a narrow interval.
    share_inside = decayed_share(-log_share_below, share_below)
    left_density = inverse_mills[0] * share_below / share_inside
    right_density = inverse_mills[1] / share_inside
    mean = left_density - right_density
    variance = 1 + (left - mean) * left_density - (right - mean) * right_density
    log_mass = log_cdf_right + quick_log(share_inside)

    # Undo the mirroring.
    mean = jnp.where(mirror, -mean, mean)
    lower = _End(jnp.where(mirror, -right, left), jnp.where(mirror, right_density, left_density))
    upper = _End(jnp.where(mirror, -left, right), jnp.where(mirror, left_density, right_density))
    return (log_mass, mean, variance), lower, upper


def _moments_and_limits(low: Array | None, high: Array) -> tuple[_Moments, _End | None, _End]:
    """Return a truncated standard normal's moments, and the limits that their derivatives need.

    ``low`` is None if there is no lower limit, and so then is the second result.
    """
    return _truncated_above(high) if low is None else _truncated_between(low, high)


@jax.custom_jvp
def _truncated_moments(low: Array | None, high: Array) -> _Moments:
    """Return the log-probability, mean and variance of a standard normal within an interval."""
    return _moments_and_limits(low, high)[0]


@_truncated_moments.defjvp
def _truncated_moments_jvp(
    primals: tuple[Array | None, Array], tangents: tuple[Array | None, Array]
) -> tuple[_Moments, _Moments]:
    # Moving a limit outwards adds mass at that limit, in proportion to the density there.
    moments, lower, upper = _moments_and_limits(*primals)
    _, mean, variance = moments

    def changes(limit: _End, outwards: Array) -> _Moments:
        added = limit.density * outwards
        distance = limit.place - mean
        return added, added * distance, added * (distance * distance - variance)

    total = changes(upper, tangents[1])
    if lower is not None and tangents[0] is not None:
        total = jax.tree.map(jnp.add, total, changes(lower, -tangents[0]))
    return moments, total


def _log_partition(mean: Array, variance: Array) -> Array:
    """Return log ∫ exp(x·mean/variance − x²/(2·variance)) dx, less the constant log √(2π)."""
    return (quick_log(variance) + mean * mean / variance) / 2


class _Approximation(NamedTuple):
    """The normal distribution times the sites, which is again normal up to its total mass."""

    means: Array  # (variables, rows)
    covariance: Array  # (variables, variables, rows)
    log_mass: Array  # (rows,): the estimate of the box's log-probability
    # A site is the function exp(constant + weighted_mean·x − precision·x²/2) of its variable x.
    # These are the precisions, weighted means and constants, each of shape (variables, rows).
    sites: tuple[Array, Array, Array]


def _update_site(
    before: _Approximation, variable: tuple[Array, Array | None, Array]
) -> tuple[_Approximation, None]:
    """Refit the site of one variable, which is given as its index and its two limits.

    This is one step of a ``lax.scan``. The limits have shape (rows,), and the lower may be None.
    """
    index, lower, upper = variable
    # Against rounding, a variance or a precision never shrinks below this share of its value.
    least_share = jnp.finfo(upper.dtype).eps ** 0.5
    is_chosen = (jnp.arange(len(before.means), dtype=index.dtype) == index)[:, None]

    def of_variable(values: Array) -> Array:
        return lax.dynamic_index_in_dim(values, index, keepdims=False)

    def replace_entry(old: Array, new: Array) -> Array:
        return jnp.where(is_chosen, new[None], old)

    precision, weighted_mean, constant = map(of_variable, before.sites)
    column = of_variable(before.covariance)  # its covariance with every variable
    mean = of_variable(before.means)
    variance = of_variable(column)

    # The cavity: this variable's distribution under all sites but its own.
    precision_share = jnp.maximum(1 - precision * variance, least_share)
    cavity_mean = (mean - weighted_mean * variance) / precision_share
    cavity_variance = variance / precision_share

    # Truncate the cavity to the interval. The new site makes the normal match these moments.
    deviation = jnp.sqrt(cavity_variance)
    low = None if lower is None else (lower - cavity_mean) / deviation
    high = (upper - cavity_mean) / deviation
    log_inside, standard_mean, standard_variance = _truncated_moments(low, high)
    new_mean = cavity_mean + deviation * standard_mean
    new_variance = cavity_variance * jnp.maximum(standard_variance, least_share)

    # The site is the new normal over the cavity, scaled so that its mean under the cavity is the
    # interval's probability.
    log_tilted_mass = log_inside + _log_partition(cavity_mean, cavity_variance)
    site = (
        1 / new_variance - 1 / cavity_variance,
        new_mean / new_variance - cavity_mean / cavity_variance,
        log_tilted_mass - _log_partition(new_mean, new_variance),
    )

    # The total mass is the cavity's mass times the site's mean under the cavity. So add the log of
    # that mean for the new site, and subtract it for the old one. With A for `_log_partition`,
    # these are `log_inside` and constant + A(mean, variance) − A(cavity).
    log_mass = before.log_mass + log_tilted_mass - constant - _log_partition(mean, variance)

    # The other variables follow by their regression on this one, which is a rank-one update.
    narrowing = (variance - new_variance) / variance**2
    after = _Approximation(
        before.means + column * ((new_mean - mean) / variance)[None],
        before.covariance - column[:, None] * (column * narrowing[None])[None],
        log_mass,
        jax.tree.map(replace_entry, before.sites, site),
    )
    return after, None


def log_probability(box: Box) -> Array:
    """Approximate the log-probability of each row's box, which must be normal and not t."""
    zeros = jnp.zeros_like(box.upper)
    # Every site starts as the function 1, which leaves the normal as it is, with a log-mass of 0.
    start = _Approximation(zeros, box.covariance, zeros[0], (zeros, zeros, zeros))
    variables = jnp.arange(len(zeros)), box.lower, box.upper
    updates = jax.tree.map(lambda array: jnp.concatenate([array] * _PASSES), variables)
    # With the checkpoint, reverse-mode differentiation computes each update a second time. That is
    # quicker than storing its fifty intermediate arrays.
    final, _ = lax.scan(jax.checkpoint(_update_site, prevent_cse=False), start, updates)
    return final.log_mass
