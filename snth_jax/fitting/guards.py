"""Chooses the penalties that keep a mixture's components from degenerating on a given table.

A mixture's likelihood is unbounded, since a component can shrink onto a few rows or onto tied
values. The penalties against that are called its *guard*, and ``engine/guard.py`` applies them:

- imagined rows in each component, as under a Dirichlet prior on the proportions;
- a small scatter matrix that is added to each component's sum of squares;
- a *blur*: noise of the size of the rounding error, which is thought of as added to each value.

A ``Problem`` is the table with the model that is fitted to it. The optimiser sees its columns in
standardised units: a bounded column first passes through its *link*, a logarithm or logit, and each
column is then divided by a robust scale, ``problem.units.spread``. There are p columns.
"""

import numpy as np

from snth_jax.data.resolution import resolution_of
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine.guard import Guard
from snth_jax.fitting.problem import Problem
from snth_jax.special import robust
from snth_jax.special.arrays import on_host

# The usual guard leaves a real group alone, and keeps a collapse finite so that it can be detected.
_IMAGINED_ROWS = 1.0
_IMAGINED_SCATTER = 0.1  # times the table's covariance matrix, divided by the number of rows
# The firm guard makes a collapse impossible, at the price of widening narrow groups.
_FIRM_SHARE = 0.05  # each component's imagined rows, as a share of the real ones
_FIRM_BLUR = 0.15  # as a share of each column's scale
# A shrunk mixture has hundreds of flat directions. It counts as converged when it gains less
# log-likelihood than this between two of the optimiser's reviews, for each entry of its scatter
# matrices. That is a five-hundredth of what they gain by chance, which is ½ for each of the about
# p²/2 free entries of a matrix.
_IDLE_GAIN = 5e-4


def least_rows(columns: int, shrink: bool) -> int:
    """Return how many rows a component must hold: about two for each parameter of a column.

    Under ``shrink`` it needs fewer, since it borrows most of its scatter from the other components.
    """
    return 10 + columns // 4 if shrink else 2 * columns + 8


def _resolution(problem: Problem) -> np.ndarray:
    """Return how finely each column was recorded, at its median and in standardised units.

    A discrete column gets 0. Its values have probabilities, which no spike can inflate.
    """
    data = problem.data.sample()  # all the rows, unless several processes share the table
    subsample = data.some()  # a few thousand rows at most
    links = Warp(*data.support.links())
    median = robust.center_and_spread(subsample.y, subsample.weights)[0]
    link_derivative = np.exp(links.to_base(median)[1])  # `to_base` also gives the log derivative
    # `resolution_of` is the median distance from a value to the nearest different one.
    resolution = resolution_of(data) * link_derivative / problem.units.spread
    return resolution if data.discrete is None else np.where(data.discrete.columns, 0, resolution)


def guard_of(problem: Problem, components: int, shrink: bool, is_firm: bool) -> Guard:
    """Return the penalties for a mixture of this many components: the usual ones, or the firm.

    They are in standardised units. ``scatter`` is the Cholesky factor of the added matrix, and
    ``blur`` is the noise's standard deviation in each column. ``shrink`` says whether the
    components borrow their scatter from each other.
    """
    residuals = np.asarray(problem.sample.y)  # a standardised subsample, of shape (p, rows)
    weight = np.asarray(problem.sample.weight)
    row_count = float(problem.data.weights.sum())
    size = len(residuals)
    # A model with splines has starting values (`guesses`) that explain some of the variance. So
    # take the residuals of its regression (`plain_parts`) at those values.
    if problem.guesses:
        residuals = problem.first_values(problem.sample, problem.plain_parts)[1]
    # `tamed` winsorises the values, and puts 0 for the missing ones.
    covariance = np.cov(robust.tamed(residuals), aweights=weight, ddof=0) + 1e-12 * np.eye(size)
    # The standard deviation of a uniform rounding error.
    rounding = np.nan_to_num(_resolution(problem)) / 12**0.5
    # `on_host` makes a NumPy array. A gain of −inf is never undercut, so it stops no run.
    return Guard(
        rows=on_host(_FIRM_SHARE * row_count if is_firm else _IMAGINED_ROWS),
        scatter=on_host(np.linalg.cholesky(covariance * _IMAGINED_SCATTER / row_count)),
        blur=on_host(np.hypot(rounding, _FIRM_BLUR if is_firm else 0.0)),
        least_rows=on_host(least_rows(size, shrink), float),
        is_firm=on_host(is_firm),
        idle_gain=on_host(_IDLE_GAIN * components * size**2 if shrink else -np.inf),
    )
