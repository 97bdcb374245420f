"""Normal and t probabilities of boxes, in logarithms, with a small relative error.

This is Genz's separation of variables: each variable in turn is drawn inside its interval given
those before it, and weighted by that interval's mass. A t variable is drawn on the scale on
which it is nearly normal, and reweighted, so no t quantile is needed. The last axis is the row.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special import lattice, student
from snth_jax.special.elementary import decayed_share, quick_log
from snth_jax.special.normal import log_ndtr, ndtri_exp
from snth_jax.special.student_polynomial import quick_log_t_cdf

OPEN = 1e18  # stands for an infinite limit; its square still fits float32


class Box(NamedTuple):
    """lower < X < upper, for X centred. A variable that is open on both sides costs no accuracy."""

    lower: Array | None  # (variables, rows); None if every one is open
    upper: Array
    covariance: Array  # (variables, variables, rows); of a t, its scale matrix
    inverse_df: Array | None = None  # (rows,); None for the normal


def likeliest_last(box: Box) -> Box:
    """The variables from the least likely interval up, which makes the integrand smoothest."""
    deviation = jnp.sqrt(jnp.einsum("iir->ir", box.covariance))
    high = box.upper / deviation
    low = jnp.full_like(high, -OPEN) if box.lower is None else box.lower / deviation
    order = jnp.argsort(lax.stop_gradient(_interval(low, high).log_mass), axis=0)
    covariance = jnp.take_along_axis(box.covariance, order[:, None], axis=0)
    lower, upper = jax.tree.map(lambda a: jnp.take_along_axis(a, order, axis=0), box[:2])
    return Box(lower, upper, jnp.take_along_axis(covariance, order[None], axis=1), box.inverse_df)


class _Interval(NamedTuple):
    """The mass of a standard normal in an interval. One with two ends may be mirrored."""

    log_mass: Array
    top: Array | None = None  # log Φ at its upper end
    share: Array | None = None  # of that probability, which lies inside the interval
    mirror: Array | None = None


def _interval(
    low: Array | None, high: Array, log_cdf: Callable[[Array], Array] = log_ndtr
) -> _Interval:
    if low is None:
        return _Interval(log_cdf(high))
    mirror = low + high > 0  # Φ is accurate on the left
    top = log_cdf(jnp.where(mirror, -low, high))
    fall = jnp.minimum(log_cdf(jnp.where(mirror, -high, low)) - top, -jnp.finfo(top.dtype).eps)
    share = decayed_share(-fall, jnp.exp(fall))
    return _Interval(top + quick_log(share), top, share, mirror)


def _value_at(interval: Any, position: Array) -> Array:
    """The normal value at this position in an interval's mass."""
    if interval.mirror is None:
        return ndtri_exp(interval.log_mass + quick_log(position))
    # Mirroring the position too keeps the integrand continuous.
    above = jnp.where(interval.mirror, position, 1 - position)
    value = ndtri_exp(interval.top + quick_log(1 - above * interval.share))
    return jnp.where(interval.mirror, -value, value)


class _Walk(NamedTuple):
    """The variables' law given those that are drawn. The next one comes first, and those last."""

    centers: Array  # (variables, points, rows); that of a drawn variable is its value
    covariance: Array
    log_weights: Array
    inverse_df: Any  # None for the normal, like the stretch
    stretch: Any  # of a t's scale
    interval: Any = None  # of the next variable

    @property
    def root(self) -> Array:
        least = jnp.finfo(self.covariance.dtype).tiny ** 0.5
        return jnp.sqrt(jnp.maximum(self.covariance[0, 0], least))


def _standardized(walk: _Walk, limit: Array) -> Array:
    """A limit of the next variable, from its centre at each point and in units of its scale."""
    is_open = jnp.abs(limit) >= OPEN
    x = (jnp.where(is_open, 0.0, limit)[None] - walk.centers[0]) / walk.root[None]
    return x if walk.stretch is None else x / walk.stretch


def _weighted(walk: _Walk, limits: Any) -> _Walk:
    """Weight each point by the mass that the next variable has within its limits."""

    def standardized(limit: Array) -> Array:
        x = _standardized(walk, limit)
        if walk.inverse_df is not None:
            x = student.to_near_normal(x, walk.inverse_df[None])
        return jnp.where((jnp.abs(limit) >= OPEN)[None], limit[None], x)

    interval = _interval(*jax.tree.map(standardized, limits))
    return walk._replace(log_weights=walk.log_weights + interval.log_mass, interval=interval)


def _drawn(walk: _Walk, position: Array, may_idle: Array) -> _Walk:
    """Draw the next variable, and condition the others on it."""
    (centers, covariance, log_weights, r, stretch, interval), root = walk, walk.root
    value = _value_at(interval, position)
    if r is not None:
        value, log_stretch = student.from_near_normal(value, r[None])
        log_weight = log_stretch + student.log_constant(r, 1.0)[None]
        idle = may_idle & ~jnp.any(covariance[1:, 0] != 0, axis=0)
        value, log_weight = (jnp.where(idle[None], 0.0, a) for a in (value, log_weight))
        used = jnp.where(idle, 0.0, r)
        growth = jnp.sqrt((1 + used[None] * value * value) / (1 + used[None]))
        value = value * stretch
        stretch = stretch * growth
        r = r / (1 + used)
        log_weights += log_weight
    column = covariance[:, 0] / root[None]
    centers = jnp.roll(centers + column[:, None] * value[None], -1, axis=0)
    rest = jnp.roll(covariance - column[:, None] * column[None], (-1, -1), axis=(0, 1))
    return _Walk(centers, rest.at[-1].set(0).at[:, -1].set(0), log_weights, r, stretch)


