"""A fitted model: its distribution, the schema of its data, and a record of how the fit went.

The results that users hold, such as ``FitResult``, wrap a :class:`FittedModel`, and
:func:`fitted_model` makes one from the outcome of a fit. The code calls a distribution a *law*. A
*part* is one fitted transformation between the family's distribution and the data, and a *plan* is
the data and a model together with the choices of how to fit them.

``plan.problem`` holds the rows as they are fitted, and the values of any held parameters. A
``table`` is a ``ParameterTable``, which lists the family, the parts and their parameters; it holds
no data. An ``Outcome`` has the estimates twice: as ``fields``, by name and in the data's units, and
as the optimiser's ``point``, in the units of the standardised columns. The data have p columns.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from snth_jax.data.intervals import is_censored
from snth_jax.data.matching import Schema
from snth_jax.data.observations import Observations
from snth_jax.engine.points import Point
from snth_jax.engine.prior import Shrinkage
from snth_jax.engine.runtime import processes
from snth_jax.fitting.concerns import endless_effects, wanders
from snth_jax.fitting.families.base import Fields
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
    """What a fit came from, which standard errors and refits need. A saved model has none."""

    data: Observations  # every row, including those that the fit left out
    plan: Plan
    point: Point  # the optimum, in the optimiser's standardised units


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
    """How a fit went, as opposed to the distribution that it found."""

    method: str  # "mle" or "two-stage"
    status: str  # one of ``STATUSES``
    loglik: float
    penalized: bool  # whether the skewness was penalised, to keep its estimate finite
    fixed: np.ndarray  # whether each parameter was held
    nobs: float  # the sum of the weights
    n_missing: int  # missing values in the rows that were used
    n_dropped: int  # rows that were left out
    n_censored: int  # censored values, including those on a bound
    shrinkage: Shrinkage | None = None  # describes the prior of ``shrink=True``
    source: Source | None = None
    tried: tuple[Candidate, ...] = ()  # the models that this one was chosen from
    keeps_tails: bool = False  # whether the user has ruled out tempering (thinning) the far tails
    # The remaining fields cache what is computed from the data on demand. They are saved with the
    # model, since the data are not.
    covariances: dict[str, np.ndarray] = field(default_factory=dict)  # of the estimates, by kind
    design: dict[str, np.ndarray] = field(default_factory=dict)  # for the leverage of new rows
    level_logits: dict[str, np.ndarray] = field(default_factory=dict)  # to impute a category
    remarks: dict[str, str] = field(default_factory=dict)  # for the summary, by topic
    # Two arrays of summary statistics, those of the data and those of the model; or none yet.
    overview: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """All that a result holds. A time series adds its state to this, and a posterior its draws."""

    law: FittedLaw  # the fitted distribution
    schema: Schema  # the columns and covariates that new rows are matched to
    record: Record

    def with_law(self, **changes: Any) -> Self:
        """Return a copy in which these fields of the distribution are replaced."""
        return replace(self, law=replace(self.law, **changes))

    def with_record(self, **changes: Any) -> Self:
        """Return a copy in which these fields of the record are replaced."""
        return replace(self, record=replace(self.record, **changes))

    @property
    def as_fitted(self) -> "FittedModel":
        """The model whose likelihood was maximised.

        It lacks two later changes outside the range of the data. *Tempering* thins the far tails,
        and a *cushion* moves the probability beyond a bound that no value touches to just inside.
        """
        return self.with_law(tempered=(), cushions=())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the modelled columns."""
        return self.schema.names

    @property
    def table(self) -> ParameterTable:
        """The order, labels and ranges of the model's parameters."""
        return self.law.table

    @property
    def bounds(self) -> np.ndarray:
        """The columns' lower and upper bounds, of shape (2, p); infinite where there is none."""
        return self.law.limits

    @property
    def is_mixture(self) -> bool:
        """Whether it was fitted as a mixture, even one with a single component."""
        return self.table.components > 0  # a plain fit has 0

    @property
    def n_params(self) -> int:
        """The effective number of parameters: the free ones, less what penalties take away."""
        free = float(np.sum(~self.record.fixed))
        if self.is_mixture:
            free -= 1  # the proportions add up to 1
        free -= sum(part.smoothed_away for part in self.table.parts)  # by the splines' penalties
        if self.record.shrinkage:
            free -= self.record.shrinkage.spared  # by the prior of shrink=True
        return round(free)

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.record.loglik

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion; lower is better."""
        return self.n_params * float(np.log(self.record.nobs)) - 2 * self.record.loglik


class Shown:
    """The base class of the results that users hold, each of which wraps a fitted model."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model


def model_of(result: Shown) -> FittedModel:
    """Return the model that a result wraps."""
    return result._model


def _with_freedom_in_mixture(table: ParameterTable, point: Point) -> ParameterTable:
    """Recount the effective degrees of freedom of the location's splines under a mixture.

    Their penalties were chosen for one pooled variance. Under distinct components, their
    information is larger by that variance times the components' mean precision. Without this
    recount, a narrow component could bend a curve through a few rows at no cost in the criteria.

    With r that ratio for a column, a coefficient's f degrees of freedom become r·f/(r·f + 1 − f).
    """
    shares = np.exp(point.log_shares)
    # The members are the components, and a `factor` is the Cholesky factor of one's scale matrix.
    # The diagonals of those matrices, of shape (components, p), stand in for the variances.
    variances = np.sum(point.members.factor**2, axis=-1)
    # A middle is the mean that a distribution would have without heavy tails.
    middles = np.array([component.middle for component in point.each()])
    pooled_variance = shares @ (variances + (middles - point.middle) ** 2)
    mean_precision = shares @ (1 / variances)
    ratios = pooled_variance * mean_precision
    parts = tuple(
        part.better_informed(ratios) if isinstance(part, Curve) else part for part in table.parts
    )
    return replace(table, parts=parts)


