"""The null laws of likelihood-ratio statistics where χ² is wrong."""

import math

import numpy as np
from scipy.special import chdtrc

from snth_jax.data.observations import Observations
from snth_jax.engine.runtime import compiling
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.status import Status
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.stages import attempt
from snth_jax.kernels.information import expected_information
from snth_jax.kernels.params import Params
from snth_jax.results.uncertainty import bootstrap
from snth_jax.special.chi_square import log_chi2_tail

_PROJECTIONS = 20_000  # each χ̄² weight then has a standard error below 0.004
_BRIEF_COLUMNS = 3  # up to here the rough information has too few points to repay optimising
_MOST_COLUMNS = 25  # beyond, the expected information is too slow for a p-value


def chi_bar_sf(statistic: float, weights: np.ndarray) -> float:
    """P(χ̄² ≥ statistic), where ``weights[k]`` is the weight of χ² with k degrees of freedom."""
    if statistic <= 0:
        return 1.0
    return float(weights[1:] @ chdtrc(np.arange(1, len(weights)), statistic))


def _orthant(covariance: np.ndarray) -> float:
    """The chance that up to three centred normal variables are all positive (Sheppard)."""
    size = len(covariance)
    spread = np.sqrt(np.diagonal(covariance))
    correlations = (covariance / np.outer(spread, spread))[np.triu_indices(size, 1)]
    return float((1 + 2 / np.pi * np.arcsin(np.clip(correlations, -1, 1)).sum()) / 2**size)


def orthant_weights(root: np.ndarray) -> np.ndarray:
    """The χ̄² weights for the information rootᵀ·root: exact up to three columns, else simulated."""
    size = len(root)
    if size in (2, 3):
        # The even weights add up to ½, and so do the odd ones.
        information = root.T @ root
        none = _orthant(information)
        every = _orthant(np.linalg.inv(information))
        return np.array([none, *([0.5] if size == 2 else [0.5 - every, 0.5 - none]), every])
    from scipy.optimize import nnls  # a slow import that only this needs

    draws = np.random.default_rng(0).standard_normal((_PROJECTIONS, size))
    positive = [np.count_nonzero(nnls(root, draw)[0]) for draw in draws]
    return np.bincount(positive, minlength=size + 1) / _PROJECTIONS


def tail_weights(null: Params) -> np.ndarray:
    """The chance that k tail estimates are positive, when all are 0 in truth.

    The estimates are a normal vector projected on the positive orthant, in the metric of the
    tails' efficient information. For independent columns the weights are binomial.
    """
    size = len(null.loc)
    binomial = np.array([math.comb(size, k) / 2**size for k in range(size + 1)])
    if not 1 < size <= _MOST_COLUMNS:
        return binomial
    with precision():
        unit = null._replace(scale=np.ones(size))  # type: ignore[arg-type]
        information = compiling.run(expected_information, True, unit, brief=size <= _BRIEF_COLUMNS)
    information = information / np.sqrt(np.outer(*[np.diagonal(information)] * 2))
    tail = np.arange(len(information)) // size == 3
    cross = information[tail][:, ~tail]
    nuisance = information[~tail][:, ~tail]
    efficient = information[tail][:, tail] - cross @ np.linalg.lstsq(nuisance, cross.T, 1e-12)[0]
    try:
        return orthant_weights(np.linalg.cholesky(efficient).T)
    except np.linalg.LinAlgError:
        return binomial


def skew_is_regular(tails: np.ndarray, count: float) -> bool:
    """Whether χ² fits the skewness statistic, given the tails estimated under the null.

    Near skew 0 the law moves by about tail·skew + skew³. The cubic term, which is not regular,
    leads while the tail is below count^(−1/3). One such column alone still gives one χ² degree.
    """
    return bool(np.sum(tails < min(0.1, count ** (-1 / 3))) <= 1)


def skew_tail_bound(statistic: float, size: int) -> float:
    """The far tail of the skewness statistic in its worst case, with every tail at 0.

    It is then the largest squared skewness over all directions. Cubes of unit vectors fill
    3^((p − 1)/2) times the sphere's area, which multiplies the χ² tail (the tube formula).
    """
    return float(np.exp(min((size - 1) / 2 * np.log(3) + log_chi2_tail(statistic, size), 0)))


def bootstrap_pvalue(
    statistic: float,
    null: FittedModel,
    plans: tuple[Plan, Plan],
    replicates: int,
    seed: int,
    enough: float,
) -> float:
    """The share of data sets drawn from ``null`` whose statistic is as large.

    Stopping at ``enough`` of them keeps the p-value exact (Besag and Clifford's sequential
    test), and spends few fits on a statistic that is clearly not significant.
    """

    def simulated_statistic(data: Observations) -> float:
        low, high = (attempt(plan.on(data)) for plan in plans)
        usable = max(low.status, high.status) <= Status.MAX_STEPS
        return max(2 * (high.loglik - low.loglik), 0) if usable else np.nan

    exceeding = drawn = 0
    for value in bootstrap.replicates(null, simulated_statistic, replicates, seed):
        drawn += not np.isnan(value)
        exceeding += int(value >= statistic - 1e-6)
        if exceeding >= enough:
            return exceeding / drawn
    return (exceeding + 1) / (drawn + 1)
