"""The rows of a file that are not the table's: a second table, comments, codes and totals."""

import re
from collections import Counter
from collections.abc import Callable

from snth_jax.readers.delimited import Row
from snth_jax.readers.numerals import is_number

_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?|summe|gesamt", re.IGNORECASE)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?|\d\d?([-/]\d\d?[-/]|\.\d\d?\.)\d\d|\d{{4}}[- :]?[qmw]\d|q[1-4].\d\d).*"
    rf"|(1[89]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?|(\d\d?.)?{_MONTH}[a-z]*.\d.*",
    re.IGNORECASE,
)
_LEAST_ROWS = 10  # fewer above another table are a preamble, such as a station's coordinates
_MOST_ODD_ROWS = 5  # at either end of a dated table; more, and the labels are just mixed


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with a comment mark, and not with a spreadsheet's error code."""
    return bool(re.match(r"#(?!N/?A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!|#|\d)|//", cells[0]))


def lines_of(rows: list[Row]) -> str:
    """Where some rows stand, for a note."""
    numbers = ", ".join(str(line) for line, _ in rows[:5]) + ", …" * (len(rows) > 5)
    return f"line{'s' * (len(rows) > 1)} {numbers}"


def first_table(rows: list[Row], is_word: Callable[[str], bool], notes: list[str]) -> list[Row]:
    """The rows before a second table: new names, after a blank line or a title, above numbers."""
    width, count, words_from = 0, 0, None
    for position, (_, cells) in enumerate(rows):
        if not any(map(is_number, cells)):
            if sum(map(is_word, cells)) and not is_comment(cells) and words_from is None:
                words_from = position
            continue
        if words_from is not None:
            names = rows[position - 1][1]
            named = sum(map(is_word, names)) >= max(sum(map(is_number, cells[1:])), 1)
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

    head, foot = odd_run(body[: _MOST_ODD_ROWS + 1]), odd_run(body[: -_MOST_ODD_ROWS - 2 : -1])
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
    body: list[Row], is_word: Callable[[str], bool], notes: list[str]
) -> list[Row]:
    """The rows up to the last number, if those below have words where the table has numbers."""
    end = len(body)
    while end and not any(map(is_number, body[end - 1][1])):
        end -= 1
    numeric = {
        j for _, cells in body[:end][-_LEAST_ROWS:] for j, c in enumerate(cells) if is_number(c)
    }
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
    skipped = [row for row in body if is_comment(row[1]) and not any(map(is_number, row[1][1:]))]
    if skipped:
        lines = {line for line, _ in skipped}
        body = [row for row in body if row[0] not in lines]
    labels = Counter(cells[0] for _, cells in body)
    while body and width > 1:
        cells = body[-1][1]
        remark = is_word(cells[0]) and not any(cells[1:]) and len(cells[0].split()) > 1
        remark = remark and not re.search(r"^[\d\s:./T-]*$", cells[0])  # a date is no remark
        if not (remark or any(_SUMMARY.fullmatch(cell) for cell in cells[:2])):
            break
        if cells[0] and labels[cells[0]] > 1:
            break  # a label that other rows have too
        skipped.append(body.pop())
    if skipped:
        notes.append(f"skipped {lines_of(sorted(skipped))}: comments, remarks or totals")
    return body
