"""What users wait for. Each runs in a process of its own, on whichever snth_jax is on the path.

python benchmarks/workloads.py NAME [TABLES.npz]
"""

import contextlib
import json
import sys
import time
import warnings

import numpy as np

import snth_jax as sj


def analysis() -> None:
    """An ordinary first analysis of the wine data."""
    wine = sj.datasets.wine()
    fit = sj.fit(wine)
    fit.summary()
    for study in (sj.compare, sj.skewness_test, sj.tail_test):
        study(wine)
    draws = fit.sample(400)
    fit.outlier_score()
    fit.predict_interval()
    for table in (wine[:, :2], draws):
        sj.fit(table).summary()
    draws[::7, 0] = np.nan
    sj.fit(draws).impute()


def selection() -> None:
    """A first select of the wine data."""
    sj.select(sj.datasets.wine())


def timed_fit(y: np.ndarray, **options: str) -> tuple[float, float]:
    """The seconds of a fit with standard errors, and its log-likelihood; NaN if it is refused."""
    start, loglik = time.perf_counter(), np.nan
    with contextlib.suppress(sj.DataError):
        fit = sj.fit(y, **options)
        loglik, _ = fit.loglik, fit.stderr
    return time.perf_counter() - start, loglik


def tables(path: str) -> None:
    """For each index that is read, the seconds and log-likelihood of a fit with standard errors."""
    loaded = list(np.load(path).values())
    for line in sys.stdin:
        print(json.dumps(timed_fit(loaded[int(line)])), flush=True)


def fits(path: str) -> None:
    """The same without standard errors."""
    loaded = list(np.load(path).values())
    for line in sys.stdin:
        start, loglik = time.perf_counter(), sj.fit(loaded[int(line)]).loglik
        print(json.dumps([time.perf_counter() - start, loglik]), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](*sys.argv[2:])
