"""Chooses the model that ``select`` returns. :func:`best_model` is the entry point.

Each candidate is fitted as a ``Trial``, and the trials are compared by Hannan and Quinn's criterion
(HQIC), with a preference for the simpler ones and for the plain SNTH of Mondal and Genton's paper.
Long, discrete or rounded data are compared on a substitute: a subsample, a table of random draws,
or "unrounded" rows whose ties have been jittered. The winner is then "finished", which means
refitted to the data themselves. "Curves" are smooth effects of covariates on location or scale.

A trial's ``candidate`` holds its label (``model``) and its criteria. ``contest.run`` fits a list
of candidates from ``recipes``, and returns their trials from simple to complex.
``simplest_of_the_best`` returns the first trial whose HQIC is within ``CLEARLY_BETTER`` (6) of the
lowest. ``usable`` returns the trials that may win, and raises a DataError if none may.
``data.terms`` holds the basis functions of the curves, and is None if there are to be none.
"""

from functools import partial

import numpy as np

from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.data.resolution import unrounded
from snth_jax.engine.runtime.threads import side_by_side
from snth_jax.fitting import stand_ins
from snth_jax.fitting.concerns import is_short
from snth_jax.fitting.criteria import CLEARLY_BETTER
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.selection import contest, recipes
from snth_jax.fitting.selection.curved import (
    label_of_curves,
    simplified,
    why_no_curves,
    with_sound_answers,
)
from snth_jax.fitting.selection.finishing import as_given, finished, scored, subsample_of
from snth_jax.fitting.selection.recipes import Contest
from snth_jax.fitting.selection.trials import (
    Cause,
    Trial,
    simplest_of_the_best,
    skipped,
    usable,
)

# Two limits on the components of a mixture for discrete data. The first is on components × rows ×
# columns² × intervals in a row, and lets a step of the optimiser take about 50 ms.
_MOST_DISCRETE_WORK = 2e6
_MOST_DISCRETE_COMPONENTS = 4  # more need a second compiled program, and mostly chase ties


def _continuous_trials(data: Observations, seed: int) -> list[Trial]:
    """Fit every candidate for continuous data. The paper's model comes first in the result."""
    tried = contest.run(recipes.table_for(data), Contest(data, seed))
    has_curves = data.terms is not None
    # With curves, set aside any trial whose means or centiles miss the data clearly more than
    # others.
    return with_sound_answers(tried) if has_curves else tried


def _best_of(tried: list[Trial]) -> Trial:
    """Choose among the trials of continuous data, the first of which is the paper's model.

    That one wins if it has converged, has enough rows, and its deviance is within
    ``CLEARLY_BETTER`` of that of the model with the lowest HQIC. Otherwise the simplest of the best
    wins.
    """
    paper = tried[0]
    best = min((entry.candidate for entry in usable(tried)), key=lambda candidate: candidate.hqic)
    # With few rows for each column (`is_short`), the paper's model overfits, and so fits closer
    # than any model that is shrunk by a prior. It then gets no preference beyond being first.
    is_fair = paper.data is not None and paper.has_converged and not is_short(paper.data)
    if is_fair and 2 * (best.loglik - paper.candidate.loglik) < CLEARLY_BETTER:
        return paper
    return simplest_of_the_best(tried)


def _position_of(target: Trial, tried: list[Trial]) -> int:
    """Find a trial in a list by identity, since trials hold arrays and cannot be compared."""
    return [entry is target for entry in tried].index(True)


def _long_trials(data: Observations, subsample: Observations, seed: int) -> list[Trial]:
    """Fit the candidates to a ``subsample`` of a long table, and score them on all its rows.

    At most two are finished: the winner on the subsample, and the one that promises the lowest HQIC
    on all rows.
    """
    on_subsample = _continuous_trials(subsample, seed)
    # `scored` gives a trial its criteria on all the rows, but drops its fit, so it cannot win yet.
    tried = side_by_side(partial(scored, data=data, subsample_size=len(subsample.y)), on_subsample)
    # On all n rows, k estimates from m of them fall short of the maximum log-likelihood by about
    # (k/2)·(n/m − 1). Finishing therefore lowers the HQIC by about k·(n/m − 1).
    gain_per_parameter = data.weights.sum() / subsample.weights.sum() - 1
    expected_hqics = [
        entry.candidate.hqic - gain_per_parameter * entry.candidate.n_params for entry in tried
    ]
    subsample_winner = _position_of(_best_of(on_subsample), on_subsample)
    most_promising = int(np.nanargmin(expected_hqics))
    for index in {subsample_winner, most_promising}:
        tried[index] = finished(on_subsample[index], data)
    return tried


