"""The interface of a family of distributions, such as the skew-t or SNTH (skew-normal-Tukey-h).

Fits, standard errors, summaries and model files use a family only through :class:`Family`. Nothing
outside a family's own module asks which family it has.

A family's parameters come in two shapes. ``params`` is the named tuple that its formulas take.
``fields`` is a dict by name, which also has the parameters that users see, such as a correlation
matrix beside its Cholesky factor. The engine, which is the optimiser, has a parameterisation of its
own, and the family's ``Form`` converts to that. There a row's *latent* value z, which is y − loc
with any Tukey-h transformation undone, has the density 2·φ(z; Ω)·Φ(slant·z) or its t analogue.
"""

import abc
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from snth_jax.distributions.laws.family import FamilyLaw
from snth_jax.engine.runtime.precision import precision
from snth_jax.fitting.families.ranges import REAL, Range
from snth_jax.kernels.forms import Form
from snth_jax.kernels.information import fisher_information

Fields = dict[str, np.ndarray]  # arrays by the names of their parameters


class Parameter(NamedTuple):
    """Describes one parameter: a number, a vector with an entry for each column, or a matrix.

    A family's matrices are symmetric. The parts, which are the fitted transformations of the data,
    describe their parameters this way too.
    """

    rank: int  # its number of axes: 0 for a number, 1 for a vector, 2 for a matrix
    range: Range = REAL  # the values that its entries may take; in a matrix, those off the diagonal
    diagonal: Range | None = None  # the range of a matrix's diagonal; None if that is always 1
    # Whether it scales with the data: entry i with column i, or entry (i, j) with columns i and j.
    in_units: bool = False
    # The values at which a user may fix it with ``fixed=``: any, only 0, or none at all.
    holds: Literal["anything", "zero", "nothing"] = "anything"
    neutral: float = 0.0  # for a part: the value at which it leaves the data as they are


def components_of(params: Any) -> list[Any]:
    """Split a mixture's named tuple of parameters into one for each component.

    A single distribution gives a list of one.
    """
    if params.loc.ndim == 1:
        return [params]
    by_component = zip(*params, strict=True)
    return list(map(params._make, by_component))


class Family(abc.ABC):
    """How a family's parameters are named, fixed and rescaled. The first of them is ``loc``.

    Methods take and return NumPy float64. Each family has its own class of ``params``.
    """

    name: str  # as users pass it in ``family=``
    title: str  # as summaries print it
    form: Form  # its density, as the engine uses it
    params_type: type[Any]  # the class of the named tuple
    parameters: Mapping[str, Parameter]  # as users see them, in the order of ``estimates``
    at_zero: tuple[str, ...] = ()  # parameters that the family itself fixes at 0
    # A fit needs so many more rows than columns: one for each parameter of a single column.
    spare_rows = 4
    # Whether its skewness or tails can bend towards tied values, so that a fit warns of many ties.
    minds_ties = True
    has_two_stage = False  # whether Mondal and Genton's two-stage estimator applies
    # Whether its likelihood is so cheap to compile that a fit of complete rows can also include the
    # code for missing values, and share its program with tables that have some.
    is_ready_for_holes = False

    @property
    def field_names(self) -> set[str]:
        """The keys of :meth:`fields`, which each component of a mixture has for itself."""
        return {*self.parameters, *self.params_type._fields}

    def params(self, fields: Mapping[str, Any]) -> Any:
        """Return the named tuple of parameters. An array without axes becomes a NumPy scalar."""
        return self.params_type(*(fields[name][()] for name in self.params_type._fields))

    def fields(self, params: Any) -> Fields:
        """Return the named tuple's entries by name, with every other entry of ``parameters``."""
        return {name: np.asarray(field) for name, field in params._asdict().items()}

    def field_changes(self, params: Any, change: Any) -> Fields:
        """Return the derivative of :meth:`fields` along ``change``, for the delta method.

        ``change`` is a named tuple like ``params``, which holds a direction in parameter space.
        """
        return self.fields(change)

    def stored_shapes(self, size: int) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the fields, by name, for a table of ``size`` columns."""
        return {name: (size,) * parameter.rank for name, parameter in self.parameters.items()}

    def rescaled(self, fields: Fields, spread: np.ndarray) -> Fields:
        """Return the fields for data whose columns are multiplied by the factors in ``spread``.

        Entries that have no units, or are not the family's, pass through.
        """
        factor_by_rank = [1.0, spread, np.outer(spread, spread)]
        with_units = {
            name: fields[name] * factor_by_rank[parameter.rank]
            for name, parameter in self.parameters.items()
            if parameter.in_units
        }
        return fields | with_units

    def needs_own_coordinates(self, held: Fields) -> bool:
        """Whether the optimiser must work in the family's own parameters to fix these values.

        NaN in ``held`` marks a free parameter.
        """
        return False

    def information(self, params: Any) -> np.ndarray:
        """Return the expected Fisher information of one complete row."""
        with precision():  # float64, whatever the user's JAX settings are
            return np.asarray(fisher_information(params))

    @abc.abstractmethod
    def law(self, params: Any) -> FamilyLaw:
        """Return the distribution with these parameters, for densities, quantiles and draws."""

    @abc.abstractmethod
    def held(self, fields: Fields) -> Fields:
        """Return fixed values by the engine's names: any of scale, skew, tail and correlation.

        ``fields`` has them by the family's names. NaN marks a free parameter in both.
        """

    @abc.abstractmethod
    def latent_variances(self, fields: Fields) -> np.ndarray:
        """Return the diagonal of the engine's scale matrix Ω; in a mixture, for each component."""

    @abc.abstractmethod
    def scales(self, fields: Fields) -> np.ndarray:
        """Return each column's scale, which shrinks to 0 where the likelihood is unbounded."""

    @abc.abstractmethod
    def log_distance_tail(self, params: Any, distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the log-probability of a squared Mahalanobis distance larger than ``distance``.

        The distance is zᵀΩ⁻¹z for a row's latent value z, and ``cells`` is how many of the row's
        values it covers. Both have an entry for each row, and the result is each row's log p-value
        as an outlier.
        """
