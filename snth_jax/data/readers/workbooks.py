"""Reads one sheet of a workbook as rows of cells, in which ``grid.py`` then finds the table.

xlsx is read by openpyxl, xls by xlrd, and other formats such as ods by calamine. All three are
optional, and are imported only when a file needs them. None of them evaluates a formula: each gives
the result that was stored with it. So a formula without a stored result is refused where it can be
detected, since it would otherwise pass for a missing value or for 0.

A parameter ``sheet_name`` is the sheet that the user asked for, or None. What is assumed is added
to ``notes``, for the user to see.

A ``Row`` is a pair of its number in the sheet and its cells as text, and ``spelled`` turns a value
into that text. ``import_extra(module, extra)`` imports a library, or says which extra to install.
``require_cells`` raises a DataError for a table that is too large.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from snth_jax.data.readers.archives import ZIP
from snth_jax.data.readers.delimited import Row
from snth_jax.data.readers.grid import require_cells
from snth_jax.data.readers.numerals import spelled
from snth_jax.errors import DataError, import_extra

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet
    from xlrd.sheet import Cell, Sheet

_Rows = Iterable[Sequence[object]]  # a sheet's values, as Python objects
_Sheet = Callable[[], _Rows]  # gives a sheet's rows, afresh at each call

# A sheet holds a table if at least so many of its first rows have a number.
_SNIFFED_ROWS = 60
_LEAST_NUMERIC_ROWS = 3

_RECALCULATE = "open the workbook in a spreadsheet program and save it"
_ODS_WITHOUT_VALUE = rb"<table:table-cell(?![^>]*office:value-type)[^>]*table:formula="
_ODS_ERROR = rb'calcext:value-type="error"'
# Excel's "Strict Open XML" is the usual format under other names, which openpyxl does not know.
_STRICT_NAME = rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/"
_USUAL_NAME = rb"http://schemas.openxmlformats.org/\1/2006/"


def _choose_sheet(sheets: Mapping[str, _Sheet], sheet_name: str | None, notes: list[str]) -> str:
    """Return the title of the sheet to read: the named one, or else the only one with a table."""
    filled = [title for title, rows in sheets.items() if any(map(any, rows()))]
    if sheet_name is not None:
        matches = [title for title in filled if title.casefold() == sheet_name.casefold()]
        if not matches:
            raise DataError(f"no sheet with data is named {sheet_name!r}; there are {filled}")
        return matches[0]

    def has_numbers(title: str) -> bool:
        head = islice(sheets[title](), _SNIFFED_ROWS)
        numeric_rows = sum(any(isinstance(value, int | float) for value in row) for row in head)
        return numeric_rows >= _LEAST_NUMERIC_ROWS

    titles = list(filter(has_numbers, filled)) or filled
    if len(titles) != 1:
        advice = f"choose one of {titles} with --sheet" if titles else "it is empty"
        raise DataError(f"the workbook has {len(titles)} sheets with data: {advice}")
    if len(filled) > 1:
        notes.append(f"read sheet {titles[0]!r}, the only one with numbers")
    return titles[0]


def _xlsx_values(
    content: bytes, sheet_name: str | None, notes: list[str]
) -> Iterator[Sequence[object]]:
    """Yield the rows of an xlsx sheet, and raise a DataError for a formula without its result."""
    openpyxl = import_extra("openpyxl", "excel")
    # openpyxl gives either the stored results or the formulas, so the workbook is opened twice.
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)
    for sheet in (*values.worksheets, *formulas.worksheets):
        sheet.reset_dimensions()  # some writers state them wrongly

    def rows(worksheet: "Worksheet") -> _Rows:
        return worksheet.values

    sheets = {sheet.title: partial(rows, sheet) for sheet in values.worksheets}
    title = _choose_sheet(sheets, sheet_name, notes)

    first_formula: dict[int, str] = {}  # the address of each column's first formula, such as "B2"
    calculated = set()  # the columns in which some formula has a result other than 0
    for row, sources in zip(values[title].iter_rows(), formulas[title].iter_rows(), strict=True):
        for cell, source in zip(row, sources, strict=True):
            if source.data_type != "f":  # not a formula
                continue
            if cell.value is None and cell.data_type == "n":  # "n" is the type of a number
                raise DataError(
                    f"cell {source.coordinate} has a formula without a stored value: {_RECALCULATE}"
                )
            if cell.value != 0:
                calculated.add(source.column)
            first_formula.setdefault(source.column, source.coordinate)
        yield [cell.value for cell in row]

    # A program that cannot calculate stores 0 for each formula, and asks the reader to do it.
    settings = zipfile.ZipFile(io.BytesIO(content)).read("xl/workbook.xml")
    stale = [address for column, address in first_formula.items() if column not in calculated]
    if stale and re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings):
        raise DataError(f"cell {stale[0]} has a formula that was never calculated: {_RECALCULATE}")


def _usual_xlsx(archive: zipfile.ZipFile) -> bytes:
    """Return a "Strict Open XML" workbook, rewritten with the XML names that openpyxl knows."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, re.sub(_STRICT_NAME, _USUAL_NAME, archive.read(name)))
    return content.getvalue()


