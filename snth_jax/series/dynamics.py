"""The parts of a series' model: DCC, flexible margins, GJR-GARCH, spillover and widening.

A *part* is one fitted step between the family's distribution and the data, together with its
parameters, their starting values and their penalty. An *innovation* is a row minus its conditional
location. The parts act on it in this order:

    family  →  DCC correlation  →  flexible margins  →  conditional scale  →  conditional location

Scales act about the family's *middle* m, which is the mean that it would have without heavy tails.
With a draw e_t from the family at row t's correlation, and the flexible margins S, each column is

    y_t = conditional location_t + m + w_t·σ_t·(S(e_t) − m)
    σ²_(t+1) = 1 − alpha − gamma/2 − beta + (alpha + gamma·[ε_t < 0])·ε_t² + beta·σ²_t

Here w_t is the widening, which is 1 unless lags are missing, and ε_t is σ_t·(S(e_t) − m) divided by
the constant ``Volatility.typical``. These alpha and gamma are the optimiser's (see ``Volatility``).

Methods get the parameters by name: as ``values`` in the optimiser's standardised units, or as
``fields`` in the data's units. Arrays of data have shape (p, rows), with the rows in time order.

A part may also get ``features``, which are its share of the design. If any value is missing,
censored or an outlier, the design ends with p features for ``Widening`` (the log of the factor by
which missing lags widen each scale), and then p for ``Volatility`` (1 for each such value).
Otherwise both get none.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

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
from snth_jax.series.recursions import ArrayT
from snth_jax.special import robust
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.elementary import logarithm

# The order of the parts, counted from the family. All of them come before a regression's parts.
_CORRELATION, _INNOVATION_SHAPE, _VOLATILITY, _SPILLOVER, _WIDENING = range(-5, 0)

# The parameters' names.
GJR = "alpha", "gamma", "beta"
_DCC_A, _DCC_B = DCC
_ASYMMETRY, _LIGHTNESS = "shock_asymmetry", "shock_lightness"
_WEIGHT = ranges.Range("at least 0 and below 1", lambda v: (v >= 0) & (v < 1), floor=0.0)

# Starting values, which are typical of daily returns.
_START_GJR = (0.05, 0.04, 0.88)
_START_DCC = (0.015, 0.95)
_START_SPILLOVER = 0.2
# A start from another model's optimum goes this share of the way back to those values, because
# the optimiser cannot move a weight away from exactly 0.
_RETURN_TO_START = 0.05
# Nor does it ever reach 0, so a weight below this is set to 0. No series could tell the two apart.
_NEGLIGIBLE_WEIGHT = 1e-4

# The prior standard deviation of the flexible margins' parameters. It is small because the family
# has a skewness and a tail weight of its own.
_SHAPE_PRIOR_SD = 0.5
# The t prior that pools the columns' GJR-GARCH weights: they differ by about 30%, and now and then
# by far more. Weights on the innovation that are below the offset count as alike.
_POOLING_SCALE = 0.3
_POOLING_DF = 4
_POOLING_OFFSET = 0.01
# A Beta(1, 5) prior on the spillover. A short series would otherwise find a large one by chance.
_SPILLOVER_PRIOR = 4  # the power of 1 − spillover in that density

# The first conditional variance is a backcast: an exponentially weighted mean of the first squared
# innovations, with the window and the decay of RiskMetrics.
_BACKCAST_ROWS = 75
_BACKCAST_DECAY = 0.94
_LEAST_VARIANCE = 1e-6


def _step_on_simplex(
    weights: list[AnyArray], decay: AnyArray, steps: list[AnyArray]
) -> list[Array]:
    """Take an optimiser's step that keeps a recursion positive and stationary.

    The ``weights`` on the innovation, the ``decay`` (the weight on the previous state) and the
    intercept's share add up to 1. The ratio of each other weight to the decay is the square of a
    coordinate, so it can reach 0 but not pass it. ``steps`` has one entry for each of ``weights``,
    and a last one for the intercept. The new ``weights`` are returned, followed by the new decay.
    """
    intercept = 1 - sum(weights) - decay
    ratios = []
    for weight, step in zip([*weights, intercept], steps, strict=True):
        coordinate = jnp.sqrt(jnp.maximum(weight, 0) / decay)
        ratios.append(jnp.square(coordinate + step))
    total = cast(Array, 1 + sum(ratios))
    new_weights = [ratio / total for ratio in ratios[:-1]]
    return [*new_weights, 1 / total]


def _log_barrier(decay: AnyArray, persistence: AnyArray) -> AnyArray:
    """Return a weak penalty against a decay of 0 and against a persistence of 1.

    It identifies the decay when the innovations have no weight, and keeps the intercept above 0.
    """
    return -jnp.sum(jnp.log(decay) + jnp.log1p(-persistence))


def _pooling_penalty(values: Fields) -> AnyArray:
    """Return the penalty that shrinks the columns' GJR-GARCH weights towards each other.

    One column's rows say little about its three weights, and the columns of a table are mostly
    alike. The penalty is a multivariate t prior on three log ratios to beta: of the weight on a
    rise, of that on a fall, and of the intercept.
    """
    rise_and_fall = jnp.stack([values["alpha"], values["alpha"] + values["gamma"]])
    innovation_weights = rise_and_fall / 2 + _POOLING_OFFSET
    weights = jnp.vstack([innovation_weights, 1 - persistence(values)])
    log_ratios = jnp.log(weights / values["beta"][None])
    deviations = log_ratios - log_ratios.mean(axis=1, keepdims=True)
    distances = jnp.square(deviations / _POOLING_SCALE).sum(axis=0)
    return (_POOLING_DF + len(log_ratios)) / 2 * jnp.log1p(distances / _POOLING_DF).sum()


def _zero_if_negligible(weight: AnyArray) -> AnyArray:
    """Return the weight, or 0 where the optimiser has brought it very close to 0."""
    return (weight >= _NEGLIGIBLE_WEIGHT) * weight


@pytree
class Dynamics(Part):
    """The base class of the parts that only a series has.

    By default such a part leaves the values as they are and adds no fixed transformation, because
    its effect on a row depends on the earlier rows. ``filtering.py`` works that effect out.

    A subclass has a ``name``, a ``place`` in the order of the parts, and ``parameters``. In those,
    ``Parameter(0, ...)`` is one number and ``Parameter(1, ...)`` has a value for each column; the
    second argument is its range. The fitting code calls these methods, where ``size`` is p:

    - ``to_base`` takes y a step towards the family, and also returns the log of that step's slope,
      or None for a slope of 1. ``feature_count`` is the number of ``features`` that it gets.
    - ``maps`` puts the part's fixed transformation, if any, before the ``outer`` ones, which lie
      nearer to the data. ``x`` holds the covariates.
    - ``neutral`` gives the values at which the part changes nothing.
    - ``moved`` gives the values after the optimiser's ``steps``. ``factor`` is the (p, p) Cholesky
      factor of the family's scale matrix. By default the step is added on the unconstrained scale
      of ``unbounded``, which ``bounded`` inverts.
    - ``settled`` gives new values for parameters that ended so near a bound that they belong on it.
    - ``penalty`` is subtracted from the log-likelihood of ``count`` rows. ``weight`` is its
      strength.
    - ``for_engine`` and ``to_engine`` convert the part's constants and its parameters to the
      optimiser's ``units``, in which each column is divided by ``units.spread``. ``to_data`` undoes
      ``to_engine``.
    - ``axes`` labels the axes of its parameters, of which a single number has none.
    """

    # The part is fitted from the first stage on, and its `values` include the family's "middle".
    in_plain_fit = needs_middle = True

    def to_base(
        self, values: Fields, y: AnyArray, features: AnyArray
    ) -> tuple[AnyArray, AnyArray | None]:
        return y, None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        return outer

    def first(self, size: int) -> Fields:
        """Return the values at which the optimiser starts, for a series of ``size`` columns."""
        return self.neutral(size)

    def lifted(self, values: Fields) -> Fields:
        """Move another model's estimates a little towards the usual start, so that none is 0."""
        column_count = len(values[slopes.NAME].T)  # the regression's coefficients are (terms, p)
        return {
            name: values[name] + _RETURN_TO_START * (start - values[name])
            for name, start in self.first(column_count).items()
        }


