"""A fitted model is a law, the schema of its table, and a record of the fit."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from snth_jax.data.intervals import is_censored
from snth_jax.data.matching import Schema
from snth_jax.data.observations import Observations
from snth_jax.engine.points import Point
from snth_jax.engine.prior import Shrinkage
from snth_jax.engine.runtime import processes
from snth_jax.fitting.concerns import endless_effects, wanders
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.parts.curves import Curve
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.fitting.parts.thresholds import unseen_in_levels
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.problem import on_links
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


@dataclass(frozen=True, eq=False)
class Record:
    """How a fit went. No answer about a row depends on it."""

    method: str
    status: str
    loglik: float
    penalized: bool
    fixed: np.ndarray  # whether each parameter was held
    nobs: float  # the sum of the weights
    n_missing: int  # cells, in the rows used
    n_dropped: int  # rows
    n_censored: int  # cells, those on a bound included
    shrinkage: Shrinkage | None = None
    source: Source | None = None
    tried: tuple[Candidate, ...] = ()  # the models that this one was chosen from
    keeps_tails: bool = False  # whether the user has ruled tempering out
    # What has been computed from the rows on demand. It is saved, since the rows are not.
    covariances: dict[str, np.ndarray] = field(default_factory=dict)  # by kind
    design: dict[str, np.ndarray] = field(default_factory=dict)  # for the leverage of new rows
    level_logits: dict[str, np.ndarray] = field(default_factory=dict)  # see ``levels.py``
    remarks: dict[str, str] = field(default_factory=dict)
    overview: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """All that a result holds. A series adds its state to this, and a posterior its draws."""

    law: FittedLaw
    schema: Schema
    record: Record

    def with_law(self, **changes: Any) -> Self:
        """Make the model whose law has these changes."""
        return replace(self, law=replace(self.law, **changes))

    def with_record(self, **changes: Any) -> Self:
        """Make the model whose record has these changes."""
        return replace(self, record=replace(self.record, **changes))

    @property
    def as_fitted(self) -> "FittedModel":
        """The model whose likelihood was maximised, with the family's own law beyond the rows."""
        return self.with_law(tempered=(), cushions=())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its columns."""
        return self.schema.names

    @property
    def table(self) -> ParameterTable:
        """The order, labels and ranges of its parameters."""
        return self.law.table

    @property
    def bounds(self) -> np.ndarray:
        """The columns' bounds, of shape (2, p); infinite where there is none."""
        return self.law.limits

    @property
    def is_mixture(self) -> bool:
        """Whether it has a list of components, even of one."""
        return self.table.components > 0

    @property
    def n_params(self) -> int:
        """The number of parameters that were estimated, less those that a prior has decided."""
        free = float(np.sum(~self.record.fixed)) - self.is_mixture  # proportions add up to 1
        free -= sum(part.smoothed_away for part in self.table.parts)
        return round(free - (self.record.shrinkage.spared if self.record.shrinkage else 0))

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.n_params - 2 * self.record.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion; lower is better."""
        return self.n_params * float(np.log(self.record.nobs)) - 2 * self.record.loglik


class Shown:
    """What users hold: a result, whose public methods ask its model."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model


def model_of(result: Shown) -> FittedModel:
    """Return the model behind a result."""
    return result._model


def _with_freedom_in_mixture(table: ParameterTable, point: Point) -> ParameterTable:
    """Count the effective parameters that a curve has under this mixture.

    Its penalties were chosen for one pooled variance. Under distinct components, its information
    is larger by that variance times their mean precision. Without this count, a narrow component
    could bend the curve through a few rows at no cost.
    """
    shares = np.exp(point.log_shares)
    variances = np.sum(point.members.factor**2, axis=-1)
    middles = np.array([member.middle for member in point.each()])
    pooled_variance = shares @ (variances + (middles - point.middle) ** 2)
    ratios = pooled_variance * (shares @ (1 / variances))
    parts = (p.better_informed(ratios) if isinstance(p, Curve) else p for p in table.parts)
    return replace(table, parts=tuple(parts))


