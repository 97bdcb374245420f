"""The kind of part that ``margins=`` chooses: an increasing map that reshapes each column."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import Sides, pytree
from snth_jax.distributions.laws.bounds import reshaped, unreshaped
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.engine.points import Fields
from snth_jax.fitting.parts.base import MARGINS, Maps, Part
from snth_jax.public import stored
from snth_jax.special.arrays import AnyArray
from snth_jax.special.elementary import logarithm


@pytree
class Margins(Part):
    """Reshapes each standardised column, or its logarithm or logit where it has bounds.

    A subclass names its parameters, each with one entry for a column, and supplies the three
    methods that raise here. Their formulas work entry by entry, in NumPy and in JAX.
    """

    center: AnyArray  # of each column, on its link's scale
    spread: AnyArray

    place = MARGINS

    @classmethod
    def about(cls, center: np.ndarray, spread: np.ndarray, links: np.ndarray) -> Self:
        """Make the part for columns with this centre and spread, between these ``links`` (2, p)."""
        return cls(center, spread)

    def reshape(self, values: Fields, w: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Map the whole line onto itself, from the data towards the family; and give the slope."""
        raise NotImplementedError

    def unreshape(self, values: Fields, x: AnyArray) -> AnyArray:
        """Undo :meth:`reshape`."""
        raise NotImplementedError

    def tail_indices(self, values: Fields, indices: Sides) -> Sides:
        """Given the orders from which the family's moments diverge, return those of the data."""
        raise NotImplementedError

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        own = self, {name: values[name] for name in self.parameters}
        part, values = jax.tree.map(lambda a: a[:, None], own)
        y, slope = part.reshape(values, y)
        return y, logarithm(slope)

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        return Reshaping(self, {name: fields[name] for name in self.parameters}), *outer

    def checked_held(self, held: Fields, data: Observations) -> Fields:
        """A column with levels has no shape to fit."""
        for name, spec in self.parameters.items():
            if np.any(np.abs(held[name][data.stepped] - spec.neutral) > 0):
                raise ValueError(
                    f"fixed[{name!r}] must be {spec.neutral:g} in a column that has levels"
                )
        return {k: np.where(data.stepped, s.neutral, held[k]) for k, s in self.parameters.items()}


@stored
@pytree
class Reshaping(ColumnMap):
    """The map that fitted :class:`Margins` are in a law."""

    part: Margins
    values: Fields

    def _about_center(
        self, outer: Callable[..., Any], inner: Callable[..., Any], y: AnyArray
    ) -> Any:
        return outer(partial(inner, self.values), self.part.center, self.part.spread, y)

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self._about_center(reshaped, self.part.reshape, y)

    def to_data(self, x: AnyArray) -> AnyArray:
        return self._about_center(unreshaped, self.part.unreshape, x)

    def tail_indices(self, indices: Sides) -> Sides:
        return self.part.tail_indices(self.values, indices)
