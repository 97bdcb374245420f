"""The root of an increasing function, by bisection, in NumPy or in JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from snth_jax.special.arrays import namespace, scan

_HALVINGS, _FINEST = 40, 1e-6  # a quantile is then within 3e-11 of its distance from the middle


def bisect(is_short: Callable[[Any], Any], low: Any, high: Any, halvings: int) -> tuple[Any, Any]:
    """The bracket, halved so many times, around the point at which ``is_short`` turns false."""
    xp = namespace(low, high)

    def halve(ends: Any, _: Any) -> Any:
        middle = ends[0] / 2 + ends[1] / 2
        short = is_short(middle)
        return (xp.where(short, middle, ends[0]), xp.where(short, ends[1], middle)), None

    return scan(halve, (low, high), np.arange(halvings))[0]


def mixture_quantile(log_tails: Callable[[Any], Any], own: Any, log_mass: Any, sign: Any) -> Any:
    """The value with this log-probability below (sign 1) or above (−1), under a mixture.

    It lies between the components' ``own`` quantiles, which run along the first axis. The bracket
    is halved on the arsinh scale around their middle one, because heavy tails put them far apart.
    """
    xp = namespace(own, log_mass, sign)
    ordered = xp.sort(xp.where(xp.isfinite(own), own, 0), axis=0)
    low, center, high = ordered[0], ordered[len(own) // 2], ordered[-1]
    unit = _FINEST * (high - low) + xp.finfo(own.dtype).tiny ** 0.5

    def is_short(t: Any) -> Any:
        below, above = log_tails(center + unit * xp.sinh(t))
        return xp.where(sign > 0, below < log_mass, above > log_mass)

    first, last = (xp.arcsinh((end - center) / unit) for end in (low, high))
    below, above = bisect(is_short, first, last, _HALVINGS)
    # An end that never moved is returned as it is, since it may be a pile.
    found = xp.where(
        below == first, low, xp.where(above == last, high, center + unit * xp.sinh(above))
    )
    return xp.where(xp.isfinite(own).all(axis=0), found, own.sum(axis=0))
