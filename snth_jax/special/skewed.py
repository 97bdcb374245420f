"""The density, cdf and quantiles of the standard skew-normal and skew-t, and of their conditionals.

Each is the distribution of X given W + extension > 0, where X and the hidden W are standard normal
or Student's t, with correlation slant/√(1 + slant²). So its cdf is the probability of a quadrant,
which is made of one wedge if the extension is 0, and of two otherwise: see ``wedges.py``.

The functions take scalars, and ``vmap`` adds batches.
"""

import math
from functools import reduce
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike

from snth_jax.special import student
from snth_jax.special.elementary import log_complement, quick_log
from snth_jax.special.normal import log_ndtr, log_npdf, rough_isf_exp
from snth_jax.special.student_polynomial import quick_log_t_cdf
from snth_jax.special.wedges import HalfPlane, half_plane, log_survival, scaled_wedge

_LOG_HALF = -math.log(2)
_HALF_NORMAL_MEDIAN = 0.67
_STUDENT_STEPS = 4  # the first guess is within 0.3 in its score, and each step squares the error
_MOST_NEWTON_STEPS = 80  # enough even if each is only a halving of the bracket


class Skewed(NamedTuple):
    """The shape parameters. One that is None has its simplest value, and costs no work."""

    slant: Array
    extension: Array | None = None  # None is 0: the distribution is not a conditional one
    inverse_df: Array | None = None  # 1/ν; None is the normal

    def mirrored(self, sign: Array) -> "Skewed":
        """The distribution of sign·X."""
        return self._replace(slant=sign * self.slant)


def farthest(dtype: DTypeLike) -> float:
    """The largest |x| that the cdf takes, so that the squares in its formulas stay finite."""
    return float(jnp.finfo(dtype).max) ** 0.25


def _magnitude(x: Array) -> Array:
    """|x| with the derivative 1 at 0, plus a tiny offset, so that every wedge has a direction."""
    return jnp.where(x < 0, -x, x) + jnp.finfo(x.dtype).tiny ** 0.4


def _secant(slant: Array) -> Array:
    return jnp.sqrt(1 + slant * slant)


def _residual(other: Array | None, at: Array, slant: Array) -> Array:
    """One limit of a quadrant, less its regression on the other limit, in units of the noise.

    That is slant·at + secant·other, with the terms that nearly cancel subtracted first.
    """
    if other is None:
        return slant * at
    sign = jnp.where(slant < 0, -1, 1).astype(slant.dtype)
    return slant * (at + sign * other) + other / (_secant(slant) + sign * slant)


def log_symmetric_cdf(x: Array, inverse_df: Array | None) -> Array:
    """The log-cdf of the standard normal, or of Student's t."""
    if inverse_df is None:
        return log_ndtr(x)
    side = half_plane(_magnitude(x), inverse_df)
    inside = 1 - side.scaled_mass * jnp.exp(side.log_scale)
    return jnp.where(x < 0, side.log_scale, 0) + quick_log(
        jnp.where(x < 0, side.scaled_mass, inside)
    )


def _log_symmetric_density(x: Array, inverse_df: Array | None) -> Array:
    if inverse_df is None:
        return log_npdf(x)
    log_peak = quick_log(student.peak_density(inverse_df))
    return log_peak + (1 + inverse_df) * log_survival(x * x, inverse_df)


def _log_kept(shape: Skewed) -> Array | float:
    """log P(W + extension > 0)."""
    if shape.extension is None:
        return _LOG_HALF
    return log_symmetric_cdf(shape.extension, shape.inverse_df)


def _log_side_density(at: Array, other: Array | None, shape: Skewed) -> Array:
    """The derivative of P(X < x, −W < extension) in one limit, given the other, as a logarithm."""
    slant, _, r = shape
    limit = _residual(other, at, slant)
    if r is None:
        return log_npdf(at) + log_ndtr(limit)
    # Given one variable, the other is a wider t with one more degree of freedom.
    limit = limit * jnp.sqrt((1 + r) / (1 + r * at * at))
    return _log_symmetric_density(at, r) + quick_log_t_cdf(limit, r / (1 + r))


