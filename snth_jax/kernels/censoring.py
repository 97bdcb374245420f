"""Expresses the probability of a row's censored values, given its exact ones, as that of a box.

A skew-normal or skew-t vector z is a symmetric one, given that a hidden variable slant·z + noise is
positive. (The *slant* is the skewness parameter in Azzalini's form.) Given the exact values, the
censored latent values and that hidden variable are jointly normal, or t. So the skewing factor of
the density becomes the probability of one box, which ``likelihood.py`` computes:

    likelihood = 2 · symmetric density of the exact values · P(intervals, hidden > 0 | exact values)

Here z is the *latent* vector: a row's p values with the location and transformations undone. The
covariances below are the normal's. For a t, the caller scales them and adds the degrees of freedom.

A ``Box`` is the event lower < X < upper for a centred vector X. It holds the limits, of shape
(variables, rows), and X's covariance, of shape (variables, variables, rows). ``OPEN`` is the large
number that stands for an infinite limit, and ``lower`` is None if there are no lower limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from snth_jax.kernels.holes import Given
from snth_jax.special.boxes import OPEN, Box
from snth_jax.special.linalg import apply
from snth_jax.special.shapes import Columns, PerRow, Vector


class Censoring(NamedTuple):
    """The intervals of a block of rows, whose values are an array ``y`` of shape (p, rows).

    For an interval, ``y`` holds the upper limit if that is finite, and otherwise the lower.

    Every row has the same number of *slots*, and each of its censored values takes one.
    """

    # Of shape (slots, p, rows). A slot has one nonzero entry, in the column of its value: 1 if the
    # value lies below the limit in ``y``, and −1 if above. An empty slot is all 0.
    slots: Array
    # Of shape (slots, rows): 1 where a slot has no limit, since it is empty or holds a missing
    # value. Missing values get slots only when they are to be drawn.
    free: Array
    # The shift of the lattice rule that integrates each row's box, so that the rows' errors cancel.
    shift: PerRow
    other_end: Columns | None = None  # the lower limit of an interval that has two, and else NaN


def box_of(
    censoring: Censoring,
    conditional: Given,
    slant: Vector,
    slanted: PerRow,
    limits: Columns,
    lower_limits: Columns | None,
) -> Box:
    """Return each row's box. Its variables are the slots and, last, minus the hidden variable.

    Each variable is centred at its conditional mean. A value that lies above its limit is negated,
    so that one-sided intervals need only upper limits.

    Args:
        censoring: Which values are censored, and on which side.
        conditional: The distribution of z given the exact values. Its ``filled`` is z with each
            unknown value at its conditional mean. Its ``columns``, of shape (1 + slots, p, rows),
            are the conditional covariances of z with slant·z, and then with each slot's signed
            value.
        slant: The coefficients of z in the hidden variable, of shape (p,).
        slanted: The conditional mean of the hidden variable in each row.
        limits: The block's ``y`` on the latent scale.
        lower_limits: ``censoring.other_end`` on the latent scale, if there is one.
    """
    slots = censoring.slots
    covariance_with_hidden = conditional.columns[0]

    def in_slots(values: Array) -> Array:
        """Pick each slot's signed entry from an array of shape (p, rows)."""
        return jnp.sum(slots * values[None], axis=1)

    # The covariances among the slots, of shape (slots, slots, rows).
    covariance = jnp.sum(slots[:, None] * conditional.columns[None, 1:], axis=2)
    # An empty slot becomes an independent variable of variance 1.
    is_empty = 1 - jnp.abs(slots).sum(axis=1)
    covariance += jnp.eye(len(slots), dtype=slots.dtype)[:, :, None] * is_empty[None]

    # Border the matrix with the covariances and the variance of minus the hidden variable.
    cross_covariance = -in_slots(covariance_with_hidden)
    # The noise has variance 1, and the matrix product is the conditional variance of slant·z.
    hidden_variance = 1 + apply(slant[None], covariance_with_hidden)
    border = jnp.concatenate([cross_covariance, hidden_variance])
    covariance = jnp.concatenate([covariance, border[None, :-1]])
    covariance = jnp.concatenate([covariance, border[:, None]], 1)

    upper = jnp.where(censoring.free > 0, OPEN, in_slots(limits - conditional.filled))
    # The hidden variable is positive if minus its deviation from its mean is below that mean.
    upper = jnp.concatenate([upper, slanted[None]])
    if lower_limits is None or censoring.other_end is None:
        return Box(None, upper, covariance)
    is_two_sided = in_slots(jnp.isfinite(censoring.other_end).astype(slots.dtype)) > 0
    lower = jnp.where(is_two_sided, in_slots(lower_limits - conditional.filled), -OPEN)
    lower = jnp.concatenate([lower, jnp.full_like(lower[:1], -OPEN)])
    return Box(lower, upper, covariance)
