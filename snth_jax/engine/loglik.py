"""The log-likelihood of a whole model, and its gradient, for the optimiser and for NUTS.

A ``Block`` of rows first passes through the model's parts, which are fitted transformations such
as a regression on covariates. It is then scored under each component of the mixture; a single
distribution has one component. The ``Form`` supplies the family's density f. With g for the parts,

    log-likelihood = Σ_rows weight·(log Σₖ proportionₖ·fₖ(g(y)) + log |det ∂g/∂y|)

A ``Point`` holds all the parameters, and its ``members`` are the components. A component's
``Terms`` are its parameters with the matrix work done. They include the whitener, which is the
inverse of the Cholesky factor of the scale matrix Ω.

``Rows`` is all the data: a tuple of groups of blocks, with any complete rows first. ``total`` sums
a function over all their blocks. A block's ``y`` has the shape (p, rows), and its ``unknown`` marks
missing or censored values, or is None if it has none. ``taken(tree, index)`` indexes every array of
a pytree.
"""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snth_jax.engine.parts import Parts, share_changes, through, values_at
from snth_jax.engine.points import Fields, Point, for_members, taken
from snth_jax.engine.rows import Rows, batch_of, total
from snth_jax.kernels import likelihood
from snth_jax.kernels.cells import Block
from snth_jax.kernels.forms import Form
from snth_jax.special.arrays import AnyArray
from snth_jax.special.linalg import apply
from snth_jax.special.shapes import PerRow, Scalar

_StackedTerms = Annotated[likelihood.Terms, "along a leading axis"]
# A block's values after the parts, with the other limits of its two-sided intervals if it has any.
# None stands for the block's own values, where the parts have no parameters.
_Transformed = tuple[Array, Array | None] | None
# (a component's terms, the transformed values) -> each row's log-density under that component
_LogDensity = Callable[[likelihood.Terms, _Transformed], Array]


class Prepared(NamedTuple):
    """A model's parameters with the matrix work done. Gradients are taken with respect to these."""

    log_shares: Array  # the logs of the mixing proportions
    terms: _StackedTerms
    values: Fields  # the parts' parameters by name, and what the parts need to know of the mixture


def prepared(parts: Parts, point: Point) -> Prepared:
    """Do every component's matrix work once, so that no block of rows has to repeat it."""
    terms = for_members(likelihood.terms_of, point.members)  # mapped over the components
    return Prepared(point.log_shares, terms, values_at(parts, point))


def _log_joint(log_shares: Array, changes: AnyArray | None, log_densities: Array) -> Array:
    """Return log(proportion × density) for each component and row, as (components, rows).

    ``changes`` is what covariates add to the log proportions, if anything.
    """
    log_joint = log_shares[:, None] + log_densities
    return log_joint if changes is None else log_joint + changes


def row_log_prob(form: Form, parts: Parts, parameters: Prepared, block: Block) -> PerRow:
    """Return each row's log-likelihood under the whole model, without its weight."""
    # The parts transform the block to the scale on which the family's density holds.
    block, log_jacobian = through(parts, parameters.values, block)
    if form.in_order is not None:
        # A time series: ``in_order`` gives each row's log-density given the rows before it.
        single_terms = taken(parameters.terms, 0)
        return form.in_order(form, single_terms, parameters.values, block) + log_jacobian
    if len(parameters.log_shares) == 1:
        single_terms = taken(parameters.terms, 0)
        return likelihood.row_log_prob(form, single_terms, block) + log_jacobian
    log_densities = lax.map(
        lambda terms: likelihood.row_log_prob(form, terms, block), parameters.terms
    )
    changes = share_changes(parts, parameters.values, block.design)
    log_joint = _log_joint(parameters.log_shares, changes, log_densities)
    return jax.nn.logsumexp(log_joint, axis=0) + log_jacobian


def _loglik_and_memberships(log_joint: Array, weight: Array) -> tuple[Scalar, Array]:
    """Return a block's weighted log-likelihood, and the memberships of its rows.

    A membership is a row's weight times the posterior probability of a component, as in EM's
    E-step. They have the shape (components, rows).
    """
    largest = log_joint.max(axis=0)
    relative = jnp.exp(log_joint - largest[None])
    relative_total = relative.sum(axis=0)
    loglik = jnp.sum(weight * (largest + jnp.log(relative_total)))
    memberships = relative * (weight / relative_total)[None]
    return loglik, memberships


