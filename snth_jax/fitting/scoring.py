"""The row likelihood of a member on the host, as accurately as a result needs it."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.engine.runtime.blocks import slots_for
from snth_jax.engine.runtime.chunks import in_chunks
from snth_jax.kernels import likelihood
from snth_jax.kernels.cells import Block, interval_counts, with_holes, with_intervals
from snth_jax.kernels.forms import PROPAGATED, Form
from snth_jax.kernels.members import Member

# Lattice points by the number of variables that are drawn; the last serves for any more.
_POINTS = (1024, 1024, 2048, 4096, 16384)
_MOST_REPEATS = 64  # equal rows share their error, so they are integrated again on other lattices

Move = Callable[[Block], tuple[Block, Any]]  # to the family's scale, and what that adds to each row


def _unmoved(block: Block) -> tuple[Block, float]:
    return block, 0.0


def _rows_first(block: Block) -> Block:
    return jax.tree.map(lambda a: np.moveaxis(a, -1, 0), block)


def _rows_last(block: Block) -> Block:
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), block)


def _score(form: Form, member: Member, rows: Any) -> tuple[Array, Array]:
    density, white = likelihood.score_rows(form, likelihood.terms_of(member), _rows_last(rows))
    return density, jnp.sum(white * white, axis=0)


def _scored(
    form: Form, member: Member, block: Block, move: Move, cost: int, calls: int = 1
) -> tuple[Any, Any]:
    block, added = move(block)
    rows = _rows_first(block._replace(design=block.design[:0]))
    density, distance = in_chunks(_score, form, member, rows, cost, calls=calls)
    return density + added, distance


def _take(block: Block, rows: np.ndarray) -> Block:
    return jax.tree.map(lambda a: a[..., rows], block)


def _score_intervals(form: Form, member: Member, block: Block, ends: np.ndarray, move: Move) -> Any:
    """A row's lattice depends on its cells alone, so that it scores the same in any table."""
    slots = slots_for(int(interval_counts(ends).max()), len(block.y))
    # The count comes first, so that rows with equally many intervals come to lie together.
    cells = np.vstack([interval_counts(ends), *np.nan_to_num(ends, nan=np.pi), block.design]).T
    distinct, first, which, counts = np.unique(cells, True, True, True, axis=0)
    propagated = form.has_normal_boxes and interval_counts(ends).max() > form.most_on_lattice
    repeats = (
        np.minimum(counts, _MOST_REPEATS) if slots > 2 and not propagated else np.ones_like(counts)
    )
    source = np.repeat(np.arange(len(first)), repeats)
    shift = np.array([zlib.crc32(row[1:].tobytes()) % 1021 for row in distinct])[source]
    shift += np.arange(len(source)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    rows = with_intervals(_take(block, first[source]), ends[..., first[source]], slots, shift)
    drawn = slots + (not form.has_normal_boxes)  # a t's box also draws its scale
    form = form._replace(points=_POINTS[min(drawn, len(_POINTS)) - 1])
    form = form._replace(points=PROPAGATED) if propagated else form
    cost = 4 * (len(ends[0]) ** 2 if propagated else form.points * (slots + 1))
    found = _scored(form, member, rows, move, cost)
    return [(np.bincount(source, values) / repeats)[which.ravel()] for values in found]


def score(
    form: Form,
    member: Member,
    whole: Block,
    ends: np.ndarray | None = None,
    move: Move = _unmoved,
    calls: int = 1,
) -> np.ndarray:
    """Each row's log-likelihood, and the squared latent distance of its exact cells; 0 if empty.

    ``calls`` says how many members are about to score the same rows.
    """
    (size, count), holes = whole.y.shape, np.isnan(whole.y).sum(axis=0)
    found = np.zeros((2, count))
    intervals = np.zeros(count, int)
    if ends is not None:
        intervals = interval_counts(ends)
        # Rows with one interval are the commonest, and far cheaper.
        kinds = np.digitize(intervals, [1, 2, form.most_on_lattice + 1])
        for chosen in (kinds == kind for kind in np.unique(kinds[kinds > 0])):
            found[:, chosen] = _score_intervals(
                form, member, _take(whole, chosen), ends[..., chosen], move
            )
    for chosen in (intervals == 0) & (holes == 0), (intervals == 0) & (holes > 0) & (holes < size):
        if chosen.any():
            block = _take(whole, chosen)
            block, cost = (with_holes(block), 8 + size) if holes[chosen].any() else (block, 8)
            found[:, chosen] = _scored(form, member, block, move, size * cost, calls)
    return found


def _complete(form: Form, member: Member, rows: Any) -> Any:
    found = likelihood.completions(form, likelihood.terms_of(member), _rows_last(rows))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), found)


def completions(
    form: Form, member: Member, whole: Block, ends: Any, shift: np.ndarray, points: int
) -> Any:
    """Draws (rows, p, points) of every cell that is not exact, and their weights (rows, points)."""
    size = len(whole.y)
    form = form._replace(points=points)
    slots = slots_for(int(np.sum(ends[0] != ends[1], axis=0).max()), size)
    rows = _rows_first(with_intervals(whole, ends, slots, shift, holes_too=True))
    draws, log_weights = in_chunks(_complete, form, member, rows, 4 * form.points * (slots + size))
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return draws, weights / weights.sum(axis=1, keepdims=True)
