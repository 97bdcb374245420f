"""The tests of skewness, heavy tails and normality from §4.3 of Mondal and Genton's paper.

The model is the skew-normal-Tukey-h (SNTH) distribution, in which each column has a ``skew`` and a
``tail`` parameter, and is normal if both are 0. The skewness test also has a Wald form.

A likelihood-ratio test compares the suprema of the unpenalised likelihoods, even where a supremum
needs an infinite skew. The usual χ² null distribution often fails here: tail = 0 lies on the
boundary of the parameter space, and the information is singular at skew = 0 if a tail is 0. The
"calibration" is the null distribution that is used instead.

``gather`` checks the data. A ``Plan`` holds them with a model's parameters and the options of its
fit, and ``solve`` maximises its likelihood. ``activity`` names the work in the progress line.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from snth_jax.api.result import FitResult
from snth_jax.data.argument_types import Bounds, Covariates, TableLike, Weights
from snth_jax.data.observations import Observations, gather
from snth_jax.data.seeds import Seed, seed_of
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.status import Status
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting.model import FittedModel, fitted_model
from snth_jax.fitting.plan import Plan, make_plan
from snth_jax.fitting.stages import solve
from snth_jax.public import public
from snth_jax.results.output.report import Report, report
from snth_jax.results.uncertainty import null_laws
from snth_jax.results.uncertainty.bootstrap import can_simulate, require_count

# The skewness test skips its bootstrap if an upper bound on the p-value is decisively small, and
# there are enough rows to trust that bound. Otherwise the bootstrap stops early, as clearly not
# significant, once enough simulated statistics have reached the observed one.
_DECISIVE_PVALUE = 1e-5
_LEAST_ROWS_PER_COLUMN = 20
_ENOUGH_EXCEEDANCES = 10

# A smaller statistic is below the optimiser's resolution: the fits are equal, and the p-value is 1.
_LEAST_STATISTIC = 1e-6


@public
@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of `skewness_test`, `tail_test` or `normality_test`.

    Attributes:
        hypothesis: The null hypothesis, such as "skew = 0".
        statistic: The likelihood-ratio or Wald statistic.
        pvalue: The p-value.
        calibration: The null distribution behind `pvalue`: "chi2", "chi-bar2" (a mixture of χ²
            distributions) or "bootstrap". "bound" means that `pvalue` is an upper bound.
        columns: For the normality test, each column's statistic and unadjusted p-value.

    Examples:
        >>> test = sj.skewness_test(sj.datasets.wine())
        >>> test.calibration
        'chi2'
    """

    hypothesis: str
    statistic: float
    pvalue: float
    calibration: str
    columns: dict[str, tuple[float, float]]

    def summary(self) -> Report:
        """Tabulate the statistic and its p-value, with those of any single columns.

        Returns:
            A string, which a notebook shows as a table.

        Examples:
            >>> test = sj.skewness_test(sj.datasets.wine())
            >>> "24.931" in test.summary()
            True
        """
        rows = {f"column {name}": values for name, values in self.columns.items()}
        overall_label = "Bonferroni" if rows else "all columns"
        rows[overall_label] = (self.statistic, self.pvalue)
        table = [[name, f"{value:.3f}", f"{pvalue:.3g}"] for name, (value, pvalue) in rows.items()]
        heading = f"Null hypothesis: {self.hypothesis} (calibration: {self.calibration})"
        return report([heading], [["", "statistic", "p-value"], *table])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class _Ratio(NamedTuple):
    """A likelihood-ratio statistic, with all that a parametric bootstrap of it needs."""

    statistic: float
    null: FittedModel  # the fit under the null hypothesis
    plans: tuple[Plan, Plan]  # of the null model and of the full model

    def bootstrap(self, replicates: int, seed: int, enough: float = np.inf) -> float:
        """Return the bootstrap p-value, stopping once ``enough`` statistics are as large."""
        # `*self` passes the three fields above.
        return null_laws.bootstrap_pvalue(*self, replicates, seed, enough)


