"""Deterministic starting points for the search of a single distribution's likelihood.

Local maxima of the likelihood differ mainly in the direction of the skewness. So there are three
kinds of start:

- the two-stage estimate of Mondal and Genton ("the paper"): each column alone, and then EM;
- directional starts, which are skewed along the directions in which the latent rows are most
  skewed, each far from those before it;
- boundary starts, which are nearly half-normal, and cut off at a face of the data's convex hull.

A ``Member`` is one distribution. For SNTH it is Y = loc + U·exp(tail·U²/2), column by column, where
the *latent* row U has the skew-normal density 2·φ(u; Ω)·Φ(slant·u) and Ω = factor·factorᵀ. The
skew-t has the same Ω and slant, with 1/ν as its one ``tail``. The overall skewness is
α* = √(slantᵀ·Ω·slant). A ``Form`` holds the functions in which the two families differ. Its
``tail_unit`` is the size of a tail parameter that changes the fit markedly.

``Params`` is SNTH in the paper's form, whose standardised latent row is skew·|N(0, 1)| + N(0, Ψ).

A ``Point`` is a ``Member`` together with the ``values`` of the parts, which are fitted
transformations such as a regression on covariates. ``Starts(points, least, most)`` is a padded
batch of them, of which the first ``least`` are always tried and the first ``most`` are usable.

Outside ``jit`` all of this runs in NumPy, so it compiles nothing: ``namespace`` and ``scan`` choose
NumPy or JAX by their arguments. ``apply`` is the matrix product, ``gram(A)`` is A·Aᵀ, and
``unit_rows`` scales each row to length 1.
"""

import math
from typing import NamedTuple, TypeVar, cast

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
from snth_jax.special.arrays import AnyArray, as_count, namespace, scan
from snth_jax.special.linalg import apply, cholesky, cross_products, inverse_factor, unit_rows
from snth_jax.special.shapes import Columns, Matrix, PerRow, Vector

_Tree = TypeVar("_Tree")

# How many starts there are.
MOST = 32  # the padded length of a list of starts
_MOST_IF_SYMMETRIC = 3  # with the skewness fixed at 0, its direction does not matter
_MOST_IF_UNIVARIATE = 5  # one column has only two directions
# This times p²/n more starts are always tried: few rows make the likelihood rugged, and runs cheap.
_RUGGEDNESS = 200

# The two-stage start and the directional ones.
_EM_STEPS = 10
_POWER_STEPS = 6  # of the iteration that finds the most skewed directions
_BASE_MERIT = 0.3  # added to a direction's relative skewness, so that a new direction counts too
_DIRECTIONAL_SLANTS = (3.0, 8.0)  # their values of α*, in turn

# The boundary starts.
_MOST_BOUNDARY_STARTS = 6
# Their α* is the number of rows, within these limits: a sharp cut-off, but one that can still move.
_BOUNDARY_SLANT_LIMITS = 30, 100
# In standard deviations from the mean. A cut-off beyond √3 fits worse than the normal distribution.
_FARTHEST_FACE = 2.0
_LEAST_FACE_SEPARATION = 0.01  # 1 − cosine; faces whose normals are closer count as one
_LEAST_EXPONENT = -40.0  # its exp adds nothing to a sum, and is far from the slow subnormals

_LEAST_TAIL = 0.01  # in tail units: a start with a tail of 0 could not leave that bound
_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)

# The values of α* for starts that leave the direction of the skewness open.
MILD_SLANT = 2.0
SLIGHT_SLANT = 0.5


def em_on_marginals(
    marginals: Members, latent: Columns, weight: PerRow
) -> tuple[Params, em.Regression]:
    """Join the columns' own fits, and estimate their dependence by a few EM steps.

    ``marginals`` is one univariate fit for each column, and ``latent`` has the shape (p, rows).
    Returns the paper's parameters, whose correlation the caller must still replace, and EM's
    estimate of Ψ, which is the covariance of the latent rows' normal term.
    """
    params = Params(*(field.reshape(-1) for field in snth_params(marginals)))
    standardized = latent / params.scale[:, None]
    return params, em.iterate(standardized, weight, params.skew, _EM_STEPS)


