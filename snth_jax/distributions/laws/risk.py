"""Value at risk and expected shortfall of the loss −portfolio·Y, from weighted scenarios.

Every law is a function of p + 2 standard normal numbers. The scenarios are fixed Sobol points,
most of them moved towards large losses and weighted back. Both measures are then weighted means of
the sorted losses, so they are deterministic and have gradients that add up to themselves.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.linalg import full_precision

_SCENARIOS = 1 << 16
# Each of more components, or each draw of a posterior, gets one stretch of the points. A stretch
# is evenly spread by itself.
_MOST_WITH_ALL_POINTS, _STRETCH = 32, 1024
_WIDE = 100  # columns; beyond, a quarter as many scenarios keep 500 columns within a gigabyte
_WINDOW = 0.15  # in logits of the level: the quantile is a mean over it, with a bias of 0.23%·tail²
# Scenarios are moved along directions of steepest loss: the portfolio's, and each column's own,
# since one heavy tail can decide. Near ones lie about the quantile, and far ones beyond it.
_UNMOVED, _PORTFOLIO_NEAR, _PORTFOLIO_FAR, _COLUMNS_NEAR, _COLUMNS_FAR = (
    np.array([2, 6, 2, 3, 3]) / 16
)
_FAR_SHIFT, _FAR_SPREAD = 2.0, 2.2  # they reach 13 standard deviations
_TURNS = 3  # of a direction towards the gradient at its tip


@cache
def sobol_points(size: int) -> np.ndarray:
    """For laws of ``size`` columns: one uniform coordinate, and p + 3 normal ones."""
    from scipy.special import ndtri  # slow imports that only this needs
    from scipy.stats import qmc

    count = _SCENARIOS if size <= _WIDE else _SCENARIOS // 4
    cells = (qmc.Sobol(size + 4, scramble=False).random(count) * count).astype(int)
    uniform = ((cells ^ np.random.default_rng(0).integers(count, size=size + 4)) + 0.5) / count
    return np.column_stack([uniform[:, 0], ndtri(uniform[:, 1:])])


def _steepest(loss: Callable[[Array], Array], radius: Array, direction: Array) -> Array:
    """About the unit vector along which the loss is largest at this distance."""

    def turn(_: Any, direction: Array) -> Array:
        slope = jax.grad(loss)(radius * direction)
        slope = slope / jnp.max(jnp.abs(slope))
        turned = direction + 2 * slope / jnp.linalg.norm(slope)
        return jnp.where(jnp.isfinite(turned).all(), turned / jnp.linalg.norm(turned), direction)

    return lax.fori_loop(0, _TURNS, turn, direction)


def _directions(row: Callable[..., Any], portfolio: Array, radii: Array) -> Array:
    """At each radius, those of the portfolio and of its columns: (radii, 1 + p, p + 2)."""
    size = len(portfolio)
    sides = jnp.diag(jnp.where(portfolio > 0, -1, 1).astype(portfolio.dtype))
    first = jnp.pad(sides, ((0, 0), (2, 0)))
    first = jnp.concatenate([first.sum(axis=0, keepdims=True) / size**0.5, first])
    # A column's own direction is found on the family's scale, where no pile is flat.
    mapped = jnp.zeros_like(first[:, 2:]).at[0].set(-portfolio)
    own = jnp.pad(sides, ((1, 0), (0, 0)))

    def one(radius: Array, start: Array, mapped: Array, own: Array) -> Array:
        def loss(normal: Array) -> Array:
            y, x = row(normal)
            return mapped @ y + own @ x

        return _steepest(loss, radius, start)

    return jax.vmap(lambda radius: jax.vmap(partial(one, radius))(first, mapped, own))(radii)


def _moved(points: Array, directions: Array, near: Array) -> tuple[Array, Array]:
    """The scenarios' normal numbers, and their log-weights."""
    size = directions.shape[1] - 1
    shares = jnp.asarray(
        [_UNMOVED, _PORTFOLIO_NEAR, *[_COLUMNS_NEAR / size] * size, _PORTFOLIO_FAR]
        + [_COLUMNS_FAR / size] * size,
        points.dtype,
    )
    axes = jnp.concatenate([directions[0, :1], *directions])
    is_far = np.arange(len(axes)) > size + 1
    shifts = jnp.where(is_far, near + _FAR_SHIFT, near).at[0].set(0)
    spreads = jnp.asarray(np.where(is_far, _FAR_SPREAD, 1), points.dtype)
    kind = jnp.sum(points[:, :1] > jnp.cumsum(shares)[None, :-1], axis=1)
    axis = axes[kind]
    plain = points[:, 2:]
    along = shifts[kind] + spreads[kind] * points[:, 1]
    normal = plain + (along - jnp.sum(plain * axis, axis=1))[:, None] * axis
    t = normal @ axes.T
    ratios = (t * t - jnp.square((t - shifts[None]) / spreads[None])) / 2
    return normal, -jax.nn.logsumexp(ratios + jnp.log(shares / spreads)[None], axis=1)


