"""The thresholds of ordinal and binary columns, as in an ordered probit model.

Such a column, which the code calls *stepped*, shows only between which two thresholds a latent
variable Z lies. With its K levels numbered from 0, level k is seen if cₖ₋₁ < Z ≤ cₖ. The outermost
limits are ±∞, and c₀ = 0 because Z has a free location, so K − 2 thresholds are parameters.

The thresholds are a part: a fitted transformation between the family's distribution (that of Z) and
the data. The levels say nothing of Z's scale, skew or tail, so this module also holds those fixed.

In the methods, ``values`` and ``fields`` hold the free thresholds by name, in an array of shape (p,
most levels − 2), and ``position`` holds them on an unconstrained scale. All p columns have a row in
it, whose unused entries are *padding*. ``y`` has shape (p, rows).
The covariates (``x``, ``features``) play no role. ``namespace`` gives NumPy or ``jax.numpy`` to
suit its arguments.
"""

from typing import Self, cast

import numpy as np

from snth_jax.data.discrete import Discrete
from snth_jax.distributions.laws.base import pytree
from snth_jax.distributions.laws.discrete import Steps
from snth_jax.engine.points import Fields
from snth_jax.engine.settings import Held
from snth_jax.fitting.families.base import Family, Parameter
from snth_jax.fitting.parts.base import THRESHOLDS, Axes, Maps, Part
from snth_jax.fitting.parts.storage import Document, stored_discrete
from snth_jax.fitting.parts.units import Units
from snth_jax.special.arrays import AnyArray, namespace, on_host

NAME = "thresholds"
# The change in the log of a level's width for an optimiser's step of 1. A level with a quarter of
# the rows then has a curvature near 1.
_LOG_WIDTH_PER_STEP = 2.0


def _with_first(thresholds: AnyArray) -> AnyArray:
    """Prepend each column's first threshold, which lies at 0 and is not a parameter."""
    return namespace(thresholds).pad(thresholds, ((0, 0), (1, 0)))


