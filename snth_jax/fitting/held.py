"""Reads the argument ``fixed=``, which holds some parameters at given values during a fit.

The result is a vector in the order of the model's ``ParameterTable``, with NaN for each free entry.

That table lays a model's parameters out in one flat vector, and knows each one's shape, labels and
range. A parameter's ``holds`` says what ``fixed=`` may set it to: "anything", "zero" or "nothing".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from snth_jax.data.names import find_column, listing
from snth_jax.data.observations import Observations
from snth_jax.engine.points import Fields
from snth_jax.fitting.parts.table import ParameterTable


def _position(key: object, axis: str, names: tuple[str, ...], parameter: str) -> int:
    """Return the position along one axis of a parameter that the user's label or number means.

    ``axis`` is the axis's name, such as "column" or "covariate", and ``names`` are the labels along
    it. ``parameter`` is the parameter's name, for error messages.
    """
    if isinstance(key, str) or str(key) in names:
        table = "table of covariates" if axis == "covariate" else "table"
        return find_column(str(key), names, f"for fixed[{parameter!r}], the {table}")
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key)
    raise ValueError(f"fixed[{parameter!r}] has no component {key!r}; there are {listing(names)}")


def _as_array(table: ParameterTable, name: str, value: object) -> np.ndarray:
    """Turn the user's number, array or dict for one parameter into its array; NaN where free.

    A dict's key is a label, or a tuple with a label for each axis: ``{("a", "b"): 0.5}``.
    """
    shape = table.shapes[name]
    if not isinstance(value, Mapping):
        try:
            return np.array(np.broadcast_to(np.asarray(value, float), shape))
        except (TypeError, ValueError):
            raise ValueError(
                f"fixed[{name!r}] must be a number, an array of shape {shape} with None or NaN "
                f"where it is free, or a dict by column; got {value!r}"
            ) from None
    array = np.full(shape, np.nan)
    for key, number in value.items():
        keys = key if isinstance(key, tuple) else (key,)
        if len(keys) > len(shape) or (table.is_symmetric(name) and len(keys) != 2):
            raise ValueError(f"fixed[{name!r}] has shape {shape}, and no entry {key!r}")
        # With fewer keys than axes, a whole slice is held.
        along_axes = zip(keys, table.named_axes(name).items(), strict=False)
        index = tuple(_position(label, axis, labels, name) for label, (axis, labels) in along_axes)
        array[index] = number
    return array


def _checked_correlations(matrix: np.ndarray) -> np.ndarray:
    """Check held correlations, and return them in both triangles, with NaN on the diagonal."""
    if np.any(np.abs(matrix - matrix.T) > 1e-12):
        raise ValueError("fixed['correlation_matrix'] must be symmetric")
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    np.fill_diagonal(matrix, 1)
    if not np.isnan(matrix).any() and np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError("fixed['correlation_matrix'] must be positive definite")
    np.fill_diagonal(matrix, np.nan)
    return matrix


def _checked_parameter(table: ParameterTable, name: str, value: object) -> np.ndarray:
    """Return one parameter's held values, or raise a ValueError if it cannot be held at them."""
    spec = table.parameters[name]
    array = _as_array(table, name, value)
    if table.is_symmetric(name):
        array = _checked_correlations(array)
    is_free = np.isnan(array)
    if spec.holds == "zero" and not np.all(is_free | (array == 0)):
        raise ValueError(f"fixed[{name!r}] must be 0, got {value!r}")
    if spec.holds == "zero" and is_free.any() and not is_free.all():
        raise ValueError(f"fixed[{name!r}] must hold every component, or none")
    if not np.all(is_free | spec.range.contains(array)):
        raise ValueError(f"fixed[{name!r}] must be {spec.range.wording}, got {value!r}")
    return array


def held_values(
    table: ParameterTable, fixed: Mapping[str, Any] | None, data: Observations
) -> np.ndarray:
    """Check ``fixed``, and return the vector of held values, with NaN for each free parameter.

    It includes what the model itself holds: the skew-normal's tail of 0, for example.
    """
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError(f'fixed must be a dict such as {{"skew": 0}}, got {fixed!r}')
    fields: Fields = {name: np.full(shape, np.nan) for name, shape in table.shapes.items()}
    holdable = [name for name, spec in table.parameters.items() if spec.holds != "nothing"]
    for name, value in (fixed or {}).items():
        if name not in holdable:
            raise ValueError(
                f"fixed has {name!r}; the {table.family.name} family can hold {listing(holdable)}"
            )
        fields[name] = _checked_parameter(table, name, value)
    for name in table.family.at_zero:  # the parameters that the family itself holds at 0
        if np.any(np.abs(fields[name]) > 0):
            raise ValueError(
                f"family={table.family.name!r} holds {name} at 0, which fixed contradicts"
            )
        fields[name] = np.zeros_like(fields[name])
    # A part is a fitted transformation, such as flexible margins. It holds those of its own
    # parameters that these data cannot identify, and raises an error if `fixed` contradicts that.
    for part in table.parts:
        fields |= part.checked_held(fields, data)
    return table.flatten(fields)
