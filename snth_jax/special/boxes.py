"""Log-probabilities of boxes under a multivariate normal or t, with a small relative error.

The likelihood of censored rows and the skew-t's cdf need these. The method is the separation of
variables of Genz (1992), also known as the GHK simulator. Each variable in turn is drawn inside its
interval given the variables before it, and the draw is weighted by that interval's probability. The
mean weight over the points of a lattice rule estimates the probability of the box.

A t variable is drawn on a scale on which it is nearly normal, and then reweighted, so no t quantile
is needed. Each row of the data has its own box, and rows run along the last axis of every array. A
limit is *open* if it is at or beyond ±``OPEN``, which stands for infinity, and a variable is open
if both of its limits are.

For a t with ν degrees of freedom, the nearly normal scale is v, with v² = ν·log(1 + t²/ν).
``log_ndtr`` is log Φ for the standard normal cdf Φ, and ``ndtri_exp`` is its inverse. ``quick_log``
is the logarithm. ``jax.tree.map`` is often used here to pass over lower limits that are None.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.special import lattice, student
from snth_jax.special.elementary import decayed_share, quick_log
from snth_jax.special.normal import log_ndtr, ndtri_exp
from snth_jax.special.student_polynomial import quick_log_t_cdf

OPEN = 1e18  # its square still fits float32

# The lower and upper limits of one variable. The lower is None if the box has no lower limits.
_Limits = tuple[Array | None, Array]


class Box(NamedTuple):
    """The event lower < X < upper, for a normal or t vector X that is centred at 0.

    A variable that is open on both sides costs no accuracy.
    """

    lower: Array | None  # (variables, rows); None if every lower limit is open
    upper: Array  # (variables, rows)
    covariance: Array  # (variables, variables, rows); of a t, its scale matrix
    inverse_df: Array | None = None  # 1/ν, of shape (rows,); None for the normal


def likeliest_last(box: Box) -> Box:
    """Sort each row's variables from the least likely interval to the most likely one.

    The probability stays the same, and this order makes the integrand smoothest.
    """
    deviation = jnp.sqrt(jnp.einsum("iir->ir", box.covariance))
    high = box.upper / deviation
    low = jnp.full_like(high, -OPEN) if box.lower is None else box.lower / deviation
    log_masses = lax.stop_gradient(_interval_mass(low, high).log_mass)
    order = jnp.argsort(log_masses, axis=0)
    covariance = jnp.take_along_axis(box.covariance, order[:, None], axis=0)
    lower, upper = jax.tree.map(
        lambda limits: jnp.take_along_axis(limits, order, axis=0), (box.lower, box.upper)
    )
    covariance = jnp.take_along_axis(covariance, order[None], axis=1)
    return Box(lower, upper, covariance, box.inverse_df)


class _Interval(NamedTuple):
    """The probability of an interval under a standard normal, and what a draw from it needs.

    An interval that lies mostly right of 0 is mirrored to the left, where Φ is accurate. Only
    ``log_mass`` is set if the interval has no lower limit.
    """

    log_mass: Array
    top: Array | None = None  # log Φ at the upper limit, after any mirroring
    share: Array | None = None  # the fraction of that probability which lies inside the interval
    mirror: Array | None = None  # whether the interval was mirrored


def _interval_mass(
    low: Array | None, high: Array, log_cdf: Callable[[Array], Array] = log_ndtr
) -> _Interval:
    """Compute the probability between two limits, for a distribution symmetric about 0.

    ``low`` is None if there is no lower limit. By default the distribution is the standard normal.
    """
    if low is None:
        return _Interval(log_cdf(high))
    mirror = low + high > 0  # the cdf is accurate on the left
    top = log_cdf(jnp.where(mirror, -low, high))
    bottom = log_cdf(jnp.where(mirror, -high, low))
    log_ratio = jnp.minimum(bottom - top, -jnp.finfo(top.dtype).eps)  # keeps the mass positive
    share = decayed_share(-log_ratio, jnp.exp(log_ratio))  # 1 − exp(log_ratio), without cancelling
    return _Interval(top + quick_log(share), top, share, mirror)


def _truncated_quantile(interval: _Interval, position: Array) -> Array:
    """Return the quantile at level ``position`` of a standard normal truncated to the interval."""
    if interval.mirror is None:
        return ndtri_exp(interval.log_mass + quick_log(position))
    # After any mirroring, the value solves Φ(value) = Φ(upper)·(1 − fraction_above·share).
    # Mirroring the position too keeps the integrand continuous.
    fraction_above = jnp.where(interval.mirror, position, 1 - position)
    top, share = cast(tuple[Array, Array], (interval.top, interval.share))
    value = ndtri_exp(top + quick_log(1 - fraction_above * share))
    return jnp.where(interval.mirror, -value, value)


class _Walk(NamedTuple):
    """The conditional distribution of the variables, given those that have been drawn so far.

    The variables are rotated after each draw, so that the next one to draw is always the first,
    and those already drawn come last.
    """

    centers: Array  # (variables, points, rows): conditional means, or a drawn variable's value
    covariance: Array  # (variables, variables, rows)
    log_weights: Array  # (points, rows)
    inverse_df: Array | None  # the conditional 1/ν; None for the normal
    stretch: Array | None  # the factor by which the draws widen a t's scale; None for the normal
    interval: _Interval | None = None  # of the next variable, once it has been weighted

    @property
    def root(self) -> Array:
        """The next variable's conditional standard deviation, which is kept above 0."""
        least_variance = jnp.finfo(self.covariance.dtype).tiny ** 0.5
        return jnp.sqrt(jnp.maximum(self.covariance[0, 0], least_variance))


