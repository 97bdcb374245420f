"""A part from outside the package works like one of its own. SciPy has the map to compare with."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import snth_jax as sj
from snth_jax.fitting.parts.base import KINDS
from tests.fitting.parts.yeo_johnson import YeoJohnson
from tests.reference import ROOT

MARGINS = {"family": "normal", "margins": YeoJohnson.name}
STORED = ROOT / "tests/data/model_v4_part.json"


def table(groups=1):
    """Two columns that lean opposite ways, with a tenth of the cells missing."""
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300)
    y = np.c_[np.exp(z[:, 0] / 3), -np.exp(z[:, 1] / 4)] + 3 * (np.arange(300)[:, None] % groups)
    return np.where(rng.random(y.shape) < 0.1, np.nan, y)


def saved(fit, folder):
    fit.save(folder / "model.json")
    return json.loads((folder / "model.json").read_text())


def by_scipy(y, constants, power, loc, scale, correlation):
    """Each row's log-density: normal after SciPy's map of the standardised columns."""
    center, spread = np.array(constants["center"]), np.array(constants["spread"])
    w = np.nan_to_num((y - center) / spread)
    x = center + spread * np.transpose(
        [stats.yeojohnson(*own) for own in zip(w.T, power, strict=True)]
    )
    z, seen = (x - loc) / scale, ~np.isnan(y)
    alone = stats.norm.logpdf(z) - np.log(scale) + (power - 1) * np.sign(w) * np.log1p(abs(w))
    joint = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).logpdf(z)
    return (alone * seen).sum(axis=1) + seen.all(axis=1) * (
        joint - stats.norm.logpdf(z).sum(axis=1)
    )


@pytest.fixture(scope="module")
def fit():
    return sj.fit(table(), **MARGINS, extrapolation="model")


@pytest.mark.slow
def test_it_is_fitted_with_holes_and_has_standard_errors(fit, tmp_path):
    constants = saved(fit, tmp_path)["parts"][YeoJohnson.name]["constants"]
    free = ~np.isnan(errors := np.sqrt(np.diag(fit.cov_params())))

    def rows(at):
        return by_scipy(table(), constants, at[5:], at[:2], at[2:4], at[4])

    def cost(at):
        return 0.1 * np.sum(np.arctanh(at[5:] - 1) ** 2) - rows(at).sum()

    found, errors = fit.estimates[free], errors[free]
    assert (fit.status, fit.margins, fit.n_params) == ("converged", "yeo-johnson", 7)
    assert found[5] < 0.7 < 1.3 < found[6]
    np.testing.assert_allclose(fit.log_prob(), rows(found), atol=1e-10)
    assert fit.loglik == pytest.approx(rows(found).sum())
    best = optimize.minimize(lambda x: cost(found + errors * x), np.full(7, 0.5))
    np.testing.assert_allclose(best.x, 0, atol=0.01)
    steps = 0.01 * np.diag(errors)
    slopes = [[cost(found + a + b) - cost(found + a - b) for b in steps] for a in [*steps, *-steps]]
    curvature = np.subtract(slopes[:7], slopes[7:]) / 0.02**2  # in units of the standard errors
    np.testing.assert_allclose(np.diag(np.linalg.inv(curvature)), 1, rtol=1e-3)
    assert "yeo-johnson margins" in fit.summary()


@pytest.mark.slow
def test_it_has_a_posterior(fit):
    post = fit.posterior(300)
    power, errors = post.samples["power"], fit.stderr.power
    assert np.all(abs(power.mean(axis=0) - fit.estimates[-2:]) < 0.5 * errors)
    np.testing.assert_allclose(power.std(axis=0), errors, rtol=0.25)
    np.testing.assert_allclose(post.predict_interval(), fit.predict_interval(), rtol=0.03)


@pytest.mark.slow
def test_it_is_fitted_under_a_mixture_and_saved(tmp_path):
    y = table(groups=2)
    mixture = sj.fit_mixture(y, 2, **MARGINS)
    document, (loc, scale, *_) = saved(mixture, tmp_path), mixture.params
    shared = y, document["parts"][YeoJohnson.name]["constants"], mixture.estimates[-2:]
    each = zip(loc, scale, mixture.params.correlation_matrix[:, 0, 1], strict=True)
    expected = np.log(mixture.proportions @ np.exp([by_scipy(*shared, *own) for own in each]))
    assert (mixture.status, document["version"]) == ("converged", 5)
    assert np.isfinite(mixture.stderr.power).all()
    seen = ~np.isnan(y).all(axis=1)
    assert abs(np.corrcoef(mixture.classify()[seen], np.arange(300)[seen] % 2)[0, 1]) > 0.99
    for twin in mixture, sj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(mixture)):
        np.testing.assert_allclose(twin.log_prob(y), expected, atol=1e-9)
        np.testing.assert_array_equal(twin.cov_params(), mixture.cov_params())


def test_a_stored_model_of_version_4_opens(tmp_path):
    model, part = sj.load(STORED), json.loads(STORED.read_text())["parts"][YeoJohnson.name]
    own = *model.params[:2], model.params.correlation_matrix[0, 1]
    expected = by_scipy(table(), part["constants"], np.array(part["fields"]["power"]), *own)
    np.testing.assert_allclose(model.log_prob(table()), expected, atol=1e-10)
    law, rows = pickle.loads(pickle.dumps(model.distribution)), model.sample(2000)
    np.testing.assert_allclose(law.log_prob(rows), model.log_prob(rows))
    shares = np.mean(rows < model.predict(statistic=0.9), axis=0)
    np.testing.assert_allclose(shares, 0.9, atol=0.02)
    again, stored = saved(model, tmp_path), json.loads(STORED.read_text())
    assert again == stored | {"version": 5, "checksum": again["checksum"]}


def test_a_model_names_the_part_that_is_missing(monkeypatch):
    monkeypatch.delitem(KINDS, YeoJohnson.name)
    with pytest.raises(sj.DataError, match="part 'yeo-johnson': import the module"):
        sj.load(STORED)


def test_the_manual_shows_this_part():
    code = (ROOT / "tests/fitting/parts/yeo_johnson.py").read_text("utf-8")
    shown = code[code.index("POWER =") :].replace("  # noqa: RUF012", "")
    assert shown in (ROOT / "docs/architecture.md").read_text("utf-8")
