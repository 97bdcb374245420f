"""Fits a model as a list of stages, each of whose optimum is the starting value of the next.

Cheaper rows and simpler models go first. :func:`stages_of` lists every stage, with the kinds of fit
that need it. :func:`solve` and :func:`attempt` run them, and :func:`refine` carries estimates that
are known already on to other rows.

A ``Plan`` is a table and a model with the choices of how to fit them, and a ``Point`` holds all the
parameters in standardised units. A *part* is a fitted transformation between the family's
distribution and the data. The *later* parts, such as flexible margins, are added only after the
*plain* model without them has been fitted. The *sample* is a cheap stand-in for the rows: a
subsample, with a random draw in place of each interval. The *slant* is Azzalini's skewness vector.

An *interval* is a censored or discrete value. A *shrunk* fit, with ``shrink=True``, has a prior
that is estimated from the data. A plan's ``penalty`` is the one that keeps the slant finite. An
``Outcome`` is a plan with the point that was reached and a status. The statuses are ordered from
best to worst: CONVERGED, BOUNDARY (the slant diverges), MAX_STEPS, and then the failures NON_FINITE
and COLLAPSED.

The stages are made of these steps. ``searched`` optimises from several starting values, and
``going_on`` from an earlier outcome, with skewed starts too if it is to ``explore``; it first
estimates a shrinkage prior that is still needed. ``lifted`` moves a start off its bounds.
``smoothed`` estimates the penalties of any splines. ``concluded`` adds to an outcome its
log-likelihood and its ``fields``, the estimates by name in the data's units, which
``problem.point`` converts back. ``alone(component, values)`` is the point of a single distribution
whose parts have these parameters, and ``point.member(0)`` returns that component.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from snth_jax.data import checks
from snth_jax.data.observations import Observations
from snth_jax.engine import engine, search, starts
from snth_jax.engine.points import Fields, Point, alone
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime import driver
from snth_jax.engine.runtime.blocks import padded
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.search import Starts
from snth_jax.engine.settings import Options, Setting
from snth_jax.engine.status import Status
from snth_jax.fitting import gating, mixtures, shrinking, stand_ins
from snth_jax.fitting.embedding import Embedding
from snth_jax.fitting.families.base import Fields as NumpyFields
from snth_jax.fitting.outcome import Outcome, concluded
from snth_jax.fitting.parts.slopes import Slopes
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.searching import going_on, lifted, searched, searched_from
from snth_jax.fitting.smoothing import smoothed, within_priors

_ROUGH_STEPS = 20  # for a run that only has to be near enough to estimate a shrinkage prior
_COLLAPSED_SCALE = 0.01  # a fitted scale below this share of the column's own has collapsed


class Stage(NamedTuple):
    """A plan, and the function that fits it given the outcome of the stage before."""

    plan: Plan
    run: Callable[..., Outcome]


def _with_guess(points: Starts, guess: Point | None) -> Starts:
    """Add the caller's guess, if there is one, to the starting values."""
    return points if guess is None else starts.with_guess(points, guess)


def _without_slope_prior(setting: Setting) -> Setting:
    """Drop the prior on separated slopes, which the fit of one exact column never needs.

    Slopes are *separated* if they have no finite estimate, as can happen in a probit regression. A
    ``Setting`` is all that the objective depends on besides the rows.
    """
    parts = tuple(Slopes() if isinstance(part, Slopes) else part for part in setting.parts)
    return setting._replace(parts=parts)


