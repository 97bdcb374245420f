"""The fitted transformation of each column that ``margins="flexible"`` adds.

A column with bounds is modelled through a link: a logarithm or a logit. A flexible margin first
*bends* that link back towards the identity, and then applies a sinh-arcsinh transformation (Jones
and Pewsey, 2009). Each column has four parameters:

- ``bend`` runs from the link, at 0, towards the identity, at 1;
- ``asymmetry`` lengthens the data's right tail if it is positive;
- ``lightness`` above 1 makes the data's tails lighter than the family's;
- ``width`` is that of the central region, which the transformation leaves nearly linear.

The family of distributions describes center + spread·x, where x comes from a value y by

    w = (link(y) − center)/spread,    v = (1 − bend)·w + bend·ỹ,    x = width·S(v/width)

Here ỹ is y itself and S(t) is sinh(lightness·arsinh t − asymmetry), each shifted and rescaled to be
0 with slope 1 where w or t is 0. ``kernels/margins.py`` computes that. This module makes it a
*part*: a transformation of the data whose parameters are fitted along with the family's.

In the methods, ``values`` and ``fields`` are the four parameters by name, each with one entry per
column, and ``position`` is the same on an unconstrained scale. ``held`` has the values that the
user has fixed, with NaN where free, and ``count`` is the number of rows. The base class supplies
``center`` and ``spread``, the location and scale that standardise each column after its link.
"""

from typing import Self, TypeVar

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

_NAMES = tuple(f"margin_{name}" for name in Shape._fields)
_BEND, _ASYMMETRY, _LIGHTNESS, _WIDTH = _NAMES
_RANGES = ranges.BEND, ranges.REAL, ranges.POSITIVE, ranges.POSITIVE

# The optimiser's coordinate for a bend is the square root of its odds. So a bend can reach 0, but
# has no gradient there and never leaves it.
_FIRST_BEND = 0.3  # the starting value, from which it can move either way
_SLIGHT_BEND = 0.01  # a bend that was 0 starts again from here
_NO_BEND = 1e-7  # a smaller bend is set to 0, which the optimiser only approaches
_SAMPLED_BENDS = 0.02, 0.98  # a posterior's chain, which moves in the logit, starts within these

_LOG_WIDTH_PER_STEP = 3.0  # the likelihood is about ten times flatter along a log width
# One row's Fisher information about an asymmetry or a log lightness, where the width is small.
_ROW_INFORMATION = 0.5
# On tied values a spike in the density gains in proportion to the number of rows. So the penalty
# has a steep wall that also grows with the rows. It is felt only where the asymmetry passes ±2, or
# the lightness or the width passes e^±2.
_WALL = 4.0
_WALL_POWER = 12

_Entry = TypeVar("_Entry")


def _shape_of(values: Fields) -> Shape:
    """Return the four parameters as a named tuple."""
    return Shape(*(values[name] for name in _NAMES))


def _by_name(*entries: _Entry) -> dict[str, _Entry]:
    """Key four entries, for the bend, asymmetry, lightness and width, by the parameters' names."""
    return dict(zip(_NAMES, entries, strict=True))


