"""The cdf, survival function and quantiles of a one-component law (Prop. 2).

A conditional law is ``extended``, and needs a bivariate normal probability. Any other has the
skew-normal's own formulas, which are many times quicker.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.kernels import quadrature
from snth_jax.kernels.extended import Extended, from_latent, to_latent
from snth_jax.special import skew_normal
from snth_jax.special.bivariate import log_bivariate_cdf
from snth_jax.special.elementary import log1mexp
from snth_jax.special.linalg import row_norms
from snth_jax.special.normal import gap, log_ndtr, log_npdf
from snth_jax.special.shapes import Scalar

Triple = tuple[Array, Array, Array]
_MAX_NEWTON_STEPS = 100


def _log_below(x: Scalar, slope: Scalar, extension: Scalar) -> Scalar:
    """log P(slope·V + N(0, 1) ≤ x), with V as in :class:`Extended`."""
    limit = (x - slope * extension) / jnp.hypot(1, slope)
    return log_bivariate_cdf(extension, limit, -slope) - log_ndtr(extension)


def _log_density(x: Scalar, slope: Scalar, extension: Scalar) -> Scalar:
    """The log of that probability's derivative in x."""
    spread = jnp.hypot(1, slope)
    skewing = log_ndtr(jnp.stack([(extension + slope * x) / spread, extension]))
    return log_npdf((x - slope * extension) / spread) - jnp.log(spread) + skewing[0] - skewing[1]


def log_tails(law: Extended, y: Array, extended: bool = True) -> tuple[Array, Array]:
    """log cdf and log sf. The smaller is integrated, and the other is its complement."""
    deviation = law.factor[0, 0]
    x, slope = ((to_latent(law, y) - law.shift) / deviation)[0], law.skew[0] / deviation
    beyond = jnp.abs(x) > jnp.finfo(x.dtype).max ** 0.5  # the square overflows: probability 0
    sign = jnp.where(x > slope * gap(law.extension), -1, 1).astype(x.dtype)
    x, slope = sign * jnp.where(beyond, -sign, x), sign * slope
    if extended:
        near = _log_below(x, slope, law.extension)
    else:
        near = skew_normal.log_cdf(x / jnp.hypot(1, slope), slope)
    near = jnp.where(beyond, -jnp.inf, near)
    far = log1mexp(near)
    return jnp.where(sign > 0, near, far), jnp.where(sign > 0, far, near)


@jax.custom_jvp
def _solve(log_mass: Scalar, slope: Scalar, extension: Scalar) -> Array:
    """The x at which ``_log_below`` is ``log_mass``.

    That function is concave, so after one step Newton's method rises to the root monotonically.
    """
    tolerance = jnp.finfo(log_mass.dtype).eps ** 0.6  # the next error is its square

    def step(state: Triple) -> Triple:
        x, _, count = state
        value = _log_below(x, slope, extension)
        rate = jnp.exp(_log_density(x, slope, extension) - value)
        return x + (log_mass - value) / rate, jnp.abs(value / log_mass - 1), count + 1

    start = slope * gap(extension), jnp.ones_like(log_mass), jnp.zeros((), jnp.int32)
    return lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < _MAX_NEWTON_STEPS), step, start)[0]


@_solve.defjvp
def _solve_jvp(primals: Triple, tangents: Triple) -> tuple[Array, Array]:
    x = _solve(*primals)
    along_x, along_slope, along_extension = jax.grad(_log_below, (0, 1, 2))(x, *primals[1:])
    return x, (tangents[0] - along_slope * tangents[1] - along_extension * tangents[2]) / along_x


def quantile(law: Extended, pair: Array, extended: bool = True) -> Scalar:
    """The value at a pair: a log-probability, at most log ½, and its side (1 below, −1 above)."""
    (log_mass, sign), deviation, inside = pair, law.factor[0, 0], pair[0] > -jnp.inf
    target, slope = jnp.where(inside, log_mass, -1.0), sign * law.skew[0] / deviation
    if extended:
        x = _solve(target, slope, law.extension)
    else:
        x = skew_normal.quantile(target, slope) * jnp.hypot(1, slope)
    z = jnp.where(inside, law.shift + deviation * sign * x, -sign * jnp.inf)
    return jnp.where(jnp.isnan(log_mass), jnp.nan, from_latent(law, z)[0])


def nodes(law: Extended) -> tuple[Array, Array]:
    """Values and weights that integrate a law whose extension is 0, so that its edge lies at 0."""
    deviation = law.factor[0, 0]
    slope = law.skew[0] / deviation
    spread = jnp.hypot(1, slope)
    reach = quadrature.REACH / jnp.where(slope * jnp.array([-1, 1]) > 0, 1, spread)
    t, log_spacing = quadrature.around_edge(1 / spread, -reach[0], reach[1])
    log_weights = _log_density(spread * t, slope, jnp.zeros_like(t)) + log_spacing
    z = law.shift + deviation * spread * t
    return jax.vmap(lambda z: from_latent(law, z[None])[0])(z), jax.nn.softmax(log_weights)


def components(law: Extended) -> Extended:
    """Every one-component marginal, along a new last batch axis."""
    deviation = row_norms(law.factor)
    loc, scale, _, skew, tail, shift, extension = (field[..., None] for field in law)
    return Extended(loc, scale, deviation[..., None, None], skew, tail, shift, extension)