def _is_open(box: Box) -> Array:
    return (box.upper >= OPEN) & (True if box.lower is None else box.lower <= -OPEN)


def _points(box: Box, count: int, shift: Array) -> tuple[Array, Array]:
    """A position for each variable. The last normal one's mass is exact wherever it is drawn."""
    size = len(box.upper)
    points, log_weights = lattice.rule(max(size - (box.inverse_df is None), 1), count, shift)
    return jnp.concatenate([points, jnp.full_like(points[:1], 0.5)])[:size], log_weights


def _walked(
    box: Box, points: Array, log_weights: Array, steps: int, draws: Array | None = None
) -> _Walk:
    """Draw so many variables as there are ``steps``, and weight one more.

    With ``draws``, the steps after so many are skipped, and an open variable may stay idle.
    """
    ones = jnp.ones_like(log_weights[:1])
    stretch = None if box.inverse_df is None else ones
    first = _Walk(jnp.zeros_like(points[:, :1]), box.covariance, log_weights, box[3], stretch)
    # The first mass is the same at all points.
    first = _weighted(first, jax.tree.map(lambda a: a[0], box[:2]))
    stretch, interval = jax.tree.map(lambda a: jnp.broadcast_to(a, log_weights.shape), first[4:])
    first = first._replace(centers=jnp.zeros_like(points), stretch=stretch, interval=interval)

    def following(limits: Array | None, end: float) -> Array | None:
        return None if limits is None else jnp.roll(limits, -1, axis=0).at[-1].set(end)

    # A stored step is some 80 arrays, and a GPU has a kernel to write and to read each.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(walk: _Walk, inputs: Any) -> tuple[_Walk, None]:
        index, position, may_idle, limits = inputs

        def work() -> _Walk:
            return _weighted(_drawn(walk, position, may_idle), limits)

        return work() if draws is None else lax.cond(index < draws, work, lambda: walk), None

    limits = following(box.lower, -OPEN), following(box.upper, OPEN)
    inputs = jnp.arange(len(points)), points, _is_open(box) & (draws is not None), limits
    return lax.scan(step, first, jax.tree.map(lambda a: a[:steps], inputs))[0]


def weighted_draws(box: Box, count: int, shift: Array) -> tuple[Array, Array]:
    """Draws (variables, count, rows) in the box, and log-weights that sum to its probability."""
    walk = _walked(box, *_points(box, count, shift), len(box.upper))
    return walk.centers, walk.log_weights


def log_probability(box: Box, count: int, shift: Array, is_open: Array | None = None) -> Array:
    """The log-probability of each row's box, from ``count`` lattice points.

    A variable that is open in every row costs nothing, so rows with few intervals go together.
    Under ``vmap`` that holds only if the caller says which variable of which row ``is_open``.
    """
    points, log_weights = _points(box, count, shift)
    is_idle = (_is_open(box) if is_open is None else is_open).all(axis=1)
    order = jnp.argsort(is_idle, stable=True)
    lower, upper, points, covariance = jax.tree.map(
        lambda a: jnp.asarray(a)[order], (*box[:2], points, box[2])
    )
    box = Box(lower, upper, covariance[:, order], box.inverse_df)
    is_normal = box.inverse_df is None  # its last variable needs no draw
    walk = _walked(box, points, log_weights, len(points) - is_normal, jnp.sum(~is_idle) - is_normal)
    return jax.nn.logsumexp(walk.log_weights, axis=0)


def log_t_probability(box: Box, count: int) -> Array:
    """The log-probability of one t box, which has one row and at least two variables.

    One row has one ν. So Student's cdf is cheap, and gives the last variable's mass exactly.
    """
    draws = len(box.upper) - 1
    # Behind the barrier, XLA does not spend seconds on working out the rule while it compiles.
    no_shift = lax.optimization_barrier(jnp.zeros_like(box.upper[0]))
    points, log_weights = lattice.rule(draws, count, no_shift)
    # The last variable is never drawn, so any position will do for it.
    walk = _walked(box, jnp.concatenate([points, points[:1]]), log_weights, draws)

    def standardized(limits: Array) -> Array:
        limit = limits[-1]
        return jnp.where((jnp.abs(limit) >= OPEN)[None], limit[None], _standardized(walk, limit))

    log_cdf = partial(quick_log_t_cdf, r=walk.inverse_df[0])
    low, high = jax.tree.map(standardized, box[:2])
    last = _interval(low, high, log_cdf)
    # The walk weighted it by a normal approximation of its mass, which the exact one replaces.
    return jax.nn.logsumexp(walk.log_weights - walk.interval.log_mass + last.log_mass)
