"""The neighbours of a node on a surface, as seen in its tangent plane."""

import numpy as np

from ...runtime.alarms import warn
from ...runtime.threads import Places
from ..search import Tree, closest
from ..subspace import frames_of
from ..unisolvence import Offsets
from .search import BoundedNodes, Flags, Ghosts, Indices, VisibleSearch

# The least cosine between the normals at a centre and at another node of its stencil; and at its
# nearest neighbours, if the surface is smooth and resolved.
_FACING, _SMOOTH = 0.3, 0.8


class TangentSearch(VisibleSearch):
    """A node is hidden if the surface has turned away there, as on the far side of a sheet."""

    is_curved = True

    def __init__(self, node_set: BoundedNodes):
        self.nodes = self.points = nodes = node_set.nodes
        self.dim, self.rounding = 2, node_set.precision * abs(nodes).max()
        self.normals, self.own_ghost = np.zeros((len(nodes), 2)), np.full(len(nodes), -1)
        self.tree, self.frames = Tree(nodes), np.asarray(frames_of(node_set.normals))
        near = closest(nodes, nodes, min(5, len(nodes)))[1].reshape(len(nodes), -1)
        cosines = self._cosines(near)
        # Beyond a right angle lies the far side of a thin sheet, unless it is in the same plane.
        offsets = nodes[near] - nodes[:, None]
        beside = abs(offsets @ self.frames[..., 2:])[..., 0] < 0.5 * np.linalg.norm(offsets, axis=2)
        turned = (cosines < _SMOOTH) & ((cosines > -_SMOOTH) | beside)
        if len(rough := np.flatnonzero(turned.any(axis=1))):
            warn(
                f"The normals turn sharply at {len(rough)} nodes, first {rough[:5].tolist()}, "
                "where derivatives are unreliable. The surface must be smooth, sampled finely, and "
                "have all normals on one side."
            )

    def _cosines(self, indices: Indices) -> np.ndarray:
        return (self.frames[indices, :, 2] * self.frames[indices[:, :1], :, 2]).sum(axis=2)

    def offsets(self, indices: Indices) -> Offsets:
        return super().offsets(indices) @ self.frames[indices[:, 0], :, :2]

    def carries(self, degree: int) -> bool:
        return True

    def nearest(self, centers: Places, count: int) -> tuple[Indices, Flags]:
        indices = self.tree.nearest(self.nodes[centers], min(count, len(self.nodes)))
        hidden = self._cosines(indices) < _FACING
        order = np.argsort(hidden, axis=1, kind="stable")
        return np.take_along_axis(indices, order, 1), ~np.take_along_axis(hidden, order, 1)


def search_for(node_set: BoundedNodes, ghosts: Ghosts | None = None) -> VisibleSearch:
    return TangentSearch(node_set) if node_set.surface else VisibleSearch(node_set, ghosts)
