"""Text files as rows of cells: the encoding, and the delimiter."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import charset_normalizer

from snth_jax.data.readers.numerals import is_number, stripped
from snth_jax.errors import DataError

Row = tuple[int, list[str]]  # the line's number, and its stripped cells
WHITESPACE = " "
_SNIFFED_ROWS = 300
_FENCE = re.compile(r"^ {0,3}(```+|~~~(?!~)) ?[\w-]*[ \t]*(?=\r?$)", re.MULTILINE)
# The lowest rank that decodes a file wins. The library's own order only breaks ties, since a table
# has too few words for it: it takes some UTF-8 for Windows-1252, and some of both for UTF-16.
_ENCODINGS = {
    "utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "latin_1": 2, "utf_16_le": 3, "utf_16_be": 3,
}  # fmt: skip


def _is_ascii_text(content: bytes) -> bool:
    return content.isascii() and b"\0" not in content  # UTF-16 has a zero beside each letter


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The file's text, in the given encoding or else in one of the usual ones."""
    if encoding is None and (content.startswith(codecs.BOM_UTF8) or _is_ascii_text(content)):
        encoding = "utf-8"
    if encoding is None:
        found = charset_normalizer.from_bytes(
            content, cp_isolation=list(_ENCODINGS), threshold=math.inf, preemptive_behaviour=False
        )
        texts = [each.encoding for each in found if "\0" not in str(each)]
        encoding = min(texts, key=_ENCODINGS.__getitem__, default="latin_1")
        if encoding in ("cp1252", "latin_1"):
            name = "Windows-1252" if encoding == "cp1252" else "Latin-1"
            notes.append(f"the file is not UTF-8, so it was read as {name}; see --encoding")
    try:
        text = content.removeprefix(codecs.BOM_UTF8).decode(encoding)
    except LookupError:
        raise DataError(f"--encoding {encoding!r} is not a known text encoding") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"line {line} of the file is not valid {encoding}; mend it, or choose --encoding"
        ) from None
    if "\0" in text:
        raise DataError(
            "the file is not a table: expected text, a workbook, Parquet, Stata or SPSS"
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


def unfenced(text: str, notes: list[str]) -> str:
    """The inside of a Markdown code fence, if the text has one. Lines keep their numbers."""
    fences = list(islice(_FENCE.finditer(text), 3))
    if len(fences) < 2:
        return text
    more = "; the file has more than one" * (len(fences) > 2)
    notes.append(f"read only what stands inside the first Markdown code fence{more}")
    return "\n" * text.count("\n", 0, fences[0].end()) + text[fences[0].end() : fences[1].start()]


def _records(text: str, delimiter: str, skips_spaces: bool) -> Iterator[Row]:
    """Each row's line and its cells. Spaces before a cell are skipped if ``skips_spaces``."""
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=skips_spaces)
    start = 1
    try:
        for cells in reader:
            spans_lines = reader.line_num > start
            if spans_lines and any("\n" in c and c.count(delimiter) > len(cells) for c in cells):
                raise csv.Error
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise DataError(f"line {start} has a quote that is never closed, or a huge cell") from None


def split(text: str, delimiter: str) -> list[Row]:
    """Every row, with no cells for an empty line. A padded cell remembers its padding."""
    # Spaces before a quote must be skipped for the quote to count, so they are read separately.
    padded: dict[int, list[str]] = {}
    if delimiter != WHITESPACE and (f"{delimiter} " in text or "\n " in text):
        with suppress(DataError):
            padded = dict(_records(text, delimiter, skips_spaces=False))
    rows = []
    for line, cells in _records(text, delimiter, skips_spaces=True):
        with_padding = padded.get(line)
        if with_padding and len(with_padding) == len(cells):
            pairs = zip(with_padding, cells, strict=True)
            cells = [whole if whole.lstrip(" ") == cell else cell for whole, cell in pairs]
        rows.append((line, list(map(stripped, cells))))
    return rows


def _first_rows(head: str, delimiter: str) -> list[Row]:
    """The first rows that are not blank."""
    records = _records(head, delimiter, skips_spaces=True)
    rows = ((line, list(map(stripped, cells))) for line, cells in records)
    return list(islice((row for row in rows if any(row[1])), _SNIFFED_ROWS))


def _shape(head: str, delimiter: str) -> tuple[list[Row], int, float]:
    """The first rows, the numbers in a typical one, and the share with more than one cell."""
    try:
        rows = _first_rows(head, delimiter)
    except DataError:
        rows = _first_rows(head.replace('"', ""), delimiter)
    body = rows[len(rows) // 3 :] or [(0, [])]
    numbers = Counter(sum(map(is_number, cells)) for _, cells in body).most_common(1)[0][0]
    return rows, numbers, sum(len(cells) > 1 for _, cells in body) / len(body)


def _is_one_column_with_commas(rows: list[Row], decimal: str | None) -> bool:
    """Whether the commas are decimal marks. Raises where they could as well be delimiters."""
    body = [cells for _, cells in rows if is_number(cells[0])]
    if not body or not all(is_number(",".join(cells)) for cells in body):
        return False
    if decimal == ",":
        return True
    if len(rows[0][1]) > 1 and not is_number(rows[0][1][0]):
        return False
    above = [cells for _, cells in rows if not is_number(cells[0])]
    if above and all(len(cells) == 1 for cells in above) and len(set(map(len, body))) > 1:
        return True
    if decimal is None and (len(set(map(len, body))) > 1 or (above and len(above[-1]) == 1)):
        raise DataError(
            "the commas could separate columns or mark decimals: say which with --delimiter , "
            "or --decimal ,"
        )
    return False


def find_delimiter(text: str, decimal: str | None) -> tuple[str, str]:
    """The delimiter, and the text with Excel's ``sep=`` line blanked."""
    if declared := re.match(r'"?sep=(.)"?[ \t,;]*(?=[\r\n])', text, re.IGNORECASE):
        return declared[1], text[declared.end() :]
    head = text[:2_000_000]
    for delimiter in "\t;|":
        _, numbers, share = _shape(head, delimiter) if delimiter in head else (None, 0, 0)
        # Tabs that only pad the columns of another delimiter, or align them, do not count.
        if share > 0.6 and numbers and not (delimiter == "\t" and _is_aligned(head)):
            return delimiter, text
    rows, numbers, share = _shape(head, ",")
    _, spaced, spaced_share = _shape(head, WHITESPACE)
    if spaced_share > 0.6 and spaced > numbers:
        return WHITESPACE, text
    if share > 0 and _is_one_column_with_commas(rows, decimal):
        return "\t", text
    return ",", text


def _is_aligned(head: str) -> bool:
    """Whether runs of tabs and spaces, or commas, give more regular rows than single tabs."""
    rows, numbers, _ = _shape(head, "\t")
    spaced_rows, spaced, _ = _shape(head, WHITESPACE)
    widths = [{len(cells) for _, cells in some[len(some) // 3 :]} for some in (rows, spaced_rows)]
    padded = re.search(r"[,;]\t", head) is not None and _shape(head, ",")[1] > numbers
    return padded or (len(widths[0]) > 1 and len(widths[1]) == 1 and spaced >= numbers)