@pytree
class Thresholds(Part):
    """The thresholds of all columns that have levels. Threshold k lies above level k.

    Each observation is an interval between two first guesses at the thresholds, and those limits
    stay the same throughout a fit. The part is the piecewise linear function that takes the guesses
    to the fitted thresholds. The optimiser moves the logs of the widths between thresholds, which
    keeps the thresholds in order.
    """

    levels: AnyArray  # (p, most levels): increasing, and then NaN
    guesses: AnyArray  # (p, most levels − 1): increasing from 0

    name = "thresholds"
    place = THRESHOLDS  # of all the parts, it lies nearest to the data
    # One parameter, which `fixed=` cannot hold.
    parameters = {NAME: Parameter(1, holds="nothing")}  # noqa: RUF012

    @classmethod
    def of(cls, discrete: Discrete | None) -> Self | None:
        """Make the part for these discrete columns; None if there are no thresholds to fit.

        There are none if no column has levels, or if random draws have replaced the levels.
        """
        if discrete is None or discrete.drawn or not discrete.counts.any():
            return None
        return cls(discrete.levels.T, discrete.cuts.T)

    @property
    def _is_used(self) -> AnyArray:
        """A mask of the free thresholds that have a level above them. The others are padding."""
        return namespace(self.levels).isfinite(self.levels[:, 2:])

    def _widths(self, values: Fields) -> AnyArray:
        """Return the distances between neighbouring thresholds, of shape (p, most levels − 2)."""
        return namespace(values[NAME]).diff(_with_first(values[NAME]))

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, None]:
        """Move the limits of the intervals from the guessed thresholds to the fitted ones."""
        xp = namespace(y, self.guesses, values[NAME])
        # These three have shape (inner levels, p, 1).
        guessed_widths = xp.diff(self.guesses).T[..., None]
        lower_limits = self.guesses.T[:-1, :, None]
        growth = self._widths(values).T[..., None] / guessed_widths - 1
        length_below_y = xp.clip(y[None] - lower_limits, 0, guessed_widths)
        # Each level's stretch moves y by the length of that level that lies below y. Only limits of
        # intervals move, so there is no Jacobian, which None stands for.
        return y + xp.sum(growth * length_below_y, axis=0), None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Add the step function from latent values to levels, as the last transformation.

        ``outer`` are the transformations that are not fitted, such as links and rounding to a grid.
        A stepped column has no bounds and no grid, so its step function can follow them.
        """
        level_counts = np.isfinite(self.levels).sum(axis=1)
        most_levels = level_counts.max()
        # A column with fewer levels repeats its highest, beyond thresholds at infinity.
        levels = np.nan_to_num(np.fmax.accumulate(self.levels[:, :most_levels], axis=1))
        thresholds = np.where(np.isnan(self.levels[:, 1:]), np.inf, _with_first(fields[NAME]))
        stepped_count = int(np.count_nonzero(level_counts))
        return *outer, Steps(levels, thresholds[:, : most_levels - 1], stepped_count)

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        numbers = range(1, self.guesses.shape[1])
        return {"column": names, "threshold": tuple(map(str, numbers))}

    def entries(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return a mask of the thresholds that are parameters, and not padding."""
        return cast(np.ndarray, self._is_used)

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        """Fill the padding with the guessed widths. The thresholds themselves have no units."""
        widths = np.where(self._is_used, self._widths(fields), np.diff(self.guesses))
        return {NAME: np.cumsum(widths, axis=1)}

    def neutral(self, size: int) -> Fields:
        """Return the thresholds at which the part is the identity, which are the guesses."""
        return {NAME: self.guesses[:, 1:]}

    def unbounded(self, values: Fields) -> Fields:
        """Return the log of each level's width, relative to its guessed width."""
        xp = namespace(values[NAME], self.guesses)
        return {NAME: xp.log(self._widths(values) / xp.diff(self.guesses))}

    def bounded(self, position: Fields) -> Fields:
        xp = namespace(position[NAME], self.guesses)
        guessed_widths = xp.diff(self.guesses)
        log_ratios = xp.where(self._is_used, position[NAME], 0)
        widths = guessed_widths * xp.exp(log_ratios)
        return {NAME: xp.cumsum(widths, axis=1)}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Add the optimiser's ``steps``, lengthened, to the logs of the widths.

        ``factor``, the Cholesky factor of the family's scatter matrix, has no effect here.
        """
        return super().moved(values, {NAME: _LOG_WIDTH_PER_STEP * steps[NAME]}, factor)

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> float:
        return 0.0

    def stored(self, fields: Fields) -> Document:
        """Return the part's entry in a model file, which calls the thresholds "cuts"."""
        return {"discrete": {"cuts": _with_first(fields[NAME]).T}}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields] | None:
        """Read the part. Its guesses are the fitted thresholds, so its values are neutral."""
        part = cls.of(stored_discrete(document))
        return None if part is None else (part, part.neutral(0))


def held_under_levels(held: Held, stepped: np.ndarray) -> Held:
    """Add to the held values those that columns with levels cannot identify.

    In each ``stepped`` column the skew and the tail are held at 0, and the latent variance at 1.
    The variance stays free where random draws have replaced the levels: such data have no
    thresholds, and do identify it.

    ``held`` has NaN for each free value, and its ``values`` are those of the parts. ``stepped`` is
    a mask of the columns.
    """
    if not stepped.any():
        return held
    # One tail for all columns, as the skew-t has, is identified by any column without levels.
    has_tail_per_column = len(held.tail) == len(stepped)
    is_tail_unidentified = stepped if has_tail_per_column else stepped.all()
    return held._replace(
        skew=on_host(np.where(stepped, 0, held.skew)),
        tail=on_host(np.where(is_tail_unidentified & np.isnan(held.tail), 0, held.tail)),
        unit_variance=on_host(stepped, float) if NAME in held.values else None,
    )


def unseen_in_levels(family: Family, stepped: np.ndarray) -> dict[str, np.ndarray | np.bool_]:
    """Return, by parameter, a mask of the family's entries that levels cannot identify.

    These are all the marginal parameters of a ``stepped`` column except its loc. A fit reports
    them as held.
    """
    # For a scalar parameter, a vector and a matrix.
    mask_by_rank = stepped.all(), stepped, np.diag(stepped)
    return {
        name: mask_by_rank[spec.rank] for name, spec in family.parameters.items() if name != "loc"
    }
