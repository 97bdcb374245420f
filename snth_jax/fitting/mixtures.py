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
from snth_jax.fitting import shrinking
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


def _starts(plan: Plan) -> list[Point]:
    """Guess at the groups in several ways, and make a mixture of each guess."""
    problem, count, shrink = plan.problem, plan.components, plan.shrink
    sample, units = problem.sample, problem.units
    filled = sample._replace(y=on_host(np.nan_to_num(sample.y)))
    values, y = problem.first_values(filled, plan.table.parts)
    some, weight = robust.by_weight(
        np.asarray(sample.weight), max(_GUESSED_ROWS, 4 * count * len(y))
    )
    y, x, rng = (
        y[:, some],
        np.asarray(sample.design)[: len(units.trend), some],
        np.random.default_rng([plan.seed, count]),
    )
    is_too_wide = shrink and weight.sum() < 2 * count * len(y)
    found = [] if is_too_wide else groups.guesses(y, weight, count, rng)
    if shrink:
        leading = groups.leading_directions(y, weight, count + 2)
        found = [*groups.guesses(leading, weight, count, rng)[: _STARTS - 1], *found]
    rough = values[slopes.NAME]
    guessed = [groups.Guess(own, 0 * rough.T) for own in found[:_STARTS]]
    if len(x):
        raw = y + (rough + np.linalg.solve(units.whitener, units.trend / units.spread)).T @ x
        center, spread = robust.center_and_spread(raw.T, weight)
        views = [((raw.T - center) / spread).T, np.r_[y, x]]
        if shrink:
            views = [groups.leading_directions(own, weight, count + 2) for own in views]
        guessed += groups.guesses_with_slopes(y, x, views, weight, count, rng)[:_STARTS_WITH_SLOPES]
    return [
        groups.suggested(
            problem.form, y - own @ x, pulls * weight, values | {slopes.NAME: rough + own.T}, shrink
        )
        for pulls, own in guessed
    ]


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


def raced(plan: Plan, _: Outcome | None) -> Outcome:
    """Give each start a short heat, and finish them from the winner down until one is sound.

    If none is, a DataError says how the last one collapsed.
    """
    points = _starts(plan)
    short = shrinking.with_prior(plan, points[0])._replace(
        max_steps=_HEAT_STEPS, reruns=False, on_sample=plan.problem.sample_is_cheaper
    )
    heats = batching.together(lambda point: searched_from(short, [point]), points)
    for heat in sorted(heats, key=_handicap):
        last = going_on(plan, heat, may_give_up=True)
        if (failure := _failure(last)) is None:
            return last
    assert failure is not None
    raise failure
