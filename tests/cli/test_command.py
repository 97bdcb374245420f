import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

import snth_jax as sj
from snth_jax.cli.main import main
from tests.reference import ROOT, WINE_LOGLIK, python, two_groups

TEXT = (ROOT / "snth_jax/data/examples/wine.csv").read_text()


def test_the_example(snth):
    code, out, err = snth("fit --example wine")
    assert (code, err) == (0, "")
    assert "log-likelihood -721.758   AIC 1473.5" in out


def test_json_from_standard_input_with_notes_kept_apart(snth, monkeypatch):
    content = pd.read_csv("wine.csv").assign(kind="red").to_csv().encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    code, out, err = snth("fit - --json")
    found = json.loads(out)
    assert (code, found["loglik"]) == (0, pytest.approx(WINE_LOGLIK, abs=1e-4))
    assert found["stderr"]["loc"][1] == pytest.approx(7.21, abs=0.01)
    assert "left out column 'kind'" in err


def test_columns_and_held_values(snth):
    found = json.loads(snth("fit wine.csv --columns GLYCEROL,1,Chloride --fix skew=0 --json")[1])
    assert found["names"] == ["glycerol", "magnesium", "chloride"]
    assert found["loglik"] == pytest.approx(-734.2230, abs=1e-4)


def test_compare(snth):
    code, out, _ = snth("compare wine.csv --json")
    assert (code, json.loads(out)["best"], len(json.loads(out)["fits"])) == (0, "snth", 4)


def test_save_score_sample_and_plot(snth, tmp_path):
    assert snth("fit wine.csv --save model.json --plot fit.png")[0] == 0
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    pd.read_csv("wine.csv").iloc[:, ::-1].to_csv("reversed.csv")
    scores = pd.read_csv(io.StringIO(snth("score model.json reversed.csv")[1]), index_col="line")
    assert scores.log_density.sum() == pytest.approx(WINE_LOGLIK, abs=1e-4)
    assert scores.outlier_score.between(0, 4).all()
    first, again, other = (snth(f"sample model.json -n 500 --seed {seed}")[1] for seed in (1, 1, 2))
    assert first == again != other
    medians = pd.read_csv(io.StringIO(first)).median()
    np.testing.assert_allclose(medians, pd.read_csv("wine.csv").median(), rtol=0.1)


def test_names_stay_text_in_csv_and_still_match(snth, tmp_path):
    (tmp_path / "odd.csv").write_text(TEXT.replace("magnesium", "=1+1").replace("chloride", "@x"))
    snth("fit odd.csv --save model.json")
    out = snth("sample model.json -n 3")[1]
    assert out.startswith("'=1+1,'@x,glycerol\n")
    (tmp_path / "draws.csv").write_text(out)
    assert len(snth("score model.json draws.csv")[1].splitlines()) == 4


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("fit absent.csv", 1, "absent.csv: No such file"),
        ("fit wine.csv --columns sugar", 1, "no column named 'sugar'"),
        ("fit short.csv", 1, "too few rows"),
        ("fit wine.csv --save wine.csv", 1, "would be overwritten"),
        ("fit wine.csv --plot nowhere/fit.png", 1, "cannot write"),
        ("score wine.csv wine.csv", 1, "no saved model"),
        ("fit", 2, "required"),
        ("fit wine.csv --fix skew", 2, "NAME=VALUE"),
    ],
)
def test_a_failure_is_one_line(snth, tmp_path, line, code, message):
    (tmp_path / "short.csv").write_text("".join(TEXT.splitlines(keepends=True)[:4]))
    found, out, err = snth(line)
    assert (found, out, err.count("\n")) == (code, "", 1)
    assert message in err
    assert (tmp_path / "wine.csv").read_text() == TEXT


def test_an_unconverged_fit_has_its_own_exit_code(snth):
    code, out, err = snth("fit wine.csv --max-steps 2")
    assert (code, "max_steps" in out, "warning" in err) == (3, True, True)


def test_help_and_version(snth):
    assert "snth fit --example wine" in snth("--help")[1]
    assert snth("--version")[:2] == (0, f"snth {sj.__version__}\n")


@pytest.mark.slow
def test_the_second_run_reuses_its_programs_and_survives_damage(tmp_path):
    def run():
        environment = {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        done = python("-m", "snth_jax", "fit", "--example", "wine", env=environment)
        assert (done.returncode, "-721.758" in done.stdout) == (0, True), done.stderr
        return "jit(advance)" in done.stderr

    assert (run(), run()) == (True, False)
    for path in (tmp_path / "snth_jax").iterdir():
        path.write_bytes(path.read_bytes()[:-5])
    assert run()


@pytest.mark.slow
def test_categorical_covariates(snth):
    frame = pd.read_csv("wine.csv").assign(
        cask=np.arange(71) % 2 + 7, farm=list("ab" * 18 + "c" * 35)
    )
    frame.to_csv("farms.csv", index=False)
    options = "--family normal --covariates farm,cask --categorical cask --save model.json --json"
    found = json.loads(snth(f"fit farms.csv {options}")[1])
    assert found["covariate_names"] == ["farm[b]", "farm[c]", "cask[8]"]
    scores = pd.read_csv(io.StringIO(snth("score model.json farms.csv")[1]))
    assert scores.log_density.sum() == pytest.approx(found["loglik"])
    assert len(snth("sample model.json farms.csv")[1].splitlines()) == 72
    frame.assign(farm="z").to_csv("new.csv")
    assert "'farm' has the level 'z'" in snth("score model.json new.csv")[2]


def test_redirected_draws_are_utf8_whatever_the_code_page(snth, tmp_path, monkeypatch):
    (tmp_path / "greek.csv").write_text(TEXT.replace("chloride", "β"), "utf-8")
    snth("fit greek.csv --save model.json")
    with open("draws.csv", "w", encoding="cp1252") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        assert main(["sample", "model.json", "-n", "5"]) == 0
    code, out, err = snth("score model.json draws.csv")
    assert (code, len(out.splitlines()), err) == (0, 6, "")


@pytest.mark.slow
def test_bounds_and_detection_limits(snth):
    path = ROOT / "tests/data/inputs/nondetects.csv"
    code, out, err = snth(
        f"fit {path} --columns nitrate --bounds nitrate=0: --save model.json --json"
    )
    found = json.loads(out)
    assert (code, found["bounds"], "read as censored" in err) == (0, {"nitrate": [0, None]}, True)
    scores = pd.read_csv(io.StringIO(snth(f"score model.json {path}")[1]))
    assert scores.log_density.sum() == pytest.approx(found["loglik"], abs=1e-4)
    assert "beyond the bound 1" in snth(f"fit {path} --bounds ph=0:1")[2]


@pytest.mark.slow
def test_a_mixture_is_fitted_and_scored_and_a_fit_is_checked(snth):
    y, labels = two_groups()
    pd.DataFrame(y, columns=["a", "b"]).to_csv("groups.csv", index=False)
    code, out, _ = snth("fit groups.csv --components 2 --save model.json --json")
    assert (code, json.loads(out)["loglik"]) == (0, pytest.approx(sj.fit_mixture(y, 2).loglik))
    scores = pd.read_csv(io.StringIO(snth("score model.json groups.csv")[1]))
    assert np.mean(scores.component == labels) > 0.97
    assert "does not work with --fix" in snth("fit groups.csv --components 2 --fix skew=0")[2]
    assert "The model is not rejected" in snth("fit wine.csv --columns glycerol --check")[1]
