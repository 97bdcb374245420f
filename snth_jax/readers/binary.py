"""Excel workbooks and Parquet files, through their extras."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from snth_jax.errors import DataError, import_extra
from snth_jax.files import require_size
from snth_jax.readers.delimited import Row
from snth_jax.readers.grid import Grid, require_cells


def _text(value: Any) -> str:
    if isinstance(value, float):
        # This spelling is exact, and no reader takes its point for a thousands separator.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return "" if value is None else str(value).strip()


def _sheet(book: Any, name: str | None, notes: list[str]) -> Any:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    sheets = {s.title: s for s in book.worksheets if any(map(any, s.iter_rows(values_only=True)))}
    if name is not None:
        matches = [title for title in sheets if title.casefold() == name.casefold()]
        if not matches:
            raise DataError(f"no sheet with data is named {name!r}; there are {list(sheets)}")
        return sheets[matches[0]]
    with_numbers = [
        title
        for title, sheet in sheets.items()
        if sum(
            any(isinstance(v, int | float) for v in row)
            for row in sheet.iter_rows(max_row=60, values_only=True)
        )
        > 2
    ]
    titles = with_numbers or list(sheets)
    if len(titles) != 1:
        advice = f"choose one of {titles} with --sheet" if titles else "it is empty"
        raise DataError(f"the workbook has {len(titles)} sheets with data: {advice}")
    if len(sheets) > 1:
        notes.append(f"read sheet {titles[0]!r}, the only one with numbers")
    return sheets[titles[0]]


def _workbook_rows(content: bytes, sheet_name: str | None, notes: list[str]) -> Iterator[Row]:
    openpyxl = import_extra("openpyxl", "excel")
    require_size(
        sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(content)).infolist()),
        "unpacked, the workbook",
    )
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        for computed in (True, False)
    )
    sheet = _sheet(values, sheet_name, notes)
    sources = formulas[sheet.title]
    sources.reset_dimensions()
    pairs = zip(sheet.iter_rows(), sources.iter_rows(), strict=True)
    for line, (row, source_row) in enumerate(pairs, 1):
        for cell, source in zip(row, source_row, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise DataError(
                    f"cell {source.coordinate} has a formula without a stored value: "
                    "open the workbook in a spreadsheet program and save it"
                )
        if any(cells := [_text(cell.value) for cell in row]):
            yield line, cells


def read_workbook(content: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    """The rows of one sheet, all of one width."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            rows = list(_workbook_rows(content, sheet, notes))
    except (DataError, ImportError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(f"the file is not a readable xlsx workbook ({error})") from None
    width = max(max(j for j, cell in enumerate(cells) if cell) for _, cells in rows) + 1
    require_cells(width * len(rows))
    return [(line, (cells + [""] * width)[:width]) for line, cells in rows]


def read_parquet(content: bytes) -> Grid:
    """The columns; numeric ones as arrays. A stored pandas index is left unnamed."""
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        require_cells(file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"the file is not readable Parquet ({error})") from None

    def cells(column: Any) -> Any:
        tests = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal
        if any(test(column.type) for test in tests):
            return column.cast(arrow.float64(), safe=False).to_numpy()
        return [_text(value) for value in column.to_pylist()]

    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    labels = frozenset(name for name in index if isinstance(name, str))
    lines = np.arange(1, table.num_rows + 1)
    return Grid(table.column_names, [cells(c) for c in table.columns], lines, "row", labels)
