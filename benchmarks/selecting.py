"""The time of `select` on a long and on a wide table, here and in any other checkouts.

python -m benchmarks.selecting [CHECKOUT ...]
"""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np


def _long(rng: np.random.Generator) -> np.ndarray:
    z = rng.multivariate_normal([0, 0, 0], 0.5 + 0.5 * np.eye(3), 200_000)
    return np.c_[np.exp(0.5 * z[:, 0]), z[:, 1] + 0.3 * z[:, 0] ** 2, np.sinh(z[:, 2])]


def _wide(rng: np.random.Generator) -> np.ndarray:
    common = rng.normal(size=(354, 3)) @ rng.normal(size=(3, 24))
    return np.exp(0.4 * (0.6 * common + rng.standard_t(6, (354, 24))))


TABLES = {"200,000 × 3": _long, "354 × 24": _wide}


def _times(name: str) -> None:
    import snth_jax as sj  # of the checkout that is first on the path

    warnings.simplefilter("ignore")
    y = TABLES[name](np.random.default_rng(0))
    for label in "first", "again":
        start = time.perf_counter()
        sj.select(y)
        print(f"{label} {time.perf_counter() - start:6.1f} s", end="  ")
    print()


def main() -> None:
    for name in TABLES:
        for checkout in Path(__file__).parents[1], *sys.argv[1:]:
            print(f"{name:14}{checkout!s:30}", end="", flush=True)
            settings = os.environ | {"PYTHONPATH": str(checkout), "SNTH_NO_CACHE": "1"}
            subprocess.run([sys.executable, "-P", __file__, name], env=settings, check=True)


if __name__ == "__main__":
    _times(sys.argv[1]) if sys.argv[1:] and sys.argv[1] in TABLES else main()
