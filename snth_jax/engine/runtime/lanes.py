"""Drives a search on a CPU from Python: in short stretches, and on two cores.

A ``Search`` runs the optimiser from several starting points, in rounds, and a ``Share`` says how
much of it one call does. The compiled search returns to Python after each stretch of evaluations,
so that progress is shown and Ctrl-C is heard. A lane is a copy of the search that takes every
second start of a round, in a thread of its own.

A share has a limit ``steps`` on the evaluations, the ``stride`` between a lane's starts, and the
index ``end`` of the first start that it excludes. A search's ``course.start`` is the index of its
latest start, and its ``found`` holds the optima so far. ``Rows`` are the data in padded blocks:
``rows_in`` counts them with their padding, and ``weight_in`` is the sample size.
"""

import time
from functools import partial

import jax
import numpy as np

from snth_jax.engine import lanes, search
from snth_jax.engine.points import stacked
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime import compiling
from snth_jax.engine.runtime.blocks import SHARED_ROWS, on_device, rows_in, tuning_for, weight_in
from snth_jax.engine.runtime.progress import Activity
from snth_jax.engine.runtime.threads import check_interrupt, must_keep_order, side_by_side
from snth_jax.engine.search import Search, Share, Starts
from snth_jax.engine.settings import Model, Options
from snth_jax.special.arrays import as_count, on_host

_LANES = 2  # fixed, so that the result is the same on any number of cores

# The length of a stretch. The first is guessed from the size of the data, and later ones are timed.
_FIRST_STRETCH_VALUES = 2e7  # evaluations × data values
_LEAST_CENSORED_COST = 8  # a censored value counts as its lattice's points, and at least so many
_STRETCH_SECONDS = 0.25
_STRETCH_CHANGE_LIMITS = 0.5, 4  # of the ratio of a stretch's length to the one before
_LONGEST_STRETCH = 1e6  # evaluations


def suits_lanes(rows: Rows) -> bool:
    """Whether the table is short enough for lanes. A long one keeps the device busy by itself."""
    return rows_in(rows) <= 2 * SHARED_ROWS  # SHARED_ROWS is the most that a short table has


class HostSearch:
    """The compiled search for one set of rows and starts, with the Python loop that calls it."""

    def __init__(
        self, model: Model, rows: Rows, starts: Starts, options: Options, progress: Activity
    ) -> None:
        self._model = model
        self._rows = rows
        self._starts = starts
        self._options = options
        self._shown = progress  # its ``text`` appears in the progress line
        self._arguments = on_device(rows), starts, options
        # The search is compiled for arguments of these shapes, whose values do not matter.
        example_state = search.begin(model, rows, starts, on_host(False))
        self._advance = compiling.program(
            search.advance, model, *self._arguments, example_state, search.WHOLE, **tuning_for(rows)
        )

    def _run(self, state: Search, share: Share) -> Search:
        """Advance a search through its share, in stretches that do not change its result."""
        is_censored = self._rows[-1].blocks.censoring is not None
        # The locations have one entry for each component and column.
        value_count = rows_in(self._rows) * state.attempt.anchor.members.loc.size
        # ``form.points`` is the size of the lattice that integrates over a row's censored values.
        cost_per_value = max(self._model.form.points, _LEAST_CENSORED_COST) if is_censored else 1
        evaluations = 1 + _FIRST_STRETCH_VALUES / value_count / cost_per_value
        while True:
            check_interrupt()  # raises in a worker thread after Ctrl-C
            start_time = time.monotonic()
            stretch = share._replace(steps=as_count(evaluations))
            state = jax.tree.map(np.asarray, self._advance(*self._arguments, state, stretch))
            if search.has_finished_share(state, share):
                return state
            self._shown.text = f"start {state.course.start + 1}, {state.steps} evaluations"
            # The stretch is timed only in a single process. Several must pause alike, and no two of
            # them have the same clock.
            if not must_keep_order():
                seconds = time.monotonic() - start_time + 1e-6
                change = np.clip(_STRETCH_SECONDS / seconds, *_STRETCH_CHANGE_LIMITS)
                evaluations = min(1 + evaluations * change, _LONGEST_STRETCH)

    def advance(self, state: Search, share: Share) -> Search:
        """Advance the search by one round, whose starts are dealt to the lanes if that pays."""
        model, rows, starts = self._model, self._rows, self._starts
        if lanes.has_several_starts_left(state, share) and suits_lanes(rows):
            first_starts = state.course.start + np.arange(_LANES, dtype=np.int32)
            lane_share = share._replace(stride=as_count(_LANES))
            # Each lane is a copy of the search at its own first start, and runs in a thread.
            finished_lanes = side_by_side(
                partial(self._run, share=lane_share),
                (lanes.at_start(model, rows, starts, state, start) for start in first_starts),
            )
            # The lanes' optima and their counts of evaluations are merged back into the search.
            findings, steps = stacked([(lane.found, lane.steps) for lane in finished_lanes])
            state = lanes.after_round(state, findings, steps, share.end, weight_in(rows))
            # If the findings call for more starts, the next round begins without a compiled call.
            # Otherwise the search itself goes on below, to check its best point.
            if search.wants_another(state, starts):
                return lanes.at_start(model, rows, starts, state, share.end)
        return self._run(state, share)
