"""Lets a mixture's proportions follow its covariates, where BIC prefers that.

Such a model is a mixture of experts (Jacobs and others, 1991), and the logit of its proportions is
its gate. Without one, groups that differ in a covariate can have their gap taken for a slope.
"""

from typing import NamedTuple

import numpy as np

from snth_jax.engine.points import Point, taken
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.parts.proportions import Proportions
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.searching import going_on
from snth_jax.special.arrays import on_host
from snth_jax.special.logit import fit_logit, log_chances

# A gate is searched for if it earns this share of its price with the components held as they are.
_PROMISING_SHARE = 0.5
_SHARE_TOLERANCE = 0.002  # the proportions may differ by so much from the rows' average shares


class Start(NamedTuple):
    """A point from which a search can start, in the units of its own plan."""

    plan: Plan
    point: Point


class _Guess(NamedTuple):
    """A gate for components that are held as they are."""

    loglik: float  # on the plan's sample
    gain: float  # in twice the log-likelihood, over the best constant proportions
    coefficients: np.ndarray
    point: Point


def price(plan: Plan) -> float:
    """What BIC charges for the gate of a plan's mixture, in twice the log-likelihood."""
    parameter_count = len(plan.data.covariate_names) * (plan.components - 1)
    return parameter_count * float(np.log(plan.data.weights.sum()))


def _without_spares(point: Point) -> Point:
    """Drop the components of share 0, with which a search is padded to a standard size."""
    return Point(point.log_shares[point.in_use], taken(point.members, point.in_use), point.values)


def _start_with(plan: Plan, point: Point, coefficients: np.ndarray) -> Start:
    """Give a point the gate that has these coefficients."""
    rows = plan.data
    part, log_shares, values = Proportions.of_logit(coefficients, rows.covariates, rows.weights)
    return Start(
        plan.with_part(part), Point(on_host(log_shares), point.members, point.values | values)
    )


def _guess(plan: Plan, point: Point) -> _Guess:
    sample, units = plan.problem.sample, plan.problem.units
    whitened = np.asarray(sample.design[: len(units.origin)], float).T
    x = whitened @ np.linalg.inv(units.whitener) + units.origin
    weights = np.asarray(sample.weight)
    log_shares = np.asarray(point.log_shares)
    log_densities = plan.problem.by_member(point, sample).T - log_shares

    def fitted(predictors: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = fit_logit(predictors, log_densities, weights, log_shares)
        joint = log_chances(predictors, coefficients) + log_densities
        return float(weights @ np.logaddexp.reduce(joint, axis=1)), coefficients

    loglik, coefficients = fitted(x)
    gain = 2 * (loglik - fitted(x[:, :0])[0])
    return _Guess(loglik, gain * plan.data.weights.sum() / weights.sum(), coefficients, point)


def promising_starts(plan: Plan, optimum: Point | None, guesses: list[Point]) -> list[Start]:
    """Add a gate to the ``optimum`` without one, and to the best guess, if it promises a gain."""
    optima = [] if optimum is None else [_without_spares(optimum)]
    starts = []
    for points in optima, guesses:
        gated = [_guess(plan, point) for point in points]
        promising = [guess for guess in gated if guess.gain > _PROMISING_SHARE * price(plan)]
        if promising:
            best = max(promising, key=lambda guess: guess.loglik)
            starts.append(_start_with(plan, best.point, best.coefficients))
    return starts


def recentred(outcome: Outcome, by_size: bool) -> Outcome:
    """Make a gated mixture's proportions the rows' average shares again, after a search.

    With ``by_size``, its components are also put in order of those. Any other fit stays as it is.
    """
    plan, part = outcome.plan, outcome.plan.table.proportions
    if part is None or not np.isfinite(outcome.point.members.loc).all():
        return outcome
    point = _without_spares(outcome.point)
    coefficients = part.as_logit(np.asarray(point.log_shares), point.values)
    chances = np.exp(log_chances(plan.data.covariates, coefficients))
    shares = np.average(chances, axis=0, weights=plan.data.weights)
    order = np.argsort(-shares, kind="stable") if by_size else np.arange(len(shares))
    if np.abs(shares[order] - np.exp(point.log_shares)).max() < _SHARE_TOLERANCE and np.all(
        np.diff(order) > 0
    ):
        return outcome
    reordered = point._replace(members=taken(point.members, order))
    plan, point = _start_with(plan, reordered, coefficients[:, order])
    # Each row's shares are as before. But the penalties against a collapse, and the middle about
    # which a spread stretches, depend on the average shares, so the optimum moves a little.
    return going_on(plan, Outcome(plan, point))
