"""Fits of rows that are spread over devices, each as a list of numbers.

    python -m tests.engine.sharded_fit CASES [PORT RANK]

It prints them for two devices, or else for its part in two processes.
"""

import json
import pickle
import sys
import warnings

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import snth_jax as sj
from benchmarks.designs import PAPER
from snth_jax.engine import groups, starts

ROWS = 20_000  # more than the processes share


def _described(fit):
    counts = fit.nobs, fit.n_missing, fit.n_censored, fit.n_dropped, fit.status == "converged"
    errors = np.sqrt(np.diagonal(fit.cov_params()))
    return {
        "names": fit.parameter_names,
        "counts": [float(count) for count in counts],
        "loglik": fit.loglik,
        "estimates": fit.estimates.tolist(),
        "errors": errors.tolist(),
    }


def pure(own, mesh):
    y = PAPER.draw(np.random.default_rng(0), 10_000)
    if mesh is None:
        return _described(sj.fit(y))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    y = jax.make_array_from_process_local_data(
        sharding, np.split(y, jax.process_count())[jax.process_index()]
    )
    assert len(y.sharding.device_set) == 2
    fit, solution = sj.fit(y, mesh=mesh), jax.device_get(sj.fit_params(y))
    assert [solution.loglik, *solution.params.skew] == pytest.approx(
        [fit.loglik, *fit.params.skew], abs=1e-5
    )
    return _described(fit)


def table(own, mesh):
    """Only the first rows have holes, and only the last have the rare farm."""
    rng = np.random.default_rng(1)
    dose, weights = rng.uniform(0, 1, ROWS), rng.integers(0, 4, ROWS)
    farm = rng.choice(["lake", "town"], ROWS)
    farm[-30:] = "hill"
    y = PAPER.draw(rng, ROWS)[:, :2] + np.outer(dose + (farm == "town"), [1, -1])
    y[:, 1] = np.exp(0.3 * y[:, 1])
    y[:5000][rng.random((5000, 2)) < 0.2] = np.nan
    fit = sj.fit(
        own(y),
        covariates={"dose": own(dose), "farm": own(farm)},
        weights=own(weights),
        bounds={1: (0, None)},
        margins="flexible",
        mesh=mesh,
    )
    assert fit.impute().shape == own(y).shape
    far = fit.predict({"dose": [0.5], "farm": ["hill"]}, 1 - 1e-7)
    return _described(fit) | {"rough": far.ravel().tolist()}


def censored(own, mesh):
    """Only the last rows reach the bound."""
    y = PAPER.draw(np.random.default_rng(2), ROWS)[:, :2]
    y = y[np.argsort(-y[:, 0])]
    y[:, 0] = np.maximum(y[:, 0], np.quantile(y[:, 0], 0.1))
    fit = sj.fit(own(y), bounds="auto", family="skew-normal", mesh=mesh)
    return _described(fit) | {
        "rough": np.sqrt(np.diagonal(fit.cov_params("sandwich")))[:2].tolist()
    }


def curves(own, mesh):
    rng = np.random.default_rng(4)
    x = rng.uniform(size=2000)
    y = np.sin(6 * x) + np.exp(x) * rng.normal(size=2000)
    return _described(
        sj.fit(y, covariates=x, smooth="auto", spread="auto", family="normal", mesh=mesh)
    )


def _two_groups():
    rng = np.random.default_rng(3)
    return PAPER.draw(rng, ROWS)[:, :2] + 20 * (rng.random((ROWS, 1)) < 0.3)


def mixture(own, mesh):
    return _described(sj.fit_mixture(own(_two_groups()), 2, mesh=mesh))


def select(own, mesh):
    best = sj.select(own(_two_groups()), mesh=mesh)
    return _described(best) | {"rough": best.predict().tolist()}


def short(own, mesh):
    fit = sj.fit(own(np.asarray(sj.datasets.wine())), mesh=mesh)
    if jax.process_index() == 0:  # one process may print and store it alone
        assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    if jax.process_count() > 1:
        _refusals(own, mesh, fit)
    return _described(fit) | {
        "rough": fit.conf_int(method="profile", parameters="tail[y1]")[0].tolist()
    }


def _refusals(own, mesh, fit):
    for ask in (
        fit.bootstrap,
        fit.goodness_of_fit,
        fit.posterior,
        lambda: fit.cov_params("expected"),
    ):
        with pytest.raises(ValueError, match="mesh spans processes"):
            ask()
    y = np.array(sj.datasets.wine())
    with pytest.raises(sj.DataError, match="mesh spans processes"):
        sj.fit(own(y[:, 1:]), covariates=own(y[:, 0]), smooth="auto", mesh=mesh)
    with pytest.raises(sj.DataError, match=r"discrete columns \('flag'\)"):
        sj.select({"size": own(y[:, 0]), "flag": own(y[:, 1] > 60)}, mesh=mesh)
    with pytest.raises(sj.DataError, match="the columns differ"):
        sj.fit({f"in {jax.process_index()}": own(y[:, 0])}, mesh=mesh)
    y[-1, 0] = np.inf
    with pytest.raises(
        sj.DataError, match=["in process 1: .*row 29", "row 29"][jax.process_index()]
    ):
        sj.fit(own(y), mesh=mesh)


def results(cases, own=lambda rows: rows, mesh=None):
    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
        return json.loads(json.dumps([globals()[case](own, mesh) for case in cases]))


def _nudged(choose):
    """Starts that differ a little from the other process's, as those of two GPUs may."""

    def nudge(a):
        return a * (1 + 1e-9) if np.issubdtype(a.dtype, np.floating) else a

    return lambda *arguments: jax.tree.map(nudge, choose(*arguments))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 2:
        address, rank = f"127.0.0.1:{sys.argv[2]}", int(sys.argv[3])
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        if rank:
            starts.starts_for, groups.suggested = map(
                _nudged, (starts.starts_for, groups.suggested)
            )
    else:
        jax.config.update("jax_num_cpu_devices", 2)

    def own(rows):
        """Two processes have unequal shares."""
        return rows if len(sys.argv) == 2 else np.split(rows, [len(rows) * 3 // 5])[rank]

    print(json.dumps(results(sys.argv[1].split(), own, Mesh(jax.devices(), "rows"))))