def _xls_values(content: bytes, sheet_name: str | None, notes: list[str]) -> _Rows:
    """Return the rows of a sheet in the binary format of Excel 97 to 2003."""
    xlrd = import_extra("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: "Cell") -> object:
        """Return a cell's value. xlrd gives errors, dates and booleans as plain numbers."""
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: "Sheet") -> _Rows:
        return [list(map(value, row)) for row in sheet.get_rows()]

    sheets = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    sheet = book.sheet_by_name(_choose_sheet(sheets, sheet_name, notes))
    # This format stores a formula that was never calculated as one whose result is "".
    blank = [
        xlrd.cellname(row_index, column_index)
        for row_index, row in enumerate(sheet.get_rows())
        for column_index, cell in enumerate(row)
        if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value
    ]
    if blank:
        notes.append(
            f"{len(blank)} cell(s), from {blank[0]} on, hold empty text and were read as missing. "
            f"If they are formulas that were never calculated, {_RECALCULATE}"
        )
    return rows(sheet)


def _calamine_values(
    content: bytes, sheet_name: str | None, notes: list[str], may_hide_errors: bool
) -> _Rows:
    """Return the rows of a sheet in any other format, such as ods or xlsb.

    calamine gives an error cell as an empty one, so a note says so if ``may_hide_errors``.
    """
    calamine = import_extra("python_calamine", "excel")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(title: str) -> _Rows:
        sheet = book.get_sheet_by_name(title)
        require_cells(sheet.total_height * sheet.total_width)
        return sheet.to_python(skip_empty_area=False)

    sheets = {title: partial(rows, title) for title in book.sheet_names}
    chosen_rows = rows(_choose_sheet(sheets, sheet_name, notes))
    if may_hide_errors and any("" in row for row in chosen_rows):
        notes.append(
            "in this format an error such as #DIV/0! cannot be told from an empty cell, so both "
            "were read as missing; save the workbook as xlsx to have them checked"
        )
    return chosen_rows


def _values(content: bytes, sheet_name: str | None, notes: list[str]) -> _Rows:
    """Return the rows of a sheet, through the library that reads this workbook's format."""
    if not content.startswith(ZIP):
        return _xls_values(content, sheet_name, notes)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "xl/workbook.xml" in archive.namelist():
        is_strict = re.search(_STRICT_NAME, archive.read("xl/workbook.xml"))
        return _xlsx_values(_usual_xlsx(archive) if is_strict else content, sheet_name, notes)
    if "content.xml" not in archive.namelist():  # it is not ods either
        return _calamine_values(content, sheet_name, notes, may_hide_errors=True)
    ods_content = archive.read("content.xml")
    if re.search(_ODS_WITHOUT_VALUE, ods_content):
        raise DataError(f"a formula has no stored value: {_RECALCULATE}")
    return _calamine_values(content, sheet_name, notes, may_hide_errors=_ODS_ERROR in ods_content)


def read_workbook(content: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    """Return a sheet as rows of text of one width, from its first filled row to its last."""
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

    filled_columns = (column for _, cells in rows for column, cell in enumerate(cells) if cell)
    width = max(filled_columns, default=0) + 1
    require_cells(width * (rows[-1][0] if rows else 0))
    cells_by_line = dict(rows)
    lines = range(rows[0][0], rows[-1][0] + 1) if rows else ()
    return [(line, (cells_by_line.get(line, []) + [""] * width)[:width]) for line in lines]
