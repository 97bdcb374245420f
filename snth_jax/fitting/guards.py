"""Chooses the penalties that keep a mixture's components from collapsing on a given table."""

import numpy as np

from snth_jax.data.resolution import resolution_of
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine.guard import Guard
from snth_jax.fitting.problem import Problem
from snth_jax.special import robust
from snth_jax.special.arrays import on_host

# The usual guard leaves a real group alone, and keeps a collapse finite so that it can be seen.
_IMAGINED_ROWS, _IMAGINED_SCATTER = 1.0, 0.1  # the latter over n, of the table's own covariance
# The firm guard makes a collapse impossible, at the price of widening narrow groups.
_FIRM_SHARE, _FIRM_BLUR = 0.05, 0.15  # of the rows, for each component; and of a column's spread
# A shrunk mixture has hundreds of flat directions. It is idle when it gains less than this between
# two reviews, for each entry of its scatter matrices: a five-hundredth of what chance gains them.
_IDLE_GAIN = 5e-4


def least_rows(columns: int, shrink: bool) -> int:
    """Say how many rows a component must hold: about two for each parameter of a column.

    Under a prior it needs fewer, since it borrows most of its scatter from the others.
    """
    return 10 + columns // 4 if shrink else 2 * columns + 8


def _resolution(problem: Problem) -> np.ndarray:
    """The resolution of each column in the engine's units, at a typical value.

    That of a discrete column is 0. Its cells have probabilities, which no spike can inflate.
    """
    data = problem.data.sample()
    some = data.some()
    links = Warp(*data.support.links())
    typical = robust.center_and_spread(some.y, some.weights)[0]
    resolution = resolution_of(data) * np.exp(links.to_base(typical)[1]) / problem.units.spread
    return resolution if data.discrete is None else np.where(data.discrete.columns, 0, resolution)


def guard_of(problem: Problem, components: int, shrink: bool, is_firm: bool) -> Guard:
    """Make the guard for so many components. It blurs each cell by its column's rounding."""
    y, weight = map(np.asarray, problem.sample[:2])
    count = float(problem.data.weights.sum())
    size = len(y)
    left = problem.first_values(problem.sample, problem.plain_parts)[1] if problem.guesses else y
    covariance = np.cov(robust.tamed(left), aweights=weight, ddof=0) + 1e-12 * np.eye(size)
    blur = np.nan_to_num(_resolution(problem)) / 12**0.5  # that of a uniform rounding error
    return Guard(
        rows=on_host(_FIRM_SHARE * count if is_firm else _IMAGINED_ROWS),
        scatter=on_host(np.linalg.cholesky(covariance * _IMAGINED_SCATTER / count)),
        blur=on_host(np.hypot(blur, _FIRM_BLUR * is_firm)),
        least_rows=on_host(least_rows(size, shrink), float),
        is_firm=on_host(is_firm),
        idle_gain=on_host(_IDLE_GAIN * components * size**2 if shrink else -np.inf),
    )
