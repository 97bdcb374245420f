"""Converts the values in a user's column, whatever its container, to a NumPy array.

:func:`as_array` keeps their type, :func:`as_numbers` insists on real numbers, and :func:`as_ends`
also reads censored values that are written as text, such as "<0.7". ``Column`` and ``Table`` call
these. Throughout, ``what`` is how an error message refers to the values, such as "column 'age'".
"""

import datetime
import re
from typing import cast

import numpy as np

from snth_jax.data import containers
from snth_jax.errors import DataError

LIMIT = re.compile(r"([<>≤≥])=?\s*(.+)")  # a censored value; its groups are the sign and the limit
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Labels(np.ndarray):
    """An array of objects that are categories, even if they look like numbers. None is missing."""


def dates_error(what: str) -> DataError:
    """Return the error that refuses a column of dates or durations, and says what to do instead."""
    return DataError(
        f"{what} holds dates or durations: turn them into numbers, such as days since the first. "
        "For a covariate with one level for each, make it a category; in a file, name it in "
        "categorical= or --categorical"
    )


def as_array(values: object, what: str) -> np.ndarray:
    """Return a NumPy array of any dtype, in which every kind of missing value is NaN or None."""
    values = containers.unpacked(values)  # a frame's column becomes an array or a list
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = [as_array(row, what) for row in values]
    if isinstance(values, np.ma.MaskedArray):
        is_numeric = values.dtype.kind in "biufc"
        data = values.data if is_numeric else values.data.astype(object)
        return np.where(np.ma.getmaskarray(values), np.nan, data)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
            array = np.asarray(values, object)  # or else a NaN among strings would become "nan"
    except ValueError:
        raise DataError(f"the rows of {what} differ in length") from None
    except TypeError as error:
        is_jax_tracer = type(error).__module__.startswith("jax")
        if not is_jax_tracer:
            raise
        raise DataError(
            f"{what} must be concrete: under jit, vmap or grad, use fit_params and log_prob"
        ) from None
    return array


def first_word(array: np.ndarray) -> str | None:
    """Return the first value that is text; None if there is no text."""
    if array.dtype.kind not in "OUST":  # only objects, strings and bytes can be text
        return None
    return next((str(value) for value in array.flat if isinstance(value, str | bytes)), None)


def has_dates(array: np.ndarray) -> bool:
    """Whether some value is a date, a time, a duration or a pandas period."""
    if array.dtype.kind not in "MmO":
        return False
    # A period is recognised by its ``start_time``, so that pandas need not be imported.
    return any(
        isinstance(value, _TIME_TYPES) or hasattr(value, "start_time") for value in array.flat
    )


def as_numbers(values: object, what: str) -> np.ndarray:
    """Return the values as float64, or raise a DataError that says what they are instead."""
    array = as_array(values, what)
    word = first_word(array)
    if word is not None:
        contents = f"text, such as {word!r}"
    elif has_dates(array):
        raise dates_error(what)
    elif array.dtype.kind == "c":
        contents = "complex numbers"
    else:
        try:
            return array.astype(np.float64, copy=False)
        except (TypeError, ValueError, OverflowError):
            contents = "values that are not numbers"
    raise DataError(f"{what} holds {contents}; only real numbers can be used")


def _interval_of(value: object) -> tuple[float, float]:
    """Return one value's lower and upper limit: "<0.7" gives (−inf, 0.7), and 2 gives (2, 2)."""
    match = LIMIT.fullmatch(value.strip()) if isinstance(value, str) else None
    if match is None:
        is_missing = value is None or (isinstance(value, str) and not value.strip())
        number = np.nan if is_missing else float(cast("str | float", value))
        return number, number
    is_left_censored = match[1] in "<≤"
    limit = float(match[2])
    return (-np.inf, limit) if is_left_censored else (limit, np.inf)


def as_ends(values: object, what: str) -> np.ndarray | None:
    """Read values among which some are censored and written as text, such as "<0.7".

    Returns their lower and upper limits, stacked along a new first axis; or None if no value is
    written in that way.
    """
    array = as_array(values, what)
    if array.dtype.kind not in "OUT":  # only objects and strings can be such text
        return None
    words = (value for value in array.flat if isinstance(value, str))
    if not any(LIMIT.fullmatch(word.strip()) for word in words):
        return None
    ends = np.empty((2, array.size))
    for index, value in enumerate(array.flat):
        try:
            ends[:, index] = _interval_of(value)
        except (TypeError, ValueError):
            raise DataError(
                f"{what} holds {str(value)!r}, which is neither a number nor a limit"
            ) from None
    return ends.reshape(2, *array.shape)
