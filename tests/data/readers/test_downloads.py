"""Files as providers and instruments write them. The normal log-likelihood checks every cell."""

import bz2
import io
import lzma
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt
from scipy import stats

import snth_jax as sj
from snth_jax import files
from snth_jax.data.observations import gather
from tests.reference import ROOT

INPUTS = ROOT / "tests/data/inputs"
FRAME = pd.DataFrame(np.array(sj.datasets.wine()), columns=sj.datasets.wine().columns)
TEXT = FRAME.to_csv(index=False, lineterminator="\n")


def read(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = sj.read(path, **options)
    return table, " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return file


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "na", "loglik", "names", "note"),
    [
        ("sentinel.csv", "-9999", -1592.045, None, ""),
        ("sentinel.parquet", -9999, -1592.045, None, ""),
        ("sentinel.xlsx", "-999.9", -1592.045, None, ""),
        ("code_row.csv", (), -1527.124, None, "'Transform:' is not a date"),
        ("undeclared_sentinel.csv", -99.99, -1618.518, None, ""),
        ("units_row.csv", (), -1613.402, ("temperature", "pressure"), "line 2"),
        ("logger.dat", (), -1613.402, ("AirT_Avg", "BP"), "lines 1, 3, 4"),
        ("gauge.rdb", (), -1394.928, ("11_00060_00003",), "'site_no': constant"),
        ("two_level_header.csv", (), -8100.289, ("Close AAA", "Close BBB"), ""),
        ("two_tables.csv", (), -1648.790, ("Mkt-RF", "SMB"), "Totals for each year"),
        ("one_table.zip", (), -1648.790, None, ""),
        ("flags.tsv", (), -1991.083, ("2020", "2021", "2022"), "flagged"),
        ("sheet.ods", (), -989.597, None, ""),
        ("stata.dta", (), -989.597, None, ""),
        ("far_date.parquet", (), -989.601, None, "'until'"),
    ],
)
def test_each_layout_gives_its_table(name, na, loglik, names, note):
    table, notes = read(INPUTS / name, na=na)
    assert (len(table), note in notes, "far from all" in notes) == (300, True, False)
    assert names is None or table.columns[: len(names)] == names
    if np.isnan(table).any():
        found = sj.fit(table, family="normal").loglik
    else:
        y = np.asarray(table)
        found = stats.multivariate_normal(y.mean(0), np.cov(y.T, bias=True)).logpdf(y).sum()
    assert found == pytest.approx(loglik, abs=1e-3)


def test_a_header_line_works_above_units_and_chooses_a_later_table():
    assert read(INPUTS / "units_row.csv", header=1)[0].shape == (300, 2)
    assert read(INPUTS / "logger.dat", header=2)[0].columns == ("AirT_Avg", "BP")
    assert "header=307" in read(INPUTS / "two_tables.csv")[1]
    assert read(INPUTS / "two_tables.csv", header=307)[0].shape == (25, 2)


def test_detection_limits_are_censored_cells():
    cells, notes = read(INPUTS / "nondetects.csv")
    text = pd.read_csv(INPUTS / "nondetects.csv")
    below = text.nitrate.str.startswith("<").to_numpy()
    assert f"{below.sum()} cell(s) with < or >, read as censored" in notes
    np.testing.assert_array_equal(np.isinf(cells.lower["nitrate"]), below)
    assert set(cells.upper["nitrate"][below]) == {0.7}
    np.testing.assert_array_equal(*(gather(d, None, None, "raise").ends for d in (cells, text)))


def test_missing_codes(file):
    assert "the value -99.99 12 times" in read(INPUTS / "undeclared_sentinel.csv")[1]
    assert "-1 matches no cell" in read(file(TEXT), na=[-1])[1]
    assert read(file(TEXT))[1] == ""
    coded = FRAME.mask(FRAME > 200, -999.9).astype("float32")
    for content in (coded.to_parquet(), coded.astype(float).to_csv(sep=";", decimal=",")):
        np.testing.assert_array_equal(np.isnan(read(file(content), na=-999.9)[0]), FRAME > 200)


