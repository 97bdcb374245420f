"""One column of any container, as numbers or as the labels of categories."""

import re
from typing import Any

import numpy as np

from snth_jax.errors import DataError

LIMIT = re.compile(r"([<>≤≥])=?\s*(.+)")  # a censored value
_NOT_REAL = {"c": "complex numbers", "M": "dates", "m": "durations"}
_POLARS_CATEGORIES = ("Enum", "Categorical")
_ARROW_NUMBERS = ("int", "uint", "float", "double", "halffloat", "decimal", "bool", "null")


class Labels(np.ndarray):
    """An array of objects that are categories, even if they look like numbers. None is missing."""


def _library(values: Any) -> str:
    return type(values).__module__.partition(".")[0]


def _unwrapped(values: Any, what: str) -> Any:
    """A polars or Arrow column as something that NumPy converts safely."""
    if _library(values) == "polars" and hasattr(values, "dtype"):
        if values.dtype.is_temporal():
            raise DataError(f"{what} holds dates or times; only real numbers can be used")
        numeric = values.dtype.is_numeric() or str(values.dtype) in ("Boolean", "Null")
        return values.cast(float).to_numpy() if numeric else values.to_list()
    if _library(values) == "pyarrow":
        if str(values.type).startswith(("timestamp", "date", "time", "duration")):
            raise DataError(f"{what} holds dates or times; only real numbers can be used")
        if str(values.type).startswith(_ARROW_NUMBERS):
            return values.cast("float64", safe=False).to_numpy(zero_copy_only=False)
        return values.to_pylist()
    return values


def as_array(values: Any, what: str) -> np.ndarray:
    """A NumPy array of any type, in which every kind of missing cell is NaN or None."""
    values = _unwrapped(values, what)
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = [as_array(row, what) for row in values]
    if np.ma.isMaskedArray(values):
        data = values.data if values.dtype.kind in "biufc" else values.data.astype(object)
        return np.where(np.ma.getmaskarray(values), np.nan, data)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
            array = np.asarray(values, object)  # else a NaN among words would become a word
    except ValueError:
        raise DataError(f"the rows of {what} differ in length") from None
    except TypeError as error:
        if _library(error) != "jax":
            raise
        raise DataError(
            f"{what} must be concrete: under jit, vmap or grad, use fit_params and log_prob"
        ) from None
    if array.dtype == object and hasattr(values, "isna"):  # pandas' NA is no float
        array = np.where(np.asarray(values.isna()), np.nan, array)
    return array


def first_word(array: np.ndarray) -> str | None:
    """The first cell that is text, if any."""
    cells = array.flat if array.dtype.kind in "OUST" else ()
    return next((str(cell) for cell in cells if isinstance(cell, str | bytes)), None)


def as_numbers(values: Any, what: str) -> np.ndarray:
    """Float64 values, or a DataError that says what they are instead."""
    array = as_array(values, what)
    word = first_word(array)
    kind = _NOT_REAL.get(array.dtype.kind) if word is None else f"text, such as {word!r}"
    if kind is None:
        try:
            return array.astype(np.float64, copy=False)
        except (TypeError, ValueError, OverflowError):
            kind = "values that are not numbers"
    raise DataError(f"{what} holds {kind}; only real numbers can be used")


def _limit_ends(cell: Any) -> tuple[float, float]:
    match = LIMIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if match is None:
        value = (
            np.nan if cell is None or (isinstance(cell, str) and not cell.strip()) else float(cell)
        )
        return value, value
    return (-np.inf, float(match[2])) if match[1] in "<≤" else (float(match[2]), np.inf)


def as_ends(values: Any, what: str) -> np.ndarray | None:
    """The ends (2, ...) of cells among which some are text such as "<0.7"; None if none is."""
    array = as_array(values, what)
    words = (
        (cell for cell in array.flat if isinstance(cell, str)) if array.dtype.kind in "OUT" else ()
    )
    if not any(LIMIT.fullmatch(word.strip()) for word in words):
        return None
    ends = np.empty((2, array.size))
    for index, cell in enumerate(array.flat):
        try:
            ends[:, index] = _limit_ends(cell)
        except (TypeError, ValueError):
            raise DataError(
                f"{what} holds {str(cell)!r}, which is neither a number nor a limit"
            ) from None
    return ends.reshape(2, *array.shape)


def declared_levels(values: Any) -> list[Any] | None:
    """The levels of a column whose type says that it holds categories; they may be unlisted."""
    if isinstance(values, Labels):
        return []
    dtype = getattr(values, "dtype", None)
    if str(dtype) == "category" or str(dtype).startswith(_POLARS_CATEGORIES):
        listed = getattr(dtype, "categories", ())
        return [] if str(dtype).startswith("Categorical") else list(listed)
    return [] if str(getattr(values, "type", "")).startswith("dictionary") else None


def label_of(cell: Any) -> str | None:
    """A level's name. 1, 1.0 and "1" are one level, since containers convert among them."""
    if cell is None or cell != cell:
        return None
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def as_labels(values: Any, what: str) -> Labels:
    """Any column, read as categories."""
    cells = np.atleast_1d(as_array(values, what))
    if cells.ndim != 1:
        raise DataError(f"{what} must be a vector, got shape {cells.shape}")
    return np.array([label_of(cell) for cell in cells], object).view(Labels)


def ordered_levels(values: Any) -> list[Any] | None:
    """The levels of a column whose type gives them an order; None if it has none."""
    dtype = getattr(values, "dtype", None)
    is_ordered = getattr(dtype, "ordered", False) or str(dtype).startswith("Enum")
    return declared_levels(values) if is_ordered else None
