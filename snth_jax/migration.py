"""Opens the pickles of version 0.1.0, which name the private modules of that time.

A public name is looked up where it is now. A private class becomes a plain stand-in, which
:func:`versioned` turns into today's state.
"""

import importlib
from collections import namedtuple
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

_OLD_MODULES = {
    "snth_jax.distributions": "model",
    "snth_jax.estimation": "families problem pure",
    "snth_jax.inference": "comparison estimator fitting frames hypotheses layout observations "
    "record report result task units",
    "snth_jax": "io",
    "snth_jax.io": "datasets models",
}
_OLD_TUPLES = {
    "Layout": "family names covariate_names",
    "Observations": "y weights covariates names covariate_names dropped",
    "Point": "loc slopes tail factor slant",
    "Source": "data task point",
    "Units": "center spread origin whitener trend",
}
_OLD_CHOICES = ("fixed", "method", "penalty", "max_steps", "dtype")


def _old_name(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    if name in _OLD_TUPLES:
        return namedtuple(name, _OLD_TUPLES[name])
    package = importlib.import_module(__package__)
    if name == "wine":
        return package.datasets.wine
    return SimpleNamespace if name == "Task" else getattr(package, name)


class OldModules:
    """An import hook of last resort: it is asked only for modules that no longer exist."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        parent, _, child = name.rpartition(".")
        if child not in _OLD_MODULES.get(parent, "").split():
            return None
        return ModuleSpec(name, self, is_package=name in _OLD_MODULES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _old_name


def require_known(version: int, newest: int) -> None:
    """Raise a ValueError for a pickle from a later release."""
    if version > newest:
        raise ValueError(
            f"this pickle has state version {version}, which is newer than this snth_jax reads "
            f"({newest}): upgrade snth_jax"
        )


def versioned(state: dict[str, Any], newest: int) -> dict[str, Any]:
    """A result's state, with a version. One without is the ``__dict__`` of 0.1.0."""
    if "version" in state:
        require_known(state["version"], newest)
        return state
    model = state | {
        "params": state["params"]._asdict(),
        "fixed": state["_fixed"].nonzero()[0],
        "covariances": state["_covariances"],
    }
    if (source := state["_source"]) is not None:
        choices = {name: getattr(source.task, name) for name in _OLD_CHOICES}
        source = {"data": source.data._asdict(), "plan": choices, "point": source.point._asdict()}
    return {"version": 1, "model": model, "source": source}