def _from_all_starts(plan: Plan, _: None, guess: Point | None = None) -> Outcome:
    """Run a first stage: optimise from all the starting values that the sample suggests."""
    if plan.problem.guesses:  # starting values, which only a model with splines has
        # The preliminary fit of the splines gives better starts than fits of single columns would.
        symmetric = lifted(plan, shrinking.first_guess(plan.problem)[0])
        points = [symmetric, *shrinking.skewed_starts(plan, symmetric)]
        return searched(plan, _with_guess(starts.listed(points), guess))

    def choose_starts(rows: Rows, options: Options) -> Starts:
        # The starts come from fits of single columns to the sample. To share compiled programs, an
        # `Embedding` pads the design with zeros and adds the `kept_parts`, held at the identity.
        # Those fits would estimate such parts, so they get only the padding, which `own_points`
        # removes from the resulting points.
        padded_only = Embedding(plan._replace(kept_parts=()))
        sample = padded_only.cells(plan.problem.sample)
        setting = _without_slope_prior(padded_only.options.setting)
        points = driver.joint_starts(plan.model, rows, sample, setting, options)
        return _with_guess(padded_only.own_points(points), guess)

    return searched(plan, choose_starts)


def _from_sample(plan: Plan, before: Outcome, guess: Point | None) -> Outcome:
    """Optimise on all the rows, from those of the sample's optima that could still be the best."""
    assert before.search is not None
    points = search.survivors(before.search.found, plan.problem.sample.weight.sum())
    if plan.problem.most_intervals:
        # The sample's drawn values can favour a skew that the intervals themselves do not.
        # So add a start with the same mean and covariance, but hardly any skew.
        less_skewed = starts.milder(plan.problem.form, before.point.member(0), starts.SLIGHT_SLANT)
        points = starts.with_guess(points, alone(less_skewed, before.point.values))
    return searched(plan, _with_guess(points, guess))


def _from_plain(plan: Plan, before: Outcome, plain_plan: Plan, guess: Point | None) -> Outcome:
    """Fit the later parts too, from the plain fit. If they end below that nested fit, keep it."""
    problem = plan.problem
    plain = concluded(plain_plan, before)
    # The plain fit as a fit of the full model, whose later parts are at the identity.
    neutral: Fields = {}
    for part in problem.later_parts:
        neutral |= part.neutral(len(plan.data.names))
    nested_fields = plain.fields | neutral
    nested = plain._replace(plan=plan, fields=nested_fields, point=problem.point(nested_fields))

    # The later parts may cure what made the plain fit fail, so a penalised fit then starts them.
    starting_fit = plain
    if plain.status != Status.CONVERGED:
        starting_fit = attempt(plain_plan._replace(penalty=True))
    # A parameter that is held away from the identity rules the plain fit out.
    # `held` is NaN for a free one, and the comparison is then false.
    excludes_plain = any(
        np.any(np.abs(problem.held[name] - identity) > 0) for name, identity in neutral.items()
    )
    if starting_fit.status > Status.MAX_STEPS:
        return nested._replace(status=starting_fit.status) if excludes_plain else nested

    first = problem.point(starting_fit.fields | neutral)
    # The other starts have the later parts' own starting values, and four different skews.
    values = first.values | problem.first_values(problem.sample, problem.later_parts)[0]
    other_skews = starts.other_skews(problem.form, first.member(0))
    points = [first, *(alone(component, values) for component in other_skews)]
    full = concluded(plan, searched(plan, _with_guess(starts.listed(points), guess)))

    # The full fit can be the worse one: the penalty on the slant can trade log-likelihood away, and
    # ties can make a scale collapse. A failed fit's log-likelihood is no yardstick for that.
    rival = plain if plain.status <= Status.MAX_STEPS else starting_fit
    is_better = full.status <= Status.MAX_STEPS and full.loglik >= rival.loglik
    return full if is_better or excludes_plain else nested._replace(stayed_neutral=True)


def _from_columns(plan: Plan, _: None) -> Outcome:
    """Run a shrunk fit's first stage, whose start and prior come from fits of single columns."""
    point, prior = shrinking.first_guess(plan.problem)
    return searched_from(plan._replace(prior=plan.prior or prior), [point])