def _scenarios(points: Array, portfolio: Array, level: Array, law: Law) -> tuple[Array, Array]:
    """One component's losses, and their probabilities."""

    def row(law: Law, normal: Array) -> tuple[Array, Array, Array]:
        y, x, log_weight = law.from_normal(normal)
        largest = jnp.finfo(x.dtype).max ** 0.75  # so that 0 times it is 0, and sums stay finite
        return jnp.clip(y, -largest, largest), x, log_weight

    fixed, held = lax.stop_gradient((law, portfolio))
    near = jnp.maximum(ndtri(lax.stop_gradient(level)), 0)
    radii = jnp.stack([near + 0.5, near + 2 * _FAR_SHIFT])
    normal, log_ratio = _moved(points, _directions(lambda z: row(fixed, z)[:2], held, radii), near)
    y, _, log_weight = jax.vmap(partial(row, law))(normal)
    return -(y @ portfolio), jax.nn.softmax(log_weight + log_ratio)


def losing_indices(law: Law, portfolio: AnyArray) -> AnyArray:
    """Each column's tail index on the side where it loses; inf if it is not held."""
    left, right = law.tail_indices()
    xp = namespace(left, portfolio)
    return xp.where(portfolio > 0, left, xp.where(portfolio < 0, right, xp.inf))


@full_precision
def scenarios(law: Law, points: Array, portfolio: Array, level: Array) -> tuple[Array, Array]:
    """Losses that show the law's upper tail from this level on, and their probabilities."""
    log_shares, stacked = law.stacked()
    per_draw = law.per_draw if isinstance(law, Mixture) else 0
    if len(log_shares) <= _MOST_WITH_ALL_POINTS and not per_draw:
        losses, chances = jax.vmap(partial(_scenarios, points, portfolio, level))(stacked)
    else:
        stretches = points.reshape(-1, _STRETCH, points.shape[1])
        stretch_numbers = np.arange(len(log_shares)) // max(per_draw, 1) % len(stretches)

        def of_member(numbered: tuple[Array, Law]) -> tuple[Array, Array]:
            number, member = numbered
            return _scenarios(stretches[number], portfolio, level, member)

        losses, chances = lax.map(of_member, (stretch_numbers, stacked), batch_size=16)
    shares = jnp.exp(log_shares).astype(chances.dtype)
    return losses.ravel(), (chances * shares[:, None]).ravel()


def of_scenarios(losses: AnyArray, chances: AnyArray, level: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Both measures of the weighted losses along the last axis, in NumPy or in JAX."""
    xp = namespace(losses)
    order = xp.argsort(-losses)
    losses, chances = (xp.take_along_axis(a, order, axis=-1) for a in (losses, chances))
    beyond = xp.cumsum(chances, axis=-1)

    def mean_under(share: AnyArray) -> AnyArray:
        """``share`` is how much of the weight lies on each loss and the larger ones."""
        return xp.sum(losses * xp.diff(share, prepend=0), axis=-1)

    tiny = xp.finfo(losses.dtype).eps
    inner = xp.clip(beyond, tiny**2, 1 - tiny)
    inside = xp.clip(xp.log(inner / (1 - inner) * (level / (1 - level))) / _WINDOW, -1, 1)
    quantile = mean_under(0.5 + inside * (0.75 - 0.25 * inside**2))
    return quantile, mean_under(xp.minimum(beyond / (1 - level), 1))


def measures(law: Law, points: Array, portfolio: Array, level: Array) -> tuple[Array, Array]:
    """The value at risk and the expected shortfall; NaN unless 0 < level < 1."""
    quantile, shortfall = of_scenarios(*scenarios(law, points, portfolio, level), level)
    infinite = jnp.any(losing_indices(law, portfolio) <= 1)
    wrong = jnp.where((level > 0) & (level < 1), 0, jnp.nan)
    return quantile + wrong, jnp.where(infinite, jnp.inf, shortfall) + wrong
