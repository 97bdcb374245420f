"""The penalty of ``shrink=True``. ``fitting/shrinking.py`` chooses its targets and strengths."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from snth_jax.kernels.members import Member
from snth_jax.special.linalg import apply, diagonal
from snth_jax.special.shapes import Matrix, Scalar, Tails, Vector


class Prior(NamedTuple):
    """What a member is drawn towards, in the engine's units."""

    rows: Scalar  # imagined ones, which have the covariance below
    covariance: Matrix  # of the latent rows
    tail_weights: Tails  # times a tail, that tail in units of its prior spread; 0 if held


class Shrinkage(NamedTuple):
    """What a result says of the prior that its rows chose."""

    rows: float  # imagined ones
    factors: int
    spared: float  # how many parameters the prior decides, in effect


def _lean(prior: Prior, slant: Vector) -> tuple[Matrix, Scalar]:
    """m·mᵀ and m's squared whitened length, for the latent mean m that goes with this slant.

    That is the mean of a skew-normal with the prior's covariance: exact at a slant of 0 and of ∞.
    """
    pull = jnp.sum(prior.covariance * slant[None], axis=1)
    strength = jnp.sum(pull * slant)
    share = 2 / (math.pi + (math.pi - 2) * strength)
    return share * jnp.outer(pull, pull), share * strength


def imagined_scatter(prior: Prior, slant: Vector) -> Matrix:
    """The imagined rows' mean cross-product. They lean as the law does, so they oppose no skew."""
    return prior.covariance + _lean(prior, slant)[0]


def cost(prior: Prior, member: Member, whitener: Matrix) -> Scalar:
    """The imagined rows' Kullback–Leibler divergence from Ω, and the tails' spread.

    The first leaves out a constant, the log-determinant of the prior's covariance.
    """
    lean = _lean(prior, member.slant)[1]
    trace = jnp.sum(apply(whitener, imagined_scatter(prior, member.slant)) * whitener)
    divergence = trace - len(whitener) - 2 * jnp.sum(jnp.log(diagonal(whitener))) - jnp.log1p(lean)
    tails = member.tail * prior.tail_weights
    drawn = prior.tail_weights > 0
    tails = jnp.where(
        drawn, tails - tails.sum() / jnp.maximum(drawn.sum(), 1).astype(tails.dtype), 0
    )
    return (prior.rows * divergence + jnp.sum(tails * tails)) / 2
