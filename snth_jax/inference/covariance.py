"""The covariance of the estimates, from the observed or expected information, or the sandwich."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snth_jax.estimation import coordinates, curvature, mixture
from snth_jax.estimation.forms import SEARCH_POINTS, Point
from snth_jax.estimation.prior import Prior
from snth_jax.estimation.rows import Block, Rows
from snth_jax.families.parameter_table import margin_fields, shape_of
from snth_jax.fitting.mixtures import MixtureSearch, mixture_point, stacked_fields
from snth_jax.fitting.model import FittedModel, on_bound, source_of, whole_source_of
from snth_jax.fitting.plan import Plan
from snth_jax.inference.bootstrap import simulated
from snth_jax.laws.bounds import Warp
from snth_jax.runtime import batching
from snth_jax.runtime.blocks import SHARED_ROWS, in_shared_blocks, is_short, on_device
from snth_jax.runtime.precision import precision
from snth_jax.runtime.progress import activity, counting
from snth_jax.special.arrays import on_host

KINDS = ("observed", "expected", "sandwich")
# In whitened coordinates, a standard error above 30 is no standard error.
_LEAST_INFORMATION = 1e-3
_POINTS = 128  # for each censored row: second derivatives need more than the search's
_MOST_PARAMETERS = 25_000  # a matrix of more takes over 5 GB; 200 columns have 20,700
_EXPECTATION_ROWS = 1 << 17  # where there is no rule; standard errors then err by about 1%
_BRIEF_COLUMNS = 3  # with at most 15 parameters
_COLUMNS_AT_ONCE = 64  # between two updates of the progress line


def why_none(fit: FittedModel) -> str | None:
    """Why the information says nothing of this estimate's error, if that is so."""
    if fit.method == "two-stage":
        return "a two-stage estimate is no maximum of the likelihood (bootstrap() works)"
    if len(fit.fixed) > _MOST_PARAMETERS:
        return f"the information of over {_MOST_PARAMETERS:,} parameters is too large"
    if fit.status != "converged":
        return "the fit did not converge to a finite maximum"
    return None


def _jacobian(fit: FittedModel, plan: Plan, changes: list) -> np.ndarray:
    """The derivative of the parameter vector, in the data's units: (parameters, coordinates)."""
    family, columns = fit.family, []
    for change, slopes, margins, proportions in changes:
        shared = {"coefficients": slopes.T} | margin_fields(margins)
        own = [change] if proportions is None else map(change._make, zip(*change, strict=True))
        each = [
            plan.units.scaled(family, family.field_changes(part.params, moved) | shared)
            for part, moved in zip(fit.parts, own, strict=True)
        ]
        fields = each[0] if proportions is None else stacked_fields(plan, proportions, each)
        columns.append(fit.table.flatten(fields))
    # An infinite df is held, and has no derivative.
    return np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)


def _imagined_rows(fit: FittedModel, plan: Plan) -> Rows:
    """Draws from the fit with the rows' covariates and holes, and together the rows' weight."""
    count = _EXPECTATION_ROWS
    like = plan.data.at_even_steps(count)
    # The piles of a fit with exact cells hold no row, and are no part of its likelihood.
    links = fit.support._replace(limits=fit.support.links(), piled=np.zeros_like(fit.support.piled))
    linked = Warp(*links.limits).to_base(simulated(replace(fit, support=links), like, 0, 0).y)[0]
    y, design = plan.units.standardize(linked, like.covariates)
    weight = np.full(count, fit.nobs / count)
    return in_shared_blocks(Block(on_host(y.T), on_host(weight), on_host(design.T)))


def _expected(fit: FittedModel, plan: Plan, jacobian: np.ndarray) -> np.ndarray:
    """The expected information of complete rows of a family, in the coordinates of ``jacobian``."""
    information = np.nan_to_num(fit.family.information(fit.params))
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
    plain = not plan.table.flexible and not plan.has_intervals and not plan.data.covariates.size
    return plain and rows <= SHARED_ROWS and columns <= _BRIEF_COLUMNS


