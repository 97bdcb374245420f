"""The parts that let a row's centre and spread follow its covariates, through penalised terms.

    column = middle + x·coefficients + curve(x) + exp(spread(x))·(family's column − middle)

Each is linear in its terms' features. Its penalty is a normal prior, whose precision
``fitting/smoothing.py`` takes from the rows.
"""

from dataclasses import field, replace
from typing import ClassVar, Self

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

# No row's spread is further than e⁵ = 148 times from the typical one, so that none collapses onto
# tied values. Up to e³ the limit changes a log spread by under 0.2%.
_MOST_LOG_SPREAD = 5.0
_ARRAYS = ("precision", "reach", "tilt", "freedom")


def limited(log_spread: AnyArray) -> AnyArray:
    """Bend a log spread smoothly into its limits."""
    xp = namespace(log_spread)
    power = xp.square(xp.square(xp.square(log_spread / _MOST_LOG_SPREAD)))
    return log_spread / xp.sqrt(xp.sqrt(xp.sqrt(1 + power)))


@pytree
class Smooth(Part):
    """Terms with one parameter, of shape (features, columns), and a penalty for each entry."""

    precision: AnyArray  # of the prior
    reach: AnyArray  # the step that costs about half a nat for each row
    tilt: AnyArray  # what the penalty takes off, for each unit of the entry
    freedom: AnyArray  # the share of each entry that the rows decide, and not the prior
    # The engine has the features, and so needs no terms.
    terms: tuple[Term | Interaction, ...] = field(metadata=STATIC)

    in_plain_fit = True
    goes_on: ClassVar[bool]  # beyond the covariates' range, as a line

    @classmethod
    def of(cls, terms: tuple[Term | Interaction, ...], size: int) -> Self | None:
        """Make the part for so many columns, with a penalty that is yet to be chosen."""
        ones = np.ones((sum(len(term.labels) for term in terms), size))
        return cls(ones, ones, 0 * ones, ones, terms) if terms else None

    @property
    def spans(self) -> list[slice]:
        """Where each term's features lie."""
        ends = np.cumsum([0, *(len(term.labels) for term in self.terms)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def has_interactions(self) -> bool:
        """Whether some term is a product of two covariates' terms."""
        return any(isinstance(term, Interaction) for term in self.terms)

    def without_interactions(self) -> Self | None:
        """Keep only the terms of single covariates, whose features come first; None if none."""
        terms = tuple(term for term in self.terms if isinstance(term, Term))
        count = sum(len(term.labels) for term in terms)
        arrays: Fields = {name: getattr(self, name)[:count] for name in _ARRAYS}
        return replace(self, **arrays, terms=terms) if terms else None

    def features(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([term.features(x, self.goes_on) for term in self.terms])

    def feature_count(self, values: Fields) -> int:
        return len(self.precision)

    def with_room(self, features: int) -> Self:
        spare = (0, features - len(self.precision)), (0, 0)
        padded: Fields = {name: np.pad(getattr(self, name), spare) for name in _ARRAYS}
        return replace(self, **padded)

    def _effect(self, fields: Fields, x: np.ndarray) -> np.ndarray:
        effects = self.features(np.atleast_2d(x)) @ fields[self.name]
        return effects.reshape(*x.shape[:-1], effects.shape[1])

    def axes(self, names: tuple[str, ...], covariate_names: tuple[str, ...]) -> Axes:
        labels = tuple(label for term in self.terms for label in term.labels)
        return {f"{self.name}_feature": labels, "column": names}

    def is_readable(self, shape: tuple[int, ...]) -> np.ndarray:
        readable = [isinstance(term, Term) and term.kind != SPLINE for term in self.terms]
        by_feature = np.repeat(readable, [len(term.labels) for term in self.terms])
        return np.broadcast_to(by_feature[:, None], shape)

    def neutral(self, size: int) -> Fields:
        return {self.name: np.zeros(self.precision.shape)}

    def rescaled(self, factor: np.ndarray) -> Self:
        """The part for columns that are multiplied by these factors."""
        return self

    def for_engine(self, units: Units) -> Self:
        return replace(self.rescaled(1 / units.spread), terms=())

    def unbounded(self, values: Fields) -> Fields:
        return {self.name: values[self.name] * self.precision**0.5}

    def bounded(self, position: Fields) -> Fields:
        return {self.name: position[self.name] / self.precision**0.5}

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        return {self.name: values[self.name] + self.reach * steps[self.name]}

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        own = values[self.name]
        return (own * (self.precision * own / 2 - self.tilt)).sum()

    @property
    def smoothed_away(self) -> float:
        return float(np.sum(1 - self.freedom))

    def stored(self, fields: Fields) -> Document:
        own = {name: getattr(self, name) for name in _ARRAYS}
        terms = [_entries_of(term) for term in self.terms]
        return {"parts": {self.name: own | {"terms": terms, "values": fields[self.name]}}}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields] | None:
        if (own := document.get("parts", {}).get(cls.name)) is None:
            return None
        terms = tuple(map(_stored_term, own["terms"]))
        shape = sum(len(term.labels) for term in terms), len(document["names"])
        arrays = {name: stored_array(own[name], shape, name) for name in _ARRAYS}
        return cls(**arrays, terms=terms), {cls.name: own["values"]}


def _entries_of(term: Term | Interaction) -> Document:
    if isinstance(term, Interaction):
        return {"factors": [factor._asdict() for factor in term.factors], "pairs": term.pairs}
    return term._asdict()


def _stored_term(entries: Document) -> Term | Interaction:
    if "factors" in entries:
        first, second = map(_stored_factor, entries["factors"])
        return Interaction(first, second, np.array(entries["pairs"], int))
    return _stored_factor(entries)


def _stored_factor(own: Document) -> Term:
    labels = tuple(map(str, own["labels"]))
    knots = np.array(own["knots"], float)
    values = stored_array(own["values"], (len(knots), len(labels)), "values")
    roughness = stored_array(own["roughness"], (len(labels),), "roughness")
    columns = own["columns"]
    return Term(str(own["source"]), own["kind"], tuple(columns), knots, values, roughness, labels)


@pytree
class Curve(Smooth):
    """Adds to the centre what splines add to the covariates' lines."""

    name = "curve"
    place = CENTRE
    goes_on = True
    usual_room = 72  # four splines, each with as many knots as it can have
    parameters = {"curve": Parameter(2, holds="nothing")}  # noqa: RUF012

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, None]:
        return y - apply(values[self.name].T, features), None

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        return outer if x is None else (Shift(self._effect(fields, x)), *outer)

    def better_informed(self, ratios: np.ndarray) -> Self:
        """The part whose rows hold so many times the information that its penalties assumed."""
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
    """Stretches each row about the family's middle. The log of its factor averages 0."""

    name = "spread"
    place = SPREAD
    goes_on = False
    usual_room = 32  # the same, with their lines and a few levels
    needs_middle = True
    parameters = {"spread": Parameter(2, holds="nothing")}  # noqa: RUF012

    def to_base(self, values: Fields, y: AnyArray, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        middle = values["middle"][:, None]
        log_slope = -limited(apply(values[self.name].T, features))
        return middle + (y - middle) * namespace(log_slope).exp(log_slope), log_slope

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        if x is None:
            return outer
        factor = np.exp(limited(self._effect(fields, x)))
        return Stretch(factor, np.broadcast_to(fields["middle"], factor.shape)), *outer
