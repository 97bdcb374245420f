"""The rows of a file that are not the table's: a second table, comments, codes and totals."""

import re
from collections.abc import Callable, Sequence

from snth_jax.data.columns import is_date
from snth_jax.data.readers.delimited import Row
from snth_jax.data.readers.numerals import is_number

_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?|summe|gesamt", re.IGNORECASE)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?|\d\d?([-/]\d\d?[-/]|\.\d\d?\.)\d\d|\d{{4}}[- :]?[qmw]\d|q[1-4].\d\d).*"
    rf"|(1[89]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?|(\d\d?.)?{_MONTH}[a-z]*.\d.*",
    re.IGNORECASE,
)
_REMARK = re.compile(r"[*†©]|(data )?(sources?|notes?|quelle)\b|.*\w: ", re.IGNORECASE)
_LEAST_ROWS = 10  # fewer above another table are a preamble, such as a station's coordinates
_MOST_ODD_ROWS = 5  # at either end of a dated table; more, and the labels are just mixed


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with a comment mark, and not with a spreadsheet's error code."""
    return bool(re.match(r"#(?!N/?A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!|#|\d)|//", cells[0]))


def lines_of(rows: list[Row]) -> str:
    """Where some rows stand, for a note."""
    numbers = ", ".join(str(line) for line, _ in rows[:5]) + ", …" * (len(rows) > 5)
    return f"line{'s' * (len(rows) > 1)} {numbers}"


def _are_names_of(names: list[str], cells: list[str], is_word: Callable[[str], bool]) -> bool:
    """Whether a row of words names the numbers in the next. A label beside empty cells does not."""
    above_numbers = [name for name, cell in zip(names, cells, strict=False) if is_number(cell)]
    if len(names) == len(cells) and not any(map(is_word, above_numbers)):
        return False
    return sum(map(is_word, names)) >= max(sum(map(is_number, cells[1:])), 1)


def first_table(rows: list[Row], is_word: Callable[[str], bool], notes: list[str]) -> list[Row]:
    """The rows before a second table: new names, after a blank line or a title, above numbers."""
    width, count, words_from = 0, 0, None
    for position, (_, cells) in enumerate(rows):
        if not any(map(is_number, reversed(cells))):  # labels come first, and are slow to rule out
            if sum(map(is_word, cells)) and not is_comment(cells) and words_from is None:
                words_from = position
            continue
        if words_from is not None:
            names = rows[position - 1][1]
            named = _are_names_of(names, cells, is_word)
            set_apart = (
                words_from < position - 1 or rows[words_from][0] > rows[words_from - 1][0] + 1
            )
            if named and set_apart and count >= _LEAST_ROWS and len(cells) > 1:
                title = " ".join(rows[words_from][1]).strip()[:40]
                notes.append(
                    f"read the first table only; a second ({title!r}) is read with "
                    f"--header {rows[position - 1][0]}"
                )
                return rows[:words_from]
            if named and count < _LEAST_ROWS:
                width, count = len(cells), 0
        count, words_from = count + (len(cells) == width), None
    return rows


def without_undated(body: list[Row], is_word: Callable[[str], bool], notes: list[str]) -> list[Row]:
    """A table whose rows are labelled by dates, less any at its ends that are labelled by words."""

    def is_odd(row: Row) -> bool:
        return is_word(row[1][0]) and not _DATE.fullmatch(row[1][0][:60])

    def odd_run(rows: list[Row]) -> int:
        return next((index for index, row in enumerate(rows) if not is_odd(row)), 0)

    head = odd_run(body[: _MOST_ODD_ROWS + 1])
    foot = odd_run(body[: -_MOST_ODD_ROWS - 2 : -1])
    rest = body[head : len(body) - foot]
    if not head + foot or len(rest) < _LEAST_ROWS:
        return body
    labels = [cells[0][:60] for _, cells in rest]
    # Four digits could be a measurement, but years come in order.
    ordered = not all(map(str.isdecimal, labels)) or sorted(labels) in (labels, labels[::-1])
    if not ordered or not all(map(_DATE.fullmatch, labels)):
        return body
    odd = body[:head] + body[len(body) - foot :]
    notes.append(
        f"skipped {lines_of(odd)}: the label {odd[0][1][0][:40]!r} is not a date like the others"
    )
    return rest


