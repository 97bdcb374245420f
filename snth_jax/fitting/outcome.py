"""What each stage of a fit hands to the next, and how the last one becomes the estimates.

A ``Point`` holds all the parameters in the optimiser's standardised units: the log proportions, the
components (called *members*; a single distribution has one), and the values of the *parts*, which
are the fitted transformations between the family's distribution and the data.

A ``Plan`` is a table with a model and the choices of how to fit it. Its ``problem`` converts
between the two kinds of units, and its ``table`` lists the model's parameters.
"""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from snth_jax.engine.fallback import Result
from snth_jax.engine.guard import Flaw
from snth_jax.engine.points import Fields, Point, taken
from snth_jax.engine.settings import hold
from snth_jax.engine.status import Status
from snth_jax.fitting.plan import Plan
from snth_jax.kernels.members import Member

# A fit with k parameters lies nearer to its n rows than to new ones, by a share k/n of the scale.
# A spline's effective parameters count twice, since its smoothness was estimated too: on 90 public
# regressions, 90% intervals held 88% of new rows as fitted, 89% counting once, and 90% twice.
_CURVE_PARAMETER_WEIGHT = 2
# The fields of a plan that a stage may estimate from the data, and that the result has to keep.
_ESTIMATED_BY_STAGES = "problem", "is_smoothed", "prior", "shrinkage"


class Outcome(NamedTuple):
    """A point in the standardised units of a plan, and how it was reached."""

    plan: Plan
    point: Point
    status: Status = Status.CONVERGED
    penalized: bool = False  # whether the skewness was penalised, to keep it finite
    search: Result | None = None  # the optimiser's result; None if the point is only a start
    # The remaining fields are filled in by :func:`concluded`.
    fields: Fields = {}  # noqa: RUF012  (the estimates by name, in the data's units)
    loglik: float = np.nan
    # Whether parts such as flexible margins were left at the identity, since their fit was worse.
    stayed_neutral: bool = False

    @property
    def flaw(self) -> Flaw:
        """How a mixture's component has degenerated: too few rows, tied values, or ``NONE`` (0)."""
        code = None if self.search is None else self.search.found.best.flaw
        return Flaw.NONE if code is None else Flaw(int(code))


def _with_scale_corrected(plan: Plan, point: Point) -> Point:
    """Widen a fit with splines, whose residuals understate the errors of new rows.

    Each column Y becomes middle + stretch·(Y − middle), where the *middle* is the mean without
    heavy tails. For n observed values the stretch is 1 + k/n, where k counts the column's effective
    spline parameters twice, and its share of the others once. Without splines nothing changes.
    """
    problem = plan.problem
    table = plan.table
    if not table.smooths:  # the parts that hold splines
        return point
    # For each column, the effective degrees of freedom of its splines.
    curve_parameters = sum(part.freedom.sum(axis=0) for part in table.smooths)
    # Fitting the dependence hardly narrows a column, so a matrix's entries do not count.
    skipped = [name for name in table.parameters if table.is_symmetric(name)]
    skipped += [part.name for part in table.smooths]
    # `fixed` is NaN at each free entry of the parameter vector, and `kinds` names each entry.
    other_parameters = np.sum(np.isnan(problem.fixed) & ~np.isin(table.kinds, skipped))
    observed_counts = plan.data.weights @ ~np.isnan(plan.data.y)
    others_per_column = other_parameters / len(observed_counts)
    widening = (_CURVE_PARAMETER_WEIGHT * curve_parameters + others_per_column) / observed_counts
    # An ordinal (`stepped`) column's latent scale is fixed, and the user may have fixed others.
    has_held_scale = plan.data.stepped | ~np.isnan(problem.engine_held.scale)
    stretch = np.where(has_held_scale, 1, 1 + widening)

    components = point.members
    loc = components.loc + (stretch - 1) * (components.loc - point.middle)
    # In the SNTH family Y = loc + U·exp(tail·U²/2), where U has the density 2·φ(u; Ω)·Φ(slant·u)
    # and Ω = factor·factorᵀ. So U is stretched, while tail·U² and slant·U stay as they are. The
    # skew-t's tail, 1/ν, has no units. `hold` keeps any location that the user has fixed.
    wider = Member(
        loc=cast(Array, hold(problem.engine_held.loc, loc)),
        tail=components.tail / stretch**2 if problem.form.tail_has_units else components.tail,
        factor=components.factor * stretch[:, None],
        slant=components.slant / stretch,
    )
    return point._replace(members=wider)


def concluded(plan: Plan, last: Outcome, by_size: bool = True) -> Outcome:
    """Complete the ``last`` stage's outcome with the estimates and their log-likelihood.

    A mixture loses the unused components that padded it. With ``by_size`` the others are put in
    order, the largest first. Proportions that depend on covariates depend on that order too, so
    there ``gating.py`` has set it already.

    ``plan`` is that of the whole fit, whereas ``last.plan`` may have a stage's own choices. The
    result has ``plan``, together with all that the stages have estimated. Its ``fields`` and
    ``loglik`` are those after :func:`_with_scale_corrected`, but its ``point`` is the one before.
    """
    if last.fields:  # it is complete already
        return last
    assert last.search is not None
    problem = last.plan.problem
    log_shares, components, values = last.point
    used_log_shares = log_shares[last.point.in_use]
    if by_size and problem.table.proportions is None:
        order = np.argsort(-used_log_shares, kind="stable")
    else:
        order = np.arange(len(used_log_shares))
    point = Point(log_shares[order], taken(components, order), values)

    # A mixture's run that was given up still has a likelihood, and only stopped short.
    status = Status.MAX_STEPS if last.flaw and last.status == Status.COLLAPSED else last.status
    is_usable = status <= Status.MAX_STEPS  # the higher codes are NON_FINITE and COLLAPSED
    estimate = _with_scale_corrected(last.plan, point) if is_usable else point
    is_mixture = plan.components > 0  # any other model counts 0 components
    fields = problem.fields(estimate, is_mixture)
    # The optimiser's own value is rough if it integrated over intervals, or if the point has moved.
    if is_usable and (problem.most_intervals > 0 or estimate is not point):
        loglik = problem.scored(estimate)  # computed afresh, and accurately
    else:
        loglik = problem.loglik(last.search.found.best.loglik)  # only converted to the data's units

    estimated = {name: getattr(last.plan, name) for name in _ESTIMATED_BY_STAGES}
    return last._replace(
        plan=plan._replace(**estimated),
        point=point,
        status=status,
        search=None,
        fields=fields,
        loglik=loglik,
    )
