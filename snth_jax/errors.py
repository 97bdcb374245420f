"""The library's exception and warning, and checks whose messages several callers share."""

import importlib
import warnings
from collections.abc import Sequence
from types import ModuleType

from snth_jax.public import public

# A tail index is the order from which a distribution's moments diverge. Below this one, an expected
# shortfall is unreliable. It is that of a symmetric SNTH column whose Tukey-h parameter `tail` is
# 0.91, and up to a `tail` of 0.9 the shortfall errs by under 0.1%.
_SAFE_INDEX = 1.099
# The usual remedy for a tail that is too heavy: the option of a fit that caps each tail by a
# generalised Pareto one, outside the range of the data.
TEMPERING = 'extrapolation="tempered"'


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
    """Import an optional dependency. If it is absent, name the extra that provides it.

    ``purpose`` says what needs the module, and starts the error message.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}: "
            f"install snth_jax with its '{extra}' extra "
            f'(in a clone: pip install ".[{extra}]")'
        ) from error


def check_level(level: float) -> None:
    """Raise a ValueError unless a risk level lies in [0.5, 1). A lower one is likely 1 − level."""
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
    """Warn if an expected shortfall is finite, but a tail is too heavy to compute it well.

    Args:
        indices: The tail index of each column on the side on which it causes losses. A mean exists
            only if this exceeds 1.
        names: The columns' names, for the message.
        stacklevel: As the caller would pass it to ``warnings.warn``.
        remedy: The option of a fit that the message recommends.
    """
    too_heavy = [name for name, index in zip(names, indices, strict=True) if index < _SAFE_INDEX]
    if too_heavy and min(indices) > 1:  # with an index of 1 or less, the shortfall is infinite
        message = (
            f"the expected shortfall may be too low by 1% or far more: column {too_heavy[0]!r} "
            "barely has a mean, and much of the loss lies beyond the scenarios. Use value_at_risk, "
            f"or a fit with {remedy}"
        )
        warnings.warn(message, FitWarning, stacklevel=stacklevel + 1)
