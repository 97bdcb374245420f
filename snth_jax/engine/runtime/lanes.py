"""Drives the search on a CPU: in stretches, and with a lane on each core."""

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

_FIRST_STRETCH_VALUES = 2e7  # evaluations × data values before the first pause
_PAUSE_SECONDS = 0.25
_LANES = 2  # fixed, so that the result is the same on any number of cores


def suits_lanes(rows: Rows) -> bool:
    """Whether the table is short. A long one's blocks keep the whole device busy by themselves."""
    return rows_in(rows) <= 2 * SHARED_ROWS


class HostSearch:
    """A search on fixed rows and starts."""

    def __init__(
        self, model: Model, rows: Rows, starts: Starts, options: Options, shown: Activity
    ) -> None:
        self._model, self._rows, self._starts, self._options = model, rows, starts, options
        self._shown, self._arguments = shown, (on_device(rows), starts, options)
        state = search.begin(model, rows, starts, on_host(False))
        self._advance = compiling.program(
            search.advance, model, *self._arguments, state, search.WHOLE, **tuning_for(rows)
        )

    def _run(self, state: Search, share: Share) -> Search:
        """Advance in stretches, between which Ctrl-C is heard. They do not change the course."""
        censored = self._rows[-1].blocks.censoring is not None
        values = rows_in(self._rows) * state.attempt.anchor.members.loc.size
        budget = 1 + _FIRST_STRETCH_VALUES / values / (
            max(self._model.form.points, 8) if censored else 1
        )
        while True:
            check_interrupt()
            begun = time.monotonic()
            stretch = share._replace(steps=as_count(budget))
            state = jax.tree.map(np.asarray, self._advance(*self._arguments, state, stretch))
            if search.has_had(state, share):
                return state
            self._shown.text = f"start {state.course.start + 1}, {state.steps} evaluations"
            if not must_keep_order():  # no two processes have the same clock
                pace = _PAUSE_SECONDS / (time.monotonic() - begun + 1e-6)
                budget = min(1 + budget * np.clip(pace, 0.5, 4), 1e6)

    def advance(self, state: Search, share: Share) -> Search:
        """As ``search.advance``, with the starts that are due dealt to the lanes."""
        model, rows, starts = self._model, self._rows, self._starts
        if lanes.are_due(state, share) and suits_lanes(rows):
            first = state.course.start + np.arange(_LANES, dtype=np.int32)
            ended = side_by_side(
                partial(self._run, share=share._replace(stride=as_count(_LANES))),
                (lanes.at_start(model, rows, starts, state, start) for start in first),
            )
            found, steps = stacked([(lane.found, lane.steps) for lane in ended])
            state = lanes.after_round(state, found, steps, share.end, weight_in(rows))
            if search.wants_another(state, starts):  # the host can take this turn without a call
                return lanes.at_start(model, rows, starts, state, share.end)
        return self._run(state, share)
