"""Runs the optimiser from several starting points in parallel, and merges what they found.

A ``Search`` maximises the likelihood of a ``Model`` on some ``Rows`` of data, from a list of
``Starts``. It works through those in rounds, and a ``Share`` says where the present round ends.
A lane is a copy of the search that takes some of the round's starts, at the same time as the other
lanes. It only explores new starts, and leaves reruns from the best point to the search itself.

On a CPU, ``runtime/lanes.py`` runs each lane on a core. On an accelerator the lanes are one
``vmap``, and the whole search is one compiled program, :func:`whole_search`.

A ``Search`` has three fields: ``attempt`` is the optimiser's run in progress, ``found`` the best
point and the optima so far, and ``course`` its phase, the index of its latest start and its
counters. ``search.advance`` continues it up to the start ``share.end``, excluded, and moves on by
``share.stride`` starts at a time in a lane. So of n lanes, each takes every n-th start. A stride
of 0 marks the search itself. ``select`` is ``jnp.where`` for pytrees. ``taken(tree, index)``
indexes every array of a pytree.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.engine import fallback, findings, search
from snth_jax.engine.fallback import Result
from snth_jax.engine.optimizer import select
from snth_jax.engine.points import taken
from snth_jax.engine.rows import Rows, weight_of
from snth_jax.engine.search import Attempt, Search, Share, Starts
from snth_jax.engine.settings import Model, Options
from snth_jax.engine.status import Ending, Phase
from snth_jax.special.arrays import namespace
from snth_jax.special.shapes import Count, Flag, Scalar


def has_several_starts_left(state: Search, share: Share) -> Flag:
    """Whether the round has more than one start left, so that lanes are of use."""
    return share.end - state.course.start > 1


def at_start(model: Model, rows: Rows, starts: Starts, state: Search, start: Count) -> Search:
    """Return a copy of the search that is about to run from the start with this index."""
    attempt = search.attempt_from(model, rows, taken(starts.points, start))
    return Search(attempt, state.found, state.course._replace(start=start))


def after_round(
    state: Search, lane_findings: findings.OfLanes, lane_steps: Array, end: Count, count: Scalar
) -> Search:
    """Return the search with the results of its lanes, which ran the starts before ``end``.

    The search looks as if it had just abandoned the round's last start itself, so its next
    transition records nothing more. The lanes' findings and their counts of evaluations lie along
    a leading axis, and ``count`` is the number of rows (their total weight).
    """
    # Each lane began with the search's own count, so only its increase is added.
    steps = state.steps + (lane_steps - state.steps).sum(dtype=np.int32)
    dropped = namespace(steps).full_like(steps, int(Ending.DROPPED))
    return Search(
        state.attempt._replace(ending=dropped),
        findings.merged(state.found, lane_findings, end, count),
        state.course._replace(start=end - 1, steps=steps),
    )


def _advance_in_batch(
    model: Model,
    rows: Rows,
    starts: Starts,
    options: Options,
    lane_count: int,
    state: Search,
    share: Share,
) -> Search:
    """Advance the search by one round, whose starts are dealt to a ``vmap`` of lanes.

    That takes two turns. In the first the lanes explore; it is skipped unless several starts are
    left. In the second the search itself goes on in lane 0, while the others idle. A separate copy
    of ``search.advance`` for that would double the compiling, and a short table leaves an
    accelerator capacity to spare.
    """
    advance = partial(search.advance, model, rows, starts, options)

    def one_turn(carry: tuple[Search, Count]) -> tuple[Search, Count]:
        state, turns_left = carry
        is_dealt = turns_left > 1  # whether this is the turn in which the lanes explore
        stride = jnp.where(is_dealt, jnp.int32(lane_count), share.stride)
        lane_share = share._replace(stride=stride)

        def run_lane(index: Count) -> Search:
            start = state.course.start + index
            lane = select(is_dealt, at_start(model, rows, starts, state, start), state)
            has_work = jnp.where(is_dealt, start < share.end, index == 0)
            # A lane without work is marked as done, so that ``advance`` leaves it as it is.
            phase = jnp.where(has_work, lane.course.phase, int(Phase.DONE))
            lane = lane._replace(course=lane.course._replace(phase=phase))
            return advance(lane, lane_share)

        lanes = jax.vmap(run_lane)(jnp.arange(lane_count, dtype=jnp.int32))
        merged = after_round(state, lanes.found, lanes.steps, share.end, weight_of(rows))
        first_lane = jax.tree.map(lambda by_lane: by_lane[0], lanes)
        return select(is_dealt, merged, first_lane), turns_left - 1

    initial_state = jax.tree.map(jnp.asarray, state)
    turns = 1 + jnp.asarray(has_several_starts_left(state, share), jnp.int32)
    final_state, _ = lax.while_loop(lambda carry: carry[1] > 0, one_turn, (initial_state, turns))
    return final_state


def whole_search(
    static: tuple[Model, int], rows: Rows, starts: Starts, options: Options, attempt: Attempt | None
) -> Result:
    """Run a search from its first start to its end, as one program for an accelerator.

    ``static`` is the model and the number of lanes. An ``attempt`` from an earlier search takes
    the place of the first start.
    """
    model, lane_count = static
    advance = None
    if lane_count > 1:
        advance = partial(_advance_in_batch, model, rows, starts, options, lane_count)
    # This calls ``advance`` round by round; with None it uses ``search.advance`` itself. It may
    # repeat the search under a penalty if the skewness parameter diverges.
    return fallback.finish(model, rows, starts, options, advance, attempt)
