"""Deterministic starting points.

Local maxima of the likelihood differ mainly in the direction of the skew. So besides the
two-stage estimate, the starts point the skew along the directions in which the Gaussianised data
are most skewed, each far from those before it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.estimation import em, marginals, search
from snth_jax.estimation.families import Point, snth_params, snth_point
from snth_jax.estimation.problem import ALWAYS, Model, Options
from snth_jax.estimation.rows import Rows, joined
from snth_jax.estimation.search import Search, Starts
from snth_jax.kernels.params import Params
from snth_jax.special.linalg import apply, cholesky, cross_products, inverse_factor, row_norms

MOST = 32
_LEAST_TAIL = 0.01  # of the family's unit: a start on the bound could not leave it
_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_SLANTS = (3.0, 8.0)  # α* of the directional starts, in turn


def two_stage_params(
    margins: Point, latent: Array, weight: Array, em_steps: Array | int
) -> tuple[Params, Array]:
    """Join marginal fits by EM on their latent rows; also returns whether EM converged."""
    loc, scale, _, skew, tail = (a.reshape(-1) for a in jax.vmap(snth_params)(margins))
    factor, converged = em.correlation_factor(latent / scale[:, None], weight, skew, em_steps)
    return Params(loc, scale, factor, skew, tail), converged


def _unit(vectors: Array) -> Array:
    return vectors / (row_norms(vectors)[:, None] + 1e-30)


def _skewed_directions(white: Array, share: Array, factor: Array, whitener: Array) -> Array:
    """``MOST − 1`` unit vectors in whitened space, by falling skewness but spread out."""
    size = len(white)
    # The columns themselves, what is left of each given the others, and fixed scattered ones.
    scattered = np.random.default_rng(0).standard_normal((MOST, size)).astype(white.dtype)
    seeds = _unit(jnp.concatenate([factor, whitener.T, scattered]))

    def climb(directions: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """A step of the shifted power iteration on the third-moment tensor."""
        pull = apply(jnp.square(apply(directions, white)) * share[None], white.T)
        skewness = jnp.sum(pull * directions, axis=1)
        directions = jnp.where(skewness[:, None] < 0, -directions, directions)
        moved = _unit(pull + 0.5 * jnp.abs(skewness)[:, None] * directions)
        return moved, (directions, jnp.abs(skewness))

    _, (path, skewness) = lax.scan(climb, seeds, length=6)
    candidates = jnp.concatenate([path[-1], path[0], -path[0]])
    merit = jnp.concatenate([skewness[-1], skewness[0], 0 * skewness[0]])
    merit = merit / (merit.max() + 1e-30) + 0.3

    def choose(distance: Array, _: None) -> tuple[Array, Array]:
        chosen = candidates[jnp.argmax(merit * distance)]
        return jnp.minimum(distance, 1 - jnp.sum(candidates * chosen[None], axis=1)), chosen

    return lax.scan(choose, jnp.ones_like(merit), length=MOST - 1)[1]


def first_state(model: Model, rows: Rows, options: Options) -> tuple[Starts, Search]:
    """The starts for these rows, and a search about to run the first."""
    family, held, block = model.family, options.held, joined(rows)
    size, count = len(block.y), block.weight.sum()
    margins = marginals.quick_marginals(rows, jnp.broadcast_to(held.tail == 0, size))
    latent, weights = marginals.latent_columns(margins, block), marginals.column_weights(rows)
    mean = jnp.sum(latent * weights, axis=1) / weights.sum(axis=1)
    centered = jnp.where(weights > 0, latent - mean[:, None], 0.0)
    slopes, share = margins.slopes[:, 0], block.weight / count
    paper = snth_point(two_stage_params(margins, centered + mean[:, None], share, 10)[0], slopes)

    factor = cholesky(cross_products(centered, share))
    whitener = inverse_factor(factor)
    directions = _skewed_directions(apply(whitener, centered), share, factor, whitener)

    def along(direction: Array, slant: Array) -> Point:
        """The skew-normal with the data's mean and covariance, and α* = slant."""
        omega = lax.rsqrt(1 - _HALF_NORMAL_MEAN**2 * slant**2 / (1 + slant**2))
        axis = factor @ direction
        shift = _HALF_NORMAL_MEAN * omega * slant * lax.rsqrt(1 + slant**2) * axis
        spread = cholesky(factor @ factor.T + jnp.outer(shift, shift))
        loc = paper.loc + mean - shift
        return Point(loc, slopes, paper.tail, spread, slant / omega * (direction @ whitener))

    slants = np.resize(_SLANTS, MOST - 1).astype(latent.dtype)
    points = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]),
        paper,
        jax.vmap(along)(directions, slants),
    )
    tail = family.pool_tails(paper.tail, jnp.square(margins.factor[:, 0, 0]))
    tail = jnp.maximum(tail, _LEAST_TAIL * family.tail_unit(factor))
    points = points._replace(tail=jnp.broadcast_to(tail, (MOST, len(tail))))
    # Few rows per column make the likelihood rugged, and runs cheap.
    least = 4 + (200 * size * size / count).astype(jnp.int32)
    most = jnp.where(jnp.all(held.skew == 0), 3, 5 if size == 1 else MOST).astype(jnp.int32)
    starts = Starts(points, jnp.minimum(least, most), most)
    return starts, search.begin(model, rows, starts, options.penalty == ALWAYS)


def with_guess(
    model: Model, rows: Rows, options: Options, starts: Starts, guess: Point
) -> tuple[Starts, Search]:
    """The same starts after one more, and a search about to run that one."""
    points = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), guess, starts.points)
    starts = Starts(points, *(jnp.minimum(count + 1, MOST) for count in starts[1:]))
    return starts, search.begin(model, rows, starts, options.penalty == ALWAYS)
