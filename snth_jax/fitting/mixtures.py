"""Fits a mixture from several starting values, which race each other.

Quick clusterings of a subsample give the starts. Each start gets a short run of the optimiser,
called its *heat*. They are then run to convergence one at a time, the best first, until one ends
without a degenerate component. With covariates, proportions that depend on them (a *gate*) are
tried afterwards, and kept if BIC prefers them.

A row of p columns is y = slopesᵀ·x + e, where the q covariates x have the same slopes in every
component, and e is drawn from the mixture. Arrays of rows have shape (variables, rows).

A ``Plan`` is a table with a model and the choices of how to fit it. Its ``problem`` has the
``units`` that standardise the table, the family's formulas (``form``), and a ``sample`` of
standardised rows: all of a short table, or a subsample of a long one. A ``Point`` holds all the
parameters in those units, and calls the components *members*. A ``Start`` is a plan with a starting
point, and an ``Outcome`` is a plan with the point that its fit reached. A *shrunk* fit, with
``shrink=True``, has a prior on the components' covariance matrices.
"""

from typing import cast

import numpy as np

from snth_jax.data import checks
from snth_jax.data.checks import TiesError
from snth_jax.engine import groups
from snth_jax.engine.endings import REVIEW_STEPS
from snth_jax.engine.guard import Flaw
from snth_jax.engine.points import Point, taken
from snth_jax.engine.runtime import batching
from snth_jax.engine.status import Status
from snth_jax.errors import DataError
from snth_jax.fitting import gating, shrinking
from snth_jax.fitting.gating import Start
from snth_jax.fitting.guards import least_rows
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.parts import slopes
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.searching import going_on, searched_from
from snth_jax.special import robust
from snth_jax.special.arrays import on_host
from snth_jax.special.linalg import inverse_factor

_STARTS = 3  # from clustering the residuals of a pooled regression
_STARTS_WITH_SLOPES = 2  # from clusterings that estimate the slopes within the groups
_CLUSTERED_ROWS = 1024  # enough to see a group of 2%
# A heat lasts until the optimiser first reviews its progress. By then a start has found its groups,
# and the leader usually stays ahead.
_HEAT_STEPS = REVIEW_STEPS


def _starts(plan: Plan) -> tuple[list[Point], list[Point]]:
    """Cluster a subsample in several ways, and make a mixture of each clustering.

    The first list has the starts for constant proportions, and the second those for a gate.
    """
    problem = plan.problem
    group_count = plan.components
    sample = problem.sample
    units = problem.units
    # Missing values are filled with 0, the centre of a standardised column.
    filled = sample._replace(y=on_host(np.nan_to_num(sample.y)))
    # The starting values of the regression slopes and of any other fitted transformations (the
    # "parts"), by name; and the residuals under them.
    values, residuals = problem.first_values(filled, plan.table.parts)
    column_count = len(residuals)
    most_rows = max(_CLUSTERED_ROWS, 4 * group_count * column_count)
    rows, weight = robust.by_weight(np.asarray(sample.weight), most_rows)  # a weighted subsample
    y = residuals[:, rows]
    # The design begins with the q whitened covariates. The features of other parts follow them.
    covariate_count = len(units.trend)
    x = np.asarray(sample.design)[:covariate_count, rows]
    rng = np.random.default_rng([plan.seed, group_count])

    # A shrunk fit may have so few rows for its columns that only the leading principal components
    # can show groups.
    direction_count = group_count + 2
    is_too_wide = plan.shrink and weight.sum() < 2 * group_count * column_count
    # Each clustering is a matrix (groups, rows) of *pulls*: the membership probabilities under a
    # mixture of t distributions, times each row's robust weight, at most 1. The best comes first.
    clusterings = [] if is_too_wide else groups.guesses(y, weight, group_count, rng)
    if plan.shrink:
        leading = groups.leading_directions(y, weight, direction_count)
        of_leading = groups.guesses(leading, weight, group_count, rng)
        clusterings = [*of_leading[: _STARTS - 1], *clusterings]
    pooled_slopes = cast(np.ndarray, values[slopes.NAME])  # (q, p)
    # A guess is a clustering, and its change (p, q) to those slopes within the groups: here none.
    guesses = [groups.Guess(pulls, 0 * pooled_slopes.T) for pulls in clusterings[:_STARTS]]

    guesses_for_gate = []
    if len(x):
        # A pooled regression can hide groups that differ in a covariate. So they are also sought
        # in the columns with their trend put back, and in residuals and covariates together.
        # For a row c of centred covariates in the data's units, standardising has subtracted a
        # robust regression c·trend/spread, with `trend` (q, p) and the columns' scales `spread`.
        # Since x = c·whitener, with `whitener` (q, q), its slopes on x are whitener⁻¹·trend/spread.
        removed_trend = np.linalg.solve(units.whitener, units.trend / units.spread)
        with_trend = y + (pooled_slopes + removed_trend).T @ x
        location, scale = robust.center_and_spread(with_trend.T, weight)
        views = [((with_trend.T - location) / scale).T, np.r_[y, x]]
        if plan.shrink:
            views = [groups.leading_directions(view, weight, direction_count) for view in views]
        with_slopes = groups.guesses_with_slopes(y, x, views, weight, group_count, rng)
        guesses += with_slopes[:_STARTS_WITH_SLOPES]
        in_covariates = groups.guesses_in_covariates(y, x, weight, group_count, rng)
        guesses_for_gate = in_covariates[:_STARTS_WITH_SLOPES]

    def mixture_of(guess: groups.Guess) -> Point:
        within_groups = y - guess.slopes @ x
        part_values = values | {slopes.NAME: pooled_slopes + guess.slopes.T}
        # `suggested` fits a component to each group's weighted rows.
        group_weights = guess.pulls * weight
        return groups.suggested(
            problem.form, within_groups, group_weights, part_values, plan.shrink
        )

    return list(map(mixture_of, guesses)), list(map(mixture_of, guesses_for_gate))


