"""Confidence intervals that stay inside each parameter's range: Wald and profile likelihood.

Both work on a parameter's "opened" scale, a transformation such as the logarithm that removes the
limits of its range. ``fit.table.ranges`` applies those transformations to a vector of all the
parameters: "opened" is the transformation, "rate" its derivative, and ``close`` its inverse. A
limit that an estimate can reach, such as a tail parameter of 0, remains as a finite "floor".

``ranges.apply(name, vector)`` applies the function of that name to each entry, and
``ranges.each(name)`` lists an attribute of each entry's range. A ``Plan`` holds the options of a
fit and its ``problem``: the rows, and the vector ``fixed`` of held values, with NaN for a free
parameter. ``attempt(plan, point)`` fits it, with ``point`` as one more start, and returns an
``Outcome``. A ``point`` holds the parameters in the units of the standardised columns, and
``problem.fields`` converts it to the data's units. A ``table`` lists the model's parameters, and
holds no data. "Curves" (``smooths``) are penalised smooth effects of covariates.
"""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import cast

import numpy as np
from jax import Array

from snth_jax.engine import objective
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import counting
from snth_jax.engine.status import Status
from snth_jax.fitting.missing_categories import require_few_missing
from snth_jax.fitting.model import FittedModel, source_of
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.stages import attempt
from snth_jax.results.uncertainty import covariance
from snth_jax.special.arrays import on_host

# An interval is taken to be unbounded if the profile has not fallen far enough within about 2¹²
# standard errors.
_MOST_DOUBLINGS = 12


def _critical_value(alpha: float) -> float:
    """Return the two-sided normal critical value, such as 1.96 for an alpha of 0.05."""
    return -NormalDist().inv_cdf(alpha / 2)


def wald(fit: FittedModel, errors: np.ndarray, alpha: float) -> np.ndarray:
    """Return Wald intervals of shape (parameters, 2), from these standard errors.

    Each is symmetric on its parameter's opened scale, and is cut off at any floor. The exception is
    Tukey's tail parameter h, whose standard error s grows with its estimate. Its interval is
    symmetric in log(h + s), with s held constant: (h + s)·exp(±z·s/(h + s)) − s, for the normal
    critical value z.
    """
    ranges, estimates = fit.table.ranges, fit.law.estimates
    signed_critical = _critical_value(alpha) * np.c_[-1, 1].T  # (2, 1)
    half_widths = signed_critical * errors * ranges.apply("rate", estimates)
    limits = ranges.apply("opened", estimates) + half_widths
    grows = ranges.each("error_grows")  # marks each h, whose opened scale is h itself
    shifted = estimates[grows] + errors[grows]
    limits[:, grows] = shifted * np.exp(signed_critical * errors[grows] / shifted) - errors[grows]
    # `close` also cuts off at the floor. Sorting undoes a decreasing transformation, such as 1/df.
    return np.sort(np.stack([ranges.close(limit) for limit in limits], 1))


def _penalised_loglik(outcome: Outcome, nobs: float) -> float:
    """Return the objective that a fit has maximised: its log-likelihood less any penalties."""
    with precision():
        # 1 if the skewness was penalised, and 0 if not. `with_cost` adds up all the penalties.
        penalty_weight = on_host(outcome.penalized, float)
        plan = outcome.plan
        count = cast(Array, nobs)  # a float serves as a scalar array
        _, penalty = objective.with_cost(
            plan.model, plan.setting, outcome.point, penalty_weight, count
        )
        # With curves, an outcome's own log-likelihood is that of estimates whose scale has been
        # inflated, and not that of the maximum. So it is evaluated again at the optimiser's point.
        loglik = plan.problem.scored(outcome.point) if plan.table.smooths else outcome.loglik
    return loglik - float(penalty)


def _crossing(excess: Callable[[float], float], center: float, step: float, floor: float) -> float:
    """Find where ``excess``, negative at ``center``, first reaches 0 in the direction of ``step``.

    The root is bracketed by doubling the step, and then found by Brent's method. The result is
    ``floor`` if that comes first, infinite if no root is in reach, and NaN if a fit fails.
    """
    from scipy.optimize import brentq  # a slow import that only this needs

    inner = center
    for doubling in range(_MOST_DOUBLINGS):
        outer = max(center + step * 2**doubling, floor)
        if outer == inner:
            return floor
        outer_excess = excess(outer)
        if np.isnan(outer_excess):
            return np.nan
        if outer_excess > 0:
            try:
                return brentq(excess, inner, outer, xtol=1e-4 * abs(step))
            except ValueError:  # a fit in between failed
                return np.nan
        inner = outer
    return np.copysign(np.inf, step)


