"""Chooses between the plain maximum-likelihood estimate and the penalised one, for every fit.

The slant, Azzalini's skewness vector, may diverge. The plain estimate is then a boundary estimate,
and ``penalty="auto"`` falls back on a penalty that keeps the slant finite. A ``Search`` runs the
optimiser from several starts, in rounds, with the penalty or without.

Once a boundary estimate leads the plain search, its other starts could only show a higher finite
maximum, and most would crawl towards the boundary again. Such a maximum would also lead under the
penalty. So the penalised search comes first, and the plain one goes on only if that finds a rival.
After each round of starts, a fit takes one of these transitions, or stays::

    FIRST     → PENALIZED   a boundary estimate leads, and the penalty is "auto"
    FIRST     → DONE        otherwise, when the search ends
    PENALIZED → RIVAL       it converged, and the plain search has starts left
    PENALIZED → DONE        otherwise, when it ends
    RIVAL     → RESUMED     one plain run from the penalised optimum beat the boundary estimate
    RIVAL     → FALLEN      it did not: the penalised optimum is the result
    RESUMED   → DONE        the plain search ended at a finite maximum
    RESUMED   → FALLEN      it ended at a boundary estimate after all

The same code runs under ``jit`` and, as a plain loop in NumPy, outside it.

A run is the optimiser's path from one start. A ``Search`` has three fields: ``attempt`` is the run
in progress, ``found`` the best point so far with its status, and ``course`` the search's phase and
counters. ``namespace``, ``switch`` and ``while_loop`` choose between JAX and NumPy by the type of
their arguments.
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
    """Where a fit stands; the diagram above shows the transitions. The last two states end it."""

    FIRST = 0
    PENALIZED = 1
    RIVAL = 2
    RESUMED = 3
    FALLEN = 4
    DONE = 5


class Fit(NamedTuple):
    """The search in progress, and the two that may have been set aside."""

    state: Count  # a code of ``State``
    current: Search
    plain: Search  # the search without the penalty, as it was when it was set aside
    penalized: Search  # likewise the one with the penalty; both are placeholders until then


class Result(NamedTuple):
    """The outcome of a fit's searches."""

    found: Findings  # what the chosen search found
    penalized: Flag  # whether that search had the slant penalty
    steps: Count  # evaluations of the likelihood, in all searches together
    attempt: Attempt | None = None  # the last run, to be resumed; only if the fit was given one


def next_state(fit: Fit, penalty: Count) -> Count:
    """Return the state that follows a round of starts; ``penalty`` is a code of ``Penalty``."""
    xp = namespace(fit.state)
    status = fit.current.found.status
    has_ended = fit.current.course.phase == Phase.DONE
    at_boundary = status == Ending.BOUNDARY
    # A penalised optimum is tried as a rival only if the plain search was left unfinished.
    has_rival = (status == Ending.CONVERGED) & (fit.plain.course.phase != Phase.DONE)
    transitions = (
        (State.FIRST, at_boundary & (penalty == Penalty.AUTO), State.PENALIZED),
        (State.PENALIZED, has_ended & has_rival, State.RIVAL),
        (State.RIVAL, at_boundary, State.FALLEN),
        (State.RIVAL, ~at_boundary, State.RESUMED),
        (State.RESUMED, has_ended & at_boundary, State.FALLEN),
    )
    state = xp.where(has_ended, int(State.DONE), fit.state)
    for before, condition, after in transitions:
        state = xp.where((fit.state == before) & condition, int(after), state)
    return state.astype(np.int32)


def _enter_state(model: Model, rows: Rows, starts: Starts, fit: Fit, state: Count) -> Fit:
    """Return the fit in this state, with the search that the state works on as its current one."""
    xp = namespace(state)
    _, current, plain, penalized = fit

    def with_all_steps(successor: Search) -> Search:
        """Hand the count of all evaluations so far to the search that takes over."""
        # A search's ``steps`` are those in its ``course`` plus those of its run in progress.
        steps = current.steps - successor.attempt.run.steps
        return successor._replace(course=successor.course._replace(steps=steps))

    def keep_search() -> Fit:
        return fit._replace(state=state)

    def begin_penalized() -> Fit:
        fresh = search.begin(model, rows, starts, penalized=xp.ones((), bool))
        return Fit(state, with_all_steps(fresh), plain=current, penalized=penalized)

    def try_rival() -> Fit:
        # The plain search gets one run that starts at the penalised optimum.
        attempt = search.attempt_from(model, rows, current.found.best.point)
        rival = plain._replace(attempt=attempt)
        return Fit(state, with_all_steps(rival), plain=plain, penalized=current)

    def resume_plain() -> Fit:
        # The rival's run only decides the transition. The search goes on as it was set aside.
        return Fit(state, with_all_steps(plain), plain, penalized)

    def fall_back() -> Fit:
        return Fit(state, with_all_steps(penalized), plain, penalized)

    # A state's code is the index of its branch. No transition leads to FIRST, so index 0 is free.
    branches = keep_search, begin_penalized, try_rival, resume_plain, fall_back
    keeps_search = (state == fit.state) | (state == State.DONE)
    return switch(xp.where(keeps_search, 0, state), branches)


def finish(
    model: Model,
    rows: Rows,
    starts: Starts,
    options: Options,
    advance: Callable[[Search, Share], Search] | None = None,
    attempt: Attempt | None = None,
) -> Result:
    """Run all the searches that a fit needs, and return what the chosen one found.

    ``advance(search, share)`` continues a search until it has done its ``Share`` of the work. The
    default is ``search.advance``, and a caller that runs starts in parallel passes its own.
    The ``attempt`` of an earlier fit takes the place of the first start.
    """
    advance = advance or partial(search.advance, model, rows, starts, options)

    def one_round(fit: Fit) -> Fit:
        xp = namespace(fit.state)
        # The rival's round is a single run. A search with a stride only explores new starts, so a
        # stride of 1 keeps it from following that run with reruns from its best point.
        is_rival = fit.state == State.RIVAL
        after_one_run = fit.current.course.start + 1
        end = xp.where(is_rival, after_one_run, search.round_end(fit.current, starts))
        stride = xp.asarray(is_rival, np.int32)
        # A share is a limit on the evaluations (here none), a stride between starts (0 for an
        # ordinary search), and the index of the start before which the round ends.
        share = Share(search.WHOLE.steps, stride, end.astype(np.int32))
        fit = fit._replace(current=advance(fit.current, share))
        return _enter_state(model, rows, starts, fit, next_state(fit, options.penalty))

    first = search.begin(model, rows, starts, options.penalty == Penalty.ALWAYS, attempt)
    first_state = first.course.start + int(State.FIRST)  # adding to a 0 gives the right array type
    fit = Fit(first_state, first, first, first)
    last = while_loop(lambda fit: fit.state < State.FALLEN, one_round, fit).current
    last_attempt = None if attempt is None else last.attempt
    return Result(last.found, last.course.penalized, last.steps, last_attempt)
