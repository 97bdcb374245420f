"""Confidence intervals that stay inside each parameter's range: Wald's, and the profile."""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from snth_jax.engine import objective
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import counting
from snth_jax.engine.status import Status
from snth_jax.fitting.missing_categories import require_few_missing
from snth_jax.fitting.model import FittedModel, source_of
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.stages import attempt
from snth_jax.results.uncertainty import covariance
from snth_jax.special.arrays import on_host

_DOUBLINGS = 12  # a profile that has not fallen within 2¹² standard errors is taken to be open


def _critical(alpha: float) -> float:
    return -NormalDist().inv_cdf(alpha / 2)


def wald(fit: FittedModel, errors: np.ndarray, alpha: float) -> np.ndarray:
    """Intervals that are symmetric on each parameter's open scale, and cut at a tail of 0."""
    ranges, estimates, sides = (
        fit.table.ranges,
        fit.law.estimates,
        _critical(alpha) * np.c_[-1, 1].T,
    )
    ends = ranges.apply("opened", estimates) + sides * errors * ranges.apply("rate", estimates)
    # Where the error grows with the estimate, the interval is symmetric in log(estimate + error).
    grows = ranges.each("error_grows")
    shifted = estimates[grows] + errors[grows]
    ends[:, grows] = shifted * np.exp(sides * errors[grows] / shifted) - errors[grows]
    return np.sort(np.stack([ranges.close(end) for end in ends], 1))


def _objective(outcome: Outcome, count: Any) -> float:
    with precision():
        share = on_host(outcome.penalized, float)
        plan = outcome.plan
        cost = objective.with_cost(plan.model, plan.setting, outcome.point, share, count)[1]
        # With curves, an outcome's own log-likelihood is that of the widened distribution.
        loglik = plan.problem.scored(outcome.point) if plan.table.smooths else outcome.loglik
    return loglik - float(cost)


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


def profile(fit: FittedModel, chosen: np.ndarray, alpha: float) -> np.ndarray:
    """The values that a likelihood-ratio test at level alpha keeps, for the chosen entries.

    Each trial value is a full fit, with the estimate as one more start.
    """
    _, plan, point = source_of(fit, "a profile interval")
    require_few_missing(fit, "a profile interval")
    if (
        reason := covariance.why_none(fit)
        or "a mixture has Wald and bootstrap ones" * fit.is_mixture
    ):
        raise ValueError(f"there is no profile interval: {reason}")
    table, problem = plan.table, plan.problem
    holdable = [name for name, spec in table.parameters.items() if spec.holds == "anything"]
    if plan.data.stepped.any():  # no other parameter can then be held
        holdable = [name for name in holdable if name in ("loc", "coefficients", "df")]
    if not np.isin(table.kinds[chosen[~fit.record.fixed[chosen]]], holdable).all():
        raise ValueError(f"a {fit.table.family.name} is profiled in parameters={holdable} only")
    plan = plan._replace(penalty=fit.record.penalized)
    ranges = table.ranges
    critical = _critical(alpha)
    best = _objective(attempt(plan, point), fit.record.nobs)
    centers = ranges.apply("opened", fit.law.estimates)
    # A fit with curves is widened from its maximum. Its intervals move as its estimates do.
    widening = np.zeros(len(centers))
    if table.smooths:
        at_maximum = ranges.apply("opened", table.flatten(problem.fields(point, False)))
        np.subtract(centers, at_maximum, out=widening, where=centers != at_maximum)
        centers = at_maximum
    steps = critical * covariance.standard_errors(fit) * ranges.apply("rate", fit.law.estimates)
    # Without a standard error: a guess from the sample size, in the data's units where it has any.
    spreads = dict.fromkeys(problem.held, 1.0) | {"loc": problem.units.spread}
    guesses = plan.table.flatten({k: np.ones_like(v) * spreads[k] for k, v in problem.held.items()})
    steps = np.where(np.isfinite(steps), steps, guesses / np.sqrt(fit.record.nobs))

    def ends(index: int) -> list[float]:
        known = {centers[index]: -critical}

        def value_at(t: float) -> float:
            return ranges.close(np.full(len(centers), t))[index]

        def excess(t: float) -> float:
            if t not in known:
                fixed = np.where(np.arange(len(centers)) == index, value_at(t), problem.fixed)
                trial = replace(problem, fixed=fixed)
                # The point is in standardised units, which some held values change.
                same_units = all(map(np.array_equal, trial.units, problem.units))
                outcome = attempt(plan._replace(problem=trial), point if same_units else None)
                # The signed root of the likelihood ratio is nearly linear, so few trials find it.
                root = np.sqrt(2 * max(best - _objective(outcome, fit.record.nobs), 0))
                known[t] = root - critical if outcome.status <= Status.MAX_STEPS else np.nan
            return known[t]

        if fit.record.fixed[index]:
            return [np.nan, np.nan]
        sides = (sign * steps[index] for sign in (-1, 1))
        floor = ranges.each("floor")[index]
        crossings = (_crossing(excess, centers[index], side, floor) for side in sides)
        limits = [value_at(end if end == floor else end + widening[index]) for end in crossings]
        falling = value_at(centers[index] + steps[index]) < value_at(centers[index])
        return limits[::-1] if falling else limits

    return np.array(counting("profiling", ends, chosen.tolist()))
