"""The order of a model's parameters in vectors and matrices, their labels and their ranges."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from snth_jax.fitting.families import ranges
from snth_jax.fitting.families.base import Family, Fields, Parameter
from snth_jax.fitting.families.ranges import Range, Ranges
from snth_jax.fitting.parts.base import CENTRE, SLOPES, SPREAD, Axes, Part
from snth_jax.fitting.parts.curves import Smooth
from snth_jax.fitting.parts.margins import Margins
from snth_jax.fitting.parts.proportions import Proportions

_PROPORTIONS = Parameter(0, ranges.SHARE)


@dataclass(frozen=True, eq=False)
class ParameterTable:
    """The parameters that a family and its parts have for some columns and covariates."""

    family: Family
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    parts: tuple[Part, ...]  # from the family towards the data
    components: int = 0  # of a mixture; each has the family's parameters, along a leading axis

    @property
    def margins(self) -> Margins | None:
        """The part that ``margins=`` chose; None if they are plain."""
        return next((part for part in self.parts if isinstance(part, Margins)), None)

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        """The parts of ``smooth=`` and ``spread=``."""
        return tuple(part for part in self.parts if isinstance(part, Smooth))

    @property
    def proportions(self) -> Proportions | None:
        """The part by which a mixture's proportions follow the covariates, if they do."""
        return next((part for part in self.parts if isinstance(part, Proportions)), None)

    @property
    def is_plain(self) -> bool:
        """Whether it has no part but the slopes."""
        return len(self.parts) == 1

    @property
    def is_nonlinear(self) -> bool:
        """Whether the covariates act through some part besides their straight lines."""
        return any(part.place in (SPREAD, CENTRE) for part in self.parts)

    @cached_property
    def part_of(self) -> dict[str, Part]:
        """For each parameter that is not the family's, the part that it belongs to."""
        # Model files rely on this order, in which the coefficients come first.
        parts = sorted(self.parts, key=lambda part: (part.place != SLOPES, part.needs_middle))
        return {name: part for part in parts for name in part.parameters}

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter, in the order of the vector."""
        shares = {"proportions": _PROPORTIONS} if self.components else {}
        of_parts = {name: part.parameters[name] for name, part in self.part_of.items()}
        return {**shares, **self.family.parameters, **of_parts}

    def named_axes(self, name: str) -> Axes:
        """The name of each axis of a parameter, with the labels along it."""
        if name in self.part_of:
            return self.part_of[name].axes(self.names, self.covariate_names)
        leading = {"component": tuple(map(str, range(self.components)))} if self.components else {}
        own = ("column", "other_column")[: self.parameters[name].rank]
        return leading | dict.fromkeys(own, self.names)

    def axes(self, name: str) -> tuple[tuple[str, ...], ...]:
        """The labels along each axis of a parameter."""
        return tuple(self.named_axes(name).values())

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each parameter's shape."""
        return {name: tuple(map(len, self.axes(name))) for name in self.parameters}

    def is_symmetric(self, name: str) -> bool:
        """Whether a parameter is a symmetric matrix."""
        return name not in self.part_of and self.parameters[name].rank == 2

    @cached_property
    def _entries(self) -> dict[str, np.ndarray]:
        """Where a parameter has entries of its own: of a symmetric matrix, the upper triangle."""
        entries = {name: np.ones(shape, bool) for name, shape in self.shapes.items()}
        for name in filter(self.is_symmetric, entries):
            entries[name] = np.triu(entries[name], int(self.parameters[name].diagonal is None))
        return entries | {k: part.entries(self.shapes[k]) for k, part in self.part_of.items()}

    def flatten(self, fields: Mapping[str, Any]) -> np.ndarray:
        """The vector of all parameters; leading axes of the fields are kept."""
        each = [np.asarray(fields[name])[..., own] for name, own in self._entries.items()]
        return np.concatenate(each, axis=-1)

    def unflatten(self, vector: np.ndarray, absent: float) -> Fields:
        """The inverse of :meth:`flatten`. A cell with no entry of its own is ``absent``."""
        fields, start = {}, 0
        for name, own in self._entries.items():
            field = np.full(own.shape, absent, vector.dtype)
            values = vector[start:][: own.sum()]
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
    def readable(self) -> np.ndarray:
        """For each entry of the vector, whether a summary shows it."""
        marks = {name: np.ones(shape, bool) for name, shape in self.shapes.items()}
        return self.flatten(
            marks | {k: p.is_readable(self.shapes[k]) for k, p in self.part_of.items()}
        )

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
