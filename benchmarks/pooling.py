"""Coverage of pooled 95% intervals, when a category is missing more often for a high response.

    python -m benchmarks.pooling [--replicates 300]

The analysis is a least-squares regression on a number and the category. It is run on the complete
rows, and on 20 imputed tables that are pooled by Rubin's rules. Those come from one fit, or each
from the fit of its own Bayesian bootstrap.
"""

import argparse

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import snth_jax as sj

TRUTH = np.array([1.0, 0.55, 1.0])  # the intercept, the slope, and the category's effect
_ROWS, _TABLES = 400, 20


def simulated(rng: np.random.Generator, rows: int = _ROWS) -> pd.DataFrame:
    """A table in which about a third of the categories are missing at random."""
    is_second = rng.random(rows) < 0.5
    x = rng.normal(0.5 * is_second)
    y = rng.normal(np.column_stack([np.ones(rows), x, is_second]) @ TRUTH)
    is_missing = rng.random(rows) < special.expit(1.5 * (y - 2.4))
    group = np.where(is_missing, None, np.where(is_second, "b", "a"))
    return pd.DataFrame({"y": y, "x": x, "group": group})


def least_squares(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, and their variances."""
    fit = sm.OLS(table.y.to_numpy(), np.c_[np.ones(len(table)), table.x, table.group == "b"]).fit()
    return fit.params, fit.bse**2


def pooled(tables: list[pd.DataFrame]) -> tuple[np.ndarray, np.ndarray]:
    """Rubin's estimates, and the half-widths of their 95% intervals."""
    estimates, variances = np.swapaxes([least_squares(table) for table in tables], 0, 1)
    between = (1 + 1 / len(tables)) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    degrees = (len(tables) - 1) * (total / between) ** 2
    return estimates.mean(axis=0), stats.t.ppf(0.975, degrees) * np.sqrt(total)


def _intervals(table: pd.DataFrame, rng: np.random.Generator) -> dict[str, tuple[np.ndarray, ...]]:
    def fitted(weights: np.ndarray | None) -> sj.FitResult:
        return sj.fit(table, covariates="group", family="normal", weights=weights)

    def drawn(fit: sj.FitResult) -> pd.DataFrame:
        return fit.impute(table, "draw", seed=rng, as_frame=True)

    estimates, variances = least_squares(table.dropna())
    one_fit = fitted(None)
    bootstraps = [fitted(rng.exponential(size=len(table))) for _ in range(_TABLES)]
    return {
        "complete rows": (estimates, 1.96 * np.sqrt(variances)),
        "one fit": pooled([drawn(one_fit) for _ in range(_TABLES)]),
        "a fit for each table": pooled(list(map(drawn, bootstraps))),
    }


def main() -> None:
    """Print each method's mean estimates and coverage."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    rng = np.random.default_rng(0)
    runs = [_intervals(simulated(rng), rng) for _ in range(parser.parse_args().replicates)]
    print("intercept, slope and effect; the truth is", TRUTH)
    for method in runs[0]:
        estimates, half_widths = np.swapaxes([run[method] for run in runs], 0, 1)
        coverage = 100 * np.mean(np.abs(estimates - TRUTH) < half_widths, axis=0)
        print(f"{method:22} means {estimates.mean(axis=0).round(3)}  cover {coverage.round(1)}%")


if __name__ == "__main__":
    main()
