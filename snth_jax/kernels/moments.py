"""Means, covariances, skewness and kurtosis of SNTH and its conditionals (Props. 4, 5 and 7–9).

SNTH is the skew-normal with Tukey-h tails, and "Prop." refers to the paper that introduced it.

In the terms of ``Extended``, Y = loc + scale·τ(Z) with τ(z) = z·exp(tail·z²/2). The latent Z is
shift + skew·V + N(0, Ψ), and V is N(extension, 1) truncated below at 0. So every moment is of the
form E[Zᵢᵃ·Zⱼᵇ·exp(Σ c·Z²/2)]. The exponential tilts this extended skew-normal into another one,
whose ordinary moments are known.

A heavy tail makes moments infinite. So each is computed with a *divergence*, which is 0 if the
moment exists, and otherwise the value to report: ±inf, or NaN if it is undefined.

Ψ is ``gram(factor)`` = factor·factorᵀ, η is the skew, and φ and Φ are the standard normal density
and cdf.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.kernels.extended import Extended
from snth_jax.kernels.params import gram
from snth_jax.special.arrays import namespace
from snth_jax.special.normal import gap, log_mills
from snth_jax.special.shapes import Count, Matrix, Scalar, Vector


class _Pair(NamedTuple):
    """Two variables of the latent Z, which are shift + skew·V + N(0, psi)."""

    shift: Array  # (2,)
    psi: Array  # (2, 2)
    skew: Array  # (2,)
    extension: Scalar


def _tilt(pair: _Pair, rates: Array) -> tuple[Array, _Pair, Array]:
    """Return E exp(Σ rates·Z²/2), and the distribution of the pair tilted by that weight.

    The third result tells whether the expectation is finite. If not, the first two are meaningless.

    Write R = diag(rates) and G = (I − Ψ·R)⁻¹. Given V, Z is N(m, Ψ) with m = shift + skew·V. The
    weight turns that into N(G·m, G·Ψ), and has the mean √(det G)·exp(mᵀ·R·G·m/2). This exponent is
    quadratic in V, so V stays a truncated normal, with the precision 1 − skewᵀ·R·G·skew. The tilted
    pair has √precision·V as its V, so that the variance before truncation is 1 again.
    """
    omega = pair.psi + jnp.outer(pair.skew, pair.skew)
    # The expectation is finite if Ω⁻¹ − R is positive definite, for Ω = Ψ + skew·skewᵀ.
    slack = 1 - rates * jnp.diagonal(omega)
    is_finite = (slack.min() > 0) & (slack.prod() > rates.prod() * omega[0, 1] ** 2)
    rates = jnp.where(is_finite, rates, 0.0)  # so that no NaN reaches the other entries' gradients
    (a, b), (c, d) = jnp.eye(2, dtype=rates.dtype) - pair.psi * rates[None]
    determinant = a * d - b * c
    growth = jnp.array([[d, -b], [-c, a]]) / determinant  # G
    shift = growth @ pair.shift
    skew = growth @ pair.skew
    precision = 1 - (rates * pair.skew) @ skew  # of V
    extension = (pair.extension + (rates * pair.skew) @ shift) / jnp.sqrt(precision)
    # Integrating V out gives Φ/φ at the new extension, over the same at the old one. `log_mills` is
    # log(φ/Φ).
    exponent = 0.5 * (rates * pair.shift) @ shift + log_mills(pair.extension) - log_mills(extension)
    tilted = _Pair(shift, growth @ pair.psi, skew / jnp.sqrt(precision), extension)
    return jnp.exp(exponent) / jnp.sqrt(determinant * precision), tilted, is_finite


def _truncated_moments(extension: Scalar, order: int) -> list[Array]:
    """Return E Vᵏ for k from 0 to ``order``, where V is N(extension, 1) truncated below at 0."""
    first_moment = gap(extension)  # extension + φ(extension)/Φ(extension)
    moments = [jnp.ones_like(extension), first_moment]
    for k in range(2, order + 1):
        moments.append(extension * moments[-1] + (k - 1) * moments[-2])
    return moments


def _latent_pair(dist: Extended, psi: Array, i: Count, j: Count) -> _Pair:
    """Return the joint distribution of the latent variables i and j, which may be the same."""
    indices = jnp.stack([i, j])
    return _Pair(
        dist.shift[indices],
        psi[indices[:, None], indices[None]],
        dist.skew[indices],
        dist.extension,
    )


def _raw_moment(dist: Extended, order: int) -> tuple[Array, Array]:
    """Return E τ(Z)^order for each column, and each one's divergence (0, ±inf or NaN)."""
    psi = gram(dist.factor)

    def column_moment(i: Count) -> tuple[Array, Array]:
        # τ(z)^order is z^order·exp(rate·z²/2). The column is paired with itself, at a second rate
        # of 0.
        rate = order * dist.tail[i]
        mass, tilted, is_finite = _tilt(_latent_pair(dist, psi, i, i), jnp.stack([rate, 0 * rate]))
        # The tilted Z is skew·V plus a normal variable, so the binomial theorem gives its moment.
        normal_moments = [jnp.ones_like(rate), tilted.shift[0]]
        for k in range(2, order + 1):
            mean_term = tilted.shift[0] * normal_moments[-1]
            normal_moments.append(mean_term + (k - 1) * tilted.psi[0, 0] * normal_moments[-2])
        hidden_moments = _truncated_moments(tilted.extension, order)
        terms = (
            math.comb(order, k)
            * tilted.skew[0] ** k
            * hidden_moments[k]
            * normal_moments[order - k]
            for k in range(order + 1)
        )
        # The long tail, on the side of the skew, decays like a normal of variance Ψᵢᵢ + ηᵢ², and
        # the short one like a normal of variance Ψᵢᵢ. Once both diverge, an odd moment has no sign.
        short_tail_converges = rate * psi[i, i] < 1
        if_odd = jnp.where(short_tail_converges, jnp.copysign(jnp.inf, dist.skew[i]), jnp.nan)
        value = mass * sum(terms)
        divergence = jnp.where(is_finite, 0.0, if_odd if order % 2 else jnp.inf)
        return value, divergence

    values, divergences = jax.vmap(column_moment)(jnp.arange(len(dist.loc)))
    return values, jax.lax.stop_gradient(divergences)