def _failure(outcome: Outcome) -> DataError | None:
    """Return the error that says how a mixture has degenerated; None if it has not."""
    plan = outcome.plan
    point = outcome.point
    mixture = f"with {plan.components} components"
    if outcome.status == Status.NON_FINITE:
        return DataError(f"{mixture}, the likelihood is not finite")
    if outcome.flaw == Flaw.FEW_ROWS:
        least = least_rows(len(plan.data.names), plan.shrink)
        return DataError(f"{mixture}, a component holds fewer than {least} rows")
    if outcome.flaw == Flaw.NONE and outcome.status != Status.COLLAPSED:
        return None
    # What remains is a component that has become too narrow: `Flaw.TIES` or `Status.COLLAPSED`.
    # That is a TiesError even if ties are rare, since the likelihood is unbounded all the same.
    # The error names the column in which some component has the least conditional variance.
    # A whitener is the inverse of the Cholesky factor of a component's scale matrix, so the lengths
    # of its columns are the roots of the precision's diagonal. Components that are not `in_use`
    # have proportion 0, and only pad the mixture to a size for which code is compiled.
    whiteners = inverse_factor(taken(point.members, point.in_use).factor)
    root_precisions = np.linalg.norm(whiteners, axis=1)
    narrowest_column = int(root_precisions.max(axis=0).argmax())
    values = checks.exact_values(plan.data)[:, narrowest_column]
    _, share_tied = checks.tie_share(values, plan.data.weights)
    if share_tied < checks.LEAST_TIE_SHARE:
        name = plan.data.names[narrowest_column]
        return TiesError(f"{mixture}, a component shrinks onto a few values of column {name!r}")
    ties = checks.describe_ties(plan.data, narrowest_column)
    return TiesError(f"{mixture}, a component shrinks onto ties ({ties})")


def _objective(heat: Outcome) -> float:
    """Return the value by which a heat is ranked, where lower is better; inf if it is NaN.

    It is (penalties − log-likelihood)/rows, plus a small handicap if the skewness diverges.
    """
    assert heat.search is not None
    return float(np.nan_to_num(heat.search.found.value, nan=np.inf))


def _race(entrants: list[Start]) -> Outcome | DataError:
    """Give each start a short run, and finish them from the best down until one is sound.

    If none is, the result is the error that says how the last one degenerated.
    """
    # In a shrunk fit, all heats share the prior that is estimated at the first start, so that their
    # objectives can be compared. Otherwise the prior is None.
    prior = shrinking.with_prior(*entrants[0]).prior

    def heat_of(start: Start) -> Outcome:
        on_sample = start.plan.problem.sample_is_cheaper  # whether a subsample can stand in
        # Without `reruns`, a run that stops short is not followed by another.
        short = start.plan._replace(max_steps=_HEAT_STEPS, reruns=False, on_sample=on_sample)
        return searched_from(short._replace(prior=prior), [start.point])

    heats = batching.together(heat_of, entrants)  # one for each entrant, run in parallel
    ranked = sorted(zip(heats, entrants, strict=True), key=lambda pair: _objective(pair[0]))
    for heat, start in ranked:
        # Continue to convergence, or until a component degenerates. The start's own plan lacks the
        # shared prior, so a shrunk fit finishes with one that is estimated where the heat ended.
        finished = going_on(start.plan, heat, may_give_up=True)
        failure = _failure(finished)
        if failure is None:
            return finished
    assert failure is not None
    return failure


def _deviance(outcome: Outcome | DataError) -> float:
    """Return −2 log-likelihood, unpenalised and in standardised units; inf if it degenerated."""
    if isinstance(outcome, DataError) or _failure(outcome):
        return np.inf
    assert outcome.search is not None
    return -2 * float(outcome.search.found.best.loglik)


def _with_gate_if_better(
    plan: Plan, guesses: list[Point], constant: Outcome | DataError
) -> Outcome | DataError:
    """Return the fit with a gate if BIC prefers it, and else that with ``constant`` proportions.

    ``guesses`` are the starts that were made for a gate. A fit that has degenerated is its error.
    """
    optimum = None if isinstance(constant, DataError) else constant.point
    entrants = gating.promising_starts(plan, optimum, guesses)
    if not entrants:
        return constant
    gated = _race(entrants)
    to_beat = _deviance(constant) - gating.price(plan)  # the price is BIC's penalty for the gate
    if isinstance(gated, Outcome) and _deviance(gated) < to_beat:
        # Make the reported proportions the averages over the rows, and sort the components by them.
        # The penalties against degenerate components depend on those proportions, so this may
        # optimise once more, and the comparison has to be made again.
        gated = gating.recentred(gated, by_size=True)
    return gated if _deviance(gated) < to_beat else constant


def raced(plan: Plan, _: Outcome | None) -> Outcome:
    """Fit a mixture from several starts, or raise a DataError that says how it degenerates.

    This is the first stage of a fit, so it ignores the outcome of the stage before.
    """
    guesses, guesses_for_gate = _starts(plan)
    best = _race([Start(plan, point) for point in guesses])
    if plan.has_design and plan.components > 1:
        best = _with_gate_if_better(plan, guesses_for_gate, best)
    if isinstance(best, DataError):
        raise best
    return best
