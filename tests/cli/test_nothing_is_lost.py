"""Files keep their rows and their values, on the way in and through ``snth impute``."""

import csv
import decimal
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import snth_jax as sj
from tests.reference import ROOT

MODEL = ROOT / "tests/data/model_v1_snth.json"
WINE = pd.DataFrame(np.array(sj.datasets.wine()), columns=sj.datasets.wine().columns)
TEXTS = [
    "North Gate", "Old Mill", "a\tb", " padded ", "two\nlines", 'say "hi", twice', "007", "250.0",
    "average", "#FF0000", "zero\u200bwidth", "semi;colon", "é ü 体", "None", "1e3",
]  # fmt: skip


def read(text, **options):
    Path("t.csv").write_bytes(text.encode() if isinstance(text, str) else text)
    with warnings.catch_warnings(action="ignore"):
        return sj.read("t.csv", **options)


def imputed(snth, path, delimiter=","):
    code, out, err = snth(f"impute {MODEL} {path}")
    assert code == 0, err
    header, *rows = csv.reader(io.StringIO(out, newline=""), delimiter=delimiter)
    return pd.DataFrame(rows, columns=header)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False, lineterminator="\r\n"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.astype({"id": str}).to_excel(path, index=False),
    "dta": lambda frame, path: frame.astype({"id": str}).to_stata(
        path, write_index=False, version=118
    ),
    "sav": lambda frame, path: pyreadstat.write_sav(frame.astype({"id": str}), path),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("suffix", WRITERS)
def test_impute_returns_every_row_and_every_value_that_it_did_not_fill(snth, suffix, seed):
    rng = np.random.default_rng(seed)
    frame = (WINE + rng.normal(size=WINE.shape)).round(9).mask(rng.random(WINE.shape) < 0.3)
    frame.iloc[rng.choice(71, 5)] = frame.iloc[[0, -2, -1]] = np.nan
    # Stata and SPSS pad their strings with spaces, so those are no part of a value.
    texts = [text.strip() for text in TEXTS] if suffix in ("dta", "sav") else TEXTS
    frame["site"], frame["id"] = rng.choice(texts, 71), 1234567890123456789 + rng.permutation(71)
    frame = frame[rng.permutation(frame.columns)]
    WRITERS[suffix](frame, f"t.{suffix}")
    back = imputed(snth, f"t.{suffix}", "\t" if suffix == "tsv" else ",")
    assert list(back) == list(frame)
    assert (back.site.tolist(), back.id.map(int).tolist()) == (
        frame.site.tolist(),
        frame.id.tolist(),
    )
    numbers = back[list(WINE)].map(float)
    assert numbers.notna().all(axis=None)
    np.testing.assert_array_equal(numbers.mask(frame.isna()), frame[list(WINE)])


def test_decimals_keep_their_digits(snth):
    amount = "12345678901234567890.123456789"
    WINE[:3].assign(amount=decimal.Decimal(amount)).to_parquet("t.parquet")
    assert imputed(snth, "t.parquet").amount.tolist() == [amount] * 3


def test_periods_durations_and_lists_are_passed_on_readably(snth):
    others = {"month": pd.Period("2020-01"), "wait": pd.Timedelta("1D"), "codes": [[1, 2]]}
    WINE[:1].assign(**others).to_parquet("t.parquet")
    back = imputed(snth, "t.parquet")[list(others)]
    assert back.to_numpy().tolist() == [["2020-01", "1 days 00:00:00", "[1, 2]"]]


def test_the_last_sites_are_filled_and_remarks_are_not(snth):
    sites = WINE[:12].assign(site=[f"Farm {letter}" for letter in "abcdefghijkl"]).iloc[:, ::-1]
    table = sites.to_csv(index=False) + "North Gate,,,\nOld Mill,,,\n"
    for ending, count in ("", 14), ("Source: the cellar book,,,\n", 14), ("Last Farm,7,,\n", 15):
        Path("t.csv").write_text(table + ending)
        back = imputed(snth, "t.csv")
        assert (len(back), back.site[13], "" in back.to_numpy()) == (count, "Old Mill", False)


@pytest.mark.parametrize("columns", [["chloride"], list(WINE)])
def test_a_row_that_is_wholly_missing_stays_a_row(snth, columns):
    frame = WINE[columns].copy()
    frame.iloc[[0, 5, 6, 70]] = np.nan
    text = frame.to_csv(index=False)
    np.testing.assert_array_equal(read(f"\n\n{text}\n\n"), frame)
    unquoted = frame[1:70].to_csv(index=False).replace('""', "")  # as polars and Excel write it
    np.testing.assert_array_equal(read(unquoted), frame[1:70])
    frame[:70].to_excel("t.xlsx", index=False)
    np.testing.assert_array_equal(sj.read("t.xlsx"), frame[:70])


def test_bare_delimiters_below_a_table_are_passed_on_and_not_filled(snth):
    assert len(read(",,\n" + WINE.to_csv(index=False) + ",,\n,,\n")) == 71
    assert imputed(snth, "t.csv")[71:].to_numpy().tolist() == [["", "", ""]] * 2


def test_two_spellings_of_a_number_are_two_levels(snth):
    doses = read("dose,y\n250,1.5\n250.0,2\n2.0,3\n", columns=["dose"], categorical=["dose"])
    assert doses["dose"].tolist() == ["250", "250.0", "2"]


def test_a_stray_byte_does_not_turn_utf8_into_another_encoding(snth):
    with pytest.raises(sj.DataError, match="line 3 of the file is not valid utf-8"):
        read(b"\xef\xbb\xbfa,note\n1.5,x\n2.5,caf\xe9\n4,y\n")


@pytest.mark.parametrize("units", ["-,-,-", ",-,-", ",-,", "yyyy-mm-dd,-,-"])
def test_a_row_of_units_that_holds_only_dashes_is_skipped(snth, units):
    assert read(f"site,a,b\n{units}\nx,1.5,2\ny,2.5,7\nz,4.5,1\n").shape == (3, 2)
    assert read("site,a,b\nw,-,-\nx,1.5,2\ny,2.5,7\nz,4.5,1\n").shape == (4, 2)


@pytest.mark.parametrize("seed", range(12))
def test_a_long_file_of_plain_numbers_reads_as_any_other(snth, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_cauchy((400, 1 + seed % 4)) * 10.0 ** rng.integers(-9, 9))
    frame = frame.add_prefix("c").mask(rng.random(frame.shape) < rng.choice([0, 0.3]))
    frame.iloc[-1] = 1.0
    text = frame.to_csv(
        index=False,
        sep=rng.choice([",", "\t", "|"]),
        na_rep=rng.choice(["", "NA", "NaN"]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    np.testing.assert_array_equal(read(text), frame)
    with pytest.raises(sj.DataError, match="line 402, column 'c0': '1e' is not a number"):
        read(text + text.splitlines()[-1].replace("1.0", "1e"))


def test_the_quick_reader_keeps_the_spelling_of_cells(snth):
    text = "magnesium,chloride,glycerol,code\n" + "88.50,,5.0,007\n" * 400
    Path("t.csv").write_text(text)
    assert imputed(snth, "t.csv").drop(columns="chloride").loc[399].tolist() == [
        "88.50",
        "5.0",
        "007",
    ]