def _from_drawn(plan: Plan, before: Outcome, drawn: Plan) -> Outcome:
    """Fit the discrete values themselves, from the fit of the random draws that replaced them.

    ``drawn`` is the plan for those draws, and ``before`` is its outcome.
    """
    fitted = concluded(drawn, before)
    return refine(fitted.plan._replace(penalty=plan.penalty), fitted.fields, plan.data)


def _smoothed_again(plan: Plan, fitted: Outcome) -> Outcome:
    """Estimate the smoothing penalties again and refit, if fitted margins have changed the scale.

    The new fit is kept unless its status is worse.
    """
    is_due = plan.table.smooths and plan.table.margins and not plan.data.is_discrete
    if not is_due or fitted.stayed_neutral or fitted.status > Status.MAX_STEPS:
        return fitted
    refitted = refine(fitted.plan._replace(is_smoothed=False), fitted.fields)
    return refitted if refitted.status <= fitted.status else fitted


def _in_two_stages(plan: Plan, _: None) -> Outcome:
    """Run Mondal and Genton's quick estimator, which fits each column and then their dependence."""
    problem = plan.problem
    # The standardised rows, in a standard length.
    block = padded(problem.in_units(problem.linked)[0])
    options = plan.options._replace(setting=_without_slope_prior(plan.setting))
    estimate = engine.two_stage(plan.model, block, options, driver.HostDriver())
    outcome = Outcome(plan, estimate.point, Status(int(estimate.status)), bool(estimate.penalized))
    fields = problem.fields(estimate.point, is_mixture=False, params=estimate.params)
    return outcome._replace(fields=fields, loglik=problem.loglik(estimate.loglik))


def stages_of(plan: Plan, guess: Point | None = None) -> list[Stage]:
    """List the stages that fit a plan. A ``guess`` is one more start for a single distribution."""
    is_discrete = plan.data.is_discrete
    is_two_stage = plan.method == "two-stage"
    is_mixture = plan.is_guarded  # by penalties that keep components from collapsing
    is_shrunk = plan.shrink and not is_mixture
    is_usual = not (is_two_stage or is_mixture or is_shrunk)

    # Each of these plans is cheaper than the one before it. In the `continuous` one, each discrete
    # value is replaced by a random draw from its interval. The `plain` one lacks the later parts.
    continuous = plan
    if is_discrete:
        drawn_rows = stand_ins.drawn_rows(plan.problem)
        continuous = smoothed(plan.on(drawn_rows)._replace(penalty=True))
    has_later_parts = bool(continuous.problem.later_parts)
    plain = continuous
    if has_later_parts:
        plain_problem = continuous.problem.with_parts(continuous.problem.plain_parts)
        plain = continuous._replace(problem=plain_problem)
    # A sample may lack a finite maximum that all the rows have, so it is always penalised.
    on_sample = plain._replace(on_sample=True, penalty=True)
    rough = continuous._replace(max_steps=min(plan.max_steps, _ROUGH_STEPS))

    needs_sample = is_usual and plain.problem.sample_is_cheaper
    plain_guess = None if has_later_parts else guess
    add_later_parts = partial(_from_plain, plain_plan=plain, guess=guess)
    # Whether a stage is needed, its plan, and the function that runs it.
    stages: list[tuple[bool, Plan, Callable[..., Outcome]]] = [
        (is_two_stage, plan, _in_two_stages),
        (is_mixture, continuous, mixtures.raced),
        # The prior depends on the fitted parameters, so estimating it alternates with fitting them.
        (is_shrunk, rough, _from_columns),
        (is_shrunk and has_later_parts, rough, going_on),
        (is_shrunk, continuous, partial(going_on, explore=True)),
        (is_usual and not needs_sample, plain, partial(_from_all_starts, guess=plain_guess)),
        (needs_sample, on_sample, _from_all_starts),
        (needs_sample, plain, partial(_from_sample, guess=plain_guess)),
        (is_usual and has_later_parts, continuous, add_later_parts),
        (is_discrete, plan, partial(_from_drawn, drawn=continuous)),
    ]
    return [Stage(stage_plan, run) for is_needed, stage_plan, run in stages if is_needed]


