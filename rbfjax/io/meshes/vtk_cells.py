"""VTK's cells, from the lists of points that all its formats have."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import HostNodes
from .cell_arrays import CellArrays, named
from .contents import CUT_SHORT, Block, Contents, Unreadable, by_value, polygon_fans

# The types of the lists in POLYDATA, in the order in which its cell arrays count them.
VERTICES, LINES, POLYGONS, STRIPS = 2, 4, 7, 6
_KINDS = {
    "vertex": (1, VERTICES),
    "line": (3, LINES, 21, 35, 68),
    "triangle": (5, STRIPS, 22, 34, 69),
    "polygon": (POLYGONS,),
    "quad": (8, 9, 23, 28, 30, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 33, 72),
    "wedge": (13, 26, 31, 32, 73),
    "pyramid": (14, 27, 37),
}
_KIND_OF = {number: kind for kind, numbers in _KINDS.items() for number in numbers}
# Pixels and voxels count their corners row by row.
_ROW_BY_ROW = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
# The points of each cell in a chain or a strip.
_WINDOWS = {VERTICES: 1, LINES: 2, STRIPS: 3}
_LAGRANGE_HEXAHEDRON = 72
_UNREAD = {15: "pentagonal prism", 16: "hexagonal prism", 41: "convex point set", 42: "polyhedron"}
_UNREAD |= dict.fromkeys(range(75, 82), "Bézier")


class Grid(NamedTuple):
    """Cell i has the points `connectivity`[offsets[i] : offsets[i + 1]]."""

    points: HostNodes
    types: np.ndarray
    offsets: np.ndarray
    connectivity: np.ndarray
    arrays: dict[str, np.ndarray]

    @staticmethod
    def joined(grids: list["Grid"], share_points: bool = False) -> "Grid":
        """With the arrays that all of them have."""
        starts = np.cumsum([0, *(0 if share_points else len(grid.points) for grid in grids)])
        shifted = [grid.connectivity + start for grid, start in zip(grids, starts, strict=False)]
        if any(len(grid.connectivity) != grid.offsets[-1] for grid in grids):
            raise Unreadable(CUT_SHORT)
        with_cells = [grid for grid in grids if len(grid.types)]
        keys = [k for grid in with_cells[:1] for k in grid.arrays]
        return Grid(
            np.concatenate([grid.points for grid in grids[: 1 if share_points else None]]),
            np.concatenate([grid.types for grid in grids]),
            np.cumsum(np.concatenate([[0], *(np.diff(grid.offsets) for grid in grids)])),
            np.concatenate(shifted),
            {
                key: np.concatenate([grid.arrays[key] for grid in with_cells])
                for key in keys
                if all(key in grid.arrays for grid in with_cells)
            },
        )

    def _with_last_edges_in_order(self, block: Block, on_edges: np.ndarray) -> Block:
        """VTK 9 exchanged the last two, and a legacy file does not say which way it has them."""
        middles = self.points[block.corners[:, [2, 6]]].mean(axis=1, keepdims=True)
        gaps = np.linalg.norm(self.points[on_edges[:, -2:]].mean(axis=2) - middles, axis=2).sum(
            axis=0
        )
        return block._replace(on_edges=on_edges[:, [*range(10), *(10 + gaps.argsort())]])

    def _blocks(self) -> Iterator[tuple[Block, np.ndarray]]:
        """Each with the cell that each of its rows comes from."""
        lengths = np.diff(self.offsets)
        groups = [rows for _, rows in by_value(self.types.astype(np.int64) << 32 | lengths)]
        for rows in sorted(groups, key=lambda rows: rows[0]):
            if (number := int(self.types[rows[0]])) == 0:  # An empty cell
                continue
            if number not in _KIND_OF:
                what = _UNREAD.get(number, f"VTK's type {number} of")
                raise Unreadable(f"has {what} cells. Export triangles or tetrahedra.")
            points = self.connectivity[self.offsets[rows, None] + np.arange(lengths[rows].max())]
            if number in _WINDOWS:
                points = np.lib.stride_tricks.sliding_window_view(points, _WINDOWS[number], 1)
            elif number == POLYGONS and points.shape[1] > 4:
                points = polygon_fans(self.points, points)
            else:
                points = points[:, None, _ROW_BY_ROW.get(number, slice(None))]
            degrees = self.arrays.get("HigherOrderDegrees", np.ones((len(self.types), 3)))[rows]
            block = Block.of(_KIND_OF[number], points.reshape(-1, points.shape[2]))
            if number == _LAGRANGE_HEXAHEDRON and block.on_edges is not None:
                block = self._with_last_edges_in_order(block, block.on_edges)
            if block.dim > 1 and np.ptp(degrees[:, : block.dim], axis=1).any():
                raise Unreadable("has cells whose order differs with direction. Use one order.")
            yield block, rows.repeat(points.shape[1])

    def contents(self) -> Contents:
        if len(self.offsets) != len(self.types) + 1 or self.offsets[-1] > len(self.connectivity):
            raise Unreadable(CUT_SHORT)
        found = list(self._blocks())
        arrays = {key: [x[rows] for _, rows in found] for key, x in self.arrays.items()}
        blocks = {k: block for k, (block, _) in enumerate(found)}
        return named(Contents(self.points, []), blocks, CellArrays(arrays))
