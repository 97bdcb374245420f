"""The base class of a part, which is one fitted transformation of a model's columns.

    family's distribution  →  part  →  part  →  links, point masses and grids  →  data

The family, such as SNTH or the skew-t, is called the *base*. A part holds all that there is to know
about its transformation: the formula in both directions, the parameters' names and ranges, their
starting values, penalty and prior, and their entries in a model file. The optimiser, standard
errors, posteriors and model files use parts only through this class.

Throughout, p is the number of columns, and the *engine* is the optimiser, which works on
standardised columns (see ``units.py``).

A *link* is the logarithm or logit of a bounded column, and a *grid* rounds a column to its steps. A
part's *features* are the columns of its design matrix, which it makes from the covariates.
"""

from collections.abc import Mapping
from typing import ClassVar, Self, cast

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.engine.points import Fields
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts.storage import Document
from snth_jax.fitting.parts.units import Units
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import AnyArray

Axes = dict[str, tuple[str, ...]]  # the labels along each axis of an array, by the axis's name
Maps = tuple[ColumnMap, ...]  # transformations, in order from the family towards the data

# Every kind of part, by its name. A subclass is listed as soon as it is defined.
KINDS: dict[str, type["Part"]] = {}

# The places at which a part can stand, counted from the family. The GJR-GARCH and DCC parts of a
# time series come before all of these. Then come the covariates' effects on the scale (``SPREAD``),
# their smooth (``CENTRE``) and linear (``SLOPES``) effects on the location, the flexible margins
# that reshape each column, and the thresholds between an ordinal column's levels.
SPREAD, CENTRE, SLOPES, MARGINS, THRESHOLDS = range(5)


