"""The probability of a row's intervals, given its exact cells.

Given those, the censored latent cells and the hidden variable that skews the law are jointly
normal, or t. So the skewing factor of the density becomes the probability of one box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from snth_jax.kernels.holes import Given
from snth_jax.special.boxes import OPEN, Box
from snth_jax.special.linalg import apply
from snth_jax.special.shapes import Columns, PerRow, Vector


class Censoring(NamedTuple):
    """The intervals of a block. Each has one finite end in the block's own cell."""

    slots: Array  # (slots, p, rows): 1 at a cell that lies below its end, −1 above; or all 0
    free: Array  # (slots, rows): 1 where a slot is empty, or its cell could be anything
    shift: PerRow  # of the row's lattice, so that the rows' errors cancel
    other_end: Columns | None = None  # the lower end of a cell that has two; NaN if it has one


def box_of(
    censoring: Censoring,
    given: Given,
    slant: Vector,
    slanted: PerRow,
    ends: Columns,
    others: Columns | None,
) -> Box:
    """The box of the slots' deviations from their means, with minus the hidden variable last.

    ``ends`` and ``others`` are the intervals' ends on the latent scale, and ``slanted`` is how far
    inside the law's edge the filled rows lie.
    """
    slots, pull = censoring.slots, given.columns[0]

    def in_slots(cells: Array) -> Array:
        return jnp.sum(slots * cells[None], axis=1)

    covariance = jnp.sum(slots[:, None] * given.columns[None, 1:], axis=2)
    empty = 1 - jnp.abs(slots).sum(axis=1)
    covariance += jnp.eye(len(slots), dtype=slots.dtype)[:, :, None] * empty[None]
    cross = jnp.concatenate([-in_slots(pull), 1 + apply(slant[None], pull)])
    covariance = jnp.concatenate(
        [jnp.concatenate([covariance, cross[None, :-1]]), cross[:, None]], 1
    )
    upper = jnp.where(censoring.free > 0, OPEN, in_slots(ends - given.filled))
    upper = jnp.concatenate([upper, slanted[None]])
    if others is None or censoring.other_end is None:
        return Box(None, upper, covariance)
    two_sided = in_slots(jnp.isfinite(censoring.other_end).astype(slots.dtype)) > 0
    lower = jnp.where(two_sided, in_slots(others - given.filled), -OPEN)
    return Box(jnp.concatenate([lower, jnp.full_like(lower[:1], -OPEN)]), upper, covariance)
