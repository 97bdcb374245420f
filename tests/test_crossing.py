"""Each kind of model with each method of its result: a checked value, or a refusal by name.

Three properties hold for each kind too. Whole-number weights equal repeated rows. A pickled, copied
or saved result answers as the original does. Its means, quantiles and shortfall agree with its own
draws and with its ``distribution``.
"""

import copy
import inspect
import pickle
import warnings
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import snth_jax as sj
from tests.kinds import KINDS, ROWS, has_intervals, table_of

pytestmark = pytest.mark.slow
DRAWS = 40_000


class Case(NamedTuple):
    kind: list[str]
    fit: Any
    data: Any
    weights: np.ndarray
    x: Any
    fitter: Any

    @property
    def at(self):
        """The covariates at which ``law`` is."""
        return {} if self.x is None else {"covariates": [[0.0]]}

    @property
    def known(self):
        """The same by name, as ``given`` takes them."""
        return {} if self.x is None else {"x0": 0.0}

    @property
    def law(self):
        return self.fit.distribution if self.x is None else self.fit.given(self.known)

    @property
    def has_levels(self):
        """Whether the first column is a grade from 0 to 3."""
        return "discrete" in self.kind

    @property
    def draws(self):
        return self.fit.sample(DRAWS, **self.at)

    def given(self, rows):
        return {} if self.x is None else {"covariates": np.zeros((len(rows), 1))}


@cache
def case_of(name):
    kind = name.split()
    y, x, weights, fitter = table_of(kind)
    fitter = partial(fitter, covariates=x)
    return Case(kind, fitter(y, weights=weights), y, weights, x, fitter)


@pytest.fixture(params=KINDS)
def case(request):
    return case_of(request.param)


def check_log_prob(case):
    assert case.weights @ case.fit.log_prob() == pytest.approx(case.fit.loglik, abs=0.01)
    np.testing.assert_allclose(case.fit.log_prob(case.data, covariates=case.x), case.fit.log_prob())


def check_distribution(case):
    rows = case.draws[:50]
    rows = rows[rows[:, 0] != 0]
    ours = case.fit.log_prob(rows, **case.given(rows))
    law = pickle.loads(pickle.dumps(case.law))
    # A distribution integrates a discrete cell on fewer points than a result does.
    np.testing.assert_allclose(law.log_prob(rows), ours, atol=1e-4 if case.has_levels else 1e-7)


def check_sample(case):
    """Draws follow the density: the mean of q/p over them is 1, for a narrower law q."""
    rows = case.draws
    low, high = np.quantile(rows, [0.6, 0.8], axis=0)
    if case.has_levels:  # one level, whose probability stands in for a density of width 1
        low[0], high[0] = 1.5, 2.5
    inside = rows[np.all((low < rows) & (rows < high), axis=1)]
    volume = np.exp(-case.fit.log_prob(inside, **case.given(inside))).sum() / DRAWS
    assert volume == pytest.approx(np.prod(high - low), rel=0.15)


def assert_quantile(draws, quantile, level, tolerance):
    """In a continuous column both shares are the level; in a discrete one they enclose it."""
    assert np.all(np.mean(draws < quantile, axis=0) < level + tolerance)
    assert np.all(np.mean(draws <= quantile, axis=0) > level - tolerance)


def check_predict(case):
    assert_quantile(case.draws, case.fit.predict(statistic=0.7, **case.at), 0.7, 0.01)
    gap = (case.fit.predict(**case.at) - case.draws.mean(axis=0)) / case.draws.std(axis=0)
    np.testing.assert_allclose(gap, 0, atol=0.02)
    law = case.law
    for statistic, theirs in ("mean", law.mean), (0.7, law.marginal_icdf(0.7)):
        ours = case.fit.predict(statistic=statistic, **case.at)
        np.testing.assert_allclose(np.ravel(ours), theirs, rtol=1e-6)


def check_predict_interval(case):
    def share_inside(lower, upper):
        return np.mean(((lower <= case.draws) & (case.draws <= upper))[:, 1])

    fitted = share_inside(*case.fit.predict(statistic=[0.1, 0.9], **case.at))
    np.testing.assert_allclose(fitted, 0.8, atol=0.01)
    # The error of the estimates adds a little to the fitted model's own interval.
    assert 0 < share_inside(*case.fit.predict_interval(alpha=0.2, **case.at)) - fitted < 0.03


def hidden(case):
    rows = case.draws[:600]
    return rows[:, 1], np.c_[rows[:, 0], np.full(600, np.nan)], case.given(rows)


