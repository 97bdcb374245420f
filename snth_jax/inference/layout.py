"""The order of a family's parameters in vectors and matrices, and their labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from snth_jax.kernels.params import Params
from snth_jax.kernels.skew_t import SkewTParams

Fields = dict[str, np.ndarray]  # parameter name -> array
FAMILIES = ("normal", "skew-normal", "skew-t", "snth")


class Layout(NamedTuple):
    """A family's parameters for some columns and covariates."""

    family: str
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each parameter's shape, in their order."""
        p = len(self.names)
        shapes: dict[str, tuple[int, ...]]
        if self.family == "skew-t":
            shapes = {"loc": (p,), "scale_matrix": (p, p), "slant": (p,), "df": ()}
        else:
            shapes = dict.fromkeys(("loc", "scale", "skew", "tail"), (p,))
            shapes["correlation_matrix"] = (p, p)
        return shapes | {"coefficients": (len(self.covariate_names), p)}

    def _entries(self, name: str) -> np.ndarray:
        """Where a parameter has entries of its own: of a symmetric matrix, the upper triangle."""
        everywhere = np.ones(self.shapes[name], bool)
        offset = {"correlation_matrix": 1, "scale_matrix": 0}.get(name)
        return everywhere if offset is None else np.triu(everywhere, offset)

    def flatten(self, fields: Mapping[str, Any]) -> np.ndarray:
        """The vector of all parameters; leading axes of the fields are kept."""
        parts = [np.asarray(fields[name])[..., self._entries(name)] for name in self.shapes]
        return np.concatenate(parts, axis=-1)

    def unflatten(self, vector: np.ndarray, diagonal: float) -> Fields:
        """The inverse of :meth:`flatten`, with this ``diagonal`` in a correlation matrix."""
        fields, start = {}, 0
        for name, shape in self.shapes.items():
            entries, field = self._entries(name), np.full(shape, diagonal, vector.dtype)
            values = vector[start : start + entries.sum()]
            field[entries] = values
            if name.endswith("matrix"):
                field.T[entries] = values
            fields[name], start = field, start + len(values)
        return fields

    @property
    def kinds(self) -> np.ndarray:
        """For each entry of the vector, the parameter that it belongs to."""
        return np.repeat(list(self.shapes), [self._entries(name).sum() for name in self.shapes])

    @property
    def labels(self) -> tuple[str, ...]:
        """For each entry of the vector, a label such as ``skew[chloride]``."""
        labels = []
        for name in self.shapes:
            first = self.covariate_names if name == "coefficients" else self.names
            for index in np.argwhere(self._entries(name)):
                inside = ", ".join(
                    axis[i] for axis, i in zip((first, self.names), index, strict=False)
                )
                labels.append(f"{name.removesuffix('_matrix')}[{inside}]" if inside else name)
        return tuple(labels)

    @property
    def positive(self) -> np.ndarray:
        """Which entries are scales or variances."""
        fields = {name: np.full(shape, name == "scale") for name, shape in self.shapes.items()}
        return self.flatten(fields | {"scale_matrix": np.eye(len(self.names), dtype=bool)})


def fields_of(params: Params | SkewTParams, coefficients: np.ndarray) -> Fields:
    """Parameters by the names of a :class:`Layout`."""
    fields = params._asdict() | {"coefficients": coefficients}
    if isinstance(params, Params):
        fields["correlation_matrix"] = params.correlation_matrix
    return {name: np.asarray(field) for name, field in fields.items()}
