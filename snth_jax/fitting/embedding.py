"""Places a model inside a larger one of a standard shape, so that many fits share one program.

The optimiser is compiled into a *program* for the shapes of its arrays, and not for their values.
Those shapes come from the model's *parts*, the fitted transformations such as slopes and splines,
and from each part's *features*, the columns of its design. Two rules make the shapes repeat:

- A design is padded to a round number of features with columns of zeros, whose coefficients are
  held at 0. So the numbers of covariates, levels, knots and lags seldom need a new program.
- A nested model, such as a linear fit within one with splines, keeps the parts that it lacks. They
  are held at their neutral values, at which they change nothing.

Held values have no gradient, so the larger model has the same likelihood and the same optimum.
Only the optimiser sees it: a ``Point``, which holds all the parameters, is padded on its way in and
cut back on its way out. But a mixture's paused run stays padded, to go on in a later stage.

The plan's *own* model is the one that the user asked for, without any padding. A part's *values*
are its parameters, as a dict of arrays by name (``Fields``).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import TypeVar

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

# The most coefficients to which a model is padded as a matter of course. An optimiser's step costs
# the square of its coordinates, but with so few the rows still cost more.
_COEFFICIENT_BUDGET = 120

_Tree = TypeVar("_Tree")


def _with_new_values(new_values: Callable[[Point], Fields], tree: _Tree) -> _Tree:
    """Replace the parts' values in every point of a pytree by a function of that point."""

    def is_point(node: object) -> bool:
        return isinstance(node, Point)

    def changed(node: object) -> object:
        return node._replace(values=new_values(node)) if isinstance(node, Point) else node

    return jax.tree.map(changed, tree, is_leaf=is_point)


