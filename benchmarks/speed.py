"""Every speed and memory figure, each beside its yardstick in the same run.

    python -m benchmarks.speed [--data FOLDER] [PART ...]

It runs on whatever device JAX has. FOLDER may hold more CSV files to fit beside the wine data.
The part skew_t needs Rscript with the package sn.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special

import snth_jax as sj
from benchmarks import designs, nuts, yardstick
from benchmarks.tables import real_tables
from benchmarks.workloads import timed_fit

Line = tuple[str, str, str]  # the work, the ratio or figure, and the measurements behind it


def race(*jobs: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Each job's best time in seconds. They take turns, so that they meet the same noise."""
    times = np.empty((rounds, len(jobs)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(jobs[index]())
        times[turn, index] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def _faster(work: str, ours: float, theirs: float) -> Line:
    return (
        work,
        f"{theirs / ours:.1f}× faster",
        f"{ours * 1e3:.4g} ms against {theirs * 1e3:.4g} ms",
    )


def lambert(_: argparse.Namespace) -> Iterator[Line]:
    x = np.exp(np.random.default_rng(0).uniform(-10, 10, 2_000_000))
    on_device = jax.device_put(x)
    times = race(lambda: sj.lambertw(on_device), lambda: special.lambertw(x), rounds=9)
    yield _faster("Lambert W, 2e6 values", *times)


def _density_at(count: int, size: int) -> Iterator[Line]:
    design = designs.wide(size)
    y = design.draw(np.random.default_rng(0), count)
    params = sj.Params(*design)._replace(
        correlation_cholesky=np.linalg.cholesky(design.correlation)
    )
    arguments, gradient = (
        jax.device_put((params, y)),
        jax.jit(jax.value_and_grad(sj.log_likelihood)),
    )
    np.testing.assert_allclose(sj.log_prob(*arguments), yardstick.log_prob(y, *design), rtol=1e-9)
    normal = jax.jit(
        lambda at, rows: dist.MultivariateNormal(
            at.loc, scale_tril=at.correlation_cholesky
        ).log_prob(rows)
    )
    value, both, theirs, gaussian = race(
        lambda: sj.log_prob(*arguments),
        lambda: gradient(*arguments),
        lambda: yardstick.log_prob(y, *design),
        lambda: normal(*arguments),
        rounds=9,
    )
    yield _faster(f"log_prob, {count}×{size}", value, theirs)
    yield _faster("  against NumPyro's MultivariateNormal", value, gaussian)
    yield "  log-likelihood and gradient", f"{both / value:.2f}× its time", f"{both * 1e3:.4g} ms"


def density(_: argparse.Namespace) -> Iterator[Line]:
    for count, size in (1_000_000, 3), (100_000, 10), (100_000, 50):
        yield from _density_at(count, size)


def fits(options: argparse.Namespace) -> Iterator[Line]:
    tables = {"wine": np.asarray(sj.datasets.wine())}
    for path in (options.data / f"{name}.csv" for name in ("eustock", "body") if options.data):
        if path.exists():
            tables[path.stem] = np.loadtxt(path, delimiter=",", skiprows=1)
    ratios = []
    for name, y in tables.items():
        # Ours is brief, and its first tries in a round meet the yardstick's spinning BLAS threads.
        *tries, theirs = race(*[partial(sj.fit, y)] * 5, partial(yardstick.fit, y), rounds=3)
        ours = min(tries)
        ratios.append(theirs / ours)
        yield _faster(f"fit, {name}", ours, theirs)
        error = sj.fit(y).loglik - sj.fit(y, dtype="float32").loglik
        yield "  in float32", f"log-likelihood off by {abs(error):.1g}", ""
    yield "fit, geometric mean", f"{np.exp(np.mean(np.log(ratios))):.1f}× faster", ""


def skew_t(_: argparse.Namespace) -> Iterator[Line]:
    """With standard errors, on 20 real tables, taking turns with R's sn."""
    if shutil.which("Rscript") is None:
        yield "skew-t against R's sn", "skipped: no Rscript", ""
        return
    command, pipe = ["Rscript", Path(__file__).with_name("skew_t.R")], subprocess.PIPE
    found = []
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1) as r,
    ):
        for _, y in real_tables(every=4):
            np.savetxt(path := Path(folder) / "table.csv", y, delimiter=",")
            turns = []
            for _ in range(3):
                print(path, file=r.stdin)
                theirs = [float(word) for word in r.stdout.readline().split()]
                turns.append([*timed_fit(y, family="skew-t"), *theirs])
            found.append(np.min(turns, axis=0))
    ours, our_loglik, theirs, their_loglik = np.transpose(found)
    yield _faster("skew-t with errors, 20 tables, against sn", ours.sum(), theirs.sum())
    gains = our_loglik - their_loglik
    yield (
        "  the median table",
        f"{np.median(theirs / ours):.1f}× faster",
        f"loglik higher by 0.01 on {np.sum(gains > 0.01)}, lower on {np.sum(gains < -0.01)}; "
        f"we refuse {np.isnan(our_loglik).sum()}, and sn fails on {np.isnan(their_loglik).sum()}",
    )


