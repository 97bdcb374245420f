"""A plan says how a problem is fitted, and turns that into the engine's options."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.engine.endings import REVIEW_STEPS
from snth_jax.engine.prior import Prior, Shrinkage
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime.blocks import SHARED_ROWS, in_shared_blocks, with_censored_group
from snth_jax.engine.settings import RETRIES, Model, Options, Setting
from snth_jax.errors import DataError
from snth_jax.fitting import guards, limits
from snth_jax.fitting.families.registry import family_named
from snth_jax.fitting.held import held_values
from snth_jax.fitting.parts import extras, registry
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.parts.proportions import Proportions
from snth_jax.fitting.parts.slopes import PenalisedSlopes, Slopes
from snth_jax.fitting.parts.table import ParameterTable
from snth_jax.fitting.problem import Problem, on_links
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import as_count, on_host

# How near to 0 a gradient must come, in tolerances of 1e-4 standard errors each.
ROUGH_SLACK = 100  # a prior that the rows choose, or an approximate integral, moves a fit by more
_MIXTURE_SLACK = 200  # it leaves about 0.01 of log-likelihood
_FINAL_MIXTURE_SLACK = 20  # without a prior, so that it matters little where the run came from

_RENEWAL_STEPS = 3 * REVIEW_STEPS + 10  # narrowing components wear a shrunk run's coordinates out
_SHRUNK_PART_WEIGHT = 0.5  # a standard normal prior


class Plan(NamedTuple):
    """A problem, with the user's choices of how to fit it, and those of the stage in hand."""

    problem: Problem
    method: str = "mle"
    penalty: bool | str = "auto"
    max_steps: int = limits.MAX_STEPS
    shrink: bool = False
    prior: Prior | None = None  # that of ``shrink``, once the rows have chosen it
    shrinkage: Shrinkage | None = None  # what a result says of that prior
    is_smoothed: bool = False  # whether the rows have chosen the penalties of any curves
    components: int = 0  # of a mixture, which may have only one; 0 for any other model
    seed: int = 0  # of a mixture's starts
    firm_guard: bool = False  # whether a mixture's components are kept wide and large by force
    on_sample: bool = False  # whether the problem's sample stands in for its rows
    reruns: bool = True  # whether a run that stops short or is in doubt is followed up
    # Parts, in the engine's units, that its searches keep even in a stage whose model lacks them.
    kept_parts: tuple[Part, ...] = ()

    @property
    def data(self) -> Observations:
        """The rows of positive weight."""
        return self.problem.data

    @property
    def table(self) -> ParameterTable:
        """The parameters of a single law, or of one component."""
        return self.problem.table

    @property
    def is_guarded(self) -> bool:
        """Whether it is searched for as a mixture. One component is, once it has collapsed."""
        return self.components > 1 or self.firm_guard

    @property
    def has_design(self) -> bool:
        """Whether it is searched for as a regression."""
        return bool(self.data.covariate_names)

    def on(self, data: Observations) -> "Plan":
        """Make the same plan for other rows, which choose their own prior and smoothness."""
        # A longer table needs a program of its own anyway, in which absent parts only cost time.
        kept = self.kept_parts if data.used_count <= SHARED_ROWS else ()
        moved = self._replace(problem=self.problem.on(data), kept_parts=kept)
        return moved._replace(prior=None, shrinkage=None, is_smoothed=False)

    def with_part(self, part: Part) -> "Plan":
        """Make the plan that has this part, in place of any that has its name."""
        others = [other for other in self.table.parts if other.name != part.name]
        return self._replace(problem=self.problem.with_parts(registry.in_order([*others, part])))

    def nested_in(self, further_parts: Sequence[Part]) -> "Plan":
        """Make the plan that shares the program of the model which has these parts too."""
        further = (part.for_engine(self.problem.units) for part in further_parts)
        return self._replace(kept_parts=(*self.kept_parts, *further))

    @property
    def absent_parts(self) -> tuple[Part, ...]:
        """The parts that its model lacks of the larger one in which it is nested."""
        present = {part.name for part in self.table.parts}
        kept = self.kept_parts
        # A mixture of regressions may go on with varying proportions, in the same program.
        if self.components > 1 and self.has_design and self.data.used_count <= SHARED_ROWS:
            kept += (Proportions.placeholder(len(self.data.covariate_names), self.components),)
        return tuple(part for part in kept if part.name not in present)

    @property
    def engine_parts(self) -> tuple[Part, ...]:
        """The model's parts in the engine's units, with any prior that the slopes need."""
        parts = self.table.parts
        if self.has_design:
            separated = () if self.penalty is False else self.problem.separations
            is_separated = np.isin(self.data.names, list(separated))
            slopes = PenalisedSlopes.of(is_separated, self.data.covariates, self.data.weights)
            parts = tuple(slopes if isinstance(part, Slopes) else part for part in parts)
        return tuple(part.for_engine(self.problem.units) for part in parts)

    @property
    def model(self) -> Model:
        """The choices that shape its programs."""
        natural = self.table.family.needs_own_coordinates(self.problem.held)
        form = self.problem.form
        parts = *self.table.parts, *self.absent_parts
        if any(part.needs_middle for part in parts):  # Ω then moves the cells too
            form = form._replace(concentrates=False)
        if not self.shrink:
            return Model(form, natural)
        # Chance can find an edge in any direction, so each column adds to the slant's penalty.
        return Model(form, natural, len(self.data.names), _SHRUNK_PART_WEIGHT)

    @property
    def setting(self) -> Setting:
        """All that its objective depends on, besides the rows."""
        setting = Setting(self.problem.engine_held, self.engine_parts, self.prior)
        setting = jax.tree.map(lambda a: on_host(a, self.problem.dtype), setting)
        if not self.is_guarded:
            return setting
        guard = guards.guard_of(self.problem, self.components, self.shrink, self.firm_guard)
        return setting._replace(guard=guard)

    @property
    def options(self) -> Options:
        """The setting, the penalty, and how hard a search works."""
        is_mixture = self.is_guarded
        options = limits.options_of(self.setting, is_mixture or self.penalty, self.max_steps)
        steps, retries = self.max_steps, RETRIES
        slack = ROUGH_SLACK * (self.shrink or self.problem.is_approximate)
        if is_mixture and self.shrink:
            steps, slack = min(steps, _RENEWAL_STEPS), _MIXTURE_SLACK
            retries = self.max_steps // steps - 1 or RETRIES
        elif is_mixture and (self.on_sample or not self.reruns):
            # A rerun would forget the curvature, with which the next stage goes on.
            retries, slack = 0, _MIXTURE_SLACK
        elif is_mixture:
            slack = _FINAL_MIXTURE_SLACK
        return Options(*options[:2], *map(as_count, (steps, retries * self.reruns, slack)))

    @property
    def is_ready_for_holes(self) -> bool:
        """Whether its search is cheap enough to compile for holes too, just in case."""
        is_plain = self.table.is_plain and not (self.is_guarded or self.shrink or self.absent_parts)
        return is_plain and self.table.family.is_ready_for_holes

    @property
    def cells(self) -> tuple[Block, np.ndarray | None]:
        """The rows that it searches, in the engine's units; and their ends, if any is needed."""
        if not self.on_sample:
            return self.problem.in_units(self.problem.linked.own())
        sample = self.problem.sample
        if self.is_guarded:  # a guard then has the same strength as on all the rows
            weight = sample.weight * self.data.weights.sum() / sample.weight.sum()
            sample = sample._replace(weight=weight)
        return sample, None

    def laid_out(
        self, cells: Block, ends: np.ndarray | None, points: int, ready_for_holes: bool = False
    ) -> Rows:
        """Lay such :attr:`cells` out in blocks, for a lattice of so many points."""
        mesh = None if self.on_sample else self.data.mesh
        if ends is None:
            return in_shared_blocks(cells, ready_for_holes, mesh)
        return with_censored_group(cells, ends, self.problem.form._replace(points=points), mesh)


