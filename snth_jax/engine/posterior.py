"""The posterior density that NUTS samples: the fit's own likelihood, under weak priors.

``results/uncertainty/sampling.py`` runs the sampler, and ``docs/methods.md`` lists the priors.

A ``Point`` holds the parameters as the likelihood takes them. Each of its components is a
``Member``: a location, tails, the Cholesky factor of the scale matrix Ω, and the slant, which is
Azzalini's skewness vector. In the SNTH family Y = loc + U·exp(tail·U²/2) in each column, where the
*latent row* U has the skew-normal density 2·φ(u; Ω)·Φ(slant·u). The skew-t multiplies U by √(ν/χ²)
instead, and its tail is 1/ν. A part is a fitted transformation of the data, with priors of its own.

The sampler's coordinates are the mean and the covariance of loc + U. As in Azzalini's centred
parameterisation, these stay put when the skewness changes. They are in standardised units, so the
priors follow the data's scale.

A ``Setting`` has the parts, and the fixed values ``held``, with NaN for a free parameter.
``hold(held, free)`` writes the fixed values over the free ones. ``of_each(parts, name, ...)`` calls
the named method of every part and merges their dicts, and ``for_members`` maps a function over
components. ``gram(A)`` is A·Aᵀ, and ``inverse_factor`` inverts a triangular matrix.
"""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.engine import coordinates, loglik, objective, starts
from snth_jax.engine.parts import of_each
from snth_jax.engine.points import Fields, Point, for_members, stacked
from snth_jax.engine.rows import Rows, weight_of
from snth_jax.engine.settings import Held, Model, Setting, hold
from snth_jax.kernels.forms import snth_member, snth_params
from snth_jax.kernels.members import Member
from snth_jax.kernels.params import Params, gram
from snth_jax.special.linalg import cholesky, inverse_factor, row_norms, unit_rows
from snth_jax.special.shapes import Scalar

# The standard deviations of the normal priors on a mean and on a log standard deviation, and the
# scale of the half-normal prior on a tail.
CENTER_SPREAD = 5.0
_LOG_WIDTH_SPREAD = 2.0
_TAIL_SPREAD = 0.3
# The whitened slant has a multivariate t prior, so that clear evidence can make it very large.
_SLANT_SCALE = 2.5
_SLANT_DF = 4
_CONCENTRATION = 2  # of the proportions' Dirichlet prior, which keeps them off 0

# A tail is this times the softplus of its coordinate. So the coordinate is logarithmic in a much
# smaller tail, and linear in a much larger one.
_SMALL_TAIL = 0.02
_LEAST_START_TAIL = 0.5  # times _SMALL_TAIL, for a chain's start: a tail of 0 has no coordinate
_MOST_START_STRENGTH = 1e4  # slantᵀ·Ω·slant at a chain's start, if the fit's slant has diverged
_HALF_NORMAL_VARIANCE = 1 - 2 / math.pi


class Own(NamedTuple):
    """The unconstrained coordinates of one component, or of several along a leading axis.

    If a fixed value needs SNTH's own parameters (``Model.natural``), these stand for its location,
    log scale, correlation, skew and tail instead. Those are of the form Y = loc + scale·τ(Z), where
    τ(z) = z·exp(tail·z²/2) and Z = skew·|N(0, 1)| + N(0, correlation).
    """

    center: Array  # the mean of the latent rows, plus the location
    log_width: Array  # the logs of their standard deviations
    angles: Array  # the artanh of their partial correlations, by rows of the lower triangle
    lean: Array  # the whitened slant, whose squared length is α*² = slantᵀ·Ω·slant
    tail: Array  # the tails, before a softplus


class Position(NamedTuple):
    """All coordinates of a model.

    A fixed parameter keeps its coordinate, which follows its prior and has no effect on the model.
    """

    own: Own  # the components' coordinates
    logits: Array  # the log proportion of each component but the first, relative to the first
    values: Fields  # the parts' parameters, on their unconstrained scales


def _log_cosh(x: Array) -> Array:
    """Return log(cosh(x)), without overflow."""
    return jnp.logaddexp(x, -x) - math.log(2)


def _positive_tail(component: Own) -> Array:
    """Return the tails that a component's coordinates stand for."""
    return _SMALL_TAIL * jax.nn.softplus(component.tail)