def _standardized_limit(walk: _Walk, limit: Array) -> Array:
    """Standardise a limit of the next variable by its conditional mean and scale at each point.

    The result has shape (points, rows). It is finite but meaningless where the limit is open.
    """
    is_open = jnp.abs(limit) >= OPEN
    x = (jnp.where(is_open, 0.0, limit)[None] - walk.centers[0]) / walk.root[None]
    return x if walk.stretch is None else x / walk.stretch


def _weight_by_next(walk: _Walk, limits: _Limits) -> _Walk:
    """Multiply each point's weight by the probability of the next variable's interval."""

    def on_normal_scale(limit: Array) -> Array:
        x = _standardized_limit(walk, limit)
        if walk.inverse_df is not None:
            x = student.to_near_normal(x, walk.inverse_df[None])
        return jnp.where((jnp.abs(limit) >= OPEN)[None], limit[None], x)

    interval = _interval_mass(*jax.tree.map(on_normal_scale, limits))
    return walk._replace(log_weights=walk.log_weights + interval.log_mass, interval=interval)


def _draw_next(walk: _Walk, position: Array, may_idle: Array) -> _Walk:
    """Draw the next variable at quantile level ``position``, and condition the others on it.

    Where ``may_idle`` is true, a t variable that is uncorrelated with the others is left at its
    centre. It then changes neither the weight nor the degrees of freedom.

    ``position`` has shape (points, rows), and ``may_idle`` has shape (rows,).
    """
    centers, covariance, log_weights, inverse_df, stretch, interval = walk
    deviation = walk.root
    value = _truncated_quantile(cast(_Interval, interval), position)
    if inverse_df is not None:
        # Turn the normal draw into a t value. `log_weight` is the log of the t's density over the
        # normal's, both on the nearly normal scale. It is a term that varies, plus a constant.
        value, log_varying = student.from_near_normal(value, inverse_df[None])
        log_weight = log_varying + student.log_constant(inverse_df, 1.0)[None]
        is_idle = may_idle & ~jnp.any(covariance[1:, 0] != 0, axis=0)
        value = jnp.where(is_idle[None], 0.0, value)
        log_weight = jnp.where(is_idle[None], 0.0, log_weight)
        # Given a value t, the others have ν + 1 degrees of freedom, and their scale is multiplied
        # by √((ν + t²)/(ν + 1)). Setting r = 1/ν to 0 switches both changes off.
        r = jnp.where(is_idle, 0.0, inverse_df)
        growth = jnp.sqrt((1 + r[None] * value * value) / (1 + r[None]))
        stretch = cast(Array, stretch)
        value = value * stretch
        stretch = stretch * growth
        inverse_df = inverse_df / (1 + r)
        log_weights += log_weight
    # This is one step of a Cholesky factorisation, after which the drawn variable's centre is its
    # value. It moves to the end, where its covariances are set to 0 so that no later draw moves it.
    loadings = covariance[:, 0] / deviation[None]
    centers = jnp.roll(centers + loadings[:, None] * value[None], -1, axis=0)
    covariance = covariance - loadings[:, None] * loadings[None]
    covariance = jnp.roll(covariance, (-1, -1), axis=(0, 1))
    covariance = covariance.at[-1].set(0).at[:, -1].set(0)
    return _Walk(centers, covariance, log_weights, inverse_df, stretch)


