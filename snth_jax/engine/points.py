"""The values that a search moves: members of a family, their shares, and the parts' values."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from snth_jax.kernels.members import Member, Members
from snth_jax.special.arrays import AnyArray, namespace
from snth_jax.special.shapes import Scalar, Vector

Fields = dict[str, AnyArray]  # arrays by the names of their parameters


class Point(NamedTuple):
    """All the parameters of a model, in standardised units. A single law has one member.

    A mixture may have spare members after its own, so that one program serves several counts of
    components. Their share is 0, and they never move.
    """

    log_shares: Array
    members: Members
    values: Fields  # of the parts, which all members share

    @property
    def is_mixture(self) -> bool:
        """Whether it has room for several members."""
        return len(self.log_shares) > 1

    @property
    def in_use(self) -> Array:
        """Which members are not spare ones."""
        return self.log_shares != -np.inf

    @property
    def edge_strength(self) -> Scalar:
        """α*² of a single law. It is 0 for a mixture, whose penalties rule out an edge."""
        return self.member(0).strength * (not self.is_mixture)

    @property
    def middle(self) -> Vector:
        """The mean of its members' middles."""
        shares = namespace(self.log_shares).exp(self.log_shares)
        each = [self.member(k).middle for k in range(len(shares))]
        return (shares[:, None] * namespace(*each).stack(each)).sum(axis=0)

    def member(self, index: Any) -> Member:
        """One of the members."""
        return taken(self.members, index)

    def each(self) -> list["Point"]:
        """On the host: every member in use as a single law, under the same parts."""
        return [alone(self.member(k), self.values) for k in np.flatnonzero(self.in_use)]


Points = Annotated[Point, "along a leading axis"]


def taken(tree: Any, index: Any) -> Any:
    """Index the leading axis of every array in a pytree."""
    return jax.tree.map(lambda a: a[index], tree)


def stacked(trees: Sequence[Any]) -> Any:
    """On the host: join like pytrees along a new leading axis."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def alone(member: Member, values: Fields) -> Point:
    """Make the point of a single law."""
    return Point(namespace(*member).zeros(1, member.loc.dtype), taken(member, None), values)


def each_alone(members: Members, values: Fields) -> Points:
    """Make a single law of each of several members. The ``values`` have the same leading axis."""
    log_shares = namespace(*members).zeros_like(members.loc[:, :1])
    return Point(log_shares, taken(members, np.s_[:, None]), values)


def for_members(function: Callable[..., Any], *arguments: Any) -> Any:
    """Map a function over the leading axis. A lone member skips ``vmap``, which is slower."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return taken(function(*taken(arguments, 0)), None)