@dataclass(frozen=True, eq=False)
class Embedding:
    """The larger model in which a plan's own model is optimised, with conversions both ways."""

    plan: Plan  # the table, the plan's own model, and the choices of how to fit it

    @cached_property
    def _held(self) -> Fields:
        """The held values of the plan's own parts, in their unpadded shapes; NaN where free."""
        return self.plan.problem.engine_held.values

    @cached_property
    def _parts(self) -> tuple[Part, ...]:
        """The parts of the larger model, before their designs are padded."""
        # The plan's own parts and those that it lacks, sorted from the family towards the data.
        return registry.in_order([*self.plan.engine_parts, *self.plan.absent_parts])

    @cached_property
    def _padded_counts(self) -> dict[str, int]:
        """For each part whose design can be padded, its number of features after padding.

        A part's ``usual_room`` is its standard number of features, or 0 if it is never padded. Each
        part gets that many, or all get the same share of theirs if that would exceed the budget. A
        part that has more features has their number rounded up, by less than a quarter.
        """
        data = self.plan.data
        paddable = [part for part in self._parts if part.usual_room]
        usual_coefficients = len(data.names) * sum(part.usual_room for part in paddable)
        share = min(_COEFFICIENT_BUDGET / usual_coefficients, 1)
        # Without covariates there is no design to pad. On a long table, with over `SHARED_ROWS`
        # rows, so many idle features would cost more than compiling does.
        if not self.plan.has_design or data.used_count > SHARED_ROWS:
            share = 0
        padded_counts = {}
        for part in paddable:
            count = part.feature_count(self._held)
            granted = int(share * part.usual_room)
            padded_counts[part.name] = granted if count <= granted else round_size(count)
        return padded_counts

    @cached_property
    def _template(self) -> Fields:
        """The larger model's parameters, whose entries are neutral outside the plan's own model."""
        size = len(self.plan.data.names)
        template = dict(self._held)
        for part in self.plan.absent_parts:
            template |= part.neutral(size)
        # A part that is padded gets coefficients of 0, in its padded shape.
        for part in self._parts:
            if part.name in self._padded_counts:
                template |= part.zeros_with_room(self._padded_counts[part.name], size)
        return template

    def _own_entries(self, name: str) -> tuple[EllipsisType | slice, ...]:
        """Return the index at which the plan's own entries lie in a padded parameter."""
        return ..., *(slice(length) for length in self._held[name].shape)

    def _padded(self, values: Fields, batch: tuple[int, ...] = ()) -> Fields:
        """Pad the values of the plan's own parts, which may have leading ``batch`` axes."""
        padded: Fields = {}
        for name, blank in self._template.items():
            array = np.full(batch + blank.shape, blank, self.plan.problem.dtype)
            if name in self._held:
                array[self._own_entries(name)] = values[name]
            padded[name] = array
        return padded

    def points(self, tree: _Tree) -> _Tree:
        """Pad every point in a pytree to the larger model."""

        # A point's log proportions have shape (*batch, components).
        def padded_values(point: Point) -> Fields:
            return self._padded(point.values, batch=point.log_shares.shape[:-1])

        return _with_new_values(padded_values, tree)

    def own_values(self, values: Fields) -> Fields:
        """Cut the values of the larger model's parts back to those of the plan's own model."""
        return {name: values[name][self._own_entries(name)] for name in self._held}

    def own_points(self, tree: _Tree) -> _Tree:
        """Cut every point in a pytree back to the plan's own model: undo :meth:`points`."""
        return _with_new_values(lambda point: self.own_values(point.values), tree)

    def own_coordinates(self, point: Point) -> np.ndarray:
        """Return where each of the optimiser's coordinates for a point lies after padding.

        The optimiser moves one flat vector: the parts' parameters in order of their names, and then
        those of the distribution's components. The result indexes the larger model's vector.
        """
        padded_point = self.points(point)
        positions = on_host(np.arange(coordinates.dimension(padded_point)), float)
        # Give the positions the shapes of the parameters that they stand for.
        of_parts, of_components = coordinates.split(padded_point, positions)
        of_own_parts = [
            of_parts[name][self._own_entries(name)].ravel() for name in sorted(self._held)
        ]
        return np.concatenate([*of_own_parts, of_components.ravel()]).astype(int)

    def cells(self, block: Block) -> Block:
        """Return a block of rows whose design has each part's features followed by its padding.

        A block holds rows along its last axis, so its design has shape (features, rows).
        """
        absent = {part.name for part in self.plan.absent_parts}
        insert_before = []  # a position in the unpadded design, for each feature of zeros
        end = 0
        for part in reversed(self._parts):  # the order of the design
            count = 0 if part.name in absent else part.feature_count(self._held)
            end += count
            padding = self._padded_counts.get(part.name, count) - count
            insert_before += [end] * padding
        if not insert_before:
            return block
        return block._replace(design=on_host(np.insert(block.design, insert_before, 0, axis=0)))

    def rows(self, points: int, ready_for_holes: bool = False) -> Rows:
        """Arrange the plan's rows, with the padded design, in the blocks that a program takes.

        ``points`` is the size of the lattice rule that integrates over censored values. With
        ``ready_for_holes``, the layout allows for missing values even if the table has none.
        """
        block, ends = self.plan.cells  # the standardised rows, and the limits of any intervals
        return self.plan.laid_out(self.cells(block), ends, points, ready_for_holes)

    def setting(self, unpadded: Setting) -> Setting:
        """Return the objective's setting with the larger model's parts and held values.

        A setting is all that the objective depends on besides the rows and the free parameters.
        """
        counts = self._padded_counts
        parts = tuple(
            part.with_room(counts[part.name]) if part.name in counts else part
            for part in self._parts
        )
        # `on_host` converts to a NumPy array.
        parts = jax.tree.map(lambda array: on_host(array, self.plan.problem.dtype), parts)
        held = unpadded.held._replace(values=self._padded(self._held))
        return unpadded._replace(parts=parts, held=held)

    @property
    def options(self) -> Options:
        """The plan's options for the optimiser, converted to the larger model."""
        options = self.plan.options
        return options._replace(setting=self.setting(options.setting))
