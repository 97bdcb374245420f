"""Runs the engine's tasks from the host, as compiled programs."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from snth_jax.engine import engine, fallback, lanes, search, starts
from snth_jax.engine.optimizer import Run
from snth_jax.engine.points import stacked, taken
from snth_jax.engine.rows import Rows, batch_of
from snth_jax.engine.runtime import batching, compiling, processes
from snth_jax.engine.runtime.blocks import in_shared_blocks, tuning_for
from snth_jax.engine.runtime.lanes import HostSearch, suits_lanes
from snth_jax.engine.runtime.progress import activity, counting
from snth_jax.engine.runtime.threads import interruptibly, side_by_side
from snth_jax.engine.search import Attempt, Search, Starts
from snth_jax.engine.settings import Model, Options, Setting
from snth_jax.engine.status import Penalty
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import as_count

_COLUMNS_AT_ONCE = 16  # between two updates of the progress line
_BATCHED_LANES = 8  # most rounds have no more starts


class HostDriver(engine.Driver):
    """Runs each task as a stored program, and the columns side by side."""

    def call(self, task: Callable[..., Any], model: Model, *arguments: Any) -> Any:
        return compiling.run(task, model, *arguments)

    def each_column(self, task: Callable[..., Any], model: Model, block: Any, *own: Any) -> Any:
        def one(column: int) -> Any:
            y, weight, *rest = taken((block.y, block.weight, *own), column)
            rows = in_shared_blocks(Block(y[None], weight, block.design))
            return batching.run(task, model, rows, *rest)

        size = len(block.y)
        groups = np.array_split(np.arange(size), -(-size // _COLUMNS_AT_ONCE))
        found = chain(*counting("fitting each column", partial(batching.together, one), groups))
        return stacked(list(found))


def joint_starts(
    model: Model, rows: Rows, sample: Block, setting: Setting, options: Options
) -> Starts:
    """Choose starts on a ``sample``; meanwhile compile the ``rows``' search with these options."""
    choose = partial(engine.joint_starts, model, sample, setting, HostDriver())
    if batch_of(rows):
        return choose()
    points = starts.placeholders(options.setting.held)
    state = search.begin(model, rows, points, options.penalty == Penalty.ALWAYS)
    arguments = search.advance, model, rows, points, options, state, search.WHOLE
    if compiling.is_prepared(*arguments, **tuning_for(rows)):
        return choose()
    both: list[Any] = [partial(compiling.program, *arguments, **tuning_for(rows)), choose]
    return side_by_side(lambda work: work(), both)[1]


def run_search(
    model: Model, rows: Rows, points: Starts, options: Options, attempt: Attempt | None = None
) -> fallback.Result:
    """Search from these starts to the end, or go on with an earlier search's ``attempt``.

    On a CPU it uses two cores, and returns to Python a few times a second. On an accelerator it is
    one call, whose state never leaves the device.
    """
    mesh, (count, members) = rows[0].placement.mesh, points.points.log_shares.shape
    points, options, attempt = processes.of_first(mesh, (points, options, attempt))
    with activity("fitting") as shown:
        if batch_of(rows):
            width = min(batch_of(rows), _BATCHED_LANES, count) if suits_lanes(rows) else 1
            arguments = lanes.whole_search, (model, width), rows, points, options, attempt
            return interruptibly(lambda: batching.run(*arguments, runs=width * members))
        host = HostSearch(model, rows, points, options, shown)
        return fallback.finish(model, rows, points, options, host.advance, attempt)


def evaluated(model: Model, rows: Rows, points: Starts, options: Options, state: Search) -> Run:
    """Evaluate the objective at a fresh run's point, by the program that searches on a CPU."""
    once = search.WHOLE._replace(steps=as_count(1))
    arguments = search.advance, model, rows, points, options, state, once
    return batching.run(*arguments, **tuning_for(rows)).attempt.run
