"""Mixtures: their time beside one SNTH's, and their clusters beside a Gaussian mixture's.

python -m benchmarks.mixtures [PART ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import snth_jax as sj
from benchmarks import designs
from benchmarks.speed import race


def speed() -> None:
    """Three groups in 100,000 × 5, beside one SNTH on them and on a table that is one SNTH."""
    rng, design = np.random.default_rng(0), designs.wide(5)
    one = design.draw(rng, 100_000)
    three = one + 3 * rng.normal(size=(3, 5))[rng.choice(3, len(one), p=[0.5, 0.3, 0.2])]
    jobs = partial(sj.fit_mixture, three, 3), partial(sj.fit, three), partial(sj.fit, one)
    mixture, same, own = race(*jobs, rounds=3)
    print(f"3 components: {mixture:.1f} s; {mixture / same:.1f}× one SNTH on that table,", end=" ")
    print(f"{mixture / own:.1f}× on one group")


def clusters() -> None:
    """The count by BIC and its adjusted Rand index; then that index with the true count."""
    for name in "iris", "wine", "breast_cancer":
        y, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
        z, count = scale(y), labels.max() + 1
        normals = [GaussianMixture(k, n_init=5, random_state=0).fit(z) for k in range(1, 9)]
        chosen = min(normals, key=lambda fit: fit.bic(z))
        found = {"Gaussian": [fit.predict(z) for fit in (chosen, normals[count - 1])]}
        for label, options in ("SNTH", {}), ("SNTH, shrunk", {"shrink": True}):
            found[label] = [sj.fit_mixture(y, k, **options).classify() for k in (None, count)]
        for model, both in found.items():
            by_bic, given = (adjusted_rand_score(labels, each) for each in both)
            print(f"{name:14}{model:20}{both[0].max() + 1:2}{by_bic:6.2f}{given:6.2f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("speed", "clusters"):
        globals()[name]()
