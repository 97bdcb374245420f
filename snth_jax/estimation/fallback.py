"""Chooses between the plain optimum and the penalised one. Every fit follows these stages.

Once an edge leads the plain search, its other starts could only show a higher finite maximum, and
most would crawl up the edge again. Such a maximum would also lead under the penalty. So with
``penalty="auto"`` the penalised search comes first, and the plain one goes on only if that finds
a rival. After each round of starts, a fit takes one of these transitions, or stays::

    FIRST     → PENALIZED   an edge leads, and the penalty is "auto"
    FIRST     → DONE        otherwise, when the search ends
    PENALIZED → RIVAL       it converged, and the plain search has starts left
    PENALIZED → DONE        otherwise, when it ends
    RIVAL     → RESUMED     one plain run from the penalised optimum beat the edge
    RIVAL     → FALLEN      it did not: the penalised optimum is the result
    RESUMED   → DONE        the plain search ended at a finite maximum
    RESUMED   → FALLEN      it ended on an edge after all
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from snth_jax.estimation import search
from snth_jax.estimation.findings import Findings
from snth_jax.estimation.rows import Rows
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.search import Search, Share, Starts
from snth_jax.estimation.status import Ending, Penalty, Phase
from snth_jax.special.arrays import namespace, switch, while_loop
from snth_jax.special.shapes import Count, Flag


class Stage(enum.IntEnum):
    """Where a fit stands; the diagram above shows the transitions."""

    FIRST = 0
    PENALIZED = 1
    RIVAL = 2
    RESUMED = 3
    FALLEN = 4
    DONE = 5


class Fit(NamedTuple):
    """The search in progress, and the two that may have been set aside."""

    stage: Count
    current: Search
    plain: Search
    penalized: Search


class Result(NamedTuple):
    """What the last search found, whether it was penalised, and the evaluations of them all."""

    found: Findings
    penalized: Flag
    steps: Count


def next_stage(fit: Fit, penalty: Count) -> Count:
    """The transition that is due after a round."""
    xp, status = namespace(fit.stage), fit.current.found.status
    ended, on_edge = fit.current.course.phase == Phase.DONE, status == Ending.BOUNDARY
    has_rival = (status == Ending.CONVERGED) & (fit.plain.course.phase != Phase.DONE)
    transitions = (
        (Stage.FIRST, on_edge & (penalty == Penalty.AUTO), Stage.PENALIZED),
        (Stage.PENALIZED, ended & has_rival, Stage.RIVAL),
        (Stage.RIVAL, on_edge, Stage.FALLEN),
        (Stage.RIVAL, ~on_edge, Stage.RESUMED),
        (Stage.RESUMED, ended & on_edge, Stage.FALLEN),
    )
    stage = xp.where(ended, int(Stage.DONE), fit.stage)
    for before, holds, after in transitions:
        stage = xp.where((fit.stage == before) & holds, int(after), stage)
    return stage.astype(np.int32)


def _entered(model: Model, rows: Rows, starts: Starts, fit: Fit, stage: Count) -> Fit:
    """The fit with the search that this stage works on, unless it is the present stage."""
    xp, (_, current, plain, penalized) = namespace(stage), fit

    def going_on(other: Search) -> Search:
        steps = current.steps - other.attempt.run.steps  # all evaluations count
        return other._replace(course=other.course._replace(steps=steps))

    def penalize() -> Fit:
        anew = search.begin(model, rows, starts, xp.ones((), bool))
        return Fit(stage, going_on(anew), current, penalized)

    def try_rival() -> Fit:
        attempt = search.attempt_from(model, rows, current.found.best.point)
        return Fit(stage, going_on(plain._replace(attempt=attempt)), plain, current)

    branches = (
        lambda: fit._replace(stage=stage),
        penalize,
        try_rival,
        lambda: Fit(stage, going_on(plain), plain, penalized),
        lambda: Fit(stage, going_on(penalized), plain, penalized),
    )
    return switch(xp.where((stage == fit.stage) | (stage == Stage.DONE), 0, stage), branches)


def finish(
    model: Model,
    rows: Rows,
    starts: Starts,
    options: Options,
    advance: Callable[[Search, Share], Search] | None = None,
) -> Result:
    """Go through the stages to the end. A caller with lanes passes its way to ``advance``."""
    advance = advance or partial(search.advance, model, rows, starts, options)

    def one_round(fit: Fit) -> Fit:
        xp, rival = namespace(fit.stage), fit.stage == Stage.RIVAL
        end = xp.where(rival, fit.current.course.start + 1, search.round_end(fit.current, starts))
        share = Share(search.WHOLE.steps, xp.asarray(rival, np.int32), end.astype(np.int32))
        fit = fit._replace(current=advance(fit.current, share))
        return _entered(model, rows, starts, fit, next_stage(fit, options.penalty))

    first = search.begin(model, rows, starts, options.penalty == Penalty.ALWAYS)
    fit = Fit(first.course.start + int(Stage.FIRST), first, first, first)
    last = while_loop(lambda fit: fit.stage < Stage.FALLEN, one_round, fit).current
    return Result(last.found, last.course.penalized, last.steps)