@pytree
class MovingCorrelation(Dynamics):
    """The weights a and b of dynamic conditional correlation (DCC; Engle, 2002).

    A row's correlation matrix is Q, normalised to a unit diagonal. With u the row's standardised
    innovations, the next Q is (1 − a − b)·(long-run correlation) + a·u·uᵀ + b·Q.

    This part only holds the two parameters. The likelihood in ``series/in_order.py`` applies them.
    """

    name = "dcc"
    place = _CORRELATION
    parameters = {_DCC_A: Parameter(0, _WEIGHT), _DCC_B: Parameter(0, ranges.SHARE)}  # noqa: RUF012

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        return {}

    def neutral(self, size: int) -> Fields:
        """Return a = 0, at which the correlation is constant whatever b is."""
        return self.first(size) | {_DCC_A: np.array(0.0)}

    def first(self, size: int) -> Fields:
        return dict(zip(DCC, map(np.array, _START_DCC), strict=True))

    def settled(self, values: Fields) -> Fields:
        return {_DCC_A: np.asarray(_zero_if_negligible(values[_DCC_A]))}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Take the optimiser's step, keeping a and b positive and their sum below 1."""
        # Every pair of columns carries information on a and b, so more columns need shorter steps.
        step_size = 1 / len(factor)
        scaled_steps = [step_size * steps[name] for name in DCC]
        a, b = _step_on_simplex([values[_DCC_A]], values[_DCC_B], scaled_steps)
        return {_DCC_A: a, _DCC_B: b}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        a = values[_DCC_A]
        b = values[_DCC_B]
        return weight * _log_barrier(b, a + b)


