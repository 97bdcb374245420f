"""One fitting problem, from the user's choices to the engine's input and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.errors import DataError
from snth_jax.estimation import engine
from snth_jax.estimation.engine import Estimate
from snth_jax.estimation.forms import Point
from snth_jax.estimation.rows import Block, Data
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.status import Status
from snth_jax.families.base import Fields
from snth_jax.families.parameter_table import ParameterTable
from snth_jax.families.registry import family_named
from snth_jax.fitting import limits
from snth_jax.fitting.held import held_values
from snth_jax.fitting.units import Units, units_of
from snth_jax.runtime.blocks import in_shared_blocks, padded
from snth_jax.runtime.driver import HostDriver
from snth_jax.runtime.precision import precision
from snth_jax.runtime.progress import activity
from snth_jax.special import robust

CHOICES = (
    "fixed",
    "method",
    "penalty",
    "max_steps",
    "dtype",
)  # all of a plan but its rows and table
_SAMPLE_ROWS_PER_COLUMN, _LEAST_SAMPLED_CELLS = 40, 200  # to place a correlation, and a margin
_LEAST_SAMPLED_SPREAD = 0.1  # of each direction of the whitened design, whose own is 1


class Outcome(NamedTuple):
    """An estimate in the data's units, with its point in the plan's standardised ones."""

    fields: Fields
    loglik: float
    status: Status
    penalized: bool
    steps: int
    point: Point


def _subsample(whole: Block) -> Block | None:
    """The rows on which starts are compared; None if they are all needed."""
    size, count = whole.y.shape
    chosen = robust.subsample(count, max(robust.SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN * size))
    if count <= 2 * len(chosen):
        return None
    some = jax.tree.map(lambda a: np.ascontiguousarray(a[..., chosen]), whole)
    # A rare covariate, or a column that is mostly missing, can be absent from a subsample.
    enough = np.sum(~np.isnan(some.y), axis=1).min() > _LEAST_SAMPLED_CELLS
    if len(some.design):
        enough &= np.linalg.norm(some.design, -2) > _LEAST_SAMPLED_SPREAD * len(chosen) ** 0.5
    return some if enough else None


@dataclass(frozen=True, eq=False)
class Plan:
    """Rows of positive weight, and how to fit them."""

    data: Observations
    table: ParameterTable
    fixed: np.ndarray  # in the table's order; NaN where free
    method: str = "mle"
    penalty: bool | str = "auto"
    max_steps: int = limits.MAX_STEPS
    dtype: str = "float64"

    @cached_property
    def held(self) -> Fields:
        """The held values by name."""
        return self.table.unflatten(self.fixed, np.nan)

    @cached_property
    def units(self) -> Units:
        """The units in which the engine works."""
        return units_of(self.data, self.held)

    @property
    def model(self) -> Model:
        """The family, and the coordinates that the held values need."""
        family = self.table.family
        return Model(family.form, family.needs_own_coordinates(self.held))

    @property
    def options(self) -> Options:
        """The engine's options."""
        held = jax.tree.map(
            lambda a: a.astype(self.dtype), self.units.held(self.table.family, self.held)
        )
        return limits.options_of(held, self.penalty, self.max_steps)

    def holding(self, **values: Any) -> "Plan":
        """The same plan with more parameters held, each as a whole."""
        whole = {name: np.broadcast_to(v, self.held[name].shape) for name, v in values.items()}
        return replace(self, fixed=self.table.flatten(self.held | whole))

    @property
    def whole(self) -> Any:
        """The rows in the engine's units."""
        y, design = self.units.standardize(self.data.y, self.data.covariates)
        parts: Any = y.T, self.data.weights, design.T
        return Block(*(part.astype(self.dtype, copy=False) for part in parts))

    def _search(self, guess: Point | None) -> Estimate:
        whole, options, driver = self.whole, self.options, HostDriver()
        if self.method == "two-stage":
            return engine.two_stage(self.model, padded(whole), options, driver)
        ready = self.table.family.is_ready_for_holes
        rows = in_shared_blocks(whole, ready)
        if (some := _subsample(whole)) is None:
            sample = Data(jax.tree.map(np.ascontiguousarray, whole), rows)
        else:
            sample = Data(some, in_shared_blocks(some, ready))
        del whole
        return engine.maximum_likelihood(self.model, rows, sample, options, driver, guess)

    def fields(self, estimate: Estimate) -> Fields:
        """An estimate's parameters in the data's units; held ones exactly as they were given."""
        family, slopes = self.table.family, np.swapaxes(estimate.point.slopes, -1, -2)
        fields = self.units.to_data(
            family, family.fields(estimate.params) | {"coefficients": slopes}
        )
        return fields | {
            name: np.where(np.isnan(held), fields[name], held) for name, held in self.held.items()
        }

    def attempt(self, guess: Point | None = None) -> Outcome:
        """Fit, whatever the status."""
        # Like the compiled stages, those in NumPy meet overflow and NaN, and the search handles it.
        with activity("fitting"), precision(self.dtype), np.errstate(all="ignore"):
            found = self._search(guess)
        wide = found._replace(params=jax.tree.map(lambda a: np.asarray(a, float), found.params))
        cells = self.data.weights @ ~np.isnan(self.data.y)
        loglik = float(found.loglik) - float(cells @ np.log(self.units.spread))
        status, penalized = Status(int(found.status)), bool(found.penalized)
        return Outcome(self.fields(wide), loglik, status, penalized, int(found.steps), found.point)

    def solve(self, guess: Point | None = None) -> Outcome:
        """Fit; a DataError names the column whose scale collapses."""
        outcome = self.attempt(guess)
        # The penalty keeps the slant finite unless the likelihood itself is unbounded.
        runaway = outcome.penalized and outcome.status == Status.BOUNDARY
        if outcome.status == Status.COLLAPSED or runaway:
            scale = self.table.family.scales(outcome.fields)
            relative = np.nan_to_num(scale / self.units.spread)
            if not runaway or relative.min() < 0.01:
                raise checks.collapse_error(self.data, relative)
            return outcome._replace(status=Status.MAX_STEPS)
        return outcome


def make_plan(
    data: Observations, family: str = "snth", fixed: Mapping[str, Any] | None = None, **choices: Any
) -> Plan:
    """Check the choices against each other and against the data."""
    table = ParameterTable(family_named(family), data.names, data.covariate_names)
    method, data = choices.get("method", "mle"), data.used()
    limits.check_method(method)
    limits.check_rows(data, method, table.family.spare_rows)
    checks.require_support(data, table.family.spare_rows)
    plan = Plan(data, table, held_values(table, fixed), **choices)
    if method == "two-stage":
        if not table.family.has_two_stage or not np.isnan(plan.options.held.correlation).all():
            raise ValueError('method="two-stage" can neither fit a skew-t nor hold a correlation')
        if np.isnan(data.y).any():
            raise DataError('method="two-stage" needs complete rows: choose missing="drop"')
    return plan