def _likelihood_ratio(data: Observations, margins: str, **null_values: float) -> _Ratio:
    """Fit SNTH with and without holding some parameters at ``null_values``, and compare.

    ``skew=0``, for example, holds every column's skew at 0. ``margins`` is "plain" or "flexible".
    """
    full_plan = make_plan(data, margins=margins, penalty=False)
    null_plan = full_plan._replace(problem=full_plan.problem.holding(**null_values))
    null = solve(null_plan)
    full = solve(full_plan)
    if full.loglik < null.loglik:  # a lesser local maximum, so restart from the null estimates
        full = solve(full_plan, null.point)
    if Status.NON_FINITE in (null.status, full.status):
        raise DataError("the likelihood is not finite at any start; look for extreme values")
    if Status.MAX_STEPS in (null.status, full.status):
        message = "a fit stopped before it converged, so the statistic is approximate"
        warnings.warn(message, FitWarning, stacklevel=4)
    statistic = 2 * (full.loglik - null.loglik)
    statistic = statistic if statistic > _LEAST_STATISTIC else 0.0
    return _Ratio(statistic, fitted_model(data, null), (null_plan, full_plan))


def _checked_calibration(calibration: str, replicates: int, margins: str) -> str:
    """Check the calibration and the number of replicates, and return the calibration to use.

    Flexible margins mimic skew and tail, so no χ² distribution fits, and "auto" becomes a
    bootstrap.
    """
    if not isinstance(calibration, str) or calibration not in ("auto", "chi2", "bootstrap"):
        raise ValueError(f'calibration must be "auto", "chi2" or "bootstrap", got {calibration!r}')
    require_count(replicates, "replicates")
    return "bootstrap" if calibration == "auto" and margins != "plain" else calibration


def _wald_statistic(data: Observations, margins: str) -> tuple[float, bool]:
    """Return the Wald statistic for skew = 0, and whether its null distribution is near χ²."""
    plan = make_plan(data, margins=margins)
    fit = FitResult(fitted_model(data, solve(plan)))
    is_skew = plan.table.kinds == "skew"  # marks the skews in the vector of estimates
    refusal = 'a Wald test needs a finite MLE with a regular information: use method="lrt"'
    if fit.status != "converged" or fit.penalized:
        raise DataError(refusal)
    covariance = fit.cov_params()[np.ix_(is_skew, is_skew)]
    if np.isnan(covariance).any():
        raise DataError(refusal)
    skew = fit.params.skew
    statistic = float(skew @ np.linalg.solve(covariance, skew))
    # `skew_is_regular` is true if at most one tail is near 0, which suits a likelihood ratio.
    # Wald's statistic tolerates none, so an extra tail of 0 uses up that allowance.
    is_regular = null_laws.skew_is_regular(np.append(fit.params.tail, 0), fit.nobs)
    return statistic, is_regular


def _skewness_pvalue(ratio: _Ratio, replicates: int, seed: int) -> tuple[float, str] | None:
    """Return the default p-value and its calibration where χ² fails, or None where χ² holds."""
    null = ratio.null
    column_count = len(null.names)
    row_count = null.record.nobs
    # χ² holds if at most one tail is near 0, which is below min(0.1, rows^(−1/3)).
    if null_laws.skew_is_regular(null.law.params.tail, row_count):
        return None
    # The approximate p-value in the worst case, in which every tail is 0.
    bound = null_laws.skew_tail_bound(ratio.statistic, column_count)
    is_decisive = bound < _DECISIVE_PVALUE and row_count >= _LEAST_ROWS_PER_COLUMN * column_count
    has_whole_weights = can_simulate(ratio.plans[0].data)  # fractions of rows cannot be simulated
    if is_decisive or not has_whole_weights:
        return bound, "bound"
    return ratio.bootstrap(replicates, seed, _ENOUGH_EXCEEDANCES), "bootstrap"


