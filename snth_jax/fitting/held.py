"""``fixed=``: which parameters are held, and at what values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from snth_jax.data.names import find_column, listing
from snth_jax.data.observations import Observations
from snth_jax.fitting.parts.table import ParameterTable


def _index(key: Any, axis: str, names: tuple[str, ...], parameter: str) -> int:
    if isinstance(key, str) or str(key) in names:
        table = "table of covariates" if axis == "covariate" else "table"
        return find_column(str(key), names, f"for fixed[{parameter!r}], the {table}")
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key)
    raise ValueError(f"fixed[{parameter!r}] has no component {key!r}; there are {listing(names)}")


def _field(table: ParameterTable, name: str, value: Any) -> np.ndarray:
    """One parameter's held values, NaN where it is free."""
    shape = table.shapes[name]
    if not isinstance(value, Mapping):
        try:
            return np.array(np.broadcast_to(np.asarray(value, float), shape))
        except (TypeError, ValueError):
            raise ValueError(
                f"fixed[{name!r}] must be a number, an array of shape {shape} with None or NaN "
                f"where it is free, or a dict by column; got {value!r}"
            ) from None
    field = np.full(shape, np.nan)
    for key, number in value.items():
        keys = key if isinstance(key, tuple) else (key,)
        if len(keys) > len(shape) or (table.is_symmetric(name) and len(keys) != 2):
            raise ValueError(f"fixed[{name!r}] has shape {shape}, and no entry {key!r}")
        along_axes = zip(keys, table.named_axes(name).items(), strict=False)
        field[tuple(_index(k, axis, labels, name) for k, (axis, labels) in along_axes)] = number
    return field


def _symmetric(field: np.ndarray) -> np.ndarray:
    if np.any(np.abs(field - field.T) > 1e-12):
        raise ValueError("fixed['correlation_matrix'] must be symmetric")
    field = np.where(np.isnan(field), field.T, field)
    np.fill_diagonal(field, 1)
    if not np.isnan(field).any() and np.linalg.eigvalsh(field)[0] <= 0:
        raise ValueError("fixed['correlation_matrix'] must be positive definite")
    np.fill_diagonal(field, np.nan)
    return field


def held_values(
    table: ParameterTable, fixed: Mapping[str, Any] | None, data: Observations
) -> np.ndarray:
    """Check ``fixed``, and add what the family and the parts hold. NaN marks a free parameter."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError(f'fixed must be a dict such as {{"skew": 0}}, got {fixed!r}')
    fields = {name: np.full(shape, np.nan) for name, shape in table.shapes.items()}
    known = [name for name, spec in table.parameters.items() if spec.holds != "nothing"]
    for name, value in (fixed or {}).items():
        if name not in known:
            raise ValueError(
                f"fixed has {name!r}; the {table.family.name} family can hold {listing(known)}"
            )
        spec = table.parameters[name]
        field = _field(table, name, value)
        fields[name] = field = _symmetric(field) if table.is_symmetric(name) else field
        free = np.isnan(field)
        if spec.holds == "zero" and not np.all(free | (field == 0)):
            raise ValueError(f"fixed[{name!r}] must be 0, got {value!r}")
        if spec.holds == "zero" and free.any() and not free.all():
            raise ValueError(f"fixed[{name!r}] must hold every component, or none")
        if not np.all(free | spec.range.contains(field)):
            raise ValueError(f"fixed[{name!r}] must be {spec.range.wording}, got {value!r}")
    for name in table.family.at_zero:
        if np.any(np.abs(fields[name]) > 0):
            raise ValueError(
                f"family={table.family.name!r} holds {name} at 0, which fixed contradicts"
            )
        fields[name] = np.zeros_like(fields[name])
    for part in table.parts:
        fields |= part.checked_held(fields, data)
    return table.flatten(fields)
