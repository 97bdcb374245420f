"""The expected Fisher information of SNTH: the variance of the score, by deterministic quadrature.

SNTH is Mondal and Genton's skew-normal-Tukey-h distribution. For p columns, ``Params`` defines

    Y = loc + scale·τ(Z),    τ(z) = z·exp(tail·z²/2) in each column,    Z = skew·|U| + N(0, Ψ̄),

where U is standard normal and Ψ̄ is a correlation matrix. The information is E[s(Y)·s(Y)ᵀ], for
the score s, which comes from automatic differentiation.

The integral is taken over the canonical form H*·Z (Prop. 10 of their paper), where the p × p matrix
H* whitens Ψ̄ and turns the skew onto the first axis. Its variables are independent. The first is
η*·|U| + N(0, 1), written SN(0, 1, η*), with η*² = skewᵀ·Ψ̄⁻¹·skew. The others are standard normal.
"""

import math
from functools import cache
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from snth_jax.kernels import information_t
from snth_jax.kernels.canonical import rotation
from snth_jax.kernels.density import log_prob
from snth_jax.kernels.extended import Extended, law_of
from snth_jax.kernels.params import Params
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.kernels.transform import tukey_h
from snth_jax.special.batches import over_batch
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import cross_products, full_precision
from snth_jax.special.multivariate import sobol_points
from snth_jax.special.normal import log_ndtr, log_npdf
from snth_jax.special.shapes import Scalar

_REACH = 8.0  # standard deviations; the squared scores grow only like z⁸

# The product rule, by the number of columns: trapezoid points on each symmetric axis, and
# Gauss–Legendre nodes in each panel of the skewed axis.
_GRID_POINTS = {1: 0, 2: 257, 3: 65, 4: 25}
_PANEL_NODES = {1: 48, 2: 48, 3: 24, 4: 14}
# The rough rule gives about three digits, where tails are light.
_ROUGH_GRID_POINTS = 19
_ROUGH_PANEL_NODES = 10
_LOG2_POINTS = 18  # of the Sobol points that replace the product rule for more columns

_CHUNK = 1024  # points whose scores are held in memory at a time


class _SkewTLike(Protocol):
    """A skew-t's parameters or distribution, which is recognised by its degrees of freedom."""

    @property
    def df(self) -> object: ...


def _skewed_axis(canonical_skew: Scalar, nodes: int) -> tuple[Array, Array]:
    """Return nodes and weights for expectations under the univariate SN(0, 1, η*).

    Its density is (2/ω)·φ(z/ω)·Φ(η*·z/ω), with the scale ω = √(1 + η*²). A large η* makes that rise
    steeply near 0. So Gauss–Legendre panels lie on each side of 0, and wider ones cover the long
    right tail.

    ``canonical_skew`` is η*, and ``nodes`` is the number of nodes in each panel.
    """
    scale = jnp.hypot(1, canonical_skew)
    breaks = jnp.array([-_REACH, -2, 0, 2, 2 + 2 * scale, _REACH * scale], scale.dtype)
    legendre = np.polynomial.legendre.leggauss(nodes)
    points, weights = (jnp.asarray(array, scale.dtype) for array in legendre)
    half_widths = jnp.diff(breaks)[:, None] / 2
    z = (breaks[:-1, None] + half_widths * (points[None] + 1)).ravel()
    density = 2 / scale * jnp.exp(log_npdf(z / scale) + log_ndtr(canonical_skew * z / scale))
    return z, (half_widths * weights[None]).ravel() * density


