"""Censored fits and flexible margins: their time beside the plain fit's, accuracy and coverage.

python -m benchmarks.columns [PART ...]
"""

import contextlib
import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np

import snth_jax as sj
from benchmarks import designs
from benchmarks.speed import race
from benchmarks.tables import real_tables


def _censored(y: np.ndarray, limits: np.ndarray) -> sj.Intervals:
    return sj.Intervals(np.where(y < limits, -np.inf, y), np.maximum(y, limits))


def censoring() -> None:
    """Three of four columns 40% censored."""
    for count in (1500, 6000):
        y = designs.wide(4).draw(np.random.default_rng(0), count)
        cells = _censored(y, np.r_[np.quantile(y[:, :3], 0.4, axis=0), -np.inf])
        plain, censored = race(partial(sj.fit, y), partial(sj.fit, cells), rounds=3)
        print(f"{count}×4 censored: {censored / plain:.1f}× the time, {censored:.2f} s")


def coverage(samples: int = 100) -> None:
    """Of 95% Wald intervals, with 30% of each of two columns censored."""
    rng, full = np.random.default_rng(0), designs.PAPER
    design = designs.Design(*(field[:2] for field in full))._replace(
        correlation=full.correlation[:2, :2], tail=np.full(2, 0.1)
    )
    limits, covered = np.quantile(design.draw(rng, 10**6), [0.3, 0.7], axis=0), []
    for _ in range(samples):
        y = design.draw(rng, 1000)
        # Each column is censored on its long side, so that the skew stays in view.
        lower = np.c_[
            np.where(y[:, 0] < limits[0, 0], -np.inf, y[:, 0]), np.minimum(y[:, 1], limits[1, 1])
        ]
        upper = np.c_[
            np.maximum(y[:, 0], limits[0, 0]), np.where(y[:, 1] > limits[1, 1], np.inf, y[:, 1])
        ]
        low, high = sj.fit(sj.Intervals(lower, upper)).conf_int().T
        covered.append(
            np.where(np.isnan(low), np.nan, (low <= design.vector) & (design.vector <= high))
        )
    print("coverage", np.nanmean(covered, axis=0).round(2), f"overall {np.nanmean(covered):.3f}")
    print(f"without an interval: {np.isnan(covered).mean():.1%}")


def margins() -> None:
    """Warm, on every fourth real table, with the same bounds."""
    times, statuses = [], Counter()
    for _, y in real_tables(every=4):
        fits = [partial(sj.fit, y, bounds="auto", margins=kind) for kind in ("plain", "flexible")]
        with contextlib.suppress(sj.DataError):
            statuses[fits[1]().status] += 1
            times.append(race(*fits, rounds=1))
    plain, flexible = np.transpose(times)
    print(f"flexible margins: {flexible.sum() / plain.sum():.1f}× the time in all,", end=" ")
    print(f"{np.median(flexible / plain):.1f}× at the median; {dict(statuses)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("censoring", "coverage", "margins"):
        globals()[name]()