def _natural_member(component: Own, held: Held) -> Member:
    """Return the distribution for coordinates that stand for SNTH's own parameters."""
    # The angles fill a strictly lower triangle. From them and any fixed correlations comes the
    # Cholesky factor of the correlation matrix.
    angles = coordinates.triangle(component.angles, len(component.center), -1)
    factor = coordinates.correlation_factor(angles, held.correlation)
    free_scale = jnp.exp(component.log_width)
    free_tail = _positive_tail(component)
    loc = hold(held.loc, component.center)
    scale = hold(held.scale, free_scale)
    skew = hold(held.skew, component.lean)
    tail = hold(held.tail, free_tail)
    return snth_member(Params(loc, scale, factor, skew, tail))


def _centered_member(component: Own, held: Held, tail_has_units: bool) -> Member:
    """Return the distribution for coordinates that stand for the latent mean and covariance.

    If the family's ``tail_has_units``, as SNTH's does, it is divided by the latent variance.
    """
    size = len(component.center)
    width = jnp.exp(component.log_width)
    angles = coordinates.triangle(component.angles, size, -1)  # as a strictly lower triangle
    # In the correlation's Cholesky factor, an entry is a partial correlation, tanh(angle), times
    # what the earlier entries leave of the row's unit length, which is Π 1/cosh(angle) over them.
    remaining_length = jnp.exp(-_log_cosh(angles) @ np.tri(size, k=-1).T)
    covariance_root = width[:, None] * remaining_length * (jnp.tanh(angles) + np.eye(size))

    slant = hold(held.skew, component.lean @ inverse_factor(covariance_root))
    white_slant = slant @ covariance_root
    strength = white_slant @ white_slant
    direction = covariance_root @ white_slant
    # So far ``slant`` is a multiple s of Azzalini's, with sᵀ·C·s = α*² (``strength``) for the
    # covariance C. The latent mean is then C·s·√((2/π) / (1 + (1 − 2/π)·α*²)).
    latent_mean = direction * jnp.sqrt(
        (1 - _HALF_NORMAL_VARIANCE) / (1 + _HALF_NORMAL_VARIANCE * strength)
    )
    # Ω is the second moment about the location. The slant is rescaled so that slantᵀ·Ω·slant is the
    # strength above.
    factor = cholesky(gram(covariance_root) + jnp.outer(latent_mean, latent_mean))
    slant *= jnp.sqrt((1 + _HALF_NORMAL_VARIANCE * strength) / (1 + strength))
    # An ordinal column's diagonal entry of Ω is fixed at 1, as in a probit model.
    if held.unit_variance is not None:
        factor /= jnp.where(held.unit_variance > 0, row_norms(factor), 1)[:, None]

    tail = _positive_tail(component) / (width**2 if tail_has_units else 1)
    loc = hold(held.loc, component.center - latent_mean)
    return Member(loc, hold(held.tail, tail), factor, slant)


def _part_values(setting: Setting, position: Position) -> Fields:
    """Return the parts' parameters at a position, with the fixed ones in their places."""
    free_values = of_each(setting.parts, "bounded", position.values)
    return jax.tree.map(hold, setting.held.values, free_values)


def _part_spreads(setting: Setting, position: Position, count: Scalar) -> Fields:
    """Return the parts' rough posterior standard deviations for some of their parameters.

    They depend only on the other parameters, which are never scaled. So they are the same whether
    or not the position has been scaled by :func:`to_sampler`.
    """
    return of_each(setting.parts, "posterior_spreads", _part_values(setting, position), count)


def to_sampler(setting: Setting, position: Position, count: Scalar) -> Position:
    """Return a position in the coordinates in which NUTS moves.

    Some of the parts' coordinates are divided by their rough posterior standard deviations for
    ``count`` rows.
    """
    spreads = _part_spreads(setting, position, count)
    scaled = {name: position.values[name] / spread for name, spread in spreads.items()}
    return position._replace(values=position.values | scaled)


def from_sampler(setting: Setting, position: Position, count: Scalar) -> tuple[Position, Array]:
    """Undo :func:`to_sampler`, and also return the log-Jacobian of this transformation."""
    spreads = _part_spreads(setting, position, count)
    scaled = {name: position.values[name] * spread for name, spread in spreads.items()}
    log_jacobian = sum((jnp.log(spread).sum() for spread in spreads.values()), jnp.zeros(()))
    return position._replace(values=position.values | scaled), log_jacobian


def point_at(model: Model, setting: Setting, position: Position) -> Point:
    """Return the model's parameters that these coordinates stand for."""

    def member_of(component: Own) -> Member:
        if model.natural:
            return _natural_member(component, setting.held)
        return _centered_member(component, setting.held, model.form.tail_has_units)

    log_shares = jax.nn.log_softmax(jnp.pad(position.logits, (1, 0)))
    members = for_members(member_of, position.own)
    return Point(log_shares, members, _part_values(setting, position))


