"""Chooses between the plain optimum and the penalised one. Every fit follows these states.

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

from snth_jax.engine import search
from snth_jax.engine.findings import Findings
from snth_jax.engine.rows import Rows
from snth_jax.engine.search import Attempt, Search, Share, Starts
from snth_jax.engine.settings import Model, Options
from snth_jax.engine.status import Ending, Penalty, Phase
from snth_jax.special.arrays import namespace, switch, while_loop
from snth_jax.special.shapes import Count, Flag


class State(enum.IntEnum):
    """Where a fit stands; the diagram above shows the transitions."""

    FIRST = 0
    PENALIZED = 1
    RIVAL = 2
    RESUMED = 3
    FALLEN = 4
    DONE = 5


class Fit(NamedTuple):
    """The search in progress, and the two that may have been set aside."""

    state: Count
    current: Search
    plain: Search
    penalized: Search


class Result(NamedTuple):
    """What the last search found, whether it was penalised, and the evaluations of them all."""

    found: Findings
    penalized: Flag
    steps: Count
    attempt: Attempt | None = None  # to go on with, if the search was given one


def next_state(fit: Fit, penalty: Count) -> Count:
    """The transition that is due after a round."""
    xp, status = namespace(fit.state), fit.current.found.status
    ended = fit.current.course.phase == Phase.DONE
    on_edge = status == Ending.BOUNDARY
    has_rival = (status == Ending.CONVERGED) & (fit.plain.course.phase != Phase.DONE)
    transitions = (
        (State.FIRST, on_edge & (penalty == Penalty.AUTO), State.PENALIZED),
        (State.PENALIZED, ended & has_rival, State.RIVAL),
        (State.RIVAL, on_edge, State.FALLEN),
        (State.RIVAL, ~on_edge, State.RESUMED),
        (State.RESUMED, ended & on_edge, State.FALLEN),
    )
    state = xp.where(ended, int(State.DONE), fit.state)
    for before, holds, after in transitions:
        state = xp.where((fit.state == before) & holds, int(after), state)
    return state.astype(np.int32)


def _entered(model: Model, rows: Rows, starts: Starts, fit: Fit, state: Count) -> Fit:
    """The fit with the search that this state works on, unless it is the present state."""
    xp, (_, current, plain, penalized) = namespace(state), fit

    def going_on(other: Search) -> Search:
        steps = current.steps - other.attempt.run.steps  # all evaluations count
        return other._replace(course=other.course._replace(steps=steps))

    def penalize() -> Fit:
        anew = search.begin(model, rows, starts, xp.ones((), bool))
        return Fit(state, going_on(anew), current, penalized)

    def try_rival() -> Fit:
        attempt = search.attempt_from(model, rows, current.found.best.point)
        return Fit(state, going_on(plain._replace(attempt=attempt)), plain, current)

    branches = (
        lambda: fit._replace(state=state),
        penalize,
        try_rival,
        lambda: Fit(state, going_on(plain), plain, penalized),
        lambda: Fit(state, going_on(penalized), plain, penalized),
    )
    return switch(xp.where((state == fit.state) | (state == State.DONE), 0, state), branches)


def finish(
    model: Model,
    rows: Rows,
    starts: Starts,
    options: Options,
    advance: Callable[[Search, Share], Search] | None = None,
    attempt: Attempt | None = None,
) -> Result:
    """Go through the states to the end. A caller with lanes passes its way to ``advance``."""
    advance = advance or partial(search.advance, model, rows, starts, options)

    def one_round(fit: Fit) -> Fit:
        xp = namespace(fit.state)
        rival = fit.state == State.RIVAL
        end = xp.where(rival, fit.current.course.start + 1, search.round_end(fit.current, starts))
        share = Share(search.WHOLE.steps, xp.asarray(rival, np.int32), end.astype(np.int32))
        fit = fit._replace(current=advance(fit.current, share))
        return _entered(model, rows, starts, fit, next_state(fit, options.penalty))

    first = search.begin(model, rows, starts, options.penalty == Penalty.ALWAYS, attempt)
    fit = Fit(first.course.start + int(State.FIRST), first, first, first)
    last = while_loop(lambda fit: fit.state < State.FALLEN, one_round, fit).current
    return Result(last.found, last.course.penalized, last.steps, attempt and last.attempt)