def batch(_: argparse.Namespace) -> Iterator[Line]:
    rng = np.random.default_rng(0)
    y = np.stack([designs.PAPER.draw(rng, 500) for _ in range(1000)])
    fit = jax.jit(jax.vmap(sj.fit_params)).lower(y).compile()
    ours, theirs = race(lambda: fit(y), lambda: [yardstick.fit(rows) for rows in y[:10]], rounds=2)
    yield _faster("vmap of 1,000 fits of 500×3, per fit", ours / 1000, theirs / 10)


def check(_: argparse.Namespace) -> Iterator[Line]:
    """Of true models, whose tests stop at different points."""
    ratios = []
    for seed in range(20):
        y = designs.PAPER.draw(np.random.default_rng(seed), 500)
        fit, test = race(partial(sj.fit, y), sj.fit(y).goodness_of_fit, rounds=2)
        ratios.append(test / fit)
    yield "goodness_of_fit, 500×3", f"{np.median(ratios):.0f}× a fit", f"at most {max(ratios):.0f}×"


def command(_: argparse.Namespace) -> Iterator[Line]:
    def run(*arguments: str, cache: str = "") -> None:
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"XDG_CACHE_HOME": cache or empty}
            subprocess.run(
                [sys.executable, *arguments], env=environment, check=True, capture_output=True
            )

    fit = "-m", "snth_jax", "fit", "--example", "wine"
    with tempfile.TemporaryDirectory() as kept:
        imports, cold, warm = race(
            lambda: run("-c", "import jax, optax"), lambda: run(*fit), lambda: run(*fit, cache=kept)
        )
    for work, seconds in ("snth fit --example wine, nothing cached", cold), ("  again", warm):
        yield (
            work,
            f"{seconds / imports:.2f}× the import",
            f"{seconds:.2f} s against {imports:.2f} s",
        )


def _in_own_process(count: int, size: int, method: str = "mle") -> tuple[dict[str, Any], str]:
    arguments = "-m", "benchmarks.one_fit", str(count), str(size), method
    found = json.loads(subprocess.check_output([sys.executable, *arguments]))
    return (
        found,
        f"{count}×{size}: {found['seconds']:.1f} s, {found['gb']:.2f} GB, {found['status']}",
    )


def rows(_: argparse.Namespace) -> Iterator[Line]:
    (small, first), (large, second) = (_in_own_process(count, 10) for count in (100_000, 1_000_000))
    ratio = large["seconds"] / small["seconds"]
    yield "fit, ten times the rows", f"{ratio:.1f}× the time", f"{first}; {second}"


def columns(_: argparse.Namespace) -> Iterator[Line]:
    (small, first), (large, second) = (_in_own_process(2000, p, "two-stage") for p in (50, 500))
    ratio = large["margins"] / small["margins"]
    yield "two-stage, ten times the columns", f"margins take {ratio:.1f}×", f"{first}; {second}"
    yield "joint fit of 100 columns", "", _in_own_process(5000, 100)[1]


def sampler(_: argparse.Namespace) -> Iterator[Line]:
    ours, plain = nuts.effective_samples_per_second()
    yield (
        "NUTS, effective samples a second",
        f"{ours / plain:.1f}× more",
        f"{ours:.0f} against {plain:.0f}",
    )


PARTS = {
    part.__name__: part
    for part in (lambert, density, fits, skew_t, batch, check, command, rows, columns, sampler)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="with eustock.csv and body.csv")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}; {os.cpu_count()} {platform.machine()} cores")
    for name in options.parts or PARTS:
        for line in PARTS[name](options):
            print("{:42}{:32}{}".format(*line), flush=True)


if __name__ == "__main__":
    main()
