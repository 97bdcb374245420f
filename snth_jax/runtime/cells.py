"""Functions of one-component laws, cell by cell, so that one program serves any table."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from snth_jax.runtime.chunks import in_chunks


def _on_cells(function: Callable[..., Any], _: None, cells: tuple[Any, ...]) -> Any:
    return function(*cells)


def each_cell(
    function: Callable[..., Any],
    laws: Any,
    dims: Sequence[int],
    tables: Sequence[Any],
    cost: int,
    where: np.ndarray | None = None,
) -> Any:
    """``function(law, *values)`` for each cell of the tables, or only ``where`` it is wanted.

    The batch axes of ``laws``, whose fields have ``dims`` event axes, broadcast with the tables.
    """
    where = np.ones(np.shape(tables[0]), bool) if where is None else where
    shape = where.shape
    fields = (np.broadcast_to(a, shape + (1,) * d)[where] for a, d in zip(laws, dims, strict=True))
    cells = laws._make(fields), *(np.broadcast_to(table, shape)[where] for table in tables)

    def placed(values: np.ndarray) -> np.ndarray:
        table = np.full(shape, np.nan)
        table[where] = values
        return table

    return jax.tree.map(placed, in_chunks(_on_cells, function, None, cells, cost))
