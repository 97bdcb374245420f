"""``fit_params``: the SNTH fit of complete rows as one pure JAX function.

``fit`` steers its optimiser from Python, and so cannot be traced. Here the whole fit is traced, so
it works under ``jit`` and ``vmap``. ``grad`` differentiates the estimates with respect to the data
and the weights by the implicit function theorem, and not through the optimiser's steps.

The calls nest as ``fit_params`` → ``_checked_fit`` (shapes) → ``_fit`` (devices and the derivative)
→ ``_solve`` (the estimation). A ``Block`` holds rows transposed, as (columns, rows), with their
weights and their covariates. The weights are frequency weights, and "padding" is rows of weight 0.

SNTH is the skew-normal-Tukey-h distribution. Its ``Params`` are each column's loc, scale, skew and
tail, and the Cholesky factor of a correlation matrix Ψ.
"""

from functools import partial
from typing import NamedTuple, cast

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

# Within so many scales of the location, no derivative of the density overflows, even in float32.
_SAFE_DISTANCE = 1e4


@public
class Solution(NamedTuple):
    """What `fit_params` returns: a pytree of arrays.

    Attributes:
        params: The estimates.
        loglik: The log-likelihood, which never includes the penalty.
        status: A code of `Status`; 0 means converged.
        penalized: Whether the skewness was penalised.
        steps: The number of evaluations of the likelihood.

    Examples:
        >>> sj.fit_params(sj.datasets.wine()).params.tail.shape
        (3,)
    """

    params: Params
    loglik: Array
    status: Array
    penalized: Array
    steps: Array


class _Settings(NamedTuple):
    """The options of a fit. They are static under ``jit``."""

    method: str  # "mle", or "two-stage": each margin alone, and then the correlation
    penalty: bool | str  # on the skew; "auto" applies it only where no finite MLE exists
    max_steps: int  # the limit on likelihood evaluations from one start
    mesh: Mesh | None  # the devices over which the rows are sharded