@pytree
class ShockShape(Dynamics):
    """Flexible margins for the innovations, which give each column a further skew and tail weight.

    Each column gets the sinh-arcsinh transformation (Jones and Pewsey, 2009) about the middle.
    Towards the family it is sinh(lightness·arsinh t − asymmetry) of t = (y − middle)/width, shifted
    and rescaled to be 0 with slope 1 at t = 0.
    """

    width: AnyArray  # a robust scale of each column's innovations, which is not estimated further

    name = "shock shape"
    place = _INNOVATION_SHAPE
    parameters = {  # noqa: RUF012
        _ASYMMETRY: Parameter(1),
        _LIGHTNESS: Parameter(1, ranges.POSITIVE, neutral=1.0),
    }

    @classmethod
    def of(cls, innovations: AnyArray) -> Self:
        """Make the part from preliminary innovations (rows, p), which are NaN where missing."""
        _, scale = robust.center_and_spread(innovations)
        return cls(scale)

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the values on the family's scale, and the log of the transformation's slope."""
        middle = values["middle"][:, None]
        width = self.width[:, None]
        asymmetry = values[_ASYMMETRY][:, None]
        lightness = values[_LIGHTNESS][:, None]
        x, slope = margins.sinh_arcsinh(asymmetry, lightness, (y - middle) / width)
        return middle + width * x, logarithm(slope)

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        shape = SinhArcsinh(fields["middle"], self.width, fields[_ASYMMETRY], fields[_LIGHTNESS])
        return shape, *outer

    def for_engine(self, units: Units) -> Self:
        return replace(self, width=self.width / units.spread)

    def unbounded(self, values: Fields) -> Fields:
        return {_ASYMMETRY: values[_ASYMMETRY], _LIGHTNESS: jnp.log(values[_LIGHTNESS])}

    def bounded(self, position: Fields) -> Fields:
        return {_ASYMMETRY: position[_ASYMMETRY], _LIGHTNESS: jnp.exp(position[_LIGHTNESS])}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray | float:
        """Return the penalty of a normal prior about the identity, whatever ``weight`` is."""
        return super().penalty(values, 0.5 / _SHAPE_PRIOR_SD**2, count)


@pytree
class Volatility(Dynamics):
    """GJR-GARCH(1, 1): multiplies each innovation by the root of its conditional variance.

    The family may have no finite variance. So the conditional variance is relative: it is driven
    by the innovations divided by their sample root mean square, and is about 1 on average. Users
    see alpha and gamma as they are usually defined, which is multiplied by ``gain``.

    Attributes:
        typical: The root mean square of each column's preliminary innovations.
        initial: The conditional variance of the first row.
        common: The mean over the rows of a row's squared size, which is the square of its mean
            absolute scaled innovation. A spillover divides each row's squared size by it.
        gain: The mean square of the fitted innovations after division by their conditional scale,
            over ``typical`` squared. It is 1 until the fit is finished.
    """

    typical: AnyArray
    initial: AnyArray
    common: AnyArray
    gain: AnyArray

    name = "gjr"
    place = _VOLATILITY
    parameters = {  # noqa: RUF012
        "alpha": Parameter(1, _WEIGHT),
        "gamma": Parameter(1),
        "beta": Parameter(1, ranges.SHARE, neutral=_START_GJR[2]),
    }

    @classmethod
    def of(cls, innovations: AnyArray) -> Self:
        """Make the part from preliminary innovations (rows, p), which are NaN where missing."""
        xp = namespace(innovations)  # NumPy or jax.numpy
        is_observed = innovations == innovations  # false for NaN
        count = is_observed.sum(axis=0)
        zero_filled = xp.where(is_observed, innovations, 0)
        mean = zero_filled.sum(axis=0) / count
        centred = is_observed * (zero_filled - mean[None])
        typical = xp.sqrt(xp.sum(centred**2, axis=0) / count)
        scaled = centred / typical[None]

        first_squares = xp.where(is_observed, scaled**2, 1)[:_BACKCAST_ROWS]
        weights = _BACKCAST_DECAY ** np.arange(len(first_squares), dtype=first_squares.dtype)
        initial = weights @ first_squares / weights.sum() + _LEAST_VARIANCE
        common = recursions.row_squares(scaled.T, is_observed.T)[0].mean()
        return cls(typical, initial, xp.asarray(common), xp.ones_like(typical))

    def update(
        self, fields: Mapping[str, AnyArray], innovations: AnyArray, is_missing: AnyArray | int
    ) -> recursions.Update:
        """Return what these innovations (p, rows) do to the conditional variances.

        The result holds, for each row, the two coefficients of the linear recursion
        next variance = kept·variance + added.

        ``is_missing`` is 1 for an innovation that is to count as its expected square, and may be a
        plain 0 if there is none. The innovations must be finite even there.
        """
        scaled = innovations / self.typical[:, None]
        is_observed = namespace(innovations).ones_like(innovations) - is_missing
        # Of shape (2, p, rows): each squared innovation, and the same for negative ones only.
        squares = recursions.squares(scaled)
        spillover = fields.get(Spillover.name)
        if spillover is not None:
            row_squares = recursions.row_squares(scaled, is_observed) / self.common
            squares = squares + spillover * (row_squares - squares)
        alpha = fields["alpha"] / self.gain
        gamma = fields["gamma"] / self.gain
        return recursions.gjr(alpha, gamma, fields["beta"], squares, is_observed)

    def feature_count(self, values: Fields) -> int:
        return len(self.typical)

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Divide each innovation by its conditional scale; also return minus the log of that."""
        innovations = y - values["middle"][:, None]
        is_missing = features if len(features) else 0
        update = self.update(values, innovations, is_missing)
        variances = recursions.states(update, self.initial)[:, :-1]  # before each row
        log_slope = -logarithm(variances) / 2
        # This is middle + innovations/σ.
        return y + innovations * (namespace(log_slope).exp(log_slope) - 1), log_slope

    def first(self, size: int) -> Fields:
        return {name: np.full(size, start) for name, start in zip(GJR, _START_GJR, strict=True)}

    def for_engine(self, units: Units) -> Self:
        return replace(self, typical=self.typical / units.spread, gain=np.ones_like(self.gain))

    def to_data(self, fields: Fields, units: Units) -> Fields:
        return {name: fields[name] * self.gain for name in ("alpha", "gamma")}

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        return {name: fields[name] / self.gain for name in ("alpha", "gamma")}

    def settled(self, values: Fields) -> Fields:
        """Set a negligible alpha to 0, and keep the weight on a fall, alpha + gamma, as it is."""
        alpha = _zero_if_negligible(values["alpha"])
        return {"alpha": alpha, "gamma": values["gamma"] + values["alpha"] - alpha}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Take the optimiser's step, keeping the variance positive and the persistence below 1."""
        alpha, gamma, beta = (values[name] for name in GJR)
        # Rises and falls each make up half of the persistence that comes from the innovations.
        # The steps named alpha, gamma and beta move the rise, the fall and the intercept.
        rise_and_fall = [alpha / 2, (alpha + gamma) / 2]
        rise, fall, beta = _step_on_simplex(rise_and_fall, beta, [steps[name] for name in GJR])
        return {"alpha": 2 * rise, "gamma": 2 * (fall - rise), "beta": beta}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        barrier = _log_barrier(values["beta"], persistence(values))
        return weight * barrier + _pooling_penalty(values)


