"""Fills a missing category in panel data from other rows of the same unit.

Panel data have several rows for each unit, such as a patient, and many categories never change
within a unit. Such a category is known in a row that lacks it, if another row of that unit has it.
The user does not say which column identifies the units, so imputation tries each candidate here.
"""

from collections.abc import Sequence

import numpy as np

# A column counts as the units' key only if chance would make its rows agree less often than this.
_MOST_LOG_CHANCE = np.log(1e-9)


def _filled_by_key(levels: np.ndarray, key: np.ndarray, is_evidence: np.ndarray) -> np.ndarray:
    """Fill the missing levels within each value of ``key``, if they are evidently constant there.

    Only the rows that ``is_evidence`` marks are consulted.

    All three arrays have one entry for each row. ``levels`` holds the position of the row's level,
    or NaN, and ``key`` is the column whose distinct values may be the units.
    """
    is_counted = is_evidence & ~np.isnan(key)
    observed = levels[is_counted].astype(int)
    units, first_rows, unit_of_row = np.unique(
        key[is_counted], return_index=True, return_inverse=True
    )
    level_of_unit = observed[first_rows]
    if not len(observed) or np.any(observed != level_of_unit[unit_of_row]):
        return levels

    # If the key were unrelated to the category, each further row of a unit would repeat the level
    # of its first row with a probability equal to that level's share.
    log_shares = np.log(np.bincount(observed)[observed] / len(observed))
    log_chance = log_shares.sum() - log_shares[first_rows].sum()
    if log_chance > _MOST_LOG_CHANCE:
        return levels

    unit = np.searchsorted(units, key).clip(max=len(units) - 1)
    can_be_filled = np.isnan(levels) & (units[unit] == key)
    return np.where(can_be_filled, level_of_unit[unit], levels)


def copied_within_units(levels: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
    """Fill a category from other rows, by each of the ``columns`` that turns out to identify units.

    ``levels`` holds the position of each row's level, and the ``columns`` hold any numbers. In
    both, NaN is a missing value. A level that no other row reveals stays NaN.
    """
    # A row that was entered twice agrees with itself, which says nothing about units.
    full_rows = np.nan_to_num(np.column_stack([levels, *columns]), nan=np.inf)
    distinct_rows = np.unique(full_rows, axis=0, return_index=True)[1]
    is_evidence = np.isin(np.arange(len(levels)), distinct_rows) & ~np.isnan(levels)
    filled = levels
    for key in columns:
        filled = np.where(np.isnan(filled), _filled_by_key(levels, key, is_evidence), filled)
    return filled
