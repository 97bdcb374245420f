"""The posterior, and the errors of mixtures and of the skew-t, against exact results."""

import json
import pickle
import warnings

import numpy as np
import pytest
from scipy import special, stats

import snth_jax as sj
from snth_jax.cli.main import main
from snth_jax.fitting.model import model_of
from snth_jax.results.output.posterior_summary import doubts
from snth_jax.results.uncertainty.sampling import Chains
from tests.reference import ROOT


@pytest.fixture(scope="module")
def wine_posterior(wine_fit):
    return wine_fit.posterior()


def test_bad_requests_are_refused(wine_fit):
    for arguments in {"draws": 0}, {"chains": 1.5}:
        with pytest.raises(ValueError, match=next(iter(arguments))):
            wine_fit.posterior(**arguments)
    with pytest.raises(ValueError, match="a saved model does not hold"):
        sj.load(ROOT / "tests/data/model_v1_snth.json").posterior()


def test_doubtful_chains_are_named_with_what_to_do(rng, wine_fit):
    model, calm = model_of(wine_fit), np.zeros((2, 500), bool)

    def said(noise, diverging=calm):
        fields = {name: np.add.outer(noise, own) for name, own in model.law.fields.items()}
        return " ".join(doubts(model, Chains(fields, diverging)))

    noise = rng.normal(size=1000)
    assert said(noise) == ""
    assert "10 of 1000 draws diverged" in said(noise, np.arange(1000).reshape(2, 500) < 10)
    assert "chains disagree" in said(noise + (np.arange(1000) < 500))
    assert "effective draws: raise draws" in said(np.tile(np.repeat(noise[:10], 25), 4))


@pytest.mark.slow
def test_a_normal_sample_gets_students_interval(rng):
    y = rng.normal(50, 3, 12)
    post = sj.fit(y, family="normal").posterior(draws=4000)
    exact = stats.t(11, y.mean(), y.std(ddof=1) * np.sqrt(1 + 1 / 12))
    np.testing.assert_allclose(
        exact.cdf(np.ravel(post.predict_interval())), [0.025, 0.975], atol=0.005
    )
    mean = stats.t(11, y.mean(), stats.sem(y))
    assert stats.kstest(post.samples["loc"][:, 0], mean.cdf).statistic < 0.03
    assert post.value_at_risk([1], 0.975) == pytest.approx(-exact.ppf(0.025), abs=0.3)
    assert post.log_prob([55.0])[0] == pytest.approx(exact.logpdf(55), abs=0.05)
    np.testing.assert_array_equal(post.samples["tail"], 0)


@pytest.mark.slow
def test_held_parameters_stay_held(wine):
    fixed = {"tail": {0: 0.2}, "loc": {1: 50}, "correlation_matrix": {(0, 2): 0}}
    samples = sj.fit(wine, fixed=fixed).posterior().samples
    held = samples["tail"][:, 0], samples["loc"][:, 1], samples["correlation_matrix"][:, 0, 2]
    assert [set(each) for each in held] == [{0.2}, {50}, {0}]
    assert samples["tail"][:, 1].std() > 0.03


@pytest.mark.slow
def test_it_predicts_imputes_and_pickles(wine, wine_fit, wine_posterior):
    post = pickle.loads(pickle.dumps(wine_posterior))
    assert post.summary() == wine_posterior.summary()
    np.testing.assert_allclose(post.predict(), wine.mean(axis=0), rtol=0.05)
    losses = np.sort(post.sample(200_000)[:, 2])
    assert post.expected_shortfall([0, 0, -1], 0.9) == pytest.approx(losses[-20_000:].mean(), 0.01)
    row = [[90, 60, np.nan]]
    lower, upper = (end[0, 2] for end in post.impute_interval(row, 0.2))
    tables = np.array([post.impute(row, "draw", seed=seed)[0, 2] for seed in range(300)])
    assert np.mean((lower < tables) & (tables < upper)) == pytest.approx(0.8, abs=0.07)
    assert post.impute(row, "mean")[0] == pytest.approx(wine_fit.impute(row, "mean")[0], abs=0.2)


@pytest.mark.slow
def test_arviz_reads_it(wine_fit, wine_posterior):
    data = wine_posterior.to_arviz()
    import arviz

    assert data.posterior["tail"].coords["column"].values.tolist() == list(wine_fit.names)
    with warnings.catch_warnings(action="ignore"):  # two wines are outliers
        pointwise = arviz.loo(data, pointwise=True)
    each = getattr(pointwise, "elpd_i" if hasattr(pointwise, "elpd_i") else "loo_i")
    assert float(each.sum()) == pytest.approx(-wine_fit.aic / 2, abs=4)


@pytest.mark.slow
def test_the_command_samples(capsys):
    assert main(["fit", "--example", "wine", "--posterior", "--json"]) == 0
    tail = json.loads(capsys.readouterr().out)["posterior"]["tail"]
    assert np.all(np.diff([tail[key] for key in ("2.5%", "median", "97.5%")], axis=0) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["observed", "expected", "sandwich"])
