"""The density, cdf and quantiles of the univariate skew-normal and skew-t, and their extensions.

Each is the distribution of X given the *selection* W + extension > 0. Here X and the hidden
variable W are jointly standard normal or Student's t, with correlation slant/√(1 + slant²). The
*slant* is Azzalini's shape parameter α. The *extension* is 0 for the ordinary skew-normal and
skew-t, and becomes nonzero when a multivariate one is conditioned on some of its variables.

So the cdf is the probability of a quadrant in the plane. That is made of one wedge if the extension
is 0, and of two otherwise. ``wedges.py`` computes their probabilities, which generalise Owen's T
function. The functions here take scalars, and ``vmap`` adds batches.

The wedges lie in a plane of two spherical normal or t variables. ``log_survival(q, inverse_df)`` is
log S(q), the log-probability that their squared length exceeds q. For the normal S(q) = exp(−q/2),
and for the t it is (1 + q/ν)^(−ν/2). Against underflow, a region's probability is *scaled*: it is
divided by S at the region's nearest point to the origin.

``half_plane(h, inverse_df)`` holds h as ``distance``, log S(h²) as ``log_scale``, the scaled
P(X > h) as ``scaled_mass``, and P(|X| < h) as ``central_mass``. ``scaled_wedge`` is the scaled
probability of the part of that half-plane above the ray from the origin through the vertex
(h, height). The *score* of x is never a gradient here, but the v with exp(−v²/2) = S(x²).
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
_STUDENT_STEPS = 4  # the first guess of the score is within 0.3, and each step squares the error
_MOST_NEWTON_STEPS = 80  # enough even if each is only a halving of the bracket


class Skewed(NamedTuple):
    """The shape parameters. One that is None takes its simplest value, and costs no work."""

    slant: Array
    extension: Array | None = None  # None is 0: the distribution is not a conditional one
    inverse_df: Array | None = None  # 1/ν; None is the normal

    def mirrored(self, sign: Array) -> "Skewed":
        """Return the shape of sign·X, for a sign of ±1."""
        return self._replace(slant=sign * self.slant)


def farthest(dtype: DTypeLike) -> float:
    """Return the largest |x| that the cdf accepts, at which its formulas' squares stay finite."""
    return float(jnp.finfo(dtype).max) ** 0.25


def _magnitude(x: Array) -> Array:
    """Return |x| with the derivative 1 at 0, plus a tiny offset that gives a wedge a direction.

    A vertex at the origin would define no ray. The offset's square does not yet underflow.
    """
    return jnp.where(x < 0, -x, x) + jnp.finfo(x.dtype).tiny ** 0.4


def _secant(slant: Array) -> Array:
    """Return √(1 + slant²), the secant of the angle whose tangent is the slant."""
    return jnp.sqrt(1 + slant * slant)


def _conditional_limit(limit: Array | None, condition: Array, slant: Array) -> Array:
    """Standardise one limit of the quadrant, given that the other variable equals ``condition``.

    The quadrant's variables, X and −W, have the correlation ρ = −slant/√(1 + slant²). The result is
    (limit − ρ·condition)/√(1 − ρ²) = slant·condition + √(1 + slant²)·limit. The terms that nearly
    cancel for a large slant are subtracted first. A limit of None stands for 0.
    """
    if limit is None:
        return slant * condition
    sign = jnp.where(slant < 0, -1, 1).astype(slant.dtype)
    return slant * (condition + sign * limit) + limit / (_secant(slant) + sign * slant)


def log_symmetric_cdf(x: Array, inverse_df: Array | None) -> Array:
    """Return the log-cdf of Student's t, or of the standard normal if ``inverse_df`` is None."""
    if inverse_df is None:
        return log_ndtr(x)
    tail = half_plane(_magnitude(x), inverse_df)
    complement = 1 - tail.scaled_mass * jnp.exp(tail.log_scale)
    log_scale = jnp.where(x < 0, tail.log_scale, 0)
    return log_scale + quick_log(jnp.where(x < 0, tail.scaled_mass, complement))


def _log_symmetric_density(x: Array, inverse_df: Array | None) -> Array:
    """Return the log-density of Student's t, or of N(0, 1) if ``inverse_df`` is None."""
    if inverse_df is None:
        return log_npdf(x)
    log_peak = quick_log(student.peak_density(inverse_df))  # the log-density at 0
    return log_peak + (1 + inverse_df) * log_survival(x * x, inverse_df)


def _log_selection_probability(shape: Skewed) -> Array | float:
    """Return log P(W + extension > 0), which normalises the distribution."""
    if shape.extension is None:
        return _LOG_HALF
    return log_symmetric_cdf(shape.extension, shape.inverse_df)


