import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import snth_jax as sj
from benchmarks.designs import PAPER
from snth_jax.fitting.model import model_of
from snth_jax.plots.pairwise import density_levels
from tests.reference import design_of


def test_contours_hold_their_stated_probability(rng, wine_fit):
    rows = design_of(wine_fit.params).draw(rng, 20_000)[:, :2]
    heights = np.asarray(wine_fit.distribution.marginal([0, 1]).log_prob(rows))
    levels = density_levels(model_of(wine_fit).law.at().marginal((0, 1)), [0.5, 0.9])
    np.testing.assert_allclose(np.mean(heights[:, None] > levels, 0), [0.5, 0.9], atol=0.015)


def test_overlaid_fits_on_the_users_axes(wine_fit):
    figure, axes = plt.subplots(3, 3)
    fits = {"first": wine_fit, "second": sj.fit(sj.datasets.wine(), family="normal")}
    assert sj.plots.pairs(fits, ax=axes) is figure
    assert [ax.get_xlabel() for ax in axes[2]] == list(wine_fit.names)
    assert len(axes[0, 0].lines) == 2
    with pytest.raises(ValueError, match="9 axes"):
        wine_fit.plot(ax=axes[0])


def test_qq_and_pp_points(wine, wine_fit):
    law, positions = wine_fit.distribution.marginal(1), (np.arange(71) + 0.5) / 71
    qq, pp = (wine_fit.plot(kind, columns="chloride").axes[0].lines[1] for kind in ("qq", "pp"))
    np.testing.assert_allclose(qq.get_data(), [law.icdf(positions), np.sort(wine[:, 1])])
    np.testing.assert_allclose(pp.get_data(), [law.cdf(np.sort(wine[:, 1])), positions])


def test_outliers_are_pointed_out(rng, wine_fit):
    rows = design_of(wine_fit.params).draw(rng, 2000)
    assert stats.kstest(10 ** -wine_fit.outlier_score(rows), "uniform").pvalue > 1e-3
    rows[17, 2] = -1e4
    assert "row 17" in [
        text.get_text() for text in wine_fit.plot("mahalanobis", rows).axes[0].texts
    ]


def test_cauchy_tails_leave_the_bulk_visible_and_names_stay_text(rng):
    y = PAPER._replace(tail=np.array([1.0, 0.1, 0.1]), skew=np.full(3, 0.5)).draw(rng, 128)
    fit = sj.fit(dict(zip(["$\\frac{$", "<b>", "c"], y.T, strict=True)), penalty=True)
    figure = fit.plot()
    figure.savefig(io.BytesIO())  # would raise if the first name were read as mathematics
    ax = figure.axes[6]
    low, high = ax.transData.transform(np.quantile(y, [0.1, 0.9], axis=0)[:, [0, 2]])[:, 0]
    assert high - low > 0.2 * ax.bbox.width
    assert "<b>" not in fit._repr_html_()
    assert "&lt;b&gt;" in fit._repr_html_()
