"""The functions at the points of all cells, kept for the many residuals of an iteration."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ....runtime.arrays import AnyArray, in_jax, is_traced, namespace
from ....runtime.devices import is_eager
from .cell_map import Frames
from .space import CellFunctions, Space


class Tables(NamedTuple):
    """The cells of one group, on one axis, with the weights of `CellFunctions` on their `columns`.

    A flat cell, or one that fills up a chunk, is a copy of another with no volume. So a nonlinear
    term sees only states that occur.
    """

    columns: Int[AnyArray, "cells columns"]
    outer: Int[AnyArray, "cells corners"] | None
    x: Float[AnyArray, "cells points dim"]
    frames: Frames
    values: Float[AnyArray, "cells points columns"]
    rough: Float[AnyArray, "cells corners columns"] | None
    beyond: Float[AnyArray, "cells on_faces columns"] | None


def by_cell(tree: Any) -> Any:
    """With one axis in place of the chunks and their cells."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), tree)


def _tabulated(functions: CellFunctions, _: None, numbers: AnyArray) -> dict:
    chunk = functions.chunk
    beyond = None if chunk.partners is None else functions.beyond()
    found = enumerate([*functions.frames, functions.values, functions.rough(), beyond])
    return {f"{chunk.outer is None} {k}": (numbers, x) for k, x in found if x is not None}


def tables_of(space: Space, points: list[AnyArray], rough: bool) -> list[Tables]:
    """For each group of cells, whose `points` are where data are sampled."""
    groups, tables = space.layout.groups, []
    names = [[f"{group.outer is None} {k}" for k in range(5)] for group in groups]
    lengths = {k: group.cells.size for group, own in zip(groups, names, strict=True) for k in own}
    numbers = [np.arange(group.cells.size).reshape(group.cells.shape) for group in groups]
    sums = space.summed(_tabulated, lengths, None, numbers, rough)
    for group, own, x in zip(groups, names, points, strict=True):
        volume, inverse, *weights = (sums.pop(name, None) for name in own)
        is_real = group.signs.ravel() != 0
        copied = np.where(is_real, np.arange(len(is_real)), is_real.argmax())
        columns, outer, x = by_cell((group.columns, group.outer, x))
        table = Tables(columns, outer, x, Frames(volume, inverse), *weights)
        table = jax.tree.map(lambda x, rows=copied: namespace(x).asarray(x)[rows], table)
        tables.append(table._replace(frames=table.frames._replace(volume=volume)))
    # In JAX's memory a program takes them without a copy.
    return tables if is_traced(tables) or not is_eager() else in_jax(tables)
