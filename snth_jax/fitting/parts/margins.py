"""The base class for what ``margins=`` chooses: a fitted increasing transformation of each column.

:class:`Margins` is the part that the optimiser fits, and :class:`Reshaping` is the transformation
that it becomes in the fitted distribution. In both, *base* means the scale of the family, such as
SNTH, as opposed to that of the data. For a value y, after its link if the column has bounds,

    base value = center + spread · reshape((y − center)/spread).

A *part* is one of a model's fitted transformations. Its parameters are not stored on it, but are
passed as a dict of arrays by name, which is called ``values`` or ``fields``.
"""

from functools import partial
from typing import Self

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
    """Transforms each standardised column, after its link (a logarithm or logit) if it has bounds.

    A subclass names its parameters, each of which has one entry per column, and supplies the three
    methods that raise here. Their formulas must work entry by entry, in NumPy and in JAX.
    """

    # The location and scale that standardise each column, after its link.
    center: AnyArray
    spread: AnyArray

    place = MARGINS  # among the parts, it lies nearer to the data than the regression does

    @classmethod
    def about(cls, center: np.ndarray, spread: np.ndarray, links: np.ndarray) -> Self:
        """Make the part for columns with this location and scale.

        ``links``, of shape (2, p), are the bounds of each column's link; infinite if it has none.
        """
        return cls(center, spread)

    def reshape(self, values: Fields, w: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Transform standardised data ``w`` towards the family; also return the derivative.

        The transformation must be increasing, and take the whole real line onto itself.
        """
        raise NotImplementedError

    def unreshape(self, values: Fields, x: AnyArray) -> AnyArray:
        """Transform ``x`` from the family towards the data: the inverse of :meth:`reshape`."""
        raise NotImplementedError

    def tail_indices(self, values: Fields, indices: Sides) -> Sides:
        """Return the data's left and right tail indices, given those of the family.

        A tail index is the order from which the moments diverge.
        """
        raise NotImplementedError

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Transform standardised ``y`` (p, rows) towards the family; also give the log derivative.

        ``features``, the design matrix of a part that depends on covariates, is not needed.
        """
        values = {name: values[name] for name in self.parameters}
        # The constants and the parameters get shape (p, 1), to broadcast against y of (p, rows).
        part, values = jax.tree.map(lambda array: array[:, None], (self, values))
        y, derivative = part.reshape(values, y)
        return y, logarithm(derivative)

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Put this transformation before the ``outer`` ones, which lie nearer to the data.

        It is the same whatever the covariates ``x`` are.
        """
        return Reshaping(self, {name: fields[name] for name in self.parameters}), *outer

    def checked_held(self, held: Fields, data: Observations) -> Fields:
        """Hold the transformation at the identity in columns with levels, which have no shape.

        Such ordinal columns are ``data.stepped``, and a parameter's ``neutral`` value gives the
        identity. ``held`` has the values that the user has fixed, with NaN where free.
        """
        for name, spec in self.parameters.items():
            if np.any(np.abs(held[name][data.stepped] - spec.neutral) > 0):
                raise ValueError(
                    f"fixed[{name!r}] must be {spec.neutral:g} in a column that has levels"
                )
        return {
            name: np.where(data.stepped, spec.neutral, held[name])
            for name, spec in self.parameters.items()
        }


@stored  # pickles refer to the class by a name that does not depend on this module's path
@pytree
class Reshaping(ColumnMap):
    """Fitted :class:`Margins`, as a transformation of a distribution in the data's units.

    It standardises each column, applies the part's formula, and undoes the standardisation.
    """

    part: Margins
    values: Fields  # the part's estimates

    def to_base(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return ``y`` on the family's scale, and the log of the derivative."""
        formula = partial(self.part.reshape, self.values)
        return reshaped(formula, self.part.center, self.part.spread, y)

    def to_data(self, x: AnyArray) -> AnyArray:
        formula = partial(self.part.unreshape, self.values)
        return unreshaped(formula, self.part.center, self.part.spread, x)

    def tail_indices(self, indices: Sides) -> Sides:
        return self.part.tail_indices(self.values, indices)