def _component_log_densities(
    log_density: _LogDensity, terms: _StackedTerms, transformed: _Transformed, rows: Rows
) -> Array:
    """Return each row's log-density under each component, as (components, rows).

    The components are scored at once, or in turn if an accelerator lacks the memory for them all.
    """
    # ``batch_of`` is how many likelihoods of these rows fit in an accelerator at once; 0 on a CPU.
    if 0 < batch_of(rows) < len(terms.loc):
        recomputed = jax.checkpoint(lambda component: log_density(component, transformed))
        return lax.map(recomputed, terms)
    return jax.vmap(log_density, (0, None))(terms, transformed)


def _mixture_with_gradient(
    form: Form, parts: Parts, parameters: Prepared, rows: Rows
) -> tuple[Scalar, Prepared]:
    """Return a mixture's log-likelihood and its gradient, by Fisher's identity.

    A component's gradient is that of its own log-density, with each row weighted by its membership.
    """
    parts_have_parameters = any(value.size for value in parameters.values.values())

    def block_with_gradient(block: Block) -> tuple[Scalar, Prepared]:
        def apply_parts(values: Fields) -> tuple[_Transformed, Scalar, AnyArray | None]:
            """Return the transformed values, the log-Jacobian and the log proportions' changes."""
            base, row_log_jacobians = through(parts, values, block)
            other_limit = None if base.censoring is None else base.censoring.other_end
            changes = share_changes(parts, values, block.design)
            transformed = (base.y, other_limit) if parts_have_parameters else None
            return transformed, jnp.sum(block.weight * row_log_jacobians), changes

        def log_density(terms: likelihood.Terms, transformed: _Transformed) -> Array:
            if transformed is None:
                return likelihood.row_log_prob(form, terms, block)
            y, other_limit = transformed
            censoring = block.censoring
            if censoring is not None:
                censoring = censoring._replace(other_end=other_limit)
            return likelihood.row_log_prob(form, terms, block._replace(y=y, censoring=censoring))

        # Forwards, the parts are applied once, and every component scores their result.
        (transformed, log_jacobian, changes), parts_vjp = jax.vjp(apply_parts, parameters.values)
        score_components = partial(_component_log_densities, log_density, rows=rows)
        log_densities, components_vjp = jax.vjp(score_components, parameters.terms, transformed)
        log_joint = _log_joint(parameters.log_shares, changes, log_densities)
        loglik, memberships = _loglik_and_memberships(log_joint, block.weight)

        # The memberships are the gradient of the log-likelihood with respect to ``log_joint``.
        terms_gradient, transformed_gradient = components_vjp(memberships)
        changes_gradient = None if changes is None else memberships
        cotangents = transformed_gradient, jnp.ones_like(log_jacobian), changes_gradient
        (values_gradient,) = parts_vjp(cotangents)
        value = log_jacobian + loglik
        return value, Prepared(memberships.sum(axis=1), terms_gradient, values_gradient)

    return total(block_with_gradient, rows)


def with_gradient(
    form: Form, parts: Parts, parameters: Prepared, rows: Rows
) -> tuple[Scalar, Prepared]:
    """Return the weighted log-likelihood of all rows, and its gradient in the ``parameters``.

    Each block is differentiated while it is still in the CPU's cache.
    """
    if len(parameters.log_shares) > 1:
        return _mixture_with_gradient(form, parts, parameters, rows)

    # Complete rows meet the whitener only in −½·trace(whitener·scatter·whitenerᵀ). If an earlier
    # pass has summed their scatter, autodiff treats the whitener as a constant for those rows, and
    # that term's gradient is added in closed form. (The log-determinant is in another field of the
    # terms, ``constant``, which has a gradient of its own.)
    scatter = rows[0].scatter  # Σ weight·z·zᵀ, for residuals z with their heavy tails removed
    constant_whitener = parameters.terms.whitener

    def block_loglik(varied: Prepared, block: Block) -> Scalar:
        if scatter is not None and block.unknown is None:
            varied = varied._replace(terms=varied.terms._replace(whitener=constant_whitener))
        return jnp.sum(block.weight * row_log_prob(form, parts, varied, block))

    loglik, gradient = total(partial(jax.value_and_grad(block_loglik), parameters), rows)
    if scatter is None:
        return loglik, gradient
    # The derivative of that term is −whitener·scatter, and ``apply`` is the matrix product. The
    # leading axis is that of the components, of which there is one.
    whitener_gradient = gradient.terms.whitener - apply(constant_whitener[0], scatter)[None]
    return loglik, gradient._replace(terms=gradient.terms._replace(whitener=whitener_gradient))
