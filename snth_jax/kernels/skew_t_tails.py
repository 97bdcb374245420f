"""The cdf and quantiles of a one-component extended skew-t, and draws of any.

The density is integrated on the scale where a t is nearly normal. The range is cut at the centre
and around the skew's edge, and a tanh-sinh rule resolves each piece's ends: about 1e-9, relative.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.kernels import quadrature
from snth_jax.kernels.extended_t import ExtendedT
from snth_jax.kernels.sampling import truncated_of
from snth_jax.kernels.skew_t import given_distance
from snth_jax.special import student
from snth_jax.special.batches import over_batch
from snth_jax.special.elementary import log1mexp
from snth_jax.special.linalg import cholesky, full_precision
from snth_jax.special.normal import log_ndtr, log_npdf, ndtri_exp
from snth_jax.special.shapes import Scalar

_STEPS = np.linspace(-2.8, 2.8, 56)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi * np.cosh(_STEPS) * _NODES * _NODES[::-1] * (_STEPS[1] - _STEPS[0])
_EDGE_WIDTHS = (-7, 0, 7)  # cuts around the skew's edge, which a normal law has crossed by then
_REACH = 8.5  # beyond the last cut, φ falls by e⁻³⁶ within it
_MAX_NEWTON_STEPS = 60
_LEAST_INVERSE_DF = 1e-12  # keeps the root differentiable at the normal limit

_Shape = tuple[Scalar, Scalar, Scalar]  # the correlation with W, the extension, and 1/ν


def _log_density(v: Array, shape: _Shape) -> Array:
    """The log-density of one standardised column, on the scale where a t is nearly normal."""
    delta, extension, r = shape
    t, log_stretch = student.from_near_normal(v, r)
    given, growth = given_distance(t * t, r, 1.0)
    skewing = student.log_t_cdf(
        (extension + delta * t) * lax.rsqrt(growth * (1 - delta * delta)), given
    )
    return (
        log_npdf(v)
        + log_stretch
        + skewing
        + student.log_constant(r, 1.0)
        - student.log_t_cdf(extension, r)
    )


def _center(shape: _Shape) -> Scalar:
    """A value with a fair share of the mass on each side."""
    delta, extension, r = shape
    rare = jnp.maximum(-extension, 0)
    return student.to_near_normal(
        delta * (rare + 0.7 * jnp.hypot(1, r * rare) / (1 + jnp.abs(extension))), r
    )


def _log_below(v: Scalar, shape: _Shape) -> Scalar:
    delta, extension, r = fixed = lax.stop_gradient(shape)
    steepness = jnp.where(jnp.abs(delta) < 0.5, jnp.inf, delta)
    sides = jnp.asarray(_EDGE_WIDTHS, v.dtype) * jnp.sqrt(1 - delta * delta)
    edge = student.to_near_normal((sides - extension) / steepness, r)
    # Distances below v, so that only v moves the nodes.
    top = lax.stop_gradient(v)
    cuts = jnp.sort(jnp.maximum(top - jnp.append(edge, jnp.minimum(_center(fixed), 0)), 0))
    starts = jnp.append(0.0, cuts)[:, None]
    widths = jnp.diff(jnp.concatenate([starts[:, 0], cuts[-1:] + _REACH]))[:, None]
    nodes, weights = (jnp.asarray(a[None], v.dtype) for a in (_NODES, _WEIGHTS))
    return jax.nn.logsumexp(
        _log_density(v - starts - widths * nodes, shape) + jnp.log(widths * weights)
    )


def _shape(law: ExtendedT, sign: Any = 1) -> _Shape:
    return sign * law.lean[0] * lax.rsqrt(law.omega[0, 0]), law.extension, law.inverse_df


def log_tails(law: ExtendedT, y: Array) -> tuple[Scalar, Scalar]:
    """log cdf and log sf. The smaller is integrated, and the other is its complement."""
    beyond = jnp.abs(y[0]) > jnp.finfo(y.dtype).max ** 0.25  # its square could overflow
    x = (jnp.where(beyond, 0.0, y[0]) - law.loc[0]) * lax.rsqrt(law.omega[0, 0])
    v = student.to_near_normal(x, law.inverse_df)
    sign = jnp.where(jnp.where(beyond, y[0] > 0, v > _center(_shape(law))), -1, 1).astype(y.dtype)
    near = jnp.where(beyond, -jnp.inf, _log_below(sign * v, _shape(law, sign)))
    far = log1mexp(near)
    return jnp.where(sign > 0, near, far), jnp.where(sign > 0, far, near)


@jax.custom_jvp
def _solve(log_mass: Scalar, shape: _Shape) -> Scalar:
    """The v with this log-probability below it, by Newton steps kept inside their bracket."""
    tolerance = jnp.finfo(log_mass.dtype).eps ** 0.5

    def step(state: Any) -> Any:
        v, low, high, _, count = state
        value = _log_below(v, shape)
        low, high = jnp.where(value < log_mass, v, low), jnp.where(value < log_mass, high, v)
        rate = jnp.exp(_log_density(v, shape) - value)
        # On the scale of normal scores the equation is nearly linear.
        score, target = ndtri_exp(jnp.minimum(jnp.stack([value, log_mass]), -1e-6))
        newton = v + (target - score) * jnp.exp(log_npdf(score) - value) / rate
        error = jnp.abs(value / log_mass - 1)
        inside = ((newton > low) & (newton < high)) | (error < tolerance)
        return jnp.where(inside, newton, (low + high) / 2), low, high, error, count + 1

    center = _center(shape)
    reach = jnp.abs(center) + jnp.sqrt(-2 * (log_mass + student.log_t_cdf(*shape[1:]))) + _REACH
    start = center, -reach, reach, jnp.ones_like(log_mass), jnp.zeros((), jnp.int32)
    return lax.while_loop(lambda s: (s[3] > tolerance) & (s[4] < _MAX_NEWTON_STEPS), step, start)[0]


@_solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    v, shape = _solve(*primals), primals[1]
    moved = jax.jvp(partial(_log_below, v), (shape,), (tangents[1],))[1]
    return v, (tangents[0] - moved) * jnp.exp(primals[0] - _log_density(v, shape))


def quantile(law: ExtendedT, pair: Array) -> Scalar:
    """The value at a pair: a log-probability, at most log ½, and its side (1 below, −1 above)."""
    (log_mass, sign), inside = pair, pair[0] > -jnp.inf
    v = _solve(jnp.where(inside, log_mass, -1.0), _shape(law, sign))
    y = (
        law.loc[0]
        + jnp.sqrt(law.omega[0, 0]) * sign * student.from_near_normal(v, law.inverse_df)[0]
    )
    return jnp.where(jnp.isnan(log_mass), jnp.nan, jnp.where(inside, y, -sign * jnp.inf))


def nodes(law: ExtendedT) -> tuple[Array, Array]:
    """Values and weights that integrate a law whose extension is 0, so that its edge lies at 0."""
    shape = _shape(law)
    width, reach = jnp.sqrt(1 - shape[0] ** 2), float(quadrature.REACH)
    v, log_spacing = quadrature.around_edge(width, -reach, reach)
    t = student.from_near_normal(v, law.inverse_df)[0]
    weights = jax.nn.softmax(_log_density(v, shape) + log_spacing)
    return law.loc[0] + jnp.sqrt(law.omega[0, 0]) * t, weights


def _draw(law: ExtendedT, uniform: Array, normal: Array, log_mixing: Array) -> Array:
    """W by its quantile, and then the rest, which given W is a t with one more degree."""
    r, zero = law.inverse_df, jnp.zeros(1, uniform.dtype)
    log_above = jnp.log(uniform[0]) + student.log_t_cdf(law.extension, r)
    plain, small = ExtendedT(zero, 1 + zero[None], zero, zero[0], r), log_above < -np.log(2).item()
    hidden = quantile(
        plain,
        jnp.stack([jnp.where(small, log_above, log1mexp(log_above)), jnp.where(small, -1.0, 1.0)]),
    )
    noise = cholesky(law.omega - jnp.outer(law.lean, law.lean)) @ normal
    stretch = jnp.sqrt(given_distance(hidden * hidden, r, 1.0)[1]) * jnp.exp(-0.5 * log_mixing[0])
    return law.loc + law.lean * hidden + noise * stretch


@partial(jax.jit, static_argnames="shape")
@full_precision
def sample(key: Array, law: ExtendedT, shape: tuple[int, ...]) -> Array:
    """Draws of the given sample and batch shape."""
    keys, dtype, r = jax.random.split(key, 3), law.loc.dtype, law.inverse_df
    uniform = jax.random.uniform(keys[0], (*shape, 1), dtype, jnp.finfo(dtype).eps)
    normal = jax.random.normal(keys[1], (*shape, law.loc.shape[-1]), dtype)
    half_df = (1 + 1 / jnp.where(r > 0, r, 1.0)) / 2
    log_mixing = jax.random.loggamma(keys[2], half_df, shape, dtype) - jnp.log(half_df)
    return over_batch(
        _draw, law, uniform, normal, jnp.where(r > 0, log_mixing, 0.0)[..., None], group=256
    )


def from_normal(law: ExtendedT, normal: Array) -> tuple[Array, Array]:
    """The row that p + 2 standard normal numbers stand for, and its log-weight.

    The quantile of the χ²/ν that divides the row has no derivative in ν. So its logarithm x comes
    from a simple map with the same tails, and the weight makes up the difference.
    """
    eta = normal[1] * jnp.sqrt(2 * law.inverse_df + _LEAST_INVERSE_DF)
    below = jnp.minimum(eta, 0)
    x = eta * (1 - below / 2)
    small = jnp.abs(x) < 0.03  # the series' remainder is then below 3e-7
    large = jnp.where(small, 1.0, x)
    excess = jnp.where(small, 0.5 + x / 6 + x * x / 24, (jnp.expm1(large) - large) / large**2)
    log_weight = normal[1] ** 2 * (0.5 - excess * (1 - below / 2) ** 2) + jnp.log1p(-below)
    mean = law.extension * jnp.exp(x / 2)
    noise = cholesky(law.omega - jnp.outer(law.lean, law.lean)) @ normal[2:]
    row = law.lean * (truncated_of(normal[0], mean) - mean) + noise
    return law.loc + row * jnp.exp(-x / 2), log_weight + log_ndtr(mean)
