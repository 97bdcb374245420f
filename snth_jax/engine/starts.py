"""Deterministic starting points.

Local maxima of the likelihood differ mainly in the direction of the skew. So besides the
two-stage estimate, the starts point the skew along the directions in which the Gaussianised data
are most skewed, each far from those before it, and across the data's sharpest edges.

On the host all of this runs in NumPy, so it compiles nothing.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from snth_jax.engine import column_fits, em
from snth_jax.engine.parts import to_base
from snth_jax.engine.points import Point, Points, alone, each_alone, stacked
from snth_jax.engine.search import FIRST_ROUND, Starts
from snth_jax.engine.settings import Held, Setting
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import Form, snth_member, snth_params
from snth_jax.kernels.members import Member, Members
from snth_jax.kernels.params import Params, gram
from snth_jax.special.arrays import as_count, namespace, scan
from snth_jax.special.linalg import apply, cholesky, cross_products, inverse_factor, unit_rows
from snth_jax.special.shapes import Columns, Matrix, PerRow, Vector

MOST = 32
_EDGES = 6  # starts on an edge, at most
_EDGE_SLANT = 30, 100  # α* there is the number of rows, within these: sharp, but still movable
_RUGGEDNESS = 200  # times p²/n more starts: few rows make the likelihood rugged, and runs cheap
_FAR_EDGE = 2.0  # standard deviations; an edge beyond √3 is worse than the normal law
_LEAST_EXPONENT = -40.0  # its exp adds nothing to a sum, and is far from the slow subnormals
_LEAST_TAIL = 0.01  # of the family's unit: a start on the bound could not leave it
_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
MILD_SLANT, SLIGHT_SLANT = 2.0, 0.5  # α* of starts that leave the direction of the skew open
_EM_STEPS = 10
_SLANTS = (3.0, 8.0)  # α* of the directional starts, in turn


def em_on_marginals(
    marginals: Members, latent: Columns, weight: PerRow
) -> tuple[Params, em.Regression]:
    """The marginal fits as one law that lacks its correlation, and EM's estimate of Ψ."""
    law = Params(*(a.reshape(-1) for a in snth_params(marginals)))
    return law, em.iterate(latent / law.scale[:, None], weight, law.skew, _EM_STEPS)


def _seeds(factor: Matrix, whitener: Matrix) -> Array:
    """In whitened space: the columns, each one's residual on the others, and a fixed scatter."""
    xp = namespace(factor)
    scattered = np.random.default_rng(0).standard_normal((MOST, len(factor))).astype(factor.dtype)
    return unit_rows(xp.concatenate([factor, whitener.T, scattered]))