def test_xls_and_spss(file, tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("wine")
    for (row, column), cell in np.ndenumerate(np.vstack([FRAME.columns, FRAME.astype(object)])):
        sheet.write(row + 1, column, cell)
    book.save(tmp_path / "wine.xls")
    labels = {"kind": {1: "red", 2: "white"}}
    frame = FRAME.assign(kind=np.arange(71) % 2 + 1)
    pyreadstat.write_sav(frame, tmp_path / "wine.sav", variable_value_labels=labels)
    for name in ("wine.xls", "wine.sav"):
        np.testing.assert_array_equal(read(tmp_path / name)[0], FRAME)
    assert set(read(tmp_path / "wine.sav", columns=["kind"])[0]["kind"]) == {"red", "white"}


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, lambda text: zipped(wine=text)])
def test_archives_and_their_size_limit(file, monkeypatch, pack):
    path = file(pack(TEXT.encode()))
    np.testing.assert_array_equal(read(path)[0], FRAME)
    monkeypatch.setattr(files, "MAX_BYTES", len(TEXT) - 1)
    with pytest.raises(sj.DataError, match="unpacked, the file is larger"):
        read(path)


def test_refusals_name_the_way_out(file, monkeypatch):
    with pytest.raises(sj.DataError, match=r"B2 .* never calculated: open the workbook"):
        read(INPUTS / "uncomputed.xlsx")
    with pytest.raises(sj.DataError, match=r"2 files \('a', 'b'\)"):
        read(file(zipped(a=TEXT, b=TEXT)))
    with pytest.raises(sj.DataError, match="JSON file"):
        read(file(FRAME.to_json()))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"Stata .* 'stats' extra"):
        read(INPUTS / "stata.dta")


PIECES = [*',;\t |"\n\r#-.:<%()e0\0', "\n\n", "NA", "1e999", "sep=", "²", "٣", "a,b\n", "9" * 5000]


def mutated(rng, samples):
    lines = samples[rng.integers(len(samples))].splitlines(keepends=True)
    text = "".join(lines[: rng.choice([1, 3, 12, 40])])
    for _ in range(rng.integers(8)):
        at, piece = rng.integers(len(text) + 1), PIECES[rng.integers(len(PIECES))]
        if rng.random() < 0.15:
            text = text.replace(PIECES[rng.integers(15)], piece[:9])
        else:
            text = text[:at] + piece + text[at + rng.choice([0, 1, 30]) :]
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")


@pytest.mark.slow
def test_any_text_gives_a_table_or_a_data_error(rng, file):
    paths = [path for path in sorted(INPUTS.iterdir()) if path.suffix in ".csv .tsv .rdb .dat"]
    samples, tables = [TEXT, *(path.read_text() for path in paths)], 0
    for _ in range(1500):
        try:
            table = read(file(mutated(rng, samples)), header=rng.choice([None, None, 0, 2]))[0]
        except sj.DataError:
            continue
        assert len(table.columns) == table.shape[1] > 0
        tables += 1
    assert 100 < tables < 1400


SUMS = [-2.060, 1.035, 10.898]


@pytest.mark.parametrize(
    ("name", "options", "note"),
    [
        ("strict.xlsx", {}, ""),
        ("latin1.dta", {"encoding": "latin1"}, ""),
        ("far_date.sav", {}, ""),
        ("age_bands.sav", {}, "text"),
        ("footnotes.xls", {}, "below the last number"),
        ("days.parquet", {}, "'day'"),
    ],
)
def test_thirty_rows_whatever_stands_beside_them(name, options, note):
    table, notes = read(INPUTS / name, **options)
    assert (table.shape, note in notes) == ((30, 3), True)
    np.testing.assert_allclose(np.sum(np.asarray(table), axis=0), SUMS, atol=1e-3)


def test_no_cell_becomes_a_hole_in_silence():
    with pytest.raises(sj.DataError, match="#DIV/0!"):
        read(INPUTS / "errors.xls")
    assert "empty text" in read(INPUTS / "uncomputed.xls")[1]
    with pytest.raises(sj.DataError, match="encoding="):
        read(INPUTS / "latin1.dta")


def test_dates_and_labels_can_be_categories():
    assert (
        len(set(read(INPUTS / "days.parquet", columns=["day"], categorical=["day"])[0]["day"])) == 3
    )
    (name,) = set(pyreadstat.read_sav(INPUTS / "age_bands.sav")[0]) - set("abc")
    assert "18-29" in set(read(INPUTS / "age_bands.sav", columns=[name])[0][name])


def test_a_table_in_a_code_fence(file):
    table, notes = read(file(f"```csv\n{TEXT}```\n"))
    np.testing.assert_array_equal(table, FRAME)
    assert "fence" in notes