def without_footnotes(
    body: list[Row], numeric: Sequence[int], is_word: Callable[[str], bool], notes: list[str]
) -> list[Row]:
    """The rows up to the last number, if those below have words where the table has numbers."""
    end = len(body)
    while end and not any(map(is_number, body[end - 1][1])):
        end -= 1
    worded = [
        at
        for at in range(end, len(body))
        if any(j in numeric and is_word(cell) for j, cell in enumerate(body[at][1]))
    ]
    # A last row that is full of words may be a wrong row of data, which must be refused.
    if not worded or any(all(cells) and len(cells) == len(body[0][1]) for _, cells in body[end:]):
        return body
    notes.append(f"skipped {lines_of(body[worded[0] :])}: remarks below the last number")
    return body[: worded[0]]


def without_remarks(
    body: list[Row], width: int, is_word: Callable[[str], bool], notes: list[str]
) -> list[Row]:
    """The rows less comments, and less a footer of remarks or totals."""
    marked = [row for row in body if is_comment(row[1])]
    skipped = [row for row in marked if not any(map(is_number, row[1][1:]))]
    if len(skipped) < len(marked):  # rows of data begin with the mark too, as colours do
        skipped = [row for row in skipped if len(row[1]) < width]
    if skipped:
        lines = {line for line, _ in skipped}
        body = [row for row in body if row[0] not in lines]
    footer = 0
    while footer < len(body) and width > 1 and _is_footer(body, len(body) - footer, width, is_word):
        footer += 1
    skipped += body[len(body) - footer :]
    if skipped:
        notes.append(f"skipped {lines_of(sorted(skipped))}: comments, remarks or totals")
    return body[: len(body) - footer]


def _is_footer(body: list[Row], count: int, width: int, is_word: Callable[[str], bool]) -> bool:
    """Whether the last of the first ``count`` rows is a total or a remark, and no row of data."""
    cells = body[count - 1][1]

    def is_unique(column: int) -> bool:
        return sum(others[column : column + 1] == [cells[column]] for _, others in body) == 1

    if _SUMMARY.fullmatch(cells[0]):
        return is_unique(0)
    if not cells[0]:
        return bool(_SUMMARY.fullmatch(cells[1])) and is_unique(1)
    if any(cells[1:]) or not is_word(cells[0]) or len(cells[0].split()) < 2 or is_date(cells[0]):
        return False
    # Some words, and no value. Among rows that are labelled by words, that is a row with missing
    # values, unless it looks like a remark or stands apart.
    valued = [position for position in range(count) if any(body[position][1][1:])][-_LEAST_ROWS:]
    labels = [body[position][1][0] for position in valued]
    has_labels = any(is_word(label) and not is_date(label) for label in labels)
    lines = [line for line, _ in body[max(valued, default=0) : count]]
    stands_apart = lines[-1] - lines[0] >= len(lines)  # a blank line comes between
    is_remark = len(cells) < width or stands_apart or bool(_REMARK.match(cells[0]))
    return (is_remark or not has_labels) and is_unique(0)


def with_blank_rows(
    body: list[Row], blanks: list[Row], top_line: int, ends_file: bool, notes: list[str]
) -> tuple[list[Row], int]:
    """Put the rows in which every value is missing back among the others.

    Such a row is written as bare delimiters, or as an empty line if there is only one column.
    Spreadsheets also leave bare delimiters below a table, so there they count as rows only if the
    table has such rows inside it too.

    Args:
        body: The rows that have something in a cell.
        blanks: The file's rows that have nothing in any.
        top_line: The line below which the table's rows begin.
        ends_file: Whether nothing but blank rows follows the table.
        notes: What is skipped is added to these.

    Returns:
        All the rows, and how many lines of bare delimiters were skipped below them.
    """
    width = len(body[0][1])
    last_line = body[-1][0]
    delimited = [row for row in blanks if len(row[1]) >= min(width, 2)]
    inside = [row for row in delimited if top_line < row[0] < last_line]
    empty_lines = [row for row in blanks if not row[1] and body[0][0] < row[0] < last_line]
    if width == 1 and len(empty_lines) < len(body) - 1:  # else the lines are double-spaced
        inside += empty_lines
    below = [row for row in delimited if row[0] > last_line] if ends_file else []
    if below and not inside:
        notes.append(f"skipped {lines_of(below)}: nothing but delimiters, below the data")
        return body, len(below)
    restored = [(line, [""] * width) for line, _ in inside + below]
    return sorted(body + restored) if restored else body, 0
