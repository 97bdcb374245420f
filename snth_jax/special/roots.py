"""Solves f(x) = target for an increasing f, elementwise, in NumPy or in JAX.

:func:`newton` inverts a smooth transformation whose slope is known. :func:`mixture_quantile`
inverts the cdf of a mixture, which may have jumps, by the bracketing method of Chandrupatla (1997).
A *bracket* is an interval that is known to hold the root.

``namespace`` returns ``numpy`` or ``jax.numpy`` to suit its arguments, and ``while_loop`` is that
of ``jax.lax`` or, for NumPy values, a Python loop.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from snth_jax.special.arrays import AnyArray, SameArray, namespace, while_loop

# Brackets are bisected on the scale arsinh((x − center)/unit), which is linear within about one
# unit of the centre. The unit is this share of the first bracket's width, or of 1 if that is less.
_FINEST = 1e-6
_MOST_TRIALS = 100  # halving alone settles any bracket in 45
_MOST_NEWTON_STEPS = 60  # enough even if each is only a halving
_LAST_NEWTON_STEP = 1e-5  # as a share of the root; the error that it leaves is about its square


# Newton's current x, the bracket's two limits, whether any x still moves, and the number of steps.
_NewtonState = tuple[AnyArray, AnyArray, AnyArray, AnyArray | np.bool_, AnyArray | np.int32]


def newton(
    function: Callable[..., tuple[AnyArray, AnyArray]], target: AnyArray, far: SameArray
) -> SameArray:
    """Solve function(x) = target for an x between 0 and ``far``, to about ten digits.

    The function returns its value and its slope. Newton's method starts at ``far``, and bisects
    the bracket wherever a step would leave it.
    """
    xp = namespace(far)

    def step(state: _NewtonState) -> _NewtonState:
        x, low, high, _, step_count = state
        value, slope = function(x)
        low = xp.where(value < target, x, low)
        high = xp.where(value < target, high, x)
        next_x = x - (value - target) / slope
        next_x = xp.where((next_x >= low) & (next_x <= high), next_x, low / 2 + high / 2)
        is_moving = xp.any(abs(next_x - x) > _LAST_NEWTON_STEP * abs(cast(np.ndarray, x)))
        return next_x, low, high, is_moving, step_count + 1

    def is_unfinished(state: _NewtonState) -> object:
        *_, is_moving, step_count = state
        return is_moving & (step_count < _MOST_NEWTON_STEPS)

    start: _NewtonState = far, xp.minimum(far, 0), xp.maximum(far, 0), np.True_, np.int32(0)
    root, *_ = while_loop(is_unfinished, step, start)
    return cast(SameArray, root)


class _Trial(NamedTuple):
    """A trial value, and its error in log-probability (``excess``), negative below the root."""

    value: AnyArray
    excess: AnyArray


def _select_trial(condition: AnyArray, first: _Trial, second: _Trial) -> _Trial:
    """Take the first trial where the condition holds, and the second elsewhere."""
    where = namespace(condition).where
    return _Trial(*(where(condition, *pair) for pair in zip(first, second, strict=True)))


def _inverse_quadratic_root(newest: _Trial, opposite: _Trial, dropped: _Trial) -> AnyArray:
    """Return the root of the inverse quadratic through three trials, or NaN if it is not monotone.

    This is the step of Chandrupatla (1997). The root lies between the first two trials, and the
    third is the one that has just left the bracket.
    """
    (x1, f1), (x2, f2), (x3, f3) = newest, opposite, dropped
    relative_x = (x1 - x2) / (x3 - x2)
    relative_f = (f1 - f2) / (f3 - f2)
    is_monotone = (relative_f * relative_f < relative_x) & ((1 - relative_f) ** 2 < 1 - relative_x)
    toward_opposite = (x2 - x1) * f1 / (f2 - f1) * f3 / (f2 - f3)
    toward_dropped = (x3 - x1) * f1 / (f3 - f1) * f2 / (f3 - f2)
    return namespace(x1).where(is_monotone, x1 + toward_opposite + toward_dropped, np.nan)


class _Bracket(NamedTuple):
    """The two trials that enclose a root, and the value to try next: NaN once it is settled."""

    newest: _Trial
    opposite: _Trial
    candidate: AnyArray
    trial_count: AnyArray | np.int32


def mixture_quantile(
    log_tails: Callable[..., tuple[AnyArray, AnyArray]],
    component_quantiles: SameArray,
    log_mass: AnyArray,
    sign: AnyArray,
) -> SameArray:
    """Return the quantile at which a mixture's tail has the log-probability ``log_mass``.

    That is the lower tail where ``sign`` is 1, and the upper tail where it is −1.

    The quantile is the least value that reaches this level. It lies between the
    ``component_quantiles`` at the same level, which run along the first axis. ``log_tails`` returns
    the mixture's log-cdf and log-survival function, and is given NaN for the entries that have
    converged.

    Where interpolation fails, as at a point mass, the bracket is bisected. Heavy tails put its
    limits far apart, and the quantile of a component with a tiny proportion may overflow. So it is
    bisected on the arsinh scale, around the component quantile that is nearest to 0.
    """
    xp = namespace(component_quantiles, log_mass, sign)
    float_info = np.finfo(component_quantiles.dtype)
    largest = float_info.max**0.5  # an infinite quantile is clipped to this
    finite_quantiles = xp.clip(xp.nan_to_num(component_quantiles), -largest, largest)
    is_defined = ~xp.isnan(component_quantiles).any(axis=0)
    low = finite_quantiles.min(axis=0)
    high = finite_quantiles.max(axis=0)
    nearest_to_zero = xp.argmin(abs(finite_quantiles), axis=0)
    center = xp.take_along_axis(finite_quantiles, nearest_to_zero[None], axis=0)[0]
    # The last term keeps the unit positive, and large enough that largest/unit does not overflow.
    unit = _FINEST * xp.minimum(high - low, 1) + float_info.tiny**0.25

    def evaluate(value: AnyArray) -> _Trial:
        below, above = log_tails(value)
        return _Trial(value, xp.where(sign > 0, below - log_mass, log_mass - above))

    def next_inside(first: AnyArray, second: AnyArray, proposed: AnyArray) -> AnyArray:
        """Return the proposed value, or the midpoint if that is NaN, kept off both limits.

        The result is NaN where the bracket is narrow enough to stop.
        """
        start = xp.minimum(first, second)
        end = xp.maximum(first, second)
        halfway = (xp.arcsinh((start - center) / unit) + xp.arcsinh((end - center) / unit)) / 2
        value = xp.where(xp.isnan(proposed), center + unit * xp.sinh(halfway), proposed)
        # The root is sought to two thirds of the float's digits, since the probabilities are
        # themselves rounded.
        eps = float_info.eps
        tolerance = eps ** (2 / 3) * (abs(value - center) + unit) + eps * abs(value)
        value = xp.clip(value, start + tolerance, end - tolerance)
        return xp.where(is_defined & (end - start > 2 * tolerance), value, np.nan)

    def narrow(bracket: _Bracket) -> _Bracket:
        newest, opposite, candidate, trial_count = bracket
        trial = evaluate(candidate)
        is_active = ~xp.isnan(candidate)
        is_on_same_side = (trial.excess < 0) == (newest.excess < 0)
        dropped = _select_trial(is_on_same_side, newest, opposite)
        opposite = _select_trial(is_active & ~is_on_same_side, newest, opposite)
        newest = _select_trial(is_active, trial, newest)
        # The errors at `low` and `high` are only placeholders. So the first two trials lie just
        # inside those limits, and the third is on their secant. Later ones are interpolated.
        secant_share = newest.excess / (newest.excess - opposite.excess)
        secant_step = secant_share * (opposite.value - newest.value)
        proposed = xp.where(trial_count == 0, high, newest.value + secant_step)
        interpolated = _inverse_quadratic_root(newest, opposite, dropped)
        proposed = xp.where(trial_count < 2, proposed, interpolated)
        candidate = xp.where(is_active, next_inside(newest.value, opposite.value, proposed), np.nan)
        return _Bracket(newest, opposite, candidate, trial_count + 1)

    def is_unsettled(bracket: _Bracket) -> AnyArray:
        return ~xp.isnan(bracket.candidate).all() & (bracket.trial_count < _MOST_TRIALS)

    # At the first limits, only the signs of the errors are known.
    outer_trials = _Trial(low, -xp.ones_like(low)), _Trial(high, xp.ones_like(high))
    with np.errstate(all="ignore"):
        first = _Bracket(*outer_trials, next_inside(low, high, low), np.int32(0))
        newest, opposite, *_ = while_loop(is_unsettled, narrow, first)
    below = xp.minimum(newest.value, opposite.value)
    above = xp.maximum(newest.value, opposite.value)
    # A limit that never moved is returned as it is, since it may be a point mass.
    root = xp.where(above == high, component_quantiles.max(axis=0), above)
    root = xp.where(below == low, component_quantiles.min(axis=0), root)
    return xp.where(is_defined, root, np.nan)
