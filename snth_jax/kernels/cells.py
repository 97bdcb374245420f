"""Lays out rows for the likelihood, with their missing and censored values marked.

A value is *exact*, *missing*, or *censored*, which means known only to lie in an interval. Missing
and censored values together are *unknown*. An array of ``limits``, of shape (2, p, rows), holds
each value's lower and upper limit: they are equal for an exact value, and neither is finite for a
missing one. The functions run in NumPy or in JAX.
"""

from typing import Annotated, NamedTuple, cast

import jax
import numpy as np

from snth_jax.kernels.censoring import Censoring
from snth_jax.special.arrays import AnyArray, SameArray, namespace
from snth_jax.special.shapes import Columns, Design, PerRow


class Block(NamedTuple):
    """Some rows of data, transposed so that the rows run along the last axis.

    Rows that only pad the block to a standard length have weight 0.
    """

    y: Columns  # (p, rows); a missing value is 0, and a censored one a finite limit of its interval
    weight: PerRow  # (rows,): the frequency weights
    design: Design  # (features, rows): the transposed design matrix of the covariates
    unknown: Columns | None = None  # 1 for each missing or censored value; None if all are exact
    censoring: Censoring | None = None  # the censored values' intervals: see `with_intervals`
    # y − loc with the Tukey-h transformation undone, at the current parameters; None if not kept.
    latent: Columns | None = None


# A block in an argument whose array shapes the tests do not check.
AnyBlock = Annotated[Block, "of any shapes"]


def with_holes(block: AnyBlock) -> Block:
    """Mark the block's NaN values as unknown, and replace them by 0."""
    xp = namespace(block.y)
    is_missing = xp.isnan(block.y)
    y = xp.where(is_missing, 0, block.y)
    return block._replace(y=y, unknown=is_missing.astype(block.y.dtype))


def interval_counts(limits: SameArray) -> SameArray:
    """Count the censored values in each row, from ``limits`` of shape (2, p, rows)."""
    is_interval = limits[0] < limits[1]
    has_finite_limit = namespace(limits).isfinite(limits).any(axis=0)
    return cast(SameArray, (is_interval & has_finite_limit).sum(axis=0))


def with_intervals(
    block: AnyBlock,
    limits: AnyArray,
    slots: int,
    shift: AnyArray,
    holes_too: bool = False,
    two_sided: bool = False,
) -> Block:
    """Replace the block's values by those with these limits, and describe their censoring.

    Args:
        block: The rows, whose weights and covariates are kept.
        limits: The lower and upper limit of each value, of shape (2, p, rows).
        slots: How many intervals a row may have. Each gets a slot, which is one variable of the
            box whose probability the likelihood computes.
        shift: For each row, the shift of the lattice rule that integrates its box.
        holes_too: Whether missing values get slots too, so that they can be drawn.
        two_sided: Whether an interval may have two finite limits. NumPy arrays are inspected for
            that, but with JAX arrays the caller has to say so.
    """
    xp = namespace(limits)
    lower, upper = limits
    dtype = block.y.dtype
    is_exact = lower == upper
    has_upper = xp.isfinite(upper)
    is_censored = ~is_exact & (has_upper | xp.isfinite(lower))

    # The slots go to a row's censored values first, then to its missing ones, then to exact ones.
    slot_columns = xp.argsort(2 * is_exact + ~is_censored, axis=0, stable=True)[:slots]
    is_slot_column = slot_columns[:, None] == xp.arange(len(lower))[:, None]
    in_slot = is_slot_column & (~is_exact if holes_too else is_censored)  # (slots, p, rows)

    # `y` holds the upper limit if that is finite, and otherwise the lower. Where both are finite,
    # `other_end` holds the lower.
    y = xp.where(has_upper, upper, xp.where(is_censored, lower, 0))
    has_two_limits = is_censored & has_upper & xp.isfinite(lower)
    other_end = None
    if two_sided or (xp is np and has_two_limits.any()):
        other_end = xp.where(has_two_limits, lower, xp.nan)
    # A slot's entry is 1 if its value lies below the limit in `y`, and −1 otherwise. A slot is free
    # if it has no interval, because it is empty or holds a missing value.
    signed_slots = in_slot * xp.where(has_upper, 1, -1)
    is_free = ~(in_slot & is_censored).any(axis=1)
    fields = signed_slots, is_free, shift, other_end
    censoring = Censoring(*jax.tree.map(lambda field: field.astype(dtype), fields))
    return block._replace(y=y.astype(dtype), unknown=(~is_exact).astype(dtype), censoring=censoring)