def _require_profile(fit: FittedModel, plan: Plan, chosen: np.ndarray) -> None:
    """Raise a ValueError unless the fit can be repeated with each chosen parameter held fixed."""
    reason = covariance.why_none(fit)  # why the fit has no standard errors, if it has none
    if not reason and fit.is_mixture:
        reason = "a mixture has Wald and bootstrap ones"
    if reason:
        raise ValueError(f"there is no profile interval: {reason}")
    table = plan.table
    # Some parameters can be held only at 0, or not at all.
    holdable = [name for name, spec in table.parameters.items() if spec.holds == "anything"]
    if plan.data.stepped.any():  # beside a binary or ordinal column, no others can be held
        holdable = [name for name in holdable if name in ("loc", "coefficients", "df")]
    chosen_and_free = chosen[~fit.record.fixed[chosen]]
    # `kinds` has the name, such as "skew", of each entry of the vector of parameters.
    if not np.isin(table.kinds[chosen_and_free], holdable).all():
        raise ValueError(f"a {fit.table.family.name} is profiled in parameters={holdable} only")


def _first_steps(fit: FittedModel, plan: Plan, critical: float) -> np.ndarray:
    """Guess the half-width of each parameter's interval on its opened scale, as Wald's is."""
    table, problem = plan.table, plan.problem
    errors = covariance.standard_errors(fit)
    steps = critical * errors * table.ranges.apply("rate", fit.law.estimates)
    # Without a standard error, the guess is 1/√n; for a location, times the scale of its column.
    # `problem.held` serves only for the names and shapes of the parameters.
    units = dict.fromkeys(problem.held, 1.0) | {"loc": problem.units.spread}
    flat_units = table.flatten(
        {name: np.ones_like(held) * units[name] for name, held in problem.held.items()}
    )
    return np.where(np.isfinite(steps), steps, flat_units / np.sqrt(fit.record.nobs))


def profile(fit: FittedModel, chosen: np.ndarray, alpha: float) -> np.ndarray:
    """Return profile likelihood intervals (chosen, 2) for the parameters at the ``chosen`` indices.

    An interval holds the values that a likelihood-ratio test at level alpha does not reject. Each
    trial value takes a full fit, with the estimate as one more starting point. Any penalties of the
    fit count as part of its likelihood. A held parameter gets NaN.
    """
    _, plan, point = source_of(fit, "a profile interval")
    # The refits take categorical covariates as known, so this refuses data that lack many.
    require_few_missing(fit, "a profile interval")
    _require_profile(fit, plan, chosen)
    plan = plan._replace(penalty=fit.record.penalized)
    table, problem = plan.table, plan.problem
    ranges = table.ranges
    critical = _critical_value(alpha)
    maximum = _penalised_loglik(attempt(plan, point), fit.record.nobs)

    centers = ranges.apply("opened", fit.law.estimates)
    # The estimates of a fit with curves differ from its maximum, since their scale is inflated. Its
    # intervals are found about the maximum, and then moved by that difference.
    offsets = np.zeros(len(centers))
    if table.smooths:
        at_maximum = ranges.apply("opened", table.flatten(problem.fields(point, False)))
        np.subtract(centers, at_maximum, out=offsets, where=centers != at_maximum)
        centers = at_maximum
    steps = _first_steps(fit, plan, critical)

    def interval_of(index: int) -> list[float]:
        if fit.record.fixed[index]:
            return [np.nan, np.nan]
        center = centers[index]
        step = steps[index]
        excess_cache = {center: -critical}

        def parameter_at(opened: float) -> float:
            return ranges.close(np.full(len(centers), opened))[index]

        def excess(opened: float) -> float:
            """Return the square root of the likelihood-ratio statistic, less ``critical``."""
            if opened not in excess_cache:
                is_profiled = np.arange(len(centers)) == index
                fixed = np.where(is_profiled, parameter_at(opened), problem.fixed)
                restricted = replace(problem, fixed=fixed)
                # The point is in standardised units, which some held values change.
                same_units = all(map(np.array_equal, restricted.units, problem.units))
                outcome = attempt(plan._replace(problem=restricted), point if same_units else None)
                # The root is nearly linear on each side, so few fits find its crossing.
                root = np.sqrt(2 * max(maximum - _penalised_loglik(outcome, fit.record.nobs), 0))
                # Any higher status means a likelihood that is not finite, or is unbounded.
                is_usable = outcome.status <= Status.MAX_STEPS
                excess_cache[opened] = root - critical if is_usable else np.nan
            return excess_cache[opened]

        floor = ranges.each("floor")[index]
        limits = []
        for sign in -1, 1:
            crossing = _crossing(excess, center, sign * step, floor)
            limits.append(
                parameter_at(crossing if crossing == floor else crossing + offsets[index])
            )
        # The opened scale of the degrees of freedom is 1/df, which reverses the limits.
        is_decreasing = parameter_at(center + step) < parameter_at(center)
        return limits[::-1] if is_decreasing else limits

    return np.array(counting("profiling", interval_of, chosen.tolist()))
