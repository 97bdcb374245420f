"""Drives the search's one program from the host: in stretches, and in lanes side by side."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from snth_jax.estimation import findings, search
from snth_jax.estimation.rows import Rows, weight_of
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.search import Search, Share, Starts
from snth_jax.estimation.status import Ending, Penalty, Phase
from snth_jax.runtime import compiling
from snth_jax.runtime.blocks import SHARED_ROWS, is_short, rows_in
from snth_jax.runtime.progress import Activity
from snth_jax.runtime.threads import check_interrupt, side_by_side

_FIRST_STRETCH_VALUES = 2e7  # evaluations × data values before the first pause
_PAUSE_SECONDS = 0.25
_flag: Any = np.bool_
_count: Any = np.int32
_LANES = 2  # fixed, so that the result is the same on any number of cores


class HostSearch:
    """A search on fixed rows and starts."""

    def __init__(
        self, model: Model, rows: Rows, starts: Starts, options: Options, shown: Activity
    ) -> None:
        self._model, self._rows, self._starts, self._options = model, rows, starts, options
        self._shown, self._arguments = shown, (jax.device_put(rows), starts, options)
        state = search.begin(model, rows, starts, _flag(False))
        self._advance = compiling.program(
            search.advance, model, *self._arguments, state, search.WHOLE, one_core=is_short(rows)
        )

    def _run(self, state: Search, share: Share, until: Callable[[Search], Any]) -> Search:
        """In stretches, between which Ctrl-C is heard. They do not change the course."""
        censored = self._rows[-1].blocks.censoring is not None
        values = rows_in(self._rows) * len(self._options.held.loc)
        budget = 1 + _FIRST_STRETCH_VALUES / values / (self._model.form.points if censored else 1)
        while True:
            check_interrupt()
            begun, stretch = time.monotonic(), share._replace(steps=_count(budget))
            state = jax.tree.map(np.asarray, self._advance(*self._arguments, state, stretch))
            if until(state):
                return state
            self._shown.text = f"start {state.course.start + 1}, {state.steps} evaluations"
            pace = _PAUSE_SECONDS / (time.monotonic() - begun + 1e-6)
            budget = min(1 + budget * np.clip(pace, 0.5, 4), 1e6)

    def _lane(self, state: Search, stride: int, end: int) -> Search:
        share = Share(search.WHOLE.steps, _count(stride), _count(end))
        return self._run(
            state, share, lambda now: now.course.start >= end or search.has_failed(now)
        )

    def _round(self, state: Search) -> Search:
        """Deal the starts that are due to the lanes. Then go on alone, up to the next round."""
        start, end = int(state.course.start), search.round_end(state, self._starts)
        # XLA spreads the large blocks of a long table over the cores by itself.
        if end - start >= _LANES and rows_in(self._rows) <= 2 * SHARED_ROWS:
            own = (
                search.at_start(self._model, self._rows, self._starts, state, start + k)
                for k in range(_LANES)
            )
            lanes = side_by_side(lambda each: self._lane(each, _LANES, end), own)
            found = findings.merged(
                state.found, [each.found for each in lanes], end, weight_of(self._rows)
            )
            state = search.after_round(state, lanes, found, end)
        return self._run(state, search.UP_TO_A_ROUND, lambda now: now.attempt.run.steps == 0)

    def _has_finite_rival(self, plain: Search, penalized: Search) -> bool:
        """Whether the penalised optimum leads, without the penalty, to a maximum above the edge."""
        attempt = search.attempt_from(self._model, self._rows, penalized.found.best.point)
        found = self._lane(plain._replace(attempt=attempt), 1, int(plain.course.start) + 1).found
        return bool(found.status != Ending.BOUNDARY)

    def finish(self, state: Search) -> Search:
        """The search's end.

        Once an edge leads, the other starts could only show a higher finite maximum, and most
        would crawl up the edge again. Such a maximum would also lead under the penalty. So the
        penalised search comes first, and the plain one goes on only if that finds a rival.
        """
        penalized = None
        while state.course.phase != Phase.DONE:
            if state.course.penalized and penalized is not None:
                return penalized
            state = self._round(state)
            on_edge = state.found.status == Ending.BOUNDARY and not state.course.penalized
            if on_edge and penalized is None and self._options.penalty == Penalty.AUTO:
                fresh = search.begin(self._model, self._rows, self._starts, _flag(True))
                penalized = self.finish(fresh)
                converged = penalized.found.status == Ending.CONVERGED
                if not (converged and self._has_finite_rival(state, penalized)):
                    return penalized
        return state
