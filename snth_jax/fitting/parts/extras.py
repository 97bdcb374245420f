"""Checks the parts that a user adds with ``parts=``, before anything is fitted with them.

A part is one fitted transformation between the family's distribution and the data. Users may write
their own, as subclasses of ``Part``; ``make_plan`` calls these checks on them.

A part's ``place`` says where it stands among the others. A user's part changes either the scale
(``SPREAD``) or the location (``CENTRE``) of each row, according to its covariates.

``Fields`` is a dict of parameters by name. A part's ``neutral`` values make it the identity, and
``unbounded`` and ``bounded`` take its values to the optimiser's unconstrained scale and back. The
optimiser, or "engine", works on standardised columns. ``to_data`` converts a part's parameters from
those units to the data's, and ``for_engine`` converts its constants the other way.
"""

from collections.abc import Sequence

import numpy as np

from snth_jax.data.names import listing
from snth_jax.distributions.laws.base import Law
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.engine.points import Fields
from snth_jax.fitting.families.base import Family
from snth_jax.fitting.parts.base import CENTRE, SPREAD, Part
from snth_jax.fitting.parts.units import Units

# A part is tested on a few rows, with its parameters moved so that it is not the identity.
_TRIAL_STEP = 0.3
_TRIAL_ROWS = 20


def checked_extras(parts: object) -> list[Part]:
    """Return the parts that a user has added with ``parts=``, or raise a ValueError."""
    if not isinstance(parts, list | tuple) or not all(isinstance(part, Part) for part in parts):
        raise ValueError(f"parts must be a list of instances of Part's subclasses, got {parts!r}")
    for part in parts:
        if getattr(part, "place", None) not in (SPREAD, CENTRE):
            raise ValueError(
                f"the place of {type(part).__name__} must be SPREAD or CENTRE. A transformation of "
                "each column on its own is a kind of Margins, which margins= chooses by name"
            )
    return list(parts)


def require_distinct(parts: Sequence[Part], family: Family) -> None:
    """Raise a ValueError if two parts have the same name, or two parameters do."""
    part_names = [part.name for part in parts]
    of_parts = [name for part in parts for name in part.parameters]
    parameter_names = [*family.field_names, *of_parts]
    for names in part_names, parameter_names:
        repeated = sorted({name for name in names if names.count(name) > 1})
        if repeated:
            raise ValueError(f"parts= repeats the name {listing(repeated)}")


def require_consistent(part: Part, covariates: np.ndarray, units: Units) -> None:
    """Raise a ValueError unless a part's ``to_base`` is the inverse of its ``maps``.

    The optimiser uses the first, and every prediction the second. So a part in which they disagree
    would converge, and then predict wrongly.

    ``to_base`` takes standardised rows towards the family, and ``maps`` lists the transformations
    that lead the other way in the data's units. ``units`` has the location (``center``) and the
    scale (``spread``) that standardise each column.
    """
    x = covariates[:_TRIAL_ROWS]
    size = len(units.spread)  # the number of columns
    # Step away from the identity on the parameters' unconstrained scale, and convert back.
    neutral = part.unbounded(part.neutral(size))
    position = {name: value + _TRIAL_STEP for name, value in neutral.items()}
    values: Fields = {name: np.asarray(value) for name, value in part.bounded(position).items()}
    features = part.features(x)  # its design matrix, of shape (rows, features)
    if features.shape[1] != part.feature_count(values):
        raise ValueError(
            f"the part {part.name!r} needs {part.feature_count(values)} feature(s), and these "
            f"{x.shape[1]} covariate(s) give it {features.shape[1]}"
        )

    # Transform standardised values of 1 to the data's scale, as a prediction does.
    # The "middle" is the point about which a part may stretch the rows.
    fields = values | part.to_data(values, units) | {"middle": units.center}
    on_base = np.ones((len(x), size))
    # A `Mapped` is a distribution under some transformations, which its `to_data` applies. Here the
    # distribution is a placeholder, and () says that no other transformation follows the part's.
    transformed = Mapped(Law(), part.maps(fields, x, ()))
    y = transformed.to_data(units.center + units.spread * on_base)

    # Transform them back, as the optimiser does. `to_base` takes (columns, rows), and returns the
    # transformed values and their log-derivative.
    standardised = (y - units.center) / units.spread
    engine_values = values | {"middle": np.zeros(size)}
    recovered = part.for_engine(units).to_base(engine_values, standardised.T, features.T)[0]
    if not np.allclose(recovered.T, on_base, atol=1e-4):
        raise ValueError(
            f"to_base of the part {part.name!r} does not undo its maps. If a parameter is in the "
            "units of the columns, declare it with Parameter(1, in_units=True)"
        )