def _spread_out(candidates: Array, merit: Array, count: int) -> tuple[Array, Array]:
    """Indices by falling merit times distance from those before, and those distances."""

    xp = namespace(merit)

    def choose(distance: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = xp.argmax(merit * distance)
        apart = 1 - xp.sum(candidates * candidates[index][None], axis=1)
        return xp.minimum(distance, apart), (index, distance[index])

    return scan(choose, xp.ones_like(merit), np.arange(count))[1]


class _Cloud(NamedTuple):
    """Rows as their mean, their covariance's factor and its inverse, and whitened values."""

    mean: Vector
    factor: Matrix
    whitener: Matrix
    white: Columns

    def skew_normals(self, directions: Array, distance: Any, slant: Any) -> tuple[Array, ...]:
        """loc, Ω's factor and the raw slant of laws with loc ``distance`` behind the mean."""
        shift = distance[:, None] * (directions @ self.factor.T)
        factor = cholesky(gram(self.factor)[None] + shift[:, :, None] * shift[:, None])
        reach = slant / (1 + distance**2) ** 0.5
        return self.mean[None] - shift, factor, reach[:, None] * (directions @ self.whitener)


def _mean_distance(slants: np.ndarray) -> np.ndarray:
    """How many standard deviations a skew-normal's mean lies from its loc, given its α*."""
    mean = _HALF_NORMAL_MEAN * slants / np.sqrt(1 + slants**2)
    return mean / np.sqrt(1 - mean**2)


def skewed_start(
    form: Form, mean: Any, factor: Any, direction: Any, slant: float, tail: float
) -> Member:
    """On the host: the skew-normal with this mean and covariance factor, plus some tail units."""
    cloud = _Cloud(mean, factor, inverse_factor(factor), factor)
    slants = np.array([slant])
    loc, factor, raw = (
        a[0] for a in cloud.skew_normals(direction[None], _mean_distance(slants), slants)
    )
    return Member(loc, tail * form.tail_unit(factor), factor, raw)


def _cloud(values: Columns, weights: Columns, share: PerRow) -> _Cloud:
    """A missing cell, of weight 0, counts as its column's mean."""
    xp = namespace(values)
    mean = xp.sum(values * weights, axis=1) / weights.sum(axis=1)
    centered = xp.where(weights > 0, values - mean[:, None], 0.0)
    factor = cholesky(cross_products(centered, share))
    whitener = inverse_factor(factor)
    return _Cloud(mean, factor, whitener, apply(whitener, centered))


def _skewed_directions(cloud: _Cloud, share: PerRow, count: int) -> Array:
    """Unit vectors in whitened space, by falling skewness but spread out."""

    xp = namespace(share)

    def climb(directions: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """A step of the shifted power iteration on the third-moment tensor."""
        pull = apply(xp.square(apply(directions, cloud.white)) * share[None], cloud.white.T)
        skewness = xp.sum(pull * directions, axis=1)
        directions = xp.where(skewness[:, None] < 0, -directions, directions)
        moved = unit_rows(pull + 0.5 * xp.abs(skewness)[:, None] * directions)
        return moved, (directions, xp.abs(skewness))

    _, (path, skewness) = scan(climb, _seeds(cloud.factor, cloud.whitener), np.arange(6))
    candidates = xp.concatenate([path[-1], path[0], -path[0]])
    merit = xp.concatenate([skewness[-1], skewness[0], 0 * skewness[0]])
    return candidates[_spread_out(candidates, merit / (merit.max() + 1e-30) + 0.3, count)[0]]


def _edges(cloud: _Cloud) -> tuple[Array, Array, Array]:
    """Faces of the rows' convex hull that lie near their mean: normals, distances, and which count.

    A half-normal with its edge on a face at distance m gains log 2 − ½·log(1 + m²) a row on the
    normal law. That supremum can beat every interior maximum, and no mild start leads to it.
    """

    # A start needs few digits, and float32 halves the time.
    xp = namespace(cloud.white)
    white = cloud.white.astype(np.float32)

    def tilt(normals: Array, sharpness: Array) -> tuple[Array, tuple[Array, Array]]:
        """Turn each plane away from the rows that stick out furthest behind it."""
        behind = apply(-sharpness * normals, white)
        furthest = behind.max(axis=1)
        behind -= furthest[:, None]
        softly = xp.exp(xp.maximum(behind, _LEAST_EXPONENT))
        pull = apply(softly, white.T) / softly.sum(axis=1, keepdims=True)
        pull = pull - normals * xp.sum(pull * normals, axis=1, keepdims=True)
        return unit_rows(normals + pull / sharpness), (normals, furthest / sharpness)

    seeds = _seeds(cloud.factor, cloud.whitener).astype(white.dtype)
    sharpness = xp.asarray(np.geomspace(3, 20, 16), seeds.dtype)
    path: tuple[Array, Array] = scan(tilt, xp.concatenate([seeds, -seeds]), sharpness)[1]
    normals, distances = (xp.concatenate([a[0], a[-1]]).astype(cloud.white.dtype) for a in path)
    chosen, apart = _spread_out(normals, distances**-16, _EDGES)
    return normals[chosen], distances[chosen], (distances[chosen] < _FAR_EDGE) & (apart > 0.01)


def _paper_start(
    marginals: Members, latent: Columns, weights: Columns, share: PerRow
) -> tuple[Member, _Cloud]:
    """The two-stage estimate from quick marginal fits, and the cloud of their latent rows."""
    cloud = _cloud(latent, weights, share)
    filled = namespace(latent).where(weights > 0, latent, cloud.mean[:, None])
    law, regression = em_on_marginals(marginals, filled, share)
    factor = cholesky(gram(unit_rows(regression.covariance_root())))
    return snth_member(law._replace(correlation_cholesky=factor)), cloud


def _repeated(count: int, tree: Any) -> Any:
    """So many copies of a pytree, along a leading axis."""
    return jax.tree.map(lambda a: namespace(a).broadcast_to(a, (count, *a.shape)), tree)


def starts_for(form: Form, whole: Block, setting: Setting, fits: Points, latent: Columns) -> Starts:
    """The starts for these rows, given each column's quick fit and latent values."""
    xp = namespace(latent)
    y, weights, design, *_ = column_fits.as_columns(whole)
    marginals, values = column_fits.joined(fits)
    size = len(y)
    count = whole.weight.sum()
    share = whole.weight / count
    paper, gaussianized = _paper_start(marginals, latent, weights, share)
    tail = form.pool_tails(paper.tail, xp.square(marginals.factor[:, 0, 0]))
    paper = paper._replace(tail=xp.maximum(tail, _LEAST_TAIL * form.tail_unit(gaussianized.factor)))

    # Skew-normals with the latent rows' mean and covariance, and α* = slant.
    slants = np.resize(_SLANTS, MOST - 1 - _EDGES).astype(y.dtype)
    directions = _skewed_directions(gaussianized, share, len(slants))
    loc, factor, slant = gaussianized.skew_normals(directions, _mean_distance(slants), slants)
    mild = _repeated(len(slants), paper)._replace(
        loc=paper.loc[None] + loc, factor=factor, slant=slant
    )

    raw = _cloud(to_base(setting.parts, values, y, design)[0], weights, share)
    normals, distances, near = _edges(raw)
    loc, factor, slant = raw.skew_normals(normals, distances, xp.clip(count, *_EDGE_SLANT))
    tail = _LEAST_TAIL * form.tail_unit(factor)
    sharp = Member(loc, tail, factor, slant)

    # The edges come after a few mild starts, whose best value can cut a hopeless run short.
    symmetric = xp.all(setting.held.skew == 0)
    near &= ~symmetric
    order = xp.argsort(xp.pad(~near, (FIRST_ROUND, MOST - FIRST_ROUND - _EDGES)), stable=True)
    split = FIRST_ROUND - 1
    members = jax.tree.map(
        lambda a, b, c: xp.concatenate([a[None], b[:split], c, b[split:]])[order].astype(y.dtype),
        paper,
        mild,
        sharp,
    )
    least = FIRST_ROUND + xp.minimum(_RUGGEDNESS * size * size / count, MOST).astype(xp.int32)
    most = xp.where(symmetric, 3, 5 if size == 1 else MOST - _EDGES).astype(xp.int32)
    edges = near.sum(dtype=xp.int32)
    points = each_alone(members, _repeated(MOST, values))
    return Starts(points, xp.minimum(least, most) + edges, most + edges)


def with_guess(starts: Starts, guess: Point) -> Starts:
    """The starts with a guess put first. The last one makes room for it."""
    xp = namespace(starts.least)
    points = jax.tree.map(
        lambda a, b: xp.concatenate([a[None].astype(b.dtype), b[:-1]]), guess, starts.points
    )
    return Starts(points, *(xp.minimum(count + 1, len(points.log_shares)) for count in starts[1:]))


def placeholders(held: Held) -> Starts:
    """Zeros in the shapes of the starts, for which a search can be compiled before they exist."""
    member = Member(held.loc, held.tail, held.correlation, held.skew)
    point = jax.tree.map(np.zeros_like, alone(member, held.values))
    return Starts(_repeated(MOST, point), as_count(0), as_count(0))


def listed(points: list[Point], room: int = MOST) -> Starts:
    """On the host: just these starts, padded to a ``room`` for which there is a program."""
    count = as_count(len(points))
    return Starts(stacked(points + points[-1:] * (room - len(points))), count, count)


def lifted(form: Form, members: Members) -> Members:
    """On the host: move tails off their bound, which a search could not leave."""
    least = _LEAST_TAIL * form.tail_unit(members.factor)
    return members._replace(tail=np.maximum(members.tail, least))


def milder(form: Form, member: Member, slant: float) -> Member:
    """On the host: the skew-normal with a member's latent mean and covariance, and α* ≤ slant."""
    strength = member.strength
    lean = member.factor @ (member.factor.T @ member.slant) / np.sqrt(strength + 1e-30)

    def mean_of(squared: Any) -> Any:
        return _HALF_NORMAL_MEAN * np.sqrt(squared / (1 + squared))

    old = mean_of(strength)
    new = mean_of(np.minimum(strength, slant**2))
    # Along the lean, Ω is the covariance over 1 − mean².
    growth = np.sqrt((1 - old**2) / (1 - new**2))
    factor = cholesky(gram(member.factor) + (growth**2 - 1) * np.outer(lean, lean))
    moved = member._replace(
        loc=member.loc + (old - new * growth) * lean,
        factor=factor,
        slant=member.slant * np.minimum(slant / np.sqrt(strength + 1e-30), 1) / growth,
    )
    return lifted(form, moved)


def other_skews(form: Form, member: Member) -> list[Member]:
    """On the host: a member with its own skew, with two milder ones, and with the opposite."""
    same, mild, slight, level = (
        milder(form, member, s) for s in (np.inf, MILD_SLANT, SLIGHT_SLANT, 0.0)
    )
    return [same, mild, slight, mild._replace(loc=2 * level.loc - mild.loc, slant=-mild.slant)]
