"""What the SNTH and skew-t distributions share: batching, quadrature, and the likelihood of rows.

The formulas of a family are its kernels (``snth_jax.kernels``): functions of a named tuple of
parameters that describes one distribution. :class:`FamilyLaw` maps them over batch axes, and so
offers the ``Law`` interface that results and NumPyro classes use.

Both families get their skewness by hidden truncation: a symmetric vector is observed only where a
hidden variable exceeds a cut-off. The cut-off is 0 in the family itself. Conditioning on some
columns moves it, which gives the "extended" version of the family.

SNTH is the skew-normal-Tukey-h distribution. A row's *latent* value z is y − loc, with any Tukey-h
transformation undone. With the cut-off at 0, z has the density 2·φ(z; Ω)·Φ(slant·z), or its t
analogue, for a scale matrix Ω and a skewness vector ``slant``.

``Cells`` holds observations as lower and upper limits, so they may be exact, missing or censored.
Its static fields say what to expect: ``holes`` whether values may be missing, ``intervals`` how
many in a row may be censored, and ``two_sided`` whether those may have two finite limits.

``law.but(field=value)`` is a copy with that field replaced. The decorator ``on_any_mesh`` admits
arrays that are sharded over devices, and ``full_precision`` stops a GPU from rounding the factors
of a matrix product.
"""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.distributions.laws.base import Cells, Law, Shape, Sides, with_rank
from snth_jax.kernels import quadrature, univariate
from snth_jax.kernels.cells import Block, interval_counts, with_holes, with_intervals
from snth_jax.kernels.forms import Form
from snth_jax.kernels.likelihood import Terms, row_log_prob, terms_of
from snth_jax.kernels.members import Member
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.batches import batch_shape, over_batch, unbatched
from snth_jax.special.elementary import as_floats
from snth_jax.special.linalg import full_precision, inverse_factor
from snth_jax.special.meshes import on_any_mesh

# A row's censored values are integrated by a lattice rule with this many points. A sampler scores
# every row at every step, so these are fewer than a result uses; docs/bayes.md gives their errors.
_POINTS_FOR_ONE_INTERVAL = 256
_POINTS_FOR_SEVERAL_INTERVALS = 2048

# Censored rows are scored in groups of this size, so that their lattices stay in the cache.
_ROWS_AT_ONCE = 16

_Result = TypeVar("_Result")


