"""What the rows of words above a table mean: names, levels of names, or units."""

import re
from collections.abc import Sequence
from itertools import accumulate

_UNIT = re.compile(
    r"""[(\[].*[)\]] | .*[/%°µ²³^].* | .*\b[a-z]+-[123]\b.* | \d+[sdn] | [-1]  # 14n: a format
    | deg(rees?)?[ _]?[a-z]* | celsius | kelvin | fahrenheit | [kmcdnu]?(m|g|l|s|mol)[23]?
    | [hkm]?(pa|bar?|wh?|v|j|hz) | [cfk] | ma | mmhg | psi | atm | pp[mbt] | ntu | psu | db | rpm
    | in | ft | mi | lbs? | mph | k(no)?ts? | cfs | ha | sec | h | hrs? | [a-z]*(met|lit)(er|re)s?
    | (second|minute|hour|day|year|gram|volt)s | yrs? | percent | pct | usd | eur | gbp | [$€£]
    | avg | smp | tot | units? | unitless""",
    re.IGNORECASE | re.VERBOSE,
)
_NO_UNIT = re.compile(r"-?|units?|date|utc|[-/.: ymdhs]*(yy|hh)[-/.: ymdhs]*", re.IGNORECASE)


def is_units(cells: Sequence[str]) -> bool:
    """Whether at least half of a row's filled cells are units of measurement."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell[:80])) for cell in filled) >= len(filled)


def describes_no_unit(cell: str) -> bool:
    """Whether a cell is what a row of units has above a column that has none, such as "-"."""
    return bool(_NO_UNIT.fullmatch(cell))


def _spanning(left: str, cell: str) -> str:
    """A merged cell has its text at its left end only."""
    return cell or left


def _are_distinct(names: Sequence[str], columns: Sequence[int]) -> bool:
    return len({names[j] for j in columns} - {""}) == len(columns)


def names_from(levels: list[list[str]], numeric: Sequence[int]) -> tuple[list[str], list[int]]:
    """The columns' names from adjacent rows of words, and which of those rows gave them.

    Units below the names are passed over. Where the lowest names repeat, the row above tells
    them apart, alone or joined to them as in "Close AAA".
    """
    last = len(levels) - 1
    while last and is_units([levels[last][j] for j in numeric]):
        last -= 1
    names = levels[last]
    used = [last]
    for above in reversed(range(last)):
        if _are_distinct(names, numeric):
            break
        if _are_distinct(levels[above], numeric):
            return levels[above], [above]
        spans = accumulate(levels[above], _spanning)
        names = [f"{span} {name}".strip() for span, name in zip(spans, names, strict=True)]
        used.append(above)
    return names, used
