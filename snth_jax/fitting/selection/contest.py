"""Fits the recipes of a table of candidates, round by round."""

from functools import partial
from itertools import islice
from typing import Any

from snth_jax.data.observations import Observations
from snth_jax.engine.runtime.threads import side_by_side
from snth_jax.errors import DataError
from snth_jax.fitting.concerns import has_chance_edge
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.parts.flexible import FlexibleMargins
from snth_jax.fitting.plan import Plan, make_plan
from snth_jax.fitting.selection.finishing import cut_off
from snth_jax.fitting.selection.recipes import MOST_VARIED, Contest, Line, Recipe
from snth_jax.fitting.selection.trials import FOR_DENSITY, Trial, growing_mixtures, skipped, trial
from snth_jax.fitting.stages import solve

_CHEAP_WORK = 150_000  # rows × columns²: a mixture then takes about a second
# A search with idle margins takes up to three times as long. Up to here, compiling takes longer.
_MOST_NESTED_CELLS = 1 << 14

_Results = list[tuple[Recipe, Trial]]


def _plan_of(data: Observations, options: dict[str, Any]) -> Plan:
    """Make a candidate's plan. On a small table, plain margins are nested in flexible ones."""
    plan = make_plan(data, **options)
    size = len(data.names)
    is_small = size <= MOST_VARIED and data.y.size <= _MOST_NESTED_CELLS
    if not is_small or data.stepped.all():
        return plan
    return plan.nested_in([FlexibleMargins.placeholder(size)])


def _fit_single(recipe: Recipe, contest: Contest, start: Outcome | None) -> Trial:
    """Fit one model. A ``start`` is the fit of its plain form, or of its symmetric one."""
    # `cut_off` censors each column at its bounds, so that it needs no logarithm.
    data = contest.data if recipe.transforms else cut_off(contest.data)
    options: dict[str, Any] = dict(recipe.options)

    def work() -> Outcome:
        plan = _plan_of(data, options)
        if start is not None and plan.shrink:
            return solve(plan, guess=start.point)
        return solve(plan, plain=start)

    tried = trial(recipe.label, data, work)
    if tried.outcome is not None and has_chance_edge(tried.outcome):
        return tried.without_fit(note="set aside: so few rows show such a sharp edge by chance")
    return tried


def _fit_mixtures(recipe: Recipe, contest: Contest) -> list[Trial]:
    """Fit mixtures of growing size, until the criterion stops falling."""
    data = contest.data
    options: dict[str, Any] = dict(recipe.options)
    try:
        plan = _plan_of(data, options)._replace(seed=contest.seed)
    except DataError as error:
        return [skipped(recipe.label, str(error))]
    # With many columns a start often misses a group, so a cheap table gets a second chance.
    is_cheap = len(data.y) * len(data.names) ** 2 < _CHEAP_WORK
    rule = FOR_DENSITY._replace(patience=2 if plan.shrink and is_cheap else 1)
    return list(islice(growing_mixtures(data, plan, rule), contest.most_components - 1))


def _fit_line(contest: Contest, line: Line) -> _Results:
    results: _Results = []
    for recipe in line.recipes:
        if not recipe.only_if(contest):
            continue
        if reason := recipe.skip(contest):
            trials = [skipped(recipe.label, reason)]
        elif recipe.is_mixture:
            trials = _fit_mixtures(recipe, contest)
        else:
            start = results[-1][1].outcome if recipe.continues else None
            trials = [_fit_single(recipe, contest, start)]
        results += [(recipe, tried) for tried in trials]
    return results


def run(table: list[Line], contest: Contest) -> list[Trial]:
    """Fit a table's recipes, and list the trials in the table's order."""
    by_line: dict[int, _Results] = {}
    for current in sorted({line.round for line in table}):
        # The last lines take longest, so they start first.
        numbers = [number for number, line in enumerate(table) if line.round == current][::-1]
        results = side_by_side(partial(_fit_line, contest), [table[number] for number in numbers])
        by_line.update(zip(numbers, results, strict=True))
        so_far = tuple(result for number in sorted(by_line) for result in by_line[number])
        contest = contest._replace(results=so_far)
    return [tried for _, tried in contest.results]
