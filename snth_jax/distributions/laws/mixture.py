"""A finite mixture, whose components lie along the first axis of one batched distribution.

The same class holds the few components of a fitted mixture, the hundreds of draws of a posterior,
and the lattice points over which a conditional distribution is averaged. So probabilities and
moments are computed for whole groups of components at once. Only a few methods, which build the
mixture, take it apart, or work in NumPy, visit the components one by one.

It offers the ``Law`` interface that all our distributions share. A ``Law`` is a pytree that holds a
batch of distributions of p columns, and its ``shape`` is the batch shape followed by p. Its
``at_index(i)`` indexes the leading axes of all its arrays, and ``but(field=value)`` returns a copy
with that field replaced. ``Cells`` holds rows of observations, as ``lower`` and ``upper`` limits of
shape (..., p), so a value may be exact, missing or censored.

If the components run "on the host", they take NumPy arrays and cannot be traced, and the mixture
then works in NumPy too. ``namespace(*arrays)`` picks ``numpy`` or ``jax.numpy`` to suit the arrays.
``on_any_mesh`` lets a compiled function take arrays that are sharded over several devices.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import field
from functools import cached_property, partial, reduce, wraps
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snth_jax.distributions.laws.base import STATIC, Cells, Law, Shape, Sides, pytree
from snth_jax.distributions.laws.discrete import snapped
from snth_jax.distributions.laws.keys import RowKey, uniform_choices
from snth_jax.distributions.laws.mapped import Mapped
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.meshes import on_any_mesh
from snth_jax.special.roots import mixture_quantile

# A sum over up to this many components is unrolled. More take one reduction, which compiles sooner.
_MOST_UNROLLED = 16

# Components are evaluated in groups that have about this many values. A compiled kernel expands
# each value into the nodes of an integral, so its groups are smaller.
_VALUES_ON_HOST = 1 << 18
_VALUES_IN_JAX = 1 << 14
_INTEGRAL_COST = 256  # about how many values one moment, or one rectangle's probability, needs

_Method = TypeVar("_Method", bound=Callable[..., object])
_Answer = TypeVar("_Answer")


def _jitted_unless_on_host(*static_positions: int) -> Callable[[_Method], _Method]:
    """Compile a method that loops over components. Without ``jit`` each call would compile anew.

    ``static_positions`` are its static arguments, where ``self`` has position 0.
    """

    def decorate(method: _Method) -> _Method:
        compiled = jax.jit(on_any_mesh(method), static_argnums=static_positions)

        @wraps(method)
        def dispatch(self: Law, *arguments: object) -> object:
            implementation = method if self.runs_on_host else compiled
            return implementation(self, *arguments)

        return cast(_Method, dispatch)

    return decorate


@pytree
class Mixture(Law):
    """Each row comes from one of the components, with probability exp(``log_shares``).

    Attributes:
        log_shares: The logarithms of the mixing proportions, of shape (..., components).
        members: The components, as one distribution whose arrays all have a first axis of
            components. After that axis, all its arrays have equally many batch axes.
        per_draw: In a posterior, how many consecutive components belong to each draw of the
            parameters. The draws must be equally weighted: the proportions of each must add up to
            1/(number of draws). With 0, the components are not grouped in this way.
    """

    log_shares: AnyArray
    members: Law
    per_draw: int = field(default=0, metadata=STATIC)

    @classmethod
    def of(cls, log_shares: AnyArray, laws: Sequence[Law], per_draw: int = 0) -> "Mixture":
        """Make the mixture of separate distributions, which are of one kind and one shape."""
        batch_rank = len(laws[0].shape) - 1
        template = laws[0].with_batch_rank(batch_rank)

        def stack(template_array: AnyArray, *arrays: AnyArray) -> AnyArray:
            return namespace(*arrays).stack(arrays).reshape(len(laws), *template_array.shape)

        return cls(log_shares, jax.tree.map(stack, template, *laws), per_draw)

    @property
    def member_count(self) -> int:
        """The number of components."""
        return int(self.log_shares.shape[-1])

    @cached_property
    def shape(self) -> Shape:
        shares_batch = self.log_shares.shape[:-1]
        return np.broadcast_shapes((*shares_batch, 1), self.members.shape[1:])

    @property
    def is_sampled(self) -> bool:
        """Whether each component is a set of weighted random points, and not given by formulas."""
        return self.members.is_sampled

    @property
    def runs_on_host(self) -> bool:
        return self.members.runs_on_host

    @property
    def _first_component(self) -> Law:
        """The first component at the first batch index, to read what all have in common."""
        leading_rank = len(self.members.shape) - 1
        return self.members.at_index((0,) * leading_rank)

    @property
    def bounds(self) -> Sides:
        """The lower and the upper bound of each column's support, which all components share."""
        return self._first_component.bounds

    def components(self) -> tuple[AnyArray, tuple[Law, ...]]:
        """Return the log-proportions, and each component as a distribution of its own."""
        return self.log_shares, tuple(map(self.members.at_index, range(self.member_count)))

    def stacked(self) -> tuple[AnyArray, Law]:
        """Return the log-proportions, and the components as one batch."""
        return self.log_shares, self.members

    # Evaluating the components.

    def members_for(self, shape: Shape) -> Law:
        """Return the components, with the axes needed to broadcast against values of this shape.

        The axis of components stays first, and new axes of length 1 are inserted after it.
        """
        new_axis_count = max(len(shape), len(self.shape)) + 1 - len(self.members.shape)
        if not new_axis_count:
            return self.members
        return self.members.at_index((slice(None), *[None] * new_axis_count))

    def _by_component(
        self, function: Callable[[Law], _Answer], inputs: object = None, cost: int = 1
    ) -> _Answer:
        """Apply a function to every component, and stack the results along a new last axis.

        The components are taken in groups that fit in memory. To size those, ``inputs`` holds the
        arrays of shape (..., p) that the function reads, and ``cost`` says how many intermediate
        values it needs for each of their entries.
        """
        shape = np.broadcast_shapes(self.shape, *map(np.shape, jax.tree.leaves(inputs)))
        values_per_component = max(math.prod(shape), 1) * cost
        if not self.runs_on_host:
            group_size = _largest_divisor(self.member_count, _VALUES_IN_JAX // values_per_component)
            batch_size = group_size if group_size > 1 else None
            answers = lax.map(function, self.members, batch_size=batch_size)
            return jax.tree.map(lambda answer: jnp.moveaxis(answer, 0, -1), answers)

        components = self.members_for(shape)
        group_size = max(_VALUES_ON_HOST // values_per_component, 1)
        by_group = [
            function(components.at_index(slice(first, first + group_size)))
            for first in range(0, self.member_count, group_size)
        ]
        return jax.tree.map(lambda *groups: np.moveaxis(np.concatenate(groups), 0, -1), *by_group)

    def _average(self, values: AnyArray, event_rank: int) -> AnyArray:
        """Average ``values`` over their last axis, of components, with the mixing proportions.

        One component's value has ``event_rank`` axes: 0 for a number, 1 for a vector, and so on.
        """
        xp = namespace(self.log_shares)
        event_axes = tuple(range(-1 - event_rank, -1))
        shares = xp.expand_dims(xp.exp(self.log_shares), event_axes)
        return (values * shares).sum(axis=-1)

    # Probabilities.

    def _log_joint(self, cells: Cells) -> AnyArray:
        """Return log(proportion × likelihood of the row), with shape (..., components)."""
        log_likelihoods = self._by_component(lambda component: component.log_prob(cells), cells)
        return log_likelihoods + self.log_shares

    @_jitted_unless_on_host()
    def log_prob(self, cells: Cells) -> AnyArray:
        return _log_sum(self._log_joint(cells))

    @_jitted_unless_on_host()
    def log_membership(self, cells: Cells) -> AnyArray:
        """Return the log-probability that each row came from each component, along a last axis.

        In a posterior, Bayes' rule is applied only among the components of each draw, and every
        draw keeps the total probability 1/(number of draws). If the row was part of the data, the
        posterior has already taken it into account, so the draws must not be reweighted again. For
        a new row this is an approximation, which neglects what one row says about the parameters.
        """
        if self.per_draw == 1:  # each draw has one component, so no proportion changes
            rows_shape = np.broadcast_shapes(self.shape, cells.lower.shape)[:-1]
            return np.broadcast_to(self.log_shares, (*rows_shape, self.member_count))
        log_joint = self._log_joint(cells)
        per_draw = self.per_draw or self.member_count  # ungrouped components count as one draw
        draw_count = self.member_count // per_draw
        by_draw = log_joint.reshape(*log_joint.shape[:-1], draw_count, per_draw)
        within_draw = by_draw - _log_sum(by_draw)[..., None]
        return within_draw.reshape(log_joint.shape) - math.log(draw_count)

    @_jitted_unless_on_host()
    def log_tails(self, y: AnyArray) -> Sides:
        """Return log P(Y ≤ y) and log P(Y > y) under each column's marginal distribution."""
        log_cdf, log_sf = self._by_component(lambda component: component.log_tails(y), y)
        log_shares = self.log_shares[..., None, :]
        return _log_sum(log_cdf + log_shares), _log_sum(log_sf + log_shares)

    @_jitted_unless_on_host(3)
    def box(self, lower: AnyArray | None, upper: AnyArray | None, effort: float) -> AnyArray:
        """Return P(lower < Y ≤ upper in every column). None leaves that side unbounded.

        ``effort`` multiplies the number of integration points.
        """
        probabilities = self._by_component(
            lambda component: component.box(lower, upper, effort), (lower, upper), _INTEGRAL_COST
        )
        return self._average(probabilities, event_rank=0)

    def solve_for_quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        """Find each column's quantile y by a root search, which gives no derivatives.

        Where ``sign`` is 1, y solves log P(Y ≤ y) = ``log_mass``. Where it is −1, y solves
        log P(Y > y) = ``log_mass``. The root lies between the components' own quantiles.
        """
        bracket = self._by_component(
            lambda component: component.quantile(log_mass, sign), (log_mass, sign)
        )
        xp = namespace(bracket)
        shape = np.broadcast_shapes(bracket.shape, (*self.shape, 1))
        bracket = xp.moveaxis(xp.broadcast_to(bracket, shape), -1, 0)
        # Conditioning on values that are impossible under every component makes the proportions
        # NaN. The quantiles are then NaN too.
        bracket = xp.where(xp.isnan(self.log_shares[..., :1]), np.nan, bracket)
        return mixture_quantile(self.log_tails, bracket, log_mass, sign)

    def quantile(self, log_mass: AnyArray, sign: AnyArray) -> AnyArray:
        """Return each column's value with this log-probability below (sign 1) or above it (−1)."""
        solve = Mixture.solve_for_quantile if self.runs_on_host else _differentiable_quantile
        roots = solve(self, log_mass, sign)
        if not isinstance(self.members, Mapped):
            return roots
        # ``Mapped`` components have transformed columns, which may be discrete. There the search
        # ends near a jump of the cdf, so ``snapped`` moves the root onto that discrete value.
        transformations = cast(Mapped, self._first_component).maps
        return snapped(transformations, roots)

    # Draws.

    def chosen(self, key: Array | RowKey, shape: Shape) -> AnyArray:
        """Return the component of each of the draws that :meth:`sample` makes with this key."""
        shares = namespace(self.log_shares).exp(self.log_shares)
        cut_points = shares.cumsum(axis=-1)[..., :-1]
        uniforms = uniform_choices(key, shape)  # independent of the components' draws with this key
        return (uniforms[..., None] > cut_points).sum(axis=-1)

    def sample(self, key: Array | RowKey, shape: Shape) -> AnyArray:
        """Return draws of shape ``shape + (p,)``, where ``shape`` ends with the batch shape.

        Components that run on the host take a ``RowKey`` in place of a JAX key. It is a seed under
        which a row's random numbers depend only on that row's position in its table.
        """
        chosen = self.chosen(key, shape)
        if not isinstance(key, RowKey):
            return _draws_in_jax(self.members, chosen, key)
        # Every component draws all rows. They may share the key, since each row keeps one draw.
        _, components = self.components()
        draws = np.array([component.sample(key, shape) for component in components])
        return np.take_along_axis(draws, cast(np.ndarray, chosen)[None, ..., None], 0)[0]

    # Related distributions.

    def marginal(self, columns: tuple[int, ...]) -> "Mixture":
        """Return the mixture of the components' marginal distributions of these columns."""
        is_numpy = namespace(*jax.tree.leaves(self.members)) is np
        # An unbatched NumPy component gives its marginal without compiling anything.
        if is_numpy and len(self.members.shape) == 2:
            _, components = self.components()
            marginals = [component.marginal(columns) for component in components]
            return Mixture.of(self.log_shares, marginals, self.per_draw)
        return self.but(members=self.members.marginal(columns))

    def conditional(self, columns: tuple[int, ...], values: AnyArray) -> "Mixture":
        """Return the distribution of the other columns, given that these have these values.

        ``values`` has shape (..., len(columns)). Each component is conditioned on them, and the
        proportions become the probabilities of membership.
        """
        components = self.members_for(values.shape).conditional(columns, values)
        log_shares = self.marginal(columns).log_membership(Cells(values))
        return self.but(log_shares=log_shares, members=components)

    def given(self, cells: Cells) -> "Mixture":
        """Condition on each row's observed values, which may be in other columns in each row.

        Unlike that of :meth:`conditional`, the result therefore keeps all the columns.
        """
        components = self.members_for(cells.lower.shape).given(cells)
        return self.but(log_shares=self.log_membership(cells), members=components)

    # Moments.

    @_jitted_unless_on_host()
    def tail_indices(self) -> Sides:
        """Return each column's left and right tail index, which are the heaviest component's.

        A tail index is the order from which that tail makes the moments diverge.
        """
        left, right = self._by_component(lambda component: component.tail_indices())
        return left.min(axis=-1), right.min(axis=-1)

    def nodes(self, rank: int, paired: bool = False) -> tuple[AnyArray, AnyArray]:
        """Return a quadrature rule, so that E f(Y) ≈ Σ weights·f(values) over the first axis.

        It joins the components' rules, and multiplies their weights by the proportions.

        Args:
            rank: How many axes follow the first in the results: batch axes, and then the columns.
                It is at least ``len(self.shape)``.
            paired: If false, the rule serves functions of one column at a time. If true, there must
                be two columns, and it also serves functions of both, such as their product.
        """
        # These broadcast to the shape (nodes, components, ..., p).
        values, weights = self.members_for((1,) * rank).nodes(rank + 1, paired)
        xp = namespace(self.log_shares, values)
        new_axes = tuple(range(rank - self.log_shares.ndim))
        shares = xp.expand_dims(xp.exp(self.log_shares), new_axes)
        weights = weights * xp.moveaxis(shares, -1, 0)[..., None]
        # The axes of nodes and of components are merged into one.
        return values.reshape(-1, *values.shape[2:]), weights.reshape(-1, *weights.shape[2:])

    @_jitted_unless_on_host(1)
    def moment(self, order: int, center: AnyArray) -> AnyArray:
        """Return E(Y − center)^order in each column, as the average over the components."""
        moments = self._by_component(
            lambda component: component.moment(order, center), center, _INTEGRAL_COST
        )
        return self._average(moments, event_rank=1)

    @_jitted_unless_on_host()
    def covariance(self) -> AnyArray:
        """Return the covariance matrix, as the sum of those within and between the components."""
        means = self._by_component(lambda component: component.mean(), cost=_INTEGRAL_COST)
        deviations = means - self.mean()[..., None]
        between = deviations[..., None, :] * deviations[..., None, :, :]
        within = self._by_component(
            lambda component: component.covariance(), cost=_INTEGRAL_COST**2
        )
        return self._average(within + between, event_rank=2)


def _log_sum(terms: AnyArray) -> AnyArray:
    """Return log Σ exp(terms) over the last axis."""
    if namespace(terms) is np:
        return np.logaddexp.reduce(terms, axis=-1)
    if terms.shape[-1] > _MOST_UNROLLED:
        return jax.nn.logsumexp(terms, axis=-1)
    return reduce(jnp.logaddexp, jnp.moveaxis(terms, -1, 0))


def _largest_divisor(count: int, most: int) -> int:
    """Return the largest divisor of ``count`` that is at most ``most``, or else 1.

    With any other group size, ``lax.map`` would compile the function again for the remainder.
    """
    largest_size = max(min(most, count), 1)
    return max(size for size in range(1, largest_size + 1) if count % size == 0)


@jax.jit
def _draws_in_jax(components: Law, chosen: Array, key: Array) -> Array:
    """Draw one row for each component index in ``chosen``, giving the shape (*chosen.shape, p).

    ``components`` has shape (components, *batch, p), and the last axes of ``chosen`` are ``batch``.
    """
    batch_rank = len(components.shape) - 2
    batch_indices = np.indices(chosen.shape, sparse=True)[chosen.ndim - batch_rank :]

    def draw(draw_key: Array, component_index: Array, *batch_index: Array) -> Array:
        def pick(array: Array) -> Array:
            # This takes one parameter of the chosen component. The modulo broadcasts a batch axis
            # of length 1, by turning every index along it into 0.
            axes = zip(batch_index, array.shape[1:], strict=False)
            wrapped_index = (index % length for index, length in axes)
            return array[component_index, *wrapped_index]

        return cast(Array, jax.tree.map(pick, components).sample(draw_key, ()))

    flat_indices = [jnp.broadcast_to(index, chosen.shape).ravel() for index in batch_indices]
    draw_keys = jax.random.split(key, chosen.size)
    draws = jax.vmap(draw)(draw_keys, chosen.ravel(), *flat_indices)
    return draws.reshape(*chosen.shape, components.shape[-1])


@jax.jit
@on_any_mesh
def _differentiable_quantile(law: Mixture, log_mass: Array, sign: Array) -> Array:
    """Solve for the quantile, and give it derivatives by the implicit function theorem."""
    fixed_law, fixed_log_mass = lax.stop_gradient((law, log_mass))
    root = fixed_law.solve_for_quantile(fixed_log_mass, sign)
    finite_root = jnp.where(jnp.isfinite(root), root, 0.0)

    def residual(mixture: Mixture, y: Array) -> Array:
        """Return what is 0 at the quantile. An infinite root gets the harmless equation y = 0."""
        log_tail = jnp.where(sign > 0, *mixture.log_tails(y))
        return jnp.where(jnp.isfinite(root), log_tail - log_mass, y)

    _, slope = jax.jvp(partial(residual, fixed_law), (finite_root,), (jnp.ones_like(root),))
    slope = jnp.where(slope == 0, jnp.inf, slope)  # the cdf is flat beside a point mass
    residual_at_root = residual(law, finite_root)
    # The step's value is 0, so the root stays as it is. But subtracting it gives the root the
    # derivative −(∂residual/∂parameters)/(∂residual/∂y).
    step = (residual_at_root - lax.stop_gradient(residual_at_root)) / lax.stop_gradient(slope)
    return cast(Array, root) - step