def _run_stages(plan: Plan, guess: Point | None, plain: Outcome | None) -> Outcome:
    """Run the stages that a ``guess``, or a known ``plain`` fit, has not made needless.

    A guess replaces the rough stages of a discrete or a shrunk fit. A plain fit leaves only the
    stage that adds the later parts, which is the last for a single distribution of continuous data.
    """
    assert plain is None or not (plan.data.is_discrete or plan.is_guarded or plan.shrink)
    if guess is not None and plan.data.is_discrete:
        return going_on(plan, Outcome(plan, lifted(plan, guess)))
    if guess is not None and plan.shrink:
        return going_on(plan, Outcome(plan, guess), explore=True)
    stages = stages_of(plan, guess)
    if plain is not None:
        stages = stages[-1:]
    outcome = plain
    for stage in stages:
        outcome = stage.run(stage.plan, outcome)
    return cast(Outcome, outcome)


def attempt(plan: Plan, guess: Point | None = None, plain: Outcome | None = None) -> Outcome:
    """Fit a plan, and return the outcome whatever its status.

    ``guess`` is a further starting value, and ``plain`` is the fit without the later parts, if the
    caller has it already.
    """
    # Like compiled programs, the steps in NumPy meet overflow and NaN, which the search handles.
    with activity("fitting"), precision(plan.problem.dtype), np.errstate(all="ignore"):
        was_smoothed = plan.is_smoothed
        # For discrete data, `stages_of` estimates the smoothing from the draws that replace them.
        if not plan.data.is_discrete:
            plan = smoothed(plan)
        fitted = concluded(plan, _run_stages(plan, guess, plain))
        return fitted if was_smoothed else _smoothed_again(plan, fitted)


def refine(
    plan: Plan, estimates: Fields, rows: Observations | None = None, by_size: bool = True
) -> Outcome:
    """Optimise from a plan's estimates alone, on other ``rows`` or else on the plan's own.

    With ``by_size``, a mixture's components are put in order of their proportions.
    """
    with precision(plan.problem.dtype), np.errstate(all="ignore"):
        target = plan if rows is None else plan.on(rows)
        if target.data.is_discrete and not plan.data.is_discrete:
            # The estimates are of random draws in place of the discrete values. Rescale them so
            # that each ordinal column has a latent variance of 1, and add its thresholds.
            target, estimates = stand_ins.carried_over(plan, estimates, target)
        target = smoothed(target, estimates)
        # `within_priors` clips the spline coefficients to what the new penalties allow.
        point = target.problem.point(within_priors(target, estimates))
        start = Outcome(target, lifted(target, point))
        # Where a mixture's proportions depend on covariates, `recentred` makes the reported ones
        # their averages over the rows again. It leaves any other fit alone.
        optimum = gating.recentred(going_on(target, start), by_size)
        return concluded(target, optimum, by_size)


def solve(plan: Plan, guess: Point | None = None, plain: Outcome | None = None) -> Outcome:
    """Fit a plan as :func:`attempt` does, but raise a DataError if a column's scale collapses."""
    outcome = attempt(plan, guess, plain)
    # The penalty keeps the slant finite unless the likelihood itself is unbounded.
    diverges_despite_penalty = outcome.penalized and outcome.status == Status.BOUNDARY
    if outcome.status != Status.COLLAPSED and not diverges_despite_penalty:
        return outcome
    scales = plan.table.family.scales(cast(NumpyFields, outcome.fields))
    least_scales = np.atleast_2d(scales).min(axis=0)  # over a mixture's components
    relative_scales = np.nan_to_num(least_scales / plan.problem.units.spread)
    if not diverges_despite_penalty or relative_scales.min() < _COLLAPSED_SCALE:
        raise checks.collapse_error(plan.data, relative_scales)
    return outcome._replace(status=Status.MAX_STEPS)  # nothing collapsed, but nor did it converge
