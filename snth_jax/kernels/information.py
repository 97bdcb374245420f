"""The expected Fisher information: autodiff scores, integrated by a deterministic rule."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from snth_jax.kernels import information_t
from snth_jax.kernels.canonical import rotation
from snth_jax.kernels.density import log_prob
from snth_jax.kernels.extended import law_of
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
_GRID_POINTS = {1: 0, 2: 257, 3: 65, 4: 25}  # trapezoid points per symmetric axis
_PANEL_NODES = {1: 48, 2: 48, 3: 24, 4: 14}
_ROUGH_GRID_POINTS, _ROUGH_PANEL_NODES = 19, 10  # about three digits, where tails are light
_LOG2_POINTS = 18
_CHUNK = 1024


def _skewed_axis(strength: Scalar, nodes: int) -> tuple[Array, Array]:
    """Nodes and weights for SN(0, 1, η*): panels on each side of its edge, then the long tail."""
    spread = jnp.hypot(1, strength)
    edges = jnp.array([-_REACH, -2, 0, 2, 2 + 2 * spread, _REACH * spread], spread.dtype)
    points, weights = (jnp.asarray(a, spread.dtype) for a in np.polynomial.legendre.leggauss(nodes))
    widths = jnp.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + widths * (points[None] + 1)).ravel()
    density = 2 / spread * jnp.exp(log_npdf(z / spread) + log_ndtr(strength * z / spread))
    return z, (widths * weights[None]).ravel() * density


@cache
def _symmetric_axes(size: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """A trapezoid grid for the p − 1 normal coordinates, without its negligible corners."""
    axis = np.linspace(-_REACH, _REACH, points)
    grid = np.array(np.meshgrid(*[axis] * (size - 1))).reshape(size - 1, len(axis) ** (size - 1)).T
    grid = grid[(grid**2).sum(1) <= _REACH**2]
    weights = np.exp(-0.5 * (grid**2).sum(1))
    return grid, weights / weights.sum()


def _canonical_rule(size: int, strength: Scalar, rough: bool) -> tuple[Array, Array]:
    """Points (rows, p) and weights for the canonical skew-normal."""
    dtype = strength.dtype
    if size in _GRID_POINTS:
        first, first_weights = _skewed_axis(
            strength, _ROUGH_PANEL_NODES if rough else _PANEL_NODES[size]
        )
        rest, weights = (
            jnp.asarray(a, dtype)
            for a in _symmetric_axes(size, _ROUGH_GRID_POINTS if rough else _GRID_POINTS[size])
        )
        points = jnp.column_stack([jnp.repeat(first, len(rest)), jnp.tile(rest, (len(first), 1))])
        return points, jnp.outer(first_weights, weights).ravel()
    # The scores are heavy-tailed, so the points come from a wider normal and are reweighted.
    width = math.sqrt(1 + 4 / size)
    uniform = jnp.asarray(sobol_points(size + 1, _LOG2_POINTS), dtype)
    uniform = jnp.minimum(uniform.at[0].set((1 + uniform[0]) / 2), 1 - jnp.finfo(dtype).eps)
    normal = width * ndtri(uniform)
    weights = jax.nn.softmax(-0.5 * (1 - width**-2) * jnp.sum(normal * normal, axis=0))
    return normal[1:].at[0].add(strength * normal[0]).T, weights


def expected_information(rough: bool, params: Params) -> Array:
    """:func:`fisher_information` of one law, or a ``rough`` one on far fewer points."""
    size = len(params.loc)
    vector = params._replace(loc=0 * params.loc).to_vector()
    whitening, strength = rotation(law_of(params))
    points, weights = _canonical_rule(size, strength, rough)
    y = params.scale[None] * tukey_h(jnp.linalg.solve(whitening, points.T).T, params.tail[None])
    usable = jnp.isfinite(y).all(axis=1)  # far corners overflow when the tail is very heavy
    y = jnp.where(usable[:, None], y, 0.0)
    weights = jnp.where(usable, weights, 0.0)
    padding = -len(y) % _CHUNK
    y = jnp.pad(y, ((0, padding), (0, 0)))
    weights = jnp.pad(weights, (0, padding))
    score = jax.vmap(jax.grad(lambda at, row: log_prob(Params.from_vector(at), row)), (None, 0))

    def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        return total + cross_products(score(vector, chunk[0]).T, chunk[1]), None

    chunks = y.reshape(-1, _CHUNK, size), weights.reshape(-1, _CHUNK)
    return lax.scan(add, jnp.zeros((len(vector),) * 2, vector.dtype), chunks)[0]


@jax.jit
@full_precision
def fisher_information(params: Any) -> Array:
    """The expected information of one observation: the variance of the autodiff score.

    Rows and columns run over loc, scale, skew, tail, then the upper triangle of the correlation
    matrix by rows. Up to p = 4 the integral is a product rule; beyond, 2¹⁸ fixed Sobol points.

    Args:
        params: `Params`; or a `SkewT`, or a skew-t fit's `params`. Its order is loc, the upper
            triangle of the scale matrix by rows, slant and df.

    Returns:
        A square matrix for each law of the batch.

    Examples:
        >>> information = sj.fisher_information(sj.Params([0.0], [2.0], [[1.0]], [0.0], [0.0]))
        >>> round(float(information[0, 0]), 4)
        0.25
    """
    if hasattr(params, "df"):
        fields = as_floats(*(getattr(params, name) for name in SkewTParams._fields))
        return over_batch(information_t.expected_information, SkewTParams(*fields))
    return over_batch(lambda law: expected_information(False, Params(*law[:5])), law_of(params))
