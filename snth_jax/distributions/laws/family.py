"""What the laws of all families share: batches, quadrature, and the one row likelihood."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, Self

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

# Lattice points for a row with one interval, and with more. A sampler scores every row at every
# step, so these are fewer than a result uses; docs/bayes.md gives their errors.
_POINTS = 256, 2048
_ROWS_AT_ONCE = 16  # with intervals: their lattices then stay in the cache


class FamilyLaw(Law):
    """A member of a family. A subclass ties the family's kernels to the methods of a law."""

    params: Any  # a named tuple with ``loc`` and ``event_dims``, as ``over_batch`` takes it
    form: Form
    kernels: ModuleType  # its ``marginal`` takes the params
    is_conditional: bool  # else its hidden variable is cut off at 0, which needs less work

    @property
    def shape(self) -> Shape:
        return (*batch_shape(self.params), self.params.loc.shape[-1])

    def with_batch_rank(self, rank: int) -> Self:
        ranks = (rank + event_rank for event_rank in self.params.event_dims)
        return self.but(params=self.params._make(map(with_rank, self.params, ranks)))

    def member(self) -> Member:
        """One law in the engine's form."""
        raise NotImplementedError

    def terms(self) -> Terms:
        """What the row likelihood needs of one law."""
        return terms_of(self.member())

    def columns(self) -> "FamilyLaw":
        """The law of each column on its own, along a new last batch axis."""
        raise NotImplementedError

    def each(self, kernel: Callable[..., Any], *rows: Array, **static: Any) -> Any:
        """``kernel(params, *rows, **static)``, which takes one law, over all batch axes."""
        return _for_each(kernel, tuple(static.items()), self.params, *rows)

    def log_tails(self, y: Array) -> Sides:
        return self.columns().each(univariate.log_tails, y[..., None], extended=self.is_conditional)

    def quantile(self, log_mass: Array, sign: Array) -> Array:
        pairs = jnp.stack(jnp.broadcast_arrays(log_mass, sign), axis=-1)
        return self.columns().each(univariate.quantile, pairs, extended=self.is_conditional)

    def marginal(self, columns: tuple[int, ...]) -> Self:
        if namespace(*self.params) is np and len(self.shape) == 1:  # it then needs no compiler
            return self.but(params=self.kernels.marginal(self.params, columns))
        return self.but(params=self.each(self.kernels.marginal, columns=columns))

    def log_prob(self, cells: Cells) -> Array:
        return _log_prob(self, cells)

    def nodes(self, rank: int, paired: bool = False) -> tuple[AnyArray, AnyArray]:
        rule = (a.reshape(-1, *[1] * rank) for a in quadrature.RULES[paired])
        log_mass, sign, weights, _ = as_floats(*rule, self.params.loc)
        if not paired:  # in float32 the outer nodes have no weight, and may overflow
            return self.quantile(jnp.where(weights > 0, log_mass, -1.0), sign), weights
        first = self.marginal((0,)).quantile(log_mass, sign)
        second = self.conditional((0,), first).quantile(log_mass[:, None], sign[:, None])
        both = jnp.concatenate(jnp.broadcast_arrays(first, second), axis=-1)
        return lax.collapse(both, 0, 2), lax.collapse(weights * weights[:, None], 0, 2)

    def moment(self, order: int, center: AnyArray) -> AnyArray:
        """From the family's closed forms, by the binomial theorem."""
        gap = self.mean() - center
        if order == 1:
            return gap
        variance = self.variance()
        central = [1, 0, variance]
        central += [self.skewness() * variance**1.5] if order > 2 else []
        central += [(self.excess_kurtosis() + 3) * variance**2] if order > 3 else []
        return sum(math.comb(order, k) * own * gap ** (order - k) for k, own in enumerate(central))


@partial(jax.jit, static_argnums=(0, 1))
@on_any_mesh
@full_precision
def _for_each(kernel: Callable[..., Any], static: Any, params: Any, *rows: Array) -> Any:
    options = dict(static)
    group = options.pop("group", None)  # how many at a time, as in ``over_batch``
    return over_batch(partial(kernel, **options), params, *rows, group=group)


