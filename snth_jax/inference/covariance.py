"""The covariance of the estimates, from the observed or expected information, or the sandwich."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.estimation import coordinates, curvature
from snth_jax.estimation.forms import SEARCH_POINTS
from snth_jax.families.parameter_table import margin_fields, shape_of
from snth_jax.fitting.model import FittedModel, on_bound, source_of
from snth_jax.fitting.plan import Plan
from snth_jax.runtime.blocks import SHARED_ROWS
from snth_jax.runtime.compiling import program
from snth_jax.runtime.precision import precision
from snth_jax.runtime.progress import activity, counting
from snth_jax.runtime.threads import side_by_side
from snth_jax.special.arrays import on_host

KINDS = ("observed", "expected", "sandwich")
# In whitened coordinates, a standard error above 30 is no standard error.
_LEAST_INFORMATION = 1e-3
_POINTS = 128  # for each censored row: second derivatives need more than the search's
_MOST_PARAMETERS = 25_000  # a matrix of more takes over 5 GB; 200 columns have 20,700
_BRIEF_COLUMNS = 3  # with at most 15 parameters
_COLUMNS_AT_ONCE = 64  # between two updates of the progress line


def why_none(fit: FittedModel) -> str | None:
    """Why the information says nothing of this estimate's error, if that is so."""
    if fit.method == "two-stage":
        return "a two-stage estimate is no maximum of the likelihood (bootstrap() works)"
    if fit.is_mixture:
        return 'the information of a mixture is not computed (conf_int(method="bootstrap") works)'
    if len(fit.fixed) > _MOST_PARAMETERS:
        return f"the information of over {_MOST_PARAMETERS:,} parameters is too large"
    if fit.status != "converged":
        return "the fit did not converge to a finite maximum"
    return None


def _jacobian(plan: Plan, params: Any, changes: list) -> np.ndarray:
    """The derivative of the parameter vector, in the data's units: (parameters, coordinates)."""
    family, columns = plan.table.family, []
    for change, slopes, margins in changes:
        fields = family.field_changes(params, change) | {"coefficients": slopes.T}
        fields |= margin_fields(margins)
        columns.append(plan.table.flatten(plan.units.scaled(family, fields)))
    # An infinite df is held, and has no derivative.
    return np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)


def _expected(fit: FittedModel, plan: Plan, jacobian: np.ndarray) -> np.ndarray:
    """The expected information of all rows, in the coordinates of ``jacobian``."""
    plain = not (
        fit.n_missing or plan.ends is not None or fit.support.piled.any() or plan.table.flexible
    )
    information = None if not plain or plan.shrink else fit.family.information(fit.params)
    if information is None:
        raise ValueError(
            "the expected information needs an SNTH fit of complete rows, "
            'with no censored or discrete cell, plain margins and no shrink: use kind="observed"'
        )
    size = len(fit.names)
    # A covariate moves the location alone, so a row's derivative is linear in (1, x − mean).
    weights, x = plan.data.weights, plan.data.covariates
    mean = weights @ x / weights.sum()
    own = jacobian[: len(information)].copy()
    slopes = jacobian[len(information) :].reshape(len(mean), size, jacobian.shape[1])
    own[:size] += np.tensordot(mean, slopes, 1)
    scatter = (x - mean).T * weights @ (x - mean)
    spread = np.einsum(
        "ab,aik,ij,bjl->kl", scatter, slopes, information[:size, :size], slopes, optimize=True
    )
    return weights.sum() * own.T @ information @ own + spread


def _is_brief(plan: Plan) -> bool:
    """Whether the information is too little work to repay optimising its program."""
    rows, columns = plan.data.y.shape
    plain = not plan.table.flexible and plan.ends is None and not plan.data.covariates.size
    return plain and rows <= SHARED_ROWS and columns <= _BRIEF_COLUMNS


def _compute(fit: FittedModel, kind: str) -> np.ndarray:
    _, plan, point = source_of(fit, f"the {kind} covariance")
    plan, point = replace(plan, dtype="float64"), jax.tree.map(lambda a: a.astype(float), point)
    held = plan.options.held
    held = held._replace(tail=on_host(np.where(point.tail == 0, 0.0, held.tail)))
    if fit.flexible is not None:
        still = fit.table.unflatten(
            np.where(fit.fixed | on_bound(fit), fit.estimates, np.nan), np.nan
        )
        held = held._replace(margins=shape_of(still))
    model = plan.model
    if model.form.points == SEARCH_POINTS and plan.ends is not None:
        model = model._replace(form=model.form._replace(points=_POINTS))
    count = coordinates.dimension(point, model.natural, concentrated=False)
    arguments = jax.device_put(plan.rows(model.form.points)), held, point

    def columns(stage: Any, *more: object) -> list:
        column = program(stage, model, *arguments, *more, np.zeros(count), brief=_is_brief(plan))
        parts = np.array_split(np.eye(count), -(-count // _COLUMNS_AT_ONCE))

        def along(direction: np.ndarray) -> Any:
            return jax.tree.map(np.asarray, column(*arguments, *more, direction))

        return list(chain(*counting("standard errors", partial(side_by_side, along), parts)))

    products, changes = zip(
        *columns(curvature.hessian_column, np.bool_(fit.penalized), plan.prior), strict=True
    )
    jacobian = _jacobian(plan, fit.params, list(changes))
    information = _expected(fit, plan, jacobian) if kind == "expected" else np.stack(products)
    if plan.prior is not None:  # its covariance comes from these same rows, and tells nothing new
        own = np.asarray(coordinates.stiffened(point, jnp.ones(count), plan.prior.rows / fit.nobs))
        information = information * np.outer(own, own)
    if not np.isfinite(information).all():
        return np.full((len(jacobian),) * 2, np.nan)
    values, vectors = np.linalg.eigh(information / 2 + information.T / 2)
    # Along a large slant the curvature is small by nature, so the threshold follows it.
    strength = np.sum(np.square(point.slant @ point.factor))
    flat = values < max(_LEAST_INFORMATION / np.sqrt(1 + strength), 1e-13 * values.max())
    loads = jacobian @ vectors
    unknown = np.linalg.norm(loads[:, flat], axis=1) > 0.02 * np.linalg.norm(loads, axis=1)
    influence = loads[:, ~flat] / values[~flat] @ vectors[:, ~flat].T
    middle = np.stack(columns(curvature.score_column)) if kind == "sandwich" else information
    matrix = influence @ middle @ influence.T
    matrix = matrix / 2 + matrix.T / 2
    unknown |= fit.fixed | on_bound(fit)
    matrix[unknown] = matrix[:, unknown] = np.nan
    return matrix


def covariance(fit: FittedModel, kind: str = "observed") -> np.ndarray:
    """The covariance of ``fit.estimates``, computed once.

    It is NaN for a parameter that is held, on its bound, or along which the information is
    singular.
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f'kind must be "observed", "expected" or "sandwich", got {kind!r}')
    if why_none(fit):
        return np.broadcast_to(np.nan, (len(fit.fixed),) * 2)
    if kind not in fit.covariances:
        with activity("standard errors"), precision():
            fit.covariances[kind] = _compute(fit, kind)
    return fit.covariances[kind]


def standard_errors(fit: FittedModel, kind: str = "observed") -> np.ndarray:
    """The square roots of the covariance's diagonal."""
    return np.sqrt(np.diagonal(covariance(fit, kind)))