def _log_prior(position: Position, log_shares: Array) -> Scalar:
    """Return the log prior of the components and their proportions, up to a constant.

    It is a density of the unconstrained coordinates, so it includes their Jacobians.
    """
    components = position.own
    size = components.center.shape[1]
    z_scores = (
        components.center / CENTER_SPREAD,
        components.log_width / _LOG_WIDTH_SPREAD,
        _positive_tail(components) / _TAIL_SPREAD,
    )
    log_prior = -sum(jnp.sum(z * z) for z in z_scores) / 2
    log_prior += jax.nn.log_sigmoid(components.tail).sum()  # the Jacobian of the softplus

    # A uniform correlation matrix (LKJ with shape 1) has independent partial correlations, with
    # symmetric beta distributions. An angle in column k = 0, 1, … has a density ∝ 1/cosh^(p − k).
    angle_columns = np.tril_indices(size, -1)[1]
    log_prior -= jnp.sum((size - angle_columns) * _log_cosh(components.angles))

    # The slant's t prior has the scale _SLANT_SCALE/√p in each of its p coordinates.
    scaled_strength = jnp.sum(components.lean**2, axis=1) * size / (_SLANT_DF * _SLANT_SCALE**2)
    log_prior -= (_SLANT_DF + size) / 2 * jnp.log1p(scaled_strength).sum()
    # The softmax's Jacobian, Π shares, cancels the −1 in the Dirichlet density's exponents.
    return log_prior + _CONCENTRATION * log_shares.sum()


def log_density_and_gradient(
    model: Model, rows: Rows, setting: Setting, position: Position
) -> tuple[Array, Position]:
    """Return the log posterior density up to a constant, and its gradient, in NUTS's coordinates.

    The chain rule is applied in two steps, so that the data are differentiated block by block.
    """

    def prepared_and_prior(position: Position) -> tuple[loglik.Prepared, Scalar]:
        sample_size = weight_of(rows)
        position, log_jacobian = from_sampler(setting, position, sample_size)
        point = point_at(model, setting, position)
        prepared = loglik.prepared(setting.parts, point)  # the point with each Ω inverted
        log_prior = _log_prior(position, point.log_shares)
        log_prior += log_jacobian
        if setting.prior is not None:  # the penalties of ``shrink=True`` act as a further prior
            log_prior -= objective.member_costs(model, setting, point, prepared, jnp.ones(())).sum()
        part_priors = (part.log_prior(position.values) for part in setting.parts)
        return prepared, cast(Array, sum(part_priors, log_prior))

    (prepared, log_prior), position_vjp = jax.vjp(prepared_and_prior, position)
    log_likelihood, score = loglik.with_gradient(model.form, setting.parts, prepared, rows)
    log_density = log_likelihood + log_prior
    (gradient,) = position_vjp((score, jnp.ones_like(log_prior)))
    return log_density, gradient


def _coordinates_of(model: Model, member: Member) -> Own:
    """Return a component's coordinates in NumPy, with a tail of 0 or a huge slant moved inside."""
    if model.natural:
        center, width, correlation_root, lean, tail = snth_params(member)
    else:
        # The distribution with the same latent mean and covariance, but a slant of 0. Its location
        # and its Ω are therefore those two moments.
        symmetric = starts.milder(model.form, member, 0.0)
        center = symmetric.loc
        width = row_norms(symmetric.factor)
        correlation_root = unit_rows(symmetric.factor)
        lean = member.slant @ symmetric.factor
        wanted_length = min(float(member.strength), _MOST_START_STRENGTH) ** 0.5
        lean *= wanted_length / (np.linalg.norm(lean) + 1e-300)
        tail = member.tail * (width**2 if model.form.tail_has_units else 1)
    angle_matrix = np.asarray(coordinates.partial_angles(correlation_root))
    angles = angle_matrix[np.tril_indices(len(correlation_root), -1)]
    relative_tail = np.maximum(tail / _SMALL_TAIL, _LEAST_START_TAIL)
    tail_coordinate = relative_tail + np.log(-np.expm1(-relative_tail))  # the inverse of softplus
    return Own._make([center, np.log(width), angles, lean, tail_coordinate])


def position_of(model: Model, setting: Setting, point: Point) -> Position:
    """Return the coordinates of a point in NumPy, or of one near it if it lies on a bound."""
    # ``each`` splits a mixture into single distributions, and ``stacked`` stacks their pytrees.
    components = stacked([_coordinates_of(model, single.member(0)) for single in point.each()])
    logits = point.log_shares[1:] - point.log_shares[0]
    return Position(components, logits, of_each(setting.parts, "unbounded", point.values))
