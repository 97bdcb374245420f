"""Every method of the distributions, beside the peers that compute the same thing.

    python -m benchmarks.methods

It prints microseconds a value, with everything compiled already. A value is a cell, but a row of
three cells in the joint cdf. The entropy is that of one column. No peer has Tukey's tails, so
SNTH is compared in its special cases, in which it does all of its usual work. R's column needs
Rscript with the package sn.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import snth_jax as sj
from benchmarks.speed import race

ROWS, JOINT_ROWS = 20_000, 50
CORRELATION = 0.3 + 0.7 * np.eye(3)
SKEW = np.array([2, -1, 0.5])
DEGREES = 4.5
PEERS = "SciPy", "NumPyro", "R's sn"


class Method(NamedTuple):
    """A call of ours that gives so many values, and the Python peers' calls that give the same."""

    name: str
    value_count: int
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]


def _calls(
    d: sj.SNTH | sj.SkewT, rows: np.ndarray, levels: np.ndarray
) -> dict[str, tuple[int, Any]]:
    key = jax.random.key(0)
    column = d.marginal(0)
    conditional = d.conditional([1, 2], rows[:, 1:]).marginal(0)
    return {
        "log_prob": (rows.size, lambda: d.log_prob(rows)),
        "sample": (rows.size, lambda: d.sample(key, (ROWS,))),
        "cdf": (ROWS, lambda: column.cdf(rows[:, 0])),
        "icdf": (ROWS, lambda: column.icdf(levels)),
        "conditional cdf": (ROWS, lambda: conditional.cdf(rows[:, 0])),
        "conditional icdf": (ROWS, lambda: conditional.icdf(levels)),
        "conditional sample": (ROWS, lambda: conditional.sample(key)),
        "joint cdf": (JOINT_ROWS, lambda: d.cdf(rows[:JOINT_ROWS])),
        "entropy": (1, column.entropy),
    }


def methods(rows: np.ndarray, levels: np.ndarray) -> Iterator[Method]:
    """The skewed families, and then the symmetric ones, which more libraries have."""
    zero = np.zeros(3)
    key = jax.random.key(0)
    rng = np.random.default_rng(0)
    skewnorm = stats.skewnorm(SKEW[0], scale=np.hypot(1, SKEW[0]))
    x = rows[:, 0]
    normal = dist.MultivariateNormal(zero, CORRELATION)
    student = dist.MultivariateStudentT(DEGREES, zero, np.linalg.cholesky(CORRELATION))
    scipy_normal = stats.multivariate_normal(zero, CORRELATION)
    scipy_student = stats.multivariate_t(zero, CORRELATION, DEGREES)

    def of_symmetric(scipy: Any, numpyro: dist.Distribution) -> dict[str, dict[str, Any]]:
        log_prob = jax.jit(numpyro.log_prob)
        sample = jax.jit(lambda k: numpyro.sample(k, (ROWS,)))
        return {
            "log_prob": {"SciPy": lambda: scipy.logpdf(rows), "NumPyro": lambda: log_prob(rows)},
            "sample": {"SciPy": lambda: scipy.rvs(ROWS, rng), "NumPyro": lambda: sample(key)},
            "joint cdf": {"SciPy": lambda: scipy.cdf(rows[:JOINT_ROWS])},
        }

    of_skew_normal = {
        "cdf": {"SciPy": lambda: skewnorm.cdf(x)},
        "icdf": {"SciPy": lambda: skewnorm.ppf(levels)},
        "entropy": {"SciPy": skewnorm.entropy},
    }
    skewed = {
        "skew-normal": (sj.SNTH(zero, 1, CORRELATION, SKEW), of_skew_normal),
        "skew-t": (sj.SkewT(zero, CORRELATION, SKEW, DEGREES), {}),
    }
    for family, (d, peers) in skewed.items():
        for name, (count, ours) in _calls(d, rows, levels).items():
            yield Method(f"{family} {name}", count, ours, peers.get(name, {}))
    symmetric = {
        "normal": (sj.SNTH(zero, 1, CORRELATION), of_symmetric(scipy_normal, normal)),
        "t": (sj.SkewT(zero, CORRELATION, zero, DEGREES), of_symmetric(scipy_student, student)),
    }
    for family, (d, peers) in symmetric.items():
        calls = _calls(d, rows, levels)
        yield from (Method(f"{family} {name}", *calls[name], peers[name]) for name in peers)


def times_in_r(rows: np.ndarray) -> dict[str, float]:
    """Microseconds a value for each method that R's sn has; none without Rscript."""
    if shutil.which("Rscript") is None:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "rows.csv", rows, delimiter=",")
        command = ["Rscript", Path(__file__).with_suffix(".R"), path]
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return {name: float(time) for name, time in (line.split("\t") for line in printed.splitlines())}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    rows = rng.multivariate_normal(np.zeros(3), CORRELATION, ROWS)
    levels = rng.random(ROWS)
    in_r = times_in_r(rows)
    print(f"{'µs a value':32}{'ours':>10}" + "".join(f"{peer:>10}" for peer in PEERS))
    for method in methods(rows, levels):
        seconds = race(method.ours, *method.peers.values())
        ours, *theirs = (time / method.value_count * 1e6 for time in seconds)
        of_peers = dict(zip(method.peers, theirs, strict=True)) | {"R's sn": in_r.get(method.name)}
        cells = (f"{of_peers[peer]:10.3g}" if of_peers.get(peer) else " " * 10 for peer in PEERS)
        print(f"{method.name:32}{ours:10.3g}" + "".join(cells), flush=True)


if __name__ == "__main__":
    main()
