"""Refuses a distribution whose values single precision cannot tell apart.

A result computes in float64, but the NumPyro distributions that it gives follow JAX's precision.
That is float32 by default, in which 1,700,000,000 and 1,700,000,050 are the same number.
"""

import jax
import numpy as np

from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.distributions.laws.mapped import Mapped, Shift, Stretch
from snth_jax.errors import DataError
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.parts.base import Maps

_COARSEST = 0.01  # of a column's scale; a probability then errs by at most about 0.004


def require_resolved(law: FittedLaw, maps: Maps, columns: np.ndarray | bool = True) -> None:
    """Raise a DataError if JAX's precision is too coarse for one of the marked ``columns``.

    ``maps`` take the family's values to the rows that are asked about. Precision can be lost
    before or after any of them, as on the logarithm of a column that hardly varies. A mixture is
    judged by its largest component.
    """
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    loc = np.atleast_2d(law.params.loc)[0]
    scale = np.atleast_2d(law.table.family.scales(law.fields))[0]
    pair = np.array([loc, loc + scale])[:, None]
    # Other maps squeeze values together on purpose, as onto a bound or a level.
    smooth_maps = tuple(each for each in maps if isinstance(each, Shift | Stretch | Warp))
    for count in range(len(smooth_maps) + 1):
        with np.errstate(all="ignore"):
            centre, beside = Mapped(Law(), smooth_maps[:count]).to_data(pair)
            is_coarse = np.abs(np.spacing(centre.astype(np.float32))) > _COARSEST * (
                beside - centre
            )
        is_coarse |= np.abs(centre) > np.finfo(np.float32).max
        most_rows_are_coarse = 2 * is_coarse.sum(axis=0) > len(is_coarse)
        is_lost = most_rows_are_coarse & columns
        if is_lost.any():
            raise DataError(
                f"column {law.table.names[is_lost.argmax()]!r} varies too little for its size to "
                'be resolved in float32. Call jax.config.update("jax_enable_x64", True) first, or '
                "subtract the column's mean before the fit"
            )