@public
@activity("testing")
def skewness_test(
    data: TableLike,
    *,
    method: str = "lrt",
    calibration: str = "auto",
    replicates: int = 199,
    seed: Seed = 0,
    weights: Weights = None,
    covariates: Covariates = None,
    missing: str = "marginalize",
    bounds: Bounds = None,
    margins: str = "plain",
) -> HypothesisTest:
    """Test for symmetry, skew = 0, by a likelihood-ratio test or a Wald test.

    The χ² null distribution, with one degree of freedom per column, needs heavy tails. Where two or
    more tail parameters are near 0, "auto" uses a parametric bootstrap instead. If the statistic is
    overwhelming or the weights are fractional, it gives an upper bound on the p-value.

    Args:
        data: The observations, one per row, as in `fit`.
        method: "lrt" for the likelihood-ratio test, or "wald".
        calibration: The null distribution: "auto"; "chi2", as in the paper; or "bootstrap", a
            parametric bootstrap for small samples.
        replicates: The most data sets that a bootstrap simulates.
        seed: The random seed of a bootstrap.
        weights: Frequency weights, as in `fit`.
        covariates: Covariates of the location, as in `fit`.
        missing: How missing values are treated, as in `fit`.
        bounds: Bounds of the columns, as in `fit`.
        margins: Plain or flexible margins, as in `fit`.

    Returns:
        A `HypothesisTest` with the statistic and its p-value.

    Examples:
        >>> test = sj.skewness_test(sj.datasets.wine())
        >>> round(test.statistic, 2), f"{test.pvalue:.1e}"
        (24.93, '1.6e-05')
    """
    calibration = _checked_calibration(calibration, replicates, margins)
    seed = seed_of(seed)
    if method not in ("lrt", "wald") or (method, calibration) == ("wald", "bootstrap"):
        raise ValueError(f'method must be "lrt", or "wald" without a bootstrap; got {method!r}')
    observations = gather(data, weights, covariates, missing, bounds)

    calibrated = None  # the p-value and the name of its null distribution, unless that is χ²
    if method == "wald":
        statistic, is_regular = _wald_statistic(observations, margins)
        if not is_regular and calibration == "auto":
            message = 'a tail is near 0, where the Wald test rejects too often: use method="lrt"'
            warnings.warn(message, FitWarning, stacklevel=3)
    else:
        ratio = _likelihood_ratio(observations, margins, skew=0)
        statistic = ratio.statistic
        if calibration == "auto":
            calibrated = _skewness_pvalue(ratio, replicates, seed)
        elif calibration == "bootstrap":
            calibrated = ratio.bootstrap(replicates, seed), "bootstrap"

    if calibrated is None:
        # `chdtrc(k, x)` is the probability that χ² with k degrees of freedom exceeds x.
        pvalue = float(chdtrc(len(observations.names), statistic))
        calibration = "chi2"
    else:
        pvalue, calibration = calibrated
    return HypothesisTest("skew = 0", statistic, pvalue, calibration, {})


