"""Finds the columns that add nothing to a table, so that ``select`` can leave them out."""

from snth_jax.data import checks
from snth_jax.data.observations import Observations


def redundant_columns(data: Observations) -> dict[str, str]:
    """Those that are constant or an exact function of earlier ones, each with what it is."""
    found: dict[str, str] = {}
    while kept := [j for j, name in enumerate(data.names) if name not in found]:
        try:
            checks.require_independent(data.used().columns(kept))
        except checks.RedundantColumnError as error:
            if len(kept) == 1:  # nothing would be left
                raise
            found[error.column] = error.relation
        else:
            break
    return found