class Part:
    """One fitted transformation of the columns.

    A subclass is a ``@pytree`` dataclass of constants, which do not change while it is fitted. Its
    parameters are not stored on it. Methods receive them in a dict by name, which is called
    ``values`` in the engine's standardised units, ``fields`` in the data's units, and ``position``
    on the unconstrained scale of :meth:`unbounded`.

    A parameter's *neutral* value is the one at which the part is the identity. By default a
    parameter may be any real number, and its prior is standard normal about its neutral value.
    """

    name: ClassVar[str]  # identifies it in a model, and in model files
    parameters: ClassVar[Mapping[str, Parameter]]  # each one's rank, range and neutral value
    place: ClassVar[int]  # one of the places above
    # Whether it is fitted from the first stage on. If not, the model is first fitted without it
    # (the "plain" fit), and that optimum starts the fit with it.
    in_plain_fit: ClassVar[bool] = False
    # Whether its values include "middle": the mean that the family would have without heavy tails.
    needs_middle: ClassVar[bool] = False
    # Whether it has :meth:`share_changes`. Its values then include a mixture's "log_shares".
    moves_shares: ClassVar[bool] = False
    # If its parameters are coefficients of shape (features, columns), its design may be padded with
    # features that are all 0, so that many fits share one compiled program. This is the padded
    # number of features for a table with few columns and rows; 0 means that it is never padded.
    usual_room: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        """List a named subclass in ``KINDS``, so that ``margins=`` and model files can find it."""
        if "name" not in vars(cls):
            return
        if cls.name in KINDS and KINDS[cls.name].__module__.startswith("snth_jax."):
            raise TypeError(f"the name {cls.name!r} is taken by a part of snth_jax")
        KINDS[cls.name] = cls

    # The transformation.

    def to_base(
        self, values: Fields, y: AnyArray, features: AnyArray
    ) -> tuple[AnyArray, AnyArray | None]:
        """Transform standardised observations towards the family, in NumPy or in JAX.

        ``y`` has shape (p, rows), and ``features`` has shape (features, rows). The result is the
        transformed ``y`` and the log of the transformation's derivative, or None if that log is 0.
        """
        raise NotImplementedError

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Return the ``outer`` transformations, which lie nearer the data, with this one added.

        The fitted distribution is composed of these. ``x`` holds the rows' covariates; None asks
        for the distribution without any effect of the covariates.
        """
        raise NotImplementedError

    def share_changes(self, values: Fields, features: AnyArray) -> AnyArray:
        """Return what is added to a mixture's log proportions, of shape (components, rows)."""
        raise NotImplementedError

    def features(self, x: np.ndarray) -> np.ndarray:
        """Return the part's design matrix for the covariates ``x``, of shape (rows, features)."""
        return x[:, :0]

    def feature_count(self, values: Fields) -> int:
        """Return the number of columns in the part's design matrix.

        Count them from this part's constants or parameters, since another part's may be padded.
        """
        return 0

    def with_room(self, features: int) -> Self:
        """Return the part padded to this many features, the real ones first. See ``usual_room``."""
        return self

    def zeros_with_room(self, features: int, size: int) -> Fields:
        """Return coefficients of 0 for this many features and ``size`` columns."""
        return dict.fromkeys(self.parameters, np.zeros((features, size)))

    # The parameters.

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        """Return the names and labels of the axes that each of its parameters has."""
        return {"column": names}

    def entries(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return a mask of the entries of a parameter's array that are in use, and not padding."""
        return np.ones(shape, bool)

    def is_readable(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return a mask of the entries that can be interpreted singly, which a summary shows."""
        return np.ones(shape, bool)

    @property
    def smoothed_away(self) -> float:
        """The effective degrees of freedom that the part's smoothing penalty removes."""
        return 0.0

    def checked_held(self, held: Fields, data: Observations) -> Fields:
        """Return the values at which its parameters must be held for these data; NaN where free.

        ``held`` is what the user has fixed. A ValueError is raised if that contradicts them.
        """
        return {}

    def to_data(self, fields: Fields, units: Units) -> Fields:
        """Convert parameters from standardised units to the data's, and return those that change.

        By default these are the parameters declared ``in_units``, whose last axis is the columns'.
        """
        # `units.spread` is the scale by which each column was divided.
        return {name: fields[name] * units.spread for name in self._names_in_units}

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        """Undo :meth:`to_data`. NaN, which marks a free value among held ones, must stay NaN."""
        return {name: fields[name] / units.spread for name in self._names_in_units}

    @property
    def _names_in_units(self) -> list[str]:
        """The names of the parameters that are measured in the units of their columns."""
        return [name for name, spec in self.parameters.items() if spec.in_units]

    def for_engine(self, units: Units) -> Self:
        """Return the part with its constants converted to these standardised units."""
        return self

    # Optimisation and sampling.

    def neutral(self, size: int) -> Fields:
        """Return the values at which the part is the identity on ``size`` columns."""
        return {name: np.full(size, spec.neutral) for name, spec in self.parameters.items()}

    def start(self, sample: Block, units: Units) -> Fields:
        """Return starting values from a sample that has passed the parts nearer to the data."""
        return self.neutral(len(sample.y))

    def lifted(self, values: Fields) -> Fields:
        """Return values just inside the bounds, for a start that would be stuck on one of them."""
        return {}

    def settled(self, values: Fields) -> Fields:
        """Return new values for parameters that ended so near a bound that they belong on it."""
        return {}

    def unbounded(self, values: Fields) -> Fields:
        """Return each parameter on an unconstrained scale, on which 0 is its neutral value."""
        return {name: values[name] - spec.neutral for name, spec in self.parameters.items()}

    def bounded(self, position: Fields) -> Fields:
        """Return the parameters' values at an unconstrained position: undo :meth:`unbounded`."""
        return {name: position[name] + spec.neutral for name, spec in self.parameters.items()}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Return the values that the optimiser reaches by taking ``steps`` from ``values``.

        ``factor`` is the Cholesky factor of the family's scatter matrix Ω. The optimiser is
        quickest if a step of 1 lowers the log-likelihood by about ½ for each row.
        """
        position = self.unbounded(values)
        new_position = {name: origin + steps[name] for name, origin in position.items()}
        return self.bounded(new_position)

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray | float:
        """Return the penalty, in a fit of ``count`` rows, that keeps the part identified.

        The default is a ridge penalty of this ``weight`` on the unconstrained scale.
        """
        position = self.unbounded(values)
        return weight * sum((array * array).sum() for array in position.values())

    def log_prior(self, position: Fields) -> AnyArray:
        """Return a posterior's log prior density on the unconstrained scale, up to a constant."""
        sum_of_squares = sum((position[name] ** 2).sum() for name in self.parameters)
        return cast(AnyArray, -sum_of_squares / 2)

    def posterior_spreads(self, values: Fields, count: AnyArray) -> Fields:
        """Guess the posterior standard deviation, on the unconstrained scale, of some parameters.

        Name those whose precision, given ``count`` rows, depends strongly on the part's other
        parameters. NUTS moves them in units of this guess, which straightens the funnel.
        A guess may depend only on parameters that are not named, or the Jacobian would be wrong.
        """
        return {}

    def spared(self, held: Fields) -> int:
        """Return the effective degrees of freedom that ``shrink=True`` removes from the part.

        ``held`` has the held values of the parameters, with NaN for the free ones.
        """
        return 0

    # Model files.

    def stored(self, fields: Fields) -> Document:
        """Return the part's entries in a model file: its constants and its estimates."""
        constants = dict(vars(self))
        estimates = {name: fields[name] for name in self.parameters}
        return {"parts": {self.name: {"constants": constants, "fields": estimates}}}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields] | None:
        """Read the part and its estimates from a model file; None if the file has no such part."""
        entry = document.get("parts", {}).get(cls.name)
        if entry is None:
            return None
        constants = {name: np.array(value, float) for name, value in entry["constants"].items()}
        return cls(**constants), entry["fields"]