@public
@activity("testing")
def tail_test(
    data: TableLike,
    *,
    calibration: str = "auto",
    replicates: int = 199,
    seed: Seed = 0,
    weights: Weights = None,
    covariates: Covariates = None,
    missing: str = "marginalize",
    bounds: Bounds = None,
    margins: str = "plain",
) -> HypothesisTest:
    """Test for heavy tails by a likelihood ratio. The null, tail = 0, is the skew-normal.

    0 lies on the boundary of the parameter space, so "auto" uses a chi-bar-squared (χ̄²)
    distribution, which is a mixture of χ² distributions. The paper's "chi2" is conservative.

    Args:
        data: The observations, one per row, as in `fit`.
        calibration: The null distribution: "auto"; "chi2", as in the paper; or "bootstrap", a
            parametric bootstrap for small samples.
        replicates: The most data sets that a bootstrap simulates.
        seed: The random seed of a bootstrap.
        weights: Frequency weights, as in `fit`.
        covariates: Covariates of the location, as in `fit`.
        missing: How missing values are treated, as in `fit`.
        bounds: Bounds of the columns, as in `fit`.
        margins: Plain or flexible margins, as in `fit`.

    Returns:
        A `HypothesisTest` with the statistic and its p-value.

    Examples:
        >>> round(sj.tail_test(sj.datasets.wine()).statistic, 1)
        66.4
    """
    calibration = _checked_calibration(calibration, replicates, margins)
    seed = seed_of(seed)
    observations = gather(data, weights, covariates, missing, bounds)
    ratio = _likelihood_ratio(observations, margins, tail=0)
    if calibration == "bootstrap":
        pvalue = ratio.bootstrap(replicates, seed)
    elif calibration == "chi2":
        pvalue = float(chdtrc(len(ratio.null.names), ratio.statistic))
    else:
        # The χ̄² mixture comes from the information under the null, which needs a finite skew. So a
        # null fit that did not converge is repeated with a penalty on the skew.
        null_params = ratio.null.law.params
        if ratio.null.record.status != "converged":
            penalized_plan = ratio.plans[0]._replace(penalty=True)
            null_params = fitted_model(penalized_plan.data, solve(penalized_plan)).law.params
        # Entry k is the share of χ² with k degrees of freedom in the mixture.
        chi2_shares = null_laws.tail_weights(null_params)
        pvalue = null_laws.chi_bar_sf(ratio.statistic, chi2_shares)
        calibration = "chi-bar2"
    return HypothesisTest("tail = 0", ratio.statistic, pvalue, calibration, {})


@public
@activity("testing")
def normality_test(
    data: TableLike,
    *,
    calibration: str = "auto",
    replicates: int = 199,
    seed: Seed = 0,
    weights: Weights = None,
    covariates: Covariates = None,
    missing: str = "marginalize",
    bounds: Bounds = None,
    margins: str = "plain",
) -> HypothesisTest:
    """Test each column for normality, skew = 0 and tail = 0, with Bonferroni's correction.

    Each column gets a likelihood-ratio test. "auto" compares its statistic with the mixture ½χ²₁ +
    ½χ²₂, and "chi2" with χ²₂.

    Args:
        data: The observations, one per row, as in `fit`.
        calibration: The null distribution: "auto"; "chi2", as in the paper; or "bootstrap", a
            parametric bootstrap for small samples.
        replicates: The most data sets that a bootstrap simulates.
        seed: The random seed of a bootstrap.
        weights: Frequency weights, as in `fit`.
        covariates: Covariates of the location, as in `fit`.
        missing: How missing values are treated, as in `fit`.
        bounds: Bounds of the columns, as in `fit`.
        margins: Plain or flexible margins, as in `fit`.

    Returns:
        A `HypothesisTest` with the largest of the columns' statistics and the adjusted p-value. Its
        `columns` has the test of each column.

    Examples:
        >>> sj.normality_test(sj.datasets.wine()).pvalue < 0.001
        True
    """
    calibration = _checked_calibration(calibration, replicates, margins)
    seed = seed_of(seed)
    observations = gather(data, weights, covariates, missing, bounds)
    # The shares of χ² with 0, 1 and 2 degrees of freedom in the null distribution.
    chi2_shares = np.array([0, 0, 1] if calibration == "chi2" else [0, 0.5, 0.5])

    columns = {}
    for position, name in enumerate(observations.names):
        ratio = _likelihood_ratio(observations.columns([position]), margins, skew=0, tail=0)
        if calibration == "bootstrap":
            pvalue = ratio.bootstrap(replicates, seed)
        else:
            pvalue = null_laws.chi_bar_sf(ratio.statistic, chi2_shares)
        columns[name] = ratio.statistic, pvalue

    statistics, pvalues = zip(*columns.values(), strict=True)
    adjusted_pvalue = min(len(columns) * min(pvalues), 1.0)
    if calibration == "auto":
        calibration = "chi-bar2"
    return HypothesisTest(
        "skew = 0 and tail = 0", max(statistics), adjusted_pvalue, calibration, columns
    )
