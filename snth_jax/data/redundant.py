"""Finds the columns that add nothing to a table, so that ``select`` can leave them out."""

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations


def redundant_columns(data: Observations) -> dict[str, str]:
    """Those that are constant or an exact function of others, each with what it is.

    Of related columns, the one with the fewest values goes; or the last, if they have as many.
    """
    found: dict[str, str] = {}
    fullest_first = np.argsort(data.weights @ np.isnan(data.y), kind="stable").tolist()
    while kept := [j for j in fullest_first if data.names[j] not in found]:
        try:
            checks.require_independent(data.used().columns(kept))
        except checks.RedundantColumnError as error:
            if len(kept) == 1:  # nothing would be left
                raise
            found[error.column] = error.relation
        else:
            break
    return {name: found[name] for name in data.names if name in found}
