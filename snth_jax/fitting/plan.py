"""A plan says how a model is fitted to a table, and turns that into the optimiser's options.

:func:`make_plan` checks the user's choices and makes the first plan. Each *stage* of a fit (see
``stages.py``) then works with a copy that may have cheaper rows or a simpler model.

A *part* is one fitted transformation between the family's distribution and the data. The *engine*
is the optimiser. A *search* is its runs from all starting values, and is compiled into a *program*.
Compiling is slow, so models share programs where they can, as do tables of up to ``SHARED_ROWS``.
A mixture's *guard* is its penalty against degenerate components (see ``guards.py``).

A ``Problem`` joins the rows (``data``), the list of the model's parameters (``table``), and the
values at which some of them are ``held`` fixed. The engine works in standardised ``units``. A
value's *ends* are its lower and upper limit, which differ if it is censored or discrete; it is then
an *interval*. A *hole* is a missing value. A column is *separated* if its regression coefficients
have no finite estimate.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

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
from snth_jax.fitting.families.base import Fields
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

# The slack says how near to 0 the gradient must come, in units of 1e-4 standard errors.
ROUGH_SLACK = 100  # an estimated prior, or an approximate integral, moves a fit by more than this
_MIXTURE_SLACK = 200  # this leaves about 0.01 of log-likelihood
_FINAL_MIXTURE_SLACK = 20  # for a mixture without a prior, so that the start hardly matters

# A shrunk mixture starts afresh after this many steps, because the optimiser's coordinates stop
# suiting its components as they narrow.
_RESTART_STEPS = 3 * REVIEW_STEPS + 10
_SHRUNK_PART_WEIGHT = 0.5  # the parts' ridge penalty under shrink=True: a standard normal prior


class Plan(NamedTuple):
    """A problem, with the user's choices of how to fit it, and those of the current stage."""

    problem: Problem
    method: str = "mle"
    penalty: bool | str = "auto"  # on the skewness; "auto" only where there is no finite maximum
    max_steps: int = limits.MAX_STEPS
    shrink: bool = False
    prior: Prior | None = None  # the prior of ``shrink``, once it has been estimated
    shrinkage: Shrinkage | None = None  # what a result reports of that prior
    is_smoothed: bool = False  # whether the smoothing penalties of any splines have been estimated
    components: int = 0  # of a mixture, which may have only one; 0 for any other model
    seed: int = 0  # for a mixture's starting values
    firm_guard: bool = False  # whether a mixture's components are kept wide and large by force
    on_sample: bool = False  # whether the problem's cheap sample stands in: see `cells`
    reruns: bool = True  # whether a run that stops short, or is in doubt, is followed by another
    # Parts, in the engine's units, that a search keeps even in a stage whose model lacks them. They
    # are held at the identity, and let the stage reuse the larger model's program.
    kept_parts: tuple[Part, ...] = ()

    @property
    def data(self) -> Observations:
        """The rows of positive weight."""
        return self.problem.data

    @property
    def table(self) -> ParameterTable:
        """The parameters of a single distribution, or of one component of a mixture."""
        return self.problem.table

    @property
    def is_guarded(self) -> bool:
        """Whether it is fitted as a mixture, with the penalty against degenerate components.

        A mixture of one component gets that penalty only after it has collapsed without it.
        """
        return self.components > 1 or self.firm_guard

    @property
    def has_design(self) -> bool:
        """Whether it is a regression on covariates."""
        return bool(self.data.covariate_names)

    def on(self, data: Observations) -> "Plan":
        """Return the plan for other rows, from which its prior and smoothing are estimated anew."""
        # A longer table needs a program of its own anyway, in which absent parts only cost time.
        kept_parts = self.kept_parts if data.used_count <= SHARED_ROWS else ()
        moved = self._replace(problem=self.problem.on(data), kept_parts=kept_parts)
        return moved._replace(prior=None, shrinkage=None, is_smoothed=False)

    def with_part(self, part: Part) -> "Plan":
        """Return the plan whose model has this part, in place of any part of the same name."""
        others = [other for other in self.table.parts if other.name != part.name]
        parts = registry.in_order([*others, part])
        return self._replace(problem=self.problem.with_parts(parts))

    def nested_in(self, further_parts: Sequence[Part]) -> "Plan":
        """Return the plan that shares the program of the model which has these parts too."""
        in_engine_units = (part.for_engine(self.problem.units) for part in further_parts)
        return self._replace(kept_parts=(*self.kept_parts, *in_engine_units))

    @property
    def absent_parts(self) -> tuple[Part, ...]:
        """The parts that the plan's model lacks, of the larger model whose program it shares."""
        present = {part.name for part in self.table.parts}
        kept = self.kept_parts
        # A mixture of regressions may go on to try varying proportions, in the same program.
        # The program is shared only if the table has at most `SHARED_ROWS` rows.
        if self.components > 1 and self.has_design and self.data.used_count <= SHARED_ROWS:
            kept += (Proportions.placeholder(len(self.data.covariate_names), self.components),)
        return tuple(part for part in kept if part.name not in present)

    @property
    def engine_parts(self) -> tuple[Part, ...]:
        """The model's parts in the engine's units, with a prior on any separated slopes."""
        parts = self.table.parts
        if self.has_design:
            separated = () if self.penalty is False else self.problem.separations
            is_separated = np.isin(self.data.names, list(separated))
            slopes = PenalisedSlopes.of(is_separated, self.data.covariates, self.data.weights)
            parts = tuple(slopes if isinstance(part, Slopes) else part for part in parts)
        return tuple(part.for_engine(self.problem.units) for part in parts)

    @property
    def model(self) -> Model:
        """The static choices, any change in which needs another compiled program."""
        # Some held values, such as a scale, need the family's own parameters as coordinates.
        natural = self.table.family.needs_own_coordinates(cast(Fields, self.problem.held))
        form = self.problem.form  # the family's likelihood formulas
        parts = *self.table.parts, *self.absent_parts
        # A part that `needs_middle`, such as a varying scale, stretches the data about the family's
        # mean without heavy tails. That depends on the scatter matrix Ω, which then has no
        # closed-form maximum and cannot be concentrated out.
        if any(part.needs_middle for part in parts):
            form = form._replace(concentrates=False)
        if not self.shrink:
            return Model(form, natural)
        # By chance the skewness can diverge in any direction, so each column adds to its penalty.
        slant_weight = len(self.data.names)  # the multiple of the penalty on the skewness
        return Model(form, natural, slant_weight, _SHRUNK_PART_WEIGHT)

    @property
    def setting(self) -> Setting:
        """All that the objective depends on besides the rows: held values, parts and penalties."""
        setting = Setting(self.problem.engine_held, self.engine_parts, self.prior)
        setting = jax.tree.map(lambda array: on_host(array, self.problem.dtype), setting)
        if not self.is_guarded:
            return setting
        guard = guards.guard_of(self.problem, self.components, self.shrink, self.firm_guard)
        return setting._replace(guard=guard)

    @property
    def options(self) -> Options:
        """The setting, when the skewness is penalised, and the rules for ending a search."""
        is_mixture = self.is_guarded
        penalty = True if is_mixture else self.penalty
        # This checks the two choices, and turns `penalty` into the engine's integer code.
        checked = limits.options_of(self.setting, penalty, self.max_steps)

        steps = self.max_steps
        retries = RETRIES  # how many more runs may follow one that stops short
        # A slack of 0 asks for all digits. `is_approximate` is about the integrals over intervals.
        slack = ROUGH_SLACK if self.shrink or self.problem.is_approximate else 0
        if is_mixture and self.shrink:
            steps = min(steps, _RESTART_STEPS)
            # The restarts share the user's budget of steps, unless that has room for only one run.
            retries = self.max_steps // steps - 1 or RETRIES
            slack = _MIXTURE_SLACK
        elif is_mixture and (self.on_sample or not self.reruns):
            # A rerun would forget the estimated Hessian, with which the next stage goes on.
            retries = 0
            slack = _MIXTURE_SLACK
        elif is_mixture:
            slack = _FINAL_MIXTURE_SLACK
        if not self.reruns:
            retries = 0
        return Options(
            checked.setting, checked.penalty, as_count(steps), as_count(retries), as_count(slack)
        )

    @property
    def is_ready_for_holes(self) -> bool:
        """Whether the search is so cheap to compile that it allows for missing values anyway."""
        is_plain = self.table.is_plain and not (self.is_guarded or self.shrink or self.absent_parts)
        return is_plain and self.table.family.is_ready_for_holes

    @property
    def cells(self) -> tuple[Block, np.ndarray | None]:
        """The rows that are fitted, in the engine's units, and the limits of their intervals.

        The limits have shape (2, p, rows), and are None if no value is an interval. With
        ``on_sample``, a long table is subsampled, and each interval is replaced by a random draw.
        """
        if not self.on_sample:
            # All the rows that this process holds, after the log or logit of bounded columns.
            return self.problem.in_units(self.problem.linked.own())
        sample = self.problem.sample
        if self.is_guarded:
            # With the table's total weight, the guard is as strong as it is on all the rows.
            weight = sample.weight * self.data.weights.sum() / sample.weight.sum()
            sample = sample._replace(weight=weight)
        return sample, None

    def laid_out(
        self, cells: Block, ends: np.ndarray | None, points: int, ready_for_holes: bool = False
    ) -> Rows:
        """Arrange rows, as :attr:`cells` gives them, in the padded blocks that a program takes.

        ``points`` is the size of the lattice rule that integrates over a row's intervals. With
        ``ready_for_holes``, the layout allows for missing values even if the table has none.
        """
        mesh = None if self.on_sample else self.data.mesh
        if ends is None:
            return in_shared_blocks(cells, ready_for_holes, mesh)
        return with_censored_group(cells, ends, self.problem.form._replace(points=points), mesh)