def _seed_directions(factor: Matrix, whitener: Matrix) -> Array:
    """Return unit vectors in whitened space, as rows, from which to look for good directions.

    Projecting whitened rows on a row of ``factor`` gives one column of the data, and on a column of
    its inverse, ``whitener``, that column's residual on the others. Fixed random directions follow.
    """
    xp = namespace(factor)
    random = np.random.default_rng(0).standard_normal((MOST, len(factor))).astype(factor.dtype)
    return unit_rows(xp.concatenate([factor, whitener.T, random]))


def _choose_diverse(candidates: Array, merit: Array, count: int) -> tuple[Array, Array]:
    """Choose ``count`` unit vectors greedily, by merit times distance from those already chosen.

    The distance is 1 − cosine to the nearest chosen vector, and at most 1. Returns the indices of
    the chosen ``candidates``, and the distance that each had when it was chosen.
    """
    xp = namespace(merit)

    def choose_next(distance: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = xp.argmax(merit * distance)
        distance_to_chosen = 1 - xp.sum(candidates * candidates[index][None], axis=1)
        return xp.minimum(distance, distance_to_chosen), (index, distance[index])

    _, indices_and_distances = scan(choose_next, xp.ones_like(merit), np.arange(count))
    return indices_and_distances


class _Cloud(NamedTuple):
    """Rows of data, summarised by their first two moments and whitened by them."""

    mean: Vector
    factor: Matrix  # the Cholesky factor of their covariance
    whitener: Matrix  # the inverse of that factor
    white: Columns  # the centred and whitened rows, of shape (p, rows)

    def skew_normals(
        self, directions: AnyArray, distance: AnyArray, slant: AnyArray
    ) -> tuple[Array, Array, Array]:
        """Return the locations, Ω's factors and slants of skew-normals that cover these rows.

        There is one for each of the whitened unit ``directions``, of shape (starts, p). It is
        skewed that way with α* = ``slant``, and its location lies ``distance`` standard deviations
        behind the mean. Ω is the rows' second moment about that location.
        """
        shift = distance[:, None] * (directions @ self.factor.T)
        factor = cholesky(gram(self.factor)[None] + shift[:, :, None] * shift[:, None])
        # In whitened space Ω is 1 + distance² along the direction, and α* includes its root.
        slant_length = slant / (1 + distance**2) ** 0.5
        loc = self.mean[None] - shift
        slants = slant_length[:, None] * (directions @ self.whitener)
        return loc, factor, cast(Array, slants)


def _mean_distance(slants: np.ndarray) -> np.ndarray:
    """Return how many standard deviations a skew-normal's mean lies from its location, given α*."""
    # With Ω = 1 this is the mean, and the variance is 1 − mean².
    mean = _HALF_NORMAL_MEAN * slants / np.sqrt(1 + slants**2)
    return mean / np.sqrt(1 - mean**2)


def skewed_start(
    form: Form, mean: AnyArray, factor: AnyArray, direction: AnyArray, slant: float, tail: float
) -> Member:
    """Return a start with this latent mean and this Cholesky factor of its covariance, in NumPy.

    It is skewed along the whitened unit vector ``direction`` with α* = ``slant``, and its tails are
    ``tail`` tail units.
    """
    cloud = _Cloud._make([mean, factor, inverse_factor(factor), factor])  # the last is not used
    slants = np.array([slant])
    batch_of_one = cloud.skew_normals(direction[None], _mean_distance(slants), slants)
    loc, omega_factor, slant_vector = (field[0] for field in batch_of_one)
    return Member(loc, tail * form.tail_unit(omega_factor), omega_factor, slant_vector)


def _whiten(values: Columns, weights: Columns, share: PerRow) -> _Cloud:
    """Return the rows' moments and whitened values.

    ``weights`` has the shape (p, rows) of the ``values``: it is the row's weight, or 0 for a
    missing value, which counts as its column's mean. ``share`` is each row's share of all weight.
    """
    xp = namespace(values)
    mean = xp.sum(values * weights, axis=1) / weights.sum(axis=1)
    centered = xp.where(weights > 0, values - mean[:, None], 0.0)
    factor = cholesky(cross_products(centered, share))
    whitener = inverse_factor(factor)
    return _Cloud(mean, factor, whitener, apply(whitener, centered))


def _skewed_directions(cloud: _Cloud, share: PerRow, count: int) -> Array:
    """Return ``count`` unit vectors in whitened space, by falling skewness but far apart."""
    xp = namespace(share)

    def power_step(directions: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """Take a step of the shifted power iteration on the third-moment tensor."""
        projections = apply(directions, cloud.white)
        ascent = apply(xp.square(projections) * share[None], cloud.white.T)
        skewness = xp.sum(ascent * directions, axis=1)
        directions = xp.where(skewness[:, None] < 0, -directions, directions)
        # ``ascent`` is the gradient of the third moment, up to a factor of 3. The shift damps it.
        moved = unit_rows(ascent + 0.5 * xp.abs(skewness)[:, None] * directions)
        return moved, (directions, xp.abs(skewness))

    seeds = _seed_directions(cloud.factor, cloud.whitener)
    _, (path, skewness) = scan(power_step, seeds, np.arange(_POWER_STEPS))
    # The candidates are the ends of the paths, their beginnings, and the opposites of those.
    candidates = xp.concatenate([path[-1], path[0], -path[0]])
    merit = xp.concatenate([skewness[-1], skewness[0], 0 * skewness[0]])
    merit = merit / (merit.max() + 1e-30) + _BASE_MERIT
    chosen, _ = _choose_diverse(candidates, merit, count)
    return candidates[chosen]


def _nearest_faces(cloud: _Cloud) -> tuple[Array, Array, Array]:
    """Find faces of the whitened rows' convex hull that lie near their mean.

    Returns the faces' inward normals, their distances from the mean, and a mask of those that are
    near and distinct enough to deserve a start.

    A half-normal that is cut off at a face at distance m gains log 2 − ½·log(1 + m²) per row over
    the normal distribution. That supremum can beat every interior maximum, and no mildly skewed
    start leads to it.
    """
    xp = namespace(cloud.white)
    white = cloud.white.astype(np.float32)  # a start needs few digits, and this halves the time

    def tilt(normals: Array, sharpness: Array) -> tuple[Array, tuple[Array, Array]]:
        """Turn each plane away from the rows that stick out furthest behind it.

        Those rows are picked by a softmax of this ``sharpness``. Returns the new normals, and then
        the old ones with the distance from the mean to the furthest row behind each.
        """
        behind = apply(-sharpness * normals, white)
        furthest = behind.max(axis=1)
        behind -= furthest[:, None]
        softmax_weights = xp.exp(xp.maximum(behind, _LEAST_EXPONENT))
        outlying = apply(softmax_weights, white.T) / softmax_weights.sum(axis=1, keepdims=True)
        in_plane = outlying - normals * xp.sum(outlying * normals, axis=1, keepdims=True)
        return unit_rows(normals + in_plane / sharpness), (normals, furthest / sharpness)

    seeds = _seed_directions(cloud.factor, cloud.whitener).astype(white.dtype)
    sharpness_schedule = xp.asarray(np.geomspace(3, 20, 16), seeds.dtype)
    _, paths = scan(tilt, xp.concatenate([seeds, -seeds]), sharpness_schedule)
    # The candidates are the planes at the first step and at the last.
    normals, distances = (
        xp.concatenate([path[0], path[-1]]).astype(cloud.white.dtype) for path in paths
    )
    merit = distances**-16  # so steep that nearness counts for much more than diversity
    chosen, separation = _choose_diverse(normals, merit, _MOST_BOUNDARY_STARTS)
    is_useful = (distances[chosen] < _FARTHEST_FACE) & (separation > _LEAST_FACE_SEPARATION)
    return normals[chosen], distances[chosen], is_useful


def _two_stage_start(
    marginals: Members, latent: Columns, weights: Columns, share: PerRow
) -> tuple[Member, _Cloud]:
    """Return the two-stage estimate from quick marginal fits, and their whitened latent rows."""
    cloud = _whiten(latent, weights, share)
    filled = namespace(latent).where(weights > 0, latent, cloud.mean[:, None])
    params, regression = em_on_marginals(marginals, filled, share)
    correlation = gram(unit_rows(regression.covariance_root()))  # Ψ, scaled to a unit diagonal
    params = params._replace(correlation_cholesky=cholesky(correlation))
    return snth_member(params), cloud


def _repeated(count: int, tree: _Tree) -> _Tree:
    """Return ``count`` copies of a pytree, along a new leading axis."""
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (count, *leaf.shape)), tree)


