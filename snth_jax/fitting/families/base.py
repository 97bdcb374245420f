"""What a family supplies. Nothing outside a family's module asks which family it has."""

import abc
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from snth_jax.distributions.laws.family import FamilyLaw
from snth_jax.engine.runtime.precision import precision
from snth_jax.fitting.families.ranges import REAL, Range
from snth_jax.kernels.forms import Form
from snth_jax.kernels.information import fisher_information

Fields = dict[str, np.ndarray]  # parameter name -> array


class Parameter(NamedTuple):
    """A number, a vector with one entry for each column, or a symmetric matrix."""

    rank: int
    range: Range = REAL
    diagonal: Range | None = None  # of a matrix; None where it is 1 by definition
    in_units: bool = False  # whether each index brings a factor of its column's unit
    holds: Literal["anything", "zero", "nothing"] = "anything"  # what ``fixed=`` may ask
    neutral: float = 0.0  # of a part: the value at which it leaves the cells as they are


def components_of(params: Any) -> list[Any]:
    """Split a mixture's named tuple into those of its components. A single law has one."""
    return [params] if params.loc.ndim == 1 else list(map(params._make, zip(*params, strict=True)))


class Family(abc.ABC):
    """How a family's parameters are named, held and scaled. The first of them is ``loc``.

    Methods take and return NumPy float64.
    """

    name: str
    title: str
    form: Form
    params_type: Any  # a named tuple
    parameters: Mapping[str, Parameter]  # as users see them, in the order of ``estimates``
    at_zero: tuple[str, ...] = ()  # parameters that the family itself holds at 0
    spare_rows = 4  # it needs so many more rows than columns: one for each parameter of a margin
    minds_ties = True  # whether its shape can bend towards tied values
    has_two_stage = False
    is_ready_for_holes = False  # whether its kernel is cheap enough to compile twice, just in case

    @property
    def field_names(self) -> set[str]:
        """The keys of :meth:`fields`, which each component of a mixture has for itself."""
        return {*self.parameters, *self.params_type._fields}

    def params(self, fields: Mapping[str, Any]) -> Any:
        """The named tuple of parameters."""
        return self.params_type(*(fields[name][()] for name in self.params_type._fields))

    def fields(self, params: Any) -> Fields:
        """The tuple's fields, and every other entry of ``parameters``."""
        return {name: np.asarray(field) for name, field in params._asdict().items()}

    def field_changes(self, params: Any, change: Any) -> Fields:
        """The derivative of :meth:`fields`, in the direction of ``change``."""
        return self.fields(change)

    def stored_shapes(self, size: int) -> dict[str, tuple[int, ...]]:
        """The shapes of the tuple's fields."""
        return {name: (size,) * spec.rank for name, spec in self.parameters.items()}

    def rescaled(self, fields: Fields, spread: np.ndarray) -> Fields:
        """The fields when each column is multiplied by its ``spread``; others pass through."""
        factors = [1.0, spread, np.outer(spread, spread)]
        in_units = {name: spec for name, spec in self.parameters.items() if spec.in_units}
        return fields | {name: fields[name] * factors[s.rank] for name, s in in_units.items()}

    def needs_own_coordinates(self, held: Fields) -> bool:
        """Whether the engine's usual coordinates cannot hold these values."""
        return False

    def information(self, params: Any) -> np.ndarray:
        """The expected information of one complete row."""
        with precision():
            return np.asarray(fisher_information(params))

    @abc.abstractmethod
    def law(self, params: Any) -> FamilyLaw:
        """The law with these parameters, which answers every question about rows."""

    @abc.abstractmethod
    def held(self, fields: Fields) -> Fields:
        """Held values as the engine names them: any of scale, skew, tail and correlation."""

    @abc.abstractmethod
    def latent_variances(self, fields: Fields) -> np.ndarray:
        """The diagonal of the engine's Ω; of a mixture, for each component."""

    @abc.abstractmethod
    def scales(self, fields: Fields) -> np.ndarray:
        """Each column's scale, which shrinks to 0 where the likelihood is unbounded."""

    @abc.abstractmethod
    def log_distance_tail(self, params: Any, distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The log-probability of a larger squared latent distance over so many cells."""
