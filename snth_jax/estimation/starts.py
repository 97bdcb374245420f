"""Deterministic starting points.

Local maxima of the likelihood differ mainly in the direction of the skew. So besides the
two-stage estimate, the starts point the skew along the directions in which the Gaussianised data
are most skewed, each far from those before it, and across the data's sharpest edges.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.estimation import column_fits, em, search
from snth_jax.estimation.forms import Point, Points, snth_params, snth_point
from snth_jax.estimation.objective import residuals
from snth_jax.estimation.rows import Rows, joined
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.search import Search, Starts
from snth_jax.estimation.status import Penalty
from snth_jax.kernels.params import Params, gram
from snth_jax.special.linalg import apply, cholesky, cross_products, inverse_factor, unit_rows
from snth_jax.special.shapes import Cells, Matrix, PerRow, Vector

MOST = 32
_FIRST, _EDGES = 4, 6  # mild starts that always run; starts on an edge, at most
_FAR_EDGE = 2.0  # standard deviations; an edge beyond √3 is worse than the normal law
_LEAST_TAIL = 0.01  # of the family's unit: a start on the bound could not leave it
_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_EM_STEPS = 10
_SLANTS = (3.0, 8.0)  # α* of the directional starts, in turn


def em_on_margins(margins: Points, latent: Cells, weight: PerRow) -> tuple[Params, em.Regression]:
    """The marginal fits as one law that lacks its correlation, and EM's estimate of Ψ."""
    law = Params(*(a.reshape(-1) for a in jax.vmap(snth_params)(margins)))
    return law, em.iterate(latent / law.scale[:, None], weight, law.skew, _EM_STEPS)


def _seeds(factor: Matrix, whitener: Matrix) -> Array:
    """In whitened space: the columns, each one's residual on the others, and a fixed scatter."""
    scattered = np.random.default_rng(0).standard_normal((MOST, len(factor))).astype(factor.dtype)
    return unit_rows(jnp.concatenate([factor, whitener.T, scattered]))