def starts_for(form: Form, data: Block, setting: Setting, fits: Points, latent: Columns) -> Starts:
    """Return all starts for these rows, given each column's quick univariate SNTH fit.

    ``latent``, of shape (p, rows), has the residuals of those ``fits`` with their tails undone.
    ``setting`` has the model's parts, and the values at which parameters are ``held`` fixed.
    """
    xp = namespace(latent)
    y, weights, design = column_fits.as_columns(data)  # a missing value has the weight 0
    marginals, values = column_fits.joined(fits)  # the columns' fits, and the parts' parameters
    column_count = len(y)
    count = data.weight.sum()
    share = data.weight / count

    two_stage, latent_cloud = _two_stage_start(marginals, latent, weights, share)
    marginal_variances = xp.square(marginals.factor[:, 0, 0])
    # SNTH keeps a tail for each column. The skew-t averages them into its single one.
    pooled_tail = form.pool_tails(two_stage.tail, marginal_variances)
    least_tail = _LEAST_TAIL * form.tail_unit(latent_cloud.factor)
    two_stage = two_stage._replace(tail=xp.maximum(pooled_tail, least_tail))

    # The directional starts are skew-normals with the latent rows' mean and covariance, under the
    # two-stage estimate's tails.
    directional_count = MOST - 1 - _MOST_BOUNDARY_STARTS
    slants = np.resize(_DIRECTIONAL_SLANTS, directional_count).astype(y.dtype)
    directions = _skewed_directions(latent_cloud, share, directional_count)
    loc, factor, slant = latent_cloud.skew_normals(directions, _mean_distance(slants), slants)
    directional = _repeated(directional_count, two_stage)._replace(
        loc=two_stage.loc[None] + loc, factor=factor, slant=slant
    )

    # The boundary starts have almost no tails, so they cover the data and not the latent rows.
    base_values, _ = to_base(setting.parts, values, y, design)  # the data after the parts
    data_cloud = _whiten(base_values, weights, share)
    normals, distances, is_useful = _nearest_faces(data_cloud)
    boundary_slant = xp.clip(count, *_BOUNDARY_SLANT_LIMITS)
    loc, factor, slant = data_cloud.skew_normals(normals, distances, boundary_slant)
    boundary = Member(loc, _LEAST_TAIL * form.tail_unit(factor), factor, slant)

    # The boundary starts come after the `FIRST_ROUND` mild ones that always run, whose best value
    # can cut a hopeless run short. Boundary starts of no use go last.
    is_symmetric = xp.all(setting.held.skew == 0)  # whether the skewness is fixed at 0
    is_useful &= ~is_symmetric
    goes_last = xp.pad(~is_useful, (FIRST_ROUND, MOST - FIRST_ROUND - _MOST_BOUNDARY_STARTS))
    order = xp.argsort(goes_last, stable=True)
    early = FIRST_ROUND - 1  # the directional starts that join the two-stage one in the first round

    def in_order(of_two_stage: Array, of_directional: Array, of_boundary: Array) -> Array:
        pieces = [of_two_stage[None], of_directional[:early], of_boundary, of_directional[early:]]
        return xp.concatenate(pieces)[order].astype(y.dtype)

    members = jax.tree.map(in_order, two_stage, directional, boundary)

    extra_starts = xp.minimum(_RUGGEDNESS * column_count * column_count / count, MOST)
    least = FIRST_ROUND + extra_starts.astype(xp.int32)
    most_if_skewed = _MOST_IF_UNIVARIATE if column_count == 1 else MOST - _MOST_BOUNDARY_STARTS
    most = xp.where(is_symmetric, _MOST_IF_SYMMETRIC, most_if_skewed).astype(xp.int32)
    boundary_count = is_useful.sum(dtype=xp.int32)
    points = each_alone(members, _repeated(MOST, values))  # one point for each member
    return Starts(points, xp.minimum(least, most) + boundary_count, most + boundary_count)


