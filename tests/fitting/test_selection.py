import numpy as np
import pandas as pd
import pytest

import snth_jax as sj
from tests.reference import GROUPS, two_groups

pytestmark = pytest.mark.slow


def chosen(result):
    return pd.DataFrame(result.candidates).query("chosen").model.item()


@pytest.mark.parametrize("shift", [0, 100])
def test_data_drawn_from_snth_get_a_plain_snth(rng, shift):
    for _ in range(4):
        y = GROUPS[0].draw(rng, 500) + shift
        best = sj.select(y)
        assert (chosen(best), best.loglik) == ("snth", pytest.approx(sj.fit(y).loglik, abs=1e-3))


def test_each_kind_of_table_gets_its_model(rng):
    z = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 1000)
    assert sj.select(z / np.sqrt(rng.chisquare(3, (1000, 1)))).family == "skew-t"
    assert sj.select(np.arcsinh(2 * z)).margins == "flexible"
    positive = sj.select(np.exp(z))
    assert (chosen(positive), positive.sample(10_000).min() > 0) == ("snth of logarithms", True)
    assert len(sj.select(two_groups()[0]).proportions) == 2


def test_it_takes_covariates_and_weights(rng):
    x, weights = rng.normal(size=400), rng.integers(1, 3, 400)
    y = GROUPS[0].draw(rng, 400) + np.outer(x, [2, -1])
    best = sj.select(y, covariates=x, weights=weights)
    np.testing.assert_allclose(best.coefficients, [[2, -1]], atol=0.2)
    assert best.nobs == weights.sum()
    assert "snth, 2 components" in repr(best.candidates)


def test_a_model_that_fails_is_listed_with_its_cause(rng):
    y = rng.normal(size=(400, 2))
    y[:280, 0] = 0.25
    with pytest.warns(sj.FitWarning, match="'y0' has 70% of its values tied") as caught:
        best = sj.select(y)
    assert any("might have been better" in str(each.message) for each in caught)
    assert np.isfinite(best.loglik)
    assert (np.isnan(best.candidates[0].bic), "ties" in best.candidates[0].note) == (True, True)


def test_columns_that_add_nothing_are_left_out_and_named(rng, tmp_path):
    y = GROUPS[0].draw(rng, 400)
    table = np.c_[y[:, 0], np.ones(400), y[:, 1], y.sum(axis=1)]
    with pytest.warns(sj.FitWarning, match="left out 2 column"):
        best = sj.select(table)
    best.save(tmp_path / "model.json")
    for result in best, sj.load(tmp_path / "model.json"):
        assert result.left_out == {"y1": "constant", "y3": "an exact linear function of 'y0', 'y2'"}
        assert (result.names, "'y3' was left out" in result.summary()) == (("y0", "y2"), True)
        np.testing.assert_array_equal(result.log_prob(table), result.log_prob(y))
    with pytest.raises(sj.DataError, match="constant"):
        sj.select(np.ones((400, 2)))


def test_a_long_table_finishes_only_its_contenders(rng):
    y = GROUPS[0].draw(rng, 20_000)
    best = sj.select(y)
    assert (chosen(best), best.nobs) == ("snth", 20_000)
    assert best.loglik == pytest.approx(sj.fit(y).loglik, abs=1e-3)
    assert sum("not finished" in each.note for each in best.candidates) >= 3
