"""Finds the starts of a mixture, and races them: the first to finish without collapsing wins."""

import numpy as np

from snth_jax.data import checks
from snth_jax.data.checks import TiesError
from snth_jax.engine import groups
from snth_jax.engine.endings import REVIEW_STEPS
from snth_jax.engine.guard import Flaw
from snth_jax.engine.points import Point, taken
from snth_jax.engine.runtime import batching
from snth_jax.engine.status import Status
from snth_jax.errors import DataError
from snth_jax.fitting import gating, shrinking
from snth_jax.fitting.gating import Start
from snth_jax.fitting.guards import least_rows
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.parts import slopes
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.searching import going_on, searched_from
from snth_jax.special import robust
from snth_jax.special.arrays import on_host
from snth_jax.special.linalg import inverse_factor

_STARTS, _STARTS_WITH_SLOPES = 3, 2  # from a pooled regression; and with slopes of their own
_GUESSED_ROWS = 1024  # enough to see a group of 2%
_HEAT_STEPS = REVIEW_STEPS  # by then a start has found its groups, and the leader usually stays so


def _starts(plan: Plan) -> tuple[list[Point], list[Point]]:
    """Guess at the groups in several ways, and make a mixture of each guess.

    The second list has the starts for proportions that follow the covariates.
    """
    problem, count, shrink = plan.problem, plan.components, plan.shrink
    sample, units = problem.sample, problem.units
    filled = sample._replace(y=on_host(np.nan_to_num(sample.y)))
    values, y = problem.first_values(filled, plan.table.parts)
    some, weight = robust.by_weight(
        np.asarray(sample.weight), max(_GUESSED_ROWS, 4 * count * len(y))
    )
    y = y[:, some]
    x = np.asarray(sample.design)[: len(units.trend), some]
    rng = np.random.default_rng([plan.seed, count])
    is_too_wide = shrink and weight.sum() < 2 * count * len(y)
    found = [] if is_too_wide else groups.guesses(y, weight, count, rng)
    if shrink:
        leading = groups.leading_directions(y, weight, count + 2)
        found = [*groups.guesses(leading, weight, count, rng)[: _STARTS - 1], *found]
    rough = values[slopes.NAME]
    guessed = [groups.Guess(own, 0 * rough.T) for own in found[:_STARTS]]
    for_gates = []
    if len(x):
        raw = y + (rough + np.linalg.solve(units.whitener, units.trend / units.spread)).T @ x
        center, spread = robust.center_and_spread(raw.T, weight)
        views = [((raw.T - center) / spread).T, np.r_[y, x]]
        if shrink:
            views = [groups.leading_directions(own, weight, count + 2) for own in views]
        guessed += groups.guesses_with_slopes(y, x, views, weight, count, rng)[:_STARTS_WITH_SLOPES]
        for_gates = groups.guesses_in_covariates(y, x, weight, count, rng)[:_STARTS_WITH_SLOPES]

    def mixture_of(guess: groups.Guess) -> Point:
        residuals = y - guess.slopes @ x
        of_parts = values | {slopes.NAME: rough + guess.slopes.T}
        return groups.suggested(problem.form, residuals, guess.pulls * weight, of_parts, shrink)

    return list(map(mixture_of, guessed)), list(map(mixture_of, for_gates))


def _failure(outcome: Outcome) -> DataError | None:
    """Make the error that says how a mixture has collapsed; None if it has not."""
    plan, point = outcome[:2]
    mixture = f"with {plan.components} components"
    if outcome.status == Status.NON_FINITE:
        return DataError(f"{mixture}, the likelihood is not finite")
    if outcome.flaw == Flaw.FEW_ROWS:
        least = least_rows(len(plan.data.names), plan.shrink)
        return DataError(f"{mixture}, a component holds fewer than {least} rows")
    if outcome.flaw == Flaw.NONE and outcome.status != Status.COLLAPSED:
        return None
    whiteners = inverse_factor(taken(point.members, point.in_use).factor)
    column = int(np.linalg.norm(whiteners, axis=1).max(axis=0).argmax())
    ties = checks.describe_ties(plan.data, column)
    return TiesError(f"{mixture}, a component shrinks onto ties ({ties})")


def _handicap(heat: Outcome) -> float:
    assert heat.search is not None
    return float(np.nan_to_num(heat.search.found.value, nan=np.inf))


def _race(entrants: list[Start]) -> Outcome | DataError:
    """Give each start a short heat, and finish them from the winner down until one is sound.

    If none is, the result is the error that says how the last one collapsed.
    """
    prior = shrinking.with_prior(*entrants[0]).prior

    def heat_of(start: Start) -> Outcome:
        on_sample = start.plan.problem.sample_is_cheaper
        short = start.plan._replace(max_steps=_HEAT_STEPS, reruns=False, on_sample=on_sample)
        return searched_from(short._replace(prior=prior), [start.point])

    heats = batching.together(heat_of, entrants)
    for heat, start in sorted(zip(heats, entrants, strict=True), key=lambda run: _handicap(run[0])):
        last = going_on(start.plan, heat, may_give_up=True)
        if (failure := _failure(last)) is None:
            return last
    assert failure is not None
    return failure


def _deviance(outcome: Outcome | DataError) -> float:
    """−2 log-likelihood, in the engine's units; inf for a mixture that has collapsed."""
    if isinstance(outcome, DataError) or _failure(outcome):
        return np.inf
    assert outcome.search is not None
    return -2 * float(outcome.search.found.best.loglik)


def _with_gate_if_better(
    plan: Plan, guesses: list[Point], constant: Outcome | DataError
) -> Outcome | DataError:
    """Try proportions that follow the covariates, against the fit with ``constant`` ones."""
    optimum = None if isinstance(constant, DataError) else constant.point
    if not (entrants := gating.promising_starts(plan, optimum, guesses)):
        return constant
    gated = _race(entrants)
    to_beat = _deviance(constant) - gating.price(plan)
    if isinstance(gated, Outcome) and _deviance(gated) < to_beat:
        gated = gating.recentred(gated, by_size=True)
    return gated if _deviance(gated) < to_beat else constant


def raced(plan: Plan, _: Outcome | None) -> Outcome:
    """Fit a mixture from several starts, or raise a DataError that says how it collapses."""
    guesses, for_gates = _starts(plan)
    best = _race([Start(plan, point) for point in guesses])
    if plan.has_design and plan.components > 1:
        best = _with_gate_if_better(plan, for_gates, best)
    if isinstance(best, DataError):
        raise best
    return best
