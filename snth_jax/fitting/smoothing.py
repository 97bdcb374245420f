"""Chooses the penalties of a plan's curves from its rows, and first guesses at their values."""

from dataclasses import replace
from typing import Any

import numpy as np

from snth_jax.engine.points import Fields
from snth_jax.engine.runtime.progress import counting
from snth_jax.fitting import samples
from snth_jax.fitting.parts import slopes
from snth_jax.fitting.parts.curves import Curve, Smooth, Spread
from snth_jax.fitting.pilot import Estimate, Penalised, Pilot, pilot
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.problem import Problem

_PLAUSIBLE = 4.0  # prior standard deviations, within which a start's coefficients are put


def pilots(problem: Problem, fields: Fields | None, is_straight: bool = False) -> list[Pilot]:
    """Fit each column, after any margins: at these estimates, or else where a search starts."""
    whole, ends = replace(problem, dtype="float64").in_units(problem.linked)
    whole, margins = (
        whole if ends is None else samples.completed(whole, ends),
        problem.table.margins,
    )
    y = np.asarray(whole.y)
    if margins is not None:
        values = fields or problem.first_values(problem.sample, [margins])[0]
        y = margins.to_base(values, y, whole.design[:0])[0]
    kinds = {type(part): part for part in problem.table.smooths if not is_straight}
    centre, spread = (
        [t.roughness for t in kinds[k].terms] if k in kinds else [] for k in (Curve, Spread)
    )
    features = problem.features(whole)
    ones = np.ones(len(whole.weight))
    of_curves = {kind: features[part.name].T for kind, part in kinds.items()}
    nothing = np.zeros((len(ones), 0))
    x = np.column_stack([ones, features[slopes.Slopes.name].T, of_curves.get(Curve, nothing)])
    z = np.column_stack([ones, of_curves.get(Spread, nothing)])
    is_normal = "tail" in problem.table.family.at_zero

    def one(column: np.ndarray) -> Pilot:
        seen = np.isfinite(column)
        sides = Penalised(x[seen], centre), Penalised(z[seen], spread)
        fit = pilot(column[seen], np.asarray(whole.weight)[seen], *sides, is_normal)
        scores = np.zeros((2, len(column)))
        scores[:, seen] = fit.scores
        return fit._replace(scores=scores)

    return counting("smoothing", one, list(np.asarray(y)))


def _side_by_side(each: list[Estimate]) -> Estimate:
    return Estimate(*np.transpose(each, (1, 2, 0)))


def smoothed(plan: Plan, fields: Fields | None = None) -> Plan:
    """Give a plan's curves their penalties, unless they have them. ``fields`` place any margins."""
    problem = plan.problem
    if plan.is_smoothed or not problem.table.smooths:
        return plan
    found = pilots(problem, fields)
    count = len(problem.data.covariate_names)
    centre = _side_by_side([own.centre for own in found])
    spread = _side_by_side([own.spread for own in found])
    guesses: Fields = {"loc": centre.values[0], slopes.NAME: centre.values[1 : 1 + count]}
    tilts = np.transpose([own.tilt for own in found])

    def chosen(part: Any) -> Any:
        if not isinstance(part, Smooth):
            return part
        side = spread if isinstance(part, Spread) else centre
        size = len(part.precision)
        guesses[part.name], precision, information, freedom = (own[-size:] for own in side)
        reach = np.sqrt(problem.data.weights.sum() / (information + precision))
        tilt = tilts[-size:] if isinstance(part, Spread) else part.tilt
        freedom = np.ascontiguousarray(freedom)  # as when it is loaded, so that sums round alike
        own = replace(part, precision=precision, reach=reach, tilt=tilt, freedom=freedom)
        return own.rescaled(problem.units.spread)

    problem = problem.with_parts(tuple(map(chosen, problem.table.parts)))
    return plan._replace(problem=problem.guessing(guesses), is_smoothed=True)


def within_priors(plan: Plan, fields: Fields) -> Fields:
    """Estimates from other penalties, less the bends that this plan's rule out."""
    limits = {part.name: _PLAUSIBLE / np.sqrt(part.precision) for part in plan.table.smooths}
    return fields | {name: np.clip(fields[name], -own, own) for name, own in limits.items()}


def gain_of_curves(problem: Problem, price: float) -> float:
    """About how far curves would lower a criterion that has this price for a parameter."""
    each = zip(pilots(problem, None, is_straight=True), pilots(problem, None), strict=True)
    gains = [straight.criterion(price) - curved.criterion(price) for straight, curved in each]
    return sum(max(gain, 0) for gain in gains)
