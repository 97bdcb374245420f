"""The same model on other rows, starting from its estimates."""

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.estimation.status import Status
from snth_jax.fitting.mixtures import MixtureSearch
from snth_jax.fitting.model import FittedModel, fitted_model, whole_source_of
from snth_jax.fitting.solving import attempt, attempt_from
from snth_jax.runtime.precision import precision


def refit(fit: FittedModel, data: Observations) -> FittedModel | None:
    """The model of these rows, or None if its search fails. A lone component becomes no mixture."""
    plan = whole_source_of(fit, "a bootstrap").plan.on(data)
    if len(fit.parts) > 1:
        with precision(), np.errstate(all="ignore"):
            outcome = MixtureSearch(plan).refit(fit.fields)
    elif plan.method == "two-stage":
        outcome = attempt(plan)
    else:
        outcome = attempt_from(plan, fit.parts[0].fields)
    if outcome.status > Status.MAX_STEPS:
        return None
    return fitted_model(data, plan, outcome)
