"""Samples a fit's posterior with NumPyro's No-U-Turn Sampler (Hoffman and Gelman, 2014).

The posterior's mode is found first, and NUTS runs in coordinates that are whitened by the curvature
there. So a short warm-up is enough. The chains run in parallel threads. Each calls a compiled
program for a few draws at a time, so that Python can show progress and notice Ctrl-C.

A ``Position`` holds the unconstrained parameters of ``engine/posterior.py``, as a pytree. A
``Point`` holds the model's parameters in standardised units, and ``Fields`` holds them by name in
the data's units. ``Model`` is the static description of the likelihood, and ``Setting`` its
run-time options. The "energy" is minus the log posterior density.

A ``Plan`` holds the fitted rows and the options of the fit; its ``problem`` converts between a
``Point`` and ``Fields``. ``Rows`` are those rows, in the padded blocks that compiled programs take.
``compiling.run(f, static, *arrays)`` is like ``jit(f, static_argnums=0)(static, *arrays)``, but
keeps its program on disk; ``compiling.program`` returns that program without running it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro.infer.hmc import HMCState, hmc
from scipy import optimize

from snth_jax.engine import posterior
from snth_jax.engine.points import Fields as EngineFields
from snth_jax.engine.points import Point, taken
from snth_jax.engine.posterior import Position
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime import blocks, compiling
from snth_jax.engine.runtime.chunks import in_chunks
from snth_jax.engine.runtime.precision import precision
from snth_jax.engine.runtime.progress import Activity, activity
from snth_jax.engine.runtime.threads import check_interrupt, side_by_side
from snth_jax.engine.settings import Model, Setting
from snth_jax.fitting.families.base import Fields
from snth_jax.fitting.missing_categories import require_few_missing
from snth_jax.fitting.model import FittedModel, whole_source_of
from snth_jax.fitting.plan import Plan
from snth_jax.special.arrays import on_host

# The curvature takes two gradients for each coordinate, and their number squared in memory.
MOST_COORDINATES = 1500
_DRAWS_PER_CALL = 50  # between two checks for Ctrl-C
_WARM_UP = 4 * _DRAWS_PER_CALL  # only a step size and a scale for each coordinate are left to learn
# Above NumPyro's 0.8, since the posterior's curvature grows as the skewness becomes extreme.
_TARGET_ACCEPTANCE = 0.85
_INITIAL_SCATTER = 0.3  # of the chains about the mode, in whitened coordinates
_DIFFERENCE_STEP = 1e-5  # of the central differences for the curvature, which errs by its square
_LEAST_CURVATURE = 0.1  # about that of the weakest prior

# The energy at a flattened position, and its gradient.
_Energy = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Chains(NamedTuple):
    """The draws of a posterior."""

    fields: Fields  # each parameter's draws, chain after chain along the leading axis
    diverging: np.ndarray  # whether each draw's trajectory diverged, of shape (chains, draws)


class _Whitening(NamedTuple):
    """The affine map from the sampler's coordinates x to a position: mode + Σ x[k]·axes[k]."""

    mode: Position
    axes: Position  # each of its arrays has a leading axis of coordinates

    def position(self, x: Array) -> Position:
        return jax.tree.map(lambda mode, axes: mode + jnp.tensordot(x, axes, 1), *self)


def _state_and_step(
    potential: Callable[[Array], Array], x: Array, key: Array
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    """Return NUTS's first state at x, and its transition. NumPyro sets both up together."""
    initialise, step = hmc(potential, algo="NUTS")
    state = initialise(
        x, _WARM_UP, step_size=0.4, target_accept_prob=_TARGET_ACCEPTANCE, rng_key=key
    )
    return state, step


def _begin(_numpyro_version: str, x: Array, key: Array) -> HMCState:
    """Make NUTS's first state with a dummy potential, so that no likelihood is compiled for it.

    The caller fills in the true energy and its gradient, for which it has a program already.
    """
    return _state_and_step(jnp.sum, x, key)[0]


def _advance(
    static: tuple[Model, str], rows: Rows, setting: Setting, whitening: _Whitening, state: HMCState
) -> tuple[HMCState, tuple[Array, Array]]:
    """Make ``_DRAWS_PER_CALL`` draws. Return the new state, and the draws with their divergences.

    ``static`` holds the model and NumPyro's version. The version is there so that a program stored
    on disk is not reused with another one.
    """
    model = static[0]

    def energy_and_gradient(x: Array) -> tuple[Array, Array]:
        position, pull_back = jax.vjp(whitening.position, x)
        log_density, gradient = posterior.log_density_and_gradient(model, rows, setting, position)
        return jnp.where(jnp.isnan(log_density), jnp.inf, -log_density), -pull_back(gradient)[0]

    # NUTS differentiates its potential, but the engine supplies the gradient itself.
    potential = jax.custom_vjp(lambda x: energy_and_gradient(x)[0])
    potential.defvjp(energy_and_gradient, lambda gradient, cotangent: (cotangent * gradient,))
    step = _state_and_step(potential, state.z, state.rng_key)[1]

    def draw(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, Array]]:
        state = step(state)
        return state, (state.z, state.diverging)

    return lax.scan(draw, state, length=_DRAWS_PER_CALL)


