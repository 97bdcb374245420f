"""The posterior density that NUTS samples: the one row likelihood, and weak priors.

Its coordinates are the mean and the covariance of the latent rows, which stay put when the skew
changes. They are in the engine's standardised units, so the priors follow the data's own.
``docs/methods.md`` lists the priors.
"""

import math
from typing import Any, NamedTuple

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

CENTER_SPREAD, _LOG_WIDTH_SPREAD, _TAIL_SPREAD = 5.0, 2.0, 0.3
_SLANT_SCALE, _SLANT_DF = 2.5, 4  # of a t law, which lets clear evidence have a sharp edge
_CONCENTRATION = 2  # of the proportions' Dirichlet law, which keeps them off 0
_SMALL_TAIL = 0.02  # a tail's coordinate is its logarithm below this, and the tail itself above
_SHARPEST_START = 1e4  # α*², where a fit has run up its edge
_HALF_VARIANCE = 1 - 2 / math.pi  # the variance of a half-normal


class Own(NamedTuple):
    """The coordinates of one component, or of several along a leading axis."""

    center: Any
    log_width: Any
    angles: Any  # the partial correlations' artanh, by rows of the lower triangle
    lean: Any  # the whitened slant; or SNTH's own skew, where a held value needs that
    tail: Any


class Position(NamedTuple):
    """All coordinates. One that is held has its prior, and no effect."""

    own: Own
    logits: Any  # of each component but the first, against that one
    values: Fields  # the parts' parameters, on their unbounded scales


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - math.log(2)


def _tail(own: Own) -> Array:
    return _SMALL_TAIL * jax.nn.softplus(own.tail)


def _natural_member(own: Own, held: Held) -> Member:
    angles = coordinates.triangle(own.angles, len(own.center), -1)
    factor = coordinates.correlation_factor(angles, held.correlation)
    free = own.center, jnp.exp(own.log_width), own.lean, _tail(own)
    loc, scale, skew, tail = map(hold, (held.loc, held.scale, held.skew, held.tail), free)
    return snth_member(Params(loc, scale, factor, skew, tail))


def _centered_member(own: Own, held: Held, tail_has_units: bool) -> Member:
    size = len(own.center)
    width = jnp.exp(own.log_width)
    angles = coordinates.triangle(own.angles, size, -1)
    left = jnp.exp(-_log_cosh(angles) @ np.tri(size, k=-1).T)  # of each row's unit length
    root = width[:, None] * left * (jnp.tanh(angles) + np.eye(size))
    slant = hold(held.skew, own.lean @ inverse_factor(root))
    lean = slant @ root
    strength = lean @ lean
    mean = root @ lean * jnp.sqrt((1 - _HALF_VARIANCE) / (1 + _HALF_VARIANCE * strength))
    factor = cholesky(gram(root) + jnp.outer(mean, mean))
    slant *= jnp.sqrt((1 + _HALF_VARIANCE * strength) / (1 + strength))
    if held.unit_variance is not None:
        factor /= jnp.where(held.unit_variance > 0, row_norms(factor), 1)[:, None]
    tail = _tail(own) / (width**2 if tail_has_units else 1)
    return Member(hold(held.loc, own.center - mean), hold(held.tail, tail), factor, slant)


def _values(setting: Setting, position: Position) -> Fields:
    """The parts' values at a position, with the held ones in their places."""
    return jax.tree.map(
        hold, setting.held.values, of_each(setting.parts, "bounded", position.values)
    )


def _spreads(setting: Setting, position: Position, count: Scalar) -> Fields:
    """The parts' guesses at some posterior spreads. They are the same in either set of units."""
    return of_each(setting.parts, "posterior_spreads", _values(setting, position), count)


def to_sampler(setting: Setting, position: Position, count: Scalar) -> Position:
    """Divide some coordinates by their likely spreads under so many rows. NUTS moves in those."""
    spreads = _spreads(setting, position, count)
    scaled = {name: position.values[name] / spread for name, spread in spreads.items()}
    return position._replace(values=position.values | scaled)


