"""Student's t in terms of r = 1/ν: differentiable in r, and smooth at the normal limit r = 0.

Much of this file uses the change of variables v² = ν·log(1 + t²/ν). The density of v is
proportional to φ(v)·stretch(r·v²), where φ is the standard normal density and stretch(s) = √(s/(1 −
e⁻ˢ)). So v is nearly normal for every ν.

``horner`` evaluates a polynomial, ``apply`` is a matrix product, and ``log_npdf`` is log φ.
``stored_apart`` returns its argument, and only affects where XLA stores it.
"""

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

# Polynomials have their highest power first. The correction in Stirling's series for log Γ(z) is
# 1/z times this polynomial in 1/z².
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# log(Γ(z + ½)/(Γ(z)·√z)) is 1/z times this polynomial in 1/z², for a large z.
_PEAK_SERIES = (691 / 180224, -31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8)
_RECURRENCE_STEPS = 8  # from ν to ν + 2, after which z = ν/2 is large enough for that series
_NEARLY_NORMAL = 0.04  # below this r, where ν > 25, a difference of log-gammas cancels

# Below this x, log(1 + x)/x is this polynomial in x.
_SMALL = 0.01
_LOG_SERIES = [(-1) ** k / (k + 1) for k in range(7, -1, -1)]

# Below this s, 1 − e⁻ˢ cancels, and s/(1 − e⁻ˢ) is 1 + s/2 + s² times this polynomial in s².
_SLIGHT_STRETCH = 0.05
_STRETCH_SERIES = (1 / 30240, -1 / 720, 1 / 12)


@jax.custom_jvp
def log1p_ratio(x: Array) -> Array:
    """Return log(1 + x)/x to 1e-14. Near 0 it is a series, whose remainder is below 2e-17."""
    is_small = x < _SMALL
    series = horner(_LOG_SERIES, jnp.where(is_small, x, 0.0))
    safe_x = jnp.where(is_small, 1.0, x)
    # With the division last, XLA stores the result, and does not repeat the work for each column.
    return jnp.where(is_small, series, quick_log(1 + safe_x)) / safe_x


@log1p_ratio.defjvp
def _log1p_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    ratio = log1p_ratio(x)
    is_small = x < _SMALL
    series = horner(np.polyder(_LOG_SERIES).tolist(), jnp.where(is_small, x, 0.0))
    slope = jnp.where(is_small, series, 1 / (1 + x) - ratio) / jnp.where(is_small, 1.0, x)
    return ratio, slope * tangents[0]


def log_constant(r: Array, size: Array | float) -> Array:
    """Return the log of the t's normalising constant over the normal's, in ``size`` dimensions.

    That is log Γ((ν + size)/2) − log Γ(ν/2) − (size/2)·log(ν/2). For ν > 25 the two log-gammas
    cancel, so their Stirling series are subtracted instead.
    """
    is_nearly_normal = r < _NEARLY_NORMAL
    half_df = 0.5 / jnp.where(is_nearly_normal, 1.0, r)
    direct = gammaln(half_df + size / 2) - gammaln(half_df) - size / 2 * jnp.log(half_df)
    r = jnp.where(is_nearly_normal, r, 0.0)
    inverse_half_df = 2 * r
    inverse_half_total = 2 * r / (1 + size * r)
    total_correction = inverse_half_total * horner(_STIRLING, inverse_half_total**2)
    df_correction = inverse_half_df * horner(_STIRLING, inverse_half_df**2)
    series = total_correction - df_correction
    leading = size / 2 * (log1p_ratio(size * r) - 1) + (size - 1) / 2 * jnp.log1p(size * r)
    return jnp.where(is_nearly_normal, leading + series, direct)


def peak_density(r: Array) -> Array:
    """Return the density of Student's t at 0, to 1e-13, without a gamma function or a logarithm.

    Eight steps of the recurrence from ν to ν + 2 lead to a ν at which Stirling's series is short.
    """
    # The density at 0 is Γ((ν + 1)/2)/(Γ(ν/2)·√(πν)). Each step contributes a factor
    # (ν + 2k)/(ν + 2k + 1) to the ratio of the two gammas.
    even = reduce(jnp.multiply, [1 + 2 * k * r for k in range(_RECURRENCE_STEPS)])
    odd = reduce(jnp.multiply, [1 + (2 * k + 1) * r for k in range(_RECURRENCE_STEPS)])
    growth = 1 + 2 * _RECURRENCE_STEPS * r
    inverse_half_df = 2 * r / growth
    series = inverse_half_df * horner(_PEAK_SERIES, inverse_half_df**2)
    return jnp.exp(series) * jnp.sqrt(growth / (2 * np.pi)) * even / odd