def test_two_far_groups_have_the_errors_of_separate_samples(rng, kind):
    counts, x = np.array([1500, 500]), rng.normal(size=2000)
    y = rng.normal(np.repeat([0, 30], counts), np.repeat([1, 2], counts)) + 3 * x
    fit = sj.fit_mixture(y, 2, family="normal", covariates=x)
    errors = dict(zip(fit.parameter_names, np.sqrt(np.diagonal(fit.cov_params(kind))), strict=True))
    scale = fit.params.scale[:, 0]
    exact = {
        "proportions[0]": np.sqrt(0.75 * 0.25 / 2000),
        "loc[1, y0]": scale[1] / np.sqrt(500),
        "scale[0, y0]": scale[0] / np.sqrt(2 * 1500),
        "coefficients[x0, y0]": np.sum(counts / scale**2) ** -0.5,
    }
    assert {name: errors[name] for name in exact} == pytest.approx(exact, rel=0.06)
    assert fit.coefficients == pytest.approx(3, abs=0.1)
    np.testing.assert_array_equal(fit.classify(y, covariates=x), np.repeat([0, 1], counts))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
def test_the_information_of_a_t(size):
    """The closed forms are those of Lange, Little and Taylor (1989)."""
    df, total = 4.0, 4.0 + size
    found = sj.fisher_information(sj.SkewT(np.zeros(size), np.eye(size), np.zeros(size), df))
    gammas = special.polygamma(1, df / 2) - special.polygamma(1, total / 2)
    exact = (
        total / (total + 2),
        (total - 1) / (2 * total + 4),
        gammas / 4 - size * (total + 4) / (2 * df * total * (total + 2)),
    )
    np.testing.assert_allclose(np.diagonal(found)[np.array([0, size, -1])], exact, rtol=1e-4)


@pytest.mark.slow
def test_the_information_of_a_skew_t_is_that_of_sn():
    known = json.loads((ROOT / "tests/data/sn_information.json").read_text())
    found = sj.fisher_information(sj.SkewT(*map(np.array, known["parameters"])))
    # sn gives the observed information of a large sample, which is right to about 1/√400,000.
    scale = np.sqrt(np.outer(np.diagonal(found), np.diagonal(found)))
    np.testing.assert_allclose(found / scale, known["information"] / scale, atol=0.02)


@pytest.mark.slow
def test_a_draw_that_is_heavier_than_the_fit_does_not_decide_the_mean():
    """Under a logarithm, the fit's tempered tail alone would leave such a draw no mean."""
    y = np.exp(0.5 * np.random.default_rng(0).standard_t(4, (60, 2)))
    posterior = sj.fit(y, bounds=(0, None), penalty=True).posterior(400)
    np.testing.assert_allclose(posterior.predict(), y.mean(axis=0), rtol=0.25)


@pytest.mark.slow
def test_the_coordinates_of_flexible_margins_leave_the_posterior_as_it_is():
    """With few rows, draws from the prior that are weighted by the likelihood give it too."""
    y = np.random.default_rng(0).gamma(3, size=25)
    fit = sj.fit(y, family="normal", margins="flexible", extrapolation="model")
    part = model_of(fit).table.margins
    z = (y - part.center) / part.spread
    rng = np.random.default_rng(1)
    asymmetry, log_lightness, log_width = rng.normal(size=(3, 400_000, 1))
    lightness, t = np.exp(log_lightness), z / np.exp(log_width)
    angle = lightness * np.arcsinh(t) - asymmetry
    x = (np.sinh(angle) + np.sinh(asymmetry)) * np.exp(log_width) / (lightness * np.cosh(asymmetry))
    log_slopes = np.log(np.cosh(angle) / np.cosh(asymmetry) / np.hypot(1, t)).sum(axis=1)
    # The priors of the mean and the log scale are nearly flat here, so those two integrate out.
    log_weights = log_slopes - (len(y) - 1) * np.log(x.std(axis=1))
    log_weights -= (np.log(x.std(axis=1)) / 2) ** 2 / 2 + (x.mean(axis=1) / 5) ** 2 / 2
    weights = np.exp(log_weights - log_weights.max())

    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):  # of a few divergences
        samples = fit.posterior(4000).samples
    drawn = (
        samples["margin_asymmetry"],
        *np.log([samples["margin_lightness"], samples["margin_width"]]),
    )
    for chain, prior in zip(drawn, (asymmetry, log_lightness, log_width), strict=True):
        mean = np.average(prior[:, 0], weights=weights)
        spread = np.average((prior[:, 0] - mean) ** 2, weights=weights) ** 0.5
        assert (chain.mean(), chain.std()) == pytest.approx((mean, spread), abs=0.08)
