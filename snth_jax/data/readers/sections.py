"""Leaves out the rows of a file that are not its table's: a second table, comments and totals.

``grid.py`` applies these functions in turn. A row is a pair of its line in the file and its cells,
and the *body* is the rows from the first row of data on. ``is_word`` says whether a cell is neither
a number nor a missing value. Whatever is left out is reported by adding to ``notes``.
"""

import re
from collections.abc import Callable, Sequence

from snth_jax.data.columns import LONGEST_DATE, is_date
from snth_jax.data.readers.delimited import Row
from snth_jax.data.readers.numerals import is_number

# "#" or "//" begins a comment, except in a spreadsheet's error code, in "##", or as in "#1".
_COMMENT = r"#(?!N/?A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!|#|\d)|//"
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?|summe|gesamt", re.IGNORECASE)
# The beginnings of dates, quarters, months and weeks, as they label rows.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?|\d\d?([-/]\d\d?[-/]|\.\d\d?\.)\d\d|\d{{4}}[- :]?[qmw]\d|q[1-4].\d\d).*"
    rf"|(1[89]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?|(\d\d?.)?{_MONTH}[a-z]*.\d.*",
    re.IGNORECASE,
)
_REMARK = re.compile(r"[*†©]|(data )?(sources?|notes?|quelle)\b|.*\w: ", re.IGNORECASE)

_LEAST_ROWS = 10  # fewer above another table are a preamble, such as a station's coordinates
_MOST_UNDATED_ROWS = 5  # at either end of a dated table; with more, the labels are just mixed
LONGEST_QUOTATION = 40  # characters of the file that a note or an error quotes
_MOST_LISTED_LINES = 5  # in a note


def is_comment(cells: list[str]) -> bool:
    """Return whether a row starts with a comment mark, and not with a spreadsheet's error code."""
    return bool(re.match(_COMMENT, cells[0]))


def lines_of(rows: list[Row]) -> str:
    """Say where some rows stand in the file, as in "lines 3, 4, 9", for a note."""
    numbers = ", ".join(str(line) for line, _ in rows[:_MOST_LISTED_LINES])
    if len(rows) > _MOST_LISTED_LINES:
        numbers += ", …"
    noun = "lines" if len(rows) > 1 else "line"
    return f"{noun} {numbers}"


def _are_names_of(names: list[str], cells: list[str], is_word: Callable[[str], bool]) -> bool:
    """Return whether a row of words is a header for the numbers in the next row, ``cells``.

    A label beside empty cells is not: that is a row of missing values.
    """
    above_numbers = [name for name, cell in zip(names, cells, strict=False) if is_number(cell)]
    if len(names) == len(cells) and not any(map(is_word, above_numbers)):
        return False
    number_count = sum(map(is_number, cells[1:]))  # the first column may be an unnamed index
    return sum(map(is_word, names)) >= max(number_count, 1)


def first_table(rows: list[Row], is_word: Callable[[str], bool], notes: list[str]) -> list[Row]:
    """Return the rows before a second table, or all of them if the file has only one.

    A second table shows as new names above numbers, which a blank line or a title sets apart from
    a first table of enough rows.
    """
    # Rows are counted only once a header has been seen, since that sets the width.
    table_width = 0
    table_length = 0  # the rows of that width so far
    words_start = None  # the position at which the current run of rows without numbers begins
    for position, (_, cells) in enumerate(rows):
        # Reversed for speed: labels come first in a row, and are slow to rule out as numbers.
        if not any(map(is_number, reversed(cells))):
            if sum(map(is_word, cells)) and not is_comment(cells) and words_start is None:
                words_start = position
            continue
        if words_start is not None:
            names_line, names = rows[position - 1]
            has_header = _are_names_of(names, cells, is_word)
            has_title = words_start < position - 1
            # Blank lines are not among the rows, so one shows as a jump in the line numbers.
            follows_blank_line = rows[words_start][0] > rows[words_start - 1][0] + 1
            is_set_apart = has_title or follows_blank_line
            if has_header and is_set_apart and table_length >= _LEAST_ROWS and len(cells) > 1:
                title = " ".join(rows[words_start][1]).strip()[:LONGEST_QUOTATION]
                notes.append(
                    f"read the first table only; a second ({title!r}) is read with "
                    f"--header {names_line}"
                )
                return rows[:words_start]
            if has_header and table_length < _LEAST_ROWS:  # what came before was a preamble
                table_width = len(cells)
                table_length = 0
        if len(cells) == table_width:
            table_length += 1
        words_start = None
    return rows


def without_undated(body: list[Row], is_word: Callable[[str], bool], notes: list[str]) -> list[Row]:
    """Drop the rows at either end of a dated table whose label is a word, such as "Average".

    A table is dated if all its other rows begin with a date. Any other table is left as it is.
    """

    def is_undated(row: Row) -> bool:
        label = row[1][0]
        return is_word(label) and not _DATE.fullmatch(label[:LONGEST_DATE])

    def count_leading_undated(rows: list[Row]) -> int:
        """Count the undated rows before the first other one; 0 if all these are undated."""
        return next((index for index, row in enumerate(rows) if not is_undated(row)), 0)

    head_count = count_leading_undated(body[: _MOST_UNDATED_ROWS + 1])
    last_rows_reversed = body[: -_MOST_UNDATED_ROWS - 2 : -1]
    foot_count = count_leading_undated(last_rows_reversed)
    end = len(body) - foot_count
    inner_rows = body[head_count:end]
    if not head_count + foot_count or len(inner_rows) < _LEAST_ROWS:
        return body

    labels = [cells[0][:LONGEST_DATE] for _, cells in inner_rows]
    # Four digits could be a measurement, but years come in order.
    if all(map(str.isdecimal, labels)) and sorted(labels) not in (labels, labels[::-1]):
        return body
    if not all(map(_DATE.fullmatch, labels)):
        return body
    undated = body[:head_count] + body[end:]
    _, first_cells = undated[0]
    label = first_cells[0][:LONGEST_QUOTATION]
    notes.append(f"skipped {lines_of(undated)}: the label {label!r} is not a date like the others")
    return inner_rows


