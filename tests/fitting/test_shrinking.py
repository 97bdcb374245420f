"""Fits under the prior of ``shrink=True``, beside scikit-learn's estimators of a covariance."""

import numpy as np
import pytest
from scipy import stats
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_breast_cancer
from sklearn.decomposition import FactorAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import snth_jax as sj
from snth_jax.fitting import factors
from snth_jax.fitting.model import model_of
from tests.reference import GROUPS


def factor_rows(rng, rows, columns, count):
    """Training rows, and 2,000 new ones."""
    loadings = rng.normal(size=(count, columns))
    y = rng.normal(size=(rows + 2000, count)) @ loadings + rng.normal(size=(rows + 2000, columns))
    return y[:rows], y[rows:]


def best_peer(train, test, count):
    return max(peer.fit(train).score(test) for peer in (LedoitWolf(), FactorAnalysis(count or 1)))


def test_the_evidence_is_that_of_an_inverse_wishart_prior(rng):
    y, target = rng.normal(size=(9, 2)) * [1, 3], np.array([[2.0, 0.5], [0.5, 4.0]])

    def predictive(rows):
        """Each row in turn follows a t law, given those before it."""
        scatters = rows * target + np.cumsum([np.outer(row, row) for row in y], axis=0)
        before = [rows * target, *scatters[:-1]]
        each = enumerate(zip(y, before, strict=True))
        return sum(
            stats.multivariate_t(shape=own / (rows + 2 + k), df=rows + 2 + k).logpdf(row)
            for k, (row, own) in each
        )

    gaps = factors.log_evidence(y.T @ y / 9, 9, target) - [*map(predictive, factors.strengths(2))]
    np.testing.assert_allclose(gaps, gaps[0])


@pytest.mark.parametrize("count", [1, 3])
def test_the_number_of_factors_is_found(rng, count):
    train, _ = factor_rows(rng, 100, 40, count)
    assert factors.best_target(np.cov(train.T), 100).factors == count


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shrink": "yes"}, "True or False"),
        ({"shrink": True, "penalty": False}, "penalty"),
        ({"shrink": True, "method": "two-stage"}, "method"),
    ],
)
def test_what_cannot_be_shrunk_is_refused(wine, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit(wine, **options)


def test_too_many_columns_are_refused_with_the_way_out(rng):
    with pytest.raises(sj.DataError, match="shrink=True fits"):
        sj.fit(rng.normal(size=(30, 50)))
    with pytest.raises(sj.DataError, match="limit is 500"):
        sj.select(rng.normal(size=(30, 501)))


def test_an_edge_that_chance_gives_is_named(rng):
    with pytest.warns(sj.FitWarning, match="by chance.*shrink=True"):
        sj.fit(rng.normal(size=(15, 3)))


@pytest.mark.slow
def test_the_prior_fades_as_rows_grow(rng):
    y = GROUPS[0].draw(rng, 8000)
    shrunk, plain = sj.fit(y, shrink=True), sj.fit(y)
    assert (shrunk.n_params, shrunk.loglik) == (plain.n_params, pytest.approx(plain.loglik, abs=1))
    np.testing.assert_allclose(shrunk.stderr.skew, plain.stderr.skew, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 2])
def test_select_keeps_up_with_the_normal_estimators(rng, count):
    train, test = factor_rows(rng, 100, 10, count)
    best = sj.select(train)
    assert best.log_prob(test).mean() > best_peer(train, test, count) - 0.03 * 10
    assert (best.status, best.n_params < 60) == ("converged", True)
    hidden = np.eye(10, dtype=bool)[np.arange(len(test)) % 10]
    lower, upper = best.impute_interval(np.where(hidden, np.nan, test))
    assert np.mean(((lower < test) & (test < upper))[hidden]) > 0.92


@pytest.mark.slow
@pytest.mark.parametrize("family", ["snth", "skew-t"])
@pytest.mark.long
def test_more_columns_than_rows(rng, tmp_path, family):
    train, test = factor_rows(rng, 25, 40, 1)
    fit = sj.fit(train, family=family, shrink=True)
    assert fit.log_prob(test).mean() > best_peer(train, test, 1) - 0.03 * 40
    assert len(fit.summary().splitlines()) < 20
    held = np.full(40, 1 / 40)
    losses = -fit.sample(40_000) @ held
    assert np.mean(losses > fit.value_at_risk(held, 0.95)) == pytest.approx(0.05, abs=0.005)
    filled = fit.impute(np.c_[np.full(len(test), np.nan), test[:, 1:]])
    assert np.mean((filled[:, 0] - test[:, 0]) ** 2) < 1.5  # its own variance is 1
    fit.save(tmp_path / "model.json")
    assert sj.load(tmp_path / "model.json").bic == fit.bic


@pytest.mark.slow
def test_the_dense_optimisers_limit_is_no_limit_of_a_plain_fit(rng):
    y = rng.standard_t(5, (3000, 28))  # a skew-t then has over 400 coordinates
    assert sj.fit(y, family="skew-t", fixed={"slant": 0}).status == "converged"


@pytest.mark.slow
def test_shrunk_components_cluster_the_breast_cancer_data():
    y, labels = load_breast_cancer(return_X_y=True)
    peer = GaussianMixture(2, n_init=3, random_state=0).fit_predict(stats.zscore(y))
    fit = sj.fit_mixture(y, 2, shrink=True)
    assert adjusted_rand_score(labels, fit.classify()) > adjusted_rand_score(labels, peer) - 0.1
    assert fit.n_params < len(model_of(fit).record.fixed)