def _checked_shrink(shrink: object, method: str, penalty: object) -> bool:
    """Return ``shrink`` as a bool, or raise a ValueError if it clashes with the other choices."""
    if not isinstance(shrink, bool | np.bool_):
        raise ValueError(f"shrink must be True or False, got {shrink!r}")
    if shrink and (method != "mle" or penalty not in (None, True, "auto")):
        raise ValueError(
            'shrink=True is a penalty on the joint fit: it needs method="mle", and penalty="auto" '
            "or True"
        )
    return bool(shrink)


def _refuse_clashes(plan: Plan) -> None:
    """Raise an error for choices that rule each other out, or that the data rule out."""
    problem = plan.problem
    # A `stepped` column is ordinal, and a `natural` model holds one of the values named below.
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
            "or discrete values"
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
    """Check a user's choices against each other and against the data, and make their plan.

    ``fixed`` has the parameters that the user holds, and ``parts`` the user's own transformations.
    The other ``choices`` are fields of :class:`Plan`, such as ``method`` and ``shrink``.
    """
    margins_kind = registry.margins_named(margins)  # a class of part; None for "plain"
    chosen_family = family_named(family)
    method = choices.get("method", "mle")
    limits.check_method(method)
    shrink = _checked_shrink(choices.get("shrink", False), method, choices.get("penalty"))
    if shrink:
        choices |= {"penalty": True, "shrink": True}

    ends = data.open_ends  # of shape (2, rows, p); None if no value is an interval
    if ends is not None:
        # Unused rows count as exact but stay in place, so that the error names the right row.
        ends = np.where(data.weights[:, None] > 0, ends, 0)
    limits.check_intervals(ends)
    data = data.used()  # the rows of positive weight
    linked = on_links(data)  # after the log or logit of each bounded column
    # The model needs more rows than columns: one more for each parameter of a single margin.
    extra_rows = chosen_family.spare_rows + (len(margins_kind.parameters) if margins_kind else 0)
    limits.check_rows(data, method, extra_rows, shrink)
    checks.require_support(linked, extra_rows)  # enough observed values, and no collinearity
    if not shrink:
        limits.check_distinct_rows(linked)

    # Every model has regression slopes. Splines, margins and the user's parts may follow, and
    # `for_rows` adds the thresholds of any ordinal columns.
    built_in_parts = [Slopes(), *registry.smooths_for(data.terms, len(data.names))]
    if margins_kind is not None:
        built_in_parts.append(registry.margins_for(margins_kind, data, linked))
    all_parts = registry.for_rows(built_in_parts + extras.checked_extras(parts), data.discrete)
    extras.require_distinct(all_parts, chosen_family)

    table = ParameterTable(chosen_family, data.names, data.covariate_names, all_parts)
    problem = Problem(data, table, held_values(table, fixed, data), limits.checked_dtype(dtype))
    plan = Plan(problem, **choices)
    _refuse_clashes(plan)
    for part in parts:
        # The two directions of a user's transformation must undo each other.
        extras.require_consistent(part, data.covariates, problem.units)
    return plan
