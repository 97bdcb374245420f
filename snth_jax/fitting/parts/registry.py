"""Says which parts a model has: those that its rows need, and those that were asked for."""

from collections.abc import Iterable
from typing import Any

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


def margins_named(name: Any) -> type[Margins] | None:
    """Find the kind of part that ``margins=`` asks for; None for "plain"."""
    kinds: dict[str, type[Margins] | None] = {"plain": None, FlexibleMargins.name: FlexibleMargins}
    kinds |= {key: kind for key, kind in KINDS.items() if issubclass(kind, Margins)}
    if not isinstance(name, str) or name not in kinds:
        choices = " or ".join(f'"{key}"' for key in kinds)
        raise ValueError(f"margins must be {choices}, got {name!r}")
    return kinds[name]


def margins_for(kind: type[Margins], data: Observations, linked: Observations) -> Margins:
    """Anchor margins of this kind on the ``linked`` rows. A column with levels keeps its units."""
    center, spread = np.where(data.stepped, [[0], [1]], sharing.center_and_spread(linked))
    return kind.about(center, spread, data.support.links())


def smooths_for(terms: Terms | None, size: int) -> tuple[Smooth, ...]:
    """Make the parts that these terms need, for so many columns."""
    each = () if terms is None else (Spread.of(terms.spread, size), Curve.of(terms.centre, size))
    return tuple(part for part in each if part is not None)


def in_order(parts: Iterable[Part]) -> tuple[Part, ...]:
    """List parts from the family towards the data."""
    return tuple(sorted(parts, key=lambda part: (part.place, part.name)))


def for_rows(parts: Iterable[Part], discrete: Discrete | None) -> tuple[Part, ...]:
    """List the parts that fit rows with these discrete columns. Only the thresholds change."""
    kept = [part for part in parts if not isinstance(part, Thresholds)]
    thresholds = Thresholds.of(discrete)
    return in_order(kept if thresholds is None else [*kept, thresholds])


def restored(document: Document) -> tuple[tuple[Part, ...], Fields]:
    """Read all parts and their fields from a model file."""
    if unknown := set(document.get("parts", ())) - set(KINDS):
        raise DataError(
            f"it has the part {listing(sorted(unknown))}: import the module that defines that first"
        )
    fields_of = dict(filter(None, (kind.restored(document) for kind in KINDS.values())))
    fields = {name: field for stored in fields_of.values() for name, field in stored.items()}
    return in_order(fields_of), fields
