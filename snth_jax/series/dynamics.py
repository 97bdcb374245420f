"""The parts of a series. A shock is a row less its centre, and they act on it in this order:

    family  →  its correlation moves  →  each column is reshaped  →  stretched  →  centre

Their block holds all rows in time order. If it has unknown cells, its design ends with the log of
the factor by which earlier holes widen each cell, and then with a mark for each unknown one.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np

from snth_jax.distributions.laws.base import pytree
from snth_jax.distributions.laws.bounds import SinhArcsinh
from snth_jax.engine.points import Fields
from snth_jax.fitting.families import ranges
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts import slopes
from snth_jax.fitting.parts.base import Axes, Maps, Part
from snth_jax.fitting.parts.units import Units
from snth_jax.kernels import margins
from snth_jax.series import recursions
from snth_jax.series.in_order import DCC
from snth_jax.special import robust
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.elementary import logarithm

_CORRELATION, _SHOCK, _VOLATILITY, _SPILLOVER, _WIDENING = range(-5, 0)  # their places
GJR = "alpha", "gamma", "beta"
_SHAPE = "shock_asymmetry", "shock_lightness"
# As daily returns have them.
_FIRST_GJR = (0.05, 0.04, 0.88)
_FIRST_DCC = (0.015, 0.95)
_FIRST_SPILLOVER = 0.2
_LIFT = 0.05  # of the way back to those, so that a weight can leave 0
_NO_WEIGHT = 1e-4  # a coordinate only approaches 0; no series could tell so little from none
_WEIGHT = ranges.Range("at least 0 and below 1", lambda v: (v >= 0) & (v < 1), floor=0.0)
_SHAPE_SPREAD = 0.5  # a priori; the family has a skew and a tail of its own
_ALIKE, _ALIKE_DF = 0.3, 4  # columns' weights differ by about 30%, and now and then by far more
_FIRST_ROWS, _FIRST_DECAY, _LEAST_VARIANCE = 75, 0.94, 1e-6  # the first two are RiskMetrics'
_SPILLOVER_PRIOR = 4  # Beta(1, 5): a short series would otherwise find a large share by chance
_LEAST_NEWS = 0.01  # weights below it count as alike


def _moved(weights: list[AnyArray], memory: AnyArray, steps: list[AnyArray]) -> list[AnyArray]:
    """Move weights that add up to 1 with the ``memory``, and return all but the last of them.

    Each one's ratio to the memory is the square of a coordinate, so it can reach 0.
    """
    every = [*weights, 1 - sum(weights) - memory]
    ratios = [
        jnp.square(jnp.sqrt(jnp.maximum(own, 0) / memory) + step)
        for own, step in zip(every, steps, strict=True)
    ]
    whole = 1 + sum(ratios)
    return [*(own / whole for own in ratios[:-1]), 1 / whole]


def _off_the_walls(memory: AnyArray, persistence: AnyArray) -> AnyArray:
    """A weak penalty. It decides the memory if news has no weight, and keeps a floor above 0."""
    return -jnp.sum(jnp.log(memory) + jnp.log1p(-persistence))


def _apart(values: Fields) -> AnyArray:
    """The cost of columns whose recursions differ: a t prior, on log ratios to their memory.

    One column's rows say little of its three weights, and the columns of a table are mostly alike.
    """
    news = jnp.stack([values["alpha"], values["alpha"] + values["gamma"]]) / 2 + _LEAST_NEWS
    ratios = jnp.log(jnp.vstack([news, 1 - persistence(values)]) / values["beta"][None])
    distances = jnp.square((ratios - ratios.mean(axis=1, keepdims=True)) / _ALIKE).sum(axis=0)
    return (_ALIKE_DF + len(ratios)) / 2 * jnp.log1p(distances / _ALIKE_DF).sum()


@pytree
class Dynamics(Part):
    """A part that only a series has. Most have no map but the one that the rows so far give."""

    in_plain_fit = needs_middle = True

    def to_base(
        self, values: Fields, y: AnyArray, features: AnyArray
    ) -> tuple[AnyArray, AnyArray | None]:
        return y, None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        return outer

    def first(self, size: int) -> Fields:
        """The values at which a search starts."""
        return self.neutral(size)

    def lifted(self, values: Fields) -> Fields:
        first = self.first(len(values[slopes.NAME].T))
        return {name: values[name] + _LIFT * (at - values[name]) for name, at in first.items()}


@pytree
class MovingCorrelation(Dynamics):
    """The two weights of a DCC recursion. ``series/in_order.py`` applies them."""

    name = "dcc"
    place = _CORRELATION
    parameters = {DCC[0]: Parameter(0, _WEIGHT), DCC[1]: Parameter(0, ranges.SHARE)}  # noqa: RUF012

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        return {}

    def neutral(self, size: int) -> Fields:
        return self.first(size) | {DCC[0]: np.array(0.0)}

    def first(self, size: int) -> Fields:
        return dict(zip(DCC, map(np.array, _FIRST_DCC), strict=True))

    def settled(self, values: Fields) -> Fields:
        return {DCC[0]: np.asarray((values[DCC[0]] >= _NO_WEIGHT) * values[DCC[0]])}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        reach = 1 / len(factor)  # every pair of columns tells of these two
        found = _moved([values[DCC[0]]], values[DCC[1]], [reach * steps[name] for name in DCC])
        return dict(zip(DCC, found, strict=True))

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        return weight * _off_the_walls(values[DCC[1]], values[DCC[0]] + values[DCC[1]])


@pytree
class ShockShape(Dynamics):
    """Flexible margins of the shocks: a sinh-arcsinh map about the family's middle."""

    width: AnyArray  # of each column's typical shock

    name = "shock shape"
    place = _SHOCK
    parameters = {  # noqa: RUF012
        _SHAPE[0]: Parameter(1),
        _SHAPE[1]: Parameter(1, ranges.POSITIVE, neutral=1.0),
    }

    @classmethod
    def of(cls, shocks: AnyArray) -> Self:
        """Anchor it on rough shocks (rows, p), which are NaN in holes."""
        return cls(robust.center_and_spread(shocks)[1])

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        middle = values["middle"][:, None]
        width = self.width[:, None]
        asymmetry, lightness = (values[name][:, None] for name in _SHAPE)
        x, slope = margins.sinh_arcsinh(asymmetry, lightness, (y - middle) / width)
        return middle + width * x, logarithm(slope)

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        return SinhArcsinh(fields["middle"], self.width, *(fields[k] for k in _SHAPE)), *outer

    def for_engine(self, units: Units) -> Self:
        return replace(self, width=self.width / units.spread)

    def unbounded(self, values: Fields) -> Fields:
        return {_SHAPE[0]: values[_SHAPE[0]], _SHAPE[1]: jnp.log(values[_SHAPE[1]])}

    def bounded(self, position: Fields) -> Fields:
        return {_SHAPE[0]: position[_SHAPE[0]], _SHAPE[1]: jnp.exp(position[_SHAPE[1]])}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        return super().penalty(values, 0.5 / _SHAPE_SPREAD**2, count)


