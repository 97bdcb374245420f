"""A table with draws in place of its discrete and censored cells, on which fits are far cheaper.

Such a fit starts that of the cells themselves, and ``select`` compares its candidates there.
"""

from dataclasses import replace

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.distributions.laws.bounds import Warp
from snth_jax.engine.prior import Prior
from snth_jax.fitting.families.base import Fields
from snth_jax.fitting.parts import registry
from snth_jax.fitting.parts.curves import Curve, Smooth
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.problem import Problem
from snth_jax.fitting.samples import completed


def drawn_rows(problem: Problem) -> Observations:
    """Put a plausible value in each interval of a problem's rows, which so have no piles."""
    data, units = problem.data, problem.units
    whole, ends = replace(problem, dtype="float64").in_units(problem.linked)
    assert data.discrete is not None
    assert ends is not None
    whole = completed(whole, ends)
    linked = (
        whole.y.T * units.spread + units.center + (data.covariates - units.origin) @ units.trend
    )
    links = data.support.links()
    y = np.where(ends[0].T < ends[1].T, Warp(*links).to_data(linked), data.y)
    discrete = data.discrete._replace(drawn=True)
    return data._replace(
        y=y, ends=None, limits=links, piled=np.zeros(links.shape, bool), discrete=discrete
    )


def carried_over(drawn: Plan, fields: Fields, plan: Plan) -> tuple[Plan, Fields]:
    """Give a plan the prior of the fit of its ``drawn`` rows, and make a start of its estimates.

    Both get a latent scale of 1 under levels. Other draws would not suit these estimates, so the
    prior is not chosen anew.
    """
    assert plan.data.discrete is not None
    family = plan.table.family
    variances = fields.get("proportions", np.ones(1)) @ np.atleast_2d(
        family.latent_variances(fields)
    )
    spread = np.where(plan.data.stepped, np.sqrt(variances), 1)
    moved = {
        "coefficients": fields["coefficients"] / spread,
        "thresholds": plan.data.discrete.cuts[1:].T / spread[:, None],
    }
    if smooths := [part.rescaled(1 / spread) for part in drawn.table.smooths]:
        others = [part for part in plan.table.parts if not isinstance(part, Smooth)]
        parts = registry.in_order([*others, *smooths])
        plan = plan._replace(problem=plan.problem.with_parts(parts), is_smoothed=True)
        moved |= {name: fields[name] / spread for name in {Curve.name} & set(fields)}
    if drawn.prior is not None:
        rows, covariance, weights = drawn.prior
        unit = np.where(
            plan.data.stepped,
            np.diagonal(covariance) ** -0.5,
            drawn.problem.units.spread / plan.problem.units.spread,
        )
        prior = Prior(rows, covariance * np.outer(unit, unit), weights * unit[: len(weights)] ** 2)
        plan = plan._replace(prior=prior, shrinkage=drawn.shrinkage)
    return plan, family.rescaled(fields, 1 / spread) | moved
