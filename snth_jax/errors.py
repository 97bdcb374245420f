"""The library's own exception and warning, and the message for a missing extra."""

import importlib
from types import ModuleType


class DataError(ValueError):
    """The data, or a file, cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """The fit is not a plain maximum-likelihood estimate, or deserves a second look."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}: install snth_jax with its '{extra}' extra "
            f'(in a clone: pip install ".[{extra}]")'
        ) from error
