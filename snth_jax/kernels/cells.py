"""Rows as the row likelihood reads them, with their missing and censored values marked."""

from typing import Any, NamedTuple

import jax
import numpy as np

from snth_jax.kernels.censoring import Censoring
from snth_jax.special.arrays import namespace
from snth_jax.special.shapes import Columns, Design, PerRow


class Block(NamedTuple):
    """Some rows. Padding has weight 0, and a missing cell holds 0."""

    y: Columns
    weight: PerRow
    design: Design
    unknown: Columns | None = None  # 1 in each cell that is missing or censored
    censoring: Censoring | None = None
    latent: Columns | None = None  # at the point in hand, if an earlier pass kept them


def with_holes(block: Any) -> Block:
    """A block whose NaN cells are marked as unknown."""
    xp = namespace(block.y)
    holes = xp.isnan(block.y)
    return block._replace(y=xp.where(holes, 0, block.y), unknown=holes.astype(block.y.dtype))


def interval_counts(ends: Any) -> Any:
    """How many cells of each row are censored, from their ends of shape (2, p, rows)."""
    return ((ends[0] < ends[1]) & namespace(ends).isfinite(ends).any(axis=0)).sum(axis=0)


def with_intervals(
    block: Any, ends: Any, slots: int, shift: Any, holes_too: bool = False, two_sided: bool = False
) -> Block:
    """A block for cells with these ``ends``, of shape (2, p, rows). Each interval gets a slot.

    In JAX, the caller says whether an interval can be ``two_sided``; in NumPy that is seen.
    """
    xp, (lower, upper), dtype = namespace(ends), ends, block.y.dtype
    exact = lower == upper
    below = xp.isfinite(upper)
    censored = ~exact & (below | xp.isfinite(lower))
    order = xp.argsort(2 * exact + ~censored, axis=0, stable=True)[:slots]
    chosen = (order[:, None] == xp.arange(len(lower))[:, None]) & (
        ~exact if holes_too else censored
    )
    y = xp.where(below, upper, xp.where(censored, lower, 0))
    closed = censored & below & xp.isfinite(lower)
    other_end = (
        xp.where(closed, lower, xp.nan) if two_sided or (xp is np and closed.any()) else None
    )
    arrays = chosen * xp.where(below, 1, -1), ~(chosen & censored).any(axis=1), shift, other_end
    censoring = Censoring(*jax.tree.map(lambda a: a.astype(dtype), arrays))
    return block._replace(y=y.astype(dtype), unknown=(~exact).astype(dtype), censoring=censoring)
