"""Whole tables as users pass them: the time of `select`, its levels, and its imputations.

python -m benchmarks.imputation [EVERY]
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import snth_jax as sj
from benchmarks.tables import real_tables

_HIDDEN, _FEW, _SHARE_ERROR = 0.15, 10, 0.05
PEERS = {
    "chained regressions": IterativeImputer(random_state=0),
    "nearest neighbours": KNNImputer(),
    "chained extra trees": IterativeImputer(ExtraTreesRegressor(50, random_state=0), max_iter=5),
}


def _with_more_holes(y: np.ndarray) -> np.ndarray:
    holed = np.where(np.random.default_rng(2).random(y.shape) < _HIDDEN, np.nan, y)
    return np.where(np.isnan(holed).all(axis=1, keepdims=True), y, holed)


def _error(filled: np.ndarray, holed: np.ndarray, y: np.ndarray) -> float:
    """Each column's absolute error over that of its median, on average."""
    truth = np.where(np.isnan(holed), y, np.nan)
    own, plain = (
        np.nansum(np.abs(truth - a), axis=0) for a in (filled, np.nanmedian(holed, axis=0))
    )
    return np.mean(own[plain > 0] / plain[plain > 0])


def _peer_error(peer: object, holed: np.ndarray, y: np.ndarray) -> float:
    """A column with few levels is given the nearest one, as a user would do."""
    mean, spread = np.nanmean(holed, axis=0), np.nanstd(holed, axis=0)
    filled = mean + spread * peer.fit_transform((holed - mean) / spread)
    for column, seen in zip(filled.T, holed.T, strict=True):
        if len(levels := np.unique(seen[~np.isnan(seen)])) <= _FEW:
            column[:] = levels[np.abs(column[:, None] - levels).argmin(axis=1)]
    return _error(filled, holed, y)


def _counts(y: np.ndarray) -> Counter[str]:
    holed, start = _with_more_holes(y), time.perf_counter()
    try:
        result = sj.select(holed)
    except sj.DataError:
        return Counter(refused=1)
    counts = Counter({"within a minute": int(time.perf_counter() - start < 60)})
    own = _error(result.impute(), holed, y)
    counts.update(
        {f"beats {k}": int(own < _peer_error(peer, holed, y)) for k, peer in PEERS.items()}
    )
    for seen, drawn in zip(holed.T, result.sample(20_000).T, strict=True):
        levels, times = np.unique(seen[~np.isnan(seen)], return_counts=True)
        if len(levels) <= _FEW:
            gaps = np.mean(drawn[:, None] == levels, axis=0) - times / times.sum()
            counts.update(
                {"columns with levels": 1, "matched": int(abs(gaps).max() < _SHARE_ERROR)}
            )
    return counts


def main() -> None:
    total: Counter[str] = Counter()
    for name, y in real_tables(int(sys.argv[1]) if sys.argv[1:] else 1, name="whole"):
        total.update(counts := _counts(y), tables=1)
        print(f"{name:32}{y.shape!s:12}{dict(+counts)}", flush=True)
    print(dict(total))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
