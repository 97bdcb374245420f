"""A mixture's likelihood, which is a weighted sum of row likelihoods, and a run that climbs it.

The number of components in use is a run-time value, so one program serves every count up to its
room. The coordinates of the spare ones never move.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.estimation import coordinates, likelihood, objective, optimizer
from snth_jax.estimation.coordinates import Held
from snth_jax.estimation.forms import Form, Points
from snth_jax.estimation.optimizer import Run
from snth_jax.estimation.prior import Prior
from snth_jax.estimation.rows import Block, Rows, batch_of, total, weight_of
from snth_jax.kernels.margins import Flexible
from snth_jax.special.arrays import on_host
from snth_jax.special.linalg import apply
from snth_jax.special.shapes import Coordinates, Count, Matrix, Scalar, Vector


class MixturePoint(NamedTuple):
    """Components along a leading axis, behind the margins that they share."""

    log_proportions: Array
    points: Points
    margins: Flexible | None


class Guard(NamedTuple):
    """The penalties that keep components from collapsing, as imagined rows."""

    rows: Scalar  # that each component has, besides its share of the data
    scatter: Matrix  # a factor of what is added to each component's sum of squares
    blur: Vector  # a standard deviation that is added to each cell
    prior: Prior | None = None  # of ``shrink=True``, the same for each component


class Stretch(NamedTuple):
    """The limits of one call of :func:`advance`, between two pauses of a run."""

    used: Count  # components
    steps: Count  # the run's evaluations at which it pauses
    tolerance: Scalar  # the gradient at which it rests


class Reached(NamedTuple):
    """What a run remembers of its accepted point."""

    mixture: MixturePoint
    loglik: Scalar
    counts: Array  # the weight of the rows that each component holds


def _mapped(margins: Flexible | None, block: Any) -> tuple[tuple[Array, Any], Array]:
    """The cells and the intervals' other ends after the margins, and what that adds to loglik."""
    others = None if block.censoring is None else block.censoring.other_end
    if margins is None:
        return (block.y, others), jnp.zeros((), block.y.dtype)
    y, log_slope = likelihood.through_margins(margins, block.y)
    if others is not None:
        moved = likelihood.through_margins(margins, jnp.nan_to_num(others))[0]
        others = jnp.where(jnp.isnan(others), jnp.nan, moved)
    exact = 1 if block.unknown is None else 1 - block.unknown
    return (y, others), jnp.sum(log_slope * exact * block.weight[None])


def _memberships(joint: Array, weight: Array) -> tuple[Scalar, Array]:
    """The rows' log-likelihood, and the weight of each that each component holds."""
    largest = joint.max(axis=0)
    relative = jnp.exp(joint - largest[None])
    summed = relative.sum(axis=0)
    return jnp.sum(weight * (largest + jnp.log(summed))), relative * (weight / summed)[None]


def _in_turn(score: Any, used: Count, at: Any, cells: Any, weight: Array) -> Any:
    """One pass over the components in use finds the memberships, and a second differentiates."""
    log_proportions, terms = at

    def own(k: Array) -> Any:
        return jax.tree.map(lambda a: a[k], terms)

    nowhere = jnp.full((len(log_proportions), len(weight)), -jnp.inf, weight.dtype)
    joint = lax.fori_loop(
        0 * used, used, lambda k, a: a.at[k].set(log_proportions[k] + score(own(k), cells)), nowhere
    )
    loglik, held = _memberships(joint, weight)

    def add_gradient(k: Array, sums: Any) -> Any:
        along_term, along_cells = jax.vjp(score, own(k), cells)[1](held[k])
        along_terms = jax.tree.map(lambda a, b: a.at[k].set(b), sums[0], along_term)
        return along_terms, jax.tree.map(jnp.add, sums[1], along_cells)

    zeros = jax.tree.map(jnp.zeros_like, (terms, cells))
    return loglik, held, lax.fori_loop(0 * used, used, add_gradient, zeros)


def _in_batch(score: Any, used: Count, at: Any, cells: Any, weight: Array) -> Any:
    """The same with all components at once; the spare ones hold no row."""
    log_proportions, terms = at
    each, pull = jax.vjp(jax.vmap(score, (0, None)), terms, cells)
    in_use = jnp.arange(len(log_proportions))[:, None] < used
    loglik, held = _memberships(
        jnp.where(in_use, log_proportions[:, None] + each, -jnp.inf), weight
    )
    return loglik, held, pull(held)


def loglik_and_gradient(form: Form, used: Count, at: Any, rows: Rows) -> tuple[Scalar, Any]:
    """The log-likelihood, and its gradient in (log-proportions, the components' terms, margins).

    That is the gradient of each component's own log-likelihood, with the rows weighted by their
    membership (Fisher's identity).
    """
    log_proportions, terms, margins = at
    over_components = _in_batch if batch_of(rows) >= len(log_proportions) else _in_turn

    def of_block(block: Block) -> tuple[Scalar, Any]:
        (cells, stretch), pull = jax.vjp(lambda each: _mapped(each, block), margins)

        def score(term: likelihood.Terms, cells: tuple[Array, Any]) -> Array:
            cells = cells if margins is not None else lax.stop_gradient(cells)
            moved = block._replace(y=cells[0])
            if block.censoring is not None:
                moved = moved._replace(censoring=block.censoring._replace(other_end=cells[1]))
            return likelihood.row_log_prob(form, term, moved)

        loglik, held, (along_terms, along_cells) = over_components(
            score, used, (log_proportions, terms), cells, block.weight
        )
        (along_margins,) = pull((along_cells, jnp.ones_like(stretch)))
        return stretch + loglik, (held.sum(axis=1), along_terms, along_margins)

    return total(of_block, rows)


