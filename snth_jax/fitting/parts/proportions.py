"""The part that lets a mixture's proportions follow the covariates, by a multinomial logit.

    P(component k | x)  ∝  proportion[k] · exp(offset[k] + (x − origin) · log_odds[:, k])

Component 0 is the reference, and has neither an offset nor log-odds. The offsets are constants,
which are chosen so that ``proportion`` remains the average share over the fitted rows.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from snth_jax.distributions.laws.base import pytree
from snth_jax.engine.points import Fields
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts.base import SPREAD, Axes, Maps, Part
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.linalg import apply
from snth_jax.special.logit import PRIOR_DEVIATION, log_chances

NAME = "log_odds"
# The optimiser's unit step, which is best near 1/√information. A row's information about its
# log-odds is p(1 − p), which is typically about 1/9.
_REACH = 3.0
_USUAL_COMPONENTS = 8  # the optimiser is compiled for so many, so that it serves any smaller number


@pytree
class Proportions(Part):
    """Changes each row's shares of the components, and leaves its cells as they are."""

    origin: AnyArray  # of the covariates
    deviation: AnyArray  # each covariate's standard deviation
    offsets: AnyArray  # of each component after the first
    component_count: AnyArray

    name = "proportions"
    place = SPREAD  # any place among the parts that follow covariates would do
    in_plain_fit = moves_shares = True
    usual_room = 8
    parameters = {NAME: Parameter(2, holds="nothing")}  # noqa: RUF012

    @classmethod
    def placeholder(cls, covariate_count: int, components: int) -> Self:
        """Make the part in which a mixture with constant proportions is nested."""
        ones = np.ones(covariate_count)
        return cls(0 * ones, ones, np.zeros(components - 1), np.array(float(components)))

    @classmethod
    def of_logit(
        cls, coefficients: np.ndarray, x: np.ndarray, weights: np.ndarray
    ) -> tuple[Self, np.ndarray, Fields]:
        """Express a multinomial logit on some rows as this part, its log shares and its values."""
        chances = np.exp(log_chances(x, coefficients))
        log_shares = np.log(np.average(chances, axis=0, weights=weights))
        # About the rows whose component is in doubt, the shares and the slopes are uncorrelated.
        doubt = np.sum(chances * (1 - chances), axis=1) + np.finfo(float).eps
        origin = np.average(x, axis=0, weights=weights * doubt)
        mean = np.average(x, axis=0, weights=weights)
        deviation = np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
        offsets = coefficients[0] + origin @ coefficients[1:] - log_shares
        part = cls(origin, deviation, offsets[1:] - offsets[0], np.array(float(len(offsets))))
        return part, log_shares, {NAME: coefficients[1:, 1:] - coefficients[1:, :1]}

    def as_logit(self, log_shares: np.ndarray, values: Fields) -> np.ndarray:
        """Undo :meth:`of_logit`: the intercepts and the slopes of every component."""
        slopes = np.pad(values[NAME], ((0, 0), (1, 0)))
        intercepts = log_shares + np.r_[0, self.offsets] - self.origin @ slopes
        return np.vstack([intercepts, slopes])

    def share_changes(self, values: Fields, features: AnyArray) -> AnyArray:
        """The engine adds the mixture's own "log_shares" to the ``values`` of such a part."""
        xp = namespace(features, values[NAME])
        log_shares = values["log_shares"]
        tilts = self.offsets[:, None] + apply(values[NAME].T, features)
        # The part and the point may have room for different numbers of spare components.
        spare = max(len(log_shares) - 1 - len(tilts), 0)
        tilts = xp.pad(tilts, ((1, spare), (0, 0)))[: len(log_shares)]
        logits = log_shares[:, None] + tilts
        largest = logits.max(axis=0)
        return tilts - (largest + xp.log(xp.exp(logits - largest[None]).sum(axis=0)))[None]

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, None]:
        return y, None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        return outer

    def features(self, x: np.ndarray) -> np.ndarray:
        return x - self.origin

    def feature_count(self, values: Fields) -> int:
        return len(self.origin)

    def with_room(self, features: int) -> Self:
        spare_features = 0, features - len(self.origin)
        spare_components = 0, max(_USUAL_COMPONENTS - 1 - len(self.offsets), 0)
        return replace(
            self,
            origin=np.pad(self.origin, spare_features),
            deviation=np.pad(self.deviation, spare_features, constant_values=1),
            offsets=np.pad(self.offsets, spare_components),
        )

    def zeros_with_room(self, features: int, size: int) -> Fields:
        return self.with_room(features).neutral(size)

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        later = tuple(str(component) for component in range(1, len(self.offsets) + 1))
        return {"covariate": covariate_names, "later_component": later}

    def neutral(self, size: int) -> Fields:
        return {NAME: np.zeros((len(self.origin), len(self.offsets)))}

    def unbounded(self, values: Fields) -> Fields:
        return {NAME: values[NAME] * self.deviation[:, None]}

    def bounded(self, position: Fields) -> Fields:
        return {NAME: position[NAME] / self.deviation[:, None]}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        return super().moved(values, {NAME: _REACH * steps[NAME]}, factor)

    def log_prior(self, position: Fields) -> AnyArray:
        """A normal prior on every component's slopes about their mean, so that none is special."""
        slopes = position[NAME]
        squares = (slopes**2).sum() - (slopes.sum(axis=1) ** 2).sum() / self.component_count
        return -squares / (2 * PRIOR_DEVIATION**2)

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        return -self.log_prior(self.unbounded(values))
