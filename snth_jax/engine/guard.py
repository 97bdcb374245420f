"""Keeps a mixture's components from collapsing, and tells when one has collapsed all the same."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from snth_jax.special.linalg import apply
from snth_jax.special.shapes import Count, Flag, Matrix, Scalar, Vector

# A component has collapsed if more of its variance than this is the guard's scatter, or its blur.
# At the second share its scale is 0.8 of the data's resolution. A skewed component any narrower
# would have a peak so high that one recorded value got a probability above 1.
_MOST_SCATTERED, _MOST_BLURRED = 0.1, 0.125


class Guard(NamedTuple):
    """The penalties on a mixture's components, and the limits at which its run is given up."""

    rows: Scalar  # imagined ones that each component has, besides its share of the data
    scatter: Matrix  # a factor of what is added to each component's sum of squares
    blur: Vector  # a standard deviation that is added to each cell
    least_rows: Scalar  # that a component must hold
    is_firm: Flag  # whether the penalties rule a collapse out, so that none is looked for
    idle_gain: Scalar  # in log-likelihood: a run that gains less between two reviews has converged


class Flaw(enum.IntEnum):
    """How a mixture has collapsed."""

    NONE = 0
    FEW_ROWS = 1
    TIES = 2


def _squeeze(guard: Guard, whiteners: Array, counts: Array) -> tuple[Array, Array]:
    """How much of each component's variance is the guard's scatter, and by column its blur."""
    scattered = (apply(whiteners, guard.scatter[None]) ** 2).sum((1, 2))
    return scattered / counts, ((whiteners * guard.blur[None, None]) ** 2).sum(axis=1)


def cost(guard: Guard, whiteners: Array, log_shares: Array, count: Scalar) -> Array:
    """Each component's penalty for being narrow or small."""
    counts = count * jnp.exp(log_shares)
    scattered, blurred = _squeeze(guard, whiteners, counts)
    return counts * (scattered + blurred.sum(axis=1)) / 2 - guard.rows * log_shares


def flaw_of(guard: Guard, whiteners: Array, counts: Array, in_use: Array) -> Count:
    """The :class:`Flaw` of components that hold these counts of rows."""
    scattered, blurred = _squeeze(guard, whiteners, counts)
    narrow = (scattered > _MOST_SCATTERED) | (blurred.max(axis=1) > _MOST_BLURRED)
    minded = in_use & ~guard.is_firm
    flaw = jnp.where(jnp.any(minded & narrow), int(Flaw.TIES), int(Flaw.NONE))
    few = jnp.any(minded & (counts < guard.least_rows))
    return jnp.where(few, int(Flaw.FEW_ROWS), flaw).astype(jnp.int32)
