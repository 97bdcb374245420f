"""What a fit says beyond its rows, against laws whose means and shortfalls are known."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import snth_jax as sj
from snth_jax.fitting.tempering import pareto_tail
from tests.reference import GROUPS, ROOT

ROWS = 2000
LAWS = {
    "gamma": stats.gamma(2),
    "weibull": stats.weibull_min(0.8),
    "log-normal": stats.lognorm(0.8),
    "t": stats.t(4),
}


def pair(law, rng, rows=ROWS):
    """Two dependent columns with this law."""
    return law.ppf(stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], rows)))


def shortfall(law):
    return law.expect(lb=law.ppf(0.99), conditional=True)


@pytest.fixture(scope="module")
def heavy():
    """Rows whose logarithms have heavier tails than the normal's, and both fits of them."""
    y = np.exp(0.2 * np.random.default_rng(0).standard_t(6, (500, 3)))
    return y, *(
        sj.fit(y, bounds=(0, None), penalty=True, extrapolation=e) for e in ("auto", "model")
    )


@pytest.mark.parametrize("shape", [0.2, 0.4, 0.6])
def test_the_outer_rows_give_their_pareto_shape(rng, shape):
    values = stats.genpareto(shape).rvs(400_000, rng)
    assert pareto_tail(values, np.ones(len(values)))[0] == pytest.approx(shape, abs=0.1)
    values, counts = values[:500], rng.integers(1, 4, 500)
    repeated = pareto_tail(values.repeat(counts), np.ones(counts.sum()))
    assert pareto_tail(values, counts) == pytest.approx(repeated)


def test_a_logarithm_leaves_the_mean_finite_and_the_likelihood_as_it_is(heavy):
    y, tempered, own = heavy
    np.testing.assert_allclose(tempered.predict(), y.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(tempered.log_prob(), own.log_prob())
    assert tempered.sample(20_000).max() < 10 * y.max()
    grid = np.exp(np.linspace(-12, 12, 40_001))
    density = np.exp(tempered.log_prob(np.c_[grid, np.full((len(grid), 2), np.nan)]))
    moments = [integrate.trapezoid(density * grid**k, grid) for k in (0, 1)]
    np.testing.assert_allclose(moments, [1, tempered.predict()[0]], rtol=1e-4)
    assert tempered.outlier_score([[1e30, 1, 1]]) > 10


def test_a_mean_that_does_not_exist_is_named_with_the_way_out(heavy):
    *_, own = heavy
    questions = own.predict, lambda: own.impute([[np.nan, 1, 1]], "mean")
    for ask in (*questions, lambda: own.expected_shortfall([-1, 0, 0])):
        with pytest.warns(sj.FitWarning, match="'y0'.*extrapolation=\"tempered\"") as caught:
            assert np.isinf(np.ravel(ask())[0])
        assert caught[0].filename == __file__
    assert np.isfinite([own.value_at_risk([-1, 0, 0]), own.expected_shortfall([1, 0, 0])]).all()


def test_the_summary_starts_with_the_rows_beside_the_model(heavy, wine_fit, tmp_path):
    y, tempered, own = heavy
    rows, model = (line.split()[-4:] for line in tempered.summary().splitlines()[4:6])
    expected = (
        y[:, 0].mean(),
        y[:, 0].std(),
        *np.quantile(y[:, 0], [0.01, 0.99], method="inverted_cdf"),
    )
    np.testing.assert_allclose(np.array(rows, float), expected, rtol=0.005)
    np.testing.assert_allclose(np.array(model, float), expected, rtol=0.15)
    assert ("tempered" in tempered.summary(), "tempered" in own.summary()) == (True, False)
    assert "std. dev." not in wine_fit.summary()
    tempered.save(tmp_path / "model.json")
    for twin in sj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(tempered)):
        assert twin.summary() == tempered.summary()
        np.testing.assert_array_equal(twin.sample(5000), tempered.sample(5000))


