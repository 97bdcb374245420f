"""The extended skew-t: one law that covers Azzalini's skew-t and its conditionals."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels import skew_t
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.special import boxes
from snth_jax.special.arrays import namespace
from snth_jax.special.linalg import cholesky, diagonal, full_precision, inverse_factor
from snth_jax.special.normal import log_npdf
from snth_jax.special.shapes import Matrices, Matrix, Scalar, Scalars, Vector, Vectors
from snth_jax.special.skewed import log_symmetric_cdf
from snth_jax.special.student import log1p_ratio, log_constant, log_t_cdf

# Lattice points at effort 1. Up to four columns the rule is smoothed, and converges much faster.
_FEW_COLUMNS = 4
_POINTS_FOR_FEW = 1 << 12
_POINTS_FOR_MANY = 1 << 14


class ExtendedT(NamedTuple):
    """Y = loc + X given W + extension > 0, where (X, W) is t with scale 1 for W."""

    loc: Vectors
    omega: Matrices  # the scale matrix of X
    lean: Vectors  # its entries for X and W
    extension: Scalars
    inverse_df: Scalars

    @property
    def event_dims(self) -> tuple[int, ...]:
        return (1, 2, 1, 0, 0)


@full_precision
def law_of(params: SkewTParams) -> ExtendedT:
    """The skew-t as a :class:`ExtendedT`."""
    xp = namespace(*params)
    slant = skew_t.raw_slant(params)
    pull = (params.scale_matrix * slant[..., None, :]).sum(axis=-1)
    lean = pull / xp.sqrt(1 + (pull * slant).sum(axis=-1, keepdims=True))
    return ExtendedT(params.loc, params.scale_matrix, lean, xp.zeros_like(params.df), 1 / params.df)


def marginal(law: ExtendedT, columns: Sequence[int]) -> ExtendedT:
    """The law of the listed components, in that order."""
    chosen = np.asarray(columns)
    omega = law.omega[..., chosen[:, None], chosen[None]]
    return law._replace(loc=law.loc[..., chosen], omega=omega, lean=law.lean[..., chosen])


def components(law: ExtendedT) -> ExtendedT:
    """Every one-component marginal, along a new last batch axis."""
    loc, _, lean, extension, inverse_df = (field[..., None] for field in law)
    variances = law.omega.diagonal(axis1=-2, axis2=-1)
    return ExtendedT(loc, variances[..., None, None], lean, extension, inverse_df)


def given(law: ExtendedT, y: Vector) -> ExtendedT:
    """The law of y's NaN components given the others, which stay in the result but are void."""
    known = ~jnp.isnan(y)
    seen = known.astype(y.dtype)
    whitener = inverse_factor(cholesky(law.omega * jnp.outer(seen, seen) + jnp.diag(1 - seen)))
    white = whitener @ jnp.where(known, y - law.loc, 0)
    direction = whitener @ (law.lean * seen)
    loads = whitener @ (law.omega * seen[:, None])
    inverse_df, growth = skew_t.given_distance(white @ white, law.inverse_df, seen.sum())
    spread = jnp.sqrt(growth * (1 - direction @ direction))
    free = 1 - seen
    return ExtendedT(
        law.loc + white @ loads,
        growth * (law.omega - loads.T @ loads) * jnp.outer(free, free) + jnp.diag(seen),
        growth * (law.lean - direction @ loads) * free / spread,
        (law.extension + direction @ white) / spread,
        inverse_df,
    )


def conditional(law: ExtendedT, values: Array, columns: tuple[int, ...]) -> ExtendedT:
    """The law of the other components when these ``columns`` equal ``values``."""
    y = jnp.full_like(law.loc, jnp.nan).at[np.array(columns)].set(values)
    found = marginal(given(law, y), [j for j in range(len(y)) if j not in columns])
    return found._replace(loc=found.loc + 0 * values.sum())  # a NaN among the values is no hole


def _centered(end: Vector, loc: Vector) -> Vector:
    """A box's end less the location. An infinite one stays open, and has no derivative."""
    is_open = jnp.isinf(end)
    moved = jnp.where(is_open, end, jnp.where(is_open, 0, end) - loc)
    return jnp.clip(moved, -boxes.OPEN, boxes.OPEN)