def _spread_out(candidates: Array, merit: Array, count: int) -> tuple[Array, Array]:
    """Indices by falling merit times distance from those before, and those distances."""

    def choose(distance: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = jnp.argmax(merit * distance)
        apart = 1 - jnp.sum(candidates * candidates[index][None], axis=1)
        return jnp.minimum(distance, apart), (index, distance[index])

    return lax.scan(choose, jnp.ones_like(merit), length=count)[1]


class _Cloud(NamedTuple):
    """Rows as their mean, their covariance's factor and its inverse, and whitened values."""

    mean: Vector
    factor: Matrix
    whitener: Matrix
    white: Cells

    def skew_normal(self, direction: Vector, distance: Array, slant: Array) -> tuple[Array, ...]:
        """loc, Ω's factor and the raw slant of a law with loc ``distance`` behind the mean."""
        shift = distance * (self.factor @ direction)
        factor = cholesky(self.factor @ self.factor.T + jnp.outer(shift, shift))
        return (
            self.mean - shift,
            factor,
            slant / jnp.hypot(1, distance) * (direction @ self.whitener),
        )


def _cloud(values: Cells, weights: Cells, share: PerRow) -> _Cloud:
    """A missing cell, of weight 0, counts as its column's mean."""
    mean = jnp.sum(values * weights, axis=1) / weights.sum(axis=1)
    centered = jnp.where(weights > 0, values - mean[:, None], 0.0)
    factor = cholesky(cross_products(centered, share))
    whitener = inverse_factor(factor)
    return _Cloud(mean, factor, whitener, apply(whitener, centered))


def _skewed_directions(cloud: _Cloud, share: PerRow, count: int) -> Array:
    """Unit vectors in whitened space, by falling skewness but spread out."""

    def climb(directions: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """A step of the shifted power iteration on the third-moment tensor."""
        pull = apply(jnp.square(apply(directions, cloud.white)) * share[None], cloud.white.T)
        skewness = jnp.sum(pull * directions, axis=1)
        directions = jnp.where(skewness[:, None] < 0, -directions, directions)
        moved = unit_rows(pull + 0.5 * jnp.abs(skewness)[:, None] * directions)
        return moved, (directions, jnp.abs(skewness))

    _, (path, skewness) = lax.scan(climb, _seeds(cloud.factor, cloud.whitener), length=6)
    candidates = jnp.concatenate([path[-1], path[0], -path[0]])
    merit = jnp.concatenate([skewness[-1], skewness[0], 0 * skewness[0]])
    return candidates[_spread_out(candidates, merit / (merit.max() + 1e-30) + 0.3, count)[0]]


def _edges(cloud: _Cloud) -> tuple[Array, Array, Array]:
    """Faces of the rows' convex hull that lie near their mean: normals, distances, and which count.

    A half-normal with its edge on a face at distance m gains log 2 − ½·log(1 + m²) a row on the
    normal law. That supremum can beat every interior maximum, and no mild start leads to it.
    """

    def tilt(normals: Array, sharpness: Array) -> tuple[Array, tuple[Array, Array]]:
        """Turn each plane away from the rows that stick out furthest behind it."""
        behind = -apply(normals, cloud.white)
        pull = apply(jax.nn.softmax(sharpness * behind, axis=1), cloud.white.T)
        pull = pull - normals * jnp.sum(pull * normals, axis=1, keepdims=True)
        return unit_rows(normals + pull / sharpness), (normals, behind.max(axis=1))

    seeds = _seeds(cloud.factor, cloud.whitener)
    sharpness = jnp.asarray(np.geomspace(3, 20, 16), seeds.dtype)
    path: tuple[Array, Array] = lax.scan(tilt, jnp.concatenate([seeds, -seeds]), sharpness)[1]
    normals, distances = (jnp.concatenate([a[0], a[-1]]) for a in path)
    chosen, apart = _spread_out(normals, distances**-16, _EDGES)
    return normals[chosen], distances[chosen], (distances[chosen] < _FAR_EDGE) & (apart > 0.01)


def first_state(model: Model, rows: Rows, options: Options) -> tuple[Starts, Search]:
    """The starts for these rows, and a search about to run the first."""
    form, held, block = model.form, options.held, joined(rows)
    size, count = len(block.y), block.weight.sum()
    share, weights = block.weight / count, column_fits.column_weights(rows)
    margins = column_fits.quick_marginals(rows, jnp.broadcast_to(held.tail == 0, size))
    latent, slopes = column_fits.latent_columns(margins, block), margins.slopes[:, 0]
    clouds = jax.vmap(_cloud, (0, None, None))(
        jnp.stack([latent, residuals(jnp.zeros_like(latent[:, 0]), slopes, block)]), weights, share
    )
    gaussianized, raw = (_Cloud(*(field[index] for field in clouds)) for index in range(2))
    filled = jnp.where(weights > 0, latent, gaussianized.mean[:, None])
    law, regression = em_on_margins(margins, filled, share)
    factor = cholesky(gram(unit_rows(regression.covariance_root())))
    paper = snth_point(law._replace(correlation_cholesky=factor), slopes)
    tail = form.pool_tails(paper.tail, jnp.square(margins.factor[:, 0, 0]))
    tail = jnp.maximum(tail, _LEAST_TAIL * form.tail_unit(gaussianized.factor))

    def skewed(direction: Vector, slant: Array) -> Point:
        """The skew-normal with the latent rows' mean and covariance, and α* = slant."""
        mean = _HALF_NORMAL_MEAN * slant * lax.rsqrt(1 + slant**2)
        loc, *rest = gaussianized.skew_normal(direction, mean * lax.rsqrt(1 - mean**2), slant)
        return Point(paper.loc + loc, slopes, tail, *rest)

    def cut(normal: Vector, distance: Array) -> Point:
        loc, *rest = raw.skew_normal(normal, distance, jnp.clip(count, 30, 100))
        return Point(loc, slopes, _LEAST_TAIL * form.tail_unit(rest[0]), *rest)

    slants = jnp.asarray(np.resize(_SLANTS, MOST - 1 - _EDGES), latent.dtype)
    mild = jax.vmap(skewed)(_skewed_directions(gaussianized, share, len(slants)), slants)
    normals, distances, near = _edges(raw)
    sharp = jax.vmap(cut)(normals, distances)
    # The edges come after a few mild starts, whose best value can cut a hopeless run short.
    symmetric = jnp.all(held.skew == 0)
    near &= ~symmetric
    order = jnp.argsort(jnp.pad(~near, (_FIRST, MOST - _FIRST - _EDGES)), stable=True)
    points = jax.tree.map(
        lambda a, b, c: jnp.concatenate([a[None], b[: _FIRST - 1], c, b[_FIRST - 1 :]])[order],
        paper._replace(tail=tail),
        mild,
        sharp,
    )
    # Few rows per column make the likelihood rugged, and runs cheap.
    least = _FIRST + (200 * size * size / count).astype(jnp.int32)
    most = jnp.where(symmetric, 3, 5 if size == 1 else MOST - _EDGES).astype(jnp.int32)
    edges = near.sum(dtype=jnp.int32)
    starts = Starts(points, jnp.minimum(least, most) + edges, most + edges)
    return starts, search.begin(model, rows, starts, options.penalty == Penalty.ALWAYS)


def with_guess(
    model: Model, rows: Rows, options: Options, starts: Starts, guess: Point
) -> tuple[Starts, Search]:
    """The same starts after one more, and a search about to run that one."""
    points = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), guess, starts.points)
    starts = Starts(points, *(jnp.minimum(count + 1, MOST) for count in starts[1:]))
    return starts, search.begin(model, rows, starts, options.penalty == Penalty.ALWAYS)