def _checked_shrink(shrink: Any, method: str, penalty: Any) -> bool:
    if not isinstance(shrink, bool | np.bool_):
        raise ValueError(f"shrink must be True or False, got {shrink!r}")
    if shrink and (method != "mle" or penalty not in (None, True, "auto")):
        raise ValueError(
            'shrink=True is a penalty on the joint fit: it needs method="mle", and penalty="auto" '
            "or True"
        )
    return bool(shrink)


def _refuse_clashes(plan: Plan) -> None:
    """Raise an error for choices that rule each other out, or that the rows rule out."""
    problem = plan.problem
    if plan.data.stepped.any() and plan.model.natural:
        raise ValueError(
            "with a column that has levels, fixed can hold neither a scale nor a correlation, a "
            "tail only at 0, and the skew only at 0 throughout"
        )
    if plan.method != "two-stage":
        return
    if not plan.table.family.has_two_stage or not np.isnan(problem.engine_held.correlation).all():
        raise ValueError('method="two-stage" can neither fit a skew-t nor hold a correlation')
    if not plan.table.is_plain or problem.linked.ends is not None:
        raise ValueError(
            'method="two-stage" fits no curves, flexible margins or other parts, and no censored '
            "or discrete cells"
        )
    if np.isnan(plan.data.y).any():
        raise DataError('method="two-stage" needs complete rows: choose missing="drop"')


def make_plan(
    data: Observations,
    family: str = "snth",
    fixed: Mapping[str, Any] | None = None,
    margins: str = "plain",
    dtype: DTypeLike = "float64",
    parts: Sequence[Part] = (),
    **choices: Any,
) -> Plan:
    """Check a user's choices against each other and against the data, and make their plan."""
    kind = registry.margins_named(margins)
    chosen = family_named(family)
    limits.check_method(method := choices.get("method", "mle"))
    if shrink := _checked_shrink(choices.get("shrink", False), method, choices.get("penalty")):
        choices |= {"penalty": True, "shrink": True}
    ends = data.open_ends
    limits.check_intervals(None if ends is None else np.where(data.weights[:, None] > 0, ends, 0))
    data = data.used()
    linked = on_links(data)
    spare = chosen.spare_rows + (len(kind.parameters) if kind else 0)
    limits.check_rows(data, method, spare, shrink)
    checks.require_support(linked, spare)
    if not shrink:
        limits.check_distinct_rows(linked)
    chosen_parts = [Slopes(), *registry.smooths_for(data.terms, len(data.names))]
    if kind is not None:
        chosen_parts.append(registry.margins_for(kind, data, linked))
    all_parts = registry.for_rows(chosen_parts + extras.checked_extras(parts), data.discrete)
    extras.require_distinct(all_parts, chosen)
    table = ParameterTable(chosen, data.names, data.covariate_names, all_parts)
    plan = Plan(
        Problem(data, table, held_values(table, fixed, data), limits.checked_dtype(dtype)),
        **choices,
    )
    _refuse_clashes(plan)
    for part in parts:
        extras.require_consistent(part, data.covariates, plan.problem.units)
    return plan
