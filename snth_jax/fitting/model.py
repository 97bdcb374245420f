"""What a fitted model consists of. The methods that users call are in ``api.result``."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.bounds import Support
from snth_jax.data.covariates import Levels
from snth_jax.data.discrete import Discrete
from snth_jax.data.intervals import is_censored
from snth_jax.data.matching import Schema
from snth_jax.data.observations import Observations
from snth_jax.estimation.forms import Point
from snth_jax.estimation.prior import Shrinkage
from snth_jax.families.base import Family, Fields
from snth_jax.families.parameter_table import (
    MARGIN_PARAMETERS,
    ParameterTable,
    margin_fields,
)
from snth_jax.fitting.concerns import wanders
from snth_jax.fitting.hosted import Hosted
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import DISCRETE_ON_LATTICE, Plan, level_counts
from snth_jax.kernels.margins import Flexible
from snth_jax.laws import discrete as discrete_maps
from snth_jax.laws.base import Law
from snth_jax.laws.bounds import bounded
from snth_jax.laws.family import FamilyLaw
from snth_jax.laws.mapped import ColumnMap, Mapped, Shift, bounds_of
from snth_jax.laws.mixture import Mixture
from snth_jax.laws.tempered import Cushion, TemperedTail
from snth_jax.public import public
from snth_jax.runtime import processes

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
    """A law, the table that it describes, and how its fit went. A result shows it to users."""

    family: Family
    method: str
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    levels: Levels  # of each categorical covariate
    params: Any  # the family's named tuple; in a mixture, with a leading axis of components
    coefficients: np.ndarray  # (covariates, p): a row's location is loc + x·coefficients
    support: Support
    flexible: Flexible | None
    proportions: np.ndarray | None  # None unless it is a mixture
    fixed: np.ndarray  # whether each parameter was held
    loglik: float
    status: str
    penalized: bool
    nobs: float  # the sum of the weights
    n_missing: int  # cells, in the rows used
    n_dropped: int  # rows
    n_censored: int  # cells, those on a bound included
    tried: tuple[Candidate, ...] = ()  # the models that this one was chosen from
    tempered: tuple[TemperedTail, ...] = ()  # for each side on which some tail is
    cushions: tuple[Cushion, ...] = ()  # in place of piles on bounds that no value touches
    keeps_tails: bool = False  # whether the user has ruled tempering out
    shrinkage: Shrinkage | None = None
    discrete: Discrete | None = None  # whose cuts are the fitted thresholds
    categories: Levels = field(default_factory=dict)  # of each column that is an ordered one
    left_out: dict[str, tuple[int, str]] = field(default_factory=dict)  # position, and why
    source: Source | None = None
    covariances: dict[str, np.ndarray] = field(default_factory=dict)  # by kind, computed once
    remarks: dict[str, str] = field(default_factory=dict)  # on the rows, computed once
    overview: list[np.ndarray] = field(default_factory=list)  # of the columns, computed once

    @property
    def is_mixture(self) -> bool:
        """Whether it has a list of components, even of one."""
        return self.proportions is not None

    @cached_property
    def parts(self) -> list["FittedModel"]:
        """A mixture's components as models of their own; any other model is its only part."""
        if not self.is_mixture:
            return [self]
        each = map(self.params._make, zip(*self.params, strict=True))
        return [
            replace(self, params=own, proportions=None, source=None, overview=[]) for own in each
        ]

    @property
    def shares(self) -> np.ndarray:
        """The proportion of each of the ``parts``."""
        return np.ones(1) if self.proportions is None else self.proportions

    @property
    def maps(self) -> tuple[ColumnMap, ...]:
        """The maps of the columns, which follow the shift by covariates."""
        piled = self.visible_support.piled
        limits = np.where(piled, self.support.limits, self.support.links())
        own = self.discrete
        steps = () if own is None else discrete_maps.maps_of(own, own.cuts, self.support.limits)
        return *bounded(limits, piled, self.flexible), *self.cushions, *steps

    @property
    def discrete_columns(self) -> np.ndarray:
        """Which columns have levels or a coarse grid."""
        return np.zeros(len(self.names), bool) if self.discrete is None else self.discrete.columns

    @property
    def limits(self) -> np.ndarray:
        """The columns' bounds (2, p), as users give them."""
        step = 0 if self.discrete is None else self.discrete.step
        return self.support.limits + np.array([[0.5], [-0.5]]) * step

    @property
    def visible_support(self) -> Support:
        """The support that answers have: a bound with a cushion has no pile."""
        return self.support._replace(piled=self.support.piled & np.isinf(bounds_of(self.cushions)))

    @property
    def as_fitted(self) -> "FittedModel":
        """The model whose likelihood was maximised, with the family's own law beyond the rows."""
        return replace(self, tempered=(), cushions=())

    def law(self, x: np.ndarray | None = None, wrap: Callable[[FamilyLaw], Law] = Hosted) -> Mapped:
        """The law of rows whose covariates are ``x``, or else 0.

        It answers in NumPy. With ``wrap=pure`` it is a pytree for JAX instead.
        """
        parts = tuple(wrap(self.family.law(part.params)) for part in self.parts)
        if self.discrete_columns.any():
            form = self.family.form._replace(most_on_lattice=DISCRETE_ON_LATTICE)
            parts = tuple(p.but(form=form) if isinstance(p, Hosted) else p for p in parts)
        base = Mixture(np.log(self.shares), parts) if len(parts) > 1 else parts[0]
        shifts = [Shift(x @ self.coefficients)] if x is not None and x.size else []
        return Mapped(base, (*self.tempered, *shifts, *self.maps))

    @property
    def schema(self) -> Schema:
        """What the model expects of a table."""
        return Schema(self.names, self.covariate_names, self.levels, self.categories, self.left_out)

    @cached_property
    def table(self) -> ParameterTable:
        """The order, labels and ranges of its parameters."""
        shape = self.flexible is not None, len(self.parts) * self.is_mixture
        return ParameterTable(
            self.family, self.names, self.covariate_names, *shape, level_counts(self.discrete)
        )

    @property
    def fields(self) -> Fields:
        """Its parameters by name."""
        fields = self.family.fields(self.params) | {"coefficients": self.coefficients}
        fields |= {} if self.discrete is None else {"thresholds": self.discrete.cuts[1:].T}
        return fields | {"proportions": self.shares} | margin_fields(self.flexible)

    @property
    def estimates(self) -> np.ndarray:
        """All parameters as one vector, held ones included."""
        return self.table.flatten(self.fields)

    @property
    def n_params(self) -> int:
        """The number of parameters that were estimated, less those that a prior has decided."""
        free = int(np.sum(~self.fixed)) - self.is_mixture  # proportions add up to 1
        return free if self.shrinkage is None else round(free - self.shrinkage.spared)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion; lower is better."""
        return self.n_params * float(np.log(self.nobs)) - 2 * self.loglik


class Shown:
    """What users hold: a result, whose public methods ask its model."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model


