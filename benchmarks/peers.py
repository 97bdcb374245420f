"""Held-out scores on real tables, beside four peers that are fitted in the same run.

python -m benchmarks.peers [--others COUNT] [MODEL ...]
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyvinecopulib as pv
from scipy import stats
from sklearn.mixture import GaussianMixture

import snth_jax as sj
from benchmarks.tables import other_tables, real_tables

LogDensity = Callable[[np.ndarray], np.ndarray]

_LAWS = "norm", "t", "skewnorm", "lognorm", "gamma", "johnsonsu", "genextreme"
_TRAINING = 0.7
_LEVEL = 0.01  # nats a cell behind the best peer
_STRAY = 0.001  # of a Cauchy law in every model, so that one impossible row cannot decide


def gaussian_mixture(y: np.ndarray) -> LogDensity:
    mean, spread = y.mean(axis=0), y.std(axis=0)
    z = (y - mean) / spread
    fits = [GaussianMixture(k, n_init=3, random_state=0).fit(z) for k in range(1, 7)]
    best = min(fits, key=lambda fit: fit.bic(z))
    return lambda new: best.score_samples((new - mean) / spread) - np.log(spread).sum()


def _best_law(column: np.ndarray) -> Any:
    laws = [getattr(stats, name) for name in _LAWS]
    fits = [law(*law.fit(column)) for law in laws]
    return fits[np.nanargmax([fit.logpdf(column).sum() - len(fit.args) for fit in fits])]


def _on_margins(copula: Callable[[np.ndarray], LogDensity], y: np.ndarray) -> LogDensity:
    laws = [_best_law(column) for column in y.T]

    def each(method: str, rows: np.ndarray) -> np.ndarray:
        return np.transpose([getattr(law, method)(v) for law, v in zip(laws, rows.T, strict=True)])

    def uniform(rows: np.ndarray) -> np.ndarray:
        return np.clip(each("cdf", rows), 1e-10, 1 - 1e-10)

    joint = copula(uniform(y))
    return lambda new: joint(uniform(new)) + each("logpdf", new).sum(axis=1)


def _gaussian(u: np.ndarray) -> LogDensity:
    law = stats.multivariate_normal(cov=np.corrcoef(stats.norm.ppf(u).T), allow_singular=True)
    return lambda new: law.logpdf(z := stats.norm.ppf(new)) - stats.norm.logpdf(z).sum(axis=1)


def _vine(u: np.ndarray) -> LogDensity:
    controls = pv.FitControlsVinecop(family_set=pv.parametric, selection_criterion="bic")
    vine = pv.Vinecop.from_data(np.asfortranarray(u), controls=controls)
    return lambda new: np.log(vine.pdf(np.asfortranarray(new)))


PEERS: dict[str, Callable[[np.ndarray], LogDensity]] = {
    "Gaussian mixture": gaussian_mixture,
    "Gaussian copula": partial(_on_margins, _gaussian),
    "parametric vine": partial(_on_margins, _vine),
    "default vine": lambda y: pv.Vinedist.from_data(y).logpdf,
}
MODELS: dict[str, Callable[[np.ndarray], LogDensity]] = {
    "plain": lambda y: sj.fit(y).log_prob,
    "bounded": lambda y: sj.fit(y, bounds="auto").log_prob,
    "flexible": lambda y: sj.fit(y, bounds="auto", margins="flexible").log_prob,
    "select": lambda y: sj.select(y).log_prob,
}


def halves(y: np.ndarray) -> list[np.ndarray]:
    """Training and held-out rows. A rounded value is moved within its step, so ties win nothing."""
    rng, gaps = np.random.default_rng(0), np.diff(np.sort(y, axis=0), axis=0)
    step = np.where(gaps > 0, gaps, np.inf).min(axis=0) * (gaps == 0).any(axis=0)
    smooth = rng.permutation(y + step * rng.uniform(-0.5, 0.5, y.shape))
    return np.split(smooth, [int(_TRAINING * len(y))])


def measure(model: Callable[..., LogDensity], train: np.ndarray, test: np.ndarray) -> list[float]:
    """Nats for each held-out cell, and the seconds of the fit."""
    start = time.perf_counter()
    try:
        density = model(train)
    except sj.DataError:
        return [-np.inf, np.nan]
    seconds = time.perf_counter() - start
    low, middle, high = np.percentile(train, [25, 50, 75], axis=0)
    stray = np.log(_STRAY) + stats.cauchy(middle, high - low).logpdf(test).sum(axis=1)
    own = np.log1p(-_STRAY) + np.fmax(density(test), -np.inf)
    return [np.logaddexp(own, stray).sum() / test.size, seconds]


def _report(results: dict[str, np.ndarray]) -> None:
    peers = np.array([results[name][:, 0] for name in PEERS])
    print(f"\nOf {peers.shape[1]} tables: level with the best peer; beats {', '.join(PEERS)}")
    for name, (scores, seconds) in ((name, each.T) for name, each in results.items()):
        level, wins = np.sum(scores > peers.max(axis=0) - _LEVEL), np.sum(scores > peers, axis=1)
        print(f"{name:18}{level:4}  {wins}  median {np.nanmedian(seconds):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--others", type=int, help="draw so many tables that are not listed")
    options = parser.parse_args()
    models = {name: MODELS[name] for name in options.models or MODELS}
    results, widths = defaultdict(list), set()
    for table, y in other_tables(options.others) if options.others else real_tables(spiked=False):
        train, test = halves(y)
        if y.shape[1] not in widths:  # compile
            widths.add(y.shape[1])
            [measure(model, train, test) for model in models.values()]
        for name, model in (PEERS | models).items():
            results[name].append(measure(model, train, test))
        best = max(results[name][-1][0] for name in PEERS)
        leads = "  ".join(f"{name} {results[name][-1][0] - best:+.3f}" for name in models)
        print(f"{table:36}{y.shape!s:12}{leads}", flush=True)
    _report({name: np.array(each) for name, each in results.items()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