def with_guess(starts: Starts, guess: Point) -> Starts:
    """Return the starts with a guess put first. The last one is dropped, to keep their shape."""
    xp = namespace(starts.least)

    def prepend(of_guess: Array, of_starts: Array) -> Array:
        return xp.concatenate([of_guess[None].astype(of_starts.dtype), of_starts[:-1]])

    points = jax.tree.map(prepend, guess, starts.points)
    padded_size = len(points.log_shares)  # every field of `points` has this leading axis
    least = xp.minimum(starts.least + 1, padded_size)
    most = xp.minimum(starts.most + 1, padded_size)
    return Starts(points, least, most)


def placeholders(held: Held) -> Starts:
    """Return zeros in the shapes of the starts, so a search can be compiled before they exist."""
    member = Member(held.loc, held.tail, held.correlation, held.skew)  # only the shapes matter
    point = jax.tree.map(np.zeros_like, alone(member, held.values))
    return Starts(_repeated(MOST, point), as_count(0), as_count(0))


def listed(points: list[Point], room: int = MOST) -> Starts:
    """Return exactly these points as starts, all of which will be tried, in NumPy.

    Copies of the last pad them to the length ``room``, so that a compiled search can be reused.
    """
    count = as_count(len(points))
    padding = points[-1:] * (room - len(points))
    return Starts(stacked(points + padding), count, count)


