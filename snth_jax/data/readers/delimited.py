"""Turns a text file into rows of cells. It infers the encoding and the delimiter.

``formats.py`` calls :func:`decode`, :func:`unfenced`, :func:`find_delimiter` and :func:`split`, in
that order. A delimiter is judged by splitting the *head* of the file with it, and counting the
numbers that appear. What is assumed is added to ``notes``, for the user to see.
"""

import codecs
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import charset_normalizer

from snth_jax.data.readers.numerals import is_number, stripped
from snth_jax.errors import DataError

Row = tuple[int, list[str]]  # the line's number from 1, and its cells without their padding
WHITESPACE = " "  # as a delimiter, it stands for any run of spaces and tabs

# The delimiter is inferred from this many rows, within this many characters. Any delimiter but the
# comma must split more than this share of them.
_SNIFFED_ROWS = 300
_SNIFFED_CHARACTERS = 2_000_000
_LEAST_SPLIT_SHARE = 0.6

_DECLARED_DELIMITER = r'"?sep=(.)"?[ \t,;]*(?=[\r\n])'  # a first line that Excel understands
_DOS_END_OF_FILE = "\x1a"
_FENCE = re.compile(r"^ {0,3}(```+|~~~(?!~)) ?[\w-]*[ \t]*(?=\r?$)", re.MULTILINE)
# Of the encodings that can decode a file, the one of the lowest rank wins. charset_normalizer's own
# order only breaks ties, since a table has too few words for it: it takes some UTF-8 for
# Windows-1252, and some of both for UTF-16.
_ENCODING_RANKS = {
    "utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "latin_1": 2, "utf_16_le": 3, "utf_16_be": 3,
}  # fmt: skip


def _is_ascii_text(content: bytes) -> bool:
    """Return whether the content is plain ASCII, for which no encoding has to be inferred."""
    return content.isascii() and b"\0" not in content  # UTF-16 has a zero beside each letter


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the file's text, in the given encoding or else in the likeliest of the usual ones."""
    if encoding is None and (content.startswith(codecs.BOM_UTF8) or _is_ascii_text(content)):
        encoding = "utf-8"
    if encoding is None:
        # Try only the usual encodings, reject none for looking odd, and ignore any that the text
        # names.
        guesses = charset_normalizer.from_bytes(
            content,
            cp_isolation=list(_ENCODING_RANKS),
            threshold=math.inf,
            preemptive_behaviour=False,
        )
        possible = [guess.encoding for guess in guesses if "\0" not in str(guess)]
        encoding = min(possible, key=_ENCODING_RANKS.__getitem__, default="latin_1")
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
    return text.replace("\ufeff", "").rstrip(_DOS_END_OF_FILE)


def unfenced(text: str, notes: list[str]) -> str:
    """Return the inside of the first Markdown code fence, or the whole text if it has none."""
    fences = list(islice(_FENCE.finditer(text), 3))
    if len(fences) < 2:
        return text
    note = "read only what stands inside the first Markdown code fence"
    if len(fences) > 2:
        note += "; the file has more than one"
    notes.append(note)
    start = fences[0].end()
    empty_lines = "\n" * text.count("\n", 0, start)  # so that the lines keep their numbers
    return empty_lines + text[start : fences[1].start()]


def _records(text: str, delimiter: str, skips_spaces: bool) -> Iterator[Row]:
    """Yield the line on which each row starts, and its cells as the csv module splits them.

    Spaces before a cell are skipped if ``skips_spaces``.
    """
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=skips_spaces)
    start = 1
    try:
        for cells in reader:
            spans_lines = reader.line_num > start
            # A cell with line breaks and a row's worth of delimiters has swallowed other rows.
            if spans_lines and any(
                "\n" in cell and cell.count(delimiter) > len(cells) for cell in cells
            ):
                raise csv.Error
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise DataError(f"line {start} has a quote that is never closed, or a huge cell") from None


def split(text: str, delimiter: str) -> list[Row]:
    """Return every row of the text. An empty line has no cells.

    The cells are stripped, but remember their padding, so that they can be written back unchanged.
    """
    # A quote counts only if the spaces before it are skipped. So the padding has to come from a
    # separate pass, which keeps those spaces.
    padded: dict[int, list[str]] = {}
    if delimiter != WHITESPACE and (f"{delimiter} " in text or "\n " in text):
        with suppress(DataError):
            padded = dict(_records(text, delimiter, skips_spaces=False))
    rows = []
    for line, cells in _records(text, delimiter, skips_spaces=True):
        with_padding = padded.get(line)
        if with_padding and len(with_padding) == len(cells):
            pairs = zip(with_padding, cells, strict=True)
            cells = [written if written.lstrip(" ") == cell else cell for written, cell in pairs]
        rows.append((line, list(map(stripped, cells))))
    return rows


