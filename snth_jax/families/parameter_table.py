"""The order of a model's parameters in vectors and matrices, their labels and their ranges."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from snth_jax.data.discrete import FEW
from snth_jax.families import ranges
from snth_jax.families.base import Family, Fields, Parameter
from snth_jax.families.ranges import Range, Ranges
from snth_jax.kernels.margins import Flexible, Shape

_COEFFICIENTS, _PROPORTIONS = Parameter(2), Parameter(0, ranges.SHARE)
_THRESHOLDS = Parameter(1, holds="nothing")
MARGIN_PARAMETERS = {
    "margin_bend": Parameter(1, ranges.BEND),
    "margin_asymmetry": Parameter(1),
    "margin_lightness": Parameter(1, ranges.POSITIVE),
    "margin_width": Parameter(1, ranges.POSITIVE),
}


def margin_fields(margins: Flexible | None) -> Fields:
    """The parameters of flexible margins by their names in a table; none if they are plain."""
    shape = () if margins is None else margins.shape
    fields = dict(zip(MARGIN_PARAMETERS, map(np.asarray, shape), strict=False))
    if margins is not None and margins.steps is not None:
        fields["thresholds"] = np.asarray(margins.steps.fitted)[:, 1:]
    return fields


def shape_of(fields: Mapping[str, Any]) -> Shape:
    """The inverse of :func:`margin_fields`."""
    return Shape(*(fields[name] for name in MARGIN_PARAMETERS))


@dataclass(frozen=True)
class ParameterTable:
    """A family's parameters for some columns and covariates."""

    family: Family
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    flexible: bool = False
    components: int = 0  # of a mixture; each has the family's parameters, along a leading axis
    level_counts: tuple[int, ...] = ()  # of each column, if some have levels and so thresholds

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter, in the order of the vector."""
        shares = {"proportions": _PROPORTIONS} if self.components else {}
        own = {**shares, **self.family.parameters, "coefficients": _COEFFICIENTS}
        own |= MARGIN_PARAMETERS if self.flexible else {}
        return own | ({"thresholds": _THRESHOLDS} if self.level_counts else {})

    def axes(self, name: str) -> tuple[tuple[str, ...], ...]:
        """The labels along each axis of a parameter."""
        if name == "coefficients":
            return self.covariate_names, self.names
        if name == "thresholds":  # the first lies at 0; threshold k lies above level k
            return self.names, tuple(map(str, range(1, max(FEW, *self.level_counts) - 1)))
        is_own = self.components and name not in MARGIN_PARAMETERS
        leading = (tuple(map(str, range(self.components))),) if is_own else ()
        return leading + (self.names,) * self.parameters[name].rank

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each parameter's shape."""
        return {name: tuple(map(len, self.axes(name))) for name in self.parameters}

    def is_symmetric(self, name: str) -> bool:
        """Whether a parameter is a symmetric matrix."""
        return name != "coefficients" and self.parameters[name].rank == 2

    @cached_property
    def _entries(self) -> dict[str, np.ndarray]:
        """Where a parameter has entries of its own: of a symmetric matrix, the upper triangle."""
        entries = {name: np.ones(shape, bool) for name, shape in self.shapes.items()}
        for name in filter(self.is_symmetric, entries):
            entries[name] = np.triu(entries[name], int(self.parameters[name].diagonal is None))
        if self.level_counts:
            entries["thresholds"] &= (
                np.arange(2, 2 + self.shapes["thresholds"][1]) < np.c_[list(self.level_counts)]
            )
        return entries

    def flatten(self, fields: Mapping[str, Any]) -> np.ndarray:
        """The vector of all parameters; leading axes of the fields are kept."""
        parts = [np.asarray(fields[name])[..., own] for name, own in self._entries.items()]
        return np.concatenate(parts, axis=-1)

    def unflatten(self, vector: np.ndarray, absent: float) -> Fields:
        """The inverse of :meth:`flatten`. A cell with no entry of its own is ``absent``."""
        fields, start = {}, 0
        for name, own in self._entries.items():
            field, values = np.full(own.shape, absent, vector.dtype), vector[start:][: own.sum()]
            field[own] = values
            if self.is_symmetric(name):
                field.swapaxes(-1, -2)[own] = values
            fields[name], start = field, start + len(values)
        return fields

    @cached_property
    def kinds(self) -> np.ndarray:
        """For each entry of the vector, the parameter that it belongs to."""
        return np.repeat(list(self._entries), [own.sum() for own in self._entries.values()])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """For each entry of the vector, a label such as ``skew[chloride]``."""
        labels = []
        for name, own in self._entries.items():
            for index in np.argwhere(own):
                inside = ", ".join(axis[i] for axis, i in zip(self.axes(name), index, strict=True))
                labels.append(f"{name.removesuffix('_matrix')}[{inside}]" if inside else name)
        return tuple(labels)

    @cached_property
    def ranges(self) -> Ranges:
        """The range of each entry of the vector."""
        distinct: list[Range] = []
        positions = {}
        for name, spec in self.parameters.items():
            positions[name] = np.full(self.shapes[name], len(distinct))
            distinct.append(spec.range)
            if spec.diagonal is not None:
                positions[name][..., np.eye(len(self.names), dtype=bool)] = len(distinct)
                distinct.append(spec.diagonal)
        return Ranges(tuple(distinct), self.flatten(positions))
