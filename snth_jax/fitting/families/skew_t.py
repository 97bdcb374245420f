"""Azzalini's skew-t."""

from typing import Any

import numpy as np

from snth_jax.distributions.laws.skew_t import SkewTLaw
from snth_jax.fitting.families import ranges
from snth_jax.fitting.families.base import Family, Fields, Parameter
from snth_jax.kernels import forms
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.special.chi_square import log_chi2_tail

_NORMAL_DF = 1e8  # beyond, SciPy's F law loses more digits than it differs from χ²


class SkewTFamily(Family):
    name, title = "skew-t", "Skew-t"
    form = forms.SKEW_T
    params_type = SkewTParams
    parameters = {  # noqa: RUF012
        "loc": Parameter(1, in_units=True),
        "scale_matrix": Parameter(2, diagonal=ranges.POSITIVE, in_units=True, holds="nothing"),
        "slant": Parameter(1, holds="zero"),
        "df": Parameter(0, ranges.DEGREES),
    }

    def law(self, params: SkewTParams) -> SkewTLaw:
        return SkewTLaw(params)

    def held(self, fields: Fields) -> Fields:
        return {"skew": fields["slant"], "tail": 1 / fields["df"][None]}

    def latent_variances(self, fields: Fields) -> np.ndarray:
        return np.diagonal(fields["scale_matrix"], axis1=-2, axis2=-1)

    def scales(self, fields: Fields) -> np.ndarray:
        return np.sqrt(self.latent_variances(fields))

    def log_distance_tail(self, params: Any, distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
        from scipy.special import fdtrc  # a slow import that only this needs

        normal = log_chi2_tail(distance, cells)
        with np.errstate(all="ignore"):
            tail = np.log(fdtrc(cells, min(params.df, _NORMAL_DF), distance / cells))
        return np.where((params.df > _NORMAL_DF) | np.isinf(tail), normal, tail)
