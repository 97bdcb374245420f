"""The null laws of likelihood-ratio statistics where χ² is wrong."""

import numpy as np
from scipy import optimize, stats

from snth_jax.estimation.status import Status
from snth_jax.fitting.model import FittedModel
from snth_jax.fitting.plan import Plan
from snth_jax.inference import bootstrap
from snth_jax.kernels.information import fisher_information
from snth_jax.kernels.params import Params
from snth_jax.runtime.precision import precision

_PROJECTIONS = 20_000  # each χ̄² weight then has a standard error below 0.004
_MOST_COLUMNS = 25  # beyond, the expected information is too slow for a p-value


def chi_bar_sf(statistic: float, weights: np.ndarray) -> float:
    """P(χ̄² ≥ statistic), where ``weights[k]`` is the weight of χ² with k degrees of freedom."""
    if statistic <= 0:
        return 1.0
    return float(weights[1:] @ stats.chi2.sf(statistic, np.arange(1, len(weights))))


def tail_weights(null: Params) -> np.ndarray:
    """The chance that k tail estimates are positive, when all are 0 in truth.

    The estimates are a normal vector projected on the positive orthant, in the metric of the
    tails' efficient information. For independent columns the weights are binomial.
    """
    size = len(null.loc)
    binomial = stats.binom.pmf(np.arange(size + 1), size, 0.5)
    if not 1 < size <= _MOST_COLUMNS:
        return binomial
    with precision():
        information = np.asarray(fisher_information(null._replace(scale=np.ones(size))))  # type: ignore[arg-type]
    information = information / np.sqrt(np.outer(*[np.diagonal(information)] * 2))
    tail = np.arange(len(information)) // size == 3
    cross, nuisance = information[tail][:, ~tail], information[~tail][:, ~tail]
    efficient = information[tail][:, tail] - cross @ np.linalg.lstsq(nuisance, cross.T, 1e-12)[0]
    try:
        root = np.linalg.cholesky(efficient).T
    except np.linalg.LinAlgError:
        return binomial
    draws = np.random.default_rng(0).standard_normal((_PROJECTIONS, size))
    positive = [np.count_nonzero(optimize.nnls(root, draw)[0]) for draw in draws]
    return np.bincount(positive, minlength=size + 1) / _PROJECTIONS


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
    return float(np.exp(min((size - 1) / 2 * np.log(3) + stats.chi2.logsf(statistic, size), 0)))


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
    narrow, wide = map(bootstrap.unweighted, plans)
    exceeding = drawn = 0
    for batch in bootstrap.simulated(null, narrow, replicates, seed):
        low, high = (bootstrap.fit_batch(plan, batch) for plan in (narrow, wide))
        usable = np.maximum(low.status, high.status) <= Status.MAX_STEPS
        for value in np.maximum(2 * (high.loglik - low.loglik), 0)[usable][: replicates - drawn]:
            drawn, exceeding = drawn + 1, exceeding + int(value >= statistic - 1e-6)
            if exceeding >= enough:
                return exceeding / drawn
    return (exceeding + 1) / (drawn + 1)
