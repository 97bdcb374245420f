"""A series as the engine fits it: a regression on its design, whose rows stay in time order."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.engine import starts
from snth_jax.engine.parts import of_each
from snth_jax.engine.points import Point, alone
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime.blocks import in_time_order
from snth_jax.engine.settings import Options
from snth_jax.fitting.families.base import Family
from snth_jax.fitting.held import held_values
from snth_jax.fitting.parts.slopes import NAME, Slopes
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.fitting.plan import ROUGH_SLACK, Plan
from snth_jax.fitting.problem import Problem
from snth_jax.fitting.shrinking import covariance_with_holes
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import Form
from snth_jax.series import in_order
from snth_jax.series.dynamics import Dynamics
from snth_jax.special import robust
from snth_jax.special.arrays import as_count

_FIRST_SLANT, _FIRST_TAIL = 1.0, 0.1  # α*; and in the family's unit


@dataclass(frozen=True, eq=False)
class SeriesProblem(Problem):
    """Its data are linked already, and a cell on a bound holds that bound and has open ends."""

    widening: np.ndarray = field(kw_only=True)  # of each cell, by the holes among its lags
    outliers: np.ndarray = field(kw_only=True)  # the values that are no news of the volatility

    @classmethod
    def of(
        cls,
        data: Observations,
        widening: np.ndarray,
        outliers: np.ndarray,
        family: Family,
        parts: tuple[Dynamics, ...],
    ) -> "SeriesProblem":
        """Make the problem in which nothing is held but what the family holds."""
        table = ParameterTable(family, data.names, data.covariate_names, (*parts, Slopes()))
        return cls(
            data, table, held_values(table, None, data), widening=widening, outliers=outliers
        )

    @property
    def form(self) -> Form:
        return super().form._replace(concentrates=False, in_order=in_order.row_log_prob)

    def in_units(self, linked: Observations) -> tuple[Any, np.ndarray | None]:
        whole, ends = super().in_units(linked)
        unknown = np.isnan(checks.exact_values(linked)) | self.outliers
        if unknown.any() or np.any(self.widening != 1):
            design = np.vstack([whole.design, np.log(self.widening.T), unknown.T])
            whole = whole._replace(design=design)
        return whole, ends


class SeriesPlan(Plan):
    """The slant is always penalised, and a search ends a hundredth of a standard error short."""

    __slots__ = ()
    problem: SeriesProblem

    @property
    def has_design(self) -> bool:
        """A series without lags is a regression too, so that it shares the program of any other."""
        return True

    @property
    def options(self) -> Options:
        return super().options._replace(slack=as_count(ROUGH_SLACK))

    @property
    def cells(self) -> tuple[Block, np.ndarray | None]:
        return self.problem.in_units(self.data)

    def laid_out(
        self, cells: Block, ends: np.ndarray | None, points: int, ready_for_holes: bool = False
    ) -> Rows:
        return in_time_order(cells, ends)


def first_point(problem: Problem) -> Point:
    """Start with the shocks' own mean and covariance, slightly skewed the way that they lean."""
    whole = problem.in_units(problem.data)[0]
    size = len(whole.y)
    shocks = robust.tamed(whole.y)
    mean = shocks.mean(axis=1)
    covariance = covariance_with_holes(np.where(np.isnan(whole.y), np.nan, shocks), whole.weight)
    factor = np.linalg.cholesky(covariance)
    centred = shocks - mean[:, None]
    lean = np.linalg.solve(factor, np.mean(centred * np.square(centred), axis=1))
    lean = lean / (np.linalg.norm(lean) or 1)
    member = starts.skewed_start(problem.form, mean, factor, lean, _FIRST_SLANT, _FIRST_TAIL)
    values = of_each(problem.table.parts[:-1], "first", size)
    return alone(member, {NAME: np.zeros(problem.table.shapes[NAME]), **values})
