"""Assembles a model's parts: those that its data need, and those that the user has asked for.

A part is one fitted transformation between the family's distribution and the data. A model lists
its parts in order from the family towards the data.

``KINDS`` has every subclass of ``Part`` that has been defined, by its name. *Margins* transform
each column on its own, and a column with *levels*, or ``stepped`` column, is ordinal.
"""

from collections.abc import Iterable

import numpy as np

from snth_jax.data import sharing
from snth_jax.data.discrete import Discrete
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.data.terms import Terms
from snth_jax.engine.points import Fields
from snth_jax.errors import DataError
from snth_jax.fitting.parts.base import KINDS, Part
from snth_jax.fitting.parts.curves import Curve, Smooth, Spread
from snth_jax.fitting.parts.flexible import FlexibleMargins
from snth_jax.fitting.parts.margins import Margins
from snth_jax.fitting.parts.storage import Document
from snth_jax.fitting.parts.thresholds import Thresholds


def margins_named(name: object) -> type[Margins] | None:
    """Return the class that ``margins=`` names, or None for "plain"; else raise a ValueError."""
    kinds: dict[str, type[Margins] | None] = {"plain": None, FlexibleMargins.name: FlexibleMargins}
    kinds |= {key: kind for key, kind in KINDS.items() if issubclass(kind, Margins)}
    if not isinstance(name, str) or name not in kinds:
        choices = " or ".join(f'"{key}"' for key in kinds)
        raise ValueError(f"margins must be {choices}, got {name!r}")
    return kinds[name]


def margins_for(kind: type[Margins], data: Observations, linked: Observations) -> Margins:
    """Make margins of this kind, standardised by the robust location and scale of each column.

    ``linked`` is the data after the logarithm or logit of any bounded column. A column with levels
    gets location 0 and scale 1, and so keeps its latent units.
    """
    location, scale = np.where(data.stepped, [[0], [1]], sharing.center_and_spread(linked))
    # `links()` has the bounds of each column's logarithm or logit, and ±inf where there is none.
    return kind.about(location, scale, data.support.links())


def smooths_for(terms: Terms | None, size: int) -> tuple[Smooth, ...]:
    """Make the parts for the penalised terms of the scale and the location of ``size`` columns."""
    if terms is None:
        return ()
    # `Spread` is for the log scale and `Curve` for the location. Either is None without terms.
    parts = Spread.of(terms.spread, size), Curve.of(terms.centre, size)
    return tuple(part for part in parts if part is not None)


def in_order(parts: Iterable[Part]) -> tuple[Part, ...]:
    """Sort parts from the family towards the data."""
    return tuple(sorted(parts, key=lambda part: (part.place, part.name)))


def for_rows(parts: Iterable[Part], discrete: Discrete | None) -> tuple[Part, ...]:
    """Return the parts in order, with the thresholds that these discrete columns need, if any."""
    others = [part for part in parts if not isinstance(part, Thresholds)]
    thresholds = Thresholds.of(discrete)  # None if there are none to fit
    return in_order(others if thresholds is None else [*others, thresholds])


def restored(document: Document) -> tuple[tuple[Part, ...], Fields]:
    """Read all the parts of a model file, and their estimates by name."""
    unknown = set(document.get("parts", ())) - set(KINDS)
    if unknown:
        raise DataError(
            f"it has the part {listing(sorted(unknown))}: import the module that defines that first"
        )
    parts = []
    fields: Fields = {}
    for kind in KINDS.values():
        part_and_fields = kind.restored(document)
        if part_and_fields is not None:
            part, part_fields = part_and_fields
            parts.append(part)
            fields |= part_fields
    return in_order(parts), fields