def without_footnotes(
    body: list[Row], numeric: Sequence[int], is_word: Callable[[str], bool], notes: list[str]
) -> list[Row]:
    """Drop the footnotes below the last number, which begin with a word in a ``numeric`` column."""
    numbers_end = len(body)
    while numbers_end and not any(map(is_number, body[numbers_end - 1][1])):
        numbers_end -= 1

    def has_misplaced_word(cells: list[str]) -> bool:
        return any(column in numeric and is_word(cell) for column, cell in enumerate(cells))

    below_numbers = range(numbers_end, len(body))
    footnotes = [position for position in below_numbers if has_misplaced_word(body[position][1])]
    if not footnotes:
        return body
    # A last row that is full of words may be a wrong row of data, which must be refused.
    width = len(body[0][1])
    if any(all(cells) and len(cells) == width for _, cells in body[numbers_end:]):
        return body
    notes.append(f"skipped {lines_of(body[footnotes[0] :])}: remarks below the last number")
    return body[: footnotes[0]]


def without_remarks(
    body: list[Row], width: int, is_word: Callable[[str], bool], notes: list[str]
) -> list[Row]:
    """Drop the comments among the rows, and a footer of remarks or totals below them."""
    marked = [row for row in body if is_comment(row[1])]
    skipped = [row for row in marked if not any(map(is_number, row[1][1:]))]
    if len(skipped) < len(marked):
        # Rows of data begin with the mark too, as colours do. So only a short row is a comment.
        skipped = [row for row in skipped if len(row[1]) < width]
    if skipped:
        skipped_lines = {line for line, _ in skipped}
        body = [row for row in body if row[0] not in skipped_lines]

    end = len(body)
    while end and width > 1 and _is_footer(body, end, width, is_word):
        end -= 1
    skipped += body[end:]
    if skipped:
        notes.append(f"skipped {lines_of(sorted(skipped))}: comments, remarks or totals")
    return body[:end]


def _is_footer(body: list[Row], end: int, width: int, is_word: Callable[[str], bool]) -> bool:
    """Return whether the last row of ``body[:end]`` is a total or a remark, and not data."""
    _, cells = body[end - 1]
    label = cells[0]

    def is_unique(column: int) -> bool:
        """Return whether no other row has this row's cell. "Total" in several rows is a level."""
        return sum(row[column : column + 1] == [cells[column]] for _, row in body) == 1

    if _TOTAL.fullmatch(label):
        return is_unique(0)
    if not label:
        return bool(_TOTAL.fullmatch(cells[1])) and is_unique(1)
    if any(cells[1:]) or not is_word(label) or len(label.split()) < 2 or is_date(label):
        return False

    # The row has some words, and no value. Among rows that are labelled by words, that is a row of
    # missing values, unless it looks like a remark or stands apart.
    rows_with_values = [position for position in range(end) if any(body[position][1][1:])]
    latest_with_values = rows_with_values[-_LEAST_ROWS:]
    other_labels = [body[position][1][0] for position in latest_with_values]
    has_word_labels = any(is_word(other) and not is_date(other) for other in other_labels)
    lines = [line for line, _ in body[max(latest_with_values, default=0) : end]]
    # Blank lines are not among the rows, so one shows as a jump in the line numbers.
    follows_blank_line = lines[-1] - lines[0] >= len(lines)
    is_remark = len(cells) < width or follows_blank_line or bool(_REMARK.match(label))
    return (is_remark or not has_word_labels) and is_unique(0)


def with_blank_rows(
    body: list[Row], blanks: list[Row], top_line: int, ends_file: bool, notes: list[str]
) -> tuple[list[Row], int]:
    """Put the rows in which every value is missing back among the others.

    Such a row is written as bare delimiters, or as an empty line if there is only one column.
    Spreadsheets also leave bare delimiters below a table, so there they count as rows only if the
    table has such rows inside it too.

    Args:
        body: The rows that have something in a cell.
        blanks: The file's rows that have nothing in any cell.
        top_line: The line below which the table's rows begin.
        ends_file: Whether nothing but blank rows follows the table.
        notes: What is skipped is added to these.

    Returns:
        All the rows, and how many lines of bare delimiters were skipped below them.
    """
    first_line, first_cells = body[0]
    width = len(first_cells)
    last_line, _ = body[-1]
    # A line of bare delimiters has two or more empty cells; in a table of one column, at least one.
    bare_delimiters = [row for row in blanks if len(row[1]) >= min(width, 2)]
    inside = [row for row in bare_delimiters if top_line < row[0] < last_line]
    empty_lines = [row for row in blanks if not row[1] and first_line < row[0] < last_line]
    if width == 1 and len(empty_lines) < len(body) - 1:  # else the lines are double-spaced
        inside += empty_lines
    below = [row for row in bare_delimiters if row[0] > last_line] if ends_file else []
    if below and not inside:
        notes.append(f"skipped {lines_of(below)}: nothing but delimiters, below the data")
        return body, len(below)
    restored = [(line, [""] * width) for line, _ in inside + below]
    return sorted(body + restored) if restored else body, 0
