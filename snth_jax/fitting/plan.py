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
from snth_jax.estimation import engine, rows
from snth_jax.estimation.engine import Estimate
from snth_jax.estimation.forms import Point
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.status import Status
from snth_jax.families.base import Fields
from snth_jax.families.parameter_table import ParameterTable
from snth_jax.families.registry import family_named
from snth_jax.fitting import limits
from snth_jax.fitting.held import held_values
from snth_jax.fitting.units import Units, units_of
from snth_jax.runtime.driver import HostDriver
from snth_jax.runtime.precision import precision
from snth_jax.special import robust

CHOICES = (
    "fixed",
    "method",
    "penalty",
    "max_steps",
    "dtype",
)  # all of a plan but its rows and table
_MAX_PATTERN_VALUES = 50_000_000  # patterns × p²; the search holds about ten such arrays


class Outcome(NamedTuple):
    """An estimate in the data's units, with its point in the plan's standardised ones."""

    fields: Fields
    loglik: float
    status: Status
    penalized: bool
    steps: int
    point: Point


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

    def _blocks(self, y: np.ndarray, weights: np.ndarray, design: np.ndarray) -> rows.Rows:
        holes, pattern, observed = np.isnan(y), None, None
        if holes.any():
            packed = np.packbits(holes, axis=1)
            _, first, pattern = np.unique(packed, axis=0, return_index=True, return_inverse=True)
            if len(first) * y.shape[1] ** 2 > _MAX_PATTERN_VALUES:
                raise DataError(
                    f"too many patterns of missing cells: {len(first)}, and the limit for "
                    f"{y.shape[1]} columns is {_MAX_PATTERN_VALUES // y.shape[1] ** 2}; "
                    'fit fewer rows or columns, or choose missing="drop"'
                )
            # Padded like the rows, so that similar counts of patterns share a program.
            count = min(2 ** y.shape[1], rows.padded_count(len(first)))
            observed = (~holes[np.resize(first, count)]).astype(self.dtype)
            y, pattern = np.where(holes, 0.0, y), pattern.ravel().astype(np.int32)
        y, weights, design = (a.astype(self.dtype, copy=False) for a in (y, weights, design))
        return rows.to_rows(y, weights, design, pattern, observed, count=rows.padded_count(len(y)))

    def lay_out(self, y: np.ndarray | None = None) -> tuple[rows.Rows, rows.Rows | None]:
        """The engine's rows, and a subsample if they are many. ``y`` replaces the data's own."""
        y, design = self.units.standardize(self.data.y if y is None else y, self.data.covariates)
        parts = y, self.data.weights, design
        some = robust.subsample(len(y), max(robust.SAMPLE_ROWS, 40 * y.shape[1]))
        # A rare covariate, or a column that is mostly missing, can be absent from a subsample.
        enough = np.sum(~np.isnan(y[some]), axis=0).min() > 200
        enough &= not design.shape[1] or np.linalg.norm(design[some], -2) > 0.1 * len(some) ** 0.5
        sampled = len(y) > 2 * len(some) and enough
        return self._blocks(*parts), self._blocks(*(a[some] for a in parts)) if sampled else None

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
        with precision(self.dtype):
            (data, sample), options, driver = self.lay_out(), self.options, HostDriver()
            if self.method == "two-stage":
                found = engine.two_stage(self.model, data, options, driver)
            else:
                data, sample = jax.device_put((data, sample))
                found = engine.maximum_likelihood(self.model, data, sample, options, driver, guess)
        found = jax.tree.map(np.asarray, found)
        wide = found._replace(params=jax.tree.map(lambda a: a.astype(float), found.params))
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
