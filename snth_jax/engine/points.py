"""A point in a model's parameter space, as the optimiser sees it, and helpers for such pytrees.

Every model is treated as a mixture, and a single distribution is one with a single component.
A component is a ``Member``: the skew-normal density 2·φ(u; Ω)·Φ(slant·u) in p columns, given heavy
tails and shifted. It holds ``loc`` (p,), the ``tail`` parameters, the Cholesky ``factor`` (p, p) of
the scale matrix Ω, and the ``slant`` (p,). In ``Members``, each has one more leading axis.

A *part* is a fitted transformation of the data, such as a regression on covariates. *Standardised
units* are those of the centred and scaled columns. The *host* is plain Python and NumPy, outside
compiled code. ``namespace`` returns NumPy for NumPy arrays, and ``jax.numpy`` otherwise.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from snth_jax.kernels.members import Member, Members
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.shapes import Scalar, Vector

Fields = dict[str, AnyArray]  # arrays by the names of their parameters

_Tree = TypeVar("_Tree")


class Point(NamedTuple):
    """All the parameters of a model, in standardised units.

    A mixture may be padded with spare components after its real ones, so that one compiled program
    serves several numbers of components. Their proportion is 0, and they never move.
    """

    log_shares: Array  # the logs of the mixing proportions, of shape (components,)
    members: Members  # the components, along a leading axis
    values: Fields  # the parts' parameters, which all components share

    @property
    def is_mixture(self) -> bool:
        """Whether there is more than one component, counting the spare ones."""
        return len(self.log_shares) > 1

    @property
    def in_use(self) -> Array:
        """A mask that is true for the real components and false for the spare ones."""
        return self.log_shares != -np.inf

    @property
    def edge_strength(self) -> Scalar:
        """α*² = slantᵀ·Ω·slant, the overall skewness, by which a diverging slant is recognised.

        It is defined as 0 for a mixture, whose penalties keep every slant finite.
        """
        return self.member(0).strength * (not self.is_mixture)

    @property
    def middle(self) -> Vector:
        """The mean that the mixture would have without heavy tails, of shape (columns,)."""
        shares = namespace(self.log_shares).exp(self.log_shares)
        middles = [self.member(k).middle for k in range(len(shares))]
        return (shares[:, None] * namespace(*middles).stack(middles)).sum(axis=0)

    def member(self, index: int | np.integer | AnyArray) -> Member:
        """Return the component at this position."""
        return taken(self.members, index)

    def each(self) -> list["Point"]:
        """Return each real component as a single distribution with the same parts, on the host."""
        return [alone(self.member(k), self.values) for k in np.flatnonzero(self.in_use)]


Points = Annotated[Point, "along a leading axis"]


def taken(tree: _Tree, index: object) -> _Tree:
    """Return the pytree with each array replaced by ``array[index]``.

    An integer picks one item of a batch, and ``None`` makes a batch of one.
    """
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees: Sequence[object]) -> Any:
    """Stack pytrees of one structure along a new leading axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def alone(member: Member, values: Fields) -> Point:
    """Return the point of a single distribution, given its one component and the parts' values."""
    log_shares = namespace(*member).zeros(1, member.loc.dtype)
    return Point(log_shares, taken(member, None), values)


def each_alone(members: Members, values: Fields) -> Points:
    """Return a batch of single distributions, one for each of the components.

    The arrays in ``values`` have the same leading axis as the ``members``.
    """
    log_shares = namespace(*members).zeros_like(members.loc[:, :1])
    return Point(log_shares, taken(members, np.s_[:, None]), values)


def for_members(function: Callable[..., _Tree], *arguments: object) -> _Tree:
    """Map a function over the arguments' leading axis of components.

    A single component is passed to the function directly, because ``vmap`` is slower.
    """
    component_count = len(jax.tree.leaves(arguments)[0])
    if component_count > 1:
        return jax.vmap(function)(*arguments)
    result = function(*taken(arguments, 0))
    return taken(result, None)
