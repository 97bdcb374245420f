"""What each stage of a fit hands to the next, and what the last one makes of it."""

from typing import NamedTuple

import numpy as np

from snth_jax.engine.fallback import Result
from snth_jax.engine.guard import Flaw
from snth_jax.engine.points import Fields, Point, taken
from snth_jax.engine.settings import hold
from snth_jax.engine.status import Status
from snth_jax.fitting.plan import Plan
from snth_jax.kernels.members import Member

# A fit with k parameters lies nearer to its n rows than to new ones, by a share k/n of the spread.
# A curve's effective parameters count twice, since its smoothness was chosen too: on 90 public
# regressions, 90% intervals held 88% of new rows as fitted, 89% counting once, and 90% twice.
_CURVES_COUNT = 2
_CHOSEN_BY_ROWS = "problem", "is_smoothed", "prior", "shrinkage"  # of a plan, in some stage


class Outcome(NamedTuple):
    """A point in the units of a plan, and how it was reached."""

    plan: Plan
    point: Point
    status: Status = Status.CONVERGED
    penalized: bool = False
    search: Result | None = None  # None for a point that is only a start
    # The rest is known once it is :func:`concluded`.
    fields: Fields = {}  # noqa: RUF012  (the estimates in the data's units)
    loglik: float = np.nan
    stayed_neutral: bool = False  # whether the later parts were left out, since they fit worse

    @property
    def flaw(self) -> Flaw:
        """How a mixture has collapsed."""
        found = None if self.search is None else self.search.found.best.flaw
        return Flaw.NONE if found is None else Flaw(int(found))


def _widened(plan: Plan, point: Point) -> Point:
    """Stretch the members about their middle, by what fitting curves takes from the residuals."""
    problem, members = plan.problem, point.members
    if not plan.table.smooths:
        return point
    curves = sum(part.freedom.sum(axis=0) for part in plan.table.smooths)
    # Dependence hardly narrows a column, so a matrix's entries do not count.
    skipped = [k for k in plan.table.parameters if plan.table.is_symmetric(k)]
    skipped += [part.name for part in plan.table.smooths]
    others = np.sum(np.isnan(problem.fixed) & ~np.isin(plan.table.kinds, skipped))
    counts = plan.data.weights @ ~np.isnan(plan.data.y)
    has_held_scale = plan.data.stepped | ~np.isnan(problem.engine_held.scale)
    widening = (_CURVES_COUNT * curves + others / len(counts)) / counts
    factor = np.where(has_held_scale, 1, 1 + widening)
    loc = members.loc + (factor - 1) * (members.loc - point.middle)
    tail = members.tail / factor**2 if problem.form.tail_has_units else members.tail
    loc = hold(problem.engine_held.loc, loc)
    wider = Member(loc, tail, members.factor * factor[:, None], members.slant / factor)
    return point._replace(members=wider)


def concluded(plan: Plan, last: Outcome, by_size: bool = True) -> Outcome:
    """Complete the last stage's outcome with its estimates and their log-likelihood.

    A mixture loses its spare members, and the others are put in order of size if that is wanted.
    Proportions that follow covariates depend on that order, and ``gating.py`` has set it already.
    """
    if last.fields:
        return last
    assert last.search is not None
    problem, (log_shares, members, values) = last.plan.problem, last.point
    by_size = by_size and problem.table.proportions is None
    order = np.argsort(-log_shares[last.point.in_use] * by_size, kind="stable")
    point = Point(log_shares[order], taken(members, order), values)
    # A mixture's run that was given up still has a likelihood, and only stopped short.
    status = Status.MAX_STEPS if last.flaw and last.status == Status.COLLAPSED else last.status
    estimate = _widened(last.plan, point) if status <= Status.MAX_STEPS else point
    is_rough = status <= Status.MAX_STEPS and (problem.most_intervals > 0 or estimate is not point)
    return last._replace(
        plan=plan._replace(**{name: getattr(last.plan, name) for name in _CHOSEN_BY_ROWS}),
        point=point,
        status=status,
        search=None,
        fields=problem.fields(estimate, plan.components > 0),
        loglik=problem.scored(estimate)
        if is_rough
        else problem.loglik(last.search.found.best.loglik),
    )
