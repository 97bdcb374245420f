"""Opens the pickles of earlier releases, which name the private modules of their time.

A pickle stores each class by its module and name. :class:`OldModules` lets Python import the
modules that no longer exist, and :func:`old_name` supplies their contents. A name that still exists
is looked up where it is now. Any other class becomes a plain stand-in, which :func:`versioned` or a
class's ``__setstate__`` converts to the current state.
"""

import importlib
from collections import namedtuple
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

# The submodules that each package used to have, separated by spaces.
_OLD_MODULES = {
    "snth_jax.distributions": "model base extended_t",
    "snth_jax.estimation": "families forms problem pure",
    "snth_jax.inference": "comparison estimator fitting frames hypotheses layout observations "
    "record report result task units",
    "snth_jax.families": "skew_t",
    "snth_jax": "estimation families inference io",
    "snth_jax.io": "datasets models",
}
# The fields of the named tuples that old pickles hold.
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
# Classes that were renamed, with the names that the top-level package now has for them.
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
# The options of a fit that a result of 0.1.0 recorded.
_OLD_CHOICES = ("fixed", "method", "penalty", "max_steps", "dtype")


def old_name(name: str) -> object:
    """Return what an old pickle gets for a name, as a module's ``__getattr__``."""
    if name.startswith("__"):
        raise AttributeError(name)
    if name in _UNUSED_FUNCTIONS.split():
        return None
    if name in _OLD_TUPLES:
        return namedtuple(name, _OLD_TUPLES[name])
    package = importlib.import_module(__package__)
    if name == "wine":  # the function that loads this data set
        return package.datasets.wine
    if name == "Task":  # the options of a fit, which are only read as attributes
        return SimpleNamespace
    return getattr(package, _NEW_NAMES.get(name, name))


class OldModules:
    """An import hook that makes an empty stand-in for each module that no longer exists.

    It is both a finder and a loader in the sense of ``importlib``. It is asked last, so it never
    hides a real module.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Claim a module if it is one of the old ones, and otherwise return None."""
        parent, _, child = name.rpartition(".")
        if child not in _OLD_MODULES.get(parent, "").split():
            return None
        return ModuleSpec(name, self, is_package=name in _OLD_MODULES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to create a plain empty module."""
        return

    def exec_module(self, module: ModuleType) -> None:
        """Make every name in the empty module resolve through :func:`old_name`."""
        vars(module)["__getattr__"] = old_name


def require_known(version: int, newest: int) -> None:
    """Raise a ValueError for a pickle from a later release, whose state this one cannot read."""
    if version > newest:
        raise ValueError(
            f"this pickle has state version {version}, which is newer than this snth_jax reads "
            f"({newest}): upgrade snth_jax"
        )


def _from_0_1_0(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the ``__dict__`` of a result of release 0.1.0 to a state of version 1."""
    model = state | {
        "params": state["params"]._asdict(),
        "fixed": state["_fixed"].nonzero()[0],  # from a mask to the positions that it marks
        "covariances": state["_covariances"],
    }
    source = state["_source"]  # the data and the options that a refit needs
    if source is not None:
        choices = {name: getattr(source.task, name) for name in _OLD_CHOICES}
        source = {"data": source.data._asdict(), "plan": choices}
    return {"version": 1, "model": model, "source": source}


def versioned(state: dict[str, Any], newest: int) -> dict[str, Any]:
    """Convert a pickled result's state to the current layout, whose version is ``newest``.

    A state without a version is the ``__dict__`` of a result of release 0.1.0.

    A state is a dict of the ``version``, the fitted ``model``, and the ``source``. That is None, or
    holds the ``data`` and the options (``plan``) that a refit needs.
    """
    if "version" not in state:
        state = _from_0_1_0(state)
    require_known(state["version"], newest)
    if state["version"] > 1 or state["source"] is None:
        return state
    # Version 1 also kept the optimiser's parameters, but in units that ignored the weights, so they
    # are dropped. And in a mixture, penalty=True meant the firm penalty on degenerate components.
    source = state["source"]
    has_firm_penalty = "proportions" in state["model"] and source["plan"]["penalty"] is True
    plan = source["plan"] | {"firm_guard": has_firm_penalty}
    return state | {"source": {"data": source["data"], "plan": plan}}