def check_cdf(case):
    centiles = case.fit.cdf(case.draws[:2000], **case.at)
    assert stats.kstest(centiles[:, 1], "uniform").pvalue > 1e-3
    below = np.mean(case.draws[:, None] <= case.draws[:20], axis=0)
    np.testing.assert_allclose(centiles[:20], below, atol=0.01)
    frame = case.fit.cdf(as_frame=True)
    np.testing.assert_array_equal(frame[["y0", "y1"]], case.fit.cdf())


def first_values(case):
    """Two values of the first column: a low one, which may be a pile or a level, and another."""
    return np.sort(case.draws[:10, 0])[[0, 6]]


def check_given(case):
    """Its density is the ratio of the joint one and the known cell's, and its quantile imputes."""
    rows = np.c_[first_values(case), case.draws[:2, 1]]
    law = pickle.loads(pickle.dumps(case.fit.given({"y0": rows[:, 0], **case.known})))
    alone = np.c_[rows[:, 0], [np.nan] * 2]
    ratio = case.fit.log_prob(rows, **case.at) - case.fit.log_prob(alone, **case.at)
    np.testing.assert_allclose(law.log_prob(rows[:, 1:]), ratio, atol=2e-3)
    imputed = case.fit.impute(alone, 0.7, **case.at)[:, 1]
    np.testing.assert_allclose(law.marginal(0).cdf(imputed), 0.7, atol=0.02)


def check_impute(case):
    truth, rows, given = hidden(case)
    for statistic in "median", "draw":
        assert np.mean(truth < case.fit.impute(rows, statistic, **given)[:, 1]) == pytest.approx(
            0.5, abs=0.08
        )
    assert stats.ttest_rel(truth, case.fit.impute(rows, "mean", **given)[:, 1]).pvalue > 1e-3
    assert np.isfinite(case.fit.impute()).all()
    np.testing.assert_array_equal(case.fit.impute(as_frame=True), case.fit.impute())


def check_impute_interval(case):
    truth, rows, given = hidden(case)
    lower, upper = case.fit.impute_interval(rows, 0.2, **given)
    assert np.mean((lower[:, 1] < truth) & (truth < upper[:, 1])) == pytest.approx(0.8, abs=0.06)


def check_outlier_score(case):
    rows = case.draws[:2000]
    # A level counts at its median, so at worst only the other column's distance is left.
    least = stats.chi2(1).sf(stats.chi2(2).isf(0.1)) if case.has_levels else 0.06
    assert least < np.mean(case.fit.outlier_score(rows, **case.given(rows)) > 1) < 0.13
    assert np.all(case.fit.outlier_score() >= 0)


def check_residuals(case):
    residuals = case.fit.residuals()
    unknown = case.fit.n_missing + case.fit.n_censored + ROWS * case.has_levels
    assert np.isnan(residuals).sum() == unknown
    if case.x is not None:
        assert (
            abs(stats.spearmanr(residuals[:, 1], case.x[:, 0], nan_policy="omit").statistic) < 0.15
        )


def check_value_at_risk(case):
    risk = case.fit.value_at_risk([-1, -2], 0.9, **case.at)
    assert np.mean(case.draws @ [1, 2] > risk) == pytest.approx(0.1, abs=0.006)
    first = first_values(case)[0]
    stressed = case.fit.value_at_risk([-1, -2], 0.7, given={"y0": first, **case.known})
    other = case.fit.impute([[first, np.nan]], [0.68, 0.72], **case.at)[:, 0, 1]
    assert other[0] < (stressed - first) / 2 < other[1]


