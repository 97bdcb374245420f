"""Differences of the search's gradient against the exact Hessian."""

import numpy as np
import pytest

import snth_jax as sj
from snth_jax.results.uncertainty import curvatures
from tests.kinds import table_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "kind", ["skew-t covariates", "flexible shrink holes", "mixture covariates weights", "discrete"]
)
def test_errors_equal_those_of_the_exact_hessian_and_compile_nothing(
    kind, compilations, monkeypatch
):
    y, x, weights, fitter = table_of(kind.split())
    fit, twin = (fitter(y, weights=weights, covariates=x) for _ in range(2))
    compilations.clear()
    ours = fit.cov_params()
    assert compilations == []
    monkeypatch.setattr(curvatures, "by_differences", curvatures.exact)
    exact = twin.cov_params()
    assert "jit(hessian_column)" in compilations
    unit = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(ours / unit, exact / unit, atol=1e-5)


def test_a_loaded_model_has_its_errors_without_any_program(wine, tmp_path, compilations):
    fit = sj.fit(wine[:, 1], margins="flexible", penalty=True)
    fit.save(tmp_path / "model.json")
    compilations.clear()
    errors = sj.load(tmp_path / "model.json").stderr
    assert (compilations, errors.loc) == ([], fit.stderr.loc)
    assert np.isfinite(errors.loc).all()