def log_density(x: Array, shape: Skewed) -> Array:
    """The logarithm of the density."""
    return _log_side_density(x, shape.extension, shape) - _log_kept(shape)


def _log_of_scaled(log_scale: Array, scaled: Array) -> Array:
    """log(scaled·exp(log_scale)), where rounding may have taken a difference to 0 or below."""
    return log_scale + quick_log(jnp.maximum(scaled, jnp.finfo(scaled.dtype).tiny))


def _log_plain_cdf(x: Array, slant: Array, inverse_df: Array | None) -> Array:
    """The log-cdf for an extension of 0. With h = |x| and V = V(h, |slant|·h), the cdf is

                    slant ≥ 0             slant < 0
        x < 0       2V                    2·P(X > h) − 2V
        x ≥ 0       P(|X| < h) + 2V       1 − 2V

    None of these cancels.
    """
    side = half_plane(_magnitude(x), inverse_df)
    is_left = x < 0
    leans_right = slant >= 0
    height = jnp.where(leans_right, slant, -slant) * side.distance
    log_wedge_scale = log_survival(side.distance**2 + height**2, inverse_df)
    log_scale = jnp.where(is_left, jnp.where(leans_right, log_wedge_scale, side.log_scale), 0)
    wedges = 2 * scaled_wedge(side, height, inverse_df) * jnp.exp(log_wedge_scale - log_scale)
    added = jnp.where(is_left, 0, side.central_mass) + wedges
    subtracted = jnp.where(is_left, 2 * side.scaled_mass, 1) - wedges
    return _log_of_scaled(log_scale, jnp.where(leans_right, added, subtracted))


def _log_quadrant(h: Array, k: Array, slant: Array, inverse_df: Array | None) -> Array:
    """log P(X < h, −W < k), by Owen's (1956) formula, with each limit's wedge kept apart.

    A negative limit adds its wedge and a positive one takes it away, from 1 if both are positive.
    A wedge whose vertex has a negative height is a half-plane less the mirrored wedge. All wedges
    share one vertex. Where terms cancel, the relative error is about |slant| roundings.
    """
    signs = [jnp.where(limit < 0, -1, 1).astype(limit.dtype) for limit in (h, k)]
    sides = [half_plane(_magnitude(limit), inverse_df) for limit in (h, k)]
    h, k = (sign * side.distance for sign, side in zip(signs, sides, strict=True))
    heights = -_residual(k, h, slant), -_residual(h, k, slant)

    def half_plane_term(sign: Array, side: HalfPlane, height: Array) -> tuple[Array, Array]:
        return jnp.where(height < 0, side.log_scale, -jnp.inf), -sign * side.scaled_mass

    def signed_wedge(sign: Array, side: HalfPlane, height: Array) -> Array:
        wedge = scaled_wedge(side, jnp.where(height < 0, -height, height), inverse_df)
        return jnp.where(height < 0, sign, -sign) * wedge

    # Each term is the log of a scale, and a multiple of that scale.
    whole_plane = jnp.where((h > 0) & (k > 0), jnp.zeros_like(h), -jnp.inf), jnp.ones_like(h)
    first_wedge, second_wedge = map(signed_wedge, signs, sides, heights)
    wedges = log_survival(h * h + heights[0] ** 2, inverse_df), first_wedge + second_wedge
    terms = [whole_plane, wedges, *map(half_plane_term, signs, sides, heights)]
    largest = lax.stop_gradient(reduce(jnp.maximum, [log_scale for log_scale, _ in terms]))
    scaled = [multiple * jnp.exp(log_scale - largest) for log_scale, multiple in terms]
    return _log_of_scaled(largest, reduce(jnp.add, scaled))


@jax.jit
def _log_cdf(x: Array, shape: Skewed) -> Array:
    slant, extension, inverse_df = shape
    if extension is None:
        return _log_plain_cdf(x, slant, inverse_df)
    return _log_quadrant(x, extension, slant, inverse_df) - _log_kept(shape)


@jax.custom_jvp
def log_cdf(x: Array, shape: Skewed) -> Array:
    """log P(X ≤ x), for an x up to the :func:`farthest`."""
    return _log_cdf(x, shape)