def _stretch(s: Array) -> Array:
    """Return √(s/(1 − e⁻ˢ)). Near 0 it uses a series, whose remainder is below 4e-17."""
    is_small = s < _SLIGHT_STRETCH
    safe_s = jnp.where(is_small, 1.0, s)
    series = 1 + s / 2 + s * s * horner(_STRETCH_SERIES, jnp.where(is_small, s * s, 0))
    return jnp.sqrt(jnp.where(is_small, series, safe_s / (1 - jnp.exp(-safe_s))))


def _stretch_slope(s: Array, stretch: Array) -> Array:
    """Return the derivative of :func:`_stretch` at s, given its value there.

    Near 0 it uses a series, whose remainder is below 1e-15.
    """
    is_small = s < _SLIGHT_STRETCH
    large_s = jnp.where(is_small, 1.0, s)
    small_s = jnp.where(is_small, s, 0.0)
    series = 1 / 2 - small_s * horner(_STRETCH_SERIES, small_s * small_s)
    return stretch / 2 * jnp.where(is_small, series, 1 + (1 - stretch * stretch) / large_s)


def to_near_normal(t: Array, r: Array) -> Array:
    """Transform a t variable to the nearly normal v of the same sign, with v² = ν·log(1 + t²/ν)."""
    return t * jnp.sqrt(log1p_ratio(r * t * t))


def from_near_normal(v: Array, r: Array) -> tuple[Array, Array]:
    """Invert :func:`to_near_normal`, and return t and log stretch(r·v²).

    The latter, plus ``log_constant(r, 1)``, is the log of v's density over φ(v). It is the
    importance weight that turns a normal draw of v into a draw of t.
    """
    s = r * v * v
    stretch = _stretch(s)
    largest_exponent = np.log(np.finfo(v.dtype).max) / 4  # so that t² stays finite
    t = v * jnp.exp(jnp.minimum(s / 2, largest_exponent)) / stretch
    return t, quick_log(stretch)


def _tail_integral(start: Array, r: Array) -> tuple[Array, Array]:
    """Return ∫ stretch(r·v²)·φ(v)/φ(start) dv over v > start, and its derivative in r.

    Both arguments are vectors. The integral is taken by a Gauss–Legendre rule.
    """
    length = 64 / (start + jnp.sqrt(start * start + 64))  # beyond it φ has fallen by e⁻³²
    nodes = jnp.asarray((_NODES + 1) / 2, start.dtype)
    weights = jnp.asarray(_WEIGHTS / 2, start.dtype)
    offset = length[None] * nodes[:, None]
    square = jnp.square(start[None] + offset)
    density_ratio = jnp.exp(-offset * (start[None] + offset / 2))
    stretch = stored_apart(_stretch(r[None] * square))
    density_ratio = stored_apart(density_ratio)
    slope = square * _stretch_slope(r[None] * square, stretch)
    integral = length * apply(weights, stretch * density_ratio)
    return integral, length * apply(weights, slope * density_ratio)


@jax.custom_jvp
def _log_tail_integral(start: Array, r: Array) -> Array:
    """Return the logarithm of :func:`_tail_integral`.

    It has a derivative rule, since differentiating the quadrature would cost three times as much.
    """
    return quick_log(_tail_integral(start, r)[0])


@_log_tail_integral.defjvp
def _log_tail_integral_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    start, r = primals
    integral, along_r = _tail_integral(start, r)
    # The first term comes from dividing by φ(start), and the second from moving the lower limit.
    along_start = start - _stretch(r * start * start) / integral
    return quick_log(integral), along_start * tangents[0] + along_r / integral * tangents[1]


def log_t_cdf(x: Array, r: Array) -> Array:
    """Return the log-cdf of Student's t for ν = 1/r ≥ 1, to about 1e-12.

    On the scale of :func:`to_near_normal` the density is nearly Gaussian for every ν, so one
    Gauss–Legendre rule integrates the tail. Each x may have its own ν.
    """
    constant = log_constant(r, 1.0)
    x, r = jnp.broadcast_arrays(x, r)
    start = to_near_normal(jnp.where(x < 0, -x, x), r)
    log_integral = _log_tail_integral(start.ravel(), r.ravel()).reshape(x.shape)
    log_tail = jnp.broadcast_to(constant, x.shape) + log_npdf(start) + log_integral
    return jnp.where(x < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))
