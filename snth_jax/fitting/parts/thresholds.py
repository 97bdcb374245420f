"""The part that cuts a column into its levels, and what levels leave unknown of that column."""

from typing import Self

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
_GAP_REACH = 2.0  # a level with a quarter of the rows then has a curvature near 1


def _with_first(thresholds: AnyArray) -> AnyArray:
    """The first threshold lies at 0, and is no parameter."""
    return namespace(thresholds).pad(thresholds, ((0, 0), (1, 0)))


@pytree
class Thresholds(Part):
    """Threshold k lies above level k. The gaps between thresholds move by proportion.

    The cells' ends lie on first guesses at the thresholds, and stay there throughout a fit. The
    part is the broken line that takes those guesses to the fitted values.
    """

    levels: AnyArray  # (p, most), rising, and then NaN
    guesses: AnyArray  # (p, most − 1), rising from 0

    name = "thresholds"
    place = THRESHOLDS
    parameters = {NAME: Parameter(1, holds="nothing")}  # noqa: RUF012

    @classmethod
    def of(cls, discrete: Discrete | None) -> Self | None:
        """Make the part for rows with these discrete columns; None if they have no levels."""
        if discrete is None or discrete.drawn or not discrete.counts.any():
            return None
        return cls(discrete.levels.T, discrete.cuts.T)

    @property
    def _is_used(self) -> AnyArray:
        """Which of the parameter's entries have a level above them."""
        return namespace(self.levels).isfinite(self.levels[:, 2:])

    def _gaps(self, values: Fields) -> AnyArray:
        return namespace(values[NAME]).diff(_with_first(values[NAME]))

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, None]:
        xp = namespace(y, self.guesses, values[NAME])
        guessed = xp.diff(self.guesses).T[..., None]
        starts = self.guesses.T[:-1, :, None]
        growth = self._gaps(values).T[..., None] / guessed - 1
        return y + xp.sum(growth * xp.clip(y[None] - starts, 0, guessed), axis=0), None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        counts = np.isfinite(self.levels).sum(axis=1)
        levels = np.nan_to_num(np.fmax.accumulate(self.levels[:, : counts.max()], axis=1))
        own = np.where(np.isnan(self.levels[:, 1:]), np.inf, _with_first(fields[NAME]))
        return *outer, Steps(levels, own[:, : counts.max() - 1], int(np.count_nonzero(counts)))

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        return {"column": names, "threshold": tuple(map(str, range(1, self.guesses.shape[1])))}

    def entries(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._is_used

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        """Entries without a level above them keep the gaps of their guesses."""
        gaps = np.where(self._is_used, self._gaps(fields), np.diff(self.guesses))
        return {NAME: np.cumsum(gaps, axis=1)}

    def neutral(self, size: int) -> Fields:
        return {NAME: self.guesses[:, 1:]}

    def unbounded(self, values: Fields) -> Fields:
        xp = namespace(values[NAME], self.guesses)
        return {NAME: xp.log(self._gaps(values) / xp.diff(self.guesses))}

    def bounded(self, position: Fields) -> Fields:
        xp = namespace(position[NAME], self.guesses)
        gaps = xp.diff(self.guesses) * xp.exp(xp.where(self._is_used, position[NAME], 0))
        return {NAME: xp.cumsum(gaps, axis=1)}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        return super().moved(values, {NAME: _GAP_REACH * steps[NAME]}, factor)

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> float:
        return 0.0

    def stored(self, fields: Fields) -> Document:
        return {"discrete": {"cuts": _with_first(fields[NAME]).T}}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields] | None:
        part = cls.of(stored_discrete(document))
        return None if part is None else (part, part.neutral(0))


def held_under_levels(held: Held, stepped: np.ndarray) -> Held:
    """Also hold what the ``stepped`` columns cannot show: their skew, tail and latent scale.

    Rows with a draw in place of each level have no thresholds, and do show that scale.
    """
    if not stepped.any():
        return held
    in_vain = stepped if len(held.tail) == len(stepped) else stepped.all()
    return held._replace(
        skew=on_host(np.where(stepped, 0, held.skew)),
        tail=on_host(np.where(in_vain & np.isnan(held.tail), 0, held.tail)),
        unit_variance=on_host(stepped, float) if NAME in held.values else None,
    )


def unseen_in_levels(family: Family, stepped: np.ndarray) -> Fields:
    """Mark the family's entries that are held for that reason: all of such a column but its loc."""
    by_rank = stepped.all(), stepped, np.diag(stepped)
    return {name: by_rank[spec.rank] for name, spec in family.parameters.items() if name != "loc"}
