"""Presents a series to the optimiser, as a regression whose rows must stay in time order.

On the scale of the *link*, which is a logarithm or logit of any bounded column, row t is

    y[t] = design[t]·slopes + m + widening[t]·σ[t]·(e[t] − m).

The design has the covariates, Fourier terms and lags. The innovation e[t] comes from a *family*,
such as the skew-t, and m is the mean that it would have without heavy tails. Each column's σ is 1
or follows GJR-GARCH, and its *widening* is 1 unless missing lags leave the location uncertain.

A ``Problem`` holds the data, the parameters and their standardised units, and a ``Plan`` says how
to fit it. The subclasses here change what a series needs changed, and ``choosing.py`` makes one of
each for every candidate. A *part* is a fitted step between the innovations' family and the data,
such as GJR-GARCH. The *slant* is the skewness vector in Azzalini's parametrisation.

A ``Block`` holds standardised rows as ``y`` (p, rows), with their ``weight`` and their ``design``
(features, rows). Where values are censored, the limits of their intervals come beside it.
"""

from dataclasses import dataclass, field
from typing import cast

import numpy as np
from jax import Array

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

_START_SLANT = 1.0  # Azzalini's α*, the length of the whitened slant
_START_TAIL = 0.1  # in the family's own unit of tail weight


@dataclass(frozen=True, eq=False)
class SeriesProblem(Problem):
    """The estimation problem of one candidate model of a series.

    The data are already on the link's scale. A value on a bound holds that bound, and is censored
    to the interval from there outwards.

    Attributes:
        widening: The factor by which missing lags widen each value's scale, of shape (rows, p).
        outliers: Marks the additive outliers, which GJR-GARCH treats as missing.
    """

    widening: np.ndarray = field(kw_only=True)
    outliers: np.ndarray = field(kw_only=True)

    @classmethod
    def of(
        cls,
        data: Observations,
        widening: np.ndarray,
        outliers: np.ndarray,
        family: Family,
        parts: tuple[Dynamics, ...],
    ) -> "SeriesProblem":
        """Make the problem in which every parameter is free, except any that the family fixes."""
        # The last part, `Slopes`, is the regression on the design.
        table = ParameterTable(family, data.names, data.covariate_names, (*parts, Slopes()))
        held = held_values(table, None, data)  # the fixed values, with NaN for each free parameter
        return cls(data, table, held, widening=widening, outliers=outliers)

    @property
    def form(self) -> Form:
        """The family's functions, with the likelihood of dependent rows in place of the usual one.

        The scale matrix then has no closed-form maximum, so it is not concentrated out.
        """
        return super().form._replace(concentrates=False, in_order=in_order.row_log_prob)

    def in_units(self, linked: Observations) -> tuple[Block, np.ndarray | None]:
        """Return the standardised rows, and the limits of their intervals if any is censored.

        ``linked`` holds rows on the link's scale, which is after any logarithm or logit.

        Where they are needed, two blocks of p features are appended to the design: the log of the
        widening, and a 1 for each value that does not update GJR-GARCH: one that is missing,
        censored or an outlier.
        """
        block, interval_limits = super().in_units(linked)
        # `exact_values` is NaN for a value that is missing or censored.
        is_unusable = np.isnan(checks.exact_values(linked)) | self.outliers
        if is_unusable.any() or np.any(self.widening != 1):
            design = np.vstack([block.design, np.log(self.widening.T), is_unusable.T])
            block = block._replace(design=cast(Array, design))
        return block, interval_limits


class SeriesPlan(Plan):
    """How a series is fitted: on all its rows in time order, and to a looser tolerance.

    The optimiser stops about a hundredth of a standard error short of the optimum. Callers always
    turn on the penalty that keeps the slant finite.
    """

    __slots__ = ()
    problem: SeriesProblem

    @property
    def has_design(self) -> bool:
        """Always true, so that a series without lags shares the compiled program of any other."""
        return True

    @property
    def options(self) -> Options:
        """The optimiser's usual settings, with the looser tolerance."""
        # The slack is how near to 0 the gradient must come, in units of 1e-4 standard errors.
        return super().options._replace(slack=as_count(ROUGH_SLACK))

    @property
    def cells(self) -> tuple[Block, np.ndarray | None]:
        """All the standardised rows, with the limits of their intervals if any is censored."""
        return self.problem.in_units(self.data)

    def laid_out(
        self, cells: Block, ends: np.ndarray | None, points: int, ready_for_holes: bool = False
    ) -> Rows:
        """Return the rows as one block in time order; a plan for independent rows regroups them.

        ``cells`` and ``ends`` are the two results of :attr:`cells`. The other arguments are
        ignored.
        """
        return in_time_order(cells, ends)


def first_point(problem: Problem) -> Point:
    """Return the parameter values at which the optimiser starts, in standardised units.

    The innovations start with the mean and covariance of a robust regression's residuals, once
    their extreme values are tamed, and with a slight skewness in the direction of their third
    moments. The dynamics start at their usual values.
    """
    block, _ = problem.in_units(problem.data)
    column_count = len(block.y)
    # The standardised rows are already the residuals of that robust regression.
    residuals = robust.tamed(block.y)  # winsorised, with 0 for a missing value
    mean = residuals.mean(axis=1)
    with_missing = np.where(np.isnan(block.y), np.nan, residuals)
    covariance = covariance_with_holes(with_missing, cast(np.ndarray, block.weight))
    factor = np.linalg.cholesky(covariance)

    centred = residuals - mean[:, None]
    third_moments = np.mean(centred * np.square(centred), axis=1)
    direction = np.linalg.solve(factor, third_moments)
    direction = direction / (np.linalg.norm(direction) or 1)
    # The family's parameters for this mean, covariance, direction of skewness and tail weight.
    member = starts.skewed_start(problem.form, mean, factor, direction, _START_SLANT, _START_TAIL)

    # Merge the starting values, `part.first(column_count)`, of all the parts but the regression.
    dynamics = of_each(problem.table.parts[:-1], "first", column_count)
    # The robust regression has been taken out of the rows, so the coefficients start at 0.
    coefficients = np.zeros(problem.table.shapes[NAME])
    return alone(member, {NAME: coefficients, **dynamics})  # a point with one component