def _log_quadrant_derivative(limit: Array, other_limit: Array | None, shape: Skewed) -> Array:
    """Return the log of the derivative of P(X < x, −W < extension) in one of its two limits.

    It is the density at that ``limit``, times the conditional probability that the other variable
    is below ``other_limit``.
    """
    slant, _, r = shape  # r is 1/ν
    conditional_limit = _conditional_limit(other_limit, limit, slant)
    if r is None:
        return log_npdf(limit) + log_ndtr(conditional_limit)
    # Given one variable, the other is a wider t with one more degree of freedom.
    conditional_limit = conditional_limit * jnp.sqrt((1 + r) / (1 + r * limit * limit))
    return _log_symmetric_density(limit, r) + quick_log_t_cdf(conditional_limit, r / (1 + r))


def log_density(x: Array, shape: Skewed) -> Array:
    """Return the log-density at x."""
    return _log_quadrant_derivative(x, shape.extension, shape) - _log_selection_probability(shape)


def _log_of_scaled(log_scale: Array, scaled: Array) -> Array:
    """Return log(scaled·exp(log_scale)), even if rounding has taken ``scaled`` to 0 or below."""
    return log_scale + quick_log(jnp.maximum(scaled, jnp.finfo(scaled.dtype).tiny))


def _log_unextended_cdf(x: Array, slant: Array, inverse_df: Array | None) -> Array:
    """Return the log-cdf for an extension of 0.

    Let h = |x|, and let V be the probability of the wedge with the vertex (h, |slant|·h). With X
    the symmetric variable before selection, the cdf is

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
    """Return log P(X < h, −W < k) by the formula of Owen (1956), which has a wedge for each limit.

        P = [h > 0 and k > 0] − sign(h)·V(|h|, heights[0]) − sign(k)·V(|k|, heights[1])

    V is the probability of the wedge with that vertex, and a limit's height is minus the other
    limit, standardised given it. A wedge whose vertex has a negative height is a half-plane less
    the mirrored wedge. Both vertices are equally far from the origin, so the wedges have one scale.
    Where terms cancel, the relative error is about |slant| rounding errors.
    """
    signs = [jnp.where(limit < 0, -1, 1).astype(limit.dtype) for limit in (h, k)]
    sides = [half_plane(_magnitude(limit), inverse_df) for limit in (h, k)]
    h, k = (sign * side.distance for sign, side in zip(signs, sides, strict=True))
    heights = -_conditional_limit(k, h, slant), -_conditional_limit(h, k, slant)

    def half_plane_term(sign: Array, side: HalfPlane, height: Array) -> tuple[Array, Array]:
        return jnp.where(height < 0, side.log_scale, -jnp.inf), -sign * side.scaled_mass

    def signed_wedge(sign: Array, side: HalfPlane, height: Array) -> Array:
        wedge = scaled_wedge(side, jnp.where(height < 0, -height, height), inverse_df)
        return jnp.where(height < 0, sign, -sign) * wedge

    # Against underflow, each term is a pair: the log of a scale, and a multiple of that scale.
    whole_plane = jnp.where((h > 0) & (k > 0), jnp.zeros_like(h), -jnp.inf), jnp.ones_like(h)
    first_wedge, second_wedge = map(signed_wedge, signs, sides, heights)
    wedges = log_survival(h * h + heights[0] ** 2, inverse_df), first_wedge + second_wedge
    terms = [whole_plane, wedges, *map(half_plane_term, signs, sides, heights)]
    largest = lax.stop_gradient(reduce(jnp.maximum, [log_scale for log_scale, _ in terms]))
    scaled = [multiple * jnp.exp(log_scale - largest) for log_scale, multiple in terms]
    return _log_of_scaled(largest, reduce(jnp.add, scaled))


@jax.jit
def _log_cdf(x: Array, shape: Skewed) -> Array:
    """Compute the log-cdf, without the derivative rule that :func:`log_cdf` adds."""
    slant, extension, inverse_df = shape
    if extension is None:
        return _log_unextended_cdf(x, slant, inverse_df)
    return _log_quadrant(x, extension, slant, inverse_df) - _log_selection_probability(shape)


@jax.custom_jvp
def log_cdf(x: Array, shape: Skewed) -> Array:
    """Return log P(X ≤ x), for an |x| of at most :func:`farthest`."""
    return _log_cdf(x, shape)


def _change_with_shape(x: Array, shape: Skewed, log_mass: Array, tangent_shape: Skewed) -> Array:
    """Return the first-order change in the log-cdf when the shape changes by ``tangent_shape``.

    ``log_mass`` is the log-cdf at x. The derivatives in the slant and in the extension have closed
    forms. That in 1/ν has none, and is taken by automatic differentiation.
    """
    slant, extension, inverse_df = shape
    log_selection = _log_selection_probability(shape)
    change = jnp.zeros_like(log_mass)
    if _is_perturbed(tangent_shape.slant):
        # By Plackett's identity, the quadrant's derivative in the slant is −S/(2π·(1 + slant²)),
        # with S taken at its vertex.
        height = _conditional_limit(extension, x, slant)
        log_at_vertex = log_survival(x * x + height * height, inverse_df)
        vertex_ratio = jnp.exp(log_at_vertex - log_selection - log_mass)
        derivative = vertex_ratio / (2 * math.pi * (1 + slant * slant))
        change -= derivative * tangent_shape.slant
    if extension is not None and _is_perturbed(tangent_shape.extension):
        log_derivative = _log_quadrant_derivative(extension, x, shape)
        quadrant_derivative = jnp.exp(log_derivative - log_selection - log_mass)
        log_hidden_density = _log_symmetric_density(extension, inverse_df)
        selection_derivative = jnp.exp(log_hidden_density - log_selection)
        change += (quadrant_derivative - selection_derivative) * tangent_shape.extension
    if _is_perturbed(tangent_shape.inverse_df):
        derivative = jax.jacfwd(lambda r: _log_cdf(x, Skewed(slant, extension, r)))(inverse_df)
        change += derivative * tangent_shape.inverse_df
    return change


def _is_perturbed(tangent: Array | None) -> TypeGuard[Array]:
    """Tell whether a tangent may be nonzero, so that its term has to be computed."""
    return tangent is not None and not isinstance(tangent, SymbolicZero)


def _log_cdf_jvp(
    primals: tuple[Array, Skewed], tangents: tuple[Array, Skewed]
) -> tuple[Array, Array]:
    x, shape = primals
    value = log_cdf(x, shape)
    change = _change_with_shape(x, shape, value, tangents[1])
    if _is_perturbed(tangents[0]):
        change += jnp.exp(log_density(x, shape) - value) * tangents[0]
    return value, change


# With symbolic zeros, the rule skips the parameters that are not being differentiated.
log_cdf.defjvp(_log_cdf_jvp, symbolic_zeros=True)


def _to_score(x: Array, inverse_df: Array | None) -> Array:
    """Return the score v of x, where v² = ν·log(1 + x²/ν). The score of a t is nearly normal."""
    return x if inverse_df is None else student.to_near_normal(x, inverse_df)


def _from_score(score: Array, inverse_df: Array | None) -> Array:
    """Return the x that has this score, which inverts :func:`_to_score`."""
    return score if inverse_df is None else student.from_near_normal(score, inverse_df)[0]


def rough_median(shape: Skewed) -> Array:
    """Return a value with a fair share of the probability on each side of it.

    It is the centre of X given a typical value of W. Callers use it to tell which tail is the
    smaller.
    """
    slant, extension, inverse_df = shape
    cutoff = jnp.zeros_like(slant) if extension is None else -extension
    # This is a rule of thumb for the median distance of W beyond the point where it is cut off.
    past_cutoff = _HALF_NORMAL_MEDIAN / (1 + jnp.abs(cutoff))
    if inverse_df is not None:  # a t's tail goes on for longer
        past_cutoff += _HALF_NORMAL_MEDIAN * inverse_df * jnp.maximum(cutoff, 0)
    return slant / _secant(slant) * (jnp.maximum(cutoff, 0) + past_cutoff)


def _rough_quantile(log_mass: Array, shape: Skewed) -> Array:
    """Return a first guess of the quantile at the log-probability ``log_mass``.

    X is a multiple of W plus noise. The distances of their quantiles from their medians are added
    in squares. That is exact if W is never cut off, and for a slant of 0 or of ±∞.
    """
    slant, extension, inverse_df = shape
    log_selection = _LOG_HALF if extension is None else log_ndtr(_to_score(extension, inverse_df))
    # A low X goes with a low W if the slant is positive, and with a high W otherwise. This is the
    # log-probability above that W. `log_complement` turns log p into log(1 − p).
    log_beyond = jnp.where(slant > 0, log_complement(log_mass), log_mass)
    # The upper tail probabilities of W's median and quantile after selection, and of the noise.
    log_tails = jnp.stack(
        [log_selection + jnp.full_like(slant, _LOG_HALF), log_selection + log_beyond, log_mass]
    )
    # `rough_isf_exp` approximates the normal value that is exceeded with a given log-probability.
    median, hidden_quantile, noise = _from_score(rough_isf_exp(log_tails), inverse_df)
    if inverse_df is not None:  # a t's noise grows with W
        noise *= jnp.sqrt(1 + inverse_df * median * median)
    deviation = jnp.sqrt(jnp.square(slant * (median - hidden_quantile)) + noise * noise)
    return (slant * median - deviation) / _secant(slant)


def student_isf(log_tail: Array, inverse_df: Array) -> Array:
    """Return the value that Student's t, with ν ≥ 1, exceeds with log-probability ``log_tail``.

    The probability must be at most ½. Without a slant, the first guess is so good that Newton's
    method needs no safeguard.
    """

    def step(score: Array, _: None) -> tuple[Array, None]:
        t, log_stretch = student.from_near_normal(score, inverse_df)
        log_survival_at_t = log_symmetric_cdf(-t, inverse_df)
        # The score has the density peak·exp(log_stretch − score²/2), where `peak` is the t's
        # density at 0.
        peak = student.peak_density(inverse_df)
        hazard = peak * jnp.exp(log_stretch - score**2 / 2 - log_survival_at_t)
        return score + (log_survival_at_t - log_tail) / hazard, None

    score, _ = lax.scan(step, rough_isf_exp(log_tail), length=_STUDENT_STEPS)
    return _from_score(score, inverse_df)


class _Search(NamedTuple):
    """The state of Newton's method for a quantile, on the scale of :func:`_to_score`."""

    score: Array  # the next value to try
    excess: Array  # the log-cdf at the last trial, less its target
    low: Array  # the root is known to lie between `low` and `high`
    high: Array
    is_settled: Array
    step_count: Array


