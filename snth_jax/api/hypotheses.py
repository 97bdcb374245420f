"""The three tests of §4.3, as likelihood ratios between the true suprema."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from snth_jax.api.result import FitResult
from snth_jax.data.observations import Observations, gather
from snth_jax.data.seeds import seed_of
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.status import Status
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting.model import FittedModel, fitted_model
from snth_jax.fitting.plan import Plan, make_plan
from snth_jax.fitting.stages import solve
from snth_jax.public import public
from snth_jax.results.output.report import Report, report
from snth_jax.results.uncertainty import null_laws as laws
from snth_jax.results.uncertainty.bootstrap import can_simulate, require_count

_ENOUGH_EXCEEDANCES = 10
_DECISIVE = 1e-5  # a p-value bound below this needs no bootstrap
_ROWS_PER_COLUMN = 20  # with fewer, that bound is not trusted


@public
@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test's outcome.

    `calibration` names the null law behind `pvalue`: "chi2", "chi-bar2", "bootstrap", or
    "bound" for an upper bound. `columns` holds the normality test's (statistic, unadjusted
    p-value) for each column.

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
        """A string with the table.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> test = sj.skewness_test(sj.datasets.wine())
            >>> "24.931" in test.summary()
            True
        """
        rows = {f"column {name}": values for name, values in self.columns.items()}
        rows["Bonferroni" if rows else "all columns"] = (self.statistic, self.pvalue)
        table = [[name, f"{value:.3f}", f"{pvalue:.3g}"] for name, (value, pvalue) in rows.items()]
        heading = f"Null hypothesis: {self.hypothesis} (calibration: {self.calibration})"
        return report([heading], [["", "statistic", "p-value"], *table])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class _Ratio(NamedTuple):
    statistic: float
    null: FittedModel
    plans: tuple[Plan, Plan]

    def bootstrap(self, replicates: int, seed: int, enough: float = np.inf) -> float:
        return laws.bootstrap_pvalue(*self, replicates, seed, enough)


def _ratio(data: Observations, margins: str, **null_values: float) -> _Ratio:
    wide = make_plan(data, margins=margins, penalty=False)
    narrow = wide._replace(problem=wide.problem.holding(**null_values))
    null = solve(narrow)
    best = solve(wide)
    if best.loglik < null.loglik:
        best = solve(wide, null.point)
    if Status.NON_FINITE in (null.status, best.status):
        raise DataError("the likelihood is not finite at any start; look for extreme values")
    if Status.MAX_STEPS in (null.status, best.status):
        message = "a fit stopped before it converged, so the statistic is approximate"
        warnings.warn(message, FitWarning, stacklevel=4)
    statistic = 2 * (best.loglik - null.loglik)
    # Below the optimiser's resolution the two fits are one, and the p-value is exactly 1.
    return _Ratio(statistic if statistic > 1e-6 else 0.0, fitted_model(data, null), (narrow, wide))


def _calibration(calibration: Any, replicates: Any, margins: Any) -> str:
    """The checked choice. Flexible margins mimic skew and tail, so no χ² law fits with them."""
    if not isinstance(calibration, str) or calibration not in ("auto", "chi2", "bootstrap"):
        raise ValueError(f'calibration must be "auto", "chi2" or "bootstrap", got {calibration!r}')
    require_count(replicates, "replicates")
    return "bootstrap" if calibration == "auto" and margins != "plain" else calibration


def _wald(data: Observations, margins: str) -> tuple[float, bool]:
    """The Wald statistic for skew = 0, and whether χ² fits it."""
    plan = make_plan(data, margins=margins)
    fit = FitResult(fitted_model(data, solve(plan)))
    skew = plan.table.kinds == "skew"
    usable = fit.status == "converged" and not fit.penalized
    if not usable or np.isnan(matrix := fit.cov_params()[np.ix_(skew, skew)]).any():
        raise DataError(
            'a Wald test needs a finite MLE with a regular information: use method="lrt"'
        )
    statistic = float(fit.params.skew @ np.linalg.solve(matrix, fit.params.skew))
    return statistic, laws.skew_is_regular(np.append(fit.params.tail, 0), fit.nobs)


def _skewness_pvalue(ratio: _Ratio, replicates: int, seed: int) -> tuple[float, str] | None:
    """The default p-value where χ² does not fit; None where it does."""
    null = ratio.null
    size = len(null.names)
    if laws.skew_is_regular(null.law.params.tail, null.record.nobs):
        return None
    bound = laws.skew_tail_bound(ratio.statistic, size)
    decisive = bound < _DECISIVE and null.record.nobs >= _ROWS_PER_COLUMN * size
    if decisive or not can_simulate(ratio.plans[0].data):
        return bound, "bound"
    return ratio.bootstrap(replicates, seed, _ENOUGH_EXCEEDANCES), "bootstrap"


@public
@activity("testing")
def skewness_test(
    data: Any,
    *,
    method: str = "lrt",
    calibration: str = "auto",
    replicates: int = 199,
    seed: Any = 0,
    weights: Any = None,
    covariates: Any = None,
    missing: str = "marginalize",
    bounds: Any = None,
    margins: str = "plain",
) -> HypothesisTest:
    """Test skew = 0, by the likelihood ratio or by Wald's statistic.

    χ² with p degrees of freedom needs heavy tails. Where two or more are near 0, "auto" turns to a
    parametric bootstrap.

    Args:
        data: As in `fit`.
        method: "lrt" or "wald".
        calibration: "auto"; "chi2", the paper's choice; or "bootstrap", for small samples.
        replicates: The most data sets that a bootstrap simulates.
        seed: For a bootstrap.
        weights: As in `fit`.
        covariates: As in `fit`.
        missing: As in `fit`.
        bounds: As in `fit`.
        margins: As in `fit`.

    Returns:
        The statistic and its p-value.

    Examples:
        >>> test = sj.skewness_test(sj.datasets.wine())
        >>> round(test.statistic, 2), f"{test.pvalue:.1e}"
        (24.93, '1.6e-05')
    """
    calibration = _calibration(calibration, replicates, margins)
    seed = seed_of(seed)
    if method not in ("lrt", "wald") or (method, calibration) == ("wald", "bootstrap"):
        raise ValueError(f'method must be "lrt", or "wald" without a bootstrap; got {method!r}')
    observations, found = gather(data, weights, covariates, missing, bounds), None
    if method == "wald":
        statistic, regular = _wald(observations, margins)
        if not regular and calibration == "auto":
            message = 'a tail is near 0, where the Wald test rejects too often: use method="lrt"'
            warnings.warn(message, FitWarning, stacklevel=3)
    else:
        ratio = _ratio(observations, margins, skew=0)
        statistic = ratio.statistic
        if calibration == "auto":
            found = _skewness_pvalue(ratio, replicates, seed)
        elif calibration == "bootstrap":
            found = ratio.bootstrap(replicates, seed), "bootstrap"
    pvalue, law = found or (float(chdtrc(len(observations.names), statistic)), "chi2")
    return HypothesisTest("skew = 0", statistic, pvalue, law, {})


@public
@activity("testing")
def tail_test(
    data: Any,
    *,
    calibration: str = "auto",
    replicates: int = 199,
    seed: Any = 0,
    weights: Any = None,
    covariates: Any = None,
    missing: str = "marginalize",
    bounds: Any = None,
    margins: str = "plain",
) -> HypothesisTest:
    """Test tail = 0, the skew-normal, by the likelihood ratio.

    0 is on the bound, so "auto" uses a χ̄² mixture; the paper's "chi2" rejects too seldom.

    Args:
        data: As in `fit`.
        calibration: "auto"; "chi2", the paper's choice; or "bootstrap", for small samples.
        replicates: The most data sets that a bootstrap simulates.
        seed: For a bootstrap.
        weights: As in `fit`.
        covariates: As in `fit`.
        missing: As in `fit`.
        bounds: As in `fit`.
        margins: As in `fit`.

    Returns:
        The statistic and its p-value.

    Examples:
        >>> round(sj.tail_test(sj.datasets.wine()).statistic, 1)
        66.4
    """
    calibration = _calibration(calibration, replicates, margins)
    seed = seed_of(seed)
    ratio = _ratio(gather(data, weights, covariates, missing, bounds), margins, tail=0)
    if calibration == "bootstrap":
        pvalue = ratio.bootstrap(replicates, seed)
    elif calibration == "chi2":
        pvalue = float(chdtrc(len(ratio.null.names), ratio.statistic))
    else:
        null = ratio.null.law.params
        if ratio.null.record.status != "converged":  # the information needs a finite point
            narrow = ratio.plans[0]._replace(penalty=True)
            null = fitted_model(narrow.data, solve(narrow)).law.params
        pvalue, calibration = laws.chi_bar_sf(ratio.statistic, laws.tail_weights(null)), "chi-bar2"
    return HypothesisTest("tail = 0", ratio.statistic, pvalue, calibration, {})


@public
@activity("testing")
def normality_test(
    data: Any,
    *,
    calibration: str = "auto",
    replicates: int = 199,
    seed: Any = 0,
    weights: Any = None,
    covariates: Any = None,
    missing: str = "marginalize",
    bounds: Any = None,
    margins: str = "plain",
) -> HypothesisTest:
    """Test skew = 0 and tail = 0 in each column, with Bonferroni's correction.

    "auto" compares each statistic with an even mixture of χ²₁ and χ²₂, and "chi2" with χ²₂.

    Args:
        data: As in `fit`.
        calibration: "auto"; "chi2", the paper's choice; or "bootstrap", for small samples.
        replicates: The most data sets that a bootstrap simulates.
        seed: For a bootstrap.
        weights: As in `fit`.
        covariates: As in `fit`.
        missing: As in `fit`.
        bounds: As in `fit`.
        margins: As in `fit`.

    Returns:
        The largest of the columns' statistics, its adjusted p-value, and each column's own.

    Examples:
        >>> sj.normality_test(sj.datasets.wine()).pvalue < 0.001
        True
    """
    calibration = _calibration(calibration, replicates, margins)
    seed = seed_of(seed)
    observations = gather(data, weights, covariates, missing, bounds)
    columns = {}
    mixture = np.array([0, 0, 1] if calibration == "chi2" else [0, 0.5, 0.5])
    for index, name in enumerate(observations.names):
        ratio = _ratio(observations.columns([index]), margins, skew=0, tail=0)
        if calibration == "bootstrap":
            columns[name] = ratio.statistic, ratio.bootstrap(replicates, seed)
        else:
            columns[name] = ratio.statistic, laws.chi_bar_sf(ratio.statistic, mixture)
    statistics, pvalues = zip(*columns.values(), strict=True)
    law = "chi-bar2" if calibration == "auto" else calibration
    pvalue = min(len(columns) * min(pvalues), 1.0)
    return HypothesisTest("skew = 0 and tail = 0", max(statistics), pvalue, law, columns)
