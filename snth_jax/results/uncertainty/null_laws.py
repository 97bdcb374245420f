"""Null distributions of likelihood-ratio statistics, for the tests in which χ² is wrong.

The model is SNTH: Y = loc + scale·Z·exp(tail·Z²/2) in each column, with tail ≥ 0, for a skew-normal
Z = skew·|N(0, 1)| + N(0, Ψ) and a correlation matrix Ψ. ``Params`` holds these parameters.

- A tail parameter of 0 lies on the boundary of its range. The statistic then follows χ̄², a mixture
  of χ² distributions (Self and Liang, 1987), whose weights are computed here.
- At a skewness of 0 the information is singular if the tails are light, so the test is not regular.
- Where no approximation holds, a parametric bootstrap gives the p-value.
"""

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
# Up to so many columns, the quadrature for the information has so few points that it is quicker to
# compile it without optimising.
_MOST_UNOPTIMISED_COLUMNS = 3
_MOST_COLUMNS = 25  # beyond, the expected information is too slow for a p-value
_TIE = 1e-6  # statistics that differ by less count as equal


def chi_bar_sf(statistic: float, weights: np.ndarray) -> float:
    """Return P(χ̄² ≥ statistic), where ``weights[k]`` is the weight of χ² with k degrees."""
    if statistic <= 0:
        return 1.0
    return float(weights[1:] @ chdtrc(np.arange(1, len(weights)), statistic))


def _orthant_probability(covariance: np.ndarray) -> float:
    """Return the chance that up to three centred normals are all positive (Sheppard's formula)."""
    size = len(covariance)
    deviations = np.sqrt(np.diagonal(covariance))
    correlations = (covariance / np.outer(deviations, deviations))[np.triu_indices(size, 1)]
    return float((1 + 2 / np.pi * np.arcsin(np.clip(correlations, -1, 1)).sum()) / 2**size)


def orthant_weights(root: np.ndarray) -> np.ndarray:
    """Return the χ̄² weights for parameters that cannot be negative, with information rootᵀ·root.

    They are exact for two or three parameters. Otherwise they are simulated, by counting the
    positive entries in the projections of normal vectors on the positive orthant.
    """
    size = len(root)
    if size in (2, 3):
        # The even weights add up to ½, and so do the odd ones.
        information = root.T @ root
        # No estimate is positive if every score is negative, and the scores have the information as
        # their covariance. All are positive if the unconstrained estimates are, which have its
        # inverse.
        none_positive = _orthant_probability(information)
        all_positive = _orthant_probability(np.linalg.inv(information))
        in_between = [0.5] if size == 2 else [0.5 - all_positive, 0.5 - none_positive]
        return np.array([none_positive, *in_between, all_positive])
    from scipy.optimize import nnls  # a slow import that only this needs

    draws = np.random.default_rng(0).standard_normal((_PROJECTIONS, size))
    # root⁻¹·draw is an unconstrained estimate, and the θ ≥ 0 that minimises |root·θ − draw| is its
    # projection in the metric of the information.
    positive_counts = [np.count_nonzero(nnls(root, draw)[0]) for draw in draws]
    return np.bincount(positive_counts, minlength=size + 1) / _PROJECTIONS


def tail_weights(null: Params) -> np.ndarray:
    """Return the χ̄² weights of the test that all tail parameters are 0, at the ``null`` estimates.

    Weight k is the chance that exactly k tail estimates are positive. The estimates are a normal
    vector projected on the positive orthant, in the metric of the tails' efficient information.
    For independent columns the weights are binomial. Those also serve if the information is too
    slow or is singular.
    """
    size = len(null.loc)  # the number of columns, each of which has one tail parameter
    binomial = np.array([math.comb(size, k) / 2**size for k in range(size + 1)])
    if not 1 < size <= _MOST_COLUMNS:
        return binomial
    with precision():
        unit_scale = null._replace(scale=np.ones(size))  # type: ignore[arg-type]
        is_brief = size <= _MOST_UNOPTIMISED_COLUMNS
        # The information of one row, by a small quadrature rule (which `True` asks for). Its order
        # is `size` each of locations, scales, skews and tails, and then the correlations.
        information = compiling.run(expected_information, True, unit_scale, brief=is_brief)
    diagonal = np.diagonal(information)
    information = information / np.sqrt(np.outer(diagonal, diagonal))
    is_tail = np.arange(len(information)) // size == 3
    cross = information[is_tail][:, ~is_tail]
    nuisance = information[~is_tail][:, ~is_tail]
    # The Schur complement: what is left after the other parameters have been estimated.
    regression_on_nuisance = np.linalg.lstsq(nuisance, cross.T, 1e-12)[0]
    efficient = information[is_tail][:, is_tail] - cross @ regression_on_nuisance
    try:
        return orthant_weights(np.linalg.cholesky(efficient).T)
    except np.linalg.LinAlgError:
        return binomial


def skew_is_regular(tails: np.ndarray, count: float) -> bool:
    """Say whether χ² fits the test of skewness, given the tails estimated under the null.

    Near a skew of 0 the distribution changes by about tail·skew + skew³. The cubic term, which is
    not regular, dominates while the tail is below n^(−1/3), where n is the ``count`` of rows. A
    tail of 0.1 or more always counts as regular. One irregular column alone still gives one χ²
    degree of freedom.
    """
    is_irregular = tails < min(0.1, count ** (-1 / 3))
    return bool(np.sum(is_irregular) <= 1)


def skew_tail_bound(statistic: float, size: int) -> float:
    """Approximate a small p-value of the test of skewness in its worst case, with every tail at 0.

    The statistic is then the largest squared skewness over all directions. With p = ``size``
    columns, the cubes of unit vectors fill 3^((p − 1)/2) times the sphere's area. By the tube
    formula, that factor multiplies the tail probability of χ² with p degrees of freedom.
    """
    log_factor = (size - 1) / 2 * np.log(3)
    return float(np.exp(min(log_factor + log_chi2_tail(statistic, size), 0)))


def bootstrap_pvalue(
    statistic: float,
    null: FittedModel,
    plans: tuple[Plan, Plan],
    replicates: int,
    seed: int,
    enough: float,
) -> float:
    """Return the share of data sets drawn from ``null`` whose likelihood ratio is as large.

    ``plans`` describe the fits of the null model and of the alternative. The bootstrap stops once
    ``enough`` statistics have been as large. That keeps the p-value exact (Besag and Clifford,
    1991), and spends few fits on a statistic that is clearly not significant. If it does not stop
    early, the observed data count as one more such data set. Those whose fits fail are left out.
    """

    def simulated_statistic(data: Observations) -> float:
        # Fit both models to the simulated rows. A status above MAX_STEPS means a likelihood that is
        # not finite, or is unbounded.
        null_fit, alternative_fit = (attempt(plan.on(data)) for plan in plans)
        both_are_usable = max(null_fit.status, alternative_fit.status) <= Status.MAX_STEPS
        return max(2 * (alternative_fit.loglik - null_fit.loglik), 0) if both_are_usable else np.nan

    exceedances = successes = 0
    for value in bootstrap.replicates(null, simulated_statistic, replicates, seed):
        successes += not np.isnan(value)
        exceedances += int(value >= statistic - _TIE)
        if exceedances >= enough:
            return exceedances / successes
    return (exceedances + 1) / (successes + 1)