@pytree
class Volatility(Dynamics):
    """Stretches each shock by the root of a GJR recursion.

    A family may have no variance, so the recursion is measured against the fitted shocks' own mean
    square. Users see alpha and gamma as they are usually defined: multiplied by ``gain``.
    """

    typical: AnyArray  # the shocks' root mean square
    initial: AnyArray  # the recursion's first value
    common: AnyArray  # the mean news of a whole row, against which a spillover is measured
    gain: AnyArray  # the mean square of the shocks once they are stretched back, over that before

    name = "gjr"
    place = _VOLATILITY
    parameters = {  # noqa: RUF012
        "alpha": Parameter(1, _WEIGHT),
        "gamma": Parameter(1),
        "beta": Parameter(1, ranges.SHARE, neutral=_FIRST_GJR[2]),
    }

    @classmethod
    def of(cls, shocks: AnyArray) -> Self:
        """Anchor it on rough shocks (rows, p). It starts near the mean of the first squares."""
        xp = namespace(shocks)
        known = shocks == shocks
        count = known.sum(axis=0)
        shocks = xp.where(known, shocks, 0)
        shocks = known * (shocks - (shocks.sum(axis=0) / count)[None])
        typical = xp.sqrt(xp.sum(shocks**2, axis=0) / count)
        shocks = shocks / typical[None]
        first = xp.where(known, shocks**2, 1)[:_FIRST_ROWS]
        weights = _FIRST_DECAY ** np.arange(len(first), dtype=first.dtype)
        initial = weights @ first / weights.sum() + _LEAST_VARIANCE
        common = recursions.row_squares(shocks.T, known.T)[0].mean()
        return cls(typical, initial, xp.asarray(common), xp.ones_like(typical))

    def update(self, fields: Fields, shocks: AnyArray, unknown: AnyArray) -> recursions.Update:
        """What these shocks (p, rows) do to the recursion."""
        shocks, known = (
            shocks / self.typical[:, None],
            namespace(shocks).ones_like(shocks) - unknown,
        )
        news = recursions.squares(shocks)
        if (share := fields.get(Spillover.name)) is not None:
            news = news + share * (recursions.row_squares(shocks, known) / self.common - news)
        alpha = fields["alpha"] / self.gain
        gamma = fields["gamma"] / self.gain
        return recursions.gjr(alpha, gamma, fields["beta"], news, known)

    def feature_count(self, values: Fields) -> int:
        return len(self.typical)

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        shocks = y - values["middle"][:, None]
        update = self.update(values, shocks, features if len(features) else 0)
        variances = recursions.states(update, self.initial)[:, :-1]
        log_slope = -logarithm(variances) / 2
        return y + shocks * (namespace(log_slope).exp(log_slope) - 1), log_slope

    def first(self, size: int) -> Fields:
        return {name: np.full(size, at) for name, at in zip(GJR, _FIRST_GJR, strict=True)}

    def for_engine(self, units: Units) -> Self:
        return replace(self, typical=self.typical / units.spread, gain=np.ones_like(self.gain))

    def to_data(self, fields: Fields, units: Units) -> Fields:
        return {name: fields[name] * self.gain for name in GJR[:2]}

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        return {name: fields[name] / self.gain for name in GJR[:2]}

    def settled(self, values: Fields) -> Fields:
        alpha = (values["alpha"] >= _NO_WEIGHT) * values["alpha"]
        return {"alpha": alpha, "gamma": values["gamma"] + values["alpha"] - alpha}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        alpha, gamma, beta = (values[name] for name in GJR)
        up, down, beta = _moved([alpha / 2, (alpha + gamma) / 2], beta, [steps[k] for k in GJR])
        return {"alpha": 2 * up, "gamma": 2 * (down - up), "beta": beta}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        return weight * _off_the_walls(values["beta"], persistence(values)) + _apart(values)


