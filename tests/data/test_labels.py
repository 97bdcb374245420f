"""Columns and categories are matched by their labels, in every container and file."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import snth_jax as sj
from snth_jax.cli.main import main
from tests.reference import ROOT, python

INPUTS = ROOT / "tests/data/inputs"
GRADES = {"ordered_1to5.csv": [1, 2, 3, 4, 5], "ordered_words.csv": ["poor", "good", "great"]}


def labels(path, name, **options):
    return list(sj.read(path, columns=[name], **options)[name])


def regression(path, covariates, response="a", **options):
    x = sj.read(path, columns=covariates, **options)
    return sj.fit(sj.read(path, columns=[response]), covariates=x, family="normal")


def test_numbered_columns_are_matched_by_their_numbers(wine, wine_fit):
    frame = pd.DataFrame(wine)
    for fit in sj.fit(frame), sj.fit(frame[[1, 2, 0]]):
        for table in frame, frame[[2, 0, 1]], sj.Intervals(frame, frame[[1, 0, 2]]):
            np.testing.assert_allclose(fit.log_prob(table), wine_fit.log_prob(), atol=1e-4)
        assert fit.log_prob(frame.iloc[3, ::-1]) == pytest.approx(wine_fit.log_prob()[3], abs=1e-4)
    with pytest.warns(sj.FitWarning, match="by position"):
        sj.fit(frame).log_prob(frame.set_axis([1, 2, 3], axis=1))
    assert sj.fit(frame[[1, 2, 0]], fixed={"tail": {0: 0}}).params.tail[2] == 0
    assert sj.fit(frame[[1, 2, 0]], bounds={0: (0, None)}, penalty=True).bounds == {"0": (0, None)}


def test_a_portfolio_is_matched_by_its_numbers(wine):
    fit = sj.fit(pd.DataFrame(wine))
    holdings = pd.Series({1: 0, 0: 1, 2: 0})
    for portfolio in holdings, holdings.to_frame().T, pd.Series({2: 0, 0: 1}), {0: 1}:
        assert np.ravel(fit.value_at_risk(portfolio)) == [fit.value_at_risk([1, 0, 0])]
    with pytest.raises(sj.DataError, match="needs 3 amounts"):
        fit.value_at_risk(pd.Series([1, 0]))


def test_a_holding_that_the_model_lacks_is_not_dropped_in_silence(wine_fit):
    holdings = pd.DataFrame([[1, 0, 0, 2, "mine"]], columns=[*wine_fit.names, "ash", "owner"])
    with pytest.raises(sj.DataError, match="holds 'ash', which the model lacks"):
        wine_fit.value_at_risk(holdings)
    assert wine_fit.value_at_risk(holdings.assign(ash=0)) == wine_fit.value_at_risk([1, 0, 0])


def dictionary(codes, levels, ordered=False):
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), levels, ordered=ordered)


def in_pandas(array):
    return pd.Series(array, dtype=pd.ArrowDtype(array.type))


@pytest.mark.slow
@pytest.mark.parametrize("held", [in_pandas, lambda array: array, lambda a: pa.chunked_array([a])])
def test_an_arrow_dictionary_is_a_category(held, rng):
    codes = np.arange(300) % 3
    y = np.array([0, 5, 1])[codes] + rng.normal(size=300)
    fit = sj.fit(y, covariates={"g": held(dictionary(codes, [10, 20, 70]))}, family="normal")
    assert fit.covariate_names == ("g[20]", "g[70]")
    means = [y[codes == code].mean() for code in range(3)]
    np.testing.assert_allclose(fit.predict({"g": [10, 20, 70]})[:, 0], means, atol=1e-6)

    grade = held(dictionary([None, *codes[1:]], ["poor", "good", "best"], ordered=True))
    fit = sj.fit({"grade": grade}, discrete="auto", family="normal")
    assert (fit.discrete, fit.n_dropped) == ({"grade": ("poor", "good", "best")}, 1)


def test_every_kind_of_frame_gives_the_same_rows(wine, wine_fit):
    frame = pd.DataFrame(wine, columns=wine_fit.names).mask(wine > 150)
    table = pa.Table.from_pandas(frame)
    for other in (
        table,
        table.to_batches()[0],
        pl.from_arrow(table),
        frame.convert_dtypes(),
        frame.convert_dtypes(dtype_backend="pyarrow"),
        pd.concat([frame, frame[["chloride", "chloride"]].set_axis(["id", "id"], axis=1)], axis=1),
    ):
        np.testing.assert_array_equal(wine_fit.log_prob(other), wine_fit.log_prob(frame))
    for rows in pl.Series(wine.tolist()), pa.array(wine.tolist()):
        np.testing.assert_array_equal(wine_fit.log_prob(rows), wine_fit.log_prob())
    with pytest.raises(sj.DataError, match="more than one column named 'a'"):
        sj.fit(table.rename_columns(["a", "a", "b"]))
    with pytest.raises(sj.DataError, match="collect"):
        wine_fit.log_prob(pl.from_arrow(table).lazy())


def test_arrays_import_no_library_for_frames_or_encodings():
    script = (
        "import sys, snth_jax as sj\n"
        "y = sj.datasets.wine()\n"
        "try: sj.fit(y[:4], covariates={'x': [1, 2, 3, 5]}, weights=y[:4, 0] / 100)\n"
        "except sj.DataError: print({'narwhals', 'charset_normalizer'} & set(sys.modules))"
    )
    assert python("-c", script).stdout.split() == ["set()"]


@pytest.mark.parametrize(
    ("name", "column"),
    [("visits.csv", "visits"), ("bands.csv", "band"), ("bands.csv", "band2")],
)
def test_a_categorical_cell_keeps_its_text(name, column, tmp_path):
    expected = pd.read_csv(INPUTS / name, dtype=str)
    expected.assign(a=expected.a.astype(float)).to_excel(tmp_path / "table.xlsx", index=False)
    for path in INPUTS / name, tmp_path / "table.xlsx":
        assert labels(path, column, categorical=[column]) == expected[column].tolist()


def test_a_files_own_way_of_writing_numbers_is_no_part_of_a_label(tmp_path):
    frame, path = (
        pd.DataFrame({"a": [0.1, 2, 3, 4], "g": [1, np.nan, 2.5, -9]}),
        tmp_path / "t.xlsx",
    )
    for write in frame.to_excel, frame.to_csv, lambda to: frame.to_csv(to, sep=";", decimal=","):
        write(path)
        assert labels(path, "g", categorical=["g"], na=-9) == ["1", None, "2.5", None]


@pytest.mark.parametrize("suffix", ["parquet", "dta"])
@pytest.mark.parametrize(("name", "column"), [("codes", "code"), ("regions", "region")])
def test_a_typed_string_is_a_label_whatever_it_spells(name, column, suffix, tmp_path):
    frame, path = pd.read_parquet(INPUTS / f"{name}.parquet"), tmp_path / "table"
    frame.loc[0, column] = None
    frame.to_parquet(path) if suffix == "parquet" else frame.to_stata(path, write_index=False)
    assert {"0420", "420"} <= set(frame[column]) or "NA" in set(frame[column])
    for options in {}, {"categorical": [column]}:
        assert labels(path, column, **options) == [None, *frame[column][1:]]
    with pytest.warns(UserWarning, match="left out"):
        assert sj.read(path).columns == ("x", "a", "b")


def test_a_measurement_that_is_stored_as_strings_stays_readable(wine, tmp_path):
    pd.DataFrame({"glycerol": wine[:, 2].astype(str)}).to_parquet(tmp_path / "table")
    np.testing.assert_array_equal(sj.read(tmp_path / "table")["glycerol"], wine[:, 2])


@pytest.mark.slow
def test_levels_from_a_file_are_least_squares():
    frame = pd.read_csv(INPUTS / "visits.csv")
    fit, means = regression(INPUTS / "visits.csv", ["visits"], categorical=["visits"]), frame.a
    means = means.groupby(frame.visits).mean()
    assert fit.levels == {"visits": ("0", "1", "2", ">2")}
    np.testing.assert_allclose(fit.coefficients[:, 0], (means - means["0"])[1:], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [["01", "02", "10"], ["NA", "EU", "1.0"], ["5%", "<5", "1e3"]])
def test_a_model_takes_its_own_table_from_a_file(levels, rng, tmp_path, capsys):
    frame = pd.DataFrame({"y": rng.normal(size=60), "g": pd.Categorical(levels * 20)})
    fit = sj.fit(frame[["y"]], covariates=frame[["g"]], family="normal")
    fit.save(tmp_path / "model.json")
    frame.to_csv(tmp_path / "table.csv", index=False)
    assert main(["score", str(tmp_path / "model.json"), str(tmp_path / "table.csv")]) == 0
    scores = pd.read_csv(io.StringIO(capsys.readouterr().out)).log_density
    np.testing.assert_allclose(scores, fit.log_prob())
    if "01" in levels:  # pandas reads these as 1, 2 and 10
        np.testing.assert_allclose(fit.log_prob(pd.read_csv(tmp_path / "table.csv")), scores)
        with pytest.raises(sj.DataError, match="level '001'"):
            fit.predict({"g": ["001"]})


def test_a_saved_model_of_codes_takes_them_with_leading_zeros(tmp_path):
    fit = sj.load(ROOT / "tests/data/model_v2_levels.json")
    (tmp_path / "table").write_text("m,group\n0.5,03\n0.5,01\n0.5,02\n")
    x = sj.read(tmp_path / "table", columns=["m", "group"], categorical=["group"])
    np.testing.assert_array_equal(fit.predict(x), fit.predict({"m": [0.5] * 3, "group": [3, 1, 2]}))


@pytest.mark.parametrize("column", ["date", "age"])
def test_dates_and_durations_are_no_covariates_unless_they_are_named(column, tmp_path):
    frame = pd.read_csv(INPUTS / "dated.csv", parse_dates=["date"])
    frame["age"] = pd.to_timedelta(frame.age)
    frame.to_parquet(tmp_path / "table.parquet")
    frame.to_csv(tmp_path / "table.csv", date_format="%d.%m.%Y", index=False)
    for path in INPUTS / "dated.csv", *tmp_path.iterdir():
        with pytest.raises(sj.DataError, match=f"'{column}' holds dates.*numbers.*categorical="):
            regression(path, [column])
        x = sj.read(path, columns=[column], categorical=[column])
        with pytest.raises(sj.DataError, match="'c' is constant"):  # so the covariate has passed
            sj.fit({"c": np.ones(len(frame))}, covariates=x)
    for table in frame, pl.from_pandas(frame), pa.Table.from_pandas(frame):
        with pytest.raises(sj.DataError, match=f"'{column}' holds dates"):
            sj.fit(frame.a, covariates={column: table[column]})


@pytest.mark.slow
@pytest.mark.parametrize("name", GRADES)
def test_a_grade_in_a_frame_or_a_file_is_its_label(name, tmp_path, capsys):
    raw, model = pd.read_csv(INPUTS / name), str(tmp_path / "model.json")
    grade = pd.Categorical(raw.iloc[:, 0], GRADES[name], ordered=True)
    fit = sj.fit(raw.assign(**{raw.columns[0]: grade}), discrete="auto", penalty=True)
    fit.save(model)
    positions = np.c_[grade.codes, raw.spend]
    for table in raw, pl.from_pandas(raw), sj.read(INPUTS / name, columns=raw.columns), positions:
        np.testing.assert_array_equal(fit.log_prob(table), fit.log_prob())

    def printed(*arguments):
        assert main(list(map(str, arguments))) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    np.testing.assert_allclose(printed("score", model, INPUTS / name).log_density, fit.log_prob())
    draws = printed("sample", model, "-n", 200)
    assert draws.iloc[:, 0].tolist() == [GRADES[name][int(k)] for k in fit.sample(200)[:, 0]]
    as_frame = pd.DataFrame(positions, columns=raw.columns)
    if 1 in GRADES[name]:
        with pytest.raises(sj.DataError, match=r"has '0'.*bare array"):
            fit.log_prob(as_frame)
    else:
        np.testing.assert_array_equal(fit.log_prob(as_frame), fit.log_prob())


@pytest.mark.slow
def test_labels_stay_text_in_the_commands_csv(tmp_path, capsys):
    levels, model = ["-1", "=a,b", "+"], str(tmp_path / "model.json")
    grade = pd.Categorical(levels * 30, levels, ordered=True)
    sj.fit({"grade": grade}, discrete="auto", family="normal").save(model)
    assert main(["sample", model, "-n", "40"]) == 0
    (tmp_path / "draws.csv").write_text(text := capsys.readouterr().out)
    assert set(text.splitlines()) == {"grade", "-1", '"\'=a,b"', "'+"}
    assert main(["score", model, str(tmp_path / "draws.csv")]) == 0
    scores = pd.read_csv(io.StringIO(capsys.readouterr().out)).log_density
    np.testing.assert_allclose(np.exp(scores), [1 / 3] * 40, atol=1e-3)


def test_a_file_of_words_alone_has_columns(tmp_path):
    (tmp_path / "table").write_text("farm,grade\nhill,poor\nlake,good\n")
    assert labels(tmp_path / "table", "grade") == ["poor", "good"]


@pytest.mark.parametrize("name", ["température °C", "ÄÖÜ", "å", "prix €", "体重"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_name_survives_each_usual_encoding(name, encoding, tmp_path, recwarn):
    for rows in 3, 4, 400:
        text = f"{name},b\r\n" + "".join(f"{k * k}.5,{k % 3}\r\n" for k in range(rows))
        (tmp_path / "table").write_bytes(content := text.encode(encoding, "replace"))
        assert sj.read(tmp_path / "table").columns[0] == content.decode(encoding).split(",")[0]
    is_noted = any("Windows-1252" in str(each.message) for each in recwarn)
    assert is_noted == (encoding == "cp1252" and not content.isascii())


def test_a_file_in_another_code_page_is_read_with_a_note(tmp_path):
    (tmp_path / "table").write_bytes("über,b\n1.5,2\n4.5,7\n2.5,3\n".encode("cp850"))
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert sj.read(tmp_path / "table")["b"].tolist() == [2, 7, 3]
    assert sj.read(tmp_path / "table", encoding="cp850").columns == ("über", "b")
