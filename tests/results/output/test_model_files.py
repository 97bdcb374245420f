import os

import numpy as np
import pytest

import snth_jax as sj
from tests.reference import ROOT, WINE_LOGLIK


@pytest.mark.parametrize("family", ["snth", "skew-t", "skew-normal", "normal", "regression"])
def test_round_trips_are_exact(wine, tmp_path, family):
    y, x = (wine[:, 0], {"é, =x": wine[:, 2]}) if family == "regression" else (wine, None)
    fit = sj.fit(y, family="snth" if x else family, covariates=x, penalty=True)
    fit.save(tmp_path / "model.json")
    loaded = sj.load(tmp_path / "model.json")
    for ours, theirs in zip(
        [*fit.params, fit.coefficients], [*loaded.params, loaded.coefficients], strict=True
    ):
        assert ours.tobytes() == theirs.tobytes()
    assert (loaded.summary(), loaded.loglik) == (fit.summary(), fit.loglik)
    np.testing.assert_array_equal(loaded.cov_params(), fit.cov_params())
    np.testing.assert_array_equal(loaded.log_prob(y, covariates=x), fit.log_prob())
    with pytest.raises(ValueError, match="needs the data"):
        loaded.bootstrap()


def test_version_1_files_open_whole(wine):
    """These files must never be rewritten: they stand for the models that users have saved."""
    fit = sj.load(ROOT / "tests/data/model_v1_snth.json")
    assert fit.names == ("magnesium", "chloride", "glycerol")
    assert fit.log_prob(wine).sum() == pytest.approx(WINE_LOGLIK, abs=1e-4)
    assert (round(fit.aic, 1), round(fit.stderr.loc[1], 2)) == (1473.5, 7.21)
    fit = sj.load(ROOT / "tests/data/model_v1_skew_t_regression.json")
    assert (fit.family, fit.covariate_names, fit.params.df, fit.n_params) == (
        "skew-t",
        ("glycerol",),
        4,
        9,
    )
    assert fit.log_prob(wine[:, :2], covariates=wine[:, 2:]).sum() == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:400], "damaged"),
        (lambda text: text.replace("84.37", "84.73"), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer"),
        (lambda text: "[1, 2]", "not a saved"),
        (lambda text: "", "not JSON"),
    ],
)
def test_damaged_and_newer_files(tmp_path, spoil, message):
    (tmp_path / "model.json").write_text(
        spoil((ROOT / "tests/data/model_v1_snth.json").read_text())
    )
    with pytest.raises(sj.DataError, match=message):
        sj.load(tmp_path / "model.json")


def test_a_failed_save_leaves_the_old_file(wine_fit, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        wine_fit.save(tmp_path / "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
