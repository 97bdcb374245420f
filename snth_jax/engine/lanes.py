"""Deals a round of starts to lanes: copies of the search that only explore, at the same time.

On a CPU the host runs each lane on a core. On an accelerator they are one batch, and the whole
search is one program.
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


def are_due(state: Search, share: Share) -> Flag:
    """Whether the round has several starts left."""
    return share.end - state.course.start > 1


def at_start(model: Model, rows: Rows, starts: Starts, state: Search, start: Count) -> Search:
    """A lane of the search, about to run this start."""
    attempt = search.attempt_from(model, rows, taken(starts.points, start))
    return Search(attempt, state.found, state.course._replace(start=start))


def after_round(
    state: Search, found: findings.OfLanes, steps: Array, end: Count, count: Scalar
) -> Search:
    """The search as if it had just dropped the round's last start itself.

    The lanes' findings and their counts of ``steps`` lie along a leading axis.
    """
    steps = state.steps + (steps - state.steps).sum(dtype=np.int32)
    dropped = namespace(steps).full_like(steps, int(Ending.DROPPED))
    return Search(
        state.attempt._replace(ending=dropped),
        findings.merged(state.found, found, end, count),
        state.course._replace(start=end - 1, steps=steps),
    )


def _advance_in_batch(
    model: Model,
    rows: Rows,
    starts: Starts,
    options: Options,
    width: int,
    state: Search,
    share: Share,
) -> Search:
    """As ``search.advance``, with the starts that are due in so many lanes.

    The search then goes on in the first lane, while the others idle. A copy of ``advance`` for
    that would double the compiling, and a short table leaves an accelerator room to spare.
    """
    advance = partial(search.advance, model, rows, starts, options)

    def one_turn(carry: tuple[Search, Count]) -> tuple[Search, Count]:
        state, turns = carry
        is_dealt = turns > 1
        own_share = share._replace(stride=jnp.where(is_dealt, jnp.int32(width), share.stride))

        def lane(index: Count) -> Search:
            start = state.course.start + index
            own = select(is_dealt, at_start(model, rows, starts, state, start), state)
            is_wanted = jnp.where(is_dealt, start < share.end, index == 0)
            phase = jnp.where(is_wanted, own.course.phase, int(Phase.DONE))
            return advance(own._replace(course=own.course._replace(phase=phase)), own_share)

        ended = jax.vmap(lane)(jnp.arange(width, dtype=jnp.int32))
        joined = after_round(state, ended.found, ended.steps, share.end, weight_of(rows))
        return select(is_dealt, joined, jax.tree.map(lambda a: a[0], ended)), turns - 1

    first = jax.tree.map(jnp.asarray, state), 1 + jnp.asarray(are_due(state, share), jnp.int32)
    return lax.while_loop(lambda carry: carry[1] > 0, one_turn, first)[0]


def whole_search(
    static: tuple[Model, int], rows: Rows, starts: Starts, options: Options, attempt: Attempt | None
) -> Result:
    """A model's search from its first start to its end, in a batch of so many lanes."""
    model, width = static
    advance = partial(_advance_in_batch, model, rows, starts, options, width)
    return fallback.finish(model, rows, starts, options, advance if width > 1 else None, attempt)
