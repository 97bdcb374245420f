"""Series: later rows of 13 real ones beside four peers, the time of a fit, and how that grows.

python -m benchmarks.series FOLDER     # scores; and times, if multiarch is installed
python -m benchmarks.series            # time and memory against rows and columns

FOLDER holds NAME.csv.gz for each entry of series.json, which gives its source and the peers'
scores. Those files may not be distributed. Returns are 100 times the change in a log price.
"""

import importlib.util
import json
import sys
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import snth_jax as sj

_FITTED, _RISK = 0.6, 0.975
_LEVEL_GAP, _LEVEL_LOSS = 0.01, 1.03  # nats a cell; and of the peer's quantile loss
_WIDE_SHARE = 0.001  # of a Cauchy law in every model, so that no stray row decides
GIVEN: dict[str, Any] = {"lags": 0, "volatility": "gjr", "correlation": "dcc", "family": "skew-t"}


def _untied(column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spread ties half-way to their neighbours, since a spike would win any comparison."""
    levels, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    cuts = np.convolve(np.pad(levels, 1, "edge"), [0.5, 0.5], "valid")
    drawn = rng.uniform(cuts[index], cuts[index + 1])
    return np.where(counts[index] == 1, column, drawn)


def _seconds(work: Callable[[], Any]) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return float(np.median([once() for _ in range(4)][1:]))


def _speed(past: np.ndarray, later: np.ndarray) -> str:
    import multiarch

    peer = _seconds(lambda: multiarch.DCC(past, vol="gjr", dist="t", copula="t").fit(se=None))
    given, auto = (_seconds(partial(sj.fit_series, past, **own)) for own in (GIVEN, {}))
    rows, held = np.resize(later, (1000, past.shape[1])), np.ones(past.shape[1])
    test = _seconds(partial(sj.fit_series(past, **GIVEN).backtest, rows, held))
    return (
        f"{past.shape}: multiarch {peer:.2f} s; given {given / peer:.2f} of that, "
        f"auto {auto / peer:.2f}; a backtest {test / given:.2f} of the given fit"
    )


def real(folder: Path) -> None:
    import pandas as pd  # benchmarks.device imports this file, and needs no extra

    counts, gaps, times = Counter(), [], []
    for entry in json.loads(Path(__file__).with_suffix(".json").read_text()):
        table, rng = pd.read_csv(folder / f"{entry['name']}.csv.gz"), np.random.default_rng(1)
        y = np.column_stack([_untied(own, rng) for own in table.to_numpy().T])
        past, later = np.split(y, [int(_FITTED * len(y))])
        model, held = sj.fit_series(past, entry.get("period")), np.ones(y.shape[1]) / y.shape[1]
        wide = stats.cauchy(np.median(past, axis=0), stats.iqr(past, axis=0)).logpdf(later)
        both = model.log_prob(later) + np.log1p(-_WIDE_SHARE), wide.sum(1) + np.log(_WIDE_SHARE)
        score, ratio = np.logaddexp(*both).sum() / later.size, np.nan
        gaps.append(score - max(entry["peers"].values()))
        counts.update(f"ahead of {name}" for name, own in entry["peers"].items() if score > own)
        if "quantile loss" in entry:
            test = model.backtest(later, held, _RISK)
            loss = np.mean((test.loss - test.value_at_risk) * (_RISK - 1 + test.breaches))
            ratio = loss / entry["quantile loss"]
            counts.update({"markets": 1, "risk level with DCC": int(ratio < _LEVEL_LOSS)})
            times += [_speed(past, later)] if importlib.util.find_spec("multiarch") else []
        print(f"{entry['name']:14}{gaps[-1]:+8.3f} nats a cell, risk {ratio:.3f}", flush=True)
    print(f"level on {np.sum(np.array(gaps) > -_LEVEL_GAP)}, median lead {np.median(gaps):.4f}")
    print(dict(counts), *times, sep="\n")


def simulated(count: int, size: int) -> np.ndarray:
    """Returns with one market factor, and a volatility that wanders."""
    rng = np.random.default_rng(0)
    level = np.convolve(rng.normal(size=count), 0.97 ** np.arange(200))[:count]
    shocks = rng.standard_t(6, (count, 1)) + rng.standard_t(6, (count, size))
    return np.exp(level / 10)[:, None] * shocks


def growth() -> None:
    for count, size in (1000, 4), (10_000, 4), (100_000, 4), (2000, 40):
        seconds = _seconds(fit := partial(sj.fit_series, simulated(count, size), **GIVEN))
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{count:8,} × {size:2}{seconds:7.2f} s{peak:7.0f} MB of arrays", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.FitWarning)
    real(Path(sys.argv[1])) if sys.argv[1:] else growth()
