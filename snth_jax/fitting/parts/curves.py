"""Penalised additive terms for the location and the scale of each column, as in GAMLSS.

    column = middle + x·coefficients + curve(x) + exp(spread(x))·(family's column − middle)

The *family* is the distribution of the errors, such as the skew-t, and the *middle* is the mean
that it would have without heavy tails. :class:`Curve` and :class:`Spread` are parts: fitted
transformations between that distribution and the data. Each is linear in its *features*, the
columns of its terms' design matrices, such as a spline's basis functions, except that spread(x)
then passes through :func:`limited`. Its penalty is a normal prior on each coefficient, whose
precision ``fitting/smoothing.py`` estimates from the data before the fit.

In the methods, ``values`` are the parameters by name in the optimiser's standardised units, and
``fields`` are the same in the data's units; ``units.spread`` is each column's scale. ``y`` has
shape (p, rows), ``features`` has shape (features, rows), and ``x`` holds rows of covariates. A term
has one of its ``labels`` for each feature. ``apply`` is a matrix product, and ``namespace`` gives
NumPy or ``jax.numpy`` to suit its argument.
"""

from dataclasses import field, replace
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from snth_jax.data.terms import SPLINE, Interaction, Term
from snth_jax.distributions.laws.base import STATIC, pytree
from snth_jax.distributions.laws.mapped import Shift, Stretch
from snth_jax.engine.points import Fields
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts.base import CENTRE, SPREAD, Axes, Maps, Part
from snth_jax.fitting.parts.storage import Document, stored_array
from snth_jax.fitting.parts.units import Units
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.linalg import apply

# No row's scale differs from the typical one by more than a factor of e⁵ = 148, so that none
# collapses onto tied values. Up to a factor of e³ the limit changes a log scale by at most 0.21%.
_MOST_LOG_SCALE = 5.0
_ARRAY_FIELDS = ("precision", "reach", "tilt", "freedom")  # of a :class:`Smooth`


def limited(log_spread: AnyArray) -> AnyArray:
    """Return a log scale s, squeezed smoothly into its limits ±m as s/(1 + (s/m)⁸)^(1/8)."""
    xp = namespace(log_spread)
    eighth_power = xp.square(xp.square(xp.square(log_spread / _MOST_LOG_SCALE)))
    return log_spread / xp.sqrt(xp.sqrt(xp.sqrt(1 + eighth_power)))