def _discrete_trials(data: Observations, seed: int) -> list[Trial]:
    """Fit the candidates for discrete data. The last trial of the result is the finished winner.

    The exact likelihood of discrete values is slow. So the candidates are compared on a table with
    a random draw from the latent interval of each such value.
    """
    unrounded_data = unrounded(data)
    # `subsample_of` is None unless the table is long. The plan is made only to standardise the rows
    # and their intervals for the draws, and to describe them.
    plan = make_plan(subsample_of(unrounded_data) or unrounded_data, shrink=True)
    drawn_data = stand_ins.drawn_rows(plan.problem)
    # `most_intervals` is the largest number of discrete or censored values in any row.
    work_per_component = len(data.y) * len(data.names) ** 2 * (1 + plan.problem.most_intervals)
    if plan.data.stepped.all():  # every column is binary or ordinal
        most_components = 1
    else:
        affordable_components = _MOST_DISCRETE_WORK // work_per_component
        most_components = int(min(_MOST_DISCRETE_COMPONENTS, affordable_components))
    on_drawn = contest.run(recipes.DISCRETE, Contest(drawn_data, seed, most_components))

    note = "compared on a table with a draw in place of each discrete value"
    tried = [entry.without_fit(note=entry.candidate.note or note) for entry in on_drawn]
    winner = finished(simplest_of_the_best(on_drawn), unrounded_data)
    # `as_given` keeps the estimates, and computes the log-likelihood on the rows without jitter.
    return [*tried, as_given(winner, data)]


def lost_to_ties(tried: list[Trial]) -> str:
    """Return a warning if tied values kept a whole kind of model from being fitted, or else ""."""
    # Mixtures of three or more components often collapse onto ties, and nothing is lost by it.
    lost = [
        entry.candidate for entry in tried if entry.cause == Cause.TIES and entry.components < 3
    ]
    if not lost:
        return ""
    names = listing([candidate.model for candidate in lost], 3)
    return f"{names} could not be fitted, and might have been better: {lost[0].note}"


def _best_and_tried(data: Observations, seed: int) -> tuple[Trial, list[Trial]]:
    """Run the selection that suits these data, and return the winner and all the trials."""
    if data.is_discrete:
        tried = _discrete_trials(data, seed)
        return usable(tried[-1:])[0], tried
    subsample = subsample_of(data)
    if subsample is None:
        tried = _continuous_trials(data, seed)
    else:
        tried = _long_trials(data, subsample, seed)
    return _best_of(tried), tried


def stays_unrounded(best: Trial) -> bool:
    """Say whether a winner keeps the estimates from rows whose ties were jittered.

    On the rows as given, a curve, or a mixture's component beside one, could close in on the ties.
    """
    assert best.data is not None
    could_chase_ties = bool(best.model.table.smooths) or best.model.is_mixture  # smooths are curves
    return best.data.is_discrete or (best.data.terms is not None and could_chase_ties)


def best_model(data: Observations, seed: int) -> tuple[Trial, list[Trial]]:
    """Return the winner of ``select``, and all the trials. Call it under ``precision()``.

    Curves can shrink to lines. So where they promise anything, every candidate has them, and only
    the winner is tried without. They are fitted to unrounded rows, so that the fitted scale cannot
    close in on tied values.
    """
    if data.terms is None:
        return _best_and_tried(data, seed)
    reason_against_curves = why_no_curves(data)
    if reason_against_curves:
        best, tried = _best_and_tried(data._replace(terms=None), seed)
        return best, [*tried, skipped("curves", reason_against_curves)]

    compared_data = data if data.is_discrete else unrounded(data)
    best, tried = _best_and_tried(compared_data, seed)
    simpler_trials = simplified(best)  # the winner without curves, or without interactions
    suffix = label_of_curves(best.model.table.smooths)
    best_position = _position_of(best, tried)
    tried = [entry.named(entry.candidate.model + suffix) for entry in tried]
    best = simplest_of_the_best([*simpler_trials, tried[best_position]])
    tried += simpler_trials

    if np.array_equal(compared_data.y, data.y, equal_nan=True):  # there were no ties to jitter
        return best, tried
    # `as_given` keeps the estimates and only scores them on the real rows; `finished` refits.
    final = as_given(best, data) if stays_unrounded(best) else finished(best, data)
    return usable([final, best])[0], [*tried, final]  # `best` stands in if the refit failed