def test_the_papers_law_and_a_log_normal_stay_as_they_are(rng, wine_fit):
    assert type(wine_fit.distribution) is sj.SNTH
    fit = sj.fit(np.exp(2 * rng.normal(size=(500, 3))), family="normal", bounds=(0, None))
    exact = stats.lognorm(fit.params.scale, scale=np.exp(fit.params.loc))
    np.testing.assert_allclose(fit.predict(statistic=1 - 1e-7), exact.isf(1e-7), rtol=1e-6)
    with pytest.raises(ValueError, match="extrapolation"):
        sj.fit(sj.datasets.wine(), extrapolation=True)


def test_version_3_files_open_whole():
    """This file must never be rewritten: it stands for the models that users have saved."""
    fit = sj.load(ROOT / "tests/data/model_v3_tempered.json")
    assert "the right tail of 'y0' is tempered" in fit.summary()
    np.testing.assert_allclose(fit.predict(statistic=1 - 1e-6), [105.0021, 347.3783], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_select_gives_the_mean_and_the_shortfall_of_a_known_law(rng, name):
    law = LAWS[name]
    best = sj.select(pair(law, rng))
    np.testing.assert_allclose(best.predict(), law.mean(), atol=4 * law.std() / ROWS**0.5)
    # The mean of the 20 worst rows has a standard error of 5 to 12% under these laws.
    np.testing.assert_allclose(best.expected_shortfall(-np.eye(2)), shortfall(law), rtol=0.25)


@pytest.mark.slow
def test_a_real_power_tail_is_kept(rng):
    law = stats.pareto(2.5)
    best = sj.select(pair(law, rng))
    assert np.all(np.abs(np.log(best.predict(statistic=1 - 5e-5) / law.isf(5e-5))) < np.log(2.5))
    np.testing.assert_allclose(best.predict(), law.mean(), rtol=0.1)


@pytest.mark.slow
def test_even_cauchy_rows_get_a_finite_mean_when_it_is_asked_for(rng):
    y = pair(stats.cauchy, rng, 500)
    for fit in sj.select(y), sj.fit(y, extrapolation="tempered", penalty=True):
        assert np.isfinite([*fit.predict(), fit.expected_shortfall([1, -1])]).all()


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("slope", [0, 0.3])
def test_select_invents_no_zeros_below_a_detection_limit(rng, slope):
    x = rng.normal(size=400)
    y = GROUPS[0].draw(rng, 400) + slope * x[:, None] + 0.3
    cells = sj.Intervals(np.where(y < 0.5, -np.inf, y), np.maximum(y, 0.5))
    given = {"covariates": x} if slope else {}
    best = sj.select(cells, **given)
    assert [each.model for each in best.candidates if each.chosen] == ["snth"]
    assert not best.candidates[0].note  # a limit is no value that its centiles have missed
    assert best.log_prob().sum() == pytest.approx(best.loglik, abs=0.01)
    assert min(best.sample(400, **given).min(), best.impute(statistic="draw").min()) > 0


def test_a_shortfall_that_barely_exists_comes_with_a_warning():
    with pytest.warns(sj.FitWarning, match="too low"):
        sj.UnivariateSNTH(tail=0.95).expected_shortfall(1.0)


def test_rounding_cannot_move_the_extreme_row_into_the_tempered_tail(wine):
    y = wine[:, 1]
    fit = sj.fit(y, bounds="auto", penalty=True, extrapolation="tempered")
    own = sj.fit(y, bounds="auto", penalty=True, extrapolation="model")
    nudged = np.outer([y.min(), y.max()], [1 - 1e-7, 1, 1 + 1e-7]).ravel()
    np.testing.assert_allclose(fit.log_prob(nudged), own.log_prob(nudged), rtol=1e-12)
    assert abs(fit.log_prob([1.01 * y.max()]) - own.log_prob([1.01 * y.max()])) > 0.01