def box_probability(law: ExtendedT, *ends: Vector, sign: int, effort: float) -> Scalar:
    """P(lower < Y ≤ upper in every component), for two ``ends``.

    With one end it is P(Y ≤ end) for a ``sign`` of 1, and P(Y > end) for −1, which is less work.
    A lattice rule estimates it, on a number of points that ``effort`` multiplies.
    """
    *lower, upper = (sign * _centered(end, law.loc) for end in ends)
    is_empty = jnp.any(upper <= (lower[0] if lower else -boxes.OPEN))
    # The last variable is −W, which lies below the extension. An empty box gets stand-in limits.
    high = jnp.append(jnp.where(is_empty, 1.0, upper), law.extension)[:, None]
    low = jnp.append(jnp.where(is_empty, -1.0, lower[0]), -boxes.OPEN)[:, None] if lower else None
    cross = -sign * law.lean
    one = jnp.ones((1, 1), upper.dtype)
    joint = jnp.block([[law.omega, cross[:, None]], [cross[None], one]])
    box = boxes.likeliest_last(boxes.Box(low, high, joint[..., None], law.inverse_df[None]))
    points = _POINTS_FOR_FEW if len(upper) <= _FEW_COLUMNS else _POINTS_FOR_MANY
    log_inside = boxes.log_t_probability(box, 1 << round(np.log2(points * effort)))
    probability = jnp.exp(log_inside - log_symmetric_cdf(law.extension, law.inverse_df))
    return jnp.where(is_empty, 0.0, jnp.minimum(probability, 1))


def _hidden_moments(law: ExtendedT) -> list[Scalar]:
    """E Wᵏ for k up to 4; one that does not exist is merely finite."""
    edge, r = -law.extension, law.inverse_df
    log_density = (
        log_constant(r, 1.0) + log_npdf(0 * r) - (1 + r) / 2 * edge**2 * log1p_ratio(r * edge**2)
    )
    pressure = (1 + r * edge**2) * jnp.exp(log_density - log_t_cdf(law.extension, r))
    moments = [0 * r, 1 + 0 * r]
    for k in range(4):
        moments.append((k * moments[-2] + edge**k * pressure) / _room(r, k + 1))
    return moments[1:]


def _room(r: Scalar, order: int) -> Scalar:
    return jnp.where(order * r < 1, 1 - order * r, 1.0)


def moments(law: ExtendedT) -> tuple[Vector, Matrix, Vector, Vector]:
    """The mean, covariance matrix, skewness and excess kurtosis; inf or NaN where there is none.

    Given W, the rest of X is a t whose squared scale grows as 1 + W²/ν.
    """
    (_, w1, w2, w3, w4), r, lean = _hidden_moments(law), law.inverse_df, law.lean
    noise = (law.omega - jnp.outer(lean, lean)) / _room(r, 1)
    own = diagonal(noise)
    first = lean * w1
    covariance = noise * (1 + r * w2) + jnp.outer(lean, lean) * (w2 - w1 * w1)
    second = diagonal(covariance) + first**2
    third = lean**3 * w3 + 3 * lean * own * (w1 + r * w3)
    fourth = lean**4 * w4 + 6 * lean**2 * own * (w2 + r * w4)
    fourth += 3 * own**2 * (1 + 2 * r * w2 + r * r * w4) * _room(r, 1) / _room(r, 3)
    variance = diagonal(covariance)
    skewness = (third - 3 * first * second + 2 * first**3) / variance**1.5
    kurtosis = (fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4) / variance**2
    # Both tails are equally heavy, so an odd moment that diverges has no sign.
    infinite = jnp.where(r < 1, jnp.inf, jnp.nan) * jax.lax.stop_gradient(jnp.sign(law.omega))
    return (
        jnp.where(r < 1, law.loc + first, jnp.nan),
        jnp.where(2 * r < 1, covariance, infinite),
        jnp.where(3 * r < 1, skewness, jnp.nan),
        jnp.where(4 * r < 1, kurtosis - 3, jnp.where(2 * r < 1, jnp.inf, jnp.nan)),
    )
