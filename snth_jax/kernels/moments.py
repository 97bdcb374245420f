"""Means, covariances, skewness and kurtosis (Props. 4, 5 and 7–9).

Every one of them is E[Zᵢᵃ·Zⱼᵇ·exp(Σ cZ²/2)]. The exponential tilts an extended skew-normal into
another one, whose plain moments are known, so that one step is all there is to derive.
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
    """Two latent components: shift + skew·V + N(0, psi)."""

    shift: Array
    psi: Array
    skew: Array
    extension: Scalar


def _tilt(pair: _Pair, rates: Array) -> tuple[Array, _Pair, Array]:
    """E exp(Σ rates·Z²/2), the law under that weight, and whether the expectation is finite."""
    omega = pair.psi + jnp.outer(pair.skew, pair.skew)
    loads = 1 - rates * jnp.diagonal(omega)
    finite = (loads.min() > 0) & (loads.prod() > rates.prod() * omega[0, 1] ** 2)
    rates = jnp.where(finite, rates, 0.0)  # so that no NaN reaches the other entries' gradients
    (a, b), (c, d) = jnp.eye(2, dtype=rates.dtype) - pair.psi * rates[None]
    determinant = a * d - b * c
    growth = jnp.array([[d, -b], [-c, a]]) / determinant
    shift = growth @ pair.shift
    skew = growth @ pair.skew
    precision = 1 - (rates * pair.skew) @ skew  # of V
    extension = (pair.extension + (rates * pair.skew) @ shift) / jnp.sqrt(precision)
    exponent = 0.5 * (rates * pair.shift) @ shift + log_mills(pair.extension) - log_mills(extension)
    tilted = _Pair(shift, growth @ pair.psi, skew / jnp.sqrt(precision), extension)
    return jnp.exp(exponent) / jnp.sqrt(determinant * precision), tilted, finite


def _truncated_moments(extension: Scalar, order: int) -> list[Array]:
    """E Vᵏ for k up to ``order``."""
    moments = [jnp.ones_like(extension), gap(extension)]
    for k in range(2, order + 1):
        moments.append(extension * moments[-1] + (k - 1) * moments[-2])
    return moments


def _pair(law: Extended, psi: Array, i: Count, j: Count) -> _Pair:
    both = jnp.stack([i, j])
    return _Pair(law.shift[both], psi[both[:, None], both[None]], law.skew[both], law.extension)


def _raw_moment(law: Extended, order: int) -> tuple[Array, Array]:
    """E τ(Z)^order by component, and 0, ±inf or NaN as it exists, diverges or is undefined."""
    psi = gram(law.factor)

    def one(i: Count) -> tuple[Array, Array]:
        rate = order * law.tail[i]
        mass, z, finite = _tilt(_pair(law, psi, i, i), jnp.stack([rate, 0 * rate]))
        normal = [jnp.ones_like(rate), z.shift[0]]
        for k in range(2, order + 1):
            normal.append(z.shift[0] * normal[-1] + (k - 1) * z.psi[0, 0] * normal[-2])
        hidden = _truncated_moments(z.extension, order)
        terms = (
            math.comb(order, k) * z.skew[0] ** k * hidden[k] * normal[order - k]
            for k in range(order + 1)
        )
        # The short tail diverges later than the long one; once both do, an odd moment has no sign.
        odd = jnp.where(rate * psi[i, i] < 1, jnp.copysign(jnp.inf, law.skew[i]), jnp.nan)
        return mass * sum(terms), jnp.where(finite, 0.0, odd if order % 2 else jnp.inf)

    values, flags = jax.vmap(one)(jnp.arange(len(law.loc)))
    return values, jax.lax.stop_gradient(flags)


def _flagged(value: Array, flag: Array) -> Array:
    return jnp.where(flag == 0, value, flag)


def mean(law: Extended) -> Vector:
    """E Y; ±inf where one tail diverges, NaN where both do."""
    first, flag = _raw_moment(law, 1)
    return _flagged(law.loc + law.scale * first, flag)


def variance(law: Extended) -> Vector:
    """Var Y; inf where it diverges, NaN where the mean is undefined."""
    first, mean_flag = _raw_moment(law, 1)
    second, flag = _raw_moment(law, 2)
    flag = jnp.where(jnp.isnan(mean_flag), jnp.nan, flag)
    return _flagged(law.scale**2 * (second - first**2), flag)


def covariance(law: Extended) -> Matrix:
    """Cov Y; off the diagonal ±inf where it diverges, NaN where a mean is not finite."""
    psi = gram(law.factor)
    first, mean_flag = _raw_moment(law, 1)

    def one(i: Count, j: Count) -> Array:
        mass, z, finite = _tilt(_pair(law, psi, i, j), jnp.stack([law.tail[i], law.tail[j]]))
        _, v1, v2 = _truncated_moments(z.extension, 2)
        product = z.psi[0, 1] + z.shift.prod() + v1 * z.shift @ z.skew[::-1] + v2 * z.skew.prod()
        value = law.scale[i] * law.scale[j] * (mass * product - first[i] * first[j])
        # With finite means, the product diverges only in the quadrants that Ω favours.
        flag = jnp.where(finite, 0.0, jnp.copysign(jnp.inf, psi[i, j] + law.skew[i] * law.skew[j]))
        flag = jnp.where((mean_flag[i] == 0) & (mean_flag[j] == 0), flag, jnp.nan)
        return _flagged(value, jax.lax.stop_gradient(flag))

    indices = jnp.arange(len(law.loc))
    matrix = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(indices, indices)
    matrix = jnp.where(indices[:, None] < indices[None], matrix, matrix.T)
    return matrix.at[indices, indices].set(variance(law))


def standardized_moment(law: Extended, order: int) -> Vector:
    """The central moment over that power of the standard deviation; NaN without a variance."""
    raw, flags = zip(*(_raw_moment(law, k) for k in range(1, order + 1)), strict=True)
    terms = (math.comb(order, k + 1) * m * (-raw[0]) ** (order - k - 1) for k, m in enumerate(raw))
    central = sum(terms, (-raw[0]) ** order)
    spread = jnp.where(flags[1] == 0, raw[1] - raw[0] ** 2, 1.0)
    return _flagged(central / spread ** (order / 2), jnp.where(flags[1] == 0, flags[-1], jnp.nan))


@np.errstate(divide="ignore")  # a tail of 0 has every moment
def tail_indices(law: Extended) -> tuple[Array, Array]:
    """The orders from which each component's moments diverge: on the left, and on the right."""
    xp = namespace(*law)
    own = (law.factor**2).sum(axis=-1)
    left = xp.minimum(law.skew, 0)
    right = xp.maximum(law.skew, 0)
    return 1 / (law.tail * (own + left**2)), 1 / (law.tail * (own + right**2))
