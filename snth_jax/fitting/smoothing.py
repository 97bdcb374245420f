"""Estimates the smoothing penalties of a model's splines, and starting values for them.

Both come from a preliminary fit of each column on its own (a *pilot*; see ``pilot.py``), and the
penalties then stay fixed in the joint fit. The penalised terms belong to two *parts*, or fitted
transformations: ``Curve`` for the location and ``Spread`` for the log scale. A pilot's model is

    column = loc + x·slopes + curve(x) + exp(constant + spread(x))·error,

with a Student's t error, and a normal prior of mean 0 on each coefficient of curve and spread. The
column is standardised, after the logarithm or logit if it is bounded (``problem.linked``).
*Margins* are a further part, which reshapes each column. ``Fields`` are arrays by parameter name.

A ``Problem`` is a table with its model, and a ``Plan`` adds the choices of how to fit it. A term's
*features* are its columns in the design, and its *roughness* has each coefficient's relative
penalty. A pilot has an ``Estimate`` of the location (``centre``) and one of the log scale
(``spread``), with each coefficient's value, prior precision, Fisher information and effective
degrees of freedom.
"""

from dataclasses import replace

import numpy as np

from snth_jax.engine.points import Fields
from snth_jax.engine.runtime.progress import counting
from snth_jax.fitting import samples
from snth_jax.fitting.parts import slopes
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.parts.curves import Curve, Smooth, Spread
from snth_jax.fitting.pilot import Estimate, Penalised, Pilot, pilot
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.problem import Problem

_PLAUSIBLE_DEVIATIONS = 4.0  # a start's coefficients stay within so many prior standard deviations


def pilots(problem: Problem, fields: Fields | None, is_straight: bool = False) -> list[Pilot]:
    """Return the preliminary fit of each column; with ``is_straight``, without penalised terms.

    The columns first pass through any fitted margins, at the estimates in ``fields`` or else at
    their starting values. Intervals are replaced by random draws.
    """
    # The standardised rows, with y of shape (p, rows); and the limits of any censored or discrete
    # values, which are the intervals.
    block, ends = replace(problem, dtype="float64").in_units(problem.linked)
    if ends is not None:
        block = samples.completed(block, ends)
    y = np.asarray(block.y)
    margins = problem.table.margins
    if margins is not None:
        # `first_values` gives starting values, from a `sample` that is a subset of a long table.
        values = fields or problem.first_values(problem.sample, [margins])[0]
        no_features = block.design[:0]  # margins do not depend on covariates
        y = np.asarray(margins.to_base(values, y, no_features)[0])  # without the log-derivative

    smooths = {} if is_straight else {type(part): part for part in problem.table.smooths}
    features = problem.features(block)  # by the name of the part, each of shape (features, rows)
    intercept = np.ones(len(block.weight))

    def penalised_terms(kind: type[Smooth]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the design (rows, features) of this kind of part, and each term's roughness."""
        if kind not in smooths:
            return np.zeros((len(intercept), 0)), []
        part = smooths[kind]
        return np.asarray(features[part.name].T), [term.roughness for term in part.terms]

    location_terms, location_roughness = penalised_terms(Curve)
    scale_terms, scale_roughness = penalised_terms(Spread)
    location_design = np.column_stack([intercept, features[slopes.Slopes.name].T, location_terms])
    scale_design = np.column_stack([intercept, scale_terms])
    is_normal = "tail" in problem.table.family.at_zero  # the family holds its tails at 0

    def fit_column(column: np.ndarray) -> Pilot:
        observed = np.isfinite(column)
        location = Penalised(location_design[observed], location_roughness)
        scale = Penalised(scale_design[observed], scale_roughness)
        weights = np.asarray(block.weight)[observed]
        fit = pilot(column[observed], weights, location, scale, is_normal)
        # A row whose value is missing gets scores of 0.
        scores = np.zeros((2, len(column)))
        scores[:, observed] = fit.scores
        return fit._replace(scores=scores)

    return counting("smoothing", fit_column, list(y))  # maps over the columns, and shows progress


def _side_by_side(by_column: list[Estimate]) -> Estimate:
    """Join the columns' estimates into one whose arrays have shape (coefficients, columns)."""
    return Estimate(*np.transpose(by_column, (1, 2, 0)))


def smoothed(plan: Plan, fields: Fields | None = None) -> Plan:
    """Return the plan with smoothing penalties and starting values for its splines.

    A plan that has those already, or has no splines, is returned as it is. ``fields`` are estimates
    that say how any fitted margins transform the columns.
    """
    problem = plan.problem
    if plan.is_smoothed or not problem.table.smooths:
        return plan
    fits = pilots(problem, fields)
    location = _side_by_side([fit.centre for fit in fits])
    scale = _side_by_side([fit.spread for fit in fits])
    # The REML correction to the score of each coefficient of the log scale. It makes up for what
    # fitting the location takes from the residuals.
    tilts = np.transpose([fit.tilt for fit in fits])
    covariate_count = len(problem.data.covariate_names)
    guesses: Fields = {
        "loc": location.values[0],
        slopes.NAME: location.values[1 : 1 + covariate_count],
    }

    parts: list[Part] = []
    for part in problem.table.parts:
        if not isinstance(part, Smooth):
            parts.append(part)
            continue
        estimate = scale if isinstance(part, Spread) else location
        # The penalised coefficients are the last ones of the preliminary fit.
        count = len(part.precision)  # a part's arrays have shape (features, columns)
        values, precision, information, freedom = (array[-count:] for array in estimate)
        guesses[part.name] = values
        # `reach` is the optimiser's unit step. It solves ½·(information + precision)·reach² = n/2
        # for n rows, so it costs about ½ of penalised log-likelihood per row.
        with_penalty = replace(
            part,
            precision=precision,
            reach=np.sqrt(problem.data.weights.sum() / (information + precision)),
            tilt=tilts[-count:] if isinstance(part, Spread) else part.tilt,
            freedom=np.ascontiguousarray(freedom),  # as when it is loaded, so that sums round alike
        )
        # `units.spread` is the scale by which each column was standardised, which this undoes.
        parts.append(with_penalty.rescaled(problem.units.spread))

    problem = problem.with_parts(tuple(parts))
    # `guessing` records the starting values, and converts them to the data's units.
    return plan._replace(problem=problem.guessing(guesses), is_smoothed=True)


def within_priors(plan: Plan, fields: Fields) -> Fields:
    """Clip spline coefficients, estimated under other penalties, to what this plan's allow."""
    limits = {
        part.name: _PLAUSIBLE_DEVIATIONS / np.sqrt(part.precision) for part in plan.table.smooths
    }
    return fields | {name: np.clip(fields[name], -limit, limit) for name, limit in limits.items()}


def gain_of_curves(problem: Problem, price: float) -> float:
    """Estimate how far the penalised terms would lower an information criterion.

    The criterion charges ``price`` for each parameter. A column that would lose counts as 0.
    """
    linear_fits = pilots(problem, None, is_straight=True)
    smooth_fits = pilots(problem, None)
    gains = [
        linear.criterion(price) - smooth.criterion(price)
        for linear, smooth in zip(linear_fits, smooth_fits, strict=True)
    ]
    return sum(max(gain, 0) for gain in gains)
