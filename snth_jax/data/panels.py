"""Panel data repeat each unit, such as a patient, and many categories never change within a unit.

Such a category is known in a row that lacks it, if another row of the same unit has it.
"""

from collections.abc import Sequence

import numpy as np

# A column counts as the units' key only if chance would make its rows agree less often than this.
_MOST_LOG_CHANCE = np.log(1e-9)


def _copied_by(levels: np.ndarray, key: np.ndarray, is_evidence: np.ndarray) -> np.ndarray:
    """Fill the levels within each value of one key, if the rows show that they are constant."""
    is_counted = is_evidence & ~np.isnan(key)
    known = levels[is_counted].astype(int)
    units, first_rows, unit_of_row = np.unique(
        key[is_counted], return_index=True, return_inverse=True
    )
    if not len(known) or np.any(known != known[first_rows][unit_of_row]):
        return levels
    # By chance, each further row of a unit repeats its first row's level with that level's share.
    log_shares = np.log(np.bincount(known)[known] / len(known))
    if log_shares.sum() - log_shares[first_rows].sum() > _MOST_LOG_CHANCE:
        return levels
    nearest = np.searchsorted(units, key).clip(max=len(units) - 1)
    return np.where(np.isnan(levels) & (units[nearest] == key), known[first_rows][nearest], levels)


def copied_within_units(levels: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
    """Fill a category from other rows, by each of the columns that turns out to identify units.

    The ``levels`` are positions, and the ``columns`` any numbers. In both, NaN is a missing value.
    """
    # A row that was entered twice agrees with itself, which says nothing about units.
    whole_rows = np.nan_to_num(np.column_stack([levels, *columns]), nan=np.inf)
    distinct_rows = np.unique(whole_rows, axis=0, return_index=True)[1]
    is_evidence = np.isin(np.arange(len(levels)), distinct_rows) & ~np.isnan(levels)
    filled = levels
    for key in columns:
        filled = np.where(np.isnan(filled), _copied_by(levels, key, is_evidence), filled)
    return filled
