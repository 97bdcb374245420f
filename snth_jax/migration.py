"""Opens the pickles of earlier releases, which name the private modules of their time.

A name that still exists is looked up where it is now. Any other class becomes a plain stand-in,
which :func:`versioned` or a class's ``__setstate__`` turns into today's state.
"""

import importlib
from collections import namedtuple
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

_OLD_MODULES = {
    "snth_jax.distributions": "model base extended_t",
    "snth_jax.estimation": "families forms problem pure",
    "snth_jax.inference": "comparison estimator fitting frames hypotheses layout observations "
    "record report result task units",
    "snth_jax.families": "skew_t",
    "snth_jax": "estimation families inference io",
    "snth_jax.io": "datasets models",
}
_OLD_TUPLES = {
    "Form": "latent log_kernel concentrates tail_unit pool_tails to_params to_point residual "
    "mixing points",
    "Layout": "family names covariate_names",
    "Margins": "lower upper flexible",
    "Observations": "y weights covariates names covariate_names dropped",
    "Point": "loc slopes tail factor slant",
    "Source": "data task point",
    "Units": "center spread origin whitener trend",
}
_NEW_NAMES = {
    "ExtendedT": "_ConditionalT",
    "UnivariateConditional": "_UnivariateConditional",
    "UnivariateExtendedT": "_UnivariateConditionalT",
}
# A distribution of 0.2.0 held its family's functions, which are never called once it is opened.
_UNUSED_FUNCTIONS = (
    "_latent _log_kernel _mixing _pool_tails _tail_unit _to_params _to_point first_argument "
    "_snth_latent _snth_log_kernel _snth_residual _snth_tail_unit snth_params snth_point"
)
_OLD_CHOICES = ("fixed", "method", "penalty", "max_steps", "dtype")


def old_name(name: str) -> Any:
    """What an old pickle gets for a name: the ``__getattr__`` of a module that has lost it."""
    if name.startswith("__"):
        raise AttributeError(name)
    if name in _UNUSED_FUNCTIONS.split():
        return None
    if name in _OLD_TUPLES:
        return namedtuple(name, _OLD_TUPLES[name])
    package = importlib.import_module(__package__)
    if name == "wine":
        return package.datasets.wine
    return SimpleNamespace if name == "Task" else getattr(package, _NEW_NAMES.get(name, name))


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
        vars(module)["__getattr__"] = old_name


def require_known(version: int, newest: int) -> None:
    """Raise a ValueError for a pickle from a later release."""
    if version > newest:
        raise ValueError(
            f"this pickle has state version {version}, which is newer than this snth_jax reads "
            f"({newest}): upgrade snth_jax"
        )


def _from_0_1_0(state: dict[str, Any]) -> dict[str, Any]:
    model = state | {
        "params": state["params"]._asdict(),
        "fixed": state["_fixed"].nonzero()[0],
        "covariances": state["_covariances"],
    }
    if (source := state["_source"]) is not None:
        choices = {name: getattr(source.task, name) for name in _OLD_CHOICES}
        source = {"data": source.data._asdict(), "plan": choices}
    return {"version": 1, "model": model, "source": source}


def versioned(state: dict[str, Any], newest: int) -> dict[str, Any]:
    """A result's state in today's layout. One without a version is the ``__dict__`` of 0.1.0."""
    state = state if "version" in state else _from_0_1_0(state)
    require_known(state["version"], newest)
    if state["version"] > 1 or (source := state["source"]) is None:
        return state
    # Its point was in units that ignored the weights, and a mixture's penalty meant the firm guard.
    firm = "proportions" in state["model"] and source["plan"]["penalty"] is True
    return state | {
        "source": {"data": source["data"], "plan": source["plan"] | {"firm_guard": firm}}
    }