@pytree
class FlexibleMargins(Margins):
    """Bends each column's link towards the identity, and applies a sinh-arcsinh transformation."""

    # Where each column's centre lies between its two bounds, from 0 to 1. It is 0 if there is no
    # upper bound, and 1 if there is only an upper one. The bend needs it to undo the link.
    leaning: AnyArray

    name = "flexible"
    # Each is a vector, with its range and the value at which the transformation is the identity.
    parameters = _by_name(
        *(
            Parameter(1, allowed, neutral=identity)
            for allowed, identity in zip(_RANGES, IDENTITY, strict=True)
        )
    )

    @classmethod
    def about(cls, center: np.ndarray, spread: np.ndarray, links: np.ndarray) -> Self:
        """Make the part for columns with this location and scale, and links' bounds (2, p)."""
        return cls(center, spread, margins.leaning_of(links[0], links[1], center))

    @classmethod
    def placeholder(cls, size: int) -> Self:
        """Make a part for ``size`` columns that is to be held at the identity, in any units.

        With it, a fit with plain margins shares the compiled program of a flexible one.
        """
        return cls(np.zeros(size), np.ones(size), np.zeros(size))

    def _transformation(self, values: Fields) -> Flexible:
        """Return the parameters together with the part's constants, as the formulas take them."""
        return Flexible(_shape_of(values), self.center, self.spread, self.leaning)

    def reshape(self, values: Fields, w: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Transform standardised data ``w`` towards the family; also return the derivative."""
        return margins.reshape(self._transformation(values), w)

    def maps(self, fields: Fields, x: np.ndarray | None, outer: Maps) -> Maps:
        """Add the transformation, merged with the link where there is one.

        ``outer`` are the transformations that lie nearer to the data, and a ``Warp`` is a link with
        an optional flexible margin. The two must be one object, because the bend decides which
        moments survive the link. The covariates ``x`` play no role.
        """
        link = outer[0] if outer else None
        if isinstance(link, Warp):
            return Warp(link.lower, link.upper, self._transformation(fields)), *outer[1:]
        infinity = np.full(len(self.center), np.inf)
        return Warp(-infinity, infinity, self._transformation(fields)), *outer

    def checked_held(self, held: Fields, data: Observations) -> Fields:
        """Hold the bend at 0 in each column that has no logarithm or logit to bend."""
        has_link = np.isfinite(data.support.links()).any(axis=0)  # a bound without a point mass
        if np.any(held[_BEND][~has_link] > 0):
            raise ValueError(
                f"fixed[{_BEND!r}] must be 0 in a column that has no logarithm or logit"
            )
        held_bend = np.where(has_link, held[_BEND], 0)
        # The base class holds all four at the identity in ordinal columns.
        return super().checked_held(held | {_BEND: held_bend}, data)

    def start(self, sample: Block, units: Units) -> Fields:
        """Return the starting values: the identity, but for a moderate bend."""
        size = len(sample.y)  # `sample.y` has the shape (p, rows)
        return self.neutral(size) | {_BEND: np.full(size, _FIRST_BEND)}

    def lifted(self, values: Fields) -> Fields:
        """Move a starting bend off 0, where it would be stuck."""
        return {_BEND: np.maximum(values[_BEND], _SLIGHT_BEND)}

    def settled(self, values: Fields) -> Fields:
        """Put a fitted bend that is nearly 0 at exactly 0."""
        is_bent = values[_BEND] >= _NO_BEND
        return {_BEND: is_bent * values[_BEND]}

    def unbounded(self, values: Fields) -> Fields:
        """Return the logit of the bend, the asymmetry, and the logs of lightness and width."""
        bend, asymmetry, *lightness_and_width = _shape_of(values)
        bend = np.clip(bend, *_SAMPLED_BENDS)
        return _by_name(np.log(bend / (1 - bend)), asymmetry, *np.log(lightness_and_width))

    def bounded(self, position: Fields) -> Fields:
        logit_bend, asymmetry, log_lightness, log_width = _shape_of(position)
        return _by_name(
            jax.nn.sigmoid(logit_bend), asymmetry, jnp.exp(log_lightness), jnp.exp(log_width)
        )

    def moved(self, values: Fields, steps: Fields, factor: AnyArray) -> Fields:
        """Return the parameters after the optimiser's ``steps``; ``factor`` is not needed."""
        shape = _shape_of(values)
        step = _shape_of(steps)
        root_odds = jnp.sqrt(shape.bend / (1 - shape.bend))
        new_odds = jnp.square(root_odds + step.bend)
        return _by_name(
            new_odds / (1 + new_odds),
            shape.asymmetry + step.asymmetry,
            shape.lightness * jnp.exp(step.lightness),
            shape.width * jnp.exp(_LOG_WIDTH_PER_STEP * step.width),
        )

    def penalty(self, values: Fields, weight: float, count: AnyArray) -> AnyArray:
        """Return a weak penalty towards the identity, plus the wall that rules out spikes.

        ``weight`` multiplies the weak penalty.
        """
        shape = _shape_of(values)
        departures = jnp.stack([shape.asymmetry, jnp.log(shape.lightness), jnp.log(shape.width)])
        weak = weight * (jnp.sum(departures * departures) - jnp.sum(jnp.log1p(-shape.bend)))
        wall = count * jnp.sum((departures / _WALL) ** _WALL_POWER)
        return weak + wall

    def log_prior(self, position: Fields) -> AnyArray:
        """Return the log prior: a uniform bend, and the other three standard normal."""
        logit_bend, *others = _shape_of(position)
        log_jacobian = jax.nn.log_sigmoid(logit_bend) + jax.nn.log_sigmoid(-logit_bend)
        return log_jacobian.sum() - jnp.sum(jnp.stack(others) ** 2) / 2

    def posterior_spreads(self, values: Fields, count: AnyArray) -> Fields:
        """Guess the posterior standard deviations of the asymmetry and the log lightness.

        A large width leaves few rows on which those two show. The asymmetry's effect falls as
        1/width, and the lightness's as 1/width². The prior adds a precision of 1 to each.
        """
        fading = 1 / (1 + values[_WIDTH] ** 2)
        return {
            _ASYMMETRY: (1 + _ROW_INFORMATION * count * fading) ** -0.5,
            _LIGHTNESS: (1 + _ROW_INFORMATION * count * fading**2) ** -0.5,
        }

    def spared(self, held: Fields) -> int:
        """Count the free widths. The likelihood is nearly flat in them, so the prior sets them.

        They are taken off the effective number of parameters under ``shrink=True``.
        """
        return int(np.isnan(held[_WIDTH]).sum())

    def stored(self, fields: Fields) -> Document:
        """Return the part's entry in a model file."""
        constants = {"center": self.center, "spread": self.spread}
        return {"margins": _shape_of(fields)._asdict() | constants}

    @classmethod
    def restored(cls, document: Document) -> tuple[Self, Fields] | None:
        """Read the part and its estimates from a model file; None if its margins are plain."""
        entry = document.get("margins")
        if entry is None:
            return None
        size = len(document["names"])
        location = stored_array(entry["center"], (size,), "center")
        scale = stored_array(entry["spread"], (size,), "spread")
        links = stored_support(document).links()
        part = cls.about(location, scale, links)
        return part, _by_name(*(entry[name] for name in Shape._fields))