@jax.custom_jvp
def quantile(log_mass: Array, shape: Skewed) -> Array:
    """Return the x at which :func:`log_cdf` is ``log_mass``, which is finite and at most log ½.

    Newton's method is applied to √(−log cdf), which is nearly linear in the tail. Where a step
    would leave the bracket that is known to hold the root, the bracket is bisected.
    """
    inverse_df = shape.inverse_df
    float_info = jnp.finfo(log_mass.dtype)
    tolerance = float_info.eps**0.45  # one more step follows, which squares the error

    def step(search: _Search) -> _Search:
        x = _from_score(search.score, inverse_df)
        value = jnp.minimum(_log_cdf(x, shape), -float_info.eps)
        slope = jnp.exp(log_density(x, shape) - value)
        if inverse_df is not None:  # times the derivative of x in its score
            square = inverse_df * x * x
            # `log1p_ratio(s)` is log(1 + s)/s.
            slope *= (1 + square) * jnp.sqrt(student.log1p_ratio(square))
        is_below = value < log_mass
        low = jnp.where(is_below, search.score, search.low)
        high = jnp.where(is_below, search.high, search.score)
        root = jnp.sqrt(-value)
        target_root = jnp.sqrt(-log_mass)
        newton = search.score + 2 * root * (root - target_root) / slope
        is_close = jnp.abs(value / log_mass - 1) < tolerance
        is_inside = (newton >= low) & (newton <= high)
        fallback = jnp.where(is_close, search.score, (low + high) / 2)
        score = jnp.where(is_inside, newton, fallback)
        is_settled = is_close | ~(jnp.abs(score - search.score) > 0)  # or it cannot move
        return _Search(score, value - log_mass, low, high, is_settled, search.step_count + 1)

    def is_unfinished(search: _Search) -> Array:
        return ~search.is_settled & (search.step_count < _MOST_NEWTON_STEPS)

    # At the score `reach`, S equals the target probability times that of the selection. Either tail
    # beyond it holds less than that, so the root lies between −reach and reach.
    reach = jnp.sqrt(-2 * (log_mass + _log_selection_probability(shape)))
    guess = _to_score(_rough_quantile(log_mass, shape), inverse_df)  # NaN if it overflows
    guess = jnp.clip(jnp.nan_to_num(guess), -reach, reach)
    start = _Search(
        guess, jnp.zeros_like(guess), -reach, reach, jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    )
    settled = lax.while_loop(is_unfinished, step, start)
    x = _from_score(settled.score, inverse_df)
    if inverse_df is None:
        return x
    # `_from_score` goes no further than about the farthest point. Beyond it the cdf falls as
    # |x|^−ν, so the remaining excess is removed by the factor exp(excess/ν).
    is_stopped = inverse_df * settled.score**2 / 2 > math.log(farthest(x.dtype))
    return x * jnp.exp(jnp.where(is_stopped, inverse_df * settled.excess, 0))


def _quantile_jvp(
    primals: tuple[Array, Skewed], tangents: tuple[Array, Skewed]
) -> tuple[Array, Array]:
    # Differentiate the equation log_cdf(x, shape) = log_mass implicitly.
    log_mass, shape = primals
    x = quantile(log_mass, shape)
    change = -_change_with_shape(x, shape, log_mass, tangents[1])
    if _is_perturbed(tangents[0]):
        change += tangents[0]
    return x, change * jnp.exp(log_mass - log_density(x, shape))


quantile.defjvp(_quantile_jvp, symbolic_zeros=True)