def _change_with_shape(x: Array, shape: Skewed, value: Array, moved: Skewed) -> Array:
    """The change of the log-cdf, whose ``value`` is known, along the tangents ``moved``.

    Its derivatives in the slant and the extension have closed forms. That in 1/ν has none.
    """
    slant, extension, inverse_df = shape
    log_kept = _log_kept(shape)
    change = jnp.zeros_like(value)
    if _is_moved(moved.slant):  # Plackett's identity
        height = _residual(extension, x, slant)
        log_at_vertex = log_survival(x * x + height * height, inverse_df)
        rate = jnp.exp(log_at_vertex - log_kept - value) / (2 * math.pi * (1 + slant * slant))
        change -= rate * moved.slant
    if extension is not None and _is_moved(moved.extension):
        of_quadrant = jnp.exp(_log_side_density(extension, x, shape) - log_kept - value)
        of_kept = jnp.exp(_log_symmetric_density(extension, inverse_df) - log_kept)
        change += (of_quadrant - of_kept) * moved.extension
    if _is_moved(moved.inverse_df):
        rate = jax.jacfwd(lambda r: _log_cdf(x, Skewed(slant, extension, r)))(inverse_df)
        change += rate * moved.inverse_df
    return change


def _is_moved(tangent: Array | None) -> TypeGuard[Array]:
    return tangent is not None and not isinstance(tangent, SymbolicZero)


def _log_cdf_jvp(
    primals: tuple[Array, Skewed], tangents: tuple[Array, Skewed]
) -> tuple[Array, Array]:
    (x, shape), value = primals, log_cdf(*primals)
    change = _change_with_shape(x, shape, value, tangents[1])
    if _is_moved(tangents[0]):
        change += jnp.exp(log_density(x, shape) - value) * tangents[0]
    return value, change


log_cdf.defjvp(_log_cdf_jvp, symbolic_zeros=True)


def _to_score(x: Array, inverse_df: Array | None) -> Array:
    """The normal score v of x, on which a t is nearly normal: v² = ν·log(1 + x²/ν)."""
    return x if inverse_df is None else student.to_near_normal(x, inverse_df)


def _from_score(score: Array, inverse_df: Array | None) -> Array:
    return score if inverse_df is None else student.from_near_normal(score, inverse_df)[0]


def rough_median(shape: Skewed) -> Array:
    """A value with a fair share of the mass on each side: X's centre at a typical W."""
    slant, extension, inverse_df = shape
    edge = jnp.zeros_like(slant) if extension is None else -extension
    # This is a rule of thumb for the median distance of W beyond the point where it is cut off.
    past_edge = _HALF_NORMAL_MEDIAN / (1 + jnp.abs(edge))
    if inverse_df is not None:  # a t's tail goes on for longer
        past_edge += _HALF_NORMAL_MEDIAN * inverse_df * jnp.maximum(edge, 0)
    return slant / _secant(slant) * (jnp.maximum(edge, 0) + past_edge)


def _rough_quantile(log_mass: Array, shape: Skewed) -> Array:
    """X is a multiple of W plus noise. Their quantiles' distances from the median add in squares.

    That is exact if W is never cut off, and for a slant of 0 or of ±∞.
    """
    slant, extension, inverse_df = shape
    log_kept = _LOG_HALF if extension is None else log_ndtr(_to_score(extension, inverse_df))
    log_beyond = jnp.where(slant > 0, log_complement(log_mass), log_mass)
    log_tails = jnp.stack(
        [log_kept + jnp.full_like(slant, _LOG_HALF), log_kept + log_beyond, log_mass]
    )
    median, hidden, noise = _from_score(rough_isf_exp(log_tails), inverse_df)
    if inverse_df is not None:  # a t's noise grows with W
        noise *= jnp.sqrt(1 + inverse_df * median * median)
    deviation = jnp.sqrt(jnp.square(slant * (median - hidden)) + noise * noise)
    return (slant * median - deviation) / _secant(slant)


