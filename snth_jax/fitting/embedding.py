"""Places a model inside a larger one of a standard shape, so that many fits share one program.

A search is compiled for the shapes of its arrays, and not for their values. Two rules make those
shapes repeat from fit to fit:

- A design is filled up to a round number of features with columns of zeros, whose coefficients
  are held at 0. So the numbers of covariates, levels, knots and lags seldom need a new program.
- A nested model, such as a straight fit within a curved one, keeps the parts that it lacks. They
  are held at the values at which they change nothing.

Held values have no gradient, so the larger model has the same likelihood and the same optimum.
Only the search sees it: points are embedded on their way in, and cut back on their way out.
But a mixture's paused run stays embedded, to go on in a later stage with the same parts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from snth_jax.engine import coordinates
from snth_jax.engine.points import Fields, Point
from snth_jax.engine.rows import Rows
from snth_jax.engine.runtime.blocks import SHARED_ROWS
from snth_jax.engine.settings import Options, Setting
from snth_jax.fitting.parts import registry
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.plan import Plan
from snth_jax.kernels.cells import Block
from snth_jax.special.arrays import on_host, round_size

# An optimiser's step costs the square of its coordinates. With so few, the rows still cost more.
_COEFFICIENT_BUDGET = 120

_Tree = TypeVar("_Tree")


def _for_points(change: Callable[[Point], Fields], tree: _Tree) -> _Tree:
    """Apply a function to the parts' values of every point in a pytree."""

    def is_point(node: object) -> bool:
        return isinstance(node, Point)

    def changed(node: Any) -> Any:
        return node._replace(values=change(node)) if is_point(node) else node

    return jax.tree.map(changed, tree, is_leaf=is_point)


@dataclass(frozen=True, eq=False)
class Embedding:
    """The larger model in which a plan's model is searched for."""

    plan: Plan

    @cached_property
    def _held(self) -> Fields:
        """The held values of the plan's own parts, in the shapes that its points have."""
        return self.plan.problem.engine_held.values

    @cached_property
    def _parts(self) -> tuple[Part, ...]:
        """The parts of the larger model, before their designs are filled up."""
        return registry.in_order([*self.plan.engine_parts, *self.plan.absent_parts])

    @cached_property
    def _rooms(self) -> dict[str, int]:
        """For each part that can take further features, how many it gets in all.

        The parts get their usual room, or equal shares of it if that would exceed the budget.
        A part with more features than that has their number rounded up.
        """
        data = self.plan.data
        widened = [part for part in self._parts if part.usual_room]
        usual_coefficients = len(data.names) * sum(part.usual_room for part in widened)
        share = min(_COEFFICIENT_BUDGET / usual_coefficients, 1)
        # On a long table, so many idle features would cost more than compiling does.
        if not self.plan.has_design or data.used_count > SHARED_ROWS:
            share = 0
        rooms = {}
        for part in widened:
            count = part.feature_count(self._held)
            granted = int(share * part.usual_room)
            rooms[part.name] = granted if count <= granted else round_size(count)
        return rooms

    @cached_property
    def _template(self) -> Fields:
        """The larger model's parameters, whose entries are neutral outside the plan's own model."""
        size = len(self.plan.data.names)
        template = dict(self._held)
        for part in self.plan.absent_parts:
            template |= part.neutral(size)
        for part in self._parts:
            if part.name in self._rooms:
                template |= part.zeros_with_room(self._rooms[part.name], size)
        return template

    def _own_entries(self, name: str) -> tuple[Any, ...]:
        """Index a parameter of the larger model where the plan's own model lies."""
        return ..., *(slice(length) for length in self._held[name].shape)

    def _filled(self, values: Fields, batch: tuple[int, ...] = ()) -> Fields:
        """Complete the values of the plan's own model, which may have leading ``batch`` axes."""
        filled = {}
        for name, blank in self._template.items():
            filled[name] = np.full(batch + blank.shape, blank, self.plan.problem.dtype)
            if name in self._held:
                filled[name][self._own_entries(name)] = values[name]
        return filled

    def points(self, tree: _Tree) -> _Tree:
        """Embed every point in a pytree."""
        return _for_points(lambda at: self._filled(at.values, at.log_shares.shape[:-1]), tree)

    def own_values(self, values: Fields) -> Fields:
        """Cut the larger model's values back to those of the plan's own."""
        return {name: values[name][self._own_entries(name)] for name in self._held}

    def own_points(self, tree: _Tree) -> _Tree:
        """Undo :meth:`points`."""
        return _for_points(lambda point: self.own_values(point.values), tree)

    def own_coordinates(self, point: Point) -> np.ndarray:
        """Say where each coordinate around a point of the plan's own model lies in the larger."""
        larger = self.points(point)
        positions = on_host(np.arange(coordinates.dimension(larger)), float)
        of_parts, of_members = coordinates.split(larger, positions)
        in_parts = [of_parts[name][self._own_entries(name)].ravel() for name in sorted(self._held)]
        return np.concatenate([*in_parts, of_members.ravel()]).astype(int)

    def cells(self, block: Block) -> Block:
        """Follow each part's features with the zeros that fill its room."""
        absent = {part.name for part in self.plan.absent_parts}
        positions, end = [], 0
        for part in reversed(self._parts):  # the order of the design
            count = 0 if part.name in absent else part.feature_count(self._held)
            end += count
            positions += [end] * (self._rooms.get(part.name, count) - count)
        if not positions:
            return block
        return block._replace(design=on_host(np.insert(block.design, positions, 0, axis=0)))

    def rows(self, points: int, ready_for_holes: bool = False) -> Rows:
        """Lay the plan's rows out as :meth:`Plan.laid_out` does, with the larger model's design."""
        cells, ends = self.plan.cells
        return self.plan.laid_out(self.cells(cells), ends, points, ready_for_holes)

    def setting(self, own: Setting) -> Setting:
        """Embed what the objective depends on besides its rows."""
        parts = tuple(
            part.with_room(self._rooms[part.name]) if part.name in self._rooms else part
            for part in self._parts
        )
        parts = jax.tree.map(lambda a: on_host(a, self.plan.problem.dtype), parts)
        return own._replace(parts=parts, held=own.held._replace(values=self._filled(self._held)))

    @property
    def options(self) -> Options:
        """The plan's options, for the larger model."""
        options = self.plan.options
        return options._replace(setting=self.setting(options.setting))