@cache
def _symmetric_axes(size: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a trapezoid grid and weights for p − 1 standard normals, less negligible corners.

    ``size`` is p, and ``points`` is the number of grid points on each axis.
    """
    axis = np.linspace(-_REACH, _REACH, points)
    grid = np.array(np.meshgrid(*[axis] * (size - 1))).reshape(size - 1, len(axis) ** (size - 1)).T
    grid = grid[(grid**2).sum(1) <= _REACH**2]
    weights = np.exp(-0.5 * (grid**2).sum(1))
    return grid, weights / weights.sum()


def _canonical_rule(size: int, canonical_skew: Scalar, rough: bool) -> tuple[Array, Array]:
    """Return points of shape (count, p) and weights, for expectations under the canonical form."""
    dtype = canonical_skew.dtype
    if size in _GRID_POINTS:
        panel_nodes = _ROUGH_PANEL_NODES if rough else _PANEL_NODES[size]
        grid_points = _ROUGH_GRID_POINTS if rough else _GRID_POINTS[size]
        first, first_weights = _skewed_axis(canonical_skew, panel_nodes)
        symmetric_rule = _symmetric_axes(size, grid_points)
        grid, grid_weights = (jnp.asarray(array, dtype) for array in symmetric_rule)
        points = jnp.column_stack([jnp.repeat(first, len(grid)), jnp.tile(grid, (len(first), 1))])
        return points, jnp.outer(first_weights, grid_weights).ravel()
    # The scores are heavy-tailed, so the points come from a wider normal and are reweighted.
    width = math.sqrt(1 + 4 / size)
    uniform = jnp.asarray(sobol_points(size + 1, _LOG2_POINTS), dtype)
    # Of these p + 1 rows, row 0 is made half-normal and becomes |U|. The others become the noise.
    uniform = jnp.minimum(uniform.at[0].set((1 + uniform[0]) / 2), 1 - jnp.finfo(dtype).eps)
    normal = width * ndtri(uniform)
    # The weights are the normalised ratios of the standard normal density to the wider one.
    weights = jax.nn.softmax(-0.5 * (1 - width**-2) * jnp.sum(normal * normal, axis=0))
    return normal[1:].at[0].add(canonical_skew * normal[0]).T, weights


def expected_information(rough: bool, params: Params) -> Array:
    """Return the information of one observation, in the order of ``Params.to_vector``.

    ``params`` must have no batch axes. A ``rough`` result uses a smaller product rule.
    """
    size = len(params.loc)
    vector = params._replace(loc=0 * params.loc).to_vector()  # the location does not matter
    # `law_of` repacks the parameters. `whitening` is H*, so solving with it turns points into Z.
    whitening, canonical_skew = rotation(law_of(params))
    points, weights = _canonical_rule(size, canonical_skew, rough)
    y = params.scale[None] * tukey_h(jnp.linalg.solve(whitening, points.T).T, params.tail[None])
    is_finite = jnp.isfinite(y).all(axis=1)  # far corners overflow when the tail is very heavy
    y = jnp.where(is_finite[:, None], y, 0.0)
    weights = jnp.where(is_finite, weights, 0.0)
    padding = -len(y) % _CHUNK
    y = jnp.pad(y, ((0, padding), (0, 0)))
    weights = jnp.pad(weights, (0, padding))

    def log_density(vector: Array, row: Array) -> Array:
        return log_prob(Params.from_vector(vector), row)

    scores = jax.vmap(jax.grad(log_density), (None, 0))

    def add_chunk(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        rows, row_weights = chunk
        # Add Σ weight·score·scoreᵀ over the chunk's points.
        return total + cross_products(scores(vector, rows).T, row_weights), None

    chunks = y.reshape(-1, _CHUNK, size), weights.reshape(-1, _CHUNK)
    information, _ = lax.scan(add_chunk, jnp.zeros((len(vector),) * 2, vector.dtype), chunks)
    return information


@jax.jit
@full_precision
def fisher_information(params: Params | _SkewTLike) -> Array:
    """The expected information of one observation: the variance of the autodiff score.

    Rows and columns run over loc, scale, skew, tail, then the upper triangle of the correlation
    matrix by rows. Up to p = 4 the integral is a product rule; beyond, 2¹⁸ fixed Sobol points.

    Args:
        params: `Params`; or a `SkewT`, or a skew-t fit's `params`. For a skew-t the order is loc,
            the upper triangle of the scale matrix by rows, slant and df.

    Returns:
        A square matrix for each distribution in the batch.

    Examples:
        >>> information = sj.fisher_information(sj.Params([0.0], [2.0], [[1.0]], [0.0], [0.0]))
        >>> round(float(information[0, 0]), 4)
        0.25
    """
    # `over_batch` applies a function of one distribution to each distribution of a batch.
    if hasattr(params, "df"):  # only a skew-t has degrees of freedom
        fields = as_floats(*(getattr(params, name) for name in SkewTParams._fields))
        return over_batch(information_t.expected_information, SkewTParams(*fields))

    def snth_information(dist: Extended) -> Array:
        # `law_of` returns an `Extended`, whose first five fields are those of `Params`.
        return expected_information(False, Params(*dist[:5]))

    # `law_of` checks the shapes, and gives the parameters in a form that `over_batch` accepts.
    return over_batch(snth_information, law_of(params))
