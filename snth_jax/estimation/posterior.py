"""The posterior density that NUTS samples: the one row likelihood, and weak priors.

Its coordinates are the mean and the covariance of the latent rows, which stay put when the skew
changes. They are in the engine's standardised units, so the priors follow the data's own.
``docs/bayes.md`` lists the priors.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snth_jax.estimation import coordinates, likelihood, mixture, objective, starts
from snth_jax.estimation.coordinates import Held, hold
from snth_jax.estimation.forms import Point, snth_params, snth_point
from snth_jax.estimation.mixture import MixturePoint
from snth_jax.estimation.prior import Prior
from snth_jax.estimation.rows import Rows
from snth_jax.estimation.runs import Model
from snth_jax.kernels.margins import Flexible, Shape
from snth_jax.kernels.params import Params, gram
from snth_jax.special.arrays import as_count
from snth_jax.special.linalg import cholesky, inverse_factor, row_norms, unit_rows
from snth_jax.special.shapes import Scalar

_CENTER_SPREAD, _LOG_WIDTH_SPREAD, _TAIL_SPREAD = 5.0, 2.0, 0.3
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
    slopes: Any
    margins: Any  # (4, p) or (0, p): the bend's logit, the asymmetry and two logarithms
    gaps: Any  # the logarithms of the gaps between thresholds, less those of their guesses


class Setting(NamedTuple):
    """What a density depends on, besides its position."""

    rows: Rows
    held: Held
    identity: Flexible | None
    prior: Prior | None


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - math.log(2)


def _tail(own: Own) -> Array:
    return _SMALL_TAIL * jax.nn.softplus(own.tail)


def _natural_point(own: Own, held: Held, slopes: Array) -> Point:
    angles = coordinates.triangle(own.angles, len(own.center), -1)
    factor = coordinates.correlation_factor(angles, held.correlation)
    free = own.center, jnp.exp(own.log_width), own.lean, _tail(own)
    loc, scale, skew, tail = map(hold, (held.loc, held.scale, held.skew, held.tail), free)
    return snth_point(Params(loc, scale, factor, skew, tail), slopes)


def _centered_point(own: Own, held: Held, slopes: Array, tail_has_units: bool) -> Point:
    size, width = len(own.center), jnp.exp(own.log_width)
    angles = coordinates.triangle(own.angles, size, -1)
    left = jnp.exp(-_log_cosh(angles) @ np.tri(size, k=-1).T)  # of each row's unit length
    root = width[:, None] * left * (jnp.tanh(angles) + np.eye(size))
    slant = hold(held.skew, own.lean @ inverse_factor(root))
    lean = slant @ root
    strength = lean @ lean
    mean = root @ lean * jnp.sqrt((1 - _HALF_VARIANCE) / (1 + _HALF_VARIANCE * strength))
    factor = cholesky(gram(root) + jnp.outer(mean, mean))
    slant *= jnp.sqrt((1 + _HALF_VARIANCE * strength) / (1 + strength))
    if held.levels is not None:
        factor /= jnp.where(held.levels > 0, row_norms(factor), 1)[:, None]
    tail = _tail(own) / (width**2 if tail_has_units else 1)
    return Point(hold(held.loc, own.center - mean), slopes, hold(held.tail, tail), factor, slant)


def _margins(position: Position, setting: Setting) -> Flexible | None:
    found, held = setting.identity, setting.held
    if found is None or held.margins is None:
        return None
    if found.steps is not None:
        found = found._replace(steps=coordinates.move_thresholds(found.steps, held, position.gaps))
    if not len(position.margins):
        return found
    bend, asymmetry, *logs = position.margins
    shape = Shape(jax.nn.sigmoid(bend), asymmetry, *map(jnp.exp, logs))
    return found._replace(shape=jax.tree.map(hold, held.margins, shape))


def mixture_at(model: Model, setting: Setting, position: Position) -> MixturePoint:
    """The point of these coordinates; a single law is a mixture of one."""
    slopes = hold(setting.held.slopes, position.slopes)

    def point(own: Own) -> Point:
        if model.natural:
            return _natural_point(own, setting.held, slopes)
        return _centered_point(own, setting.held, slopes, model.form.tail_has_units)

    log_shares = jax.nn.log_softmax(jnp.pad(position.logits, (1, 0)))
    return MixturePoint(log_shares, jax.vmap(point)(position.own), _margins(position, setting))


def _log_prior(position: Position, log_shares: Array) -> Scalar:
    """Of the coordinates, so with the Jacobians of their maps."""
    own, size = position.own, position.own.center.shape[1]
    normal = (
        own.center / _CENTER_SPREAD,
        position.slopes / _CENTER_SPREAD,
        own.log_width / _LOG_WIDTH_SPREAD,
        _tail(own) / _TAIL_SPREAD,
        position.margins[1:],
        position.gaps,
    )
    total = -sum(jnp.sum(each * each) for each in normal) / 2 + jax.nn.log_sigmoid(own.tail).sum()
    # A uniform correlation matrix has independent partial correlations, with symmetric beta laws.
    total -= jnp.sum((size - np.tril_indices(size, -1)[1]) * _log_cosh(own.angles))
    strength = jnp.sum(own.lean**2, axis=1) * size / (_SLANT_DF * _SLANT_SCALE**2)
    total -= (_SLANT_DF + size) / 2 * jnp.log1p(strength).sum()
    return total - 2 * _log_cosh(position.margins[:1] / 2).sum() + _CONCENTRATION * log_shares.sum()


def log_density_and_gradient(model: Model, setting: Setting, position: Position) -> Any:
    """Up to a constant. The rows are differentiated block by block, as in a fit."""

    def build(position: Position) -> tuple[Any, Scalar]:
        log_shares, points, margins = mixture_at(model, setting, position)
        terms, prior = jax.vmap(likelihood.terms_of)(points), _log_prior(position, log_shares)
        if setting.prior is not None:
            cost = jax.vmap(objective.own_cost, (0, 0, None, None))
            prior -= cost(points, terms.whitener, jnp.ones(()), setting.prior).sum()
        if len(log_shares) > 1:
            return (log_shares, terms, margins), prior
        return jax.tree.map(lambda a: a[0], terms)._replace(margins=margins), prior

    (at, prior), pull = jax.vjp(build, position)
    if count := len(position.logits):
        loglik, slope = mixture.loglik_and_gradient(
            model.form, as_count(count + 1), at, setting.rows
        )
    else:
        loglik, slope = objective.loglik_and_gradient(model.form, at, setting.rows)
    return loglik + prior, pull((slope, jnp.ones_like(prior)))[0]


def _own_of(model: Model, point: Point) -> Own:
    """On the host: the coordinates of a point, with a tail of 0 moved off its bound."""
    if model.natural:
        center, width, root, lean, tail = snth_params(point)
    else:
        level = starts.milder(model.form, point, 0.0)
        center, width, root = level.loc, row_norms(level.factor), unit_rows(level.factor)
        lean = point.slant @ level.factor
        lean *= min(float(point.strength), _SHARPEST_START) ** 0.5 / (np.linalg.norm(lean) + 1e-300)
        tail = point.tail * (width**2 if model.form.tail_has_units else 1)
    angles = np.asarray(coordinates.partial_angles(root))[np.tril_indices(len(root), -1)]
    soft = np.maximum(tail / _SMALL_TAIL, 0.5)
    return Own(center, np.log(width), angles, lean, soft + np.log(-np.expm1(-soft)))


def position_of(model: Model, found: MixturePoint, is_flexible: bool) -> Position:
    """On the host: about the inverse of :func:`mixture_at`."""
    count, size = found.points.loc.shape
    each = [_own_of(model, jax.tree.map(lambda a, k=k: a[k], found.points)) for k in range(count)]
    shape, gaps = np.zeros((0, size)), np.zeros((size, 0))
    if found.margins is not None and is_flexible:
        bend, asymmetry, *positive = found.margins.shape
        bend = np.clip(bend, 0.02, 0.98)
        shape = np.array([np.log(bend / (1 - bend)), asymmetry, *np.log(positive)])
    if found.margins is not None and (steps := found.margins.steps) is not None:
        gaps = np.log(np.diff(steps.fitted) / np.diff(steps.guesses))
    logits = found.log_proportions[1:] - found.log_proportions[0]
    return Position(
        Own(*map(np.array, zip(*each, strict=True))), logits, found.points.slopes[0], shape, gaps
    )
