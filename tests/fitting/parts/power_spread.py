"""A part from outside the package that is no margin: the spread is a power of a covariate."""

import numpy as np

from snth_jax.distributions.laws.base import pytree
from snth_jax.distributions.laws.mapped import Stretch
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts.base import SPREAD, Part
from snth_jax.special.arrays import namespace


@pytree
class PowerSpread(Part):
    """Multiplies each column's spread by (first covariate / reference) ** exponent."""

    reference: np.ndarray

    name = "power spread"
    place = SPREAD
    needs_middle = True
    parameters = {"exponent": Parameter(1)}  # noqa: RUF012

    def features(self, x):
        return np.log(x[..., :1] / self.reference)

    def feature_count(self, values):
        return 1

    def to_base(self, values, y, features):
        log_slope = -values["exponent"][:, None] * features
        middle = values["middle"][:, None]
        return middle + (y - middle) * namespace(log_slope).exp(log_slope), log_slope

    def maps(self, fields, x, outer):
        if x is None:
            return outer
        factor = np.exp(self.features(x) * fields["exponent"])
        return Stretch(factor, np.broadcast_to(fields["middle"], factor.shape)), *outer
