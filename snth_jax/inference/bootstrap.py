"""Fits of data simulated from a fit, by ``vmap`` of the engine."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from snth_jax.estimation import engine
from snth_jax.estimation.batching import in_turn_on_cpu
from snth_jax.estimation.rows import Rows
from snth_jax.estimation.runs import Model, Options
from snth_jax.estimation.status import Status
from snth_jax.fitting.model import FittedModel, source_of
from snth_jax.fitting.plan import Plan
from snth_jax.prediction.rows import draw
from snth_jax.runtime.compiling import compiled
from snth_jax.runtime.precision import precision
from snth_jax.runtime.progress import counted

_BATCH_VALUES = {"cpu": 32_768}  # data values per call; an accelerator wants many more
_ACCELERATOR_BATCH_VALUES = 4_194_304


def require_count(value: Any, name: str, least: int = 1) -> int:
    """An integer of at least ``least``, or a ValueError."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def can_simulate(plan: Plan) -> bool:
    """Whether the weights are whole numbers, so that they stand for rows."""
    return bool(np.all(plan.data.weights % 1 == 0))


def unweighted(plan: Plan) -> Plan:
    """The same plan with each row repeated as often as its weight says."""
    data = plan.data
    if not can_simulate(plan):
        raise ValueError("a bootstrap needs whole numbers as weights: they count rows")
    index = np.repeat(np.arange(len(data.y)), data.weights.astype(int))
    data = data._replace(
        y=data.y[index], weights=np.ones(len(index)), covariates=data.covariates[index]
    )
    return replace(plan, data=data)


def simulated(fit: FittedModel, plan: Plan, count: int, seed: int) -> Iterator[list[np.ndarray]]:
    """Batches of data sets drawn from ``fit``, with the covariates and holes of ``plan``."""
    data = plan.data
    values = _BATCH_VALUES.get(jax.default_backend(), _ACCELERATOR_BATCH_VALUES)
    most = 8 if jax.default_backend() == "cpu" else count
    size = int(np.clip(values // data.y.size, 1, most))
    for first in counted(range(0, count, size), -(-count // size), "bootstrap"):
        draws = [draw(fit, data.covariates, seed, first + k) for k in range(size)]
        yield [np.where(np.isnan(data.y), np.nan, y) for y in draws]


def _fit_batch(choices: tuple[Model, str], data: Any, options: Options) -> engine.Estimate:
    model, method = choices

    def one(options: Options, rows: Rows, sample: Rows | None) -> engine.Estimate:
        if method == "two-stage":
            return engine.two_stage(model, rows, options, engine.Driver())
        return engine.maximum_likelihood(model, rows, sample, options, engine.Driver())

    return jax.vmap(partial(in_turn_on_cpu(jax.jit(one)), options))(*data)


def fit_batch(plan: Plan, batch: list[np.ndarray]) -> engine.Estimate:
    """The plan's estimates for a batch of data sets, in the plan's standardised units."""
    data = jax.tree.map(lambda *parts: np.stack(parts), *map(plan.lay_out, batch))
    with precision(plan.dtype):
        return jax.device_get(compiled(_fit_batch)((plan.model, plan.method), data, plan.options))


def bootstrap(fit: FittedModel, count: int, seed: int) -> np.ndarray:
    """One row of estimates per simulated data set; NaN where that fit did not converge."""
    count = require_count(count, "replicates")
    plan, rows = unweighted(source_of(fit, "a bootstrap").plan), []
    for batch in simulated(fit, plan, count, seed):
        found = fit_batch(plan, batch)
        converged = found.status == Status.CONVERGED
        rows.append(np.where(converged[:, None], plan.table.flatten(plan.fields(found)), np.nan))
    return np.concatenate(rows)[:count]
