"""A new fitted map, defined outside the package: Yeo and Johnson's (2000) power of each column."""

import jax

from snth_jax.distributions.laws.base import pytree
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.families.ranges import Range
from snth_jax.fitting.parts.margins import Margins
from snth_jax.special.arrays import namespace

POWER = Range("between 0 and 2", lambda v: (v > 0) & (v < 2))  # there it maps the line onto itself


def _side(values, w):
    xp = namespace(w, values["power"])
    return xp, xp.where(w < 0, -1, 1), xp.where(w < 0, 2 - values["power"], values["power"])


@pytree
class YeoJohnson(Margins):
    name = "yeo-johnson"
    parameters = {"power": Parameter(1, POWER, neutral=1.0)}  # noqa: RUF012

    def reshape(self, values, w):
        xp, sign, power = _side(values, w)
        growth = xp.log1p(sign * w)
        return sign * xp.expm1(power * growth) / power, xp.exp((power - 1) * growth)

    def unreshape(self, values, x):
        xp, sign, power = _side(values, x)
        return sign * xp.expm1(xp.log1p(sign * x * power) / power)

    def tail_indices(self, values, indices):
        return indices[0] * (2 - values["power"]), indices[1] * values["power"]

    def unbounded(self, values):
        return {"power": namespace(values["power"]).arctanh(values["power"] - 1)}

    def bounded(self, position):
        return {"power": 1 + jax.numpy.tanh(position["power"])}