@pytree
class Spillover(Dynamics):
    """Volatility spillover, as in a market: a turbulent row raises every column's variance.

    Its one parameter is the share of each column's squared innovation that is replaced by the
    squared size of the whole row. This part only holds it, and ``Volatility.update`` applies it.
    """

    name = "spillover"
    place = _SPILLOVER
    parameters = {name: Parameter(0, _WEIGHT)}  # noqa: RUF012

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        return {}

    def neutral(self, size: int) -> Fields:
        return {self.name: np.array(0.0)}

    def first(self, size: int) -> Fields:
        return {self.name: np.array(_START_SPILLOVER)}

    def settled(self, values: Fields) -> Fields:
        return {self.name: np.asarray(_zero_if_negligible(values[self.name]))}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Take the optimiser's step, keeping the share at least 0 and below 1."""
        # On a simplex of two weights, the spillover plays the intercept, and the rest the decay.
        (column_share,) = _step_on_simplex([], 1 - values[self.name], [steps[self.name]])
        return {self.name: 1 - column_share}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        return -_SPILLOVER_PRIOR * jnp.log1p(-values[self.name])


@pytree
class Widening(Dynamics):
    """Widens an innovation's scale where missing lags leave its conditional location uncertain.

    It has no parameters. Its features are the logs of the factors, which the Kalman filter in
    ``centre.py`` has computed beforehand.
    """

    name = "widening"
    place = _WIDENING
    parameters = {}  # noqa: RUF012

    def feature_count(self, values: Fields) -> int:
        """Return the number of columns, since each has one factor."""
        return values[slopes.NAME].shape[1]

    def to_base(
        self, values: Fields, y: AnyArray, features: AnyArray
    ) -> tuple[AnyArray, AnyArray | None]:
        if not len(features):
            return y, None
        middle = values["middle"][:, None]
        return middle + (y - middle) * namespace(y).exp(-features), -features


def persistence(fields: Mapping[str, ArrayT]) -> ArrayT:
    """Return each column's GJR-GARCH persistence, alpha + gamma/2 + beta.

    It is the share of a conditional variance's excess that is expected to remain one row later.
    """
    return cast(ArrayT, fields["alpha"] + fields["gamma"] / 2 + fields["beta"])