def row_log_prob(form: Form, at: Any, block: Block) -> Array:
    """Each row's log-likelihood there, with every component in use."""
    log_proportions, terms, margins = at
    each = lax.map(
        lambda own: likelihood.row_log_prob(form, own._replace(margins=margins), block), terms
    )
    return jax.nn.logsumexp(each + log_proportions[:, None], axis=0)


def squeeze(whiteners: Any, guard: Guard, counts: Any) -> tuple[Any, Any]:
    """How much of each component's variance is the guard's scatter, and by column its blur."""
    scattered = (apply(whiteners, guard.scatter[None]) ** 2).sum((1, 2))
    return scattered / counts, ((whiteners * guard.blur[None, None]) ** 2).sum(axis=1)


def _cost(mixture: MixturePoint, whiteners: Array, guard: Guard, count: Scalar) -> Array:
    """Each component's penalties."""
    counts = count * jnp.exp(mixture.log_proportions)
    scattered, blurred = squeeze(whiteners, guard, counts)
    own = jax.vmap(objective.own_cost, (0, 0, None, None))
    usual = own(mixture.points, whiteners, jnp.ones_like(count), guard.prior)
    narrowness = counts * (scattered + blurred.sum(axis=1)) / 2
    return usual + narrowness - guard.rows * mixture.log_proportions


def moved(
    anchor: MixturePoint, held: Held, in_use: Array, x: Coordinates, chart: Any
) -> MixturePoint:
    """The mixture at x. ``chart(point, steps, log share)`` moves a component, but for its slopes.

    A component's coordinates are scaled by its share of the rows, as its curvature is.
    """
    slopes, shares = anchor.points.slopes[0], jnp.exp(anchor.log_proportions)
    shared, of_slopes, own = jnp.split(
        x, np.cumsum([coordinates.margin_steps(anchor.margins), slopes.size])
    )
    steps = own.reshape(len(in_use), -1) * lax.rsqrt(shares)[:, None]
    points = jax.vmap(chart)(anchor.points, steps[:, 1:], anchor.log_proportions)
    if slopes.size:
        slopes = slopes + apply(
            anchor.points.factor[jnp.argmax(shares)], of_slopes.reshape(slopes.shape)
        )
        points = points._replace(slopes=jnp.broadcast_to(slopes[None], points.slopes.shape))
    logits = anchor.log_proportions + steps[:, 0]
    return MixturePoint(
        logits - jnp.log(jnp.sum(jnp.where(in_use, jnp.exp(logits), 0))),
        points,
        coordinates.move_margins(anchor.margins, held, shared),
    )


def terms_and_cost(mixture: MixturePoint, guard: Guard, in_use: Array, count: Scalar) -> Any:
    """What the likelihood needs of a mixture, and all its penalties."""
    terms = jax.vmap(likelihood.terms_of)(mixture.points)
    cost = jnp.sum(jnp.where(in_use, _cost(mixture, terms.whitener, guard, count), 0))
    if mixture.margins is not None:
        cost += objective.margin_penalty(mixture.margins.shape, count, guard.prior)
    return (mixture.log_proportions, terms, mixture.margins), cost


def size_of(anchor: MixturePoint) -> int:
    """The number of coordinates."""
    first = jax.tree.map(lambda a: a[0], anchor.points)
    each = 1 + coordinates.dimension(first, natural=False, concentrated=False)
    return (
        each * len(anchor.log_proportions)
        + coordinates.margin_steps(anchor.margins)
        + first.slopes.size
    )


def start_run(anchor: MixturePoint) -> Run:
    """On the host: a run that starts at ``anchor``."""
    reached = Reached(anchor, on_host(np.nan), 0 * anchor.log_proportions)
    return optimizer.start_run(on_host(np.zeros(size_of(anchor))), reached)


def is_resting(run: Run, tolerance: Any) -> Any:
    """Whether the gradient is within the tolerance, or no step can be found."""
    return (run.steps > 0) & (run.stalled | (abs(run.gradient).max() < tolerance))


def advance(
    form: Form,
    rows: Rows,
    held: Held,
    guard: Guard,
    anchor: MixturePoint,
    run: Run,
    stretch: Stretch,
) -> Run:
    """Continue a run on minus the mean penalised log-likelihood, until it rests or pauses."""
    count, in_use = weight_of(rows), jnp.arange(len(anchor.log_proportions)) < stretch.used

    def chart(point: Any, steps: Array, log_share: Array) -> Any:
        if guard.prior is not None:
            imagined = guard.prior.rows / count * jnp.exp(-log_share)
            steps = coordinates.stiffened(point, steps, imagined)
        return coordinates.slant_chart(form, point, held)(steps, jnp.zeros_like(point.tail))

    def build(x: Coordinates) -> tuple[tuple[Any, Scalar], MixturePoint]:
        mixture = moved(anchor, held, in_use, x, chart)
        return terms_and_cost(mixture, guard, in_use, count), mixture

    def loss(x: Coordinates) -> tuple[Scalar, Coordinates, Reached]:
        built, pull, mixture = jax.vjp(build, x, has_aux=True)
        at, cost = built
        loglik, gradient = loglik_and_gradient(form, stretch.used, at, rows)
        (along_x,) = pull((gradient, -jnp.ones_like(cost)))
        return (cost - loglik) / count, -along_x / count, Reached(mixture, loglik, gradient[0])

    return lax.while_loop(
        lambda run: ~is_resting(run, stretch.tolerance) & (run.steps < stretch.steps),
        lambda run: optimizer.iterate(loss, run),
        jax.tree.map(jnp.asarray, run),
    )