@pytree
class Spillover(Dynamics):
    """The share of each GJR recursion's news that comes from the whole row, as in a market."""

    name = "spillover"
    place = _SPILLOVER
    parameters = {name: Parameter(0, _WEIGHT)}  # noqa: RUF012

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        return {}

    def neutral(self, size: int) -> Fields:
        return {self.name: np.array(0.0)}

    def first(self, size: int) -> Fields:
        return {self.name: np.array(_FIRST_SPILLOVER)}

    def settled(self, values: Fields) -> Fields:
        return {self.name: np.asarray((values[self.name] >= _NO_WEIGHT) * values[self.name])}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        return {self.name: 1 - _moved([], 1 - values[self.name], [steps[self.name]])[0]}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        return -_SPILLOVER_PRIOR * jnp.log1p(-values[self.name])


@pytree
class Widening(Dynamics):
    """Stretches a shock by what the holes among its lags add to the uncertainty of its centre."""

    name = "widening"
    place = _WIDENING
    parameters = {}  # noqa: RUF012

    def feature_count(self, values: Fields) -> int:
        return values[slopes.NAME].shape[1]

    def to_base(
        self, values: Fields, y: AnyArray, features: AnyArray
    ) -> tuple[AnyArray, AnyArray | None]:
        if not len(features):
            return y, None
        middle = values["middle"][:, None]
        return middle + (y - middle) * namespace(y).exp(-features), -features


def persistence(fields: Fields) -> AnyArray:
    """The share of a variance's excess that is expected to be left one row later."""
    return fields["alpha"] + fields["gamma"] / 2 + fields["beta"]
