"""The library's own exception and warning, and the message for a missing extra."""

import importlib
import warnings
from collections.abc import Sequence
from types import ModuleType

from snth_jax.public import public

_SAFE_INDEX = 1.099  # a `tail` of 0.91; up to 0.9 the shortfall errs by under 0.1%
TEMPERING = 'extrapolation="tempered"'  # the usual remedy for a tail that is too heavy


@public
class DataError(ValueError):
    """The data, or a file, cannot be used. The message names the cause.

    Examples:
        >>> sj.fit([1.0, 2.0])
        Traceback (most recent call last):
        snth_jax.DataError: too few rows: ...
    """


@public
class FitWarning(UserWarning):
    """The fit is not a plain maximum-likelihood estimate, or deserves a second look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
        ...     r = sj.fit(sj.datasets.wine(), max_steps=2)
    """


def import_extra(module: str, extra: str, purpose: str = "this") -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}: "
            f"install snth_jax with its '{extra}' extra "
            f'(in a clone: pip install ".[{extra}]")'
        ) from error


def check_level(level: float) -> None:
    """Refuse a risk level that is no probability, or that is given as its complement."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie in (0, 1), such as 0.99; got {level!r}")
    if level < 0.5:
        raise ValueError(
            f"level={level:g} would count {1 - level:.0%} of all outcomes as the worst ones: "
            f"{1 - level:g} is probably meant. For a gain, ask about the opposite portfolio"
        )


def check_shortfall(
    indices: Sequence[float], names: Sequence[object], stacklevel: int, remedy: str = TEMPERING
) -> None:
    """Warn if a shortfall exists, but a column's losing tail is too heavy to compute it well."""
    barely = [name for name, index in zip(names, indices, strict=True) if index < _SAFE_INDEX]
    if barely and min(indices) > 1:
        message = (
            f"the expected shortfall may be too low by 1% or far more: column {barely[0]!r} "
            "barely has a mean, and much of the loss lies beyond the scenarios. Use value_at_risk, "
            f"or a fit with {remedy}"
        )
        warnings.warn(message, FitWarning, stacklevel=stacklevel + 1)