def _is_open(box: Box) -> Array:
    """Mark the variables that are open on both sides, in an array of shape (variables, rows)."""
    return (box.upper >= OPEN) & (True if box.lower is None else box.lower <= -OPEN)


def _lattice_points(box: Box, count: int, shift: Array) -> tuple[Array, Array]:
    """Return quantile levels of shape (variables, count, rows), and the points' log-weights.

    The last variable of a normal box needs no axis of the lattice, and gets the level ½: its
    interval's probability is exact wherever it is drawn.

    The log-weights have shape (count, rows). ``shift``, of shape (rows,), moves each row's lattice.
    """
    size = len(box.upper)
    dimensions = size - 1 if box.inverse_df is None else size
    points, log_weights = lattice.rule(max(dimensions, 1), count, shift)
    medians = jnp.full_like(points[:1], 0.5)
    return jnp.concatenate([points, medians])[:size], log_weights


def _run_walk(
    box: Box, points: Array, log_weights: Array, steps: int, needed_steps: Array | None = None
) -> _Walk:
    """Draw the first ``steps`` variables in turn, and weight by their intervals and by one more.

    ``needed_steps`` is a count that is known only at run time. If it is given, later steps are
    skipped, and an open variable may stay idle (see :func:`_draw_next`).

    ``points`` and ``log_weights`` are as :func:`_lattice_points` returns them.
    """
    # The first variable's probability is the same at all points, so it is computed for one point.
    ones = jnp.ones_like(log_weights[:1])
    stretch = None if box.inverse_df is None else ones
    centers = jnp.zeros_like(points[:, :1])
    start = _Walk(centers, box.covariance, log_weights, box.inverse_df, stretch)
    first_limits = jax.tree.map(lambda limits: limits[0], (box.lower, box.upper))
    start = _weight_by_next(start, first_limits)
    stretch, interval = jax.tree.map(
        lambda array: jnp.broadcast_to(array, log_weights.shape), (start.stretch, start.interval)
    )
    start = start._replace(centers=jnp.zeros_like(points), stretch=stretch, interval=interval)

    def of_next_variable(limits: Array | None, after_last: float) -> Array | None:
        return None if limits is None else jnp.roll(limits, -1, axis=0).at[-1].set(after_last)

    # With the checkpoint, reverse-mode differentiation computes each step a second time. Storing
    # one would take some 80 arrays, and on a GPU a kernel to write and a kernel to read each of
    # them.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(walk: _Walk, inputs: tuple[Array, Array, Array, _Limits]) -> tuple[_Walk, None]:
        index, position, may_idle, limits = inputs

        def draw_and_weight() -> _Walk:
            return _weight_by_next(_draw_next(walk, position, may_idle), limits)

        if needed_steps is None:
            return draw_and_weight(), None
        return lax.cond(index < needed_steps, draw_and_weight, lambda: walk), None

    # Step i draws variable i and weights by the interval of variable i + 1, so the limits move up
    # by one place. After the last variable comes an open interval, whose probability is 1.
    next_lower = of_next_variable(box.lower, -OPEN)
    next_upper = of_next_variable(box.upper, OPEN)
    indices = jnp.arange(len(points))
    may_idle = _is_open(box) & (needed_steps is not None)
    inputs = indices, points, may_idle, (next_lower, next_upper)
    walk, _ = lax.scan(step, start, jax.tree.map(lambda array: array[:steps], inputs))
    return walk


