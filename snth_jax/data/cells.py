"""Reads one column of any container as numbers, or as the ends of intervals."""

import datetime
import re
from typing import Any

import numpy as np

from snth_jax.data import containers
from snth_jax.errors import DataError

LIMIT = re.compile(r"([<>≤≥])=?\s*(.+)")  # a censored value
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Labels(np.ndarray):
    """An array of objects that are categories, even if they look like numbers. None is missing."""


def dates_error(what: str) -> DataError:
    """The refusal of a column of dates or durations, with the ways out."""
    return DataError(
        f"{what} holds dates or durations: turn them into numbers, such as days since the first. "
        "For a covariate with one level for each, make it a category; in a file, name it in "
        "categorical= or --categorical"
    )


def as_array(values: Any, what: str) -> np.ndarray:
    """A NumPy array of any type, in which every kind of missing cell is NaN or None."""
    values = containers.unpacked(values)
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
        if not type(error).__module__.startswith("jax"):
            raise
        raise DataError(
            f"{what} must be concrete: under jit, vmap or grad, use fit_params and log_prob"
        ) from None
    return array


def first_word(array: np.ndarray) -> str | None:
    """The first cell that is text, if any."""
    cells = array.flat if array.dtype.kind in "OUST" else ()
    return next((str(cell) for cell in cells if isinstance(cell, str | bytes)), None)


def has_dates(array: np.ndarray) -> bool:
    """Whether some cell is a date, a time, a duration, or a period, which has a ``start_time``."""
    cells = array.flat if array.dtype.kind in "MmO" else ()
    return any(isinstance(cell, _TIMES) or hasattr(cell, "start_time") for cell in cells)


def as_numbers(values: Any, what: str) -> np.ndarray:
    """Float64 values, or a DataError that says what they are instead."""
    array = as_array(values, what)
    if (word := first_word(array)) is not None:
        kind = f"text, such as {word!r}"
    elif has_dates(array):
        raise dates_error(what)
    elif array.dtype.kind == "c":
        kind = "complex numbers"
    else:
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
