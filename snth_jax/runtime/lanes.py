"""Drives the search's one program from the host: in stretches, and in lanes side by side."""

import time
from functools import partial

import jax
import numpy as np

from snth_jax.estimation import findings, search
from snth_jax.estimation.rows import Rows, weight_of
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.search import Search, Share, Starts
from snth_jax.runtime import compiling
from snth_jax.runtime.blocks import SHARED_ROWS, is_short, rows_in
from snth_jax.runtime.progress import Activity
from snth_jax.runtime.threads import check_interrupt, side_by_side
from snth_jax.special.arrays import as_count, on_host

_FIRST_STRETCH_VALUES = 2e7  # evaluations × data values before the first pause
_PAUSE_SECONDS = 0.25
_LANES = 2  # fixed, so that the result is the same on any number of cores


class HostSearch:
    """A search on fixed rows and starts."""

    def __init__(
        self, model: Model, rows: Rows, starts: Starts, options: Options, shown: Activity
    ) -> None:
        self._model, self._rows, self._starts, self._options = model, rows, starts, options
        self._shown, self._arguments = shown, (jax.device_put(rows), starts, options)
        state = search.begin(model, rows, starts, on_host(False))
        self._advance = compiling.program(
            search.advance, model, *self._arguments, state, search.WHOLE, one_core=is_short(rows)
        )

    def _run(self, state: Search, share: Share) -> Search:
        """Advance in stretches, between which Ctrl-C is heard. They do not change the course."""
        censored = self._rows[-1].blocks.censoring is not None
        values = rows_in(self._rows) * len(self._options.held.loc)
        budget = 1 + _FIRST_STRETCH_VALUES / values / (
            max(self._model.form.points, 8) if censored else 1
        )
        while True:
            check_interrupt()
            begun, stretch = time.monotonic(), share._replace(steps=as_count(budget))
            state = jax.tree.map(np.asarray, self._advance(*self._arguments, state, stretch))
            if search.has_had(state, share):
                return state
            self._shown.text = f"start {state.course.start + 1}, {state.steps} evaluations"
            pace = _PAUSE_SECONDS / (time.monotonic() - begun + 1e-6)
            budget = min(1 + budget * np.clip(pace, 0.5, 4), 1e6)

    def advance(self, state: Search, share: Share) -> Search:
        """As ``search.advance``, with the starts that are due dealt to the lanes."""
        start, end = int(state.course.start), int(share.end)
        # XLA spreads the large blocks of a long table over the cores by itself.
        if end - start >= _LANES and rows_in(self._rows) <= 2 * SHARED_ROWS:
            model, rows, starts = self._model, self._rows, self._starts
            own = (search.at_start(model, rows, starts, state, start + k) for k in range(_LANES))
            lanes = side_by_side(
                partial(self._run, share=share._replace(stride=as_count(_LANES))), own
            )
            found = findings.merged(
                state.found, [each.found for each in lanes], end, weight_of(rows)
            )
            state = search.after_round(state, lanes, found, end)
        return self._run(state, share)
