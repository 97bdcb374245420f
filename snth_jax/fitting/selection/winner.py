"""Chooses the winner of ``select``, and carries it from any stand-ins on to the rows themselves."""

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
from snth_jax.fitting.selection.finishing import as_given, finished, scored, some_of
from snth_jax.fitting.selection.recipes import Contest
from snth_jax.fitting.selection.trials import (
    Cause,
    Trial,
    simplest_of_the_best,
    skipped,
    usable,
)

# Components × rows × columns² × intervals in a row: a step then takes about 50 ms.
_DISCRETE_WORK = 2e6
_MOST_DISCRETE = 4  # components: more need a second program, and mostly chase ties


def _trials(data: Observations, seed: int) -> list[Trial]:
    """Try every candidate for continuous data, from the paper's and the simplest on."""
    tried = contest.run(recipes.table_for(data), Contest(data, seed))
    return tried if data.terms is None else with_sound_answers(tried)


def _best_of(tried: list[Trial]) -> Trial:
    """The winner: the paper's model, unless another fits clearly closer than it does."""
    paper = tried[0]
    best = min((entry.candidate for entry in usable(tried)), key=lambda entry: entry.hqic)
    # On a short table the paper's model fits closer than any shrunk one, by chance.
    is_fair = paper.data is not None and paper.has_converged and not is_short(paper.data)
    if is_fair and 2 * (best.loglik - paper.candidate.loglik) < CLEARLY_BETTER:
        return paper
    return simplest_of_the_best(tried)


def _long_trials(data: Observations, subsample: Observations, seed: int) -> list[Trial]:
    """Fit the candidates to a ``subsample``. The winner there and the best on all are finished."""
    on_subsample = _trials(subsample, seed)
    tried = side_by_side(partial(scored, data=data, rows=len(subsample.y)), on_subsample)
    # Finishing gains about half a nat for each parameter and each further sample's worth of rows.
    gain = data.weights.sum() / subsample.weights.sum() - 1
    hopes = [entry.candidate.hqic - gain * entry.candidate.n_params for entry in tried]
    winner = _best_of(on_subsample)
    for index in {
        [entry is winner for entry in on_subsample].index(True),
        int(np.nanargmin(hopes)),
    }:
        tried[index] = finished(on_subsample[index], data)
    return tried


def _discrete_trials(data: Observations, seed: int) -> list[Trial]:
    """Candidates are compared on drawn rows, and the winner is finished on the cells themselves."""
    smooth = unrounded(data)
    plan = make_plan(some_of(smooth) or smooth, shrink=True)
    drawn = stand_ins.drawn_rows(plan.problem)
    work = len(data.y) * len(data.names) ** 2 * (1 + plan.problem.most_intervals)
    most = 1 if plan.data.stepped.all() else int(min(_MOST_DISCRETE, _DISCRETE_WORK // work))
    on_drawn = contest.run(recipes.DISCRETE, Contest(drawn, seed, most))
    note = "compared on a table with a draw in place of each discrete cell"
    tried = [entry.without_fit(note=entry.candidate.note or note) for entry in on_drawn]
    return [*tried, as_given(finished(simplest_of_the_best(on_drawn), smooth), data)]


def lost_to_ties(tried: list[Trial]) -> str:
    """A warning if ties kept a whole kind of model from being fitted; else nothing."""
    # A mixture's larger sizes often end on ties, and lose nothing by it.
    lost = [
        entry.candidate for entry in tried if entry.cause == Cause.TIES and entry.components < 3
    ]
    if not lost:
        return ""
    names = listing([entry.model for entry in lost], 3)
    return f"{names} could not be fitted, and might have been better: {lost[0].note}"


def _best_and_tried(data: Observations, seed: int) -> tuple[Trial, list[Trial]]:
    if data.is_discrete:
        tried = _discrete_trials(data, seed)
        return usable(tried[-1:])[0], tried
    subsample = some_of(data)
    tried = _trials(data, seed) if subsample is None else _long_trials(data, subsample, seed)
    return _best_of(tried), tried


def stays_unrounded(best: Trial) -> bool:
    """Whether a winner's estimates are those of rows whose ties were moved within their rounding.

    On the rows as given, a curve, or a component beside one, could close in on the ties.
    """
    assert best.data is not None
    is_flexible = bool(best.model.table.smooths) or best.model.is_mixture
    return best.data.is_discrete or (best.data.terms is not None and is_flexible)


def best_model(data: Observations, seed: int) -> tuple[Trial, list[Trial]]:
    """The winner, and all that were tried. It runs under ``precision()``.

    Curves can shrink to lines. So where they promise anything, every candidate has them, and only
    the winner is tried without. They are fitted to unrounded rows, so that no spread closes in on
    tied values.
    """
    if data.terms is None:
        return _best_and_tried(data, seed)
    if why := why_no_curves(data):
        best, tried = _best_and_tried(data._replace(terms=None), seed)
        return best, [*tried, skipped("curves", why)]
    rows = data if data.is_discrete else unrounded(data)
    best, tried = _best_and_tried(rows, seed)
    simpler = simplified(best)
    suffix = label_of_curves(best.model.table.smooths)
    place = [entry is best for entry in tried].index(True)
    tried = [entry.named(entry.candidate.model + suffix) for entry in tried]
    best = simplest_of_the_best([*simpler, tried[place]])
    tried += simpler
    if np.array_equal(rows.y, data.y, equal_nan=True):
        return best, tried
    last = as_given(best, data) if stays_unrounded(best) else finished(best, data)
    return usable([last, best])[0], [*tried, last]
