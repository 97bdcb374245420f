"""Runs NumPyro's NUTS on a fit's posterior, whitened by the curvature at its mode."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro.infer.hmc import hmc
from scipy import optimize

from snth_jax.engine import posterior
from snth_jax.engine.points import Point, taken
from snth_jax.engine.posterior import Position
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime import blocks, compiling
from snth_jax.engine.runtime.chunks import in_chunks
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import activity
from snth_jax.engine.runtime.threads import check_interrupt, side_by_side
from snth_jax.engine.settings import Model, Setting
from snth_jax.fitting.families.base import Fields
from snth_jax.fitting.missing_categories import require_few_missing
from snth_jax.fitting.model import FittedModel, whole_source_of
from snth_jax.fitting.plan import Plan
from snth_jax.special.arrays import on_host

MOST_COORDINATES = 1500  # the curvature takes two gradients for each, and its square in memory
_STRETCH = 50  # draws between two looks for Ctrl-C
_WARM_UP = 4 * _STRETCH  # only a step size and a scale for each coordinate are left to learn
_ACCEPTANCE = 0.85  # above NumPyro's 0.8, since a skew's edge stiffens as it sharpens
_DIFFERENCE = 1e-5  # of the coordinates, for the curvature; it errs by about its square
_LEAST_CURVATURE = 0.1  # about that of the weakest prior


class Chains(NamedTuple):
    """Draws, chain after chain along the leading axis of each field."""

    fields: Fields
    diverging: np.ndarray  # (chains, draws)


class _Whitening(NamedTuple):
    """position = mode + Σ x·axes, where ``axes`` has a leading axis of coordinates."""

    mode: Position
    axes: Position

    def position(self, x: Array) -> Position:
        return jax.tree.map(lambda at, axes: at + jnp.tensordot(x, axes, 1), *self)


def _kernels(potential: Any, x: Array, key: Array) -> tuple[Any, Any]:
    """NUTS's first state, and its step."""
    begin, step = hmc(potential, algo="NUTS")
    return begin(x, _WARM_UP, step_size=0.4, target_accept_prob=_ACCEPTANCE, rng_key=key), step


def _begin(_: str, x: Array, key: Array) -> Any:
    """The first state but for its energy and slope, which the host has a program for."""
    return _kernels(jnp.sum, x, key)[0]


def _advance(
    static: tuple[Model, str], rows: Rows, setting: Setting, whitening: _Whitening, state: Any
) -> Any:
    """A stretch of draws. NumPyro's version stands beside the model, to name the stored program."""
    model = static[0]

    def with_slope(x: Array) -> tuple[Array, Array]:
        position, pull = jax.vjp(whitening.position, x)
        value, slope = posterior.log_density_and_gradient(model, rows, setting, position)
        return jnp.where(jnp.isnan(value), jnp.inf, -value), -pull(slope)[0]

    potential = jax.custom_vjp(lambda x: with_slope(x)[0])
    potential.defvjp(with_slope, lambda slope, weight: (weight * slope,))
    step = _kernels(potential, state.z, state.rng_key)[1]

    def draw(state: Any, _: None) -> Any:
        state = step(state)
        return state, (state.z, state.diverging)

    return lax.scan(draw, state, length=_STRETCH)


def _points(model: Model, shared: tuple[Setting, _Whitening, Array], xs: Array) -> Any:
    setting, whitening, count = shared

    def point_at(x: Array) -> Point:
        position = posterior.from_sampler(setting, whitening.position(x), count)[0]
        return posterior.point_at(model, setting, position)

    return jax.vmap(point_at)(xs)


def _flat(position: Position) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(position)])


def _shaped(like: Position, flat: np.ndarray) -> Position:
    """The inverse of :func:`_flat`; leading axes are kept."""
    leaves, tree = jax.tree.flatten(like)
    pieces = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    each = zip(pieces, leaves, strict=True)
    return jax.tree.unflatten(
        tree, [piece.reshape(*flat.shape[:-1], *leaf.shape) for piece, leaf in each]
    )


