"""A fit is a list of stages, each of which starts the next.

Cheaper rows and simpler models go first. :func:`stages_of` lists every stage, with the fits that
need it. :func:`refine` carries estimates that are known already on to other rows.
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
from snth_jax.fitting.outcome import Outcome, concluded
from snth_jax.fitting.parts.slopes import Slopes
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.searching import going_on, lifted, searched, searched_from
from snth_jax.fitting.smoothing import smoothed, within_priors

_ROUGH_STEPS = 20  # of a run that only has to place the latent rows for a prior
_SHRUNKEN = 0.01  # of a column's spread: a scale that has run away from its data


class Stage(NamedTuple):
    """A plan, and the function that fits it given the outcome of the stage before."""

    plan: Plan
    run: Callable[..., Outcome]


def _with_guess(points: Starts, guess: Point | None) -> Starts:
    return points if guess is None else starts.with_guess(points, guess)


def _by_column(setting: Setting) -> Setting:
    """Drop the slopes' prior, which the fit of one column of exact values never needs."""
    parts = tuple(Slopes() if isinstance(part, Slopes) else part for part in setting.parts)
    return setting._replace(parts=parts)


def _explored(plan: Plan, _: None, guess: Point | None = None) -> Outcome:
    """Search from all the starts that the sample suggests."""
    if plan.problem.guesses:  # no column is fitted alone, since those are better than such a fit
        unskewed = lifted(plan, shrinking.first_guess(plan.problem)[0])
        points = [unskewed, *shrinking.skewed_starts(plan, unskewed)]
        return searched(plan, _with_guess(starts.listed(points), guess))

    def chosen(rows: Rows, options: Options) -> Starts:
        # The columns' own fits would estimate the absent parts, so they get only the zeros.
        padded_only = Embedding(plan._replace(kept_parts=()))
        sample = padded_only.cells(plan.problem.sample)
        setting = _by_column(padded_only.options.setting)
        points = driver.joint_starts(plan.model, rows, sample, setting, options)
        return _with_guess(padded_only.own_points(points), guess)

    return searched(plan, chosen)


def _from_sample(plan: Plan, before: Outcome, guess: Point | None) -> Outcome:
    """Follow those of a sample's optima that could still win on all the rows."""
    assert before.search is not None
    points = search.survivors(before.search.found, plan.problem.sample.weight.sum())
    if plan.problem.most_intervals:  # made-up values can favour a skew that the intervals do not
        unskewed = starts.milder(plan.problem.form, before.point.member(0), starts.SLIGHT_SLANT)
        points = starts.with_guess(points, alone(unskewed, before.point.values))
    return searched(plan, _with_guess(points, guess))


def _from_plain(plan: Plan, before: Outcome, plain_plan: Plan, guess: Point | None) -> Outcome:
    """Fit the later parts too. If they end below the plain fit that they contain, keep that."""
    problem, plain = plan.problem, concluded(plain_plan, before)
    neutral = {
        k: v for part in problem.later_parts for k, v in part.neutral(len(plan.data.names)).items()
    }
    unchanged = plain._replace(plan=plan, fields=plain.fields | neutral)
    unchanged = unchanged._replace(point=problem.point(unchanged.fields))
    # The parts may cure what made the plain fit fail.
    usable = (
        plain if plain.status == Status.CONVERGED else attempt(plain_plan._replace(penalty=True))
    )
    excludes_plain = any(np.any(np.abs(problem.held[k] - at) > 0) for k, at in neutral.items())
    if usable.status > Status.MAX_STEPS:
        return unchanged._replace(status=usable.status) if excludes_plain else unchanged
    first = problem.point(usable.fields | neutral)
    values = first.values | problem.first_values(problem.sample, problem.later_parts)[0]
    others = [alone(own, values) for own in starts.other_skews(problem.form, first.member(0))]
    found = concluded(plan, searched(plan, _with_guess(starts.listed([first, *others]), guess)))
    # The penalty on the slant can trade log-likelihood away, and ties can make a search collapse.
    rival = plain if plain.status <= Status.MAX_STEPS else usable  # a failed fit's is no yardstick
    is_better = found.status <= Status.MAX_STEPS and found.loglik >= rival.loglik
    return found if is_better or excludes_plain else unchanged._replace(stayed_neutral=True)


def _from_columns(plan: Plan, _: None) -> Outcome:
    """Take a shrunk fit's first turn, from a guess and a prior that each column gives alone."""
    point, prior = shrinking.first_guess(plan.problem)
    return searched_from(plan._replace(prior=plan.prior or prior), [point])


def _from_drawn(plan: Plan, before: Outcome, drawn: Plan) -> Outcome:
    """Go on from the fit of drawn rows to the discrete cells themselves."""
    fitted = concluded(drawn, before)
    return refine(fitted.plan._replace(penalty=plan.penalty), fitted.fields, plan.data)


def _smoothed_again(plan: Plan, fitted: Outcome) -> Outcome:
    """Margins change the scale on which curves were judged, so those are judged once more."""
    is_due = plan.table.smooths and plan.table.margins and not plan.data.is_discrete
    if not is_due or fitted.stayed_neutral or fitted.status > Status.MAX_STEPS:
        return fitted
    again = refine(fitted.plan._replace(is_smoothed=False), fitted.fields)
    return again if again.status <= fitted.status else fitted


def _in_two_stages(plan: Plan, _: None) -> Outcome:
    """Run the paper's quick estimator, which fits each column and then their dependence."""
    problem = plan.problem
    whole = padded(problem.in_units(problem.linked)[0])
    options = plan.options._replace(setting=_by_column(plan.setting))
    estimate = engine.two_stage(plan.model, whole, options, driver.HostDriver())
    outcome = Outcome(plan, estimate.point, Status(int(estimate.status)), bool(estimate.penalized))
    fields = problem.fields(estimate.point, False, estimate.params)
    return outcome._replace(fields=fields, loglik=problem.loglik(estimate.loglik))


