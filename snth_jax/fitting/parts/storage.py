"""Reads those entries of a model file that are needed in several places.

A model file is JSON, so its arrays arrive as nested lists whose shapes have to be checked.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snth_jax.data.bounds import Support, unbounded
from snth_jax.data.discrete import Discrete

Document = dict[str, Any]  # the content of a model file, or of one object in it
# The fields of ``Discrete`` that a file holds. The last one, ``drawn``, says that random draws have
# replaced the discrete values during a fit, and is never true of a saved model.
DISCRETE_ENTRIES = Discrete._fields[:-1]


def stored_array(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Return an entry as an array of floats, or raise a ValueError if it has another shape.

    An empty entry is accepted for any ``shape`` without elements, since nested lists lose the shape
    of such arrays. ``name`` is the entry's name, for the message.
    """
    array = np.array(values, float)
    if array.shape != shape and (array.size or math.prod(shape)):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    return array.reshape(shape)


def stored_support(document: Document) -> Support:
    """Read each column's bounds, and which of them carry a point mass.

    Both arrays have shape (2, columns), for the lower and the upper side.
    """
    size = len(document["names"])
    if "bounds" not in document:
        return unbounded(size)
    limits, has_point_mass = (
        stored_array(document["bounds"][name], (2, size), name) for name in Support._fields
    )
    return Support(limits, has_point_mass > 0)


def stored_discrete(document: Document) -> Discrete | None:
    """Read the levels and grids of the discrete columns; None if the model has none.

    ``levels`` are each ordinal column's values in rising order, padded with NaN, and the ``cuts``
    between them are the fitted thresholds. A column on a grid has a ``step`` above 0, and the value
    ``origin`` on that grid. ``is_integer`` marks the continuous columns that hold only integers.
    """
    stored = document.get("discrete")
    if stored is None:
        return None
    size = len(document["names"])
    most_levels = len(stored["levels"])
    shapes = (most_levels, size), (most_levels - 1, size), (size,), (size,), (size,)
    levels, cuts, step, origin, is_integer = (
        stored_array(stored[name], shape, name)
        for name, shape in zip(DISCRETE_ENTRIES, shapes, strict=True)
    )
    return Discrete(levels, cuts, step, origin, is_integer > 0, drawn=False)
