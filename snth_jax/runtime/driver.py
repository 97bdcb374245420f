"""Runs the engine from the host: compiled stages, with pauses for progress and Ctrl-C."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from snth_jax.estimation import column_fits, engine
from snth_jax.estimation.rows import Rows
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.search import Search, Starts
from snth_jax.estimation.status import Phase
from snth_jax.runtime.compiling import compiled
from snth_jax.runtime.progress import Progress, counted

_FIRST_STRETCH_VALUES = 2e6  # evaluations × data values before the first pause
_PAUSE_SECONDS = 0.25


class HostDriver(engine.Driver):
    """Returns to Python a few times a second."""

    def call(self, stage: Callable[..., Any], model: Model, *arguments: Any) -> Any:
        """Run one compiled stage to its end."""
        return jax.block_until_ready(compiled(stage)(model, *arguments))

    def finish(
        self, model: Model, rows: Rows, points: Starts, options: Options, state: Search
    ) -> tuple[Search, engine.Estimate]:
        """Run a search in stretches. Pauses do not change its course."""
        budget = 1 + _FIRST_STRETCH_VALUES / rows.blocks.y.size
        with Progress() as progress:
            while True:
                start = time.monotonic()
                arguments = rows, points, options, state, np.int32(budget)
                state, estimate = self.call(engine.continue_search, model, *arguments)
                if state.course.phase == Phase.DONE:
                    return state, estimate
                pace = _PAUSE_SECONDS / (time.monotonic() - start + 1e-6)
                budget = min(1 + budget * np.clip(pace, 0.5, 4), 1e6)
                start, steps = int(state.course.start) + 1, int(state.steps)
                progress.show(f"fitting: start {start}, {steps} evaluations")

    def column_groups(self, size: int) -> Iterable[np.ndarray]:
        """Groups of equal size, so that they share one program."""
        width = min(size, column_fits.GROUP)
        groups = (np.arange(-(-size // width) * width) % size).reshape(-1, width)
        return counted(groups, len(groups), "fitting the margins")
