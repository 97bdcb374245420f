"""``fixed=``: which parameters are held, and at what values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from snth_jax.inference.frames import find_column, listing
from snth_jax.inference.layout import Layout

_IMPLIED = {"normal": ("skew", "tail"), "skew-normal": ("tail",)}
_RANGES = {
    "scale": (lambda v: (v > 0) & (v < np.inf), "positive"),
    "tail": (lambda v: (v >= 0) & (v < np.inf), "at least 0"),
    "df": (lambda v: v > 0, "positive"),
    "correlation_matrix": (lambda v: np.abs(v) < 1, "between -1 and 1"),
    "slant": (lambda v: v == 0, "0"),
}


def _index(key: Any, names: tuple[str, ...], parameter: str) -> int:
    if isinstance(key, str):
        return find_column(key, names, f"for fixed[{parameter!r}], the table")
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key)
    raise ValueError(f"fixed[{parameter!r}] has no component {key!r}; there are {listing(names)}")


def _field(layout: Layout, name: str, value: Any) -> np.ndarray:
    """One parameter's held values, NaN where it is free."""
    shape = layout.shapes[name]
    if not isinstance(value, Mapping):
        try:
            return np.array(np.broadcast_to(np.asarray(value, float), shape))
        except (TypeError, ValueError):
            raise ValueError(
                f"fixed[{name!r}] must be a number, an array of shape {shape} with None or NaN "
                f"where it is free, or a dict by column; got {value!r}"
            ) from None
    field = np.full(shape, np.nan)
    axes = [layout.covariate_names if name == "coefficients" else layout.names, layout.names]
    for key, number in value.items():
        keys = key if isinstance(key, tuple) else (key,)
        if len(keys) > len(shape) or (name.endswith("matrix") and len(keys) != 2):
            raise ValueError(f"fixed[{name!r}] has shape {shape}, and no entry {key!r}")
        field[tuple(_index(k, axis, name) for k, axis in zip(keys, axes, strict=False))] = number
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


def held_values(layout: Layout, fixed: Mapping[str, Any] | None) -> np.ndarray:
    """The vector of held values, the family's own included; NaN marks a free parameter."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError(f'fixed must be a dict such as {{"skew": 0}}, got {fixed!r}')
    fields = {name: np.full(shape, np.nan) for name, shape in layout.shapes.items()}
    for name, value in (fixed or {}).items():
        if name not in fields or name == "scale_matrix":
            known = [other for other in fields if other != "scale_matrix"]
            raise ValueError(f"fixed has {name!r}; this family can hold {listing(known)}")
        field = _field(layout, name, value)
        fields[name] = field = _symmetric(field) if name == "correlation_matrix" else field
        valid, wording = _RANGES.get(name, (np.isfinite, "finite"))
        if not np.all(np.isnan(field) | valid(field)):
            raise ValueError(f"fixed[{name!r}] must be {wording}, got {value!r}")
        if name == "slant" and np.isnan(field).any() and not np.isnan(field).all():
            raise ValueError("fixed['slant'] must hold every component, or none")
    for name in _IMPLIED.get(layout.family, ()):
        if np.any(np.abs(fields[name]) > 0):
            raise ValueError(f"family={layout.family!r} holds {name} at 0, which fixed contradicts")
        fields[name] = np.zeros_like(fields[name])
    return layout.flatten(fields)