def lifted(form: Form, members: Members) -> Members:
    """Move tails off their bound of 0, which the optimiser could not leave, in NumPy."""
    least_tail = _LEAST_TAIL * form.tail_unit(members.factor)
    return members._replace(tail=np.maximum(members.tail, least_tail))


def milder(form: Form, member: Member, slant: float) -> Member:
    """Return a start with the member's latent mean and covariance, but α* ≤ ``slant``, in NumPy.

    Its tails are the member's, moved off 0.
    """
    strength = member.strength  # α*²
    # Ω·slant/α*: the direction in which the mean lies from the location, of whitened length 1.
    skew_axis = member.factor @ (member.factor.T @ member.slant) / np.sqrt(strength + 1e-30)

    def mean_along_axis(squared_slant: AnyArray) -> np.ndarray:
        return _HALF_NORMAL_MEAN * np.sqrt(squared_slant / (1 + squared_slant))

    old_mean = mean_along_axis(strength)
    new_mean = mean_along_axis(np.minimum(strength, slant**2))
    # Along the axis, Ω is the covariance over 1 − mean².
    growth = np.sqrt((1 - old_mean**2) / (1 - new_mean**2))
    factor = cholesky(gram(member.factor) + (growth**2 - 1) * np.outer(skew_axis, skew_axis))
    slant_ratio = np.minimum(slant / np.sqrt(strength + 1e-30), 1)
    moved = member._replace(
        loc=member.loc + (old_mean - new_mean * growth) * skew_axis,
        factor=factor,
        slant=member.slant * slant_ratio / growth,
    )
    return lifted(form, moved)


def other_skews(form: Form, member: Member) -> list[Member]:
    """Return four starts with the member's latent mean and covariance, in NumPy.

    They have its own skewness, a mild one, a slight one, and a mild one in the opposite direction.
    """
    same = milder(form, member, np.inf)
    mild = milder(form, member, MILD_SLANT)
    slight = milder(form, member, SLIGHT_SLANT)
    symmetric = milder(form, member, 0.0)  # its location is the mean
    opposite = mild._replace(loc=2 * symmetric.loc - mild.loc, slant=-mild.slant)
    return [same, mild, slight, opposite]
