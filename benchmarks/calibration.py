"""The coverage of 95% intervals and the size of 5% tests, on the design of the paper's §5.1.

python -m benchmarks.calibration [--replicates 1000] [--rows 1000] [PART ...]
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

import snth_jax as sj
from benchmarks.designs import PAPER, Design

Events = dict[str, bool]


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


PARTS = {
    part.__name__: part for part in (coverage, tail, normality, heavy_skewness, goodness, skewness)
}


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
            counts.update({event: int(happened) for event, happened in events.items()})
        for event, count in counts.items():
            print(f"{name:16}{event:32}{count / options.replicates:7.1%}", flush=True)


if __name__ == "__main__":
    main()