def _mode_and_axes(energy: Any, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode near a start, and the rows of a factor of the inverse curvature there."""

    def axes_at(point: np.ndarray) -> np.ndarray:
        steps = _DIFFERENCE * np.eye(len(point))
        rows = np.nan_to_num([energy(point + h)[1] - energy(point - h)[1] for h in steps])
        values, vectors = np.linalg.eigh((rows + rows.T) / (4 * _DIFFERENCE))
        # The symmetric root keeps each axis near one coordinate, whose own scale NUTS then learns.
        scales = np.sqrt(np.maximum(np.abs(np.sum(vectors**2 * values, axis=1)), _LEAST_CURVATURE))
        curvature = vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T
        values, vectors = np.linalg.eigh(curvature / np.outer(scales, scales))
        return vectors / np.sqrt(values) @ vectors.T / scales

    axes = axes_at(start)

    def whitened(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = energy(start + x @ axes)
        return (value, axes @ slope) if np.isfinite(value) else (1e300, 0 * x)

    found = optimize.minimize(
        whitened, 0 * start, jac=True, method="L-BFGS-B", options={"gtol": 0.01}
    )
    mode = start + found.x @ axes
    return mode, axes_at(mode)


def _in_order(fit: FittedModel, fields: Fields) -> Fields:
    """A draw's components, each under the name of the fitted one that it is nearest to."""
    # A logit of the proportions cannot be renumbered so. Its chains start at the fitted components,
    # and a swap would show in R-hat.
    if len(fit.law.components) < 2 or fit.table.proportions is not None:
        return fields
    variances = [fit.table.family.latent_variances(each) for each in (fit.law.fields, fields)]
    gaps = np.square(fit.law.fields["loc"][:, None] - fields["loc"]) / variances[0].mean(axis=0)
    gaps += np.square(np.log(variances[0][:, None] / variances[1]))
    order = optimize.linear_sum_assignment(gaps.sum(axis=2))[1]
    own = {"proportions", *fit.table.family.field_names}
    return fields | {name: fields[name][order] for name in own}


def _sampled(fit: FittedModel, plan: Plan, draws: int, chains: int, seed: int) -> Chains:
    model, setting = plan.model, plan.setting._replace(guard=None)  # its priors take that place
    like = posterior.position_of(model, setting, plan.problem.point(fit.law.fields))
    count = on_host(fit.record.nobs)
    like = jax.device_get(posterior.to_sampler(setting, like, count))
    if len(start := _flat(like)) > MOST_COORDINATES:
        raise ValueError(
            f"a posterior takes up to {MOST_COORDINATES:,} parameters, not {len(start):,}"
        )
    fixed_arguments = blocks.on_device(plan.laid_out(*plan.cells, model.form.points)), setting

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        check_interrupt()
        task = posterior.log_density_and_gradient
        value, slope = compiling.run(task, model, *fixed_arguments, _shaped(like, flat))
        return -float(value), -_flat(slope)

    if not np.isfinite(energy(start)[0]):
        raise ValueError("a posterior needs a fit whose likelihood is finite")
    mode, axes = _mode_and_axes(energy, start)
    whitening = _Whitening(_shaped(like, mode), _shaped(like, axes))

    def chain(index: int, shown: Any) -> Any:
        rng = np.random.default_rng([seed, index])
        stretches = []
        x = 0.3 * rng.standard_normal(len(mode))
        value, slope = energy(mode + x @ axes)
        key, version = rng.integers(2**32, size=2, dtype=np.uint32), numpyro.__version__
        state = compiling.run(_begin, version, x, key, brief=True)
        state = state._replace(potential_energy=np.float64(value), z_grad=axes @ slope)
        arguments = *fixed_arguments, whitening, state
        advance = compiling.program(_advance, (model, version), *arguments, one_core=True)
        for done in range(-_WARM_UP, draws, _STRETCH):
            check_interrupt()
            shown.text = f"sampling: {(done + _WARM_UP) / (draws + _WARM_UP):.0%}"
            state, found = jax.device_get(advance(*fixed_arguments, whitening, state))
            stretches += [found] * (done >= 0)
        return [np.concatenate(pieces)[:draws] for pieces in zip(*stretches, strict=True)]

    with activity("sampling") as shown:
        xs, diverging = zip(*side_by_side(partial(chain, shown=shown), range(chains)), strict=True)
    points = in_chunks(_points, model, (setting, whitening, count), np.concatenate(xs), len(mode))
    each = [
        _in_order(fit, plan.problem.fields(taken(points, k), fit.is_mixture))
        for k in range(chains * draws)
    ]
    return Chains(
        {name: np.array([own[name] for own in each]) for name in each[0]}, np.array(diverging)
    )


def sample(fit: FittedModel, draws: int, chains: int, seed: int) -> Chains:
    """So many draws in each chain, in the data's units."""
    plan = whole_source_of(fit, "a posterior").plan
    require_few_missing(fit, "a posterior")
    plan = plan._replace(problem=replace(plan.problem, dtype="float64"))
    # The chains' keys are made for this generator, so a seed means the same under any default.
    generator = jax.default_prng_impl("threefry2x32")
    with activity("posterior"), precision(), generator, np.errstate(all="ignore"):
        return _sampled(fit, plan, draws, chains, seed)