class FamilyLaw(Law):
    """A distribution of one family, or a batch of them. A subclass supplies the family's kernels.

    Attributes:
        params: The family's named tuple of parameters. It has a field ``loc``, and its
            ``event_dims`` says how many last axes of each field belong to one distribution.
        form: A named tuple of the family's formulas and settings, for ``row_log_prob``.
        kernels: The family's module of kernels. Only its ``marginal(params, columns)`` is used.
        is_conditional: Whether the hidden variable's cut-off may differ from 0. That needs more
            work.
    """

    params: Any
    form: Form
    kernels: ModuleType
    is_conditional: bool

    @property
    def shape(self) -> Shape:
        """The batch shape, followed by the number of columns p."""
        return (*batch_shape(self.params), self.params.loc.shape[-1])

    def with_batch_rank(self, rank: int) -> Self:
        """Give each parameter ``rank`` batch axes, by adding axes of length 1 in front."""
        field_ranks = (rank + event_rank for event_rank in self.params.event_dims)
        padded_fields = map(with_rank, self.params, field_ranks)
        return self.but(params=self.params._make(padded_fields))

    def member(self) -> Member:
        """Return an unbatched distribution in the parametrisation that the likelihood uses.

        That has a location, tail parameters, the Cholesky factor of a scale matrix, and a slant,
        which is the skewness parameter in Azzalini's form.
        """
        raise NotImplementedError

    def terms(self) -> Terms:
        """Return what the likelihoods of all rows share, for an unbatched distribution.

        That is :meth:`member` with its Cholesky factor inverted (the ``whitener``), and the
        logarithm of the normalising constant.
        """
        return terms_of(self.member())

    def columns(self) -> "FamilyLaw":
        """Return the univariate marginal distributions, along a new last batch axis."""
        raise NotImplementedError

    def apply_kernel(
        self, kernel: Callable[..., _Result], *rows: AnyArray, **options: object
    ) -> _Result:
        """Compile ``kernel(params, *rows, **options)``, and map it over all batch axes.

        The kernel takes one distribution, and one vector for each of the ``rows``. The options are
        static. The option ``group`` is not passed on, but limits how many run at a time.
        """
        return _for_each(kernel, tuple(options.items()), self.params, *rows)

    def log_tails(self, y: AnyArray) -> Sides:
        """Return log P(Y ≤ y) and log P(Y > y) under each column's marginal distribution."""
        marginals = self.columns()
        return marginals.apply_kernel(
            univariate.log_tails, y[..., None], extended=self.is_conditional
        )

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> Array:
        """Return each column's value with this log-probability below (sign 1) or above it (−1)."""
        mass_and_sign = jnp.stack(jnp.broadcast_arrays(log_mass, sign), axis=-1)
        marginals = self.columns()
        return marginals.apply_kernel(
            univariate.quantile, mass_and_sign, extended=self.is_conditional
        )

    def marginal(self, columns: tuple[int, ...]) -> Self:
        """Return the joint distribution of these columns, which is of the same family."""
        needs_no_compiler = namespace(*self.params) is np and len(self.shape) == 1
        if needs_no_compiler:
            return self.but(params=self.kernels.marginal(self.params, columns))
        return self.but(params=self.apply_kernel(self.kernels.marginal, columns=columns))

    def log_prob(self, cells: Cells) -> Array:
        """Return the log-likelihood of each row, whose values may be missing or censored."""
        return _log_prob(self, cells)

    def nodes(self, rank: int, paired: bool = False) -> tuple[AnyArray, AnyArray]:
        """Return quadrature nodes, which are the quantiles at evenly spaced normal scores.

        The nodes and their weights run along a first axis. ``rank`` more axes follow, for the batch
        and the columns. A ``paired`` rule is for functions of both columns of a bivariate
        distribution. It combines each quantile of the first with conditional ones of the second.
        """
        # A rule is three vectors: the ``log_mass`` and ``sign`` of each quantile, and its weight.
        # The weights sum to 1, so a weighted sum over the nodes is an expectation.
        single_rule, pair_rule = quadrature.RULES
        rule = pair_rule if paired else single_rule
        shaped_rule = (array.reshape(-1, *[1] * rank) for array in rule)
        # The location is passed only for its floating type.
        log_mass, sign, weights, _ = as_floats(*shaped_rule, self.params.loc)
        if not paired:
            # In float32 the outer nodes have no weight, and their quantiles may overflow.
            safe_log_mass = jnp.where(weights > 0, log_mass, -1.0)
            return self.quantile(safe_log_mass, sign), weights

        first = self.marginal((0,)).quantile(log_mass, sign)
        # The second column given each node of the first. Its own nodes get a new leading axis.
        second = self.conditional((0,), first).quantile(log_mass[:, None], sign[:, None])
        pairs = jnp.concatenate(jnp.broadcast_arrays(first, second), axis=-1)
        pair_weights = weights * weights[:, None]
        return lax.collapse(pairs, 0, 2), lax.collapse(pair_weights, 0, 2)

    def moment(self, order: int, center: AnyArray) -> AnyArray:
        """Return E(Y − center)^order, from the central moments by the binomial theorem.

        The subclass supplies those through its own mean, variance, skewness and kurtosis, so
        ``order`` must be at most 4.
        """
        offset = self.mean() - center
        if order == 1:
            return offset
        variance = self.variance()
        central_moments: list[AnyArray | int] = [1, 0, variance]
        if order > 2:
            central_moments.append(self.skewness() * variance**1.5)
        if order > 3:
            central_moments.append((self.excess_kurtosis() + 3) * variance**2)
        binomial_terms = (
            math.comb(order, k) * central_moment * offset ** (order - k)
            for k, central_moment in enumerate(central_moments)
        )
        return cast(AnyArray, sum(binomial_terms))


@partial(jax.jit, static_argnums=(0, 1))
@on_any_mesh
@full_precision
def _for_each(
    kernel: Callable[..., _Result],
    static_options: tuple[tuple[str, Any], ...],
    params: Any,
    *rows: Array,
) -> _Result:
    """Apply a kernel to each distribution of a batch. The options come as hashable pairs."""
    options = dict(static_options)
    group_size = options.pop("group", None)
    return over_batch(partial(kernel, **options), params, *rows, group=group_size)


def with_cut_off(terms: Terms, extension: Array, log_mass: Array) -> Terms:
    """Adjust the likelihood's terms for a hidden variable that is cut off at −``extension``.

    The truncation then keeps the probability exp(``log_mass``). That replaces the 1/2 which a
    cut-off at 0 keeps, in the normalising constant. The density's skewing factor, which is
    Φ(slant·z) for a skew-normal, gets the offset extension·√(1 + slantᵀ·Ω·slant) in its argument.
    ``terms.whitener`` is the inverse of Ω's Cholesky factor, which inverting it recovers.
    """
    whitened_slant = terms.slant @ inverse_factor(terms.whitener)
    offset = extension * jnp.sqrt(1 + whitened_slant @ whitened_slant)
    constant = terms.constant - math.log(2) - log_mass
    return terms._replace(offset=offset, constant=constant)


def _plain_block(y: Array) -> Block:
    """Wrap values of shape (p, rows) for the row likelihood, with weights 1 and no covariates."""
    weights = jnp.ones_like(y[0])
    empty_design = y[:0]
    return Block(y, weights, empty_design)