def _remarks(data: Observations, plan: Plan) -> dict[str, str]:
    """What a summary has to say about the rows, which a saved model no longer has."""
    remarks = {}
    if plan.problem.separations:
        remarks["separation"] = ". ".join(endless_effects(plan))
    if count := np.sum(data.lacks_category):
        remarks["categories"] = f"{count} row(s) lack a category, and are averaged over its levels"
    return remarks


def fitted_model(data: Observations, outcome: Outcome) -> FittedModel:
    """Make the model that a concluded outcome is. ``data`` has the unused rows too."""
    plan, problem = outcome.plan, outcome.plan.problem
    table = replace(plan.table, components=plan.components)
    # The plan has a row with a missing category once for each level, but here it counts once.
    own = on_links(data.used()) if data.lacks_category.any() else problem.linked.own()
    if plan.components > 1:
        table = _with_freedom_in_mixture(table, outcome.point)
    held = {name: ~np.isnan(values) for name, values in problem.held.items()}
    for name, unseen in unseen_in_levels(table.family, data.stepped).items():
        held[name] = held[name] | unseen
    if outcome.stayed_neutral:
        held |= {name: np.True_ for part in problem.later_parts for name in part.parameters}
    fixed = {k: np.broadcast_to(held.get(k, False), shape) for k, shape in table.shapes.items()}
    discrete = None if data.discrete is None or data.discrete.drawn else data.discrete
    is_continuous = np.s_[:] if data.discrete is None else ~data.discrete.columns
    censored = 0 if own.ends is None else is_censored(own.ends)[:, is_continuous].sum()
    counts = own.weights.sum(), np.isnan(own.y).sum(), data.own().dropped, censored
    nobs, missing, dropped, censored = processes.summed(data.mesh, counts)
    record = Record(
        method=plan.method,
        status=outcome.status.name.lower(),
        loglik=outcome.loglik,
        penalized=outcome.penalized,
        fixed=table.flatten(fixed),
        nobs=float(nobs),
        n_missing=int(missing),
        n_dropped=int(dropped),
        n_censored=int(censored),
        shrinkage=plan.shrinkage,
        remarks=_remarks(data, plan),
        # Absent parts would slow a bootstrap, and a pickle does not keep them.
        source=Source(data, plan._replace(kept_parts=()), outcome.point),
    )
    schema = Schema(
        data.names, data.covariate_names, data.levels, dict(data.categories), {}, {}, data.order
    )
    return FittedModel(FittedLaw.of(table, outcome.fields, data.support, discrete), schema, record)


def on_bound(fit: FittedModel) -> np.ndarray:
    """Mark the estimates at the end of their range, as a tail of 0 or an infinite df is."""
    ranges = fit.table.ranges
    floor = ranges.each("floor")
    is_there = ranges.apply("opened", fit.law.estimates) == floor
    return is_there & np.isfinite(floor) & ~fit.record.fixed


def source_of(fit: FittedModel, purpose: str) -> Source:
    """Return where a fit came from, or raise a ValueError that says what needed its data."""
    if fit.record.source is None:
        raise ValueError(f"{purpose} needs the data, which a saved model does not hold")
    return fit.record.source


def whole_source_of(fit: FittedModel, purpose: str) -> Source:
    """Return where a fit came from, for work that needs all its rows in one process."""
    if (source := source_of(fit, purpose)).data.is_digest:
        raise ValueError(f"{purpose} is not available for a fit whose mesh spans processes")
    return source


def looks_like_prices(fit: FittedModel) -> bool:
    """Say whether the fitted rows wander as prices do. A saved model remembers it."""
    source, remarks = fit.record.source, fit.record.remarks
    if source is not None and not fit.table.covariate_names and wanders(source.plan.data.own()):
        remarks["prices"] = "the rows follow each other closely"
    return "prices" in remarks
