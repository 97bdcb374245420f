"""Student's t in terms of r = 1/ν: differentiable in r, and smooth at the normal limit r = 0."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from snth_jax.special.elementary import horner, quick_log, stored_apart
from snth_jax.special.linalg import apply
from snth_jax.special.normal import log_npdf

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# log(Γ(z + ½)/(Γ(z)·√z)) is 1/z times this polynomial in 1/z², for a large z.
_PEAK_SERIES = (691 / 180224, -31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8)
_RECURRENCE_STEPS = 8
_SMALL, _LOG_SERIES = 0.01, [(-1) ** k / (k + 1) for k in range(7, -1, -1)]
# Below this s, 1 − e⁻ˢ cancels, and s/(1 − e⁻ˢ) is 1 + s/2 + s² times this polynomial in s².
_SLIGHT_STRETCH, _STRETCH_SERIES = 0.05, (1 / 30240, -1 / 720, 1 / 12)


@jax.custom_jvp
def log1p_ratio(x: Array) -> Array:
    """log(1 + x)/x, which is 1 at 0, to 1e-14. The series' remainder is below 2e-17."""
    small = x < _SMALL
    series = horner(_LOG_SERIES, jnp.where(small, x, 0.0))
    large = jnp.where(small, 1.0, x)
    # With the division last, XLA stores the result, and does not repeat the work for each column.
    return jnp.where(small, series, quick_log(1 + large)) / large


@log1p_ratio.defjvp
def _log1p_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), ratio = primals, log1p_ratio(*primals)
    small = x < _SMALL
    series = horner(np.polyder(_LOG_SERIES).tolist(), jnp.where(small, x, 0.0))
    slope = jnp.where(small, series, 1 / (1 + x) - ratio) / jnp.where(small, 1.0, x)
    return ratio, slope * tangents[0]


def log_constant(r: Array, size: Array | float) -> Array:
    """The log of the t's normalising constant over the normal's, in ``size`` dimensions.

    For ν > 25 the two log-gammas cancel, so their Stirling series are subtracted instead.
    """
    near_normal = r < 0.04
    half_df = 0.5 / jnp.where(near_normal, 1.0, r)
    direct = gammaln(half_df + size / 2) - gammaln(half_df) - size / 2 * jnp.log(half_df)
    r = jnp.where(near_normal, r, 0.0)
    wide = 2 * r
    narrow = 2 * r / (1 + size * r)
    series = narrow * horner(_STIRLING, narrow**2) - wide * horner(_STIRLING, wide**2)
    leading = size / 2 * (log1p_ratio(size * r) - 1) + (size - 1) / 2 * jnp.log1p(size * r)
    return jnp.where(near_normal, leading + series, direct)


def peak_density(r: Array) -> Array:
    """The density of Student's t at 0, to 1e-13. It needs no gamma function and no logarithm.

    Eight steps of the recurrence from ν to ν + 2 lead to where Stirling's series is short.
    """
    even = reduce(jnp.multiply, [1 + 2 * k * r for k in range(_RECURRENCE_STEPS)])
    odd = reduce(jnp.multiply, [1 + (2 * k + 1) * r for k in range(_RECURRENCE_STEPS)])
    growth = 1 + 2 * _RECURRENCE_STEPS * r
    inverse_half_df = 2 * r / growth
    series = inverse_half_df * horner(_PEAK_SERIES, inverse_half_df**2)
    return jnp.exp(series) * jnp.sqrt(growth / (2 * np.pi)) * even / odd


def _stretch(s: Array) -> Array:
    """√(s/(1 − e⁻ˢ)). The series' remainder is below 4e-17."""
    small = s < _SLIGHT_STRETCH
    large = jnp.where(small, 1.0, s)
    series = 1 + s / 2 + s * s * horner(_STRETCH_SERIES, jnp.where(small, s * s, 0))
    return jnp.sqrt(jnp.where(small, series, large / (1 - jnp.exp(-large))))


def _stretch_slope(s: Array, stretch: Array) -> Array:
    """The derivative of :func:`_stretch`, given its value. The series' remainder is below 1e-15."""
    small = s < _SLIGHT_STRETCH
    large = jnp.where(small, 1.0, s)
    little = jnp.where(small, s, 0.0)
    series = 1 / 2 - little * horner(_STRETCH_SERIES, little * little)
    return stretch / 2 * jnp.where(small, series, 1 + (1 - stretch * stretch) / large)


def to_near_normal(t: Array, r: Array) -> Array:
    """v with v² = ν·log(1 + t²/ν), on which a t variable is nearly normal."""
    return t * jnp.sqrt(log1p_ratio(r * t * t))


def from_near_normal(v: Array, r: Array) -> tuple[Array, Array]:
    """The t behind v; and the log of v's density over φ(v), less :func:`log_constant`."""
    s = r * v * v
    stretch, most = _stretch(s), np.log(np.finfo(v.dtype).max) / 4  # so that t² stays finite
    return v * jnp.exp(jnp.minimum(s / 2, most)) / stretch, quick_log(stretch)


def _beyond(start: Array, r: Array) -> tuple[Array, Array]:
    """∫ stretch(r·v²)·φ(v)/φ(start) over v > start, and its derivative in r."""
    length = 64 / (start + jnp.sqrt(start * start + 64))  # beyond it φ has fallen by e⁻³²
    nodes, weights = (jnp.asarray(a / 2, start.dtype) for a in (_NODES + 1, _WEIGHTS))
    offset = length[None] * nodes[:, None]
    square = jnp.square(start[None] + offset)
    fall = jnp.exp(-offset * (start[None] + offset / 2))
    stretch = stored_apart(_stretch(r[None] * square))
    fall = stored_apart(fall)
    slope = square * _stretch_slope(r[None] * square, stretch)
    return length * apply(weights, stretch * fall), length * apply(weights, slope * fall)


@jax.custom_jvp
def _log_beyond(start: Array, r: Array) -> Array:
    """Its logarithm. Differentiating the rule itself would cost three times as much."""
    return quick_log(_beyond(start, r)[0])


@_log_beyond.defjvp
def _log_beyond_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (start, r), (integral, along_r) = primals, _beyond(*primals)
    along_start = start - _stretch(r * start * start) / integral
    return quick_log(integral), along_start * tangents[0] + along_r / integral * tangents[1]


def log_t_cdf(x: Array, r: Array) -> Array:
    """The log-cdf of Student's t for ν = 1/r ≥ 1, to about 1e-12.

    With v² = ν·log(1 + t²/ν) the density becomes φ(v)·√(s/(1 − e⁻ˢ)), s = v²/ν. That is nearly
    Gaussian for every ν, so one Gauss–Legendre rule integrates the tail.
    """
    constant = log_constant(r, 1.0)
    x, r = jnp.broadcast_arrays(x, r)
    start = to_near_normal(jnp.where(x < 0, -x, x), r)
    beyond = _log_beyond(start.ravel(), r.ravel()).reshape(x.shape)
    log_tail = jnp.broadcast_to(constant, x.shape) + log_npdf(start) + beyond
    return jnp.where(x < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))