@pytree
class Smooth(Part):
    """Penalised terms, whose coefficients are one parameter of shape (features, columns).

    The four arrays have that shape too, and describe one coefficient in each entry.
    """

    precision: AnyArray  # of the coefficient's normal prior
    # The optimiser's unit step, √(n/(information + precision)) for n rows. It costs about ½ of
    # penalised log-likelihood per row.
    reach: AnyArray
    # The slope of a linear term that the penalty subtracts. For the scale it is the REML-like
    # correction for having fitted the location, and for the location it is 0.
    tilt: AnyArray
    freedom: AnyArray  # the coefficient's effective degrees of freedom, from 0 to 1
    # Empty in the optimiser, which is given the features and so needs no terms.
    terms: tuple[Term | Interaction, ...] = field(metadata=STATIC)

    in_plain_fit = True  # it is fitted from the first stage on, and not added to a finished fit
    # Whether a term continues as a line outside the range of the data, or else stays constant.
    goes_on: ClassVar[bool]

    @classmethod
    def of(cls, terms: tuple[Term | Interaction, ...], size: int) -> Self | None:
        """Make the part for ``size`` columns, its penalty yet to be chosen; None without terms."""
        feature_count = sum(len(term.labels) for term in terms)
        ones = np.ones((feature_count, size))
        return cls(ones, ones, 0 * ones, ones, terms) if terms else None

    @property
    def spans(self) -> list[slice]:
        """For each term, the slice of the features that belong to it."""
        sizes = (len(term.labels) for term in self.terms)
        boundaries = np.cumsum([0, *sizes]).tolist()
        return [slice(start, stop) for start, stop in pairwise(boundaries)]

    @property
    def has_interactions(self) -> bool:
        """Whether some term is a product of two covariates' terms."""
        return any(isinstance(term, Interaction) for term in self.terms)

    def without_interactions(self) -> Self | None:
        """Return the part with only its main effects; None if it has none."""
        main_effects = tuple(term for term in self.terms if isinstance(term, Term))
        # The features of the main effects come first.
        count = sum(len(term.labels) for term in main_effects)
        arrays = {name: getattr(self, name)[:count] for name in _ARRAY_FIELDS}
        return replace(self, **arrays, terms=main_effects) if main_effects else None

    def features(self, x: np.ndarray) -> np.ndarray:
        """Return the design matrix of all the terms, of shape (rows, features)."""
        return np.hstack([term.features(x, self.goes_on) for term in self.terms])

    def feature_count(self, values: Fields) -> int:
        return len(self.precision)

    def with_room(self, features: int) -> Self:
        """Return the part padded with zeros to this many features, to share compiled code."""
        padding = (0, features - len(self.precision)), (0, 0)
        padded: dict[str, Any] = {
            name: np.pad(getattr(self, name), padding) for name in _ARRAY_FIELDS
        }
        return replace(self, **padded)

    def _effect(self, fields: Fields, x: np.ndarray) -> AnyArray:
        """Return the sum of the terms at the covariates of one row or of many: shape (..., p)."""
        effects = self.features(np.atleast_2d(x)) @ fields[self.name]
        return effects.reshape(*x.shape[:-1], effects.shape[1])

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        """Return the labels along the two axes of the coefficients, given the column ``names``."""
        labels = tuple(label for term in self.terms for label in term.labels)
        return {f"{self.name}_feature": labels, "column": names}

    def is_readable(self, shape: tuple[int, ...]) -> np.ndarray:
        """Mark the coefficients of lines and levels, but not those of splines or interactions."""
        by_term = [isinstance(term, Term) and term.kind != SPLINE for term in self.terms]
        by_feature = np.repeat(by_term, [len(term.labels) for term in self.terms])
        return np.broadcast_to(by_feature[:, None], shape)

    def neutral(self, size: int) -> Fields:
        """Return the coefficients at which the part changes nothing."""
        return {self.name: np.zeros(self.precision.shape)}

    def rescaled(self, factor: np.ndarray) -> Self:
        """Return the equivalent part for columns that have been multiplied by these factors."""
        return self

    def for_engine(self, units: Units) -> Self:
        """Return the part as the optimiser takes it: in standardised units, and without terms."""
        return replace(self.rescaled(1 / units.spread), terms=())

    def unbounded(self, values: Fields) -> Fields:
        """Return the coefficients in units of their prior standard deviations."""
        return {self.name: values[self.name] * self.precision**0.5}

    def bounded(self, position: Fields) -> Fields:
        return {self.name: position[self.name] / self.precision**0.5}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Return the coefficients after the optimiser's ``steps``; ``factor`` is not needed."""
        return {self.name: values[self.name] + self.reach * steps[self.name]}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        """Return the negative log prior, less the tilt; ``weight`` and ``count`` are not needed."""
        coefficients = values[self.name]
        return (coefficients * (self.precision * coefficients / 2 - self.tilt)).sum()

    @property
    def smoothed_away(self) -> float:
        """The effective degrees of freedom that the penalty removes."""
        return float(np.sum(1 - self.freedom))

    def stored(self, fields: Fields) -> Document:
        """Return the part's entry in a model file."""
        arrays = {name: getattr(self, name) for name in _ARRAY_FIELDS}
        terms = [_term_to_document(term) for term in self.terms]
        return {"parts": {self.name: arrays | {"terms": terms, "values": fields[self.name]}}}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields] | None:
        """Read the part and its estimates from a model file; None if the file has no such part."""
        entry = document.get("parts", {}).get(cls.name)
        if entry is None:
            return None
        terms = tuple(map(_read_term, entry["terms"]))
        shape = sum(len(term.labels) for term in terms), len(document["names"])
        arrays = {name: stored_array(entry[name], shape, name) for name in _ARRAY_FIELDS}
        return cls(**arrays, terms=terms), {cls.name: entry["values"]}


