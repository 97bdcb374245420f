"""Confidence intervals that stay inside each parameter's range: Wald's, and the profile."""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from snth_jax.estimation import objective
from snth_jax.estimation.problem import Status
from snth_jax.inference import covariance
from snth_jax.inference.driver import counted, precision
from snth_jax.inference.record import Record, source_of
from snth_jax.inference.task import Outcome

_DOUBLINGS = 12  # a profile that has not fallen within 2¹² standard errors is taken to be open


class _Scale:
    """For each parameter a scale without an upper limit: log, artanh, 1/df, or its own."""

    def __init__(self, fit: Record) -> None:
        kinds = fit._layout.kinds
        self._cases = [fit._layout.positive, kinds == "correlation_matrix", kinds == "df"]
        self.floor = np.where(np.isin(kinds, ["tail", "df"]), 0.0, -np.inf)

    def _select(self, x: np.ndarray, *forms: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.select(self._cases, [form(x) for form in forms[:3]], forms[3](x))

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._select(x, np.log, np.arctanh, np.reciprocal, np.positive)

    def rate(self, x: np.ndarray) -> np.ndarray:
        return self._select(
            x, np.reciprocal, lambda r: 1 / (1 - r * r), lambda df: df**-2.0, np.ones_like
        )

    def backward(self, t: np.ndarray) -> np.ndarray:
        return self._select(np.maximum(t, self.floor), np.exp, np.tanh, np.reciprocal, np.positive)


def _critical(alpha: float) -> float:
    return -NormalDist().inv_cdf(alpha / 2)


def wald(fit: Record, errors: np.ndarray, alpha: float) -> np.ndarray:
    """Intervals that are symmetric on each parameter's open scale, and cut at a tail of 0."""
    scale, estimates, sides = _Scale(fit), fit.estimates, _critical(alpha) * np.array([[-1], [1]])
    ends = scale.forward(estimates) + sides * errors * scale.rate(estimates)
    # A tail's error grows with the tail, so its interval is symmetric in log(tail + error).
    tail = fit._layout.kinds == "tail"
    shifted = estimates[tail] + errors[tail]
    ends[:, tail] = shifted * np.exp(sides * errors[tail] / shifted) - errors[tail]
    return np.sort(np.stack([scale.backward(end) for end in ends], 1))


def _objective(outcome: Outcome) -> float:
    with precision():
        return outcome.loglik - outcome.penalized * float(objective.penalty(outcome.point.strength))


def _crossing(excess: Callable[[float], float], center: float, step: float, floor: float) -> float:
    """Where ``excess``, negative at the centre, first reaches 0 in the direction of ``step``."""
    from scipy.optimize import brentq  # a slow import that only this needs

    inner = center
    for doubling in range(_DOUBLINGS):
        outer = max(center + step * 2**doubling, floor)
        if outer == inner:
            return floor
        value = excess(outer)
        if np.isnan(value):
            return np.nan
        if value > 0:
            try:
                return brentq(excess, inner, outer, xtol=1e-4 * abs(step))
            except ValueError:  # a fit in between failed
                return np.nan
        inner = outer
    return np.copysign(np.inf, step)


def profile(fit: Record, chosen: np.ndarray, alpha: float) -> np.ndarray:
    """The values that a likelihood-ratio test at level alpha keeps, for the chosen entries.

    Each trial value is a full fit, with the estimate as one more start.
    """
    _, task, point = source_of(fit, "a profile interval")
    if reason := covariance.why_none(fit):
        raise ValueError(f"there is no profile interval: {reason}")
    if np.isin(task.layout.kinds[chosen[~fit._fixed[chosen]]], ["scale_matrix", "slant"]).any():
        raise ValueError('a skew-t is profiled in parameters=["loc", "df", "coefficients"] only')
    task, scale, critical = replace(task, penalty=fit.penalized), _Scale(fit), _critical(alpha)
    best, centers = _objective(task.attempt(point)), scale.forward(fit.estimates)
    steps = critical * covariance.standard_errors(fit) * scale.rate(fit.estimates)
    # Without a standard error: a guess from the sample size, in the data's units where it has any.
    spreads = dict.fromkeys(task.held, 1.0) | {"loc": task.units.spread}
    guesses = task.layout.flatten({k: np.ones_like(v) * spreads[k] for k, v in task.held.items()})
    steps = np.where(np.isfinite(steps), steps, guesses / np.sqrt(fit.nobs))

    def ends(index: int) -> list[float]:
        known = {centers[index]: -critical}

        def value_at(t: float) -> float:
            return scale.backward(np.full(len(centers), t))[index]

        def excess(t: float) -> float:
            if t not in known:
                fixed = np.where(np.arange(len(centers)) == index, value_at(t), task.fixed)
                trial = replace(task, fixed=fixed)
                # The point is in standardised units, which some held values change.
                same_units = all(map(np.array_equal, trial.units, task.units))
                outcome = trial.attempt(point if same_units else None)
                # The signed root of the likelihood ratio is nearly linear, so few trials find it.
                root = np.sqrt(2 * max(best - _objective(outcome), 0))
                known[t] = root - critical if outcome.status <= Status.MAX_STEPS else np.nan
            return known[t]

        if fit._fixed[index]:
            return [np.nan, np.nan]
        sides = (sign * steps[index] for sign in (-1, 1))
        found = [value_at(_crossing(excess, centers[index], s, scale.floor[index])) for s in sides]
        return found[::-1] if task.layout.kinds[index] == "df" else found

    return np.array([ends(index) for index in counted(chosen, len(chosen), "profiling")])
