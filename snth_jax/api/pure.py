"""``fit_params``: the whole fit as one pure function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from snth_jax.engine import engine, objective, rows
from snth_jax.engine.batching import in_turn_on_cpu
from snth_jax.engine.settings import Held, Model, Setting
from snth_jax.engine.status import Status
from snth_jax.fitting import limits
from snth_jax.kernels.cells import Block
from snth_jax.kernels.density import latent_of, log_prob
from snth_jax.kernels.forms import SNTH
from snth_jax.kernels.params import Params, rescaled
from snth_jax.public import public
from snth_jax.special import robust
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import full_precision
from snth_jax.special.meshes import on_any_mesh

_WILD = 1e4  # scales from the location; within it, no derivative overflows even in float32


@public
class Solution(NamedTuple):
    """What `fit_params` returns; every field is an array.

    Examples:
        >>> sj.fit_params(sj.datasets.wine()).params.tail.shape
        (3,)
    """

    params: Params
    loglik: Array  # never includes the penalty
    status: Array  # a code of ``Status``; 0 is converged
    penalized: Array
    steps: Array  # evaluations of the likelihood


class _Settings(NamedTuple):
    method: str
    penalty: bool | str
    max_steps: int
    mesh: Mesh | None


def _solve(settings: _Settings, y: Array, weights: Array) -> Solution:
    """The fit of one device's rows, together with the others of the mesh."""
    mesh, size = settings.mesh, y.shape[1]
    y = jnp.where(weights[:, None] == 0, 0.0, y)  # padding may hold anything
    devices = 1 if mesh is None else mesh.size
    large = len(y) * devices > 2 * robust.SAMPLE_ROWS
    chosen = (
        robust.subsample(len(y), max(robust.SAMPLE_ROWS // devices, 1)) if large else slice(None)
    )
    some = y[chosen]
    some_weights = weights[chosen]
    if mesh is not None:
        some, some_weights = lax.all_gather((some, some_weights), mesh.axis_names, tiled=True)
    center, spread = robust.center_and_spread(jnp.where(some_weights[:, None] > 0, some, jnp.nan))

    def in_units(y: Array, weights: Array) -> Block:
        standardized = jnp.where(weights[:, None] == 0, 0.0, (y - center[None]) / spread[None])
        return Block(standardized.T, weights, jnp.zeros((0, len(y)), y.dtype))

    free = jnp.full((size, size), jnp.nan, y.dtype)
    setting = Setting(Held(free[0], free[0], free[0], free[0], free, {}))
    options = jax.tree.map(jnp.asarray, limits.options_of(setting, *settings[1:3]))
    if settings.method == "two-stage":
        fit = engine.two_stage(Model(SNTH), in_units(y, weights), options, engine.Driver())
    else:  # a small table is all in the sample, so that no device waits for another
        rest = rows.in_even_blocks(in_units(y, weights), mesh) if large else None
        fit = engine.joint(Model(SNTH), in_units(some, some_weights), rest, options)
    count = rows.Placement(mesh).summed(weights.sum())
    loglik = fit.loglik - count * jnp.log(spread).sum()
    return Solution(rescaled(fit.params, center, spread), loglik, *fit[3:])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def _fit(settings: _Settings, y: Array, weights: Array) -> Solution:
    if (mesh := settings.mesh) is None:
        return in_turn_on_cpu(jax.jit(partial(_solve, settings)))(y, weights)
    by_rows = PartitionSpec(*mesh.axis_names)
    sharded = jax.shard_map(
        partial(_solve, settings),
        mesh=mesh,
        in_specs=(by_rows, by_rows),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    return sharded(y, weights)


@_fit.defjvp
@full_precision
def _fit_jvp(settings: _Settings, data: Any, tangents: Any) -> tuple[Any, Any]:
    """By the implicit function theorem: the gradient stays 0, and a tail on its bound stays."""
    if settings.method != "mle":
        raise NotImplementedError('fit_params is differentiable only with method="mle"')
    solution = _fit(settings, *data)
    size = data[0].shape[1]
    vector = solution.params.to_vector()

    loc, scale = (field[None] for field in solution.params[:2])
    # Padding may hold anything, and 0 times an overflow is NaN.
    tame = jnp.all(jnp.abs(data[0] - loc) < _WILD * scale, axis=1) | (data[1] != 0)

    def loglik(vector: Array, y: Array, weights: Array) -> Array:
        density = log_prob(Params.from_vector(vector), jnp.where(tame[:, None], y, loc))
        return jnp.where(tame, weights, 0) @ density

    def criterion(vector: Array, y: Array, weights: Array) -> Array:
        params = Params.from_vector(vector)
        cost = objective.penalty(latent_of(params.correlation_cholesky, params.skew)[1])
        return loglik(vector, y, weights) - jnp.where(solution.penalized, cost, 0.0)

    free = jnp.ones(len(vector), bool).at[3 * size : 4 * size].set(solution.params.tail > 0)
    hessian = jax.hessian(criterion)(vector, *data)
    hessian = jnp.where(
        free[:, None] & free[None], hessian, jnp.eye(len(vector), dtype=vector.dtype)
    )
    push = jax.jvp(partial(jax.grad(criterion), vector), data, tangents)[1]
    # Without a maximum the gradient does not stay 0, and the theorem says nothing.
    known = jnp.where(solution.status == Status.CONVERGED, 1, jnp.nan).astype(vector.dtype)
    change = -known * jnp.linalg.solve(hessian, jnp.where(free, push, 0))
    return solution, Solution(
        jax.jvp(Params.from_vector, (vector,), (change,))[1],
        jax.jvp(loglik, (vector, *data), (change, *tangents))[1],
        *(np.zeros((), jax.dtypes.float0) for _ in range(3)),  # type: ignore[arg-type]
    )


@partial(jax.jit, static_argnums=0)
@on_any_mesh
@full_precision
def _checked_fit(settings: _Settings, y: Array, weights: Array | None) -> Solution:
    (y,) = as_floats(y[:, None] if y.ndim == 1 else y)
    if y.ndim != 2 or y.shape[1] == 0:
        raise ValueError(f"y must have shape (rows, columns), got {y.shape}")
    limits.check_size(len(y), y.shape[1], settings.method)
    weights = jnp.ones_like(y[:, 0]) if weights is None else weights.astype(y.dtype)
    if weights.shape != y.shape[:1]:
        raise ValueError(f"weights must have shape ({len(y)},), got {weights.shape}")
    return _fit(settings, y, weights)


@public
def fit_params(
    y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    method: str = "mle",
    penalty: bool | str = "auto",
    max_steps: int = limits.MAX_STEPS,
    mesh: Mesh | None = None,
) -> Solution:
    """Fit SNTH to complete rows `y`, under `jit`, `vmap` or `grad`, in y's own dtype.

    It checks shapes but not values: read `.status`, a code of `Status`. A row of weight
    0 is ignored, so it can serve as padding. Rows sharded over a one-axis `mesh` are fitted
    where they lie; outside `jit` the mesh is read from `y`.
    Derivatives are NaN unless the fit converged.

    Args:
        y: Complete rows, of shape (rows, columns).
        weights: How many times each row was observed.
        method: As in `fit`.
        penalty: As in `fit`.
        max_steps: As in `fit`.
        mesh: The one-axis mesh over which the rows are sharded.

    Returns:
        The parameters, log-likelihood and status, all as arrays.

    Examples:
        >>> solution = sj.fit_params(sj.datasets.wine())
        >>> round(float(solution.loglik), 1), sj.Status(int(solution.status)).name
        (-721.8, 'CONVERGED')
    """
    limits.check_method(method)
    y = jnp.asarray(y)
    weights = None if weights is None else jnp.asarray(weights)
    sharding = None if isinstance(y, jax.core.Tracer) else y.sharding
    if mesh is None and isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
        mesh = sharding.mesh if isinstance(sharding.mesh, Mesh) else None
    mesh = limits.checked_mesh(mesh, method)
    return _checked_fit(_Settings(method, penalty, max_steps, mesh), y, weights)