def _term_to_document(term: Term | Interaction) -> Document:
    """Return a term's entry in a model file."""
    if isinstance(term, Interaction):
        return {"factors": [factor._asdict() for factor in term.factors], "pairs": term.pairs}
    return term._asdict()


def _read_term(entry: Document) -> Term | Interaction:
    """Read a main effect or an interaction from its entry in a model file."""
    if "factors" in entry:
        first, second = map(_read_main_effect, entry["factors"])
        return Interaction(first, second, np.array(entry["pairs"], int))
    return _read_main_effect(entry)


def _read_main_effect(entry: Document) -> Term:
    """Read the term of a single covariate from its entry in a model file."""
    labels = tuple(map(str, entry["labels"]))
    knots = np.array(entry["knots"], float)
    values = stored_array(entry["values"], (len(knots), len(labels)), "values")
    roughness = stored_array(entry["roughness"], (len(labels),), "roughness")
    columns = tuple(entry["columns"])
    return Term(str(entry["source"]), entry["kind"], columns, knots, values, roughness, labels)


@pytree
class Curve(Smooth):
    """The terms that are added to the location, beyond the covariates' linear effects."""

    name = "curve"
    place = CENTRE  # its position among the parts: after the scale's, on the way to the data
    goes_on = True
    # The design is padded to this many features, so that many fits share one compiled program.
    usual_room = 72  # four splines, each with as many knots as it can have
    # One parameter, the rectangular matrix of coefficients, which `fixed=` cannot hold.
    parameters = {"curve": Parameter(2, holds="nothing")}  # noqa: RUF012

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, None]:
        """Subtract the terms from ``y``. None stands for a log derivative of 0."""
        return y - apply(values[self.name].T, features), None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Put the shift at ``x`` before the ``outer`` transformations, those nearer the data."""
        if x is None:
            return outer
        return Shift(self._effect(fields, x)), *outer

    def better_informed(self, ratios: np.ndarray) -> Self:
        """Return the part with its effective degrees of freedom recounted for more information.

        Each column has ``ratios`` times the information that was assumed when its penalties were
        chosen. A coefficient's degrees of freedom are information/(information + precision).
        """
        freedom = self.freedom.clip(0, 1)
        return replace(self, freedom=ratios * freedom / (ratios * freedom + 1 - freedom))

    def rescaled(self, factor: np.ndarray) -> Self:
        return replace(self, precision=self.precision / factor**2, reach=self.reach * factor)

    def to_data(self, fields: Fields, units: Units) -> Fields:
        return {self.name: fields[self.name] * units.spread}

    def to_engine(self, fields: Fields, units: Units) -> Fields:
        return {self.name: fields[self.name] / units.spread}


@pytree
class Spread(Smooth):
    """The terms of the log scale, which stretch each row about the family's middle.

    The terms average 0 over the fitted rows, so the family's scale is the typical one.
    """

    name = "spread"
    place = SPREAD
    goes_on = False
    usual_room = 32  # features: four splines with their linear terms, and a few levels
    needs_middle = True  # so its values include the "middle"
    parameters = {"spread": Parameter(2, holds="nothing")}  # noqa: RUF012

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Divide each row's distance from the middle by its scale; also give the log derivative."""
        middle = values["middle"][:, None]
        log_derivative = -limited(apply(values[self.name].T, features))
        xp = namespace(log_derivative)
        return middle + (y - middle) * xp.exp(log_derivative), log_derivative

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Put the stretch at ``x`` before the ``outer`` transformations, those nearer the data."""
        if x is None:
            return outer
        factor = np.exp(limited(self._effect(fields, x)))
        return Stretch(factor, np.broadcast_to(fields["middle"], factor.shape)), *outer