def _points(model: Model, shared: tuple[Setting, _Whitening, Array], xs: Array) -> Point:
    """Convert whitened draws (draws, coordinates) to the model's parameters, along a leading axis.

    ``shared`` is what all draws have in common: the setting, the whitening and the number of rows.
    """
    setting, whitening, nobs = shared

    def point_at(x: Array) -> Point:
        # This undoes the rescaling by `to_sampler` in `_run_chains`.
        position = posterior.from_sampler(setting, whitening.position(x), nobs)[0]
        return posterior.point_at(model, setting, position)

    return jax.vmap(point_at)(xs)


def _flattened(position: Position) -> np.ndarray:
    """Join the arrays of a position into one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(position)])


def _unflattened(template: Position, flat: np.ndarray) -> Position:
    """Split the last axis of ``flat`` into a position like ``template``. Leading axes are kept."""
    leaves, structure = jax.tree.flatten(template)
    boundaries = np.cumsum([leaf.size for leaf in leaves])[:-1]
    pieces = np.split(flat, boundaries, axis=-1)
    new_leaves = [
        piece.reshape(*flat.shape[:-1], *leaf.shape)
        for piece, leaf in zip(pieces, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, new_leaves)


def _whitening_axes(energy: _Energy, position: np.ndarray) -> np.ndarray:
    """Return a matrix A for which AᵀA is the inverse of the energy's Hessian at this position.

    The Hessian comes from central differences of the gradient, and is made positive definite. Each
    row of A is the direction of one whitened coordinate.
    """
    steps = _DIFFERENCE_STEP * np.eye(len(position))
    differences = np.nan_to_num(
        [energy(position + step)[1] - energy(position - step)[1] for step in steps]
    )
    # The divisor is 2·step for the central difference, times 2 for symmetrising.
    hessian = (differences + differences.T) / (4 * _DIFFERENCE_STEP)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    # The Hessian's diagonal, whose roots scale it to about a unit diagonal below.
    diagonal = np.sum(eigenvectors**2 * eigenvalues, axis=1)
    scales = np.sqrt(np.maximum(np.abs(diagonal), _LEAST_CURVATURE))
    positive_eigenvalues = np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)
    positive_hessian = eigenvectors * positive_eigenvalues @ eigenvectors.T
    # With the Hessian written as D·C·D for D = diag(scales), A is C^(−1/2)·D⁻¹. The symmetric root
    # keeps each axis near one parameter, whose own scale NUTS then learns.
    eigenvalues, eigenvectors = np.linalg.eigh(positive_hessian / np.outer(scales, scales))
    return eigenvectors / np.sqrt(eigenvalues) @ eigenvectors.T / scales


def _mode_near(energy: _Energy, start: np.ndarray) -> np.ndarray:
    """Find the posterior's mode by L-BFGS, in coordinates that are whitened at the ``start``."""
    axes = _whitening_axes(energy, start)

    def whitened_energy(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(start + x @ axes)
        return (value, axes @ gradient) if np.isfinite(value) else (1e300, 0 * x)

    minimum = optimize.minimize(
        whitened_energy, 0 * start, jac=True, method="L-BFGS-B", options={"gtol": 0.01}
    )
    return start + minimum.x @ axes


def _relabelled(fit: FittedModel, draw: Fields) -> Fields:
    """Undo label switching: number a mixture's drawn components as the nearest fitted ones are."""
    # `table.proportions` is a logit regression of the proportions on the covariates, which cannot
    # be renumbered so. Its chains start at the fitted components, and a swap would show in R-hat.
    if len(fit.law.components) < 2 or fit.table.proportions is not None:
        return draw
    family = fit.table.family
    fitted_variances = family.latent_variances(fit.law.fields)
    drawn_variances = family.latent_variances(draw)
    # The distances have the shape (fitted components, drawn components, columns).
    location_differences = fit.law.fields["loc"][:, None] - draw["loc"]
    # A distance adds the squared standardised difference of locations and the squared log ratio of
    # the latent variances, which are the diagonals of the scale matrices.
    distances = np.square(location_differences) / fitted_variances.mean(axis=0)
    distances += np.square(np.log(fitted_variances[:, None] / drawn_variances))
    order = optimize.linear_sum_assignment(distances.sum(axis=2))[1]
    component_parameters = {"proportions", *family.field_names}
    return draw | {name: draw[name][order] for name in component_parameters}


def _run_chains(fit: FittedModel, plan: Plan, draws: int, chains: int, seed: int) -> Chains:
    """Whiten the posterior at its mode, run the chains, and convert their draws."""
    model = plan.model
    # The priors take the place of a fit's penalty against degenerate components (its `guard`).
    setting = plan.setting._replace(guard=None)
    nobs = on_host(fit.record.nobs)
    # `fit.law.fields` holds the fit's estimates by name.
    estimates = plan.problem.point(cast(EngineFields, fit.law.fields))
    at_estimates = posterior.position_of(model, setting, estimates)
    # This divides some coordinates by their rough posterior standard deviations.
    at_estimates = jax.device_get(posterior.to_sampler(setting, at_estimates, nobs))
    start = _flattened(at_estimates)
    if len(start) > MOST_COORDINATES:
        raise ValueError(
            f"a posterior takes up to {MOST_COORDINATES:,} parameters, not {len(start):,}"
        )
    # `cells` is the standardised rows and the limits of their intervals. `form.points` is the size
    # of the lattice that integrates over a row's censored values.
    rows = blocks.on_device(plan.laid_out(*plan.cells, model.form.points))

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        check_interrupt()
        position = _unflattened(at_estimates, flat)
        log_density, gradient = compiling.run(
            posterior.log_density_and_gradient, model, rows, setting, position
        )
        return -float(log_density), -_flattened(gradient)

    if not np.isfinite(energy(start)[0]):
        raise ValueError("a posterior needs a fit whose likelihood is finite")
    mode = _mode_near(energy, start)
    axes = _whitening_axes(energy, mode)
    whitening = _Whitening(_unflattened(at_estimates, mode), _unflattened(at_estimates, axes))

    def run_chain(index: int, progress: Activity) -> list[np.ndarray]:
        """Return one chain's whitened draws after the warm-up, and whether each diverged."""
        rng = np.random.default_rng([seed, index])
        x = _INITIAL_SCATTER * rng.standard_normal(len(mode))
        value, gradient = energy(mode + x @ axes)
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        version = numpyro.__version__
        # `brief` compiles without optimising, since this program runs only once for each chain.
        state = compiling.run(_begin, version, x, key, brief=True)
        state = state._replace(potential_energy=np.float64(value), z_grad=axes @ gradient)
        advance = compiling.program(
            _advance, (model, version), rows, setting, whitening, state, one_core=True
        )
        batches = []
        for kept_count in range(-_WARM_UP, draws, _DRAWS_PER_CALL):  # negative during the warm-up
            check_interrupt()
            progress.text = f"sampling: {(kept_count + _WARM_UP) / (draws + _WARM_UP):.0%}"
            state, batch = jax.device_get(advance(rows, setting, whitening, state))
            if kept_count >= 0:
                batches.append(batch)
        return [np.concatenate(pieces)[:draws] for pieces in zip(*batches, strict=True)]

    with activity("sampling") as progress:
        by_chain = side_by_side(partial(run_chain, progress=progress), range(chains))
    xs, diverging = zip(*by_chain, strict=True)
    # This is `_points` on all draws, a chunk at a time. The last argument is the memory that a draw
    # takes.
    points = in_chunks(_points, model, (setting, whitening, nobs), np.concatenate(xs), len(mode))
    # Each draw is taken out of the batch, converted to the data's units, and relabelled.
    by_draw = [
        _relabelled(fit, cast(Fields, plan.problem.fields(taken(points, index), fit.is_mixture)))
        for index in range(chains * draws)
    ]
    fields = {name: np.array([draw[name] for draw in by_draw]) for name in by_draw[0]}
    return Chains(fields, np.array(diverging))


def sample(fit: FittedModel, draws: int, chains: int, seed: int) -> Chains:
    """Sample a fit's posterior, with ``draws`` draws in each chain, in the data's units."""
    plan = whole_source_of(fit, "a posterior").plan
    # The sampler takes categorical covariates as known, so this refuses data that lack many.
    require_few_missing(fit, "a posterior")
    plan = plan._replace(problem=replace(plan.problem, dtype="float64"))
    # The chains' keys are made for this generator, so a seed means the same under any default.
    generator = jax.default_prng_impl("threefry2x32")
    with activity("posterior"), precision(), generator, np.errstate(all="ignore"):
        return _run_chains(fit, plan, draws, chains, seed)
