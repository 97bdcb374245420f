"""What a fitted model consists of. The methods that users call are in ``api.result``."""

from dataclasses import dataclass, field, replace
from dataclasses import fields as fields_in
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.bounds import Support, unbounded
from snth_jax.data.covariates import Levels
from snth_jax.data.intervals import is_censored
from snth_jax.data.matching import Schema
from snth_jax.data.observations import Observations
from snth_jax.estimation.forms import Point
from snth_jax.families.base import Family, Fields
from snth_jax.families.parameter_table import (
    MARGIN_PARAMETERS,
    ParameterTable,
    margin_fields,
    shape_of,
)
from snth_jax.families.registry import family_named
from snth_jax.fitting.concerns import wanders
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.solving import Outcome
from snth_jax.kernels.margins import Flexible, Margins
from snth_jax.public import public

STATUSES = ("converged", "boundary", "max_steps", "non_finite")


class Source(NamedTuple):
    """Where a fit came from. A saved model has none: it holds no data."""

    data: Observations  # every row, the unused ones too
    plan: Plan
    point: Point


@public
class Candidate(NamedTuple):
    """A model that was tried. One that failed or was skipped has NaN, and a ``note`` on why."""

    model: str
    loglik: float = np.nan
    n_params: int = 0
    bic: float = np.nan
    hqic: float = np.nan
    note: str = ""
    chosen: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """The estimate and its circumstances."""

    family: str
    method: str
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    params: Any
    coefficients: np.ndarray  # (covariates, p): a row's location is loc + x·coefficients
    loglik: float
    status: str
    penalized: bool
    nobs: float  # the sum of the weights
    n_missing: int  # cells, in the rows used
    n_dropped: int  # rows
    _fixed: np.ndarray  # whether each parameter was held
    levels: Levels = field(default_factory=dict)  # of each categorical covariate
    n_censored: int = 0  # cells, those on a bound included
    _bounded: Support | None = None
    _flexible: Flexible | None = None
    _proportions: np.ndarray | None = None  # of a mixture, whose params have that leading axis
    _tried: tuple[Candidate, ...] = ()  # the models that this one was chosen from
    _source: Source | None = None
    _covariances: dict[str, np.ndarray] = field(default_factory=dict)
    _remarks: dict[str, str] = field(default_factory=dict)  # computed once, like the covariances

    @property
    def _family(self) -> Family:
        return family_named(self.family)

    @property
    def _schema(self) -> Schema:
        return Schema(self.names, self.covariate_names, self.levels)

    @cached_property
    def _table(self) -> ParameterTable:
        count = 0 if self._proportions is None else len(self._proportions)
        return ParameterTable(
            self._family, self.names, self.covariate_names, self._flexible is not None, count
        )

    @cached_property
    def _parts(self) -> list[tuple[float, "FittedModel"]]:
        """The components with their proportions, as models of their own; or this model alone."""
        if self._proportions is None:
            return [(1.0, self)]
        shared = {each.name: getattr(self, each.name) for each in fields_in(FittedModel)}
        shared |= {"_proportions": None, "_source": None}
        return [
            (share, FittedModel(**shared | {"params": self.params._make(own)}))
            for share, *own in zip(self._proportions, *self.params, strict=True)
        ]

    @property
    def _origin(self) -> np.ndarray:
        """The location where the covariates are 0. A mixture's components have their own."""
        return self.params.loc if self._proportions is None else np.zeros(len(self.names))

    @property
    def _fields(self) -> Fields:
        fields = self._family.fields(self.params) | {"coefficients": self.coefficients}
        fields |= {} if self._proportions is None else {"proportions": self._proportions}
        return fields | margin_fields(self._flexible and self._flexible.shape)

    @property
    def _support(self) -> Support:
        return self._bounded or unbounded(len(self.names))

    @property
    def _margins(self) -> Margins:
        lower, upper = self._support.links()
        return Margins(lower, upper, self._flexible)

    @property
    def _is_mapped(self) -> bool:
        return self._bounded is not None or self._flexible is not None

    @property
    def bounds(self) -> dict[str, tuple[float | None, float | None]]:
        """The lower and upper bound of each column that has one; None is an open side."""
        pairs = np.where(np.isinf(self._support.limits), np.array(None), self._support.limits).T
        return {
            name: (a, b)
            for name, (a, b) in zip(self.names, pairs, strict=True)
            if (a, b) != (None, None)
        }

    @property
    def margins(self) -> str:
        """Either "plain" or "flexible"."""
        return "plain" if self._flexible is None else "flexible"

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each entry of `estimates`, and row of `cov_params` and `conf_int`."""
        return self._table.labels

    @property
    def estimates(self) -> np.ndarray:
        """All parameters as one vector, held ones included."""
        return self._table.flatten(self._fields)

    @property
    def n_params(self) -> int:
        """The number of parameters that were estimated."""
        return int(np.sum(~self._fixed)) - (self._proportions is not None)  # they add up to 1

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion; lower is better."""
        return self.n_params * float(np.log(self.nobs)) - 2 * self.loglik


def model_fields(data: Observations, plan: Plan, outcome: Outcome) -> dict[str, Any]:
    """The arguments of the :class:`FittedModel` that a plan's outcome is."""
    family, identity, ends = plan.table.family, plan.identity, plan.linked.ends
    proportions = outcome.fields.get("proportions")
    table = replace(plan.table, components=0 if proportions is None else len(proportions))
    held = {
        k: np.broadcast_to(plan.held.get(k, np.nan), shape) for k, shape in table.shapes.items()
    }
    held_too = np.isin(table.kinds, list(MARGIN_PARAMETERS)) & outcome.margins_held
    return {
        "family": family.name,
        "method": plan.method,
        "names": data.names,
        "covariate_names": data.covariate_names,
        "levels": data.levels,
        "params": family.params(outcome.fields),
        "coefficients": outcome.fields["coefficients"],
        "loglik": outcome.loglik,
        "status": outcome.status.name.lower(),
        "penalized": outcome.penalized,
        "nobs": float(plan.data.weights.sum()),
        "n_missing": int(np.isnan(plan.linked.y).sum()),
        "n_dropped": data.dropped,
        "n_censored": 0 if ends is None else int(is_censored(ends).sum()),
        "_bounded": None if data.limits is None else data.support,
        "_flexible": identity and identity._replace(shape=shape_of(outcome.fields)),
        "_proportions": proportions,
        "_fixed": ~np.isnan(table.flatten(held)) | held_too,
        "_source": Source(data, plan, outcome.point),
    }


def on_bound(fit: FittedModel) -> np.ndarray:
    """Which estimates are at the end of their range, as a tail of 0 or an infinite df is."""
    ranges = fit._table.ranges
    floor = ranges.each("floor")
    return (ranges.apply("opened", fit.estimates) == floor) & np.isfinite(floor) & ~fit._fixed


def centered(fit: FittedModel) -> Any:
    """The parameters of the residuals' law."""
    return fit.params._replace(loc=np.zeros(len(fit.names)))


def source_of(fit: FittedModel, purpose: str) -> Source:
    """The fit's data, or a ValueError that says what needed them."""
    if fit._source is None:
        raise ValueError(f"{purpose} needs the data, which a saved model does not hold")
    return fit._source


def looks_like_prices(fit: FittedModel) -> bool:
    """Whether the fitted rows wander as prices do. A saved model remembers it."""
    if fit._source is not None and not fit.covariate_names and wanders(fit._source.plan.data):
        fit._remarks["prices"] = "the rows follow each other closely"
    return "prices" in fit._remarks
