import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, special, stats
from scipy.spatial.distance import squareform

import snth_jax as sj
from benchmarks.designs import PAPER
from tests.reference import ROOT, WINE_LOGLIK, differences, loglik, vector_log_prob


def test_wine_gives_table_s3(wine, wine_fit):
    assert (wine_fit.status, wine_fit.penalized, wine_fit.n_params) == ("converged", False, 15)
    assert wine_fit.loglik == pytest.approx(WINE_LOGLIK, abs=1e-4)
    assert wine_fit.loglik == pytest.approx(loglik(wine, wine_fit.params), abs=1e-8)
    assert round(wine_fit.aic, 1) == 1473.5
    assert wine_fit.bic == pytest.approx(15 * np.log(71) - 2 * WINE_LOGLIK, abs=1e-3)
    printed = [
        84.4,
        47.3,
        7.8,
        5.2,
        15.4,
        0.9,
        1.1,
        1.3,
        -0.01,
        0.26,
        0.11,
        0.17,
        -0.12,
        -0.09,
        -0.05,
    ]
    np.testing.assert_allclose(wine_fit.estimates[:8], printed[:8], atol=0.051)
    np.testing.assert_allclose(wine_fit.estimates[8:], printed[8:], atol=0.006)


@pytest.mark.slow
def test_two_stage_gives_table_s3(wine):
    fit = sj.fit(wine, method="two-stage")
    assert (round(fit.loglik, 1), fit.status) == (-731.6, "converged")
    assert fit.loglik == pytest.approx(loglik(wine, fit.params), abs=1e-8)
    for column, margin in enumerate(fit.estimates[:12].reshape(4, 3).T):
        slope = differences(lambda at, c=column: vector_log_prob(wine[:, [c]], at).sum(), margin)
        assert np.abs(slope).max() < 1e-3
    printed = [0.13, 0.01, 0.16, -0.36, -0.09, -0.09]
    np.testing.assert_allclose(fit.estimates[9:], printed, atol=0.006)
    with pytest.warns(sj.FitWarning, match="two-stage"):
        assert np.isnan(fit.stderr.loc).all()
    normal = sj.fit(wine, method="two-stage", family="normal")
    assert normal.status == "converged"
    np.testing.assert_allclose(normal.params.correlation_matrix, np.corrcoef(wine.T), atol=1e-5)


