"""Spreadsheets as rows of cells: xlsx through openpyxl; xls, xlsb and ods through calamine."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from snth_jax.errors import DataError, import_extra
from snth_jax.readers.archives import ZIP
from snth_jax.readers.delimited import Row
from snth_jax.readers.grid import require_cells
from snth_jax.readers.numerals import spelled

_Sheet = Callable[[], Iterable[Sequence[Any]]]  # gives the values by row, afresh at each call
_SNIFFED_ROWS = 60
_RECALCULATE = "open the workbook in a spreadsheet program and save it"
_ODS_WITHOUT_VALUE = rb"<table:table-cell(?![^>]*office:value-type)[^>]*table:formula="


def _choose(sheets: Mapping[str, _Sheet], name: str | None, notes: list[str]) -> str:
    filled = [title for title, rows in sheets.items() if any(map(any, rows()))]
    if name is not None:
        matches = [title for title in filled if title.casefold() == name.casefold()]
        if not matches:
            raise DataError(f"no sheet with data is named {name!r}; there are {filled}")
        return matches[0]

    def has_numbers(title: str) -> bool:
        head = islice(sheets[title](), _SNIFFED_ROWS)
        return sum(any(isinstance(value, int | float) for value in row) for row in head) > 2

    titles = list(filter(has_numbers, filled)) or filled
    if len(titles) != 1:
        advice = f"choose one of {titles} with --sheet" if titles else "it is empty"
        raise DataError(f"the workbook has {len(titles)} sheets with data: {advice}")
    if len(filled) > 1:
        notes.append(f"read sheet {titles[0]!r}, the only one with numbers")
    return titles[0]


def _xlsx_values(content: bytes, name: str | None, notes: list[str]) -> Iterator[Sequence[Any]]:
    openpyxl = import_extra("openpyxl", "excel")
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        for computed in (True, False)
    )
    for sheet in (*values.worksheets, *formulas.worksheets):
        sheet.reset_dimensions()  # some writers state them wrongly
    sheets: dict[str, Any] = {s.title: lambda s=s: s.values for s in values.worksheets}
    first_formula: dict[int, str] = {}
    title, calculated = _choose(sheets, name, notes), set()
    for row, sources in zip(values[title].iter_rows(), formulas[title].iter_rows(), strict=True):
        for cell, source in zip(row, sources, strict=True):
            if source.data_type != "f":
                continue
            if cell.value is None and cell.data_type == "n":
                raise DataError(
                    f"cell {source.coordinate} has a formula without a stored value: {_RECALCULATE}"
                )
            if cell.value != 0:
                calculated.add(source.column)
            first_formula.setdefault(source.column, source.coordinate)
        yield [cell.value for cell in row]
    # A program that cannot calculate stores 0 for each formula, and asks the reader to do it.
    book = zipfile.ZipFile(io.BytesIO(content)).read("xl/workbook.xml")
    stale = [place for column, place in first_formula.items() if column not in calculated]
    if stale and re.search(rb"""fullCalcOnLoad=["'](1|true)""", book):
        raise DataError(f"cell {stale[0]} has a formula that was never calculated: {_RECALCULATE}")


def _other_values(content: bytes, name: str | None, notes: list[str]) -> Iterable[Sequence[Any]]:
    calamine = import_extra("python_calamine", "excel")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(title: str) -> list[list[Any]]:
        sheet = book.get_sheet_by_name(title)
        require_cells(sheet.total_height * sheet.total_width)
        return sheet.to_python(skip_empty_area=False)

    sheets: dict[str, Any] = {title: lambda t=title: rows(t) for title in book.sheet_names}
    return rows(_choose(sheets, name, notes))


def _values(content: bytes, name: str | None, notes: list[str]) -> Iterable[Sequence[Any]]:
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(ZIP) else None
    if archive is not None and "xl/workbook.xml" in archive.namelist():
        return _xlsx_values(content, name, notes)
    is_ods = archive is not None and "content.xml" in archive.namelist()
    if (
        archive is not None
        and is_ods
        and re.search(_ODS_WITHOUT_VALUE, archive.read("content.xml"))
    ):
        raise DataError(f"a formula has no stored value: {_RECALCULATE}")
    return _other_values(content, name, notes)


def read_workbook(content: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    """The rows of one sheet, all of one width."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            texts = (list(map(spelled, row)) for row in _values(content, sheet, notes))
            rows = [(line, cells) for line, cells in enumerate(texts, 1) if any(cells)]
    except (DataError, ImportError):
        raise
    except Exception as error:  # the libraries pass on whatever their zip and XML readers raise
        raise DataError(
            f"the file is not a readable xlsx, xls or ods workbook, or is encrypted ({error})"
        ) from None
    width = max((j for _, cells in rows for j, cell in enumerate(cells) if cell), default=0) + 1
    require_cells(width * len(rows))
    return [(line, (cells + [""] * width)[:width]) for line, cells in rows]