def student_isf(log_tail: Array, inverse_df: Array) -> Array:
    """The value that Student's t, for ν ≥ 1, exceeds with a log-probability of at most log ½.

    Without a slant, the first guess is so good that Newton's method needs no bracket.
    """

    def step(score: Array, _: None) -> tuple[Array, None]:
        t, log_stretch = student.from_near_normal(score, inverse_df)
        reached = log_symmetric_cdf(-t, inverse_df)
        # The score has the density peak·exp(log_stretch − score²/2).
        hazard = student.peak_density(inverse_df) * jnp.exp(log_stretch - score**2 / 2 - reached)
        return score + (reached - log_tail) / hazard, None

    score, _ = lax.scan(step, rough_isf_exp(log_tail), length=_STUDENT_STEPS)
    return _from_score(score, inverse_df)


class _Search(NamedTuple):
    """Newton's method for a quantile. Its values are on the scale of :func:`_to_score`."""

    score: Array
    excess: Array  # of the log-cdf at the last trial, over that which is wanted
    low: Array
    high: Array
    is_settled: Array
    step_count: Array


@jax.custom_jvp
def quantile(log_mass: Array, shape: Skewed) -> Array:
    """The x at which :func:`log_cdf` is ``log_mass``, which is finite and at most log ½.

    Newton's method is applied to √(−log cdf), which is nearly linear in the tail. Where a step
    would leave the bracket that is known to hold the root, it halves the bracket.
    """
    inverse_df, limits = shape.inverse_df, jnp.finfo(log_mass.dtype)
    tolerance = limits.eps**0.45  # one more step follows, which squares the error

    def step(search: _Search) -> _Search:
        x = _from_score(search.score, inverse_df)
        value = jnp.minimum(_log_cdf(x, shape), -limits.eps)
        rate = jnp.exp(log_density(x, shape) - value)
        if inverse_df is not None:  # times the derivative of x in its score
            square = inverse_df * x * x
            rate *= (1 + square) * jnp.sqrt(student.log1p_ratio(square))
        is_below = value < log_mass
        low = jnp.where(is_below, search.score, search.low)
        high = jnp.where(is_below, search.high, search.score)
        root = jnp.sqrt(-value)
        wanted_root = jnp.sqrt(-log_mass)
        newton = search.score + 2 * root * (root - wanted_root) / rate
        is_close = jnp.abs(value / log_mass - 1) < tolerance
        is_inside = (newton >= low) & (newton <= high)
        score = jnp.where(is_inside, newton, jnp.where(is_close, search.score, (low + high) / 2))
        is_settled = is_close | ~(jnp.abs(score - search.score) > 0)  # or it cannot move
        return _Search(score, value - log_mass, low, high, is_settled, search.step_count + 1)

    def is_unfinished(search: _Search) -> Array:
        return ~search.is_settled & (search.step_count < _MOST_NEWTON_STEPS)

    # Outside a circle of this score lies less than the mass that is asked for.
    reach = jnp.sqrt(-2 * (log_mass + _log_kept(shape)))
    guess = _to_score(_rough_quantile(log_mass, shape), inverse_df)  # NaN if it overflows
    guess = jnp.clip(jnp.nan_to_num(guess), -reach, reach)
    start = _Search(
        guess, jnp.zeros_like(guess), -reach, reach, jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    )
    settled = lax.while_loop(is_unfinished, step, start)
    x = _from_score(settled.score, inverse_df)
    if inverse_df is None:
        return x
    # `_from_score` goes no further than about the farthest point. Beyond it the tail is a power.
    is_stopped = inverse_df * settled.score**2 / 2 > math.log(farthest(x.dtype))
    return x * jnp.exp(jnp.where(is_stopped, inverse_df * settled.excess, 0))


def _quantile_jvp(
    primals: tuple[Array, Skewed], tangents: tuple[Array, Skewed]
) -> tuple[Array, Array]:
    (log_mass, shape), x = primals, quantile(*primals)
    change = -_change_with_shape(x, shape, log_mass, tangents[1])
    if _is_moved(tangents[0]):
        change += tangents[0]
    return x, change * jnp.exp(log_mass - log_density(x, shape))


quantile.defjvp(_quantile_jvp, symbolic_zeros=True)