def check_expected_shortfall(case):
    worst = np.sort(case.draws @ [1, 2])[-DRAWS // 10 :].mean()
    shortfall = case.fit.expected_shortfall([-1, -2], 0.9, **case.at)
    np.testing.assert_allclose(shortfall, worst, rtol=0.03)
    law = case.law
    np.testing.assert_allclose(law.expected_shortfall(np.array([-1, -2.0]), 0.9), shortfall, 1e-6)


def check_backtest(case):
    rows = case.draws[:20]
    record = case.fit.backtest(rows, [-1, -2], 0.9, **case.given(rows))
    assert record.loss.shape == record.value_at_risk.shape == (20,)
    exceeded = np.mean(case.draws @ [1, 2] > record.value_at_risk[:, None], axis=1)
    np.testing.assert_allclose(exceeded, 0.1, atol=0.01)


def check_cov_params(case):
    observed, sandwich = (np.diagonal(case.fit.cov_params(k)) for k in ("observed", "sandwich"))
    # The penalty on flexible margins narrows the sandwich of all that trades off against them.
    names = case.fit.parameter_names
    free = ["flexible" not in case.kind or name.startswith("corr") for name in names]
    # So does that on a spline's coefficients.
    free = np.array(free) & [not name.startswith(("curve", "spread")) for name in names]
    assert 0.6 < np.nanmedian((sandwich / observed)[free]) < 1.6
    if {"bounds", "censored", "discrete", "curves"} & set(case.kind):
        with pytest.raises(ValueError, match="expected"):
            case.fit.cov_params("expected")
    else:
        assert 0.6 < np.nanmedian(np.diagonal(case.fit.cov_params("expected")) / observed) < 1.6


def check_stderr(case):
    variances = np.diagonal(case.fit.cov_params())[
        [n[:3] == "loc" for n in case.fit.parameter_names]
    ]
    np.testing.assert_allclose(case.fit.stderr.loc.ravel() ** 2, variances)
    assert np.all(variances > 0)


def check_conf_int(case):
    name = case.fit.parameter_names[1]
    if "mixture" in case.kind:
        with pytest.raises(ValueError, match="mixture"):
            case.fit.conf_int(method="profile", parameters=name)
    for method in ("wald", "profile")[: 1 + ("mixture" not in case.kind)]:
        ((lower, upper),) = case.fit.conf_int(method=method, parameters=name)
        assert lower < case.fit.estimates[1] < upper


def check_bootstrap(case):
    draws = case.fit.bootstrap(8)
    spread = draws.std(axis=0) + 1e-3
    assert np.median(np.abs(draws.mean(axis=0) - case.fit.estimates) / spread) < 1


def check_posterior(case):
    """With 400 rows it is close to the fit, in its draws and in what it predicts."""
    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):  # of so few draws
        # An imputed quantile takes one value from each draw, and is designed for 256 of them.
        post = pickle.loads(pickle.dumps(case.fit.posterior(draws=128, chains=2)))
    assert set(post.samples) == set(vars(case.fit.stderr))
    assert np.all(
        np.abs(post.samples["loc"].mean(0) - case.fit.params.loc) < 3 * post.samples["loc"].std(0)
    )
    upper = post.predict(statistic=0.7, **case.at)
    assert_quantile(case.draws, upper, 0.7, 0.03)
    assert_quantile(post.sample(4000, **case.at), upper, 0.7, 0.03)
    risk = post.value_at_risk([-1, -2], 0.9, **case.at)
    assert np.mean(case.draws @ [1, 2] > risk) == pytest.approx(0.1, abs=0.02)
    assert np.isfinite(post.impute(statistic="draw", as_frame=True)).all(axis=None)
    np.testing.assert_allclose(post.cdf(upper, **case.at)[0, 1], 0.7, atol=0.005)
    first = first_values(case)[0]
    median = post.impute([[first, np.nan]], **case.at)[0, 1]
    law = post.given({"y0": first, **case.known})
    assert law.marginal(0).cdf(median) == pytest.approx(0.5, abs=0.04)


def check_goodness_of_fit(case):
    check = case.fit.goodness_of_fit(19)
    count = 4 + 2 * (case.x is not None) + ("weights" not in case.kind)
    assert (check.failures, len(check.parts)) == (0, count)
    if "normal" in case.kind:
        assert check.pvalue == 0.05
    else:  # other families, and repeated rows, are near the truth but may be told from it
        misfits = [part.misfit for name, part in check.parts.items() if "margin" in name]
        assert max(misfits) < stats.kstwo(ROWS).ppf(0.99)


def check_summary(case):
    assert f"log-likelihood {case.fit.loglik:.3f}" in case.fit.summary()


def check_plot(case):
    panels = [len(case.fit.plot(kind).axes) for kind in ("qq", "pp", "mahalanobis")]
    if case.x is None:
        with pytest.raises(ValueError, match="must have covariates"):
            case.fit.plot("curves")
    else:
        assert len(case.fit.plot("curves").axes) == 2
    assert (panels, len(case.fit.plot().axes) >= 3) == ([2, 2, 1], True)


def check_save(case, path):
    case.fit.save(path)
    for twin in sj.load(path), pickle.loads(pickle.dumps(case.fit)):
        assert twin.summary() == case.fit.summary()
        own = twin.log_prob(case.data, covariates=case.x)
        np.testing.assert_array_equal(own, case.fit.log_prob())


