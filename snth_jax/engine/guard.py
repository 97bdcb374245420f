"""A mixture's penalty against degenerate components, and the test for a collapse in spite of it.

A mixture's likelihood is unbounded, because a component can shrink onto a few rows or onto tied
values. The penalty adds a fixed matrix to each component's sum of squares, adds the variance of
rounding (the blur) to each value, and puts a Dirichlet prior on the proportions.
``objective.py`` calls both functions at each evaluation.

A whitener is the inverse of the Cholesky factor of a component's scale matrix Ω. ``whiteners`` has
the shape (components, p, p), for p columns. ``apply`` is the matrix product.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from snth_jax.special.linalg import apply
from snth_jax.special.shapes import Count, Flag, Matrix, Scalar, Vector

# A component has collapsed if more than this share of its variance comes from the added scatter,
# or from the blur. Rounding to a step r has the variance r²/12, so at the second share the scale
# is 0.8·r. A narrower skewed component would have a peak so high that one recorded value got a
# probability above 1.
_MOST_FROM_SCATTER = 0.1
_MOST_FROM_BLUR = 0.125


class Guard(NamedTuple):
    """The penalties on a mixture's components, and the limits at which the optimiser gives up."""

    rows: Scalar  # the pseudo-observations that each component has, besides its share of the data
    scatter: Matrix  # a square root of the matrix that is added to each component's sum of squares
    blur: Vector  # by column, the standard deviation of the noise that is added to each value
    least_rows: Scalar  # the fewest rows that a component may hold
    is_firm: Flag  # whether the penalties rule a collapse out, so that none is looked for
    # The optimiser reviews its progress every `endings.REVIEW_STEPS` steps, and has converged if
    # it has gained less log-likelihood than this since the last review.
    idle_gain: Scalar


class Flaw(enum.IntEnum):
    """How a mixture has collapsed."""

    NONE = 0
    FEW_ROWS = 1  # a component holds too few rows
    TIES = 2  # a component has shrunk onto tied values


def _added_variance_shares(guard: Guard, whiteners: Array, counts: Array) -> tuple[Array, Array]:
    """Return the shares of each component's variance that come from the scatter and from the blur.

    The first has the shape (components,), and the second (components, p). ``counts`` are the
    numbers of rows that the components hold. The shares are trace(Ω⁻¹·scatter·scatterᵀ)/count, and
    for each column, blur² times its diagonal entry of Ω⁻¹.
    """
    whitened_scatter = (apply(whiteners, guard.scatter[None]) ** 2).sum((1, 2))
    from_scatter = whitened_scatter / counts
    from_blur = ((whiteners * guard.blur[None, None]) ** 2).sum(axis=1)
    return from_scatter, from_blur


def cost(guard: Guard, whiteners: Array, log_shares: Array, count: Scalar) -> Array:
    """Return each component's penalty for being narrow or small, in a sample of ``count`` rows.

    ``log_shares`` are the logs of the mixing proportions. With the added matrix S, the blur's
    diagonal covariance B and a component of m rows, the penalty is ½·trace(Ω⁻¹·(S + m·B)), less
    ``guard.rows`` times the log proportion.
    """
    counts = count * jnp.exp(log_shares)
    from_scatter, from_blur = _added_variance_shares(guard, whiteners, counts)
    narrowness = counts * (from_scatter + from_blur.sum(axis=1)) / 2
    return narrowness - guard.rows * log_shares


def flaw_of(guard: Guard, whiteners: Array, counts: Array, in_use: Array) -> Count:
    """Return the code of a mixture's :class:`Flaw`, given the rows that each component holds.

    The arrays may have more components than the mixture. Those are not ``in_use``, and are not
    checked. If both flaws occur, ``FEW_ROWS`` is returned.
    """
    from_scatter, from_blur = _added_variance_shares(guard, whiteners, counts)
    is_narrow = (from_scatter > _MOST_FROM_SCATTER) | (from_blur.max(axis=1) > _MOST_FROM_BLUR)
    is_checked = in_use & ~guard.is_firm
    flaw = jnp.where(jnp.any(is_checked & is_narrow), int(Flaw.TIES), int(Flaw.NONE))
    has_few_rows = jnp.any(is_checked & (counts < guard.least_rows))
    return jnp.where(has_few_rows, int(Flaw.FEW_ROWS), flaw).astype(jnp.int32)
