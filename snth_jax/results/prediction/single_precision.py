"""Refuses to hand out a distribution whose values single precision cannot tell apart.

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

# Adjacent float32 numbers may differ by this share of a column's scale. A probability then errs by
# at most about 0.004.
_COARSEST_SPACING = 0.01


def require_resolved(law: FittedLaw, maps: Maps, columns: np.ndarray | bool = True) -> None:
    """Raise a DataError if JAX's precision is too coarse for one of the marked ``columns``.

    ``law`` is the fitted distribution. ``maps`` are the transformations that take values of its
    family, such as the SNTH, to the rows that are asked about. Precision can be lost before or
    after any of them, as on the logarithm of a column that hardly varies. A mixture is judged by
    its largest component.
    """
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    # The components of a mixture lie along a first axis, with the largest first.
    loc = np.atleast_2d(law.params.loc)[0]
    scale = np.atleast_2d(law.table.family.scales(law.fields))[0]
    one_scale_apart = np.array([loc, loc + scale])[:, None]  # (2, 1, columns)
    # Only the smooth transformations count: shifts, changes of scale, and links or flexible margins
    # (`Warp`). The others squeeze values together on purpose, as onto a bound or a level.
    smooth_maps = tuple(step for step in maps if isinstance(step, Shift | Stretch | Warp))
    for applied_count in range(len(smooth_maps) + 1):
        with np.errstate(all="ignore"):
            # Put the two values through the first transformations. `Law()` is a placeholder for a
            # distribution, which that does not need.
            location, above = Mapped(Law(), smooth_maps[:applied_count]).to_data(one_scale_apart)
            spacing = np.abs(np.spacing(location.astype(np.float32)))
            is_coarse = spacing > _COARSEST_SPACING * (above - location)  # (rows, columns)
        is_coarse |= np.abs(location) > np.finfo(np.float32).max
        most_rows_are_coarse = 2 * is_coarse.sum(axis=0) > len(is_coarse)
        is_lost = most_rows_are_coarse & columns
        if is_lost.any():
            raise DataError(
                f"column {law.table.names[is_lost.argmax()]!r} varies too little for its size to "
                'be resolved in float32. Call jax.config.update("jax_enable_x64", True) first, or '
                "subtract the column's mean before the fit"
            )