def _solve(settings: _Settings, y: Array, weights: Array) -> Solution:
    """Fit the rows. On a mesh, ``y`` is one device's shard, and all devices fit together."""
    mesh = settings.mesh
    column_count = y.shape[1]
    y = jnp.where(weights[:, None] == 0, 0.0, y)  # padding may hold anything

    # Starting points are compared on a sample, of which every device gets a copy. A small table is
    # sampled whole, so that afterwards no device waits for another.
    device_count = 1 if mesh is None else mesh.size
    is_large = len(y) * device_count > 2 * robust.SAMPLE_ROWS
    sample_size = max(robust.SAMPLE_ROWS // device_count, 1)
    sampled = robust.subsample(len(y), sample_size) if is_large else slice(None)
    sample_y = y[sampled]
    sample_weights = weights[sampled]
    if mesh is not None:
        sample_y, sample_weights = lax.all_gather(
            (sample_y, sample_weights), mesh.axis_names, tiled=True
        )
    without_padding = jnp.where(sample_weights[:, None] > 0, sample_y, jnp.nan)
    location, scale = robust.center_and_spread(without_padding)  # from the quartiles; ignores NaN

    def standardized(y: Array, weights: Array) -> Block:
        values = jnp.where(weights[:, None] == 0, 0.0, (y - location[None]) / scale[None])
        return Block(values.T, weights, jnp.zeros((0, len(y)), y.dtype))  # no covariates

    # No parameter is held fixed: NaN marks a free one.
    free = jnp.full((column_count, column_count), jnp.nan, y.dtype)
    held = Held(loc=free[0], scale=free[0], skew=free[0], tail=free[0], correlation=free, values={})
    # The optimiser's options: what is held fixed, the penalty and the limit on steps.
    options = limits.options_of(Setting(held), settings.penalty, settings.max_steps)
    options = jax.tree.map(jnp.asarray, options)
    if settings.method == "two-stage":
        # The plain `Driver` calls each step directly, as tracing needs.
        fit = engine.two_stage(Model(SNTH), standardized(y, weights), options, engine.Driver())
    else:
        # The best optima on the sample go on to all the rows, which are cut into equal blocks. None
        # says that the sample is all the rows.
        all_rows = rows.in_even_blocks(standardized(y, weights), mesh) if is_large else None
        fit = engine.joint(Model(SNTH), standardized(sample_y, sample_weights), all_rows, options)

    # Return to the data's units. The log-likelihood gains the Jacobian of the standardisation.
    total_weight = rows.Placement(mesh).summed(weights.sum())  # over all devices
    loglik = fit.loglik - total_weight * jnp.log(scale).sum()
    status, penalized, steps = fit[3:]  # the last three fields of the named tuple
    return Solution(rescaled(fit.params, location, scale), loglik, status, penalized, steps)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision  # keeps a GPU from rounding the factors of float32 matrix products
def _fit(settings: _Settings, y: Array, weights: Array) -> Solution:
    """Run ``_solve`` on one device, or on each device's shard of the rows."""
    mesh = settings.mesh
    if mesh is None:
        # Under `vmap` the fits run one after another on a CPU, and in lockstep elsewhere.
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
def _fit_jvp(
    settings: _Settings, data: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Solution, Solution]:
    """Differentiate the fit with respect to ``data``, which is (y, weights).

    At a maximum the score is 0, and it stays 0 as the data move. By the implicit function theorem,
    the estimates therefore change by −Hessian⁻¹ · (the change of the score at fixed estimates). A
    tail parameter on its bound of 0 stays there.
    """
    if settings.method != "mle":
        raise NotImplementedError('fit_params is differentiable only with method="mle"')
    y, weights = data
    solution = _fit(settings, y, weights)
    column_count = y.shape[1]
    estimates = solution.params.to_vector()

    # Padding may hold anything, and 0 times an overflow is NaN. So distant padding is replaced.
    loc = solution.params.loc[None]
    scale = solution.params.scale[None]
    is_near = jnp.all(jnp.abs(y - loc) < _SAFE_DISTANCE * scale, axis=1)
    is_kept = is_near | (weights != 0)

    def loglik(vector: Array, y: Array, weights: Array) -> Array:
        log_density = log_prob(Params.from_vector(vector), jnp.where(is_kept[:, None], y, loc))
        return jnp.where(is_kept, weights, 0) @ log_density

    def criterion(vector: Array, y: Array, weights: Array) -> Array:
        """Return what the fit maximised: the log-likelihood, less any penalty on the skew."""
        params = Params.from_vector(vector)
        skew_strength = latent_of(params.correlation_cholesky, params.skew)[1]  # skewᵀ·Ψ⁻¹·skew
        penalty = objective.penalty(skew_strength)  # grows as the logarithm of that
        return loglik(vector, y, weights) - jnp.where(solution.penalized, penalty, 0.0)

    # The vector holds loc, scale, skew and tail, in that order, and then the correlations.
    tails = slice(3 * column_count, 4 * column_count)
    is_free = jnp.ones(len(estimates), bool).at[tails].set(solution.params.tail > 0)
    hessian = jax.hessian(criterion)(estimates, y, weights)
    # A parameter that is not free gets a row and column of the identity, so its change is 0.
    are_both_free = is_free[:, None] & is_free[None]
    hessian = jnp.where(are_both_free, hessian, jnp.eye(len(estimates), dtype=estimates.dtype))
    score = partial(jax.grad(criterion), estimates)
    score_tangent = jax.jvp(score, data, tangents)[1]

    # Without a maximum the score does not stay 0, and the theorem says nothing.
    is_converged = solution.status == Status.CONVERGED
    one_or_nan = jnp.where(is_converged, 1, jnp.nan).astype(estimates.dtype)
    change = -one_or_nan * jnp.linalg.solve(hessian, jnp.where(is_free, score_tangent, 0))
    params_tangent = jax.jvp(Params.from_vector, (estimates,), (change,))[1]
    loglik_tangent = jax.jvp(loglik, (estimates, *data), (change, *tangents))[1]
    # The status, `penalized` and the steps are discrete, so their tangents have the dtype float0.
    no_tangents = (cast(Array, np.zeros((), jax.dtypes.float0)) for _ in range(3))
    return solution, Solution(params_tangent, loglik_tangent, *no_tangents)


@partial(jax.jit, static_argnums=0)
@on_any_mesh  # traced with automatic sharding, whatever mesh the arguments have
@full_precision
def _checked_fit(settings: _Settings, y: Array, weights: Array | None) -> Solution:
    """Check the shapes of the rows and the weights, and fit them."""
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
    """Fit SNTH to complete rows as a pure function, which works under `jit`, `vmap` and `grad`.

    It computes in the dtype of `y`. It checks shapes but not values, and gives no warnings, so read
    the result's `status`, a code of `Status`. A row of weight 0 is ignored, and can serve as
    padding. Derivatives come from the implicit function theorem, and are NaN unless the fit
    converged.

    Rows that are sharded over a one-axis `mesh` are fitted where they lie. Outside `jit`, the mesh
    is read from `y`.

    Args:
        y: Complete rows, of shape (rows, columns).
        weights: Frequency weights: how many times each row was observed.
        method: The estimation method, as in `fit`.
        penalty: Whether to penalise the skewness, as in `fit`.
        max_steps: The limit on likelihood evaluations from one start, as in `fit`.
        mesh: The one-axis mesh over which the rows are sharded.

    Returns:
        A `Solution` with the parameters, the log-likelihood and the status, all as arrays.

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
