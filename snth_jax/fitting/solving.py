"""Runs the engine on a plan, and returns its estimates in the data's units."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from snth_jax.data import checks
from snth_jax.estimation import engine, starts
from snth_jax.estimation.engine import Estimate
from snth_jax.estimation.forms import Point
from snth_jax.estimation.rows import Block, Data
from snth_jax.estimation.search import Starts
from snth_jax.estimation.status import Status
from snth_jax.families.base import Fields
from snth_jax.families.parameter_table import margin_fields
from snth_jax.fitting import shrinking, stand_ins
from snth_jax.fitting.completion import completed
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan
from snth_jax.runtime.blocks import in_shared_blocks, on_device, padded
from snth_jax.runtime.driver import HostDriver
from snth_jax.runtime.precision import precision
from snth_jax.runtime.progress import activity
from snth_jax.special import robust

_SAMPLE_ROWS_PER_COLUMN = 40  # to place a correlation
_LEAST_SAMPLED_SPREAD = 0.1  # of each direction of the whitened design, whose own is 1
_SLIGHT_BEND = 0.01
_NO_BEND = 1e-7  # a bend's coordinate only approaches 0
_ROUGH_STEPS = 20  # of a run that only has to place the latent rows for a prior
_SHRUNKEN = 0.01  # of a column's spread: a scale that has run away from its data


def standing_in(whole: Block) -> np.ndarray | None:
    """Which rows can stand in for a long table; None if they are all needed."""
    size, count = whole.y.shape
    chosen = robust.subsample(count, max(robust.SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN * size))
    if count <= 2 * len(chosen):
        return None
    some = jax.tree.map(lambda a: a[..., chosen], whole)
    # A rare covariate, or a column that is mostly missing, can be absent from a subsample.
    enough = np.sum(~np.isnan(some.y), axis=1).min() > robust.LEAST_SAMPLED_CELLS
    if len(some.design):
        enough &= np.linalg.norm(some.design, -2) > _LEAST_SAMPLED_SPREAD * len(chosen) ** 0.5
    return chosen if enough else None


def exact_sample(plan: Plan) -> Block:
    """The rows on which starts are compared, with a plausible value in each interval."""
    whole, ends = plan.in_units(plan.linked.sample())
    whole, chosen = whole if ends is None else completed(whole, ends), standing_in(whole)
    return jax.tree.map(
        lambda a: np.ascontiguousarray(a if chosen is None else a[..., chosen]), whole
    )


def stands_in(sample: Block, plan: Plan) -> bool:
    """Whether a fit of the :func:`exact_sample` has to go on to the plan's own rows."""
    return plan.has_intervals or len(sample.weight) < plan.data.used_count


def _plain_search(plan: Plan, guess: Point | None) -> Estimate:
    model, driver = plan.model, HostDriver()
    if plan.method == "two-stage":
        return engine.two_stage(model, padded(plan.in_units(plan.linked)[0]), plan.options, driver)
    some, ready = exact_sample(plan), plan.table.family.is_ready_for_holes
    rows = on_device(plan.rows(model.form.points, ready))
    sample = Data(some, in_shared_blocks(some, ready) if stands_in(some, plan) else rows)
    return engine.maximum_likelihood(model, rows, sample, plan.options, driver, guess)


def _without_margins(plan: Plan) -> Plan:
    table = replace(plan.table, flexible=False)
    return replace(plan, table=table, fixed=table.flatten(plan.held), anchors=None)


def settled(margins: Any) -> Any:
    """Flexible margins, if there are any, with each bend that has all but reached 0 put there."""
    if margins is None:
        return None
    shape = margins.shape._replace(bend=(margins.shape.bend >= _NO_BEND) * margins.shape.bend)
    return margins._replace(shape=shape)


def _off_bounds(plan: Plan, point: Point) -> Point:
    """The point with its tails and bends off their bounds, where they could not move."""
    point = starts.lifted(plan.model.form, point)
    if point.margins is None or not plan.table.flexible:
        return point
    return point._replace(margins=starts.bent(point.margins, _SLIGHT_BEND))


def exactly_at(plan: Plan, fields: Fields) -> Point:
    """These estimates in the engine's form."""
    return plan.units.point(plan.table.family, fields)._replace(margins=plan.margins_at(fields))


def start_at(plan: Plan, fields: Fields) -> Point:
    """These estimates as a start."""
    return _off_bounds(plan, exactly_at(plan, fields))


def _flexible_search(plan: Plan, plain: Point, guess: Point | None) -> Estimate:
    """Fit flexible margins from the plain optimum, from milder skews and from the opposite."""
    slants = np.inf, starts.MILD_SLANT, starts.SLIGHT_SLANT
    others = [starts.milder(plan.model.form, plain, slant) for slant in slants]
    level = starts.milder(plan.model.form, plain, 0.0)
    others.append(others[1]._replace(loc=2 * level.loc - others[1].loc, slant=-others[1].slant))
    points = starts.flexible_starts([plain, *others], plan.identity)  # type: ignore[arg-type]
    return _from_starts(plan, points if guess is None else starts.with_guess(points, guess))


def _from_starts(plan: Plan, points: Starts) -> Estimate:
    points = points._replace(points=jax.tree.map(lambda a: a.astype(plan.dtype), points.points))
    ready = plan.table.family.is_ready_for_holes and plan.identity is None and not plan.shrink
    rows = plan.rows(plan.model.form.points, ready)
    found = engine.from_starts(plan.model, rows, points, plan.options, HostDriver())
    return found._replace(point=found.point._replace(margins=settled(found.point.margins)))