def weighted_draws(box: Box, count: int, shift: Array) -> tuple[Array, Array]:
    """Return importance samples from inside each row's box, and their log-weights.

    The draws have shape (variables, count, rows). The weights have shape (count, rows), and a row's
    weights sum to the probability of its box. ``shift``, of shape (rows,), moves each row's
    lattice.
    """
    points, log_weights = _lattice_points(box, count, shift)
    walk = _run_walk(box, points, log_weights, len(box.upper))
    return walk.centers, walk.log_weights


def log_probability(box: Box, count: int, shift: Array, is_open: Array | None = None) -> Array:
    """Estimate the log-probability of each row's box from ``count`` lattice points.

    ``shift``, of shape (rows,), moves each row's lattice, so that the rows' errors tend to cancel.

    A variable that is open in every row is skipped, so it pays to group rows that have few
    intervals. Under ``vmap`` the skipping works only if the caller passes ``is_open``, which marks
    the open variables in an array of shape (variables, rows).
    """
    points, log_weights = _lattice_points(box, count, shift)
    if is_open is None:
        is_open = _is_open(box)
    is_skipped = is_open.all(axis=1)
    order = jnp.argsort(is_skipped, stable=True)  # the skipped variables go last
    lower, upper, points, covariance = jax.tree.map(
        lambda array: jnp.asarray(array)[order], (box.lower, box.upper, points, box.covariance)
    )
    box = Box(lower, upper, covariance[:, order], box.inverse_df)
    undrawn = 1 if box.inverse_df is None else 0  # the last variable of a normal needs no draw
    needed_steps = jnp.sum(~is_skipped) - undrawn
    walk = _run_walk(box, points, log_weights, len(points) - undrawn, needed_steps)
    return jax.nn.logsumexp(walk.log_weights, axis=0)


def log_t_probability(box: Box, count: int) -> Array:
    """Estimate the log-probability of a t box that has one row and at least two variables.

    With a single ν, Student's cdf is cheap. It gives the last variable's probability exactly, so
    the lattice of ``count`` points needs one dimension fewer.
    """
    steps = len(box.upper) - 1
    # Behind the barrier, XLA does not spend seconds on working out the rule while it compiles.
    no_shift = lax.optimization_barrier(jnp.zeros_like(box.upper[0]))
    points, log_weights = lattice.rule(steps, count, no_shift)
    # The last variable is never drawn, so any position will do for it.
    walk = _run_walk(box, jnp.concatenate([points, points[:1]]), log_weights, steps)

    def standardized_last(limits: Array) -> Array:
        limit = limits[-1]
        is_open = jnp.abs(limit) >= OPEN
        return jnp.where(is_open[None], limit[None], _standardized_limit(walk, limit))

    # This is Student's log-cdf, at the last variable's conditional degrees of freedom.
    log_cdf = partial(quick_log_t_cdf, r=cast(Array, walk.inverse_df)[0])
    low, high = jax.tree.map(standardized_last, (box.lower, box.upper))
    exact = _interval_mass(low, high, log_cdf)
    # The walk used a normal approximation of this probability, which the exact value replaces.
    approximate = cast(_Interval, walk.interval)
    return jax.nn.logsumexp(walk.log_weights - approximate.log_mass + exact.log_mass)
