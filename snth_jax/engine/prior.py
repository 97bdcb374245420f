"""The shrinkage penalty of ``shrink=True``, which ``objective.py`` adds for each component.

It draws the scale matrix Ω towards a target by adding pseudo-observations, as an inverse Wishart
prior does, and it draws the tail parameters towards each other. ``fitting/shrinking.py`` chooses
the target and the strengths.

A ``Member`` is one component, and its slant is Azzalini's skewness vector. The latent rows are the
residuals with their heavy tails removed. ``apply`` is the matrix product.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from snth_jax.kernels.members import Member
from snth_jax.special.linalg import apply, diagonal
from snth_jax.special.shapes import Matrix, Scalar, Tails, Vector


class Prior(NamedTuple):
    """What a component is shrunk towards, in standardised units."""

    rows: Scalar  # the number of pseudo-observations
    covariance: Matrix  # their covariance, on the scale of the latent rows
    tail_weights: Tails  # these put each tail in units of its prior standard deviation; 0 if fixed


class Shrinkage(NamedTuple):
    """What a result reports about the prior that was chosen from its data."""

    rows: float  # the number of pseudo-observations
    factors: int  # the number of factors in the target covariance
    spared: float  # the effective degrees of freedom that the prior removes from the model


def _implied_mean_products(prior: Prior, slant: Vector) -> tuple[Matrix, Scalar]:
    """Return m·mᵀ and mᵀ·C⁻¹·m, for the latent mean m that goes with this slant.

    m is the mean, less the location, of a skew-normal with the prior's covariance C. It is taken as
    C·slant·√(2 / (π + (π − 2)·slantᵀ·C·slant)), which is exact at a slant of 0 and of ∞.
    """
    direction = jnp.sum(prior.covariance * slant[None], axis=1)
    strength = jnp.sum(direction * slant)
    multiplier = 2 / (math.pi + (math.pi - 2) * strength)
    return multiplier * jnp.outer(direction, direction), multiplier * strength


def imagined_scatter(prior: Prior, slant: Vector) -> Matrix:
    """Return the pseudo-observations' mean cross-product about the location.

    They are given the mean that the slant implies, so that they do not oppose any skewness.
    """
    mean_outer, _ = _implied_mean_products(prior, slant)
    return prior.covariance + mean_outer


def cost(prior: Prior, member: Member, whitener: Matrix) -> Scalar:
    """Return a component's shrinkage penalty; ``whitener`` is the inverse of Ω's Cholesky factor.

    The penalty on Ω is the pseudo-observations' Kullback–Leibler divergence from it, without
    the constant term in the log-determinant of the prior's covariance C. The penalty on the free
    tails is half their sum of squares about their mean, in prior standard deviations.
    """
    _, squared_mean = _implied_mean_products(prior, member.slant)
    trace = jnp.sum(apply(whitener, imagined_scatter(prior, member.slant)) * whitener)
    log_det_precision = 2 * jnp.sum(jnp.log(diagonal(whitener)))
    # For normals about the location with the covariances S = C + m·mᵀ and Ω, twice the divergence
    # is trace(Ω⁻¹·S) − p − log|Ω⁻¹| − log|S|, and log|S| = log|C| + log(1 + mᵀ·C⁻¹·m).
    twice_divergence = trace - len(whitener) - log_det_precision - jnp.log1p(squared_mean)

    tails = member.tail * prior.tail_weights
    is_shrunk = prior.tail_weights > 0
    mean_tail = tails.sum() / jnp.maximum(is_shrunk.sum(), 1).astype(tails.dtype)
    deviations = jnp.where(is_shrunk, tails - mean_tail, 0)
    return (prior.rows * twice_divergence + jnp.sum(deviations * deviations)) / 2
