"""A search runs a model inside a larger one, which must change nothing but what is compiled."""

import numpy as np
import pytest
import statsmodels.api as sm

import snth_jax as sj
from snth_jax.data.observations import gather
from snth_jax.engine.runtime import compiling
from snth_jax.fitting import embedding
from snth_jax.fitting.parts.flexible import FlexibleMargins
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.stages import solve
from snth_jax.special.arrays import round_size


def regression(rng, rows, covariates):
    x = rng.normal(size=(rows, covariates))
    return np.sin(2 * x[:, 0]) + x.sum(axis=1) + np.exp(x[:, 0] / 4) * rng.standard_t(6, rows), x


def searches(compilations):
    return {"jit(advance)", "jit(quick_fit)", "jit(hessian_column)"} & set(compilations)


def test_a_round_size_is_less_than_a_quarter_larger():
    sizes = np.arange(1, 2000)
    rounded = np.array([round_size(int(size)) for size in sizes])
    assert np.all((sizes <= rounded) & (rounded < 1.25 * sizes))
    assert len(set(rounded[(sizes > 64) & (sizes <= 128)])) == 4
    assert round_size(0) == 0


def test_any_few_covariates_share_a_search_and_give_least_squares(rng, compilations):
    for count in 1, 2, 5, 8:
        y, x = regression(rng, 100 * count, count)
        fit, reference = sj.fit(y, covariates=x, family="normal"), sm.OLS(y, sm.add_constant(x))
        np.testing.assert_allclose(fit.coefficients[:, 0], reference.fit().params[1:], atol=1e-5)
        assert fit.loglik == pytest.approx(reference.fit().llf, abs=1e-6)
        errors = reference.fit().bse[1:] * np.sqrt(1 - (count + 1) / len(y))
        np.testing.assert_allclose(np.sqrt(np.diagonal(fit.cov_params()))[-count:], errors, 1e-4)
        assert count == 1 or not searches(compilations)
        compilations.clear()


@pytest.mark.slow
@pytest.mark.parametrize(("columns", "method"), [(9, "mle"), (3, "two-stage")])
def test_more_columns_than_covariates_give_least_squares(rng, columns, method):
    x = rng.normal(size=(200, 1))
    y = x * np.arange(columns) + rng.normal(size=(200, columns))
    fit = sj.fit(y, covariates=x, family="normal", method=method)
    np.testing.assert_allclose(fit.coefficients[0], np.polyfit(x[:, 0], y, 1)[0], atol=1e-4)


def test_curves_with_other_knots_and_covariates_compile_no_search(rng, compilations):
    for rows, count in (120, 1), (400, 2), (900, 4):
        compilations.clear()
        y, x = regression(rng, rows, count)
        fit = sj.fit(y, covariates=x, smooth="auto", spread="auto")
        assert fit.status == "converged"
        assert np.isfinite(fit.cov_params()).any()
        assert count == 1 or not searches(compilations)


@pytest.mark.slow
def test_room_changes_neither_estimates_nor_standard_errors(rng, monkeypatch):
    y, x = regression(rng, 300, 1)
    with_room = sj.fit(y, covariates=x, smooth="auto", spread="auto")
    covariance = with_room.cov_params()
    monkeypatch.setattr(embedding, "SHARED_ROWS", 0)  # as on a long table
    monkeypatch.setattr(embedding, "round_size", int)
    without = sj.fit(y, covariates=x, smooth="auto", spread="auto")
    np.testing.assert_allclose(with_room.estimates, without.estimates, atol=1e-6)
    np.testing.assert_allclose(covariance, without.cov_params(), rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_a_nested_fit_shares_the_search_of_the_larger_one(wine, compilations, monkeypatch):
    monkeypatch.setattr(compiling, "_programs", {})
    data = gather(wine[:, 0], None, None, "marginalize")
    plain = solve(make_plan(data, "skew-t").nested_in([FlexibleMargins.placeholder(1)]))
    solve(make_plan(data, "skew-t", margins="flexible"), plain=plain)
    assert compilations.count("jit(advance)") == 1
    assert plain.loglik == pytest.approx(sj.fit(wine[:, 0], family="skew-t").loglik, abs=1e-6)


@pytest.mark.slow
def test_a_fit_does_not_depend_on_what_was_compiled_before(rng, monkeypatch):
    small, large = regression(rng, 200, 1), regression(rng, 200, 3)

    def estimates(y, x):
        return sj.fit(y, covariates=x, smooth="auto", spread="auto").estimates

    monkeypatch.setattr(compiling, "_programs", {})
    alone = estimates(*small)
    monkeypatch.setattr(compiling, "_programs", {})
    estimates(*large)
    np.testing.assert_array_equal(estimates(*small), alone)


@pytest.mark.slow
def test_a_series_with_other_lags_and_dynamics_compiles_no_search(rng, compilations):
    y = rng.standard_t(6, (400, 2))
    sj.fit_series(y, lags=0)
    compilations.clear()
    labels = {tried.model for tried in sj.fit_series(y, lags=3).candidates}
    assert any("DCC" in label for label in labels)
    assert not searches(compilations)
