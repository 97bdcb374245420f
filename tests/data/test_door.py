"""Row labels, rows as Series, categories and other containers."""

import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest

import snth_jax as sj
from snth_jax.data.observations import gather
from tests.reference import ROOT

RNG, DAYS = np.random.default_rng(0), pd.date_range("2024", periods=100)
X = pd.Series(RNG.normal(size=100), DAYS, name="m")
Y = (2 * X + 0.1 * RNG.normal(size=100)).rename("y")
CODES = RNG.permutation(np.arange(100) % 3) + 1
WORDS = np.array(["a", "b", "c"])[CODES - 1]


def observed(data, covariates=None, weights=None, missing="marginalize"):
    return gather(data, weights, covariates, missing)


@pytest.fixture(scope="module")
def fit():
    covariates = pd.DataFrame({"m": X, "group": pd.Categorical(CODES)})
    return sj.fit(Y + 3 * (CODES == 2), covariates=covariates, family="normal")


def test_the_same_labels_in_another_order_are_aligned(fit):
    for covariates in (X[::-1], {"m": X[::-1]}, X.to_frame().sample(frac=1, random_state=0)):
        np.testing.assert_array_equal(observed(Y, covariates).covariates[:, 0], X)
    np.testing.assert_array_equal(observed({"y": Y, "m": X[::-1]}).y, np.c_[Y, X])
    np.testing.assert_array_equal(observed(Y, weights=X.abs()[::-1]).weights, X.abs())
    frame = pd.DataFrame({"m": X, "group": CODES})
    for method in (fit.log_prob, fit.residuals, fit.outlier_score):
        np.testing.assert_array_equal(
            method(Y, covariates=frame[::-1]), method(Y, covariates=frame)
        )


def test_different_labels_are_refused(fit):
    frame, twice = pd.DataFrame({"m": X, "group": CODES}), np.arange(100) // 2
    for call in (
        lambda: sj.fit(Y[1:], covariates=X[:-1]),
        lambda: sj.compare(Y[1:], weights=X.abs()[:-1]),
        lambda: sj.tail_test({"y": Y[1:], "m": X[:-1]}),
        lambda: sj.fit(Y, covariates=X.reset_index(drop=True)),
        lambda: sj.fit(Y.set_axis(twice), covariates=X.set_axis(twice[::-1])),
        lambda: fit.log_prob(Y[1:], covariates=frame[:-1]),
        lambda: fit.impute(Y[1:], covariates=frame[:-1]),
    ):
        with pytest.raises(sj.DataError, match="row labels"):
            call()


def test_a_series_can_be_one_row(fit, wine_fit):
    expected = fit.predict({"m": [0.5], "group": [2]})
    np.testing.assert_array_equal(fit.predict(pd.Series({"group": 2, "m": 0.5})), expected)
    frame = pd.DataFrame(np.array(sj.datasets.wine()), columns=wine_fit.names).assign(kind="red")
    row = frame.iloc[3, ::-1]
    assert wine_fit.outlier_score(row) == pytest.approx([wine_fit.outlier_score()[3]])
    assert wine_fit.log_prob(pd.Series(frame.iloc[3, :3].tolist())) == wine_fit.log_prob(row)
    with pytest.raises(sj.DataError, match="no column named 'magnesium'"):
        wine_fit.log_prob(row.iloc[:3])


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (pd.Series(CODES, dtype="category"), "123"),
        (pd.Categorical(WORDS, ["a", "unused", "b", "c"]), "abc"),
        (WORDS.tolist(), "abc"),
        (pd.Series(WORDS), "abc"),
        (pl.Series(WORDS, dtype=pl.Enum(["a", "b", "c"])), "abc"),
        (pl.Series(WORDS, dtype=pl.Categorical), "abc"),
        (pa.array(CODES).dictionary_encode(), "123"),
    ],
)
def test_categories_become_indicators(column, levels):
    found = observed(Y.to_numpy(), {"g": column})
    assert found.levels == {"g": tuple(levels)}
    assert found.covariate_names == tuple(f"g[{level}]" for level in levels[1:])
    np.testing.assert_array_equal(found.covariates, CODES[:, None] == [2, 3])


def test_levels_are_least_squares_and_stay_with_the_model(fit, tmp_path):
    design = np.c_[np.ones(100), X, CODES == 2, CODES == 3]
    solution = np.linalg.lstsq(design, Y + 3 * (CODES == 2))[0]
    np.testing.assert_allclose(fit.coefficients[:, 0], solution[1:], atol=1e-6)
    fit.save(tmp_path / "model.json")
    stored = ROOT / "tests/data/model_v2_levels.json"  # never to be rewritten
    for twin in (
        sj.load(tmp_path / "model.json"),
        sj.load(stored),
        pickle.loads(pickle.dumps(fit)),
    ):
        mean = twin.predict({"m": [0, 0], "group": ["2", 1.0]})[:, 0]
        np.testing.assert_allclose(mean, [solution[0] + solution[2], solution[0]], atol=1e-6)
        with pytest.raises(sj.DataError, match="'group' has the level '4'"):
            twin.predict({"m": [0], "group": [4]})


def test_doubtful_categories():
    holed = [None, "rare", *WORDS[2:]]
    y = np.r_[0, np.nan, Y[2:]]
    assert observed(y, {"g": holed}, missing="drop").levels == {"g": ("a", "b", "c")}
    with pytest.raises(sj.DataError, match="the first in column 'g', row 1"):
        observed(y, {"g": holed})
    with pytest.raises(sj.DataError, match="numbers as text"):
        observed(Y, X.astype(str))
    with pytest.raises(sj.DataError, match="'g' holds categories"):
        observed({"g": pd.Categorical(CODES)})


def test_a_formulas_intercept_is_left_out():
    for kind in ("matrix", "dataframe"):
        found = observed(Y, patsy.dmatrix("m", X.to_frame(), return_type=kind))
        assert (found.covariate_names, found.covariates.shape) == (("m",), (100, 1))


def test_other_containers():
    wide = pl.DataFrame({"a": pl.Series([1, None, 2**70], dtype=pl.Int128)})
    np.testing.assert_array_equal(observed(wide).y[:, 0], [1, np.nan, 2.0**70])
    assert observed(pa.table({"a": X, "b": Y})).names == ("a", "b")
    for table in (pa.table({"a": X, "when": DAYS}), pl.DataFrame({"when": DAYS.to_numpy()})):
        with pytest.raises(sj.DataError, match="'when' holds dates"):
            observed(table)
    masked = np.ma.masked_greater(np.c_[X, Y], 1)
    for data in (masked, list(masked)):
        np.testing.assert_array_equal(np.isnan(observed(data).y), masked.mask)


def test_copies_keep_their_names():
    wine = sj.datasets.wine()
    for twin in (
        pickle.loads(pickle.dumps(wine)),
        wine.copy(),
        copy.copy(wine),
        copy.deepcopy(wine),
    ):
        assert twin.columns == wine.columns
        np.testing.assert_array_equal(twin["chloride"], wine[:, 1])
