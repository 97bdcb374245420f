"""Probabilities of half-planes and wedges, for a standard normal or Student's t in the plane.

Let (X, Y) be spherical, and S(q) the probability that X² + Y² exceeds q. That is exp(−q/2) for
the normal, and (1 + q/ν)^(−ν/2) for the t with ν degrees of freedom. A wedge is the part of the
half-plane X > h above the ray from the origin through its vertex (h, s). Its probability is

    V(h, s) = (h/2π) ∫ₛ^∞ S(h² + y²) / (h² + y²) dy,      for h, s ≥ 0.

For the normal this is Owen's T(h, ∞) − T(h, s/h). Every probability here is given over S at the
region's nearest point. So none underflows, and far tails keep their relative error.

A t is named by r = 1/ν, its ``inverse_df``. That is None for the normal, which needs less work.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.special import student
from snth_jax.special.elementary import decay_ratio, decayed_share, quick_arctan, stored_apart
from snth_jax.special.normal import LOG_SQRT_2PI, mills
from snth_jax.special.student_polynomial import tail_factor


class _Rule(NamedTuple):
    """A Gauss–Legendre rule, over the stretch in which the integrand falls by exp(−fall)."""

    node_count: int
    fall: float


_FLOAT64_RULE = _Rule(22, 29.0)  # for 12 digits
_FLOAT32_RULE = _Rule(12, 16.0)  # for 6 digits
# A vertex with a smaller −2(1 + r)·log S, which for the normal is its squared distance from the
# origin, is too close to the integrand's pole.
_FAR_VERTEX = 2.0
# Below this (1 + r)·h², P(|X| < h) comes from so many terms of a series: a difference would cancel.
_NARROW, _SERIES_TERMS = 0.02, 7


def log_survival(squared_radius: Array, inverse_df: Array | None) -> Array:
    """log S: the log-probability of lying outside a circle around the origin."""
    if inverse_df is None:
        return -squared_radius / 2
    return -squared_radius / 2 * student.log1p_ratio(inverse_df * squared_radius)


class HalfPlane(NamedTuple):
    """The region X > distance, for a distance ≥ 0."""

    distance: Array
    log_scale: Array  # log S(distance²)
    scaled_mass: Array  # its probability, over S(distance²)
    central_mass: Array  # P(|X| < distance), with a small relative error near 0 too


def half_plane(distance: Array, inverse_df: Array | None) -> HalfPlane:
    """The probabilities of X beyond a distance from 0, and within it."""
    log_scale = log_survival(distance * distance, inverse_df)
    if inverse_df is None:
        peak = jnp.full_like(distance, math.exp(-LOG_SQRT_2PI))
        scaled_mass = peak / mills(-distance)
    else:
        # The tail of a t is that of one with two more degrees of freedom, plus h·density(h)/ν.
        # So the polynomial, which needs ν ≥ 1, serves every ν.
        peak = student.peak_density(inverse_df)
        growth = 1 + 2 * inverse_df
        lighter_tail = tail_factor(distance * jnp.sqrt(growth), inverse_df / growth)
        spread = jnp.sqrt(1 + inverse_df * distance * distance)
        scaled_mass = (lighter_tail + inverse_df * distance * peak) / spread
    r = 0.0 if inverse_df is None else inverse_df
    is_narrow = (1 + r) * distance * distance < _NARROW
    narrow_mass = 2 * peak * _central_series(jnp.where(is_narrow, distance, 0), r)
    central_mass = jnp.where(is_narrow, narrow_mass, 1 - 2 * scaled_mass * jnp.exp(log_scale))
    return HalfPlane(distance, log_scale, scaled_mass, central_mass)


def _central_series(distance: Array, r: Array | float) -> Array:
    """The integral of (1 + r·x²)^(−(ν + 1)/2) from 0 to a small distance, by its Taylor series."""
    term = total = distance
    for k in range(1, _SERIES_TERMS):
        term = term * (distance * distance) * (-(1 + (2 * k - 1) * r) / (2 * k))
        total = total + term * (1 / (2 * k + 1))
    return total


def _angle_rate(v: Array, distance: Array, inverse_df: Array | None) -> Array:
    """The derivative in v of the angle atan(u/distance), over the distance.

    For the normal, u is v. For a t, v² = ν·log(1 + u²/ν), so that S(u²) is exp(−v²/2) too.
    """
    floor = jnp.finfo(v.dtype).eps ** 1.5  # keeps second derivatives finite at the origin
    if inverse_df is None:
        return 1 / (distance * distance + v * v + floor)
    exponent = inverse_df * v * v
    shrinkage = jnp.exp(-exponent / 2)
    ratio = decay_ratio(exponent, shrinkage * shrinkage)
    squared_radius = jnp.square(distance * shrinkage) + v * v * ratio
    return shrinkage / (jnp.sqrt(ratio) * (squared_radius + floor))


def scaled_wedge(side: HalfPlane, height: Array, inverse_df: Array | None) -> Array:
    """V(h, s)/S(h² + s²), where h is the distance of the ``side``, and s ≥ 0 is the height.

    A far wedge is integrated upwards from its vertex. Near the origin that integrand has a peak.
    There the integral of the peak is an angle, and what remains is smooth between 0 and s:

        V(h, s) = atan(h/s)/2π − P(|X| < h)/4 + (h/2π) ∫₀ˢ (1 − S(h² + y²)) / (h² + y²) dy.
    """
    distance, start, decay_rate = side.distance, height, jnp.ones_like(height)
    if inverse_df is not None:  # S(h² + y²) = S(h²)·S(y²/spread²)
        spread = jnp.sqrt(1 + inverse_df * distance * distance)
        distance = distance / spread
        decay_rate = 1 + inverse_df
        start = student.to_near_normal(height / spread, inverse_df)
    depth = start * start / 2 - side.log_scale  # −log S at the vertex
    is_far = 2 * decay_rate * depth > _FAR_VERTEX

    rule = _FLOAT64_RULE if depth.dtype == jnp.float64 else _FLOAT32_RULE
    # The integrand falls as exp(−decay_rate·v²/2). A far wedge ends where v² has grown by `reach`.
    reach = 2 * rule.fall / decay_rate
    far_width = reach / (start + jnp.sqrt(start * start + reach))
    first = jnp.where(is_far, start, 0)
    width = jnp.where(is_far, far_width, start)
    first_exponent = jnp.where(is_far, 0, -side.log_scale)

    def add_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        share_of_width, weight = node
        step = width * share_of_width
        exponent = first_exponent + step * (first + step / 2)
        survival = jnp.exp(-exponent)
        complement = decayed_share(exponent, survival)
        rate = _angle_rate(first + step, distance, inverse_df)
        # A sum that overwrote its own input would run without vector instructions.
        return stored_apart(total) + weight * rate * jnp.where(is_far, survival, complement), None

    # A loop takes the nodes in turn, so that a batch of values needs no axis for them.
    points, weights = np.polynomial.legendre.leggauss(rule.node_count)
    nodes = jnp.asarray((points + 1) / 2, depth.dtype), jnp.asarray(weights / 2, depth.dtype)
    total, _ = lax.scan(add_node, jnp.zeros_like(depth), nodes)
    integral = total * (width * distance) / (2 * math.pi)

    angle = quick_arctan(side.distance, height)
    near_mass = angle / (2 * math.pi) - side.central_mass / 4 + integral
    return jnp.where(is_far, integral, near_mass * jnp.exp(jnp.where(is_far, 0, depth)))
