"""A part from outside that is no margin works throughout. SciPy's normal density is the check."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import snth_jax as sj
from snth_jax.distributions.laws.base import pytree
from snth_jax.distributions.laws.mapped import Shift
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts.base import CENTRE, Part
from tests.fitting.parts.power_spread import PowerSpread
from tests.fitting.parts.yeo_johnson import YeoJohnson
from tests.reference import ROOT

REFERENCE, EXPONENT = 3.0, 0.8
PART = PowerSpread(np.array(REFERENCE))
DOSE = np.random.default_rng(0).uniform(1, 9, 400)
MODEL = {"family": "normal", "covariates": DOSE, "parts": [PART]}


def response(centres=(0.0,)):
    noise = np.resize(centres, len(DOSE)) + np.random.default_rng(1).normal(size=len(DOSE))
    return 2 + 0.5 * DOSE + noise * (DOSE / REFERENCE) ** EXPONENT


def by_scipy(y, loc, scale, slope, exponent, shares=(1.0,)):
    """Each row's log-density, when the whole mixture is stretched about its mean."""
    loc, scale = np.reshape(loc, (-1, 1)), np.reshape(scale, (-1, 1))
    factor = (DOSE / REFERENCE) ** exponent
    middle = shares @ loc
    centres = middle + slope * DOSE + factor * (loc - middle)
    return np.log(shares @ stats.norm.pdf(y, centres, factor * scale))


def twins(fit, folder):
    fit.save(folder / "model.json")
    return fit, pickle.loads(pickle.dumps(fit)), sj.load(folder / "model.json")


@pytest.fixture(scope="module")
def fit():
    return sj.fit(response(), **MODEL)


def test_it_is_fitted_pickled_saved_and_loaded(fit, tmp_path):
    def cost(estimates):  # with the part's weak penalty
        return 0.1 * estimates[-1] ** 2 - by_scipy(response(), *estimates).sum()

    estimates = fit.estimates[~np.isnan(np.diag(fit.cov_params()))]
    best = optimize.minimize(cost, [2, 1, 0.5, 0.5], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(estimates, best.x, atol=1e-4)
    loc, scale, slope, exponent = estimates
    quantile = loc + 9 * slope + scale * 3**exponent * stats.norm.ppf(0.99)
    for twin in twins(fit, tmp_path):
        scores = twin.log_prob(response(), covariates=DOSE)
        np.testing.assert_allclose(scores, by_scipy(response(), *estimates), atol=1e-10)
        assert twin.predict([9.0], 0.99) == pytest.approx(quantile)
        assert twin.value_at_risk([-1], covariates=[9.0]) == pytest.approx(quantile, 2e-3)
        assert "exponent[y0]" in twin.summary()


def test_families_are_compared_with_it(fit):
    comparison = sj.compare(response(), families=["normal"], covariates=DOSE, parts=[PART])
    np.testing.assert_array_equal(comparison.best.estimates, fit.estimates)


def test_a_part_cannot_take_the_name_of_a_built_in_one():
    with pytest.raises(TypeError, match="'slopes' is taken"):
        type("Other", (PowerSpread,), {"name": "slopes"})


@pytest.mark.slow
def test_a_bootstrap_refits_it_even_after_a_pickle(fit):
    draws = fit.bootstrap(60)
    error = fit.stderr.exponent[0]
    assert draws[:, -1].mean() == pytest.approx(fit.estimates[-1], abs=0.5 * error)
    assert draws[:, -1].std() == pytest.approx(error, 0.3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).bootstrap(3), draws[:3])


@pytest.mark.slow
def test_it_is_fitted_under_a_mixture(tmp_path):
    y = response(centres=(-2, -2, 4))
    mixture = sj.fit_mixture(y, 2, **MODEL)
    slope, exponent = mixture.estimates[-2:]
    expected = by_scipy(y, *mixture.params[:2], slope, exponent, mixture.proportions)
    error = mixture.stderr.exponent[0]
    assert exponent == pytest.approx(EXPONENT, abs=3 * error)
    assert mixture.bootstrap(40)[:, -1].std() == pytest.approx(error, 0.35)
    for twin in twins(mixture, tmp_path):
        np.testing.assert_allclose(twin.log_prob(y, covariates=DOSE), expected, atol=1e-9)


@pytest.mark.slow
def test_it_shares_a_design_with_curves_and_has_a_posterior():
    y = response() + 3 * np.sin(DOSE)
    curved = sj.fit(y, **MODEL, smooth="auto")
    error = curved.stderr.exponent[0]
    exponent = curved.estimates[curved.parameter_names.index("exponent[y0]")]
    assert exponent == pytest.approx(EXPONENT, abs=3 * error)
    truth = 2 + 0.5 * DOSE + 3 * np.sin(DOSE)
    assert np.std(curved.predict()[:, 0] - truth) < 0.3
    assert curved.posterior(400).samples["exponent"].std() == pytest.approx(error, 0.25)


@pytree
class Logarithm(Part):
    """Adds a multiple of the first covariate's logarithm to the centre."""

    name = "logarithm"
    place = CENTRE
    parameters = {"log_slope": Parameter(1, in_units=True)}  # noqa: RUF012

    def features(self, x):
        return np.log(x[..., :1])

    def feature_count(self, values):
        return 1

    def to_base(self, values, y, features):
        return y - values["log_slope"][:, None] * features, None

    def maps(self, fields, x, outer):
        return outer if x is None else (Shift(self.features(x) * fields["log_slope"]), *outer)

    def penalty(self, values, weight, count):
        return 0.0


@pytree
class WithoutUnits(Logarithm):
    parameters = {"log_slope": Parameter(1)}  # noqa: RUF012


def test_a_part_of_the_centre_is_a_term_of_least_squares():
    y = 100 * (response() + 5 * np.log(DOSE))
    fitted = sj.fit(y, family="normal", covariates=DOSE, parts=[Logarithm()])
    design = np.c_[np.ones(len(y)), DOSE, np.log(DOSE)]
    coefficients = np.linalg.lstsq(design, y)[0]
    np.testing.assert_allclose(fitted.estimates[-2:], coefficients[1:], 1e-4)
    np.testing.assert_allclose(fitted.predict()[:, 0], design @ coefficients, 1e-5)
    with pytest.raises(ValueError, match="needs 1 feature"):
        sj.fit(y, parts=[Logarithm()])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([WithoutUnits()], "in_units=True"),
        (PART, "must be a list"),
        ([PART, PART], "repeats the name 'power spread'"),
        ([YeoJohnson(np.zeros(1), np.ones(1))], "margins= chooses"),
    ],
)
def test_wrong_parts_are_named(parts, message):
    with pytest.raises(ValueError, match=message):
        sj.fit(response(), covariates=DOSE, parts=parts)


def test_the_manual_shows_this_part():
    code = (ROOT / "tests/fitting/parts/power_spread.py").read_text("utf-8")
    shown = code[code.index("import numpy") :].replace("  # noqa: RUF012", "")
    assert shown in (ROOT / "docs/architecture.md").read_text("utf-8")
