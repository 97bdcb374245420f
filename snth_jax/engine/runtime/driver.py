"""Runs the engine from the host, which is plain Python outside ``jit``. ``fitting`` enters here.

The long tasks of a fit run as compiled programs, and the rest in NumPy. The longest is the search,
which runs the optimiser from several starting points. A lane is a copy of the search that takes
some of those starts, in parallel with the other lanes.

A task is a function ``task(model, *arguments)``, and a program is a task compiled for one model and
one set of array shapes. ``Rows`` are the data: a tuple of groups of rows, each cut into padded
blocks of standard shapes. ``Starts`` holds the starting points, stacked along a leading axis.
``batch_of(rows)`` is how many likelihoods of them an accelerator can evaluate at once, and 0 on a
CPU. ``batching.run`` calls a program like ``compiling.run``, but can join the calls of several
threads into one ``vmap``. ``tuning_for(rows)`` gives the compiler flags that suit the rows.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from snth_jax.engine import engine, fallback, lanes, search, starts
from snth_jax.engine.column_fits import Separate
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

_Result = TypeVar("_Result")

_COLUMNS_AT_ONCE = 16  # so many columns are fitted between two updates of the progress line
_BATCHED_LANES = 8  # on an accelerator; most rounds of a search have no more starts


class HostDriver(engine.Driver):
    """Runs each of a fit's tasks as a compiled program of its own, and the columns in parallel."""

    def call(self, task: Callable[..., _Result], model: Model, *arguments: object) -> _Result:
        """Return ``task(model, *arguments)`` by a compiled program, as NumPy arrays."""
        return compiling.run(task, model, *arguments)

    def each_column(
        self, task: Callable[..., _Result], model: Model, columns: Separate, *arguments: object
    ) -> _Result:
        """Return ``task(model, rows, *arguments)`` for each column, stacked along a leading axis.

        ``columns`` has the values and a weight for each, both as (columns, rows), and the shared
        design matrix. ``rows`` is one of those columns, and all share one compiled program. The
        arrays in ``arguments`` have a leading axis of columns, and the task gets its own entries.
        """

        def on_column(column: int) -> _Result:
            inputs: tuple[Any, ...] = columns.y, columns.weight, *arguments
            y, weight, *column_arguments = taken(inputs, column)  # indexes every array
            rows = in_shared_blocks(Block(y[None], weight, columns.design))
            return batching.run(task, model, rows, *column_arguments)

        column_count = len(columns.y)
        group_count = -(-column_count // _COLUMNS_AT_ONCE)
        groups = np.array_split(np.arange(column_count), group_count)
        # The groups run in turn, with a percentage shown. A group's columns run together: on the
        # CPU's cores, or as one batch on an accelerator.
        by_group = counting("fitting each column", partial(batching.together, on_column), groups)
        return stacked(list(chain(*by_group)))


def joint_starts(
    model: Model, rows: Rows, sample: Block, setting: Setting, options: Options
) -> Starts:
    """Return the starting points of a joint fit, chosen on a ``sample`` under this ``setting``.

    On a CPU, another thread meanwhile compiles the search of the ``rows`` with these ``options``,
    which will be needed next. The ``sample`` is a subsample of those rows, or all of them. A
    ``Setting`` holds the fixed values, the penalties and any fitted transformations of the data.
    """
    choose_starts = partial(engine.joint_starts, model, sample, setting, HostDriver())
    if batch_of(rows):  # the rows are laid out for an accelerator
        return choose_starts()
    # Compiling needs only the shapes of the arguments, so zeros stand in for the starts.
    placeholders = starts.placeholders(options.setting.held)
    state = search.begin(model, rows, placeholders, options.penalty == Penalty.ALWAYS)
    search_call = search.advance, model, rows, placeholders, options, state, search.WHOLE
    if compiling.is_prepared(*search_call, **tuning_for(rows)):
        return choose_starts()
    compile_search = partial(compiling.program, *search_call, **tuning_for(rows))
    jobs: list[Callable[[], Any]] = [compile_search, choose_starts]
    _, chosen = side_by_side(lambda job: job(), jobs)  # each job in a thread
    return chosen


def run_search(
    model: Model, rows: Rows, points: Starts, options: Options, attempt: Attempt | None = None
) -> fallback.Result:
    """Search from these starts to the end, or go on with an earlier search's ``attempt``.

    On a CPU it uses two cores, and returns to Python a few times a second. On an accelerator it is
    one call, whose state never leaves the device. An ``Attempt`` is a paused run of the optimiser,
    and takes the place of the first start. The result holds the best point and how it was found.
    """
    mesh = rows[0].placement.mesh
    log_mixing_proportions = points.points.log_shares
    start_count, component_count = log_mixing_proportions.shape
    # If several processes share the rows, all use the first one's inputs, to take the same steps.
    points, options, attempt = processes.of_first(mesh, (points, options, attempt))
    with activity("fitting") as progress:
        if batch_of(rows):  # the rows are laid out for an accelerator
            lane_count = 1
            if suits_lanes(rows):  # a long table keeps the device busy without lanes
                lane_count = min(batch_of(rows), _BATCHED_LANES, start_count)
            search_call = lanes.whole_search, (model, lane_count), rows, points, options, attempt
            runs = lane_count * component_count  # likelihoods at once, which limits a batch's width
            return interruptibly(lambda: batching.run(*search_call, runs=runs))
        host_search = HostSearch(model, rows, points, options, progress)
        # This calls ``advance`` round by round, and may repeat the search under a penalty if the
        # skewness parameter diverges.
        return fallback.finish(model, rows, points, options, host_search.advance, attempt)


def evaluated(model: Model, rows: Rows, points: Starts, options: Options, state: Search) -> Run:
    """Return the search's fresh run after one evaluation, with the objective's value and gradient.

    ``state`` is a search whose run has not begun, and the ``Run`` is the optimiser's state. This
    uses the program that searches on a CPU, so a fit there has compiled it already.
    """
    # ``WHOLE`` sets no limit on how much of the search one call does.
    one_evaluation = search.WHOLE._replace(steps=as_count(1))
    search_call = search.advance, model, rows, points, options, state, one_evaluation
    return batching.run(*search_call, **tuning_for(rows)).attempt.run
