"""Spreadsheets as rows of cells: xlsx through openpyxl, xls through xlrd, the rest by calamine."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

from snth_jax.data.readers.archives import ZIP
from snth_jax.data.readers.delimited import Row
from snth_jax.data.readers.grid import require_cells
from snth_jax.data.readers.numerals import spelled
from snth_jax.errors import DataError, import_extra

_Sheet = Callable[[], Iterable[Sequence[Any]]]  # gives the values by row, afresh at each call
_SNIFFED_ROWS = 60
_RECALCULATE = "open the workbook in a spreadsheet program and save it"
_ODS_WITHOUT_VALUE = rb"<table:table-cell(?![^>]*office:value-type)[^>]*table:formula="
_ODS_ERROR = rb'calcext:value-type="error"'
# Excel's "Strict Open XML" is the usual format under other names, which openpyxl does not know.
_STRICT_NAME = rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/"
_USUAL_NAME = rb"http://schemas.openxmlformats.org/\1/2006/"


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
    title = _choose(sheets, name, notes)
    calculated = set()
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


def _usual_xlsx(archive: zipfile.ZipFile) -> bytes:
    """A strict workbook, rewritten with the usual names."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, re.sub(_STRICT_NAME, _USUAL_NAME, archive.read(name)))
    return content.getvalue()


def _xls_values(content: bytes, name: str | None, notes: list[str]) -> list[list[Any]]:
    xlrd = import_extra("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> list[list[Any]]:
        return [list(map(value, row)) for row in sheet.get_rows()]

    sheets: dict[str, Any] = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    sheet = book.sheet_by_name(_choose(sheets, name, notes))
    # This format stores a formula that was never calculated as one whose result is "".
    blank = [
        xlrd.cellname(i, j)
        for i, row in enumerate(sheet.get_rows())
        for j, cell in enumerate(row)
        if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value
    ]
    if blank:
        notes.append(
            f"{len(blank)} cell(s), from {blank[0]} on, hold empty text and were read as missing. "
            f"If they are formulas that were never calculated, {_RECALCULATE}"
        )
    return rows(sheet)


def _other_values(
    content: bytes, name: str | None, notes: list[str], may_hide_errors: bool
) -> list[list[Any]]:
    calamine = import_extra("python_calamine", "excel")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(title: str) -> list[list[Any]]:
        sheet = book.get_sheet_by_name(title)
        require_cells(sheet.total_height * sheet.total_width)
        return sheet.to_python(skip_empty_area=False)

    sheets: dict[str, Any] = {title: partial(rows, title) for title in book.sheet_names}
    found = rows(_choose(sheets, name, notes))
    if may_hide_errors and any("" in row for row in found):
        notes.append(
            "in this format an error such as #DIV/0! cannot be told from an empty cell, so both "
            "were read as missing; save the workbook as xlsx to have them checked"
        )
    return found


def _values(content: bytes, name: str | None, notes: list[str]) -> Iterable[Sequence[Any]]:
    if not content.startswith(ZIP):
        return _xls_values(content, name, notes)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "xl/workbook.xml" in archive.namelist():
        is_strict = re.search(_STRICT_NAME, archive.read("xl/workbook.xml"))
        return _xlsx_values(_usual_xlsx(archive) if is_strict else content, name, notes)
    if "content.xml" not in archive.namelist():
        return _other_values(content, name, notes, may_hide_errors=True)
    cells = archive.read("content.xml")
    if re.search(_ODS_WITHOUT_VALUE, cells):
        raise DataError(f"a formula has no stored value: {_RECALCULATE}")
    return _other_values(content, name, notes, may_hide_errors=_ODS_ERROR in cells)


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
    require_cells(width * (rows[-1][0] if rows else 0))
    filled = dict(rows)
    lines = range(rows[0][0], rows[-1][0] + 1) if rows else ()
    return [(line, (filled.get(line, []) + [""] * width)[:width]) for line in lines]
