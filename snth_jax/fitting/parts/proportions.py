"""Mixing proportions that depend on the covariates through a multinomial logit.

    P(component k | x)  ∝  proportion[k] · exp(offset[k] + (x − origin) · log_odds[:, k])

This is the gate of a mixture of experts, and ``fitting/gating.py`` decides whether a mixture gets
one. Component 0 is the reference, and has neither an offset nor log-odds. The offsets are
constants, which are chosen so that ``proportion`` remains the average over the fitted rows.
The code calls a proportion a *share*.

The gate is a *part*: one of a model's fitted pieces beside the family's distribution. Its methods
get the parameters by name as ``values``, or on a standardised scale as ``position``. Its *features*
are the centred covariates. So that many fits share one compiled optimiser, they may be padded with
zeros, and a mixture may be padded with components of proportion 0.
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
_UNIT_STEP = 3.0
_USUAL_COMPONENTS = 8  # the optimiser is compiled for this many, and then serves any smaller number


@pytree
class Proportions(Part):
    """The part that changes each row's mixing proportions, and leaves its values as they are.

    Its parameter, ``log_odds``, has shape (covariates, components − 1).
    """

    origin: AnyArray  # the covariates' values about which the logit is centred
    deviation: AnyArray  # each covariate's standard deviation
    offsets: AnyArray  # one for each component after the first
    component_count: AnyArray  # without any padding

    name = "proportions"
    place = SPREAD  # any place among the parts that depend on covariates would do
    # It is fitted from the first stage on, and the optimiser calls its `share_changes`.
    in_plain_fit = moves_shares = True
    usual_room = 8  # the number of features after padding
    # One parameter, a matrix, which `fixed=` cannot hold.
    parameters = {NAME: Parameter(2, holds="nothing")}  # noqa: RUF012

    @classmethod
    def placeholder(cls, covariate_count: int, components: int) -> Self:
        """Make a part that leaves the proportions constant while its log-odds are held at 0.

        With it, a mixture without a gate shares the compiled program of one that has a gate.
        """
        ones = np.ones(covariate_count)
        return cls(0 * ones, ones, np.zeros(components - 1), np.array(float(components)))

    @classmethod
    def of_logit(
        cls, coefficients: np.ndarray, x: np.ndarray, weights: np.ndarray
    ) -> tuple[Self, np.ndarray, Fields]:
        """Express a multinomial logit as this part, the log average proportions, and its values.

        ``coefficients`` has shape (1 + covariates, components), with the intercepts first. The
        average is over the rows that have the covariates ``x`` and these ``weights``.
        """
        probabilities = np.exp(log_chances(x, coefficients))  # (rows, components)
        log_shares = np.log(np.average(probabilities, axis=0, weights=weights))
        # Centring on the rows whose component is in doubt makes the estimates of the proportions
        # and of the slopes uncorrelated.
        doubt = np.sum(probabilities * (1 - probabilities), axis=1) + np.finfo(float).eps
        origin = np.average(x, axis=0, weights=weights * doubt)
        mean = np.average(x, axis=0, weights=weights)
        deviation = np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
        # Equate intercept + x·slopes with log_share + offset + (x − origin)·slopes. Subtracting
        # component 0's offset and slopes then leaves the probabilities as they are.
        offsets = coefficients[0] + origin @ coefficients[1:] - log_shares
        part = cls(origin, deviation, offsets[1:] - offsets[0], np.array(float(len(offsets))))
        log_odds = coefficients[1:, 1:] - coefficients[1:, :1]
        return part, log_shares, {NAME: log_odds}

    def as_logit(self, log_shares: np.ndarray, values: Fields) -> np.ndarray:
        """Return the logit's coefficients (1 + covariates, components): undo :meth:`of_logit`."""
        slopes = np.pad(values[NAME], ((0, 0), (1, 0)))
        intercepts = log_shares + np.r_[0, self.offsets] - self.origin @ slopes
        return np.vstack([intercepts, slopes])

    def share_changes(self, values: Fields, features: AnyArray) -> AnyArray:
        """Return what is added to the log proportions in each row, of shape (components, rows).

        The optimiser passes the mixture's average log proportions as ``values["log_shares"]``.
        ``features`` has shape (features, rows).
        """
        xp = namespace(features, values[NAME])  # NumPy or jax.numpy
        log_shares = values["log_shares"]
        effects = self.offsets[:, None] + apply(values[NAME].T, features)
        # The part and the mixture may be padded to different numbers of components.
        padding = max(len(log_shares) - 1 - len(effects), 0)
        effects = xp.pad(effects, ((1, padding), (0, 0)))[: len(log_shares)]
        logits = log_shares[:, None] + effects
        largest = logits.max(axis=0)
        log_normaliser = largest + xp.log(xp.exp(logits - largest[None]).sum(axis=0))
        return effects - log_normaliser[None]

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, None]:
        """Leave the observations as they are. None stands for a log derivative of 0."""
        return y, None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Add nothing to the fitted distribution's other transformations, ``outer``."""
        return outer

    def features(self, x: np.ndarray) -> np.ndarray:
        return x - self.origin

    def feature_count(self, values: Fields) -> int:
        return len(self.origin)

    def with_room(self, features: int) -> Self:
        """Return the part padded to this many features, and to the usual number of components."""
        feature_padding = 0, features - len(self.origin)
        component_padding = 0, max(_USUAL_COMPONENTS - 1 - len(self.offsets), 0)
        return replace(
            self,
            origin=np.pad(self.origin, feature_padding),
            deviation=np.pad(self.deviation, feature_padding, constant_values=1),
            offsets=np.pad(self.offsets, component_padding),
        )

    def zeros_with_room(self, features: int, size: int) -> Fields:
        """Return log-odds of 0 in their padded shape; the column count ``size`` is unused."""
        return self.with_room(features).neutral(size)

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        """Return the labels along the two axes of the log-odds."""
        later_components = tuple(str(number) for number in range(1, len(self.offsets) + 1))
        return {"covariate": covariate_names, "later_component": later_components}

    def neutral(self, size: int) -> Fields:
        """Return the log-odds at which the covariates have no effect."""
        return {NAME: np.zeros((len(self.origin), len(self.offsets)))}

    def unbounded(self, values: Fields) -> Fields:
        """Return the log-odds for a change of one standard deviation in each covariate."""
        return {NAME: values[NAME] * self.deviation[:, None]}

    def bounded(self, position: Fields) -> Fields:
        """Undo :meth:`unbounded`. Despite the two names, the log-odds have no bounds."""
        return {NAME: position[NAME] / self.deviation[:, None]}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Add the optimiser's ``steps``, lengthened, on the scale of :meth:`unbounded`.

        ``factor``, the Cholesky factor of the family's scatter matrix, has no effect on this part.
        """
        return super().moved(values, {NAME: _UNIT_STEP * steps[NAME]}, factor)

    def log_prior(self, position: Fields) -> AnyArray:
        """Return a normal log prior on the components' slopes about their mean.

        The mean includes the reference's slopes of 0, so no component is treated specially.
        """
        slopes = position[NAME]
        # Over the K components, Σ (slope − mean)² = Σ slope² − (Σ slope)²/K for each covariate.
        squares_about_zero = (slopes**2).sum()
        squares_of_mean = (slopes.sum(axis=1) ** 2).sum() / self.component_count
        return -(squares_about_zero - squares_of_mean) / (2 * PRIOR_DEVIATION**2)

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        """Return the negative log prior; ``weight`` and ``count`` are not needed."""
        return -self.log_prior(self.unbounded(values))