@pytest.mark.parametrize(
    ("factor", "shift", "order"),
    [
        (1e8, 0, [0, 1, 2]),
        (1e-8, 0, [0, 1, 2]),
        (1, 1e9, [0, 1, 2]),
        ([1, -1, 1], 0, [0, 1, 2]),
        (1, 0, [2, 0, 1]),
    ],
)
def test_equivariance(rng, wine, wine_fit, factor, shift, order):
    factor, base = np.broadcast_to(factor, 3), wine_fit.params
    fit = sj.fit(rng.permutation(wine * factor + shift)[:, order])
    assert fit.loglik + 71 * np.log(np.abs(factor)).sum() == pytest.approx(WINE_LOGLIK, abs=1e-4)
    np.testing.assert_allclose(fit.params.loc - shift, (base.loc * factor)[order], rtol=1e-4)
    np.testing.assert_allclose(fit.params.skew, (base.skew * np.sign(factor))[order], atol=1e-4)
    np.testing.assert_allclose(fit.params.tail, base.tail[order], atol=1e-4)
    expected = (wine_fit.stderr.scale * np.abs(factor))[order]
    np.testing.assert_allclose(fit.stderr.scale, expected, rtol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("convert", [np.float32, np.int64, jnp.asarray, np.ndarray.tolist])
def test_input_types_and_the_callers_precision(wine, x64, convert):
    with jax.enable_x64(x64):
        fit = sj.fit(convert(np.round(100 * wine)))
        assert jnp.ones(1).dtype == (np.float64 if x64 else np.float32)
    assert fit.loglik + 213 * np.log(100) == pytest.approx(WINE_LOGLIK, abs=1e-3)
    assert all(type(field) is np.ndarray and field.dtype == np.float64 for field in fit.params)


@pytest.mark.slow
def test_float32_option(wine):
    assert sj.fit(wine, dtype="float32").loglik == pytest.approx(WINE_LOGLIK, abs=1e-3)


def test_half_normal_quantiles_have_no_finite_mle():
    y = stats.halfnorm.ppf((np.arange(100) + 0.5) / 100)
    with pytest.warns(sj.FitWarning, match="no finite MLE"):
        right, left = sj.fit(y), sj.fit(-y)
    assert (right.status, right.penalized, left.penalized) == ("converged", True, True)
    np.testing.assert_allclose(left.estimates * [-1, 1, -1, 1], right.estimates, atol=1e-5)
    assert right.loglik == pytest.approx(loglik(y, right.params))
    assert right.loglik > stats.norm.logpdf(y, y.mean(), y.std()).sum() + 5
    with pytest.warns(sj.FitWarning, match="supremum"):
        edge = sj.fit(y, penalty=False)
    assert (edge.status, edge.penalized) == ("boundary", False)
    supremum = stats.halfnorm.logpdf(y, y.min(), np.sqrt(np.mean((y - y.min()) ** 2))).sum()
    assert edge.loglik == pytest.approx(supremum, abs=1e-3)


def half_normal_supremum(y, params):
    """The law's limit on an edge: twice a normal density, with every latent row on one side."""

    def latent(vector):
        x = y - vector[:3]
        w = special.lambertw(np.maximum(vector[3:6], 0) * x * x).real
        return x * np.exp(-w / 2), np.sum(w / 2 + np.log1p(w))

    def cost(vector):
        u, stretch = latent(vector)
        normal = stats.multivariate_normal(cov=u.T @ u / len(u))
        return stretch - normal.logpdf(u).sum() - len(u) * np.log(2)

    inward = np.linalg.solve(params.correlation_matrix, params.skew) / params.scale
    scale = np.hypot(1, params.skew) * params.scale
    start = np.r_[params.loc, params.tail / params.scale**2, inward / np.linalg.norm(inward)]
    unit = np.r_[scale, scale**-2, np.ones(3)] / 100
    inside = {"type": "ineq", "fun": lambda x: latent(x * unit)[0] @ (x * unit)[6:]}
    length = {"type": "eq", "fun": lambda x: np.sum((x * unit)[6:] ** 2) - 1}
    found = optimize.minimize(
        lambda x: cost(x * unit),
        start / unit,
        method="SLSQP",
        constraints=[inside, length],
        options={"ftol": 1e-9, "maxiter": 500},
    )
    assert found.success
    return -found.fun


@pytest.mark.parametrize("seed", range(8))
def test_an_edge_reaches_its_supremum_in_any_order_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((100, 3))
    z = np.c_[np.abs(z[:, 0]), z[:, 1:]] @ rng.standard_normal((3, 3))
    y = z * np.exp(0.02 * z * z)
    with pytest.warns(sj.FitWarning, match="supremum"):
        fits = [sj.fit(rng.permutation(y), penalty=False) for _ in range(3)]
    supremum = half_normal_supremum(y, fits[0].params)
    np.testing.assert_allclose([fit.loglik for fit in fits], supremum, rtol=0, atol=0.003)


def test_the_penalised_estimate_is_a_maximum(wine):
    def cost(vector):
        skew, correlation = vector[6:9], np.eye(3) + squareform(vector[12:])
        penalty = 0.875912613 * np.log1p(0.8562498 * skew @ np.linalg.solve(correlation, skew))
        return penalty - vector_log_prob(wine, vector).sum()

    fit = sj.fit(wine, penalty=True)
    assert fit.penalized
    assert np.abs(differences(cost, fit.estimates)).max() < 1e-3


def test_rows_that_all_lie_inside_the_edge_are_no_finite_maximum(rng):
    """The likelihood is flat to rounding along such an edge, so the gradient alone cannot tell."""
    z = (
        PAPER._replace(loc=np.zeros(3), skew=np.zeros(3), tail=np.zeros(3)).draw(rng, 400)
        / PAPER.scale
    )
    z = z[z.sum(1) > 0.2][:120]
    with pytest.warns(sj.FitWarning, match="supremum"):
        fit = sj.fit(z * np.exp(0.2 * z * z), fixed={"loc": 0}, penalty=False)
    assert fit.status == "boundary"


@pytest.mark.parametrize("draw", ["standard_normal", "random"])
def test_light_tails_end_on_the_bound_and_only_where_the_maximum_is(rng, draw):
    on_bound = 0
    for _ in range(5):
        y = getattr(rng, draw)((120, 3))
        with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
            fit = sj.fit(y)
        assert fit.status == "converged"
        assert np.isfinite(fit.estimates).all()
        for column in np.flatnonzero(fit.params.tail == 0):
            lifted = fit.params._replace(tail=fit.params.tail + 1e-7 * np.eye(3)[column])
            assert loglik(y, lifted) < fit.loglik + 1e-9
            assert np.isnan(fit.stderr.tail[column])
            assert "at bound" in fit.summary()
            on_bound += 1
        assert not np.any((fit.params.tail > 0) & (fit.params.tail < 1e-7))
        assert np.isfinite(fit.stderr.loc).any()
        assert "nan" not in fit.summary()
    assert on_bound >= 5


def test_the_best_of_three_local_maxima():
    y = np.loadtxt(ROOT / "notebooks/data/wind.csv", delimiter=",", skiprows=1)
    fit = sj.fit(y)
    assert (fit.status, fit.params.tail[1]) == ("converged", 0)
    assert fit.loglik == pytest.approx(-2626.8881, abs=1e-3)


def test_nearly_collinear_columns_converge(rng):
    y = rng.standard_normal((120, 1)) + 1e-3 * rng.standard_normal((120, 3))
    with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
        fit = sj.fit(y * np.exp(0.1 * y * y))
    assert fit.status == "converged"
    assert np.ptp(fit.params.tail / fit.params.scale**2) < 0.01


def test_ties_collapse_the_scale(rng):
    with pytest.raises(sj.DataError, match=r"'y0' has 86% of its values tied at 0\.2"):
        sj.fit([0.2] * 30 + [1, 1.3, 1.5, 1.8, 2.3])
    y = rng.lognormal(size=(100, 3))
    y[:72, 2] = 0
    with pytest.raises(sj.DataError, match="'profits' has 72%"):
        sj.fit(pd.DataFrame(y, columns=["building", "contents", "profits"]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: np.c_[y, np.ones(71)], "'y3' is constant"),
        (lambda y: y[:, [0, 1, 1]], "'y2' is identical to 'y1'"),
        (
            lambda y: np.c_[y, y[:, 0] - 2 * y[:, 2]],
            "'y3' is an exact linear function of 'y0', 'y2'",
        ),
        (lambda y: y[:5], "too few rows: got 5"),
        (lambda y: y.T, "each row must be one observation"),
        (lambda y: np.where(y == 306, np.inf, y), "'y1' holds an infinite value .* row 5"),
        (lambda y: y[None], r"shape \(rows, columns\)"),
        (lambda y: y[:0], "empty"),
        (lambda y: y + 0j, "complex"),
        (lambda y: [[1, 2], [3]], "differ in length"),
        (lambda y: {"a": y[:, 0], "kind": ["red"] * 71}, "'kind' holds text"),
        (lambda y: "wine.csv", "array or a frame"),
        (lambda y: np.zeros((900, 201)), 'limit is 200; method="two-stage"'),
    ],
)
def test_unusable_data_name_the_cause(wine, spoil, message):
    with pytest.raises(sj.DataError, match=message):
        sj.fit(spoil(wine))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "t"}, "family"),
        ({"method": "em"}, "method"),
        ({"penalty": 1}, "penalty"),
        ({"missing": "omit"}, "missing"),
        ({"max_steps": 0}, "max_steps"),
        ({"dtype": "float16"}, "dtype"),
        ({"fixed": {"eta": 0}}, "can hold"),
        ({"fixed": {"tail": -1}}, "at least 0"),
        ({"fixed": {"skew": [0, 0]}}, "shape"),
        ({"fixed": {"tail": 0.1}, "family": "normal"}, "contradicts"),
    ],
)
def test_bad_options_are_named(wine, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit(wine, **options)


def test_a_fit_that_stops_short_says_so(wine):
    with pytest.warns(sj.FitWarning, match="before it converged"):
        assert sj.fit(wine, max_steps=2).status == "max_steps"


def test_the_normal_family_has_its_closed_form(wine):
    fit = sj.fit(wine, family="normal")
    exact = stats.multivariate_normal(wine.mean(0), np.cov(wine.T, bias=True)).logpdf(wine).sum()
    assert (fit.loglik, fit.n_params) == (pytest.approx(exact, abs=1e-7), 9)
    np.testing.assert_allclose(fit.stderr.loc, wine.std(0) / 71**0.5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "held"),
    [
        ({"skew": 0}, {6: 0, 7: 0, 8: 0}),
        ({"tail": {"Chloride": 0.3}, "loc": [None, 50, None]}, {1: 50, 10: 0.3}),
        (
            {"skew": {2: 0.5}, "scale": {"magnesium": 6}, "correlation_matrix": {(0, 2): 0.3}},
            {3: 6, 8: 0.5, 13: 0.3},
        ),
    ],
)
def test_held_parameters_stay_and_the_rest_are_at_a_maximum(wine, fixed, held):
    fit = sj.fit(sj.datasets.wine(), fixed=fixed)
    assert fit.n_params == 15 - len(held)
    np.testing.assert_allclose(fit.estimates[list(held)], list(held.values()), rtol=1e-12)
    gradient = differences(lambda at: vector_log_prob(wine, at).sum(), fit.estimates)
    assert np.abs(np.delete(gradient, list(held))).max() < 1e-3


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_keep_their_names_and_are_matched_by_them(wine, frame):
    fit = sj.fit(frame(dict(zip("abc", wine.T, strict=True))))
    assert fit.names == ("a", "b", "c")
    shuffled = frame({"c": wine[:, 2], "label": ["x"] * 71, "a": wine[:, 0], "b": wine[:, 1]})
    assert fit.log_prob(shuffled).sum() == pytest.approx(WINE_LOGLIK, abs=1e-4)
    with pytest.raises(sj.DataError, match="no column named 'b'"):
        fit.log_prob(frame({"a": wine[:, 0], "c": wine[:, 2]}))


@pytest.mark.slow
def test_many_rows_choose_their_start_on_a_subsample(rng):
    y = PAPER.draw(rng, 60_000)
    fit = sj.fit(y)
    assert fit.loglik == pytest.approx(loglik(y, fit.params), rel=1e-11)
    assert np.all(np.abs(fit.estimates - PAPER.vector) < 4 * np.sqrt(np.diag(fit.cov_params())))


def test_a_column_that_is_exactly_half_ties_is_named():
    y = np.repeat([-1.0, 0.0, 1.0], [25, 50, 25])
    with pytest.warns(sj.FitWarning, match="50% of its values tied at 0.*only a local maximum"):
        sj.fit(y, fixed={"skew": 0, "tail": 0})
