"""Held-out scores, means and draws on real tables, beside peers that are fitted in the same run.

python -m benchmarks.peers [--wide | --others COUNT] [MODEL ...]
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyvinecopulib as pv
from scipy import stats
from sklearn.covariance import LedoitWolf
from sklearn.mixture import GaussianMixture

import snth_jax as sj
from benchmarks.tables import other_tables, real_tables


class Fitted(NamedTuple):
    log_density: Callable[[np.ndarray], np.ndarray]
    draws: Callable[[], np.ndarray]
    mean: Callable[[], Any] | None = None  # where it has none of its own, that of the draws


_LAWS = "norm", "t", "skewnorm", "lognorm", "gamma", "johnsonsu", "genextreme"
_TRAINING = 0.7
_LEVEL = 0.01  # nats a cell behind the best peer
_STRAY = 0.001  # of a Cauchy law in every model, so that one impossible row cannot decide
_DRAWS = 20_000
_MEAN_ERROR, _REACH = 0.25, 20  # standard deviations from the rows' mean; ranges outside the rows


def gaussian_mixture(y: np.ndarray) -> Fitted:
    mean, spread = y.mean(axis=0), y.std(axis=0)
    z, kinds = (y - mean) / spread, ("full", "tied", "diag")[: 1 if y.shape[1] <= 6 else 3]
    models = (
        GaussianMixture(k, covariance_type=kind, n_init=3, random_state=0)
        for k in range(1, 7)
        for kind in kinds
    )
    best = min((model.fit(z) for model in models), key=lambda fit: fit.bic(z))
    return Fitted(
        lambda new: best.score_samples((new - mean) / spread) - np.log(spread).sum(),
        lambda: mean + spread * best.sample(_DRAWS)[0],
    )


def _best_law(column: np.ndarray) -> Any:
    laws = [getattr(stats, name) for name in _LAWS]
    fits = [law(*law.fit(column)) for law in laws]
    return fits[np.nanargmax([fit.logpdf(column).sum() - len(fit.args) for fit in fits])]


def _on_margins(copula: Callable[[np.ndarray], Fitted], y: np.ndarray) -> Fitted:
    laws = [_best_law(column) for column in y.T]

    def each(method: str, rows: np.ndarray) -> np.ndarray:
        return np.transpose([getattr(law, method)(v) for law, v in zip(laws, rows.T, strict=True)])

    def uniform(rows: np.ndarray) -> np.ndarray:
        return np.clip(each("cdf", rows), 1e-10, 1 - 1e-10)

    joint = copula(uniform(y))
    return Fitted(
        lambda new: joint.log_density(uniform(new)) + each("logpdf", new).sum(axis=1),
        lambda: each("ppf", joint.draws()),
        lambda: np.array([law.mean() for law in laws]),
    )


def _gaussian(u: np.ndarray) -> Fitted:
    scores = stats.zscore(stats.norm.ppf(u))
    matrix = LedoitWolf().fit(scores).covariance_ if u.shape[1] > 6 else np.corrcoef(scores.T)
    law = stats.multivariate_normal(cov=matrix, allow_singular=True, seed=0)
    return Fitted(
        lambda new: law.logpdf(z := stats.norm.ppf(new)) - stats.norm.logpdf(z).sum(axis=1),
        lambda: stats.norm.cdf(law.rvs(_DRAWS)),
    )


def _vine(u: np.ndarray) -> Fitted:
    controls = pv.FitControlsVinecop(family_set=pv.parametric, selection_criterion="bic")
    vine = pv.Vinecop.from_data(np.asfortranarray(u), controls=controls)
    return Fitted(
        lambda new: np.log(vine.pdf(np.asfortranarray(new))), lambda: vine.sample(_DRAWS, seeds=[0])
    )


def _default_vine(y: np.ndarray) -> Fitted:
    vine = pv.Vinedist.from_data(y)
    return Fitted(vine.logpdf, lambda: vine.sample(_DRAWS, seeds=[0]))


def _ours(fit: Callable[..., sj.FitResult], y: np.ndarray, **options: str) -> Fitted:
    result = fit(y, **options)
    return Fitted(result.log_prob, partial(result.sample, _DRAWS), result.predict)


PEERS: dict[str, Callable[[np.ndarray], Fitted]] = {
    "Gaussian mixture": gaussian_mixture,
    "Gaussian copula": partial(_on_margins, _gaussian),
    "parametric vine": partial(_on_margins, _vine),
    "default vine": _default_vine,
}
MODELS: dict[str, Callable[[np.ndarray], Fitted]] = {
    "plain": partial(_ours, sj.fit),
    "bounded": partial(_ours, sj.fit, bounds="auto"),
    "flexible": partial(_ours, sj.fit, bounds="auto", margins="flexible"),
    "select": partial(_ours, sj.select),
}


def halves(y: np.ndarray) -> list[np.ndarray]:
    """Training and held-out rows. A rounded value is moved within its step, so ties win nothing."""
    rng, gaps = np.random.default_rng(0), np.diff(np.sort(y, axis=0), axis=0)
    step = np.where(gaps > 0, gaps, np.inf).min(axis=0) * (gaps == 0).any(axis=0)
    smooth = rng.permutation(y + step * rng.uniform(-0.5, 0.5, y.shape))
    return np.split(smooth, [int(_TRAINING * len(y))])


def _answers(fitted: Fitted, train: np.ndarray, test: np.ndarray) -> list[bool]:
    """Whether its means are finite, and close; and whether its draws are plausible."""
    draws, rows = fitted.draws(), np.r_[train, test]
    gaps = np.abs((fitted.mean() if fitted.mean else draws.mean(axis=0)) - train.mean(axis=0))
    outside = np.maximum(draws.max(axis=0) - rows.max(axis=0), rows.min(axis=0) - draws.min(axis=0))
    limits = np.inf, _MEAN_ERROR * train.std(axis=0)
    return [
        *(np.all(gaps < limit) for limit in limits),
        np.all(outside < _REACH * np.ptp(rows, axis=0)),
    ]


def measure(model: Callable[..., Fitted], train: np.ndarray, test: np.ndarray) -> list[float]:
    """Nats for each held-out cell, the seconds of the fit, and its :func:`_answers`."""
    start = time.perf_counter()
    try:
        fitted = model(train)
    except sj.DataError:
        return [-np.inf, np.nan, 0, 0, 0]
    seconds = time.perf_counter() - start
    low, middle, high = np.percentile(train, [25, 50, 75], axis=0)
    stray = np.log(_STRAY) + stats.cauchy(middle, high - low).logpdf(test).sum(axis=1)
    own = np.log1p(-_STRAY) + np.fmax(fitted.log_density(test), -np.inf)
    return [np.logaddexp(own, stray).sum() / test.size, seconds, *_answers(fitted, train, test)]


def _report(results: dict[str, np.ndarray], peers: list[str]) -> None:
    theirs = np.array([results[name][:, 0] for name in peers])
    print(f"\nOf {theirs.shape[1]} tables: level with the best peer; beats {', '.join(peers)};")
    print("finite means, close means, plausible draws")
    for name, (scores, seconds, *answers) in ((name, each.T) for name, each in results.items()):
        level, wins = np.sum(scores > theirs.max(axis=0) - _LEVEL), np.sum(scores > theirs, axis=1)
        counts = np.sum(answers, axis=1).astype(int)
        print(f"{name:18}{level:4}  {wins}  {counts}  median {np.nanmedian(seconds):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--others", type=int, help="draw so many tables that are not listed")
    parser.add_argument("--wide", action="store_true", help="take the tables of 8 to 40 columns")
    options = parser.parse_args()
    # A parametric vine of 40 columns would take hours.
    peers = {k: v for k, v in PEERS.items() if not (options.wide and k == "parametric vine")}
    listed = real_tables(spiked=False, name="wide" if options.wide else "tables")
    models = {name: MODELS[name] for name in options.models or MODELS}
    results, widths = defaultdict(list), set()
    for table, y in other_tables(options.others) if options.others else listed:
        train, test = halves(y)
        if y.shape[1] not in widths and not options.wide:  # compile
            widths.add(y.shape[1])
            [measure(model, train, test) for model in models.values()]
        for name, model in (peers | models).items():
            results[name].append(measure(model, train, test))
        best = max(results[name][-1][0] for name in peers)
        leads = "  ".join(f"{name} {results[name][-1][0] - best:+.3f}" for name in models)
        print(f"{table:36}{y.shape!s:12}{leads}", flush=True)
    _report({name: np.array(each) for name, each in results.items()}, list(peers))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