def _outcome(plan: Plan, found: Estimate) -> Outcome:
    status, fields = Status(int(found.status)), plan.fields(found.params, found.point)
    is_rough = status <= Status.MAX_STEPS and plan.has_intervals
    loglik = plan.scored([found.point]) if is_rough else plan.loglik(found.loglik)
    return Outcome(
        fields,
        loglik,
        status,
        bool(found.penalized),
        int(found.steps),
        found.point,
        prior=plan.prior,
    )


def _attempt_flexible(plan: Plan, guess: Point | None, plain: Outcome | None) -> Outcome:
    family, identity = plan.table.family, plan.identity
    assert identity is not None
    plain = plain or attempt(_without_margins(plan))
    usable = plain
    if plain.status != Status.CONVERGED:  # margins may cure what made it fail
        usable = attempt(replace(_without_margins(plan), penalty=True))
    if usable.status > Status.MAX_STEPS:
        return plain._replace(fields=plain.fields | margin_fields(identity))
    start = plan.units.point(family, usable.fields)
    outcome = _outcome(plan, _flexible_search(plan, start, guess))
    unchanged = margin_fields(identity)
    contains_plain = all(
        np.all(np.isnan(plan.held[k]) | (plan.held[k] == v)) for k, v in unchanged.items()
    )
    if not contains_plain or (
        outcome.status <= Status.MAX_STEPS and outcome.loglik >= plain.loglik
    ):
        return outcome
    # The penalty on the slant can trade log-likelihood away, and ties can make the search collapse.
    point = plan.units.point(family, plain.fields)._replace(margins=identity)
    return plain._replace(fields=plain.fields | unchanged, point=point, margins_held=True)


def _attempt_shrunk(plan: Plan, point: Point | None, explore: bool = True) -> Outcome:
    """A prior describes the latent rows, which the fit decides; so the two take turns.

    Without a ``point`` to go on from, the first turn is on a guess from each column alone.
    """
    sample, shrinkage = exact_sample(plan), None

    def run(plan: Plan, points: list[Point]) -> Estimate:
        lifted = [_off_bounds(plan, each) for each in points]
        return _from_starts(plan, starts.listed(lifted, shrinking.MOST_STARTS))

    if point is None:
        point, prior = shrinking.first_guess(plan, sample)
        rough = replace(plan, max_steps=min(plan.max_steps, _ROUGH_STEPS))
        point = run(replace(rough, prior=plan.prior or prior), [point]).point
        if plan.table.flexible:  # the margins have moved the latent rows since the guess
            prior = plan.prior or shrinking.choose(plan, sample, [point])[0]
            point = run(replace(rough, prior=prior), [point]).point
    if plan.prior is None:
        prior, shrinkage = shrinking.choose(plan, sample, [point])
        plan = replace(plan, prior=prior)
    found = run(plan, [point, *(shrinking.skewed_starts(plan, sample, point) if explore else ())])
    if shrinkage is not None:
        shrinkage = shrinking.with_skews(shrinkage, plan, [found.point])
    return _outcome(plan, found)._replace(shrinkage=shrinkage or plan.shrinkage)


def _attempt_discrete(plan: Plan, guess: Point | None) -> Outcome:
    """The starts are compared on drawn rows, and only the best goes on to the cells themselves."""
    if guess is not None:
        return attempt_from(plan, plan.fields(plan.model.form.to_params(guess), guess))
    drawn = replace(stand_ins.on_drawn_rows(plan), penalty=True)
    return attempt_from(*stand_ins.carried_over(plan, drawn, attempt(drawn)))


def attempt(plan: Plan, guess: Point | None = None, plain: Outcome | None = None) -> Outcome:
    """Fit, whatever the status. ``plain`` is the fit without flexible margins, if it is known."""
    # Like the compiled stages, those in NumPy meet overflow and NaN, and the search handles it.
    with activity("fitting"), precision(plan.dtype), np.errstate(all="ignore"):
        if plan.data.is_discrete:
            return _attempt_discrete(plan, guess)
        if plan.shrink:
            return _attempt_shrunk(plan, guess)
        if plan.table.flexible:
            return _attempt_flexible(plan, guess, plain)
        return _outcome(plan, _plain_search(plan, guess))


def attempt_from(plan: Plan, fields: Fields) -> Outcome:
    """The optimum that these estimates lead to, whatever its status."""
    with precision(plan.dtype), np.errstate(all="ignore"):
        if plan.shrink:
            return _attempt_shrunk(plan, start_at(plan, fields), explore=False)
        return _outcome(plan, _from_starts(plan, starts.listed([start_at(plan, fields)])))


def solve(plan: Plan, guess: Point | None = None, plain: Outcome | None = None) -> Outcome:
    """Fit; a DataError names the column whose scale collapses."""
    outcome = attempt(plan, guess, plain)
    # The penalty keeps the slant finite unless the likelihood itself is unbounded.
    runaway = outcome.penalized and outcome.status == Status.BOUNDARY
    if outcome.status == Status.COLLAPSED or runaway:
        relative = np.nan_to_num(plan.table.family.scales(outcome.fields) / plan.units.spread)
        if not runaway or relative.min() < _SHRUNKEN:
            raise checks.collapse_error(plan.data, relative)
        return outcome._replace(status=Status.MAX_STEPS)
    return outcome
