"""The layout of a model's parameters in one flat vector, with their labels and ranges.

A model's parameters are those of its family, such as SNTH, and those of its parts, which are the
fitted transformations between the family and the data. Most code holds them as *fields*: a dict of
arrays by name. Estimates, covariance matrices and summaries use the vector that is defined here.

A ``Parameter`` specifies one of them. Its ``rank`` is 0 for a number, 1 for a vector over the
columns, and 2 for a matrix. Its ``range`` is that of its entries, and a symmetric matrix has a
second range for its ``diagonal``, or None if that is always 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from snth_jax.fitting.families import ranges
from snth_jax.fitting.families.base import Family, Fields, Parameter
from snth_jax.fitting.families.ranges import Range, Ranges
from snth_jax.fitting.parts.base import CENTRE, SLOPES, SPREAD, Axes, Part
from snth_jax.fitting.parts.curves import Smooth
from snth_jax.fitting.parts.margins import Margins
from snth_jax.fitting.parts.proportions import Proportions

_PROPORTIONS = Parameter(0, ranges.SHARE)  # one number for each component of a mixture


@dataclass(frozen=True, eq=False)
class ParameterTable:
    """The parameters that a family and its parts have for some columns and covariates."""

    family: Family
    names: tuple[str, ...]  # of the columns
    covariate_names: tuple[str, ...]
    parts: tuple[Part, ...]  # from the family towards the data
    # The number of a mixture's components, or 0 for any other model. Each component has the
    # family's parameters, along a leading axis.
    components: int = 0

    @property
    def margins(self) -> Margins | None:
        """The part that ``margins=`` chose; None if the margins are plain."""
        return next((part for part in self.parts if isinstance(part, Margins)), None)

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        """The parts that hold the penalised terms of ``smooth=`` and ``spread=``."""
        return tuple(part for part in self.parts if isinstance(part, Smooth))

    @property
    def proportions(self) -> Proportions | None:
        """The part by which a mixture's proportions depend on covariates; None if they do not."""
        return next((part for part in self.parts if isinstance(part, Proportions)), None)

    @property
    def is_plain(self) -> bool:
        """Whether the model's only part is the regression slopes, which every model has."""
        return len(self.parts) == 1

    @property
    def is_nonlinear(self) -> bool:
        """Whether the covariates act through some part besides the linear regression."""
        # These are the places of the parts that make the scale or the location depend on them.
        return any(part.place in (SPREAD, CENTRE) for part in self.parts)

    @cached_property
    def part_of(self) -> dict[str, Part]:
        """The part that each parameter belongs to, for those that are not the family's."""
        # Model files rely on this order: the regression coefficients come first, and the parts that
        # stretch the data about the family's mean (`needs_middle`) come last.
        parts = sorted(self.parts, key=lambda part: (part.place != SLOPES, part.needs_middle))
        return {name: part for part in parts for name in part.parameters}

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter's specification by name, in the order of the vector."""
        of_mixture = {"proportions": _PROPORTIONS} if self.components else {}
        of_parts = {name: part.parameters[name] for name, part in self.part_of.items()}
        return {**of_mixture, **self.family.parameters, **of_parts}

    def named_axes(self, name: str) -> Axes:
        """Return the name of each axis of a parameter, with the labels along that axis."""
        if name in self.part_of:
            return self.part_of[name].axes(self.names, self.covariate_names)
        component_axis = {}
        if self.components:
            component_axis["component"] = tuple(map(str, range(self.components)))
        column_axes = ("column", "other_column")[: self.parameters[name].rank]
        return component_axis | dict.fromkeys(column_axes, self.names)

    def axes(self, name: str) -> tuple[tuple[str, ...], ...]:
        """Return the labels along each axis of a parameter."""
        return tuple(self.named_axes(name).values())

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter's array, by name."""
        return {name: tuple(map(len, self.axes(name))) for name in self.parameters}

    def is_symmetric(self, name: str) -> bool:
        """Return whether a parameter is a symmetric matrix."""
        return name not in self.part_of and self.parameters[name].rank == 2

    @cached_property
    def _entries(self) -> dict[str, np.ndarray]:
        """For each parameter, a mask of the entries of its array that the vector contains.

        Of a symmetric matrix these are the upper triangle, without the diagonal if that is 1 by
        definition.
        """
        masks = {name: np.ones(shape, bool) for name, shape in self.shapes.items()}
        for name in filter(self.is_symmetric, masks):
            has_unit_diagonal = self.parameters[name].diagonal is None
            masks[name] = np.triu(masks[name], int(has_unit_diagonal))
        for name, part in self.part_of.items():
            masks[name] = part.entries(self.shapes[name])  # all but any padding
        return masks

    def flatten(self, fields: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the vector of all parameters. Leading axes, such as one of draws, are kept."""
        pieces = [np.asarray(fields[name])[..., mask] for name, mask in self._entries.items()]
        return np.concatenate(pieces, axis=-1)

    def unflatten(self, vector: np.ndarray, absent: float) -> Fields:
        """Return a vector's parameters by name, which undoes :meth:`flatten`.

        Entries that the vector lacks, such as a correlation matrix's diagonal, become ``absent``.
        """
        fields: Fields = {}
        start = 0
        for name, mask in self._entries.items():
            field = np.full(mask.shape, absent, vector.dtype)
            values = vector[start:][: mask.sum()]
            field[mask] = values
            if self.is_symmetric(name):
                field.swapaxes(-1, -2)[mask] = values
            fields[name] = field
            start += len(values)
        return fields

    @cached_property
    def kinds(self) -> np.ndarray:
        """For each entry of the vector, the name of the parameter that it belongs to."""
        entry_counts = [mask.sum() for mask in self._entries.values()]
        return np.repeat(list(self._entries), entry_counts)

    @cached_property
    def readable(self) -> np.ndarray:
        """For each entry of the vector, whether a summary shows it."""
        masks = {name: np.ones(shape, bool) for name, shape in self.shapes.items()}
        for name, part in self.part_of.items():
            masks[name] = part.is_readable(self.shapes[name])  # not a spline's, for example
        return self.flatten(masks)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """For each entry of the vector, a label such as ``skew[chloride]``."""
        labels = []
        for name, mask in self._entries.items():
            for index in np.argwhere(mask):
                along_axes = zip(self.axes(name), index, strict=True)
                subscript = ", ".join(axis[position] for axis, position in along_axes)
                labels.append(f"{name.removesuffix('_matrix')}[{subscript}]" if subscript else name)
        return tuple(labels)

    @cached_property
    def ranges(self) -> Ranges:
        """The range of values that each entry of the vector may take."""
        listed_ranges: list[Range] = []
        positions = {}  # for each entry of each parameter, where its range is in that list
        for name, spec in self.parameters.items():
            positions[name] = np.full(self.shapes[name], len(listed_ranges))
            listed_ranges.append(spec.range)
            if spec.diagonal is not None:
                on_diagonal = np.eye(len(self.names), dtype=bool)
                positions[name][..., on_diagonal] = len(listed_ranges)
                listed_ranges.append(spec.diagonal)
        # The list of ranges, and for each entry of the vector its position in that list.
        return Ranges(tuple(listed_ranges), self.flatten(positions))
