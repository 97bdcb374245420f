"""Works out what the rows of words above a table mean: names, levels of names, or units.

``grid.py`` finds those rows, and the table's *numeric* columns, which mostly hold numbers.
"""

import re
from collections.abc import Sequence
from itertools import accumulate

# A unit of measurement: anything in brackets or with a sign such as / or %, or a usual name.
_UNIT = re.compile(
    r"""[(\[].*[)\]] | .*[/%°µ²³^].* | .*\b[a-z]+-[123]\b.* | \d+[sdn] | [-1]  # 14n: a format
    | deg(rees?)?[ _]?[a-z]* | celsius | kelvin | fahrenheit | [kmcdnu]?(m|g|l|s|mol)[23]?
    | [hkm]?(pa|bar?|wh?|v|j|hz) | [cfk] | ma | mmhg | psi | atm | pp[mbt] | ntu | psu | db | rpm
    | in | ft | mi | lbs? | mph | k(no)?ts? | cfs | ha | sec | h | hrs? | [a-z]*(met|lit)(er|re)s?
    | (second|minute|hour|day|year|gram|volt)s | yrs? | percent | pct | usd | eur | gbp | [$€£]
    | avg | smp | tot | units? | unitless""",
    re.IGNORECASE | re.VERBOSE,
)
# What a row of units has above labels or dates: nothing, a dash, or a format such as yyyy-mm-dd.
_NO_UNIT = re.compile(r"-?|units?|date|utc|[-/.: ymdhs]*(yy|hh)[-/.: ymdhs]*", re.IGNORECASE)
_LONGEST_UNIT = 80  # characters of a cell that are matched, which bounds the time that takes


def is_units(cells: Sequence[str]) -> bool:
    """Return whether at least half of a row's filled cells are units of measurement."""
    filled = [cell for cell in cells if cell]
    unit_count = sum(bool(_UNIT.fullmatch(cell[:_LONGEST_UNIT])) for cell in filled)
    return 2 * unit_count >= len(filled)


def describes_no_unit(cell: str) -> bool:
    """Return whether a cell is what a row of units has above a column without one, such as "-"."""
    return bool(_NO_UNIT.fullmatch(cell))


def _filled_from_left(left: str, cell: str) -> str:
    """Return a cell, or if it is empty the one to its left, where a merged cell has its text."""
    return cell or left


def _are_distinct(names: Sequence[str], columns: Sequence[int]) -> bool:
    """Return whether each of these columns has a name, and no two have the same."""
    return len({names[column] for column in columns} - {""}) == len(columns)


def names_from(levels: list[list[str]], numeric: Sequence[int]) -> tuple[list[str], list[int]]:
    """Return the columns' names from adjacent rows of words, and the positions of the rows used.

    ``levels`` holds those rows from the top down, and ``numeric`` the columns that need distinct
    names. Rows of units below the names are passed over. Where the lowest names repeat, the row
    above tells them apart, either alone or joined to them as in "Close AAA".
    """
    last = len(levels) - 1
    while last and is_units([levels[last][column] for column in numeric]):
        last -= 1
    names = levels[last]
    used = [last]
    for above in reversed(range(last)):
        if _are_distinct(names, numeric):
            break
        if _are_distinct(levels[above], numeric):
            return levels[above], [above]
        groups = accumulate(levels[above], _filled_from_left)
        names = [f"{group} {name}".strip() for group, name in zip(groups, names, strict=True)]
        used.append(above)
    return names, used
