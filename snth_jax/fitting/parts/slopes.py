"""The linear regression of each column's location on the covariates.

It is a part: one of the fitted transformations between the family's distribution and the data. The
optimiser (the *engine*) sees whitened covariates, and columns from which a robust trend has been
removed already; ``to_data`` and ``to_engine`` convert the coefficients.

That standardisation is ``units``. For a row y of p columns and its q covariates x, it is

    y ↦ (y − center − (x − origin)·trend)/spread,    x ↦ (x − origin)·whitener

with ``center`` and ``spread`` (p,), ``origin`` (q,), ``trend`` (q, p) and ``whitener`` (q, q). So
the engine's coefficients b and the data's B, both (q, p), are related by

    B = whitener·b·diag(spread) + trend

In the methods, ``values`` are the parameters by name in the engine's units, and ``fields`` are
those in the data's units or on their way between the two. ``y`` has shape (p, rows), and
``features`` are the whitened covariates, of shape (q, rows). ``apply`` is a matrix product.
"""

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
    """Adds x·coefficients to each row, for coefficients of shape (covariates, p).

    Every model has this part. Without covariates its coefficients are an empty array.
    """

    name = "slopes"
    place = SLOPES  # its position in the order of the parts
    in_plain_fit = True  # it is fitted from the first stage on
    usual_room = 8  # the covariates are padded to so many, for fits to share a compiled program
    # One parameter, which is a matrix.
    parameters = {NAME: Parameter(2)}  # noqa: RUF012

    def feature_count(self, values: Fields) -> int:
        """Count the whitened covariates, which are the first features of every design."""
        return len(values[NAME])

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, None]:
        """Subtract the regression from ``y``. None stands for a log derivative of 0."""
        if not len(features):
            return y, None
        return y - apply(values[NAME].T, features), None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Put the shift at ``x`` before the ``outer`` transformations, those nearer the data."""
        if x is None or not x.size:
            return outer
        return Shift(x @ fields[NAME]), *outer

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        return {"covariate": covariate_names, "column": names}

    def to_data(self, fields: Fields, units: Units) -> Fields:
        """Return B for the b in ``fields``, and move the intercept from x = origin to x = 0.

        The intercept is the family's location "loc", which arrives in the data's units.
        """
        slopes = units.whitener @ fields[NAME] * units.spread + units.trend
        return {NAME: slopes, "loc": fields["loc"] - units.origin @ slopes}

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        """Undo :meth:`to_data`, and keep NaN, which marks the free values among held ones."""
        # NaN can safely count as 0. If any coefficient is held, the whitener is diagonal, and if
        # any loc is held, the origin is 0. So no free value enters a held one.
        without_nan = np.nan_to_num(fields[NAME])
        slopes = np.linalg.solve(units.whitener, (without_nan - units.trend) / units.spread)
        loc = fields["loc"] + units.origin @ without_nan
        return {NAME: np.where(np.isnan(fields[NAME]), np.nan, slopes), "loc": loc}

    def start(self, sample: Block, units: Units) -> Fields:
        """Start from least squares; or from 0 in a column whose trend the units have removed."""
        # `sample` has rows in the engine's units: y (p, rows), weight, and design (q, rows).
        # For a fully whitened design, least squares is a weighted cross-product.
        # `tamed` winsorises the values, and puts 0 for the missing ones.
        weighted_y = robust.tamed(sample.y) * sample.weight / sample.weight.sum()
        slopes = sample.design @ weighted_y.T
        lacks_trend = ~units.trend.any(axis=0)
        return {NAME: np.asarray(slopes, float) * lacks_trend}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Return the coefficients after the optimiser's ``steps``.

        The steps are multiplied by ``factor``, the Cholesky factor of the family's scale matrix, so
        that they have the scale and the correlation of the columns.
        """
        slopes = values[NAME]
        if not len(slopes):
            return {NAME: slopes}
        return {NAME: slopes + apply(factor, steps[NAME].T).T}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray | float:
        return 0.0

    def log_prior(self, position: Fields) -> AnyArray:
        """Return a normal log prior, whose standard deviation is ``CENTER_SPREAD``.

        Only a posterior uses it. ``position`` has the coefficients in the engine's units.
        """
        return super().log_prior(position) / CENTER_SPREAD**2

    def stored(self, fields: Fields) -> Document:
        """Return the part's entry in a model file."""
        return {NAME: fields[NAME]}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields]:
        return cls(), {NAME: document[NAME]}


@pytree
class PenalisedSlopes(Slopes):
    """Slopes with a Cauchy prior in the columns that the covariates predict perfectly somewhere.

    Such a column is *separated*, and without the prior its coefficients would grow for ever. The
    prior is on each covariate's *effect*: the change over a binary covariate's two values, or over
    two standard deviations of any other covariate.
    """

    is_separated: AnyArray  # (p,): 1 for each column whose coefficients get the prior
    to_effects: AnyArray  # the matrix that takes coefficients to effects, in prior scales
    offset: AnyArray  # (covariates, p): the effects when the coefficients are 0

    @classmethod
    def of(cls, is_separated: np.ndarray, x: np.ndarray, weights: np.ndarray) -> Self:
        """Make the part, in the data's units, for rows with these covariates and weights."""
        covariate_count = x.shape[1]
        offset = np.zeros((covariate_count, len(is_separated)))
        if not is_separated.any():
            return cls(1.0 * is_separated, np.zeros((covariate_count, covariate_count)), offset)
        centred = x - np.average(x, axis=0, weights=weights)
        deviations = np.sqrt(np.average(centred**2, axis=0, weights=weights))
        is_binary = np.all((x == x.min(axis=0)) | (x == x.max(axis=0)), axis=0)
        typical_changes = np.where(is_binary, np.ptp(x, axis=0), 2 * deviations)
        return cls(1.0 * is_separated, np.diag(typical_changes / _CAUCHY_SCALE), offset)

    def with_room(self, features: int) -> Self:
        """Return the part padded with zeros to this many covariates."""
        padding = 0, features - len(self.offset)
        offset = np.pad(self.offset, (padding, (0, 0)))
        return replace(self, to_effects=np.pad(self.to_effects, padding), offset=offset)

    def for_engine(self, units: Units) -> Self:
        """Return the part for the engine's coefficients b.

        Each column's effects are then measured in its ``spread``. They are
        to_effects·B/spread = (to_effects·whitener)·b + to_effects·trend/spread.
        """
        offset = self.to_effects @ units.trend / units.spread
        return replace(self, to_effects=self.to_effects @ units.whitener, offset=offset)

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        """Return the negative log density of the Cauchy prior, up to a constant.

        It does not depend on the ridge ``weight`` of other parts, or on the ``count`` of rows.
        """
        effects = apply(self.to_effects, values[NAME]) + self.offset
        return jnp.sum(jnp.log1p(effects**2) * self.is_separated[None])
