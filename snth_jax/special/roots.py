"""The root of an increasing function, in NumPy or in JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from snth_jax.special.arrays import AnyArray, namespace, while_loop

# The arsinh scale is linear within this share of a bracket's width, or of 1 if that is less.
_FINEST = 1e-6
_MOST_TRIALS = 100  # halving alone settles any bracket in 45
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
        low = xp.where(value < target, x, low)
        high = xp.where(value < target, high, x)
        moved = x - (value - target) / slope
        moved = xp.where((moved >= low) & (moved <= high), moved, low / 2 + high / 2)
        return moved, low, high, xp.any(abs(moved - x) > _LAST_NEWTON_STEP * abs(x)), count + 1

    first = far, xp.minimum(far, 0), xp.maximum(far, 0), np.True_, np.int32(0)
    return while_loop(lambda state: state[3] & (state[4] < _MOST_NEWTON_STEPS), step, first)[0]


class _Trial(NamedTuple):
    """A value, and by how much it overshoots the probability that is wanted."""

    value: AnyArray
    excess: AnyArray


def _either(condition: AnyArray, first: _Trial, second: _Trial) -> _Trial:
    where = namespace(condition).where
    return _Trial(*(where(condition, *pair) for pair in zip(first, second, strict=True)))


def _interpolated(newest: _Trial, opposite: _Trial, dropped: _Trial) -> AnyArray:
    """The root of the inverse quadratic through three trials; NaN unless that is monotone.

    This is the step of Chandrupatla (1997). The root lies between the first two trials.
    """
    (x1, f1), (x2, f2), (x3, f3) = newest, opposite, dropped
    place = (x1 - x2) / (x3 - x2)
    level = (f1 - f2) / (f3 - f2)
    is_monotone = (level * level < place) & ((1 - level) ** 2 < 1 - place)
    toward_opposite = (x2 - x1) * f1 / (f2 - f1) * f3 / (f2 - f3)
    toward_dropped = (x3 - x1) * f1 / (f3 - f1) * f2 / (f3 - f2)
    return namespace(x1).where(is_monotone, x1 + toward_opposite + toward_dropped, np.nan)


class _Bracket(NamedTuple):
    """The two trials that enclose a root, and the value to try next: NaN once it is settled."""

    newest: _Trial
    opposite: _Trial
    candidate: AnyArray
    trial_count: AnyArray


def mixture_quantile(
    log_tails: Callable[[AnyArray], Any],
    of_components: AnyArray,
    log_mass: AnyArray,
    sign: AnyArray,
) -> AnyArray:
    """The least value with this log-probability below (sign 1) or above (−1), under a mixture.

    It lies between the quantiles ``of_components``, which run along the first axis. Where
    interpolation fails, as at a point mass, the bracket is halved. Heavy tails put its ends far
    apart, and that of a component that hardly counts may overflow. So it is halved on the arsinh
    scale, around the quantile that is nearest to 0. ``log_tails`` is given NaN for settled values.
    """
    xp = namespace(of_components, log_mass, sign)
    limits = np.finfo(of_components.dtype)
    within = xp.clip(xp.nan_to_num(of_components), -(limits.max**0.5), limits.max**0.5)
    is_known = ~xp.isnan(of_components).any(axis=0)
    low = within.min(axis=0)
    high = within.max(axis=0)
    center = xp.take_along_axis(within, xp.argmin(abs(within), axis=0)[None], axis=0)[0]
    unit = _FINEST * xp.minimum(high - low, 1) + limits.tiny**0.25

    def tried(value: AnyArray) -> _Trial:
        below, above = log_tails(value)
        return _Trial(value, xp.where(sign > 0, below - log_mass, log_mass - above))

    def next_inside(first: AnyArray, second: AnyArray, proposed: AnyArray) -> AnyArray:
        """The proposed value, or else the middle; but a tolerance away from both ends."""
        start = xp.minimum(first, second)
        end = xp.maximum(first, second)
        halfway = (xp.arcsinh((start - center) / unit) + xp.arcsinh((end - center) / unit)) / 2
        value = xp.where(xp.isnan(proposed), center + unit * xp.sinh(halfway), proposed)
        # Two thirds of the digits stay above the rounding in the probabilities.
        tolerance = limits.eps ** (2 / 3) * (abs(value - center) + unit) + limits.eps * abs(value)
        value = xp.clip(value, start + tolerance, end - tolerance)
        return xp.where(is_known & (end - start > 2 * tolerance), value, np.nan)

    def narrowed(bracket: _Bracket) -> _Bracket:
        newest, opposite, candidate, trial_count = bracket
        trial = tried(candidate)
        is_open = ~xp.isnan(candidate)
        is_on_same_side = (trial.excess < 0) == (newest.excess < 0)
        dropped = _either(is_on_same_side, newest, opposite)
        opposite = _either(is_open & ~is_on_same_side, newest, opposite)
        newest = _either(is_open, trial, newest)
        # The first two trials lie just inside the ends, and the third is on their secant.
        step = newest.excess / (newest.excess - opposite.excess) * (opposite.value - newest.value)
        proposed = xp.where(trial_count == 0, high, newest.value + step)
        proposed = xp.where(trial_count < 2, proposed, _interpolated(newest, opposite, dropped))
        candidate = xp.where(is_open, next_inside(newest.value, opposite.value, proposed), np.nan)
        return _Bracket(newest, opposite, candidate, trial_count + 1)

    def is_unsettled(bracket: _Bracket) -> AnyArray:
        return ~xp.isnan(bracket.candidate).all() & (bracket.trial_count < _MOST_TRIALS)

    # Of the ends' excesses only the signs are known.
    ends = _Trial(low, -xp.ones_like(low)), _Trial(high, xp.ones_like(high))
    with np.errstate(all="ignore"):
        first = _Bracket(*ends, next_inside(low, high, low), np.int32(0))
        newest, opposite, *_ = while_loop(is_unsettled, narrowed, first)
    below = xp.minimum(newest.value, opposite.value)
    above = xp.maximum(newest.value, opposite.value)
    # An end that never moved is returned as it is, since it may be a point mass.
    root = xp.where(above == high, of_components.max(axis=0), above)
    root = xp.where(below == low, of_components.min(axis=0), root)
    return xp.where(is_known, root, np.nan)
