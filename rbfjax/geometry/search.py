"""Nearest-neighbour queries on the host."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..native.library import Library, library
from ..runtime import resources
from ..runtime.arrays import HostNodes, aligned_zeros

Squares = Float[np.ndarray, " m"]
Indices = Int[np.ndarray, "m count"]

# The points of one query, after which Ctrl-C is seen, and the most nodes in a leaf of the tree.
_QUERY_ROWS, _LEAF = 1 << 16, 32


def closest(nodes: HostNodes, points: HostNodes, count: int = 1) -> tuple[Any, Any]:
    """Distances to and rows of the nearest nodes: (m,) arrays for one, (m, count) for more."""
    tree = scipy.spatial.KDTree(nodes, balanced_tree=False)
    return tree.query(points, count, workers=resources.cores())


class _NativeTree:
    """The arrays of native/src/search.h."""

    def __init__(self, kernel: Library, nodes: HostNodes):
        count, leaves = len(nodes), 1 << (max(len(nodes) - 1, 0) // _LEAF).bit_length()
        self.kernel, self.order = kernel, np.empty(count, np.int32)
        self.arrays = self.order, np.empty((3, count)), np.empty((2 * leaves, 2, 3))
        kernel.call("build_tree", *self.arrays, nodes)

    def query(self, points: np.ndarray, count: int, are_nodes: bool) -> tuple[Indices, Squares]:
        """Each query starts from the radius of the last, so the points go in a tree's order."""
        order = (self if are_nodes else _NativeTree(self.kernel, np.nan_to_num(points))).order
        found = aligned_zeros((len(points), count), np.int32), np.empty(len(points))
        for start in range(0, len(points), _QUERY_ROWS):
            rows = order[start : start + _QUERY_ROWS]
            self.kernel.call("query_tree", *self.arrays, points, rows, *found)
        return found


class _SciPyTree:
    def __init__(self, nodes: HostNodes, period: np.ndarray | None):
        self.tree: Any = scipy.spatial.KDTree(nodes, balanced_tree=False, boxsize=period)

    def query(self, points: np.ndarray, count: int, are_nodes: bool) -> tuple[Indices, Squares]:
        indices, seconds = np.empty((len(points), count), np.int32), np.empty(len(points))
        for rows in (slice(k, k + _QUERY_ROWS) for k in range(0, len(points), _QUERY_ROWS)):
            found = self.tree.query(points[rows], range(1, count + 1), workers=resources.cores())
            indices[rows], seconds[rows] = found[1], found[0][:, min(1, count - 1)] ** 2
        return indices, seconds


class Tree:
    """A k-d tree: the native kernel's, or SciPy's for periods and many dimensions.

    Both give the nearest nodes, and the squared distance of the second nearest.
    """

    def __init__(self, nodes: HostNodes, period: np.ndarray | None = None):
        self.nodes, self.origin = nodes, 0 if period is None else nodes.min(axis=0)
        shifted = np.ascontiguousarray(nodes - self.origin, float)
        self.nudge = 1e-12 * abs(shifted).max()
        kernel = library() if period is None and nodes.shape[1] <= 3 else None
        self.tree = _NativeTree(kernel, shifted) if kernel else _SciPyTree(shifted, period)

    def nearest(self, points: np.ndarray, count: int) -> Indices:
        """The nearest nodes. Ties break alike everywhere, so a lattice repeats its stencils."""
        direction = np.sqrt(2.0 + np.arange(points.shape[1]) * np.pi) ** -3
        x = np.ascontiguousarray(points - self.origin, float)
        indices, seconds = self.tree.query(x - self.nudge * direction, count, points is self.nodes)
        if (crowded := seconds < (1e4 * self.nudge) ** 2).any():
            indices[crowded] = self.tree.query(x[crowded], count, False)[0]
        if indices[:, -1].max(initial=0) >= len(self.nodes):
            raise ValueError("`nodes` lie too far apart to square their distances. Scale them.")
        return indices
