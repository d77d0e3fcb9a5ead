"""Recognising the long cells of a stretched tensor grid, where the nearest nodes lie on a line."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..unisolvence import Offsets

# Cells count as long from this ratio of their sides.
_LONG = 1.5
# Coordinates that differ by less than this, next to the shortest side, are equal.
_EQUAL = 1e-6


class Cell(NamedTuple):
    """Orthonormal axes, as columns, and the sides along them over the shortest."""

    axes: Float[np.ndarray, "m dim dim"]
    sides: Float[np.ndarray, "m dim"]

    @property
    def long(self) -> Bool[np.ndarray, " m"]:
        return self.sides[:, -1] > 1

    def unstretched(self, x: Offsets) -> Offsets:
        """Coordinates in which the cell is a cube."""
        return x @ (self.axes / self.sides[:, None])

    def steps(self, x: Offsets) -> Float[np.ndarray, "m n"]:
        """The distance from the first node, in lines of the grid, which may be graded."""
        x = self.unstretched(x)
        order = np.argsort(x, axis=1)
        ordered, lines = np.take_along_axis(x, order, axis=1), np.zeros(x.shape)
        is_new = np.diff(ordered, axis=1, prepend=-np.inf) > _EQUAL
        np.put_along_axis(lines, order, np.cumsum(is_new, axis=1), axis=1)
        return np.linalg.norm(lines - lines[:, :1], axis=2)


def grid_cell(x: Offsets, curved: bool = False) -> Cell:
    """The cell at the origin, from the nodes round it. It is the unit cube, unless they lie on a
    tensor grid with long cells, which is not `curved`."""
    (count, pool, dim), rows = x.shape, np.arange(len(x))
    distances, rest = np.linalg.norm(x, axis=2), x.copy()
    axes, sides = np.zeros((count, dim, dim)), np.zeros((count, dim))
    for k in range(dim):
        # The nearest node at a right angle to the axes so far.
        square = np.linalg.norm(rest, axis=2) > (1 - _EQUAL**2) * distances
        lengths = np.where(square, distances, np.inf)
        sides[:, k] = lengths.min(axis=1)
        axes[..., k] = x[rows, lengths.argmin(axis=1)] / sides[:, [k]]
        rest -= (rest @ axes[..., [k]]) * axes[:, None, :, k]
    # On a grid most nodes share their coordinate along the last axis with others.
    steps = np.diff(np.sort((x @ axes[..., -1:])[..., 0], axis=1), axis=1)
    on_grid = (steps < _EQUAL * sides[:, :1]).sum(axis=1) > pool / 2
    long = (not curved) & on_grid & (sides[:, -1] > _LONG * sides[:, 0]) & (sides[:, -1] < np.inf)
    axes[~long], sides[~long] = np.eye(dim), 1
    return Cell(axes, sides / sides[:, :1])
