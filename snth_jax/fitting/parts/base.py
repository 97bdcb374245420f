"""A part is one fitted map of the cells, with everything that there is to know about it.

    family's law  →  part  →  part  →  links, piles and grids  →  data

Searches, standard errors, posteriors and model files use parts only through this class.
"""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.mapped import ColumnMap
from snth_jax.engine.points import Fields
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts.storage import Document
from snth_jax.fitting.parts.units import Units
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import AnyArray

Axes = dict[str, tuple[str, ...]]  # the labels along each axis, by the name of that axis
Maps = tuple[ColumnMap, ...]  # from the family towards the data

KINDS: dict[str, type["Part"]] = {}  # by name; a subclass is listed as soon as it is defined

# Where a part stands, counted from the family. The recursions of a series come before all these.
# A part that follows the covariates changes the ``SPREAD`` or the ``CENTRE``.
SPREAD, CENTRE, SLOPES, MARGINS, THRESHOLDS = range(5)


class Part:
    """A subclass is a ``@pytree`` of constants, which stay as they are while it is fitted.

    Its parameters are not among its fields. Methods get them by name: as ``values`` in the
    engine's standardised units, and as ``fields`` in the data's own. By default a parameter may
    be any real number, and its prior is standard normal about its neutral value.
    """

    name: ClassVar[str]
    parameters: ClassVar[Mapping[str, Parameter]]
    place: ClassVar[int]
    in_plain_fit: ClassVar[bool] = False  # otherwise it is fitted from the optimum without it
    # Whether its values include "middle": the mean that the family would have without heavy tails.
    needs_middle: ClassVar[bool] = False
    # Whether it has :meth:`share_changes`. Its values then include a mixture's "log_shares".
    moves_shares: ClassVar[bool] = False
    # A part whose parameters are coefficients, of shape (features, columns), may be searched with
    # further features that are all 0. With few columns and rows it gets so many in all.
    usual_room: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            return
        if cls.name in KINDS and KINDS[cls.name].__module__.startswith("snth_jax."):
            raise TypeError(f"the name {cls.name!r} is taken by a part of snth_jax")
        KINDS[cls.name] = cls

    # What it does to cells.

    def to_base(
        self, values: Fields, y: AnyArray, features: AnyArray
    ) -> tuple[AnyArray, AnyArray | None]:
        """Take standardised cells (p, rows) towards the family, in NumPy or in JAX.

        The ``features`` are of shape (count, rows). It also returns the log of the map's slope,
        or None if that is 0.
        """
        raise NotImplementedError

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Add its map, for rows with covariates x, to those that lie nearer to the data."""
        raise NotImplementedError

    def share_changes(self, values: Fields, features: AnyArray) -> AnyArray:
        """Say what it adds to each component's log share in each row: (components, rows)."""
        raise NotImplementedError

    def features(self, x: np.ndarray) -> np.ndarray:
        """Compute what it needs to know of each row's covariates, of shape (rows, count)."""
        return x[:, :0]

    def feature_count(self, values: Fields) -> int:
        """How many :meth:`features` it has.

        Count them from its own constants or parameters: a search may widen another part's.
        """
        return 0

    def with_room(self, features: int) -> Self:
        """The part for so many features, of which its own come first. See ``usual_room``."""
        return self

    def zeros_with_room(self, features: int, size: int) -> Fields:
        """Coefficients of 0 for so many features, in a model of so many columns."""
        return dict.fromkeys(self.parameters, np.zeros((features, size)))

    # Its parameters.

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        """Label the axes that each of its parameters has."""
        return {"column": names}

    def entries(self, shape: tuple[int, ...]) -> np.ndarray:
        """Mark the entries of a parameter's array that mean something."""
        return np.ones(shape, bool)

    def is_readable(self, shape: tuple[int, ...]) -> np.ndarray:
        """Mark the entries that mean something one by one, and so belong in a summary."""
        return np.ones(shape, bool)

    @property
    def smoothed_away(self) -> float:
        """The effective degrees of freedom that its smoothing penalty removes."""
        return 0.0

    def checked_held(self, held: Fields, data: Observations) -> Fields:
        """Return what it must hold for these rows. It raises if ``held`` contradicts that."""
        return {}

    def to_data(self, fields: Fields, units: Units) -> Fields:
        """Return the fields that change from standardised units to the data's.

        By default those are the parameters ``in_units``, whose last axis runs over the columns.
        """
        return {name: fields[name] * units.spread for name in self._in_units}

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        """Undo :meth:`to_data`. NaN, which marks a free value among held ones, must stay NaN."""
        return {name: fields[name] / units.spread for name in self._in_units}

    @property
    def _in_units(self) -> list[str]:
        return [name for name, spec in self.parameters.items() if spec.in_units]

    def for_engine(self, units: Units) -> Self:
        """The part whose constants are in these units."""
        return self

    # How it is searched for.

    def neutral(self, size: int) -> Fields:
        """The values at which it leaves so many columns as they are."""
        return {name: np.full(size, spec.neutral) for name, spec in self.parameters.items()}

    def start(self, sample: Block, units: Units) -> Fields:
        """Guess its values from a sample of the cells that reach it."""
        return self.neutral(len(sample.y))

    def lifted(self, values: Fields) -> Fields:
        """Return the values that must be moved off a bound before a search can start there."""
        return {}

    def settled(self, values: Fields) -> Fields:
        """Return the values that a search has brought so near a bound that they belong on it."""
        return {}

    def unbounded(self, values: Fields) -> Fields:
        """Put each parameter on a scale that has no limits, and on which 0 is neutral."""
        return {name: values[name] - spec.neutral for name, spec in self.parameters.items()}

    def bounded(self, position: Fields) -> Fields:
        """Undo :meth:`unbounded`."""
        return {name: position[name] + spec.neutral for name, spec in self.parameters.items()}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Take the optimiser's steps from these values. ``factor`` is that of the family's Ω.

        A search is quickest if a step of 1 costs about half a nat for each row.
        """
        return self.bounded({name: at + steps[name] for name, at in self.unbounded(values).items()})

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        """The cost, in a fit of so many rows, that keeps it identified beside the family."""
        return weight * sum((at * at).sum() for at in self.unbounded(values).values())

    def log_prior(self, position: Fields) -> AnyArray:
        """The posterior's prior, up to a constant, as a density on the unbounded scales."""
        return -sum((position[name] ** 2).sum() for name in self.parameters) / 2

    def posterior_spreads(self, values: Fields, count: AnyArray) -> Fields:
        """Guess the posterior standard deviation, on the unbounded scale, of some parameters.

        Name those whose precision, from so many rows, depends strongly on the part's other
        parameters. NUTS moves them in units of this guess, which straightens the funnel.
        A guess may depend only on parameters that are not named, or the Jacobian would be wrong.
        """
        return {}

    def spared(self, held: Fields) -> int:
        """Count the effective degrees of freedom that ``shrink=True`` removes from it."""
        return 0

    # How it is saved.

    def stored(self, fields: Fields) -> Document:
        """Return its entries in a model file."""
        own = {"constants": dict(vars(self)), "fields": {k: fields[k] for k in self.parameters}}
        return {"parts": {self.name: own}}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields] | None:
        """Read the part and its fields from a model file; None if that has no such part."""
        if (own := document.get("parts", {}).get(cls.name)) is None:
            return None
        constants = {name: np.array(value, float) for name, value in own["constants"].items()}
        return cls(**constants), own["fields"]
