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


def _timed_fit(y: np.ndarray) -> tuple[float, float | None]:
    start, loglik = time.perf_counter(), None
    with contextlib.suppress(sj.DataError):
        fit = sj.fit(y)
        loglik, _ = fit.loglik, fit.stderr
    return time.perf_counter() - start, loglik


def tables(path: str) -> dict[str, object]:
    """A fit with standard errors of each table: the first time, and at best of two more."""
    loaded = list(np.load(path).values())
    rounds = [[_timed_fit(y) for y in loaded] for _ in range(3)]
    seconds = np.array([[each[0] for each in found] for found in rounds])
    logliks = [each[1] for each in rounds[0]]
    return {
        "cold": seconds[0].tolist(),
        "warm": seconds[1:].min(axis=0).tolist(),
        "logliks": logliks,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
