"""A continuous stand-in for a discrete table, on which fits are far cheaper.

Each discrete or censored value is an interval of a latent variable, and the stand-in has a random
draw from that interval in its place. These are called the *drawn* rows. Their fit starts the
fit of the intervals themselves, and ``select`` compares its candidates on them.

A ``Problem`` is a table with its model, and a ``Plan`` adds the choices of how to fit it. A column
with *levels*, or ``stepped`` column, is ordinal. A *part* is a fitted transformation between the
family's distribution and the data, such as the regression's splines (``Smooth``). A plan's
``table`` lists the family and the parts. ``Fields`` are parameters by name, in the data's units.

An ordinal value is the interval between two thresholds in which its latent variable lies. The data
do not determine that variable's scale, so its *latent variance*, the diagonal entry of the family's
scale matrix Ω, is set to 1. In a mixture, this is the components' mean, weighted by proportion.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine.points import Fields
from snth_jax.engine.prior import Prior
from snth_jax.fitting.families.base import Fields as NumpyFields
from snth_jax.fitting.parts import registry
from snth_jax.fitting.parts.curves import Curve, Smooth
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.problem import Problem
from snth_jax.fitting.samples import completed


def drawn_rows(problem: Problem) -> Observations:
    """Return the problem's data with a draw in place of each interval, and so no point masses."""
    data = problem.data
    units = problem.units
    # The standardised rows, and each value's lower and upper limit, of shape (2, p, rows).
    block, ends = replace(problem, dtype="float64").in_units(problem.linked)
    assert data.discrete is not None
    assert ends is not None
    standardised = completed(block, ends).y.T  # (rows, p), with truncated normal draws
    # Undo the standardisation, and then the logarithm or logit of any bounded column.
    trend = (data.covariates - units.origin) @ units.trend
    linked = standardised * units.spread + units.center + trend
    links = data.support.links()  # the bounds that have no point mass, of shape (2, p)
    is_interval = ends[0].T < ends[1].T
    y = np.where(is_interval, Warp(*links).to_data(linked), data.y)
    discrete = data.discrete._replace(drawn=True)
    # No intervals (`ends`) remain, and no bound is `piled`, which means that it has a point mass.
    return data._replace(
        y=y, ends=None, limits=links, piled=np.zeros(links.shape, bool), discrete=discrete
    )


def carried_over(drawn: Plan, fields: Fields, plan: Plan) -> tuple[Plan, Fields]:
    """Carry a fit of drawn rows over to the ``plan`` for the discrete data themselves.

    ``drawn`` and ``fields`` are that fit's plan and estimates. The result is ``plan`` with the same
    prior and smoothing penalties, and starting values. In the starting values, and separately in
    the prior, each ordinal column is rescaled to a latent variance of 1. The prior is not estimated
    anew, since that would need other draws, which would not suit these estimates.
    """
    assert plan.data.discrete is not None
    family = plan.table.family
    estimates = cast(NumpyFields, fields)
    proportions = estimates.get("proportions", np.ones(1))
    variances = proportions @ np.atleast_2d(family.latent_variances(estimates))
    scale = np.where(plan.data.stepped, np.sqrt(variances), 1)
    # `cuts` are the thresholds that the draws were made with. The first is 0, and is not fitted.
    part_values = {
        "coefficients": estimates["coefficients"] / scale,
        "thresholds": plan.data.discrete.cuts[1:].T / scale[:, None],
    }

    smooths = [part.rescaled(1 / scale) for part in drawn.table.smooths]
    if smooths:
        others = [part for part in plan.table.parts if not isinstance(part, Smooth)]
        parts = registry.in_order([*others, *smooths])
        plan = plan._replace(problem=plan.problem.with_parts(parts), is_smoothed=True)
        # The splines of the location have units, but those of the log scale have none.
        if Curve.name in estimates:
            part_values[Curve.name] = estimates[Curve.name] / scale

    if drawn.prior is not None:
        # A prior is in its plan's standardised units, which differ between the two plans.
        # It is the prior of `shrink=True`: so many imagined rows with this latent covariance, and a
        # weight for each tail parameter. The optimiser's tail is Tukey's h over a latent variance,
        # so its weight has the units of a variance. The skew-t has one tail for all columns.
        imagined_rows, covariance, tail_weights = drawn.prior
        factor = np.where(
            plan.data.stepped,
            np.diagonal(covariance) ** -0.5,
            drawn.problem.units.spread / plan.problem.units.spread,
        )
        prior = Prior(
            imagined_rows,
            covariance * np.outer(factor, factor),
            tail_weights * factor[: len(tail_weights)] ** 2,
        )
        plan = plan._replace(prior=prior, shrinkage=drawn.shrinkage)
    return plan, cast(Fields, family.rescaled(estimates, 1 / scale) | part_values)
