"""Lets a mixture's proportions depend on its covariates, where BIC prefers that.

Such a model is a mixture of experts (Jacobs and others, 1991), and the multinomial logit of its
proportions is its *gate*. Without one, the distance between groups that differ in a covariate can
be mistaken for a slope. ``mixtures.py`` tries a gate after it has fitted constant proportions.

    P(component k | x)  ∝  exp(coefficients[0, k] + x · coefficients[1:, k])

A ``Point`` holds all the parameters in standardised units. It calls the components *members*, and
their proportions *shares*.

A ``Plan`` is a table with a model and the choices of how to fit it, and an ``Outcome`` is a plan
with the point that its fit reached. The gate is one of the model's *parts*: fitted pieces beside
the components, whose parameters are a point's ``values``. A plan's ``problem`` is its data in
standardised units, and its ``table`` lists its parameters and parts.
"""

from typing import NamedTuple

import numpy as np

from snth_jax.engine.points import Point, taken
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.parts.proportions import Proportions
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.searching import going_on
from snth_jax.special.arrays import on_host
from snth_jax.special.logit import fit_logit, log_chances

# A gate is worth a full fit if, with the components held fixed, it gains this share of its price.
_PROMISING_SHARE = 0.5
_SHARE_TOLERANCE = 0.002  # the reported proportions may differ by this from the rows' averages


class Start(NamedTuple):
    """A starting value for the optimiser, with the plan in whose units and model it is given."""

    plan: Plan
    point: Point


class _Guess(NamedTuple):
    """A gate that was fitted with the components held fixed."""

    loglik: float  # on the plan's sample
    gain: float  # in twice the log-likelihood of all rows, over the best constant proportions
    coefficients: np.ndarray  # of the logit, of shape (1 + covariates, components)
    point: Point


def price(plan: Plan) -> float:
    """Return BIC's penalty for the gate of a plan's mixture, in twice the log-likelihood."""
    parameter_count = len(plan.data.covariate_names) * (plan.components - 1)
    return parameter_count * float(np.log(plan.data.weights.sum()))


def _without_padding(point: Point) -> Point:
    """Drop the components of proportion 0, with which a mixture is padded to a standard size."""
    # `taken` indexes every array of a pytree along its first axis.
    return Point(point.log_shares[point.in_use], taken(point.members, point.in_use), point.values)


def _start_with_gate(plan: Plan, point: Point, coefficients: np.ndarray) -> Start:
    """Add the gate that has these logit coefficients to a plan and to its point."""
    rows = plan.data
    # Write the logit as log_shares + offsets + (x − origin)·slopes. The shares are the proportions
    # averaged over the rows, `gate` has the constant offsets and origin, and `values` the slopes.
    gate, log_shares, values = Proportions.of_logit(coefficients, rows.covariates, rows.weights)
    gated_point = Point(on_host(log_shares), point.members, point.values | values)
    return Start(plan.with_part(gate), gated_point)


def _guess_gate(plan: Plan, point: Point) -> _Guess:
    """Fit a gate with the components held at ``point``, on a subsample if the table is long."""
    sample = plan.problem.sample  # standardised rows, with a design of shape (features, rows)
    units = plan.problem.units
    # The design starts with the whitened covariates, (x − origin)·whitener.
    whitened = np.asarray(sample.design[: len(units.origin)], float).T
    x = whitened @ np.linalg.inv(units.whitener) + units.origin  # in the data's units again
    weights = np.asarray(sample.weight)
    log_shares = np.asarray(point.log_shares)
    # `by_member` gives log(proportion × density). This has shape (rows, components).
    log_densities = plan.problem.by_member(point, sample).T - log_shares

    def fit_gate(predictors: np.ndarray) -> tuple[float, np.ndarray]:
        # Maximise the mixture's likelihood over the gate, with a penalty that shrinks it towards
        # `log_shares`. `log_chances` then gives each row's log proportions, as (rows, components).
        coefficients = fit_logit(predictors, log_densities, weights, log_shares)
        log_joint = log_chances(predictors, coefficients) + log_densities
        return float(weights @ np.logaddexp.reduce(log_joint, axis=1)), coefficients

    loglik, coefficients = fit_gate(x)
    constant_loglik = fit_gate(x[:, :0])[0]  # with intercepts only
    sample_gain = 2 * (loglik - constant_loglik)
    gain = sample_gain * plan.data.weights.sum() / weights.sum()
    return _Guess(loglik, gain, coefficients, point)


def promising_starts(plan: Plan, optimum: Point | None, guesses: list[Point]) -> list[Start]:
    """Return up to two starts with a gate, each only if its gate promises a gain.

    One comes from the ``optimum`` with constant proportions, and one from the best of ``guesses``.

    The ``optimum`` is None if that fit has failed. The ``guesses`` are mixtures without a gate,
    made from clusterings of the rows.
    """
    optima = [] if optimum is None else [_without_padding(optimum)]
    starts = []
    for points in optima, guesses:
        gated = [_guess_gate(plan, point) for point in points]
        promising = [guess for guess in gated if guess.gain > _PROMISING_SHARE * price(plan)]
        if promising:
            best = max(promising, key=lambda guess: guess.loglik)
            starts.append(_start_with_gate(plan, best.point, best.coefficients))
    return starts


def recentred(outcome: Outcome, by_size: bool) -> Outcome:
    """Re-express a gated mixture so that its reported proportions are averages over the rows.

    They start as those averages, but drift from them as the gate is optimised. With ``by_size``,
    the components are also sorted, the largest first. A fit without a gate stays as it is.
    """
    plan = outcome.plan
    gate = plan.table.proportions
    if gate is None or not np.isfinite(outcome.point.members.loc).all():
        return outcome
    point = _without_padding(outcome.point)
    coefficients = gate.as_logit(np.asarray(point.log_shares), point.values)
    probabilities = np.exp(log_chances(plan.data.covariates, coefficients))
    shares = np.average(probabilities, axis=0, weights=plan.data.weights)
    order = np.argsort(-shares, kind="stable") if by_size else np.arange(len(shares))
    discrepancy = np.abs(shares[order] - np.exp(point.log_shares)).max()
    if discrepancy < _SHARE_TOLERANCE and np.all(np.diff(order) > 0):
        return outcome
    reordered = point._replace(members=taken(point.members, order))
    plan, point = _start_with_gate(plan, reordered, coefficients[:, order])
    # Each row's proportions are as before. But the penalties against degenerate components, and the
    # mean about which a varying scale stretches, depend on the averages. So the optimum shifts.
    return going_on(plan, Outcome(plan, point))  # optimise again from this point
