"""Nearest-neighbour queries on the host."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..arrays import HostNodes
from ..execution import resources

Distances = Float[np.ndarray, "m count"]
Indices = Int[np.ndarray, "m count"]

# The points of one query, the fewest for which threads pay, and those of one cell.
_QUERY_ROWS, _THREADED_ROWS, _CELL_ROWS = 1 << 16, 512, 64


def closest(nodes: HostNodes, points: HostNodes, count: int = 1) -> tuple[Any, Any]:
    """Distances to and rows of the nearest nodes: (m,) arrays for one, (m, count) for more."""
    tree = scipy.spatial.KDTree(nodes, balanced_tree=False)
    return tree.query(points, count, workers=resources.cores())


def _cell_order(points: np.ndarray) -> Int[np.ndarray, " m"]:
    """The rows, cell by cell of a coarse grid. Queries in this order stay in the cache."""
    side = min((len(points) / _CELL_ROWS) ** (1 / points.shape[1]), np.iinfo(np.uint16).max)
    low, high = points.min(axis=0), points.max(axis=0)
    cells = (points - low) / np.where(high > low, high - low, 1) * side
    return np.lexsort(cells.astype(np.uint16).T)


class Tree:
    """A k-d tree: pykdtree's, which is quicker, or SciPy's for periods and many dimensions."""

    def __init__(self, nodes: HostNodes, period: np.ndarray | None = None):
        from pykdtree.kdtree import KDTree

        self.nodes, self.origin = nodes, 0 if period is None else nodes.min(axis=0)
        shifted = np.ascontiguousarray(nodes - self.origin, float)
        self.nudge = 1e-12 * abs(shifted).max()
        self.in_scipy = period is not None or nodes.shape[1] > 3
        self.tree: Any = (
            scipy.spatial.KDTree(shifted, balanced_tree=False, boxsize=period)
            if self.in_scipy
            else KDTree(shifted)
        )

    def _query(self, points: np.ndarray, count: int) -> tuple[Distances, Indices]:
        """With squared distances."""
        threads = resources.cores() if len(points) >= _THREADED_ROWS else 1
        if self.in_scipy:
            distances, indices = self.tree.query(points, count, workers=threads)
            squares = distances[..., :2] ** 2 if count > 1 else distances**2
        else:
            with resources.library_threads("openmp", threads):
                squares, indices = self.tree.query(points, count, sqr_dists=True)
        return squares.reshape(len(points), -1), indices.reshape(-1, count)

    def nearest(self, points: np.ndarray, count: int) -> Indices:
        """The nearest nodes. Ties break alike everywhere, so a lattice repeats its stencils."""
        direction = np.sqrt(2.0 + np.arange(points.shape[1]) * np.pi) ** -3
        found = np.empty((len(points), count), np.int32)
        order = _cell_order(points) if len(points) > _QUERY_ROWS else None
        for start in range(0, len(points), _QUERY_ROWS):
            rows = slice(start, start + _QUERY_ROWS)
            rows = rows if order is None else order[rows]
            part = np.ascontiguousarray(points[rows] - self.origin, float)
            squares, indices = self._query(part - self.nudge * direction, count)
            if (crowded := squares[:, min(1, count - 1)] < (1e4 * self.nudge) ** 2).any():
                indices[crowded] = self._query(part[crowded], count)[1]
            if indices[:, -1].max() >= len(self.nodes):
                raise ValueError("`nodes` lie too far apart to square their distances. Scale them.")
            found[rows] = indices
        return found
