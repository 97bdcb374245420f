"""Fits the candidate models of ``select``, round by round.

``recipes.py`` lists the candidates. A ``Recipe`` holds the options of one of them, a ``Line`` is a
list of recipes that are fitted in turn, and a ``Contest`` holds the data and the results of earlier
rounds. Each fit yields a ``Trial``: the candidate's information criteria, with its estimates if it
succeeded. ``winner.py`` calls :func:`run`, and then chooses among the trials.

A ``Plan`` describes a fit that is yet to be made, and ``solve`` turns it into an ``Outcome``.
``plan.shrink`` says whether the estimates are shrunk by a prior. HQIC is the Hannan-Quinn
criterion. *Flexible margins* add a fitted sinh-arcsinh transformation to each column, and a *plain*
model has none.
"""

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

# Below this value of rows × columns², fitting a mixture takes about a second at most.
_CHEAP_WORK = 150_000
# A search that carries unused flexible margins takes up to three times as long. For a table with
# up to this many values, compiling a second program would take longer still.
_MOST_VALUES_FOR_NESTING = 1 << 14

_Results = list[tuple[Recipe, Trial]]


def _candidate_plan(data: Observations, options: dict[str, Any]) -> Plan:
    """Make the plan by which one candidate is fitted.

    On a small table, a model with plain margins is nested in the one with flexible margins, which
    are held at the identity. The two candidates then share one compiled program.
    """
    plan = make_plan(data, **options)
    column_count = len(data.names)
    # MOST_VARIED is the number of columns up to which flexible margins are quick enough.
    is_small = column_count <= MOST_VARIED and data.y.size <= _MOST_VALUES_FOR_NESTING
    # A `stepped` column is binary or ordinal, and has no margin to fit.
    if not is_small or data.stepped.all():
        return plan
    return plan.nested_in([FlexibleMargins.placeholder(column_count)])


def _fit_single(recipe: Recipe, contest: Contest, start: Outcome | None) -> Trial:
    """Fit a candidate that is not a mixture.

    ``start`` is the fit of a simpler form of the same model, if there is one: either that without
    flexible margins or, for a shrunk candidate, that without skewness.
    """
    # A recipe that `transforms` gives bounded columns a logarithm or logit. For any other,
    # `cut_off` censors each column at its bounds.
    data = contest.data if recipe.transforms else cut_off(contest.data)
    options: dict[str, Any] = dict(recipe.options)

    def fit_candidate() -> Outcome:
        plan = _candidate_plan(data, options)
        if start is not None and plan.shrink:
            return solve(plan, guess=start.point)  # start from the symmetric fit
        return solve(plan, plain=start)  # the fit without flexible margins need not be repeated

    tried = trial(recipe.label, data, fit_candidate)
    if tried.outcome is not None and has_chance_edge(tried.outcome):
        # The skewness is so large that the density has a sharp edge, in a short table that is not
        # shrunk. The trial is still listed, but cannot win.
        return tried.without_fit(note="set aside: so few rows show such a sharp edge by chance")
    return tried


def _fit_mixtures(recipe: Recipe, contest: Contest) -> list[Trial]:
    """Fit mixtures with more and more components, until the HQIC stops falling."""
    data = contest.data
    options: dict[str, Any] = dict(recipe.options)
    try:
        plan = _candidate_plan(data, options)._replace(seed=contest.seed)
    except DataError as error:
        return [skipped(recipe.label, str(error))]
    # With many columns the starting values often miss a group. So where fits are cheap, one more
    # component is tried after the first that fails to improve.
    is_cheap = len(data.y) * len(data.names) ** 2 < _CHEAP_WORK
    patience = 2 if plan.shrink and is_cheap else 1
    # A lazy sequence of fits, which ends once `patience` in a row have failed to lower the HQIC.
    mixtures = growing_mixtures(data, plan, FOR_DENSITY._replace(patience=patience))
    return list(islice(mixtures, contest.most_components - 1))  # they begin at two components


def _fit_line(contest: Contest, line: Line) -> _Results:
    """Fit the recipes of one line in turn, and pair each trial with its recipe."""
    results: _Results = []
    for recipe in line.recipes:
        if not recipe.only_if(contest):  # it does not apply to these data, and is not listed
            continue
        reason_to_skip = recipe.skip(contest)
        if reason_to_skip:
            trials = [skipped(recipe.label, reason_to_skip)]
        elif recipe.is_mixture:
            trials = _fit_mixtures(recipe, contest)
        else:
            start = None
            if recipe.continues:  # it starts from the line's latest fit
                _, previous_trial = results[-1]
                start = previous_trial.outcome
            trials = [_fit_single(recipe, contest, start)]
        results += [(recipe, tried) for tried in trials]
    return results


def run(table: list[Line], contest: Contest) -> list[Trial]:
    """Fit a table of candidates, and return their trials in the table's order.

    The lines of one round run in parallel threads. Their results are added to the contest before
    the next round, whose recipes may use them to decide whether they are worth fitting.
    """
    results_by_line: dict[int, _Results] = {}
    for current_round in sorted({line.round for line in table}):
        # The last lines take longest, so they start first.
        positions = [index for index, line in enumerate(table) if line.round == current_round][::-1]
        lines = [table[index] for index in positions]
        round_results = side_by_side(partial(_fit_line, contest), lines)
        results_by_line.update(zip(positions, round_results, strict=True))
        results_so_far = tuple(
            result for index in sorted(results_by_line) for result in results_by_line[index]
        )
        contest = contest._replace(results=results_so_far)
    return [tried for _, tried in contest.results]
