"""SNTH, and the skew-normal and normal laws, which hold its tail and skew at 0."""

from typing import Any

import numpy as np

from snth_jax.distributions.laws.snth import SNTHLaw
from snth_jax.fitting.families import ranges
from snth_jax.fitting.families.base import Family, Fields, Parameter
from snth_jax.kernels import forms
from snth_jax.kernels.extended import Extended
from snth_jax.kernels.params import Params
from snth_jax.special.chi_square import log_chi2_tail


class SNTHFamily(Family):
    name, title = "snth", "SNTH"
    form = forms.SNTH
    params_type = Params
    parameters = {  # noqa: RUF012
        "loc": Parameter(1, in_units=True),
        "scale": Parameter(1, ranges.POSITIVE, in_units=True),
        "skew": Parameter(1),
        "tail": Parameter(1, ranges.TAIL),
        "correlation_matrix": Parameter(2, ranges.CORRELATION),
    }
    has_two_stage = is_ready_for_holes = True

    def law(self, params: Params) -> SNTHLaw:
        shift = np.zeros(params.loc.shape)
        extension = np.zeros(params.loc.shape[:-1])
        return SNTHLaw(Extended._make([*params, shift, extension]))

    def fields(self, params: Params) -> Fields:
        return super().fields(params) | {
            "correlation_matrix": np.asarray(params.correlation_matrix)
        }

    def field_changes(self, params: Params, change: Params) -> Fields:
        half = np.asarray(change.correlation_cholesky) @ params.correlation_cholesky.T
        return super().fields(change) | {"correlation_matrix": half + half.T}

    def stored_shapes(self, size: int) -> dict[str, tuple[int, ...]]:
        return super().stored_shapes(size) | {"correlation_cholesky": (size, size)}

    def needs_own_coordinates(self, held: Fields) -> bool:
        whole_skew = np.isnan(held["skew"]).all() or np.all(held["skew"] == 0)
        all_free = np.isnan(held["scale"]).all() and np.isnan(held["correlation_matrix"]).all()
        return not (whole_skew and all_free) or bool(np.any(held["tail"] > 0))

    def held(self, fields: Fields) -> Fields:
        same = {name: fields[name] for name in ("scale", "skew", "tail")}
        return same | {"correlation": fields["correlation_matrix"]}

    def latent_variances(self, fields: Fields) -> np.ndarray:
        return fields["scale"] ** 2 * (1 + fields["skew"] ** 2)

    def scales(self, fields: Fields) -> np.ndarray:
        return fields["scale"]

    def log_distance_tail(self, params: Any, distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return log_chi2_tail(distance, cells)


class SkewNormalFamily(SNTHFamily):
    name, title = "skew-normal", "Skew-normal"
    at_zero = ("tail",)


class NormalFamily(SNTHFamily):
    name, title = "normal", "Normal"
    at_zero = ("skew", "tail")
    spare_rows = 1
    minds_ties = False
