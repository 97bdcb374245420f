"""The part that shifts each row along a straight line in its covariates."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np

from snth_jax.distributions.laws.base import pytree
from snth_jax.distributions.laws.mapped import Shift
from snth_jax.engine.points import Fields
from snth_jax.engine.posterior import CENTER_SPREAD
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts.base import SLOPES, Axes, Maps, Part
from snth_jax.fitting.parts.storage import Document
from snth_jax.fitting.parts.units import Units
from snth_jax.kernels.cells import Block
from snth_jax.special import robust
from snth_jax.special.arrays import AnyArray
from snth_jax.special.linalg import apply

NAME = "coefficients"
# Gelman, Jakulin, Pittau and Su (2008) give a logit's coefficients a Cauchy prior of scale 2.5, for
# a change of two standard deviations in the covariate. This is the same on a probit's scale.
_CAUCHY_SCALE = 2.5 / 1.7


@pytree
class Slopes(Part):
    """Adds x·coefficients to each row. Every model has it, if only with no covariates."""

    name = "slopes"
    place = SLOPES
    in_plain_fit = True
    usual_room = 8
    parameters = {NAME: Parameter(2)}  # noqa: RUF012

    def feature_count(self, values: Fields) -> int:
        """Count the whitened covariates, which are the first features of every design."""
        return len(values[NAME])

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, None]:
        return y - apply(values[NAME].T, features) if len(features) else y, None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        return (Shift(x @ fields[NAME]), *outer) if x is not None and x.size else outer

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        return {"covariate": covariate_names, "column": names}

    def to_data(self, fields: Fields, units: Units) -> Fields:
        slopes = units.whitener @ fields[NAME] * units.spread + units.trend
        return {NAME: slopes, "loc": fields["loc"] - units.origin @ slopes}

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        # Where anything is held, the units neither rotate the design nor mix a slope into loc.
        known = np.nan_to_num(fields[NAME])
        slopes = np.linalg.solve(units.whitener, (known - units.trend) / units.spread)
        loc = fields["loc"] + units.origin @ known
        return {NAME: np.where(np.isnan(fields[NAME]), np.nan, slopes), "loc": loc}

    def start(self, sample: Block, units: Units) -> Fields:
        """Least squares in the whitened design, for the columns whose units hold no trend yet."""
        weighted = robust.tamed(sample.y) * sample.weight / sample.weight.sum()
        slopes = sample.design @ weighted.T
        return {NAME: np.asarray(slopes, float) * ~units.trend.any(axis=0)}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        own = values[NAME]
        return {NAME: own + apply(factor, steps[NAME].T).T if len(own) else own}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        return 0.0

    def log_prior(self, position: Fields) -> AnyArray:
        return super().log_prior(position) / CENTER_SPREAD**2

    def stored(self, fields: Fields) -> Document:
        return {NAME: fields[NAME]}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields]:
        return cls(), {NAME: document[NAME]}


@pytree
class PenalisedSlopes(Slopes):
    """Slopes with a Cauchy prior in the columns that the covariates predict perfectly somewhere.

    Such a column is *separated*, and without the prior its coefficients would grow for ever.
    """

    is_separated: AnyArray  # 1 for each column whose coefficients get the prior
    to_effects: AnyArray  # takes coefficients to effects in units of the prior's scale
    offset: AnyArray  # the effects at coefficients of 0

    @classmethod
    def of(cls, is_separated: np.ndarray, x: np.ndarray, weights: np.ndarray) -> Self:
        """An effect is that of a binary covariate's step, or else of two standard deviations."""
        offset = np.zeros((x.shape[1], len(is_separated)))
        if not is_separated.any():
            return cls(1.0 * is_separated, np.zeros((x.shape[1], x.shape[1])), offset)
        centred = x - np.average(x, axis=0, weights=weights)
        deviations = np.sqrt(np.average(centred**2, axis=0, weights=weights))
        is_binary = np.all((x == x.min(axis=0)) | (x == x.max(axis=0)), axis=0)
        steps = np.where(is_binary, np.ptp(x, axis=0), 2 * deviations)
        return cls(1.0 * is_separated, np.diag(steps / _CAUCHY_SCALE), offset)

    def with_room(self, features: int) -> Self:
        spare = 0, features - len(self.offset)
        offset = np.pad(self.offset, (spare, (0, 0)))
        return replace(self, to_effects=np.pad(self.to_effects, spare), offset=offset)

    def for_engine(self, units: Units) -> Self:
        offset = self.to_effects @ units.trend / units.spread
        return replace(self, to_effects=self.to_effects @ units.whitener, offset=offset)

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        effects = apply(self.to_effects, values[NAME]) + self.offset
        return jnp.sum(jnp.log1p(effects**2) * self.is_separated[None])
