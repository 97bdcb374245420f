"""Panel data repeat each unit, such as a patient, and many categories never change within a unit.

Such a category is known in a row that lacks it, if another row of the same unit has it.
"""

from collections.abc import Iterable

import numpy as np

# A column counts as the units' key only if chance would make the rows agree this seldom.
_LOG_CHANCE = np.log(1e-9)


def _copied_by(levels: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Fill the levels within each value of one key, if the rows show that they are constant."""
    has_both = ~np.isnan(levels) & ~np.isnan(key)
    known = levels[has_both]
    units, first_rows, unit_of_row = np.unique(key[has_both], True, True)
    if not len(known) or np.any(known != known[first_rows][unit_of_row]):
        return levels
    # By chance, each further row of a unit repeats its first row's level with that level's share.
    log_shares = np.log(np.bincount(known.astype(int))[known.astype(int)] / len(known))
    if log_shares.sum() - log_shares[first_rows].sum() > _LOG_CHANCE:
        return levels
    nearest = np.searchsorted(units, key).clip(max=len(units) - 1)
    return np.where(np.isnan(levels) & (units[nearest] == key), known[first_rows][nearest], levels)


def copied_within_units(levels: np.ndarray, keys: Iterable[np.ndarray]) -> np.ndarray:
    """Fill a category from other rows, by each of the columns that turns out to identify units.

    The ``levels`` are positions, and the ``keys`` any numbers. In both, NaN is a missing value.
    """
    filled = levels
    for key in keys:
        filled = np.where(np.isnan(filled), _copied_by(levels, key), filled)
    return filled