def from_sampler(setting: Setting, position: Position, count: Scalar) -> tuple[Position, Array]:
    """Undo :func:`to_sampler`, and give the log of this map's Jacobian."""
    spreads = _spreads(setting, position, count)
    scaled = {name: position.values[name] * spread for name, spread in spreads.items()}
    log_jacobian = sum((jnp.log(spread).sum() for spread in spreads.values()), jnp.zeros(()))
    return position._replace(values=position.values | scaled), log_jacobian


def point_at(model: Model, setting: Setting, position: Position) -> Point:
    """The point that these coordinates stand for."""

    def member(own: Own) -> Member:
        if model.natural:
            return _natural_member(own, setting.held)
        return _centered_member(own, setting.held, model.form.tail_has_units)

    log_shares = jax.nn.log_softmax(jnp.pad(position.logits, (1, 0)))
    return Point(log_shares, for_members(member, position.own), _values(setting, position))


def _log_prior(position: Position, log_shares: Array) -> Scalar:
    """The members' prior, as a density of the coordinates: so with the Jacobians of their maps."""
    own, size = position.own, position.own.center.shape[1]
    normal = (
        own.center / CENTER_SPREAD,
        own.log_width / _LOG_WIDTH_SPREAD,
        _tail(own) / _TAIL_SPREAD,
    )
    total = -sum(jnp.sum(each * each) for each in normal) / 2 + jax.nn.log_sigmoid(own.tail).sum()
    # A uniform correlation matrix has independent partial correlations, with symmetric beta laws.
    total -= jnp.sum((size - np.tril_indices(size, -1)[1]) * _log_cosh(own.angles))
    strength = jnp.sum(own.lean**2, axis=1) * size / (_SLANT_DF * _SLANT_SCALE**2)
    total -= (_SLANT_DF + size) / 2 * jnp.log1p(strength).sum()
    return total + _CONCENTRATION * log_shares.sum()


def log_density_and_gradient(model: Model, rows: Rows, setting: Setting, position: Position) -> Any:
    """The log-density up to a constant, and its gradient, which is summed block by block."""

    def build(position: Position) -> tuple[Any, Scalar]:
        position, log_jacobian = from_sampler(setting, position, weight_of(rows))
        point = point_at(model, setting, position)
        at = loglik.prepared(setting.parts, point)
        prior = _log_prior(position, point.log_shares)
        prior += log_jacobian
        if setting.prior is not None:
            prior -= objective.member_costs(model, setting, point, at, jnp.ones(())).sum()
        return at, sum((part.log_prior(position.values) for part in setting.parts), prior)

    (at, prior), pull = jax.vjp(build, position)
    value, slope = loglik.with_gradient(model.form, setting.parts, at, rows)
    return value + prior, pull((slope, jnp.ones_like(prior)))[0]


def _own_of(model: Model, member: Member) -> Own:
    """On the host: the coordinates of a member, with a tail of 0 moved off its bound."""
    if model.natural:
        center, width, root, lean, tail = snth_params(member)
    else:
        level = starts.milder(model.form, member, 0.0)
        center = level.loc
        width = row_norms(level.factor)
        root = unit_rows(level.factor)
        lean = member.slant @ level.factor
        lean *= min(float(member.strength), _SHARPEST_START) ** 0.5 / (
            np.linalg.norm(lean) + 1e-300
        )
        tail = member.tail * (width**2 if model.form.tail_has_units else 1)
    angles = np.asarray(coordinates.partial_angles(root))[np.tril_indices(len(root), -1)]
    soft = np.maximum(tail / _SMALL_TAIL, 0.5)
    return Own(center, np.log(width), angles, lean, soft + np.log(-np.expm1(-soft)))


def position_of(model: Model, setting: Setting, point: Point) -> Position:
    """On the host: the coordinates of a point, or of one near it if it lies on a bound."""
    own = stacked([_own_of(model, each.member(0)) for each in point.each()])
    logits = point.log_shares[1:] - point.log_shares[0]
    return Position(own, logits, of_each(setting.parts, "unbounded", point.values))
