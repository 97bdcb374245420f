"""The root of an increasing function, in NumPy or in JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from snth_jax.special.arrays import namespace, scan, while_loop

_HALVINGS, _FINEST = 40, 1e-6  # a quantile is then within 1e-10 of its distance from the centre
_MOST_NEWTON_STEPS = 60  # enough even if each is only a halving
_LAST_NEWTON_STEP = 1e-5  # as a share of the root; the error that it leaves is about its square


def newton(function: Callable[[Any], tuple[Any, Any]], target: Any, far: Any) -> Any:
    """Solve function(x) = target between 0 and ``far``. The function gives its value and slope.

    It takes Newton's steps from ``far``, and halves the bracket where a step would leave it.
    """
    xp = namespace(far)

    def step(state: Any) -> Any:
        x, low, high, _, count = state
        value, slope = function(x)
        low, high = xp.where(value < target, x, low), xp.where(value < target, high, x)
        moved = x - (value - target) / slope
        moved = xp.where((moved >= low) & (moved <= high), moved, low / 2 + high / 2)
        return moved, low, high, xp.any(abs(moved - x) > _LAST_NEWTON_STEP * abs(x)), count + 1

    first = far, xp.minimum(far, 0), xp.maximum(far, 0), np.True_, np.int32(0)
    return while_loop(lambda state: state[3] & (state[4] < _MOST_NEWTON_STEPS), step, first)[0]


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

    It lies between the components' ``own`` quantiles, which run along the first axis. Heavy tails
    put those far apart, and one of a component that hardly counts may overflow. So the bracket is
    halved on the arsinh scale, around the one that is nearest to 0.
    """
    xp = namespace(own, log_mass, sign)
    least, most = xp.finfo(own.dtype).tiny ** 0.25, xp.finfo(own.dtype).max ** 0.5
    within = xp.clip(xp.nan_to_num(own), -most, most)
    low, high = within.min(axis=0), within.max(axis=0)
    center = xp.take_along_axis(within, xp.argmin(abs(within), axis=0)[None], axis=0)[0]
    unit = _FINEST * xp.minimum(high - low, 1) + least

    def is_short(t: Any) -> Any:
        below, above = log_tails(center + unit * xp.sinh(t))
        return xp.where(sign > 0, below < log_mass, above > log_mass)

    first, last = (xp.arcsinh((end - center) / unit) for end in (low, high))
    below, above = bisect(is_short, first, last, _HALVINGS)
    # An end that never moved is returned as it is, since it may be a pile.
    found = xp.where(above == last, own.max(axis=0), center + unit * xp.sinh(above))
    found = xp.where(below == first, own.min(axis=0), found)
    return xp.where(xp.isnan(own).any(axis=0), xp.nan, found)
