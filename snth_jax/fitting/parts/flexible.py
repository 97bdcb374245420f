"""The part that ``margins="flexible"`` adds. Its formulas are in ``kernels/margins.py``."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.base import pytree
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine.points import Fields
from snth_jax.fitting.families import ranges
from snth_jax.fitting.families.base import Parameter
from snth_jax.fitting.parts.base import Maps
from snth_jax.fitting.parts.margins import Margins
from snth_jax.fitting.parts.storage import Document, stored_array, stored_support
from snth_jax.fitting.parts.units import Units
from snth_jax.kernels import margins
from snth_jax.kernels.cells import Block
from snth_jax.kernels.margins import IDENTITY, Flexible, Shape
from snth_jax.special.arrays import AnyArray

_NAMES = _BEND, _ASYMMETRY, _LIGHTNESS, _WIDTH = tuple(f"margin_{k}" for k in Shape._fields)
_RANGES = ranges.BEND, ranges.REAL, ranges.POSITIVE, ranges.POSITIVE

# A bend's odds are the square of a coordinate. So it can reach 0, but never leaves it.
_FIRST_BEND = 0.3  # from which it can move either way
_SLIGHT_BEND = 0.01  # where one that was 0 starts again
_NO_BEND = 1e-7  # the coordinate only approaches 0
_SAMPLED_BENDS = 0.02, 0.98  # a posterior's chain, which moves in its logit, starts within these

_WIDTH_REACH = 3.0  # the likelihood is about ten times flatter along a log width
_INFORMATION = 0.5  # of a row, on an asymmetry or a log lightness, where the middle is narrow
# A wall in the penalty grows with the rows, as a spike's gain on tied values does. It is felt only
# where a parameter passes e^±2.
_WALL, _WALL_POWER = 4.0, 12


def _shape(values: Fields) -> Shape:
    return Shape(*(values[name] for name in _NAMES))


def _named(*shape: AnyArray) -> Fields:
    return dict(zip(_NAMES, shape, strict=True))


@pytree
class FlexibleMargins(Margins):
    """Bends a column's link back towards the identity, and applies a sinh-arcsinh map."""

    leaning: AnyArray  # where the centre lies between the bounds, from 0 to 1

    name = "flexible"
    parameters = _named(
        *(Parameter(1, own, neutral=at) for own, at in zip(_RANGES, IDENTITY, strict=True))
    )

    @classmethod
    def about(cls, center: np.ndarray, spread: np.ndarray, links: np.ndarray) -> Self:
        return cls(center, spread, margins.leaning_of(links[0], links[1], center))

    @classmethod
    def placeholder(cls, size: int) -> Self:
        """Make a part for so many columns, to be held at its neutral values, in any units."""
        return cls(np.zeros(size), np.ones(size), np.zeros(size))

    def _at(self, values: Fields) -> Flexible:
        return Flexible(_shape(values), self.center, self.spread, self.leaning)

    def reshape(self, values: Fields, w: AnyArray) -> tuple[AnyArray, AnyArray]:
        return margins.reshape(self._at(values), w)

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """It is one map with the link, because a bend decides which moments survive that."""
        if outer and isinstance(link := outer[0], Warp):
            return Warp(link.lower, link.upper, self._at(fields)), *outer[1:]
        unbounded = np.full(len(self.center), np.inf)
        return Warp(-unbounded, unbounded, self._at(fields)), *outer

    def checked_held(self, held: Fields, data: Observations) -> Fields:
        """Only a column with a logarithm or a logit has anything to bend."""
        linked = np.isfinite(data.support.links()).any(axis=0)
        if np.any(held[_BEND][~linked] > 0):
            raise ValueError(
                f"fixed[{_BEND!r}] must be 0 in a column that has no logarithm or logit"
            )
        return super().checked_held(held | {_BEND: np.where(linked, held[_BEND], 0)}, data)

    def start(self, sample: Block, units: Units) -> Fields:
        return self.neutral(len(sample.y)) | {_BEND: np.full(len(sample.y), _FIRST_BEND)}

    def lifted(self, values: Fields) -> Fields:
        return {_BEND: np.maximum(values[_BEND], _SLIGHT_BEND)}

    def settled(self, values: Fields) -> Fields:
        return {_BEND: (values[_BEND] >= _NO_BEND) * values[_BEND]}

    def unbounded(self, values: Fields) -> Fields:
        bend, asymmetry, *positive = _shape(values)
        bend = np.clip(bend, *_SAMPLED_BENDS)
        return _named(np.log(bend / (1 - bend)), asymmetry, *np.log(positive))

    def bounded(self, position: Fields) -> Fields:
        bend, asymmetry, *logs = _shape(position)
        return _named(jax.nn.sigmoid(bend), asymmetry, *map(jnp.exp, logs))

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        at = _shape(values)
        step = _shape(steps)
        odds = jnp.square(jnp.sqrt(at.bend / (1 - at.bend)) + step.bend)
        return _named(
            odds / (1 + odds),
            at.asymmetry + step.asymmetry,
            at.lightness * jnp.exp(step.lightness),
            at.width * jnp.exp(_WIDTH_REACH * step.width),
        )

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        at = _shape(values)
        away = jnp.stack([at.asymmetry, jnp.log(at.lightness), jnp.log(at.width)])
        weak = weight * (jnp.sum(away * away) - jnp.sum(jnp.log1p(-at.bend)))
        return weak + count * jnp.sum((away / _WALL) ** _WALL_POWER)

    def log_prior(self, position: Fields) -> AnyArray:
        """The bend is uniform, and the others are standard normal."""
        logit, *others = _shape(position)
        uniform = jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)
        return uniform.sum() - jnp.sum(jnp.stack(others) ** 2) / 2

    def posterior_spreads(self, values: Fields, count: AnyArray) -> Fields:
        """A wide middle leaves few rows on which the asymmetry and the lightness show.

        The asymmetry's effect falls as 1/width, and the lightness's as 1/width². The prior adds a
        precision of 1 to each.
        """
        fading = 1 / (1 + values[_WIDTH] ** 2)
        return {
            _ASYMMETRY: (1 + _INFORMATION * count * fading) ** -0.5,
            _LIGHTNESS: (1 + _INFORMATION * count * fading**2) ** -0.5,
        }

    def spared(self, held: Fields) -> int:
        """The likelihood is nearly flat along a width."""
        return int(np.isnan(held[_WIDTH]).sum())

    def stored(self, fields: Fields) -> Document:
        anchors = {"center": self.center, "spread": self.spread}
        return {"margins": _shape(fields)._asdict() | anchors}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields] | None:
        if (own := document.get("margins")) is None:
            return None
        size = len(document["names"])
        center, spread = (stored_array(own[k], (size,), k) for k in ("center", "spread"))
        links = stored_support(document).links()
        return cls.about(center, spread, links), _named(*(own[k] for k in Shape._fields))
