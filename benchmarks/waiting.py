"""How long users wait, against another checkout in the same run.

python -m benchmarks.waiting OTHER_CHECKOUT [PART ...]
"""

import compileall
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import snth_jax as sj
from benchmarks import designs
from benchmarks.tables import real_tables

HERE = Path(__file__).parents[1]
_ROUNDS = 3  # each figure is their median


def _start(
    checkout: Path, cache: Path, *arguments: object, script: str = "workloads"
) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": str(cache)}
    command = [sys.executable, str(HERE / f"benchmarks/{script}.py"), *map(str, arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True, bufsize=1)


def _process_seconds(checkout: Path, cache: Path, workload: str) -> float:
    start = time.perf_counter()
    with _start(checkout, cache, workload) as process:
        if process.wait():
            raise RuntimeError(f"the {workload} failed in {checkout}")
    return time.perf_counter() - start


def _fits(
    checkouts: list[Path], scratch: Path, tables: list[np.ndarray], workload: str = "tables"
) -> np.ndarray:
    """Seconds and log-likelihoods, of shape (2, checkouts, 1 + rounds, tables).

    The checkouts take turns at each table, so that a slow spell of the machine hits them alike.
    """
    np.savez(scratch / "tables.npz", *tables)
    found = np.zeros((2, len(checkouts), 1 + _ROUNDS, len(tables)))
    with contextlib.ExitStack() as stack:
        processes: list[Any] = [
            stack.enter_context(_start(checkout, scratch, workload, scratch / "tables.npz"))
            for checkout in checkouts
        ]
        for turn, table, k in np.ndindex(1 + _ROUNDS, len(tables), len(checkouts)):
            print(table, file=processes[k].stdin)
            found[:, k, turn, table] = json.loads(processes[k].stdout.readline())
    return found


def _report(work: str, ours: float, theirs: float) -> None:
    print(
        f"{work:46}{theirs / ours:6.2f}× faster   {ours:.3g} s against {theirs:.3g} s", flush=True
    )


def _first(workload: str, other: Path, scratch: Path) -> None:
    rounds = [
        [_process_seconds(each, scratch / str(turn), workload) for each in (other, HERE, HERE)]
        for turn in range(_ROUNDS)
    ]
    theirs, cold, again = np.median(rounds, axis=0)
    _report(f"first {workload}, nothing stored", cold, theirs)
    _report("  in a second process", again, theirs)


analysis, selection = partial(_first, "analysis"), partial(_first, "selection")


def tables(other: Path, scratch: Path) -> None:
    seconds, logliks = _fits([HERE, other], scratch, [y for _, y in real_tables(every=4)])
    _report("20 tables, nothing stored", *seconds[:, 0].sum(axis=1))
    _report("  warm", *np.median(seconds[:, 1:], axis=1).sum(axis=1))
    ours, theirs = logliks[:, 0]
    gains, refusals = ours - theirs, np.sum(np.isnan(ours) & ~np.isnan(theirs))
    print(
        f"  log-likelihoods differ by {np.nanmin(gains):+.1g} to {np.nanmax(gains):+.1g}; "
        f"{refusals} new refusals"
    )


def holes(_: Path, scratch: Path) -> None:
    rng = np.random.default_rng(0)
    y = designs.wide(15).draw(rng, 5000)
    seconds = _fits([HERE], scratch, [y, np.where(rng.random(y.shape) < 0.1, np.nan, y)])[0, 0]
    whole, holed = np.median(seconds[1:], axis=0)
    print(
        f"{'5000×15, 10% missing':46}{holed / whole:6.2f}× the time  "
        f"{holed:.2f} s against {whole:.2f} s"
    )


def plain(other: Path, scratch: Path) -> None:
    """Warm fits without standard errors, by the clock: of the wine data, and of a longer table."""
    longer = designs.wide(4).draw(np.random.default_rng(0), 2000)
    repeats = 20  # a fit is so brief that three rounds would mostly measure the noise
    seconds = _fits(
        [HERE, other], scratch, [np.asarray(sj.datasets.wine()), longer] * repeats, "fits"
    )[0]
    for index, name in enumerate(("wine", "2000×4")):
        _report(f"warm fit, {name}", *np.median(seconds[:, 1:, index::2], axis=(1, 2)))


def everyday(other: Path, scratch: Path) -> None:
    """The calls of ``everyday.py``. Both checkouts run at once, and so meet the same noise."""
    for name in "penguins", "engel", "returns", "regression", "posterior", "censored":
        running = [_start(each, scratch / name, name, script="everyday") for each in (HERE, other)]
        ours, theirs = (json.loads(process.communicate()[0]) for process in running)
        for step in ours:
            for turn, *seconds in zip(("first", "again"), ours[step], theirs[step], strict=True):
                _report(f"{name}: {step}, {turn}", *seconds)


if __name__ == "__main__":
    print(f"JAX {jax.__version__}; {os.cpu_count()} cores")
    for checkout in (HERE, Path(sys.argv[1])):
        compileall.compile_dir(checkout / "snth_jax", quiet=1)  # as an install does
    for name in sys.argv[2:] or ("analysis", "selection", "tables", "holes", "plain", "everyday"):
        with tempfile.TemporaryDirectory() as folder:
            globals()[name](Path(sys.argv[1]).resolve(), Path(folder))