def model_of(result: Shown) -> FittedModel:
    """The model behind a result."""
    return result._model


def pure(law: FamilyLaw) -> Law:
    """For :meth:`FittedModel.law`: leaves the family's law as it is."""
    return law


def _held_by_levels(table: ParameterTable, stepped: np.ndarray) -> np.ndarray:
    """The entries that levels cannot identify: a column's own in the family, but for its loc."""
    marks = {name: np.zeros(shape, bool) for name, shape in table.shapes.items()}
    for name, spec in table.family.parameters.items():
        if name != "loc":
            marks[name] |= (stepped.all(), stepped, np.diag(stepped))[spec.rank]
    return table.flatten(marks)


def fitted_model(data: Observations, plan: Plan, outcome: Outcome) -> FittedModel:
    """The model that a plan's outcome is."""
    family, own = plan.table.family, plan.linked.own()
    proportions = outcome.fields.get("proportions")
    table = replace(plan.table, components=0 if proportions is None else len(proportions))
    held = {
        k: np.broadcast_to(plan.held.get(k, np.nan), shape) for k, shape in table.shapes.items()
    }
    held_too = np.isin(table.kinds, list(MARGIN_PARAMETERS)) & outcome.margins_held
    margins, discrete = plan.margins_at(outcome.fields), data.discrete
    is_discrete = np.zeros(len(data.names), bool) if discrete is None else discrete.columns
    if discrete is not None and margins is not None and margins.steps is not None:
        discrete = discrete._replace(cuts=margins.steps.fitted.T)
    held_too |= _held_by_levels(table, plan.data.stepped)
    censored = 0 if own.ends is None else is_censored(own.ends)[:, ~is_discrete].sum()
    counts = own.weights.sum(), np.isnan(own.y).sum(), data.own().dropped, censored
    nobs, missing, dropped, censored = processes.summed(data.mesh, counts)
    return FittedModel(
        family=family,
        method=plan.method,
        names=data.names,
        covariate_names=data.covariate_names,
        levels=data.levels,
        params=family.params(outcome.fields),
        coefficients=outcome.fields["coefficients"],
        support=data.support,
        flexible=margins._replace(steps=None) if margins is not None and table.flexible else None,
        discrete=None if discrete is None or discrete.drawn else discrete,
        categories=dict(data.categories),
        proportions=proportions,
        fixed=~np.isnan(table.flatten(held)) | held_too,
        loglik=outcome.loglik,
        status=outcome.status.name.lower(),
        penalized=outcome.penalized,
        nobs=float(nobs),
        n_missing=int(missing),
        n_dropped=int(dropped),
        n_censored=int(censored),
        shrinkage=outcome.shrinkage,
        source=Source(
            data, replace(plan, prior=outcome.prior) if plan.shrink else plan, outcome.point
        ),
    )


def on_bound(fit: FittedModel) -> np.ndarray:
    """Which estimates are at the end of their range, as a tail of 0 or an infinite df is."""
    ranges = fit.table.ranges
    floor = ranges.each("floor")
    return (ranges.apply("opened", fit.estimates) == floor) & np.isfinite(floor) & ~fit.fixed


def source_of(fit: FittedModel, purpose: str) -> Source:
    """The fit's data, or a ValueError that says what needed them."""
    if fit.source is None:
        raise ValueError(f"{purpose} needs the data, which a saved model does not hold")
    return fit.source


def whole_source_of(fit: FittedModel, purpose: str) -> Source:
    """The same, for work that needs all the rows in one process."""
    if (source := source_of(fit, purpose)).data.is_digest:
        raise ValueError(f"{purpose} is not available for a fit whose mesh spans processes")
    return source


def looks_like_prices(fit: FittedModel) -> bool:
    """Whether the fitted rows wander as prices do. A saved model remembers it."""
    if fit.source is not None and not fit.covariate_names and wanders(fit.source.plan.data.own()):
        fit.remarks["prices"] = "the rows follow each other closely"
    return "prices" in fit.remarks
