"""The wine file as people, spreadsheets and other programs write it."""

import gzip
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import snth_jax as sj
from snth_jax import files
from snth_jax.data.readers import grid
from snth_jax.data.readers.formats import Dialect
from snth_jax.data.readers.tables import TableFile

FRAME = pd.DataFrame(np.array(sj.datasets.wine()), columns=sj.datasets.wine().columns)
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
LINES = TEXT.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **dialect):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return TableFile(tmp_path / "table", Dialect(**dialect))

    return read


def values(file):
    return file.measurements().numbers().values


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2)
    return content.getvalue()


VARIANTS = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "windows": ("Qualität\r\n" + TEXT.replace("\n", "\r\n")).encode("cp1252"),
    "old mac": TEXT.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "sep line": "sep=;\n" + TEXT.replace(",", ";"),
    "aligned": FRAME.to_string(index=False),
    "titles": "Wines of Piedmont,,\nExported 2024-01-05,,\n,,\n" + TEXT,
    "blank rows": "\n".join(LINES) + ",,\n",
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "comments and footer": "# measured twice\n" + TEXT + "Source: the cellar book\n",
    "pandas index": FRAME.to_csv(),
    "r table": TEXT.replace(",", " ").partition("\n")[0]
    + "\n"
    + FRAME.to_csv(sep=" ", header=False),
    "text and dates": FRAME.assign(kind="red, dry", day=pd.date_range("2020", periods=71)).to_csv(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "xlsx": workbook(notes=pd.DataFrame({"a": ["words"]}), wine=FRAME),
    "parquet": FRAME.set_index(FRAME.index * 7 % 71).to_parquet(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_table(read, name):
    table = read(VARIANTS[name]).measurements()
    assert table.names == tuple(FRAME.columns)
    np.testing.assert_array_equal(table.numbers().values, FRAME)


def test_no_header_loses_no_row(read):
    np.testing.assert_array_equal(values(read("".join(LINES[1:]))), FRAME)


def test_what_is_left_out_is_noted(read):
    table = read(VARIANTS["text and dates"])
    table.measurements()
    assert [note.split(":")[0].split()[-1] for note in table.notes] == ["1", "'kind'", "'day'"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('a,b\n"1,234.5",2\n"12,000.25",7\n3.5,1\n', [1234.5, 12000.25, 3.5]),
        ("a;b\n1.234,5;2\n12.000,25;7\n3,5;1\n", [1234.5, 12000.25, 3.5]),
        ("a;b\n1 234,5;2\n−7,5;7\n(3,5);1\n", [1234.5, -7.5, -3.5]),
        ("a,b\n1.5,1\nNA,5\n#N/A,2\n,9\nnull,4\n2e3,1\n", [1.5, *[np.nan] * 4, 2000]),
        ("a,b\n5%,1\n7.5%,5\n-1%,2\n", [0.05, 0.075, -0.01]),
        ("a\n1,5\n2\n3,25\n", [1.5, 2, 3.25]),
    ],
)
def test_spellings_of_numbers(read, text, expected):
    np.testing.assert_array_equal(read(text).numbers(["A"]).numbers().values[:, 0], expected)


@pytest.mark.parametrize("line", [2, 3, 40, 72])
def test_a_stray_word_is_reported_with_its_place(read, line):
    lines = LINES.copy()
    lines[line - 1] = "88,oops,5.4\n"
    with pytest.raises(sj.DataError, match=f"line {line}, column 'chloride': 'oops'"):
        read("".join(lines)).measurements()
    assert np.isnan(values(read("".join(lines), na=("oops",)))[line - 2, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,234;2\n5,678;9\n3,001;4\n", "--decimal"),
        ("2019,2020,2021\n" + "".join(LINES[1:]), "--header"),
        (TEXT + "1,2\n", "line 73 has 2 cell"),
        (TEXT + "1,inf,2\n", "line 73, column 'chloride': the value is infinite"),
        (TEXT.replace("chloride", "glycerol"), "more than one column"),
        ("", "empty"),
        (LINES[0], "no rows of data"),
        ("just,words\nand,more\n", "no column of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 256)), "not a table"),
        (VARIANTS["xlsx"][:900], "xlsx"),
        (VARIANTS["parquet"][:900], "Parquet"),
        (workbook(first=FRAME, second=FRAME), "--sheet"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_unclear_or_broken_files_name_the_cause(read, content, message):
    with pytest.raises(sj.DataError, match=message):
        read(content).measurements()


def test_flags_settle_what_is_unclear(read):
    text = "a;b\n1,234;2\n5,678;9\n3,001;4\n"
    assert [values(read(text, decimal=mark))[0, 0] for mark in ",."] == [1.234, 1234]
    years = "2019,2020,2021\n" + "".join(LINES[1:])
    assert [len(values(read(years, header=line))) for line in (0, 1)] == [72, 71]
    assert values(read(workbook(a=FRAME, b=2 * FRAME), sheet="B"))[0, 0] == 176


def test_a_formula_without_a_value_is_no_missing_cell(read):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["a", "b"], [1.5, 2], [2.5, "=A3*2"], [4, 1]):
        book.active.append(row)
    book.save(content)
    with pytest.raises(sj.DataError, match="B3 has a formula"):
        read(content.getvalue())


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 100)
    with pytest.raises(sj.DataError, match="limit is 100"):
        read(TEXT)
    monkeypatch.setattr(files, "MAX_BYTES", 700)
    for content in (TEXT, VARIANTS["gzip"]):
        with pytest.raises(sj.DataError, match="larger than the limit"):
            read(content)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("xlsx", "openpyxl", "excel"), ("parquet", "pyarrow", "parquet")]
)
def test_a_missing_extra_is_named(read, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"'{extra}' extra"):
        read(VARIANTS[name])