def _estimate(fit: FittedModel, plan: Plan, point: Point) -> tuple[Any, int]:
    """The fit as ``curvature`` takes it, and its number of coordinates."""
    if not fit.is_mixture:
        point = jax.tree.map(lambda a: a.astype(float), point)
        count = coordinates.dimension(point, plan.model.natural, concentrated=False)
        return curvature.OfFamily(point, on_host(fit.penalized), plan.options.prior), count
    anchor, guard = mixture_point(plan, fit.fields), MixtureSearch(plan).guards[plan.firm_guard]
    return curvature.OfMixture(anchor, guard._replace(prior=plan.options.prior)), mixture.size_of(
        anchor
    )


def _without_imagined(fit: FittedModel, estimate: Any, prior: Prior, count: int) -> np.ndarray:
    """The factor on each coordinate that takes a prior's imagined rows out of its curvature."""
    if not fit.is_mixture:
        return np.asarray(
            coordinates.stiffened(estimate.anchor, jnp.ones(count), prior.rows / fit.nobs)
        )
    first = jax.tree.map(lambda a: a[0], estimate.anchor.points)
    ones = jnp.ones(coordinates.dimension(first, natural=False, concentrated=False))
    each = [
        np.r_[1, coordinates.stiffened(first, ones, prior.rows / (fit.nobs * share))]
        for share in fit.shares
    ]
    return np.r_[np.ones(count - np.size(each)), np.ravel(each)]


def _compute(fit: FittedModel, kind: str) -> np.ndarray:
    _, plan, point = (whole_source_of if kind == "expected" else source_of)(
        fit, f"the {kind} covariance"
    )
    plan = replace(plan, dtype="float64")
    if kind == "expected" and plan.has_intervals:
        raise ValueError(
            "the expected information needs exact cells, and some of these are censored, discrete "
            'or on a bound: use kind="observed"'
        )
    held, model = plan.options.held, plan.model
    if fit.flexible is not None:
        still = np.where(fit.fixed | on_bound(fit), fit.estimates, np.nan)
        held = held._replace(margins=shape_of(fit.table.unflatten(still, np.nan)))
    if model.form.points == SEARCH_POINTS and plan.has_intervals:
        model = model._replace(form=model.form._replace(points=_POINTS))
    (estimate, count), rows = _estimate(fit, plan, point), plan.rows(model.form.points)

    def columns(stage: Any, rows: Rows) -> list:
        brief = _is_brief(plan) and is_short(rows) and not fit.is_mixture
        along = partial(batching.run, stage, model, on_device(rows), held, estimate, brief=brief)
        parts = np.array_split(np.eye(count), -(-count // _COLUMNS_AT_ONCE))
        return list(chain(*counting("standard errors", partial(batching.together, along), parts)))

    products, changes = zip(*columns(curvature.hessian_column, rows), strict=True)
    jacobian, information = _jacobian(fit, plan, list(changes)), np.stack(products)
    if kind == "expected" and (fit.n_missing or fit.flexible is not None or fit.is_mixture):
        information = np.stack(columns(curvature.score_column, _imagined_rows(fit, plan)))
    elif kind == "expected":
        information = _expected(fit, plan, jacobian)
    elif plan.prior is not None:  # its covariance comes from these same rows, and tells nothing new
        own = _without_imagined(fit, estimate, plan.prior, count)
        information = information * np.outer(own, own)
    if not np.isfinite(information).all():
        return np.full((len(jacobian),) * 2, np.nan)
    values, vectors = np.linalg.eigh(information / 2 + information.T / 2)
    # Along a large slant the curvature is small by nature, so the threshold follows it.
    strength = point.strength
    flat = values < max(_LEAST_INFORMATION / np.sqrt(1 + strength), 1e-13 * values.max())
    loads = jacobian @ vectors
    unknown = np.linalg.norm(loads[:, flat], axis=1) > 0.02 * np.linalg.norm(loads, axis=1)
    influence = loads[:, ~flat] / values[~flat] @ vectors[:, ~flat].T
    middle = np.stack(columns(curvature.score_column, rows)) if kind == "sandwich" else information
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