def _censored_log_prob(form: Form, terms: Terms, cells: Cells, limits: Array) -> Array:
    """Return the log-likelihood of each row that has a censored value. Others get a finite number.

    ``limits`` has shape (2, p, rows), and of ``cells`` only the static fields are read. The rows
    are sorted by their number of censored values, so that each group does only the work it needs.
    """
    column_count, row_count = limits.shape[1:]
    censored_counts = interval_counts(limits)
    most_censored_first = jnp.argsort(-censored_counts)
    group_size = min(_ROWS_AT_ONCE, row_count)
    padding = -row_count % group_size
    groups = jnp.pad(most_censored_first, (0, padding), mode="edge").reshape(-1, group_size)

    def skip(group_limits: Array) -> Array:
        return jnp.zeros_like(group_limits[0, 0])

    def integrate(slots: int, group_limits: Array) -> Array:
        """Score rows that each have at most ``slots`` censored values."""
        lattice_shift = jnp.zeros_like(group_limits[0, 0])  # every row gets the same points
        block = _plain_block(group_limits[0])
        # This records in the block which values are censored, and to which intervals.
        block = with_intervals(block, group_limits, slots, lattice_shift, two_sided=cells.two_sided)
        points = _POINTS_FOR_SEVERAL_INTERVALS if slots > 1 else _POINTS_FOR_ONE_INTERVAL
        return row_log_prob(form._replace(points=points), terms, block)

    # The branches are for no censored value, for one, and, if there can be more, for any number.
    most_slots = min(cells.intervals, column_count)
    branches: list[Callable[[Array], Array]] = [skip]
    branches += [partial(integrate, slots) for slots in sorted({1, most_slots})]

    @jax.checkpoint  # recomputing a lattice for the gradient beats storing it
    def score_group(rows: Array) -> Array:
        largest_count = censored_counts[rows[0]]  # ``switch`` clamps it to the last branch
        return lax.switch(largest_count, branches, limits[..., rows])

    sorted_log_prob = lax.map(score_group, groups).ravel()
    # The inverse permutation restores the rows' order, and leaves out the padding at the end.
    return sorted_log_prob[jnp.argsort(most_censored_first)]


def _unbatched_log_prob(law: FamilyLaw, cells: Cells, lower: Array, upper: Array) -> Array:
    """Return the log-likelihood, under one distribution, of rows with limits of shape (rows, p).

    Of ``cells`` only the static fields are read, which say whether any value can be missing or
    censored.
    """
    terms = law.terms()
    limits = jnp.stack([lower.T, upper.T])
    # An exact value of ±inf lies outside the support, so its row has likelihood 0.
    is_impossible = jnp.isinf(limits[0]) & (limits[0] == limits[1])
    limits = jnp.where(is_impossible[None], 0.0, limits)  # infinities would spoil the gradient

    block = _plain_block(limits[0])
    if cells.holes or cells.intervals:
        exact_values = jnp.where(limits[0] == limits[1], limits[0], jnp.nan)
        # This marks each NaN as missing. Rows with censored values are scored again below.
        block = with_holes(_plain_block(exact_values))
    log_prob = row_log_prob(law.form, terms, block)

    if cells.intervals and len(lower):
        censored_log_prob = _censored_log_prob(law.form, terms, cells, limits)
        log_prob = jnp.where(interval_counts(limits) > 0, censored_log_prob, log_prob)
    return jnp.where(is_impossible.any(axis=0), -jnp.inf, log_prob)


@jax.jit
@on_any_mesh
@full_precision
def _log_prob(law: FamilyLaw, cells: Cells) -> Array:
    """Return the log-likelihood of rows that broadcast against a batch of distributions."""
    *fields, lower, upper = as_floats(*law.params, *cells.ends)
    params = law.params._make(fields)
    shape = np.broadcast_shapes(law.shape, lower.shape, upper.shape)
    column_count = shape[-1]

    # Once the location is subtracted, all rows of a regression have the same distribution, and
    # can share its matrix work.
    lower, upper, loc = (jnp.broadcast_to(array, shape) for array in (lower, upper, params.loc))
    centred_limits = (lower - loc, upper - loc)
    params = params._replace(loc=jnp.zeros(column_count, loc.dtype))
    if math.prod(batch_shape(params)) == 1:
        shared_law = law.but(params=unbatched(params))
        flat_limits = (limit.reshape(-1, column_count) for limit in centred_limits)
        return _unbatched_log_prob(shared_law, cells, *flat_limits).reshape(shape[:-1])

    # Otherwise each row has a distribution of its own, and ``over_batch`` maps over them.
    def score_row(row_params: tuple[Array, ...], lower: Array, upper: Array) -> Array:
        row_law = law.but(params=row_params)
        return _unbatched_log_prob(row_law, cells, lower[None], upper[None])[0]

    group_size = _ROWS_AT_ONCE if cells.intervals else None
    return over_batch(score_row, params, *centred_limits, group=group_size)
