"""Probabilities of half-planes and wedges, for a standard normal or Student's t in the plane.

``skewed.py`` builds the cdfs of the skew-normal and the skew-t from these.

Let (X, Y) be spherical, and S(q) the probability that X² + Y² exceeds q. That is exp(−q/2) for the
normal, and (1 + q/ν)^(−ν/2) for the t with ν degrees of freedom. A *wedge* is the piece of the
half-plane X > h that lies above the ray from the origin through its vertex (h, s). Its probability
is

    V(h, s) = (h/2π) ∫ₛ^∞ S(h² + y²) / (h² + y²) dy,      for h, s ≥ 0.

For the normal this is T(h, ∞) − T(h, s/h), with the T function of Owen (1956). Every probability
here is *scaled*: it is divided by S at the region's nearest point to the origin. So none
underflows, and far tails keep a small relative error.

A t is specified by r = 1/ν, its ``inverse_df``. That is None for the normal, which needs less work.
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
    """A Gauss–Legendre rule, over the interval in which the integrand falls by exp(−fall)."""

    node_count: int
    fall: float


_FLOAT64_RULE = _Rule(22, 29.0)  # for 12 digits
_FLOAT32_RULE = _Rule(12, 16.0)  # for 6 digits

# A vertex is far if −2(1 + r)·log S, which for the normal is its squared distance from the origin,
# exceeds this. A nearer one is too close to the integrand's pole for direct integration.
_FAR_VERTEX = 2.0
# Below this (1 + r)·h², P(|X| < h) comes from a series, since a difference would cancel.
_NARROW = 0.02
_SERIES_TERMS = 7


def log_survival(squared_radius: Array, inverse_df: Array | None) -> Array:
    """Return log S, the log-probability of lying outside a circle around the origin."""
    if inverse_df is None:
        return -squared_radius / 2
    # `log1p_ratio(x)` is log(1 + x)/x.
    return -squared_radius / 2 * student.log1p_ratio(inverse_df * squared_radius)


class HalfPlane(NamedTuple):
    """The probabilities that belong to the region X > distance, for a distance ≥ 0."""

    distance: Array
    log_scale: Array  # log S(distance²)
    scaled_mass: Array  # its probability, over S(distance²)
    central_mass: Array  # P(|X| < distance), with a small relative error near 0 too


def half_plane(distance: Array, inverse_df: Array | None) -> HalfPlane:
    """Compute the probabilities that X exceeds a distance, and that |X| is below it."""
    log_scale = log_survival(distance * distance, inverse_df)
    if inverse_df is None:
        peak = jnp.full_like(distance, math.exp(-LOG_SQRT_2PI))  # the density at 0
        scaled_mass = peak / mills(-distance)  # `mills` is the inverse Mills ratio φ/Φ
    else:
        # The tail of a t is that of one with two more degrees of freedom, plus h·density(h)/ν. So
        # `tail_factor`, which needs ν ≥ 1, serves every ν. It is a polynomial approximation of
        # P(T > t)/(1 + t²/ν)^((1 − ν)/2).
        peak = student.peak_density(inverse_df)
        growth = 1 + 2 * inverse_df
        lighter_tail = tail_factor(distance * jnp.sqrt(growth), inverse_df / growth)
        conditional_scale = jnp.sqrt(1 + inverse_df * distance * distance)
        scaled_mass = (lighter_tail + inverse_df * distance * peak) / conditional_scale
    r = 0.0 if inverse_df is None else inverse_df
    is_narrow = (1 + r) * distance * distance < _NARROW
    narrow_mass = 2 * peak * _central_series(jnp.where(is_narrow, distance, 0), r)
    central_mass = jnp.where(is_narrow, narrow_mass, 1 - 2 * scaled_mass * jnp.exp(log_scale))
    return HalfPlane(distance, log_scale, scaled_mass, central_mass)


def _central_series(distance: Array, r: Array | float) -> Array:
    """Integrate (1 + r·x²)^(−(ν + 1)/2) from 0 to a small distance, by its Taylor series."""
    term = total = distance
    for k in range(1, _SERIES_TERMS):
        term = term * (distance * distance) * (-(1 + (2 * k - 1) * r) / (2 * k))
        total = total + term * (1 / (2 * k + 1))
    return total


def _angle_rate(v: Array, distance: Array, inverse_df: Array | None) -> Array:
    """Return the derivative in v of the angle atan(u/distance), divided by the distance.

    This is the wedge's integrand apart from S. For the normal, u is v. For a t, v² = ν·log(1 +
    u²/ν), so that S(u²) is exp(−v²/2) there too. The result is (du/dv)/(distance² + u²), where
    u² = v²·ratio/shrinkage² and du/dv = 1/(shrinkage·√ratio), in the names below.
    """
    floor = jnp.finfo(v.dtype).eps ** 1.5  # keeps second derivatives finite at the origin
    if inverse_df is None:
        return 1 / (distance * distance + v * v + floor)
    exponent = inverse_df * v * v
    shrinkage = jnp.exp(-exponent / 2)
    ratio = decay_ratio(exponent, shrinkage * shrinkage)  # (1 − exp(−exponent))/exponent
    squared_radius = jnp.square(distance * shrinkage) + v * v * ratio
    return shrinkage / (jnp.sqrt(ratio) * (squared_radius + floor))


def scaled_wedge(side: HalfPlane, height: Array, inverse_df: Array | None) -> Array:
    """Return V(h, s)/S(h² + s²), where h is the distance of ``side``, and s ≥ 0 is the height.

    A far wedge is integrated upwards from its vertex. Near the origin that integrand has a peak.
    There the integral of the peak is an angle, and what remains is smooth between 0 and s:

        V(h, s) = atan(h/s)/2π − P(|X| < h)/4 + (h/2π) ∫₀ˢ (1 − S(h² + y²)) / (h² + y²) dy.
    """
    distance = side.distance
    start = height  # the vertex's height, on the scale v of `_angle_rate`
    decay_rate = jnp.ones_like(height)
    if inverse_df is not None:  # S(h² + y²) = S(h²)·S(y²/conditional_scale²)
        conditional_scale = jnp.sqrt(1 + inverse_df * distance * distance)
        distance = distance / conditional_scale
        decay_rate = 1 + inverse_df
        start = student.to_near_normal(height / conditional_scale, inverse_df)
    depth = start * start / 2 - side.log_scale  # −log S at the vertex
    is_far = 2 * decay_rate * depth > _FAR_VERTEX

    rule = _FLOAT64_RULE if depth.dtype == jnp.float64 else _FLOAT32_RULE
    # The integrand falls as exp(−decay_rate·v²/2): S gives exp(−v²/2), and a t's `_angle_rate` the
    # rest. A far wedge ends where v² has grown by `reach`, which is at √(start² + reach).
    reach = 2 * rule.fall / decay_rate
    far_width = reach / (start + jnp.sqrt(start * start + reach))
    lower_limit = jnp.where(is_far, start, 0)
    width = jnp.where(is_far, far_width, start)
    lower_exponent = jnp.where(is_far, 0, -side.log_scale)

    def add_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        share_of_width, weight = node
        step = width * share_of_width
        # This is −log S at the node. For a far wedge, it is measured from its value at the vertex.
        exponent = lower_exponent + step * (lower_limit + step / 2)
        survival = jnp.exp(-exponent)
        complement = decayed_share(exponent, survival)  # 1 − survival, without cancellation
        rate = _angle_rate(lower_limit + step, distance, inverse_df)
        # `stored_apart` returns its argument in memory of its own. A sum that overwrote its input
        # would run without vector instructions.
        return stored_apart(total) + weight * rate * jnp.where(is_far, survival, complement), None

    # A loop takes the nodes in turn, so that a batch of values needs no axis for them.
    points, weights = np.polynomial.legendre.leggauss(rule.node_count)
    unit_points = jnp.asarray((points + 1) / 2, depth.dtype)
    unit_weights = jnp.asarray(weights / 2, depth.dtype)
    total, _ = lax.scan(add_node, jnp.zeros_like(depth), (unit_points, unit_weights))
    integral = total * (width * distance) / (2 * math.pi)

    angle = quick_arctan(side.distance, height)  # atan(h/s)
    near_mass = angle / (2 * math.pi) - side.central_mass / 4 + integral
    return jnp.where(is_far, integral, near_mass * jnp.exp(jnp.where(is_far, 0, depth)))
