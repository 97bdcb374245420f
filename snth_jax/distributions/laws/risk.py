"""Value at risk and expected shortfall of the loss −portfolio·Y, by importance sampling.

A distribution of p columns (a ``Law``) turns p + 2 standard normal numbers into a draw of Y, by its
method ``from_normal``. The first number gives the hidden variable behind the skewness, the second
the skew-t's χ² variable, and the last p the columns' noise. The χ² variable is drawn from an
approximation, so a draw comes with an unnormalised importance weight of its own.

A *scenario* is such a draw at a fixed Sobol point. Most of the points are shifted towards large
losses and weighted back, and some stay where they are, which keeps the weights bounded: a defensive
mixture (Hesterberg, 1995).

Both measures are then weighted means of the sorted losses. So they are deterministic, and their
gradients times the portfolio add up to the measure itself, which is the Euler allocation. The
NumPyro distributions and the results of fits both compute their risks here.

A ``level`` is a probability such as 0.99, and a ``portfolio`` is a vector of p amounts held.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.linalg import full_precision

# The number of scenarios. Beyond _MANY_COLUMNS there are a quarter as many, which keeps 500 columns
# within a gigabyte.
_SCENARIOS = 1 << 16
_MANY_COLUMNS = 100

# Each component of a small mixture gets all the points. Each component of a larger one, and each
# draw of a posterior, gets one block of consecutive points, which is evenly spread by itself.
_MOST_COMPONENTS_WITH_ALL_POINTS = 32
_POINTS_PER_BLOCK = 1024
_COMPONENTS_AT_ONCE = 16

# The value at risk is a kernel-weighted mean of the quantiles within this distance of the level,
# on the logit scale. Where the loss has a Pareto tail of index α, that biases it by 0.23%/α².
_BANDWIDTH = 0.15

# Scenarios are shifted along the directions of steepest loss: the portfolio's, and each column's,
# since one heavy tail can decide. Near ones lie about the quantile, and far ones beyond it. These
# are the shares of the scenarios that each kind gets.
_UNMOVED, _PORTFOLIO_NEAR, _PORTFOLIO_FAR, _COLUMNS_NEAR, _COLUMNS_FAR = (
    np.array([2, 6, 2, 3, 3]) / 16
)
# Far scenarios get this further shift, and this scale. They then reach 13 standard deviations.
_FAR_SHIFT = 2.0
_FAR_SCALE = 2.2

# How many times a direction is turned towards the gradient of the loss at its tip.
_TURNS = 3


@cache
def sobol_points(size: int) -> np.ndarray:
    """Return the fixed points for a distribution of p = ``size`` columns, one in each row.

    The first coordinate is uniform, and chooses how the scenario is shifted. The other p + 3 are
    standard normal: one for the distance along the shift's direction, and p + 2 for the draw.
    """
    from scipy.special import ndtri  # slow imports that only this needs
    from scipy.stats import qmc

    count = _SCENARIOS if size <= _MANY_COLUMNS else _SCENARIOS // 4
    dimension = size + 4
    # Each coordinate has one point in each of ``count`` equal strata. An exclusive or with a fixed
    # random number scrambles the strata, and each point is put in the middle of its own.
    strata = (qmc.Sobol(dimension, scramble=False).random(count) * count).astype(int)
    digital_shift = np.random.default_rng(0).integers(count, size=dimension)
    uniform = ((strata ^ digital_shift) + 0.5) / count
    return np.column_stack([uniform[:, 0], ndtri(uniform[:, 1:])])


def _steepest_direction(loss: Callable[[Array], Array], radius: Array, start: Array) -> Array:
    """Approximate the unit vector along which the loss is largest at the distance ``radius``.

    ``loss`` is a function of the p + 2 normal numbers, and ``start`` is the first guess.
    """

    def turn(_: Array, direction: Array) -> Array:
        gradient = jax.grad(loss)(radius * direction)
        gradient = gradient / jnp.max(jnp.abs(gradient))  # so that its norm cannot overflow
        turned = direction + 2 * gradient / jnp.linalg.norm(gradient)
        return jnp.where(jnp.isfinite(turned).all(), turned / jnp.linalg.norm(turned), direction)

    return lax.fori_loop(0, _TURNS, turn, start)


def _loss_directions(
    draw: Callable[[Array], tuple[Array, Array]], portfolio: Array, radii: Array
) -> Array:
    """Return the directions in which the normal numbers give the largest losses, at each radius.

    The result has shape (radii, 1 + p, p + 2): first the portfolio's direction, and then that of
    each column on its own. ``draw`` turns normal numbers into a row on the data's scale, and the
    same row before any transformation.
    """
    column_count = len(portfolio)
    losing_signs = jnp.diag(jnp.where(portfolio > 0, -1, 1).astype(portfolio.dtype))
    # A column's first guess moves only its own noise, towards the side on which it loses.
    column_starts = jnp.pad(losing_signs, ((0, 0), (2, 0)))
    portfolio_start = column_starts.sum(axis=0, keepdims=True) / column_count**0.5
    starts = jnp.concatenate([portfolio_start, column_starts])

    # Each of the 1 + p losses is linear in the row. The portfolio's is taken on the data's scale.
    # A column's is taken before the transformations, where no point mass makes it flat.
    data_coefficients = jnp.zeros_like(starts[:, 2:]).at[0].set(-portfolio)
    base_coefficients = jnp.pad(losing_signs, ((1, 0), (0, 0)))

    def direction(radius: Array, start: Array, data_weight: Array, base_weight: Array) -> Array:
        """Return the direction for one loss, given its coefficients on the two scales."""

        def loss(normal: Array) -> Array:
            row, untransformed_row = draw(normal)
            return data_weight @ row + base_weight @ untransformed_row

        return _steepest_direction(loss, radius, start)

    def directions_at(radius: Array) -> Array:
        return jax.vmap(partial(direction, radius))(starts, data_coefficients, base_coefficients)

    return jax.vmap(directions_at)(radii)


def _importance_sample(points: Array, directions: Array, near_shift: Array) -> tuple[Array, Array]:
    """Shift the points towards large losses. Return the normal numbers, and their log-weights.

    The proposal is a mixture of normal distributions, each of which differs from the standard one
    along a single axis. The first is not shifted. The next 1 + p are shifted by ``near_shift``
    along ``directions[0]``. The last 1 + p are shifted further, and widened, along
    ``directions[1]``. ``points`` has shape (scenarios, p + 4), and ``directions`` holds unit
    vectors in the shape (2, 1 + p, p + 2).
    """
    column_count = directions.shape[1] - 1
    near_shares = [_PORTFOLIO_NEAR, *[_COLUMNS_NEAR / column_count] * column_count]
    far_shares = [_PORTFOLIO_FAR, *[_COLUMNS_FAR / column_count] * column_count]
    shares = jnp.asarray([_UNMOVED, *near_shares, *far_shares], points.dtype)
    axes = jnp.concatenate([directions[0, :1], *directions])  # any axis serves the unshifted one
    is_far = np.arange(len(axes)) > column_count + 1
    shifts = jnp.where(is_far, near_shift + _FAR_SHIFT, near_shift).at[0].set(0)
    scales = jnp.asarray(np.where(is_far, _FAR_SCALE, 1), points.dtype)

    # Each point chooses one of the proposals, and its coordinate along that axis is replaced.
    proposal = jnp.sum(points[:, :1] > jnp.cumsum(shares)[None, :-1], axis=1)
    axis = axes[proposal]
    unshifted = points[:, 2:]
    new_coordinate = shifts[proposal] + scales[proposal] * points[:, 1]
    old_coordinate = jnp.sum(unshifted * axis, axis=1)
    normal = unshifted + (new_coordinate - old_coordinate)[:, None] * axis

    # The weight is the standard normal density over that of the mixture. With c the coordinate on
    # a proposal's axis, it is 1 / Σ share·φ((c − shift)/scale) / (scale·φ(c)).
    coordinates = normal @ axes.T
    standardised = (coordinates - shifts[None]) / scales[None]
    log_kernel_ratios = (coordinates * coordinates - jnp.square(standardised)) / 2
    log_weights = -jax.nn.logsumexp(log_kernel_ratios + jnp.log(shares / scales)[None], axis=1)
    return normal, log_weights


def _component_scenarios(
    points: Array, portfolio: Array, level: Array, component: Law
) -> tuple[Array, Array]:
    """Return the losses under a distribution that is no mixture, and their probabilities."""

    def draw(law: Law, normal: Array) -> tuple[Array, Array, Array]:
        """Return a row, the same before its columns are transformed, and its log-weight."""
        row, untransformed_row, log_weight = law.from_normal(normal)
        # The row is capped so that 0 times it is 0, and so that sums of it stay finite.
        cap = jnp.finfo(untransformed_row.dtype).max ** 0.75
        return jnp.clip(row, -cap, cap), cast(Array, untransformed_row), cast(Array, log_weight)

    # The proposal is treated as a constant. Gradients pass only through the weighted draws.
    fixed_component, fixed_portfolio = lax.stop_gradient((component, portfolio))
    # A loss that is linear in the normal numbers has its quantile at the distance Φ⁻¹(level). Below
    # the median, the near scenarios are not shifted.
    near_shift = jnp.maximum(ndtri(lax.stop_gradient(level)), 0)
    # The distances at which the directions of the near and of the far scenarios are sought.
    radii = jnp.stack([near_shift + 0.5, near_shift + 2 * _FAR_SHIFT])
    directions = _loss_directions(lambda z: draw(fixed_component, z)[:2], fixed_portfolio, radii)
    normal, shift_log_weight = _importance_sample(points, directions, near_shift)

    rows, _, draw_log_weight = jax.vmap(partial(draw, component))(normal)
    losses = -(rows @ portfolio)
    return losses, jax.nn.softmax(draw_log_weight + shift_log_weight)


def losing_indices(law: Law, portfolio: AnyArray) -> AnyArray:
    """Return each column's tail index on the side where the portfolio loses; inf if not held.

    A tail index is the order from which that tail makes the moments diverge.
    """
    left, right = law.tail_indices()
    xp = namespace(left, portfolio)
    return xp.where(portfolio > 0, left, xp.where(portfolio < 0, right, xp.inf))


@full_precision
def scenarios(law: Law, points: Array, portfolio: Array, level: Array) -> tuple[Array, Array]:
    """Return simulated losses and their probabilities, as two vectors.

    They stand for the whole distribution of the loss, but are most accurate in its upper tail,
    from the quantile at ``level`` on. ``points`` comes from :func:`sobol_points`.
    """
    # The components lie along the first axis of one pytree. A law that is no mixture has one.
    log_shares, components = law.stacked()
    # In a posterior, this many consecutive components belong to each draw of the parameters.
    per_draw = law.per_draw if isinstance(law, Mixture) else 0
    if len(log_shares) <= _MOST_COMPONENTS_WITH_ALL_POINTS and not per_draw:
        with_all_points = partial(_component_scenarios, points, portfolio, level)
        losses, probabilities = jax.vmap(with_all_points)(components)
    else:
        blocks = points.reshape(-1, _POINTS_PER_BLOCK, points.shape[1])
        block_numbers = np.arange(len(log_shares)) // max(per_draw, 1) % len(blocks)

        def with_one_block(numbered_component: tuple[Array, Law]) -> tuple[Array, Array]:
            block_number, component = numbered_component
            return _component_scenarios(blocks[block_number], portfolio, level, component)

        losses, probabilities = lax.map(
            with_one_block, (block_numbers, components), batch_size=_COMPONENTS_AT_ONCE
        )
    shares = jnp.exp(log_shares).astype(probabilities.dtype)
    return losses.ravel(), (probabilities * shares[:, None]).ravel()


def of_scenarios(
    losses: AnyArray, chances: AnyArray, level: AnyArray | float
) -> tuple[AnyArray, AnyArray]:
    """Return the value at risk and the expected shortfall of weighted losses, in NumPy or in JAX.

    The scenarios run along the last axis, and ``chances`` holds their probabilities.
    """
    xp = namespace(losses)
    largest_first = xp.argsort(-losses)
    losses = xp.take_along_axis(losses, largest_first, axis=-1)
    chances = xp.take_along_axis(chances, largest_first, axis=-1)
    exceedance = xp.cumsum(chances, axis=-1)  # the probability of each loss or a larger one

    def weighted_mean(cumulative_weight: AnyArray) -> AnyArray:
        """Average the losses, given the total weight of each one and all larger ones."""
        return xp.sum(losses * xp.diff(cumulative_weight, prepend=0), axis=-1)

    # The quantile weights the losses by an Epanechnikov kernel in the logit of their exceedance.
    epsilon = xp.finfo(losses.dtype).eps
    clipped = xp.clip(exceedance, epsilon**2, 1 - epsilon)
    # This is logit(exceedance) − logit(1 − level), which is 0 at the quantile.
    logit_distance = xp.log(clipped / (1 - clipped) * (level / (1 - level)))
    u = xp.clip(logit_distance / _BANDWIDTH, -1, 1)
    kernel_cdf = 0.5 + u * (0.75 - 0.25 * u**2)
    value_at_risk = weighted_mean(kernel_cdf)

    # The shortfall averages the largest losses, up to a total probability of 1 − level.
    share_of_tail = xp.minimum(exceedance / (1 - level), 1)
    return value_at_risk, weighted_mean(share_of_tail)


def measures(law: Law, points: Array, portfolio: Array, level: Array) -> tuple[Array, Array]:
    """Return the value at risk and the expected shortfall; both are NaN unless 0 < level < 1.

    The shortfall is infinite if a column has no mean on the side where the portfolio loses.
    """
    losses, probabilities = scenarios(law, points, portfolio, level)
    value_at_risk, shortfall = of_scenarios(losses, probabilities, level)
    has_no_mean = jnp.any(losing_indices(law, portfolio) <= 1)
    nan_if_invalid = jnp.where((level > 0) & (level < 1), 0, jnp.nan)
    shortfall = jnp.where(has_no_mean, jnp.inf, shortfall)
    return cast(Array, value_at_risk) + nan_if_invalid, shortfall + nan_if_invalid