def conditioned(terms: Terms, extension: Array, log_mass: Array) -> Terms:
    """The terms of a law whose hidden variable is cut off at ``extension``, leaving this mass."""
    whitened = terms.slant @ inverse_factor(terms.whitener)
    offset = extension * jnp.sqrt(1 + whitened @ whitened)
    return terms._replace(offset=offset, constant=terms.constant - math.log(2) - log_mass)


def _block(y: Array) -> Block:
    return Block(y, jnp.ones_like(y[0]), y[:0])


def _censored_rows(form: Form, terms: Terms, cells: Cells, ends: Array) -> Array:
    """The log-likelihood of each row that has an interval. Others get a finite number.

    Rows are sorted by their number of intervals, so that each group does only the work it needs.
    """
    size, count = ends.shape[1:]
    counts = interval_counts(ends)
    order = jnp.argsort(-counts)
    width = min(_ROWS_AT_ONCE, count)
    groups = jnp.pad(order, (0, -count % width), mode="edge").reshape(-1, width)

    def with_slots(slots: int, ends: Array) -> Array:
        shift = jnp.zeros_like(ends[0, 0])
        block = with_intervals(_block(ends[0]), ends, slots, shift, two_sided=cells.two_sided)
        return row_log_prob(form._replace(points=_POINTS[slots > 1]), terms, block)

    routes: list[Callable[[Array], Array]] = [lambda ends: jnp.zeros_like(ends[0, 0])]
    routes += [partial(with_slots, slots) for slots in sorted({1, min(cells.intervals, size)})]

    @jax.checkpoint  # recomputing a lattice beats storing it
    def group(rows: Array) -> Array:
        return lax.switch(counts[rows[0]], routes, ends[..., rows])

    return lax.map(group, groups).ravel()[jnp.argsort(order)]


def _table(law: FamilyLaw, cells: Cells, lower: Array, upper: Array) -> Array:
    """The log-likelihood of rows of shape (rows, p), under one law."""
    terms = law.terms()
    ends = jnp.stack([lower.T, upper.T])
    nowhere = jnp.isinf(ends[0]) & (ends[0] == ends[1])
    ends = jnp.where(nowhere[None], 0.0, ends)  # infinities would spoil the gradient

    block = _block(ends[0])
    if cells.holes or cells.intervals:
        block = with_holes(_block(jnp.where(ends[0] == ends[1], ends[0], jnp.nan)))
    found = row_log_prob(law.form, terms, block)
    if cells.intervals and len(lower):
        censored = _censored_rows(law.form, terms, cells, ends)
        found = jnp.where(interval_counts(ends) > 0, censored, found)
    return jnp.where(nowhere.any(axis=0), -jnp.inf, found)


@jax.jit
@on_any_mesh
@full_precision
def _log_prob(law: FamilyLaw, cells: Cells) -> Array:
    *fields, lower, upper = as_floats(*law.params, *cells.ends)
    params = law.params._make(fields)
    shape = np.broadcast_shapes(law.shape, lower.shape, upper.shape)
    # Without its location, the law of a regression is the same for all rows.
    lower, upper, loc = (jnp.broadcast_to(a, shape) for a in (lower, upper, params.loc))
    ends = (lower - loc, upper - loc)
    params = params._replace(loc=jnp.zeros(shape[-1], loc.dtype))
    if math.prod(batch_shape(params)) == 1:
        rows = (end.reshape(-1, shape[-1]) for end in ends)
        return _table(law.but(params=unbatched(params)), cells, *rows).reshape(shape[:-1])

    def one_row(params: Any, lower: Array, upper: Array) -> Array:
        return _table(law.but(params=params), cells, lower[None], upper[None])[0]

    return over_batch(one_row, params, *ends, group=_ROWS_AT_ONCE if cells.intervals else None)