def stages_of(plan: Plan, guess: Point | None = None) -> list[Stage]:
    """List the stages that fit a plan. A ``guess`` is one more start for a single law."""
    is_discrete = plan.data.is_discrete
    is_two_stage = plan.method == "two-stage"
    is_mixture = plan.is_guarded  # by penalties that keep components from collapsing
    is_shrunk = plan.shrink and not is_mixture
    is_usual = not (is_two_stage or is_mixture or is_shrunk)

    # Each of these plans is cheaper than the one before it. The `continuous` one has drawn rows:
    # each discrete cell is replaced by a random value in its interval. The `plain` one lacks the
    # later parts, such as flexible margins, which are fitted from its optimum.
    continuous = plan
    if is_discrete:
        continuous = smoothed(plan.on(stand_ins.drawn_rows(plan.problem))._replace(penalty=True))
    has_later_parts = bool(continuous.problem.later_parts)
    plain = continuous
    if has_later_parts:
        plain = continuous._replace(
            problem=continuous.problem.with_parts(continuous.problem.plain_parts)
        )
    # A sample may lack a finite maximum that all the rows have, so it is always penalised.
    on_sample = plain._replace(on_sample=True, penalty=True)
    rough = continuous._replace(max_steps=min(plan.max_steps, _ROUGH_STEPS))

    needs_sample = is_usual and plain.problem.sample_is_cheaper
    plain_guess = None if has_later_parts else guess
    stages: list[tuple[bool, Plan, Callable[..., Outcome]]] = [
        (is_two_stage, plan, _in_two_stages),
        (is_mixture, continuous, mixtures.raced),
        # A prior describes the latent rows, which the fit decides. So the two take turns.
        (is_shrunk, rough, _from_columns),
        (is_shrunk and has_later_parts, rough, going_on),
        (is_shrunk, continuous, partial(going_on, explore=True)),
        (is_usual and not needs_sample, plain, partial(_explored, guess=plain_guess)),
        (needs_sample, on_sample, _explored),
        (needs_sample, plain, partial(_from_sample, guess=plain_guess)),
        (
            is_usual and has_later_parts,
            continuous,
            partial(_from_plain, plain_plan=plain, guess=guess),
        ),
        (is_discrete, plan, partial(_from_drawn, drawn=continuous)),
    ]
    return [Stage(stage_plan, run) for is_needed, stage_plan, run in stages if is_needed]


def _run_stages(plan: Plan, guess: Point | None, plain: Outcome | None) -> Outcome:
    """Run the stages that a ``guess``, or the ``plain`` fit, has not made needless.

    A guess replaces the rough stages of a discrete or a shrunk fit. A plain fit leaves only the
    stage that adds the later parts, which is the last one of a single law on continuous rows.
    """
    assert plain is None or not (plan.data.is_discrete or plan.is_guarded or plan.shrink)
    if guess is not None and plan.data.is_discrete:
        return going_on(plan, Outcome(plan, lifted(plan, guess)))
    if guess is not None and plan.shrink:
        return going_on(plan, Outcome(plan, guess), explore=True)
    stages = stages_of(plan, guess)
    outcome = cast(Outcome, plain)
    for stage in stages if plain is None else stages[-1:]:
        outcome = stage.run(stage.plan, outcome)
    return outcome


def attempt(plan: Plan, guess: Point | None = None, plain: Outcome | None = None) -> Outcome:
    """Fit a plan, whatever the status. ``plain`` is its fit without later parts, if known."""
    # Like compiled programs, the steps in NumPy meet overflow and NaN, which the search handles.
    with activity("fitting"), precision(plan.problem.dtype), np.errstate(all="ignore"):
        was_smoothed = plan.is_smoothed
        if not plan.data.is_discrete:  # there, the drawn rows choose how smooth any curves are
            plan = smoothed(plan)
        fitted = concluded(plan, _run_stages(plan, guess, plain))
        return fitted if was_smoothed else _smoothed_again(plan, fitted)


def refine(
    plan: Plan, estimates: Fields, rows: Observations | None = None, by_size: bool = True
) -> Outcome:
    """Find the optimum that a plan's estimates lead to on other ``rows``, or else on its own.

    With ``by_size``, a mixture's components are put in order of their proportions.
    """
    with precision(plan.problem.dtype), np.errstate(all="ignore"):
        target = plan if rows is None else plan.on(rows)
        if target.data.is_discrete and not plan.data.is_discrete:
            target, estimates = stand_ins.carried_over(plan, estimates, target)
        target = smoothed(target, estimates)
        start = lifted(target, target.problem.point(within_priors(target, estimates)))
        optimum = gating.recentred(going_on(target, Outcome(target, start)), by_size)
        return concluded(target, optimum, by_size)


def solve(plan: Plan, guess: Point | None = None, plain: Outcome | None = None) -> Outcome:
    """Fit a plan as :func:`attempt` does, but raise a DataError if a column's scale collapses."""
    outcome = attempt(plan, guess, plain)
    # The penalty keeps the slant finite unless the likelihood itself is unbounded.
    runaway = outcome.penalized and outcome.status == Status.BOUNDARY
    if outcome.status == Status.COLLAPSED or runaway:
        scales = np.atleast_2d(plan.table.family.scales(outcome.fields)).min(axis=0)
        relative = np.nan_to_num(scales / plan.problem.units.spread)
        if not runaway or relative.min() < _SHRUNKEN:
            raise checks.collapse_error(plan.data, relative)
        return outcome._replace(status=Status.MAX_STEPS)
    return outcome