def check_membership(case):
    shares = np.average(case.fit.membership(), axis=0, weights=case.weights)
    np.testing.assert_allclose(shares, case.fit.proportions, atol=0.01)


def check_classify(case):
    assert np.mean(case.fit.classify() == (np.arange(ROWS) % 3 == 0)) > 0.85


CHECKS = {name[6:]: check for name, check in globals().items() if name.startswith("check_")}


def test_every_method_is_crossed():
    methods = {name for name, _ in inspect.getmembers(sj.MixtureResult, inspect.isfunction)}
    assert {name for name in methods if name[0] != "_"} <= set(CHECKS)


def crossed(kind, method):
    is_long = method == "posterior" and has_intervals(kind.split())
    return pytest.param(kind, method, marks=[pytest.mark.long] * is_long)


@pytest.mark.parametrize(
    ("kind", "method"), [crossed(kind, method) for kind in KINDS for method in CHECKS]
)
def test_each_model_with_each_method(kind, method, tmp_path):
    case = case_of(kind)
    if method in ("membership", "classify") and "mixture" not in case.kind:
        with pytest.raises(AttributeError, match=method):
            getattr(case.fit, method)
    else:
        CHECKS[method](case, *[tmp_path / "model.json"] * (method == "save"))


def test_whole_number_weights_equal_repeated_rows(case, rng):
    # Weights that follow the values move every median and quartile.
    counts = 1 + 3 * (case.fit.impute()[:, 1] > case.fit.predict(statistic=0.6, **case.at).flat[1])
    rows = np.repeat(np.arange(ROWS), counts)
    data, more = case.data, {} if case.x is None else {"covariates": case.x[rows]}
    longer = (
        sj.Intervals(data.lower[rows], data.upper[rows]) if "censored" in case.kind else data[rows]
    )
    weighted, repeated = case.fitter(data, weights=counts), case.fitter(longer, **more)
    # Each censored row has its own lattice, whose errors the search sees.
    tolerance = 0.05 if weighted.n_censored else 0.01
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=tolerance)
    np.testing.assert_allclose(weighted.predict(**case.at), repeated.predict(**case.at), atol=0.01)


def questions(case):
    """Each method's name, with its arguments; and whether it needs the fitted rows."""
    given = {"data": case.data, "covariates": case.x}
    for name in "log_prob", "residuals", "outlier_score", "impute", "impute_interval", "cdf":
        yield name, given, False
    for name in "predict", "predict_interval":
        yield name, case.at, False
    for name in "value_at_risk", "expected_shortfall":
        yield name, {"portfolio": [-1, -2], **case.at}, False
    for name in ("membership", "classify") * ("mixture" in case.kind):
        yield name, given, False
    yield "given", {"values": {"y0": first_values(case), **case.known}}, False
    yield "sample", {"n": 5, **case.at}, False
    later = case.draws[:3]
    yield "backtest", {"data": later, "portfolio": [-1, -2], **case.given(later)}, False
    yield from ((name, {}, False) for name in ("summary", "cov_params", "conf_int"))
    yield "log_prob", {}, True
    yield "bootstrap", {"replicates": 1}, True
    yield "goodness_of_fit", {"replicates": 1}, True


def test_a_pickled_copied_or_saved_result_answers_as_the_original(case, tmp_path):
    fresh = case.fitter(case.data, weights=case.weights)  # it has computed nothing yet
    twins = pickle.loads(pickle.dumps(fresh)), copy.deepcopy(fresh)
    fresh.save(tmp_path / "model.json")
    loaded = sj.load(tmp_path / "model.json")
    assert set(CHECKS) - {name for name, *_ in questions(case)} <= {
        "distribution", "stderr", "plot", "save", "membership", "classify", "posterior",
    }  # fmt: skip

    def answer(fit, name, arguments):
        with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
            found = getattr(fit, name)(**arguments)
        found = list(map(np.asarray, jax.tree.leaves(found))) if name == "given" else found
        if name == "backtest":
            return found.loss, found.value_at_risk, found.expected_shortfall
        return found.parts if name == "goodness_of_fit" else found

    for name, arguments, needs_rows in questions(case):
        original = answer(case.fit, name, arguments)
        for twin in twins + (loaded,) * (not needs_rows):
            np.testing.assert_equal(answer(twin, name, arguments), original, name)
        if needs_rows:
            with pytest.raises(ValueError, match="a saved model does not hold"):
                answer(loaded, name, arguments)