def _with_divergence(value: Array, divergence: Array) -> Array:
    """Return a moment's value where it exists, and its divergence (±inf or NaN) elsewhere."""
    return jnp.where(divergence == 0, value, divergence)


def mean(dist: Extended) -> Vector:
    """Return E Y. It is ±inf where one tail makes it diverge, and NaN where both do."""
    first, divergence = _raw_moment(dist, 1)
    return _with_divergence(dist.loc + dist.scale * first, divergence)


def variance(dist: Extended) -> Vector:
    """Return each column's variance. It is inf if it diverges, NaN if the mean is undefined."""
    first, mean_divergence = _raw_moment(dist, 1)
    second, divergence = _raw_moment(dist, 2)
    divergence = jnp.where(jnp.isnan(mean_divergence), jnp.nan, divergence)
    return _with_divergence(dist.scale**2 * (second - first**2), divergence)


def covariance(dist: Extended) -> Matrix:
    """Return the covariance matrix of Y.

    An entry off the diagonal is ±inf where it diverges, and NaN where either mean is not finite.
    """
    psi = gram(dist.factor)
    first, mean_divergence = _raw_moment(dist, 1)

    def entry(i: Count, j: Count) -> Array:
        pair = _latent_pair(dist, psi, i, j)
        mass, tilted, is_finite = _tilt(pair, jnp.stack([dist.tail[i], dist.tail[j]]))
        _, v1, v2 = _truncated_moments(tilted.extension, 2)  # E V and E V² after the tilt
        normal_term = tilted.psi[0, 1] + tilted.shift.prod()
        cross_term = v1 * tilted.shift @ tilted.skew[::-1]
        product_moment = normal_term + cross_term + v2 * tilted.skew.prod()
        value = dist.scale[i] * dist.scale[j] * (mass * product_moment - first[i] * first[j])
        # With finite means, the product diverges only in the quadrants that Ω = Ψ + ηηᵀ favours.
        omega_entry = psi[i, j] + dist.skew[i] * dist.skew[j]
        divergence = jnp.where(is_finite, 0.0, jnp.copysign(jnp.inf, omega_entry))
        has_means = (mean_divergence[i] == 0) & (mean_divergence[j] == 0)
        divergence = jnp.where(has_means, divergence, jnp.nan)
        return _with_divergence(value, jax.lax.stop_gradient(divergence))

    indices = jnp.arange(len(dist.loc))
    matrix = jax.vmap(jax.vmap(entry, (None, 0)), (0, None))(indices, indices)
    matrix = jnp.where(indices[:, None] < indices[None], matrix, matrix.T)  # exactly symmetric
    return matrix.at[indices, indices].set(variance(dist))


def standardized_moment(dist: Extended, order: int) -> Vector:
    """Return each column's central moment of this order, in units of its standard deviation.

    Order 3 gives the skewness, and order 4 the kurtosis. The result is NaN without a finite
    variance.
    """
    raw, divergences = zip(*(_raw_moment(dist, k) for k in range(1, order + 1)), strict=True)
    terms = (
        math.comb(order, k) * moment * (-raw[0]) ** (order - k) for k, moment in enumerate(raw, 1)
    )
    central = sum(terms, (-raw[0]) ** order)
    variances = jnp.where(divergences[1] == 0, raw[1] - raw[0] ** 2, 1.0)
    standardized = central / variances ** (order / 2)
    divergence = jnp.where(divergences[1] == 0, divergences[-1], jnp.nan)
    return _with_divergence(standardized, divergence)


@np.errstate(divide="ignore")  # a tail of 0 has every moment
def tail_indices(dist: Extended) -> tuple[Array, Array]:
    """Return each column's left and right tail index: the order from which its moments diverge."""
    xp = namespace(*dist)
    noise_variance = (dist.factor**2).sum(axis=-1)
    left_skew = xp.minimum(dist.skew, 0)
    right_skew = xp.maximum(dist.skew, 0)
    left_index = 1 / (dist.tail * (noise_variance + left_skew**2))
    right_index = 1 / (dist.tail * (noise_variance + right_skew**2))
    return left_index, right_index