def _first_rows(head: str, delimiter: str) -> list[Row]:
    """Return the first rows that are not blank, split at this delimiter."""
    records = _records(head, delimiter, skips_spaces=True)
    rows = ((line, list(map(stripped, cells))) for line, cells in records)
    return list(islice((row for row in rows if any(row[1])), _SNIFFED_ROWS))


class _Split(NamedTuple):
    """What the head of a file looks like when it is split at some delimiter.

    Attributes:
        rows: The first rows that are not blank.
        numbers_per_row: The commonest count of numbers in a row of the body.
        split_share: The share of the body's rows that have more than one cell.
    """

    rows: list[Row]
    numbers_per_row: int
    split_share: float


def _body(rows: list[Row]) -> list[Row]:
    """Return the rows without their first third, in which there may be titles and a header."""
    return rows[len(rows) // 3 :]


def _try_split(head: str, delimiter: str) -> _Split:
    """Split the head of a file at a delimiter, and measure how much that looks like a table."""
    try:
        rows = _first_rows(head, delimiter)
    except DataError:  # with the wrong delimiter, a quote may seem never to be closed
        rows = _first_rows(head.replace('"', ""), delimiter)
    body = _body(rows) or [(0, [])]
    number_counts = Counter(sum(map(is_number, cells)) for _, cells in body)
    numbers_per_row = number_counts.most_common(1)[0][0]
    split_share = sum(len(cells) > 1 for _, cells in body) / len(body)
    return _Split(rows, numbers_per_row, split_share)


def _is_one_column_with_commas(rows: list[Row], decimal: str | None) -> bool:
    """Return whether rows that were split at commas are really one column with decimal commas.

    A DataError is raised if they could as well be either, and ``decimal`` does not say.
    """
    numeric_rows = [cells for _, cells in rows if is_number(cells[0])]
    if not numeric_rows or not all(is_number(",".join(cells)) for cells in numeric_rows):
        return False
    if decimal == ",":
        return True
    _, first_cells = rows[0]
    if len(first_cells) > 1 and not is_number(first_cells[0]):  # a header with several names
        return False

    # Two signs point to one column: a header of one name, and rows of which only some have a comma.
    word_rows = [cells for _, cells in rows if not is_number(cells[0])]
    is_ragged = len(set(map(len, numeric_rows))) > 1
    if word_rows and all(len(cells) == 1 for cells in word_rows) and is_ragged:
        return True
    has_one_name = word_rows and len(word_rows[-1]) == 1
    if decimal is None and (is_ragged or has_one_name):
        raise DataError(
            "the commas could separate columns or mark decimals: say which with --delimiter , "
            "or --decimal ,"
        )
    return False


def find_delimiter(text: str, decimal: str | None) -> tuple[str, str]:
    """Return the file's delimiter, and its text with any ``sep=`` line of Excel's made empty.

    Tabs, semicolons and bars are tried first, since a file with those may have decimal commas.
    Whitespace is taken if it reveals more numbers than commas do. ``decimal`` is the decimal mark,
    if the user has given one.
    """
    declared = re.match(_DECLARED_DELIMITER, text, re.IGNORECASE)
    if declared:
        return declared[1], text[declared.end() :]

    head = text[:_SNIFFED_CHARACTERS]
    for delimiter in "\t;|":
        if delimiter not in head:
            continue
        attempt = _try_split(head, delimiter)
        is_table = attempt.split_share > _LEAST_SPLIT_SHARE and attempt.numbers_per_row
        if is_table and not (delimiter == "\t" and _tabs_are_padding(head)):
            return delimiter, text

    by_commas = _try_split(head, ",")
    by_spaces = _try_split(head, WHITESPACE)
    spaces_reveal_more = by_spaces.numbers_per_row > by_commas.numbers_per_row
    if by_spaces.split_share > _LEAST_SPLIT_SHARE and spaces_reveal_more:
        return WHITESPACE, text
    if by_commas.split_share > 0 and _is_one_column_with_commas(by_commas.rows, decimal):
        return "\t", text  # a delimiter that leaves the one column whole
    return ",", text


def _has_one_width(rows: list[Row]) -> bool:
    """Return whether all the rows of the body have the same number of cells."""
    return len({len(cells) for _, cells in _body(rows)}) == 1


def _tabs_are_padding(head: str) -> bool:
    """Return whether a file's tabs only pad or align its columns, and do not delimit them.

    That is so if they follow commas that reveal more numbers, or if runs of whitespace give rows of
    one width where single tabs do not.
    """
    by_tabs = _try_split(head, "\t")
    by_spaces = _try_split(head, WHITESPACE)
    follow_delimiters = re.search(r"[,;]\t", head) is not None
    if follow_delimiters and _try_split(head, ",").numbers_per_row > by_tabs.numbers_per_row:
        return True
    only_spaces_are_regular = not _has_one_width(by_tabs.rows) and _has_one_width(by_spaces.rows)
    return only_spaces_are_regular and by_spaces.numbers_per_row >= by_tabs.numbers_per_row
