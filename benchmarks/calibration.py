"""The coverage of 95% intervals and the size of 5% tests, on the design of the paper's §5.1.

python -m benchmarks.calibration [--replicates 1000] [--rows 1000] [PART ...]
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

import snth_jax as sj
from benchmarks.designs import OVERLAPPING, PAPER, Design
from benchmarks.intervals import series_intervals, table_intervals

Events = dict[str, float]  # whether each happened, or its share


def _samples(design: Design, options: argparse.Namespace) -> Iterator[tuple[int, np.ndarray]]:
    for index in range(options.replicates):
        yield index, design.draw(np.random.default_rng(index), options.rows)


def coverage(options: argparse.Namespace) -> Iterator[Events]:
    """Wald intervals; where there is none, the profile interval that the summary names."""
    for _, y in _samples(PAPER, options):
        fit = sj.fit(y)
        ends, names = fit.conf_int(), np.array(fit.parameter_names)
        if (absent := np.isnan(ends).any(axis=1)).any():
            ends[absent] = fit.conf_int(method="profile", parameters=names[absent].tolist())
        inside = (ends[:, 0] <= PAPER.vector) & (PAPER.vector <= ends[:, 1])
        events = {f"covers {name}": hit for name, hit in zip(names, inside, strict=True)}
        yield events | {"needs a profile": absent.any(), "converges": fit.status == "converged"}


def _sizes(test: Callable, null: Design, options: argparse.Namespace) -> Iterator[Events]:
    for index, y in _samples(null, options):
        yield {
            f"rejects, calibration={calibration}": test(
                y, calibration=calibration, seed=index
            ).pvalue
            <= 0.05
            for calibration in ("auto", "chi2")
        }


def tail(options: argparse.Namespace) -> Iterator[Events]:
    return _sizes(sj.tail_test, PAPER._replace(tail=np.zeros(3)), options)


def normality(options: argparse.Namespace) -> Iterator[Events]:
    return _sizes(sj.normality_test, PAPER._replace(skew=np.zeros(3), tail=np.zeros(3)), options)


def skewness(options: argparse.Namespace) -> Iterator[Events]:
    return _sizes(sj.skewness_test, PAPER._replace(skew=np.zeros(3)), options)


def heavy_skewness(options: argparse.Namespace) -> Iterator[Events]:
    """The skewness tests where every tail is 0.2, so that Prop. 11 applies."""
    for index, y in _samples(PAPER._replace(skew=np.zeros(3), tail=np.full(3, 0.2)), options):
        yield {
            f"rejects, method={method}": sj.skewness_test(y, method=method, seed=index).pvalue
            <= 0.05
            for method in ("lrt", "wald")
        }


def goodness(options: argparse.Namespace) -> Iterator[Events]:
    """The goodness-of-fit test, and the summary's quick check, on true models."""
    for index, y in _samples(PAPER, options):
        fit = sj.fit(y)
        yield {
            "rejects": fit.goodness_of_fit(seed=index).pvalue <= 0.05,
            "the summary objects": "goodness_of_fit" in fit.summary(),
        }


def regression(options: argparse.Namespace) -> Iterator[Events]:
    """The same on true regressions, whose rows are sorted by a covariate; and their centiles."""
    for index, y in _samples(PAPER, options):
        rng = np.random.default_rng([index, 1])
        x = {"dose": np.sort(rng.lognormal(size=len(y))), "farm": rng.choice(list("abc"), len(y))}
        shift = np.outer(x["dose"], [1, 0, -1]) + (x["farm"] == "b")[:, None]
        fit = sj.fit(y + shift, covariates=x)
        check, centiles = (
            fit.goodness_of_fit(seed=index),
            fit.cdf(PAPER.draw(rng, len(y)) + shift, covariates=x),
        )
        parts = ("centre", "spread", "previous row")
        yield {
            "rejects": check.pvalue <= 0.05,
            **{f"{name} fails": check.parts[name].pvalue <= 0.05 for name in parts},
            "the summary objects": "goodness_of_fit" in fit.summary(),
            **{f"new centiles below {q}": np.mean(centiles < q) for q in (0.05, 0.5, 0.95)},
        }


def prediction(options: argparse.Namespace) -> Iterator[Events]:
    """The share of new rows in 95% prediction intervals. It is meant for `--rows 40`."""
    new = PAPER.draw(np.random.default_rng(2**32), 10_000)
    for index, y in _samples(PAPER, options):
        fit = sj.fit(y)
        each = {"plain": fit, "posterior": fit.posterior(draws=250, seed=index)}
        ends = {name: model.predict_interval() for name, model in each.items()}
        yield {f"{name} covers": np.mean((a < new) & (new < b)) for name, (a, b) in ends.items()}


def posterior(options: argparse.Namespace) -> Iterator[Events]:
    """Simulation-based calibration: a truth from the prior has a uniform rank among the draws.

    The priors follow the rows' units, so only those of the skew and the tail can be drawn from.
    """
    for index in range(options.replicates):
        rng = np.random.default_rng(index)
        skew, tail = 2.5 * rng.standard_t(4), 0.3 * abs(rng.normal())
        tail /= 1 + (1 - 2 / np.pi) * skew**2  # that prior is in units of the latent variance
        truth = Design(np.zeros(1), np.ones(1), np.eye(1), np.array([skew]), np.array([tail]))
        samples = sj.fit(truth.draw(rng, options.rows)).posterior(draws=250, seed=index).samples
        ranks = {name: np.mean(samples[name] < getattr(truth, name)) for name in ("skew", "tail")}
        yield {
            f"{name} ranks below {q}": r < q for name, r in ranks.items() for q in (0.1, 0.5, 0.9)
        }


def mixture(options: argparse.Namespace) -> Iterator[Events]:
    """The coverage of the Wald intervals of two groups whose long tails overlap."""
    left, right = OVERLAPPING
    truth = np.r_[0.6, 0.4, np.c_[left.vector, right.vector].ravel()]
    for index in range(options.replicates):
        rng = np.random.default_rng(index)
        first = rng.binomial(options.rows, 0.6)
        y = np.r_[left.draw(rng, first), right.draw(rng, options.rows - first)]
        fit = sj.fit_mixture(y, 2)
        lower, upper = fit.conf_int().T
        inside = (lower <= truth) & (truth <= upper)
        yield {f"covers {name}": hit for name, hit in zip(fit.parameter_names, inside, strict=True)}


_ALL = coverage, tail, normality, heavy_skewness, goodness, regression, skewness, prediction
_ALL += posterior, mixture, table_intervals, series_intervals
PARTS = {part.__name__: part for part in _ALL}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=1000)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {sorted(unknown)}")
    warnings.simplefilter("ignore", sj.FitWarning)
    for name in options.parts or PARTS:
        counts: Counter[str] = Counter()
        for events in PARTS[name](options):
            counts.update({event: float(happened) for event, happened in events.items()})
        for event, count in counts.items():
            print(f"{name:18}{event:36}{count / options.replicates:7.1%}", flush=True)


if __name__ == "__main__":
    main()