def _remarks(data: Observations, plan: Plan) -> dict[str, str]:
    """Return a summary's remarks on the data, which a saved model could not work out later."""
    remarks = {}
    # A column is separated if its regression coefficients have no finite estimate.
    if plan.problem.separations:
        remarks["separation"] = ". ".join(endless_effects(plan))
    count = np.sum(data.lacks_category)
    if count:
        remarks["categories"] = f"{count} row(s) lack a category, and are averaged over its levels"
    return remarks


def _held_mask(table: ParameterTable, data: Observations, outcome: Outcome) -> np.ndarray:
    """Return, for each entry of the parameter vector, whether it was held and not estimated."""
    problem = outcome.plan.problem
    is_held: dict[str, np.ndarray | np.bool_] = {
        name: ~np.isnan(values)
        for name, values in problem.held.items()  # NaN marks a free value
    }
    # An ordinal (`stepped`) column says nothing of its latent variable's scale, skew or tail.
    for name, is_unidentified in unseen_in_levels(table.family, data.stepped).items():
        is_held[name] = is_held[name] | is_unidentified
    # Parts that are fitted late, such as flexible margins, stay at the identity if they fit worse.
    if outcome.stayed_neutral:
        is_held |= {name: np.True_ for part in problem.later_parts for name in part.parameters}
    masks = {
        name: np.broadcast_to(is_held.get(name, False), shape)
        for name, shape in table.shapes.items()
    }
    return table.flatten(masks)


def fitted_model(data: Observations, outcome: Outcome) -> FittedModel:
    """Make the model from a fit's final outcome, which has the estimates and their log-likelihood.

    ``data`` has all the rows, including those that the fit left out.
    """
    plan = outcome.plan
    table = replace(plan.table, components=plan.components)
    if plan.components > 1:
        table = _with_freedom_in_mixture(table, outcome.point)

    # The counts are taken over the rows of positive weight, after the log or logit (the *link*) of
    # bounded columns. There a censored, discrete or point-mass value is an interval, whose limits
    # are in `ends`. The plan has such rows, but repeats one that lacks a category for each level,
    # so in that case they are made afresh. Each process counts its `own` rows, and all are summed.
    rows = on_links(data.used()) if data.lacks_category.any() else plan.problem.linked.own()
    is_continuous = np.s_[:] if data.discrete is None else ~data.discrete.columns
    local_censored = 0 if rows.ends is None else is_censored(rows.ends)[:, is_continuous].sum()
    local_counts = rows.weights.sum(), np.isnan(rows.y).sum(), data.own().dropped, local_censored
    nobs, missing, dropped, censored = processes.summed(data.mesh, local_counts)

    record = Record(
        method=plan.method,
        status=outcome.status.name.lower(),
        loglik=outcome.loglik,
        penalized=outcome.penalized,
        fixed=_held_mask(table, data, outcome),
        nobs=float(nobs),
        n_missing=int(missing),
        n_dropped=int(dropped),
        n_censored=int(censored),
        shrinkage=plan.shrinkage,
        remarks=_remarks(data, plan),
        # `kept_parts` are held at the identity, only so that a larger model's compiled program can
        # be reused. They would slow a bootstrap, and a pickle does not keep them.
        source=Source(data, plan._replace(kept_parts=()), outcome.point),
    )
    # The two empty dicts are for columns that the model leaves out, of which none is known here.
    schema = Schema(
        data.names, data.covariate_names, data.levels, dict(data.categories), {}, {}, data.order
    )
    # If random draws have replaced the discrete values, the fitted distribution is continuous.
    discrete = None if data.discrete is None or data.discrete.drawn else data.discrete
    distribution = FittedLaw.of(table, cast(Fields, outcome.fields), data.support, discrete)
    return FittedModel(distribution, schema, record)


def on_bound(fit: FittedModel) -> np.ndarray:
    """Mark the estimates that lie at the end of their range, like a tail of 0 or an infinite df."""
    # Each range has a transformation (`opened`), such as a logarithm, and on that scale a least
    # value (`floor`), which is −inf if no estimate can reach it.
    ranges = fit.table.ranges
    floor = ranges.each("floor")
    is_at_floor = ranges.apply("opened", fit.law.estimates) == floor
    return is_at_floor & np.isfinite(floor) & ~fit.record.fixed


def source_of(fit: FittedModel, purpose: str) -> Source:
    """Return a fit's data, plan and optimum; or raise a ValueError that ``purpose`` needs them."""
    if fit.record.source is None:
        raise ValueError(f"{purpose} needs the data, which a saved model does not hold")
    return fit.record.source


def whole_source_of(fit: FittedModel, purpose: str) -> Source:
    """Return :func:`source_of` a fit, for work that needs all the rows in one process."""
    source = source_of(fit, purpose)
    if source.data.is_digest:  # only a summary of the rows of several processes
        raise ValueError(f"{purpose} is not available for a fit whose mesh spans processes")
    return source


def looks_like_prices(fit: FittedModel) -> bool:
    """Return whether the fitted rows are strongly autocorrelated, as prices are and returns not.

    The answer is kept among the record's remarks, so that a saved model remembers it.
    """
    source = fit.record.source
    remarks = fit.record.remarks
    # `wanders` tests the autocorrelation of each column, in the rows that this process holds.
    if source is not None and not fit.table.covariate_names and wanders(source.plan.data.own()):
        remarks["prices"] = "the rows follow each other closely"
    return "prices" in remarks
