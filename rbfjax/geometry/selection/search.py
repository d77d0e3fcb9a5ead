"""The nearest nodes that a node can see, with ghosts among them."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Int

from ...runtime.arrays import HostNodes, Mask, namespace
from ...runtime.threads import Places
from ..search import Tree, closest
from ..unisolvence import Offsets, carry, polynomial_count
from .walls import Walls

T = TypeVar("T", np.ndarray, Array)
Indices = Int[np.ndarray, "m k"]
Flags = Bool[np.ndarray, "..."]

# So many nodes tell which polynomials all of them carry.
_SAMPLE = 5000
# Just above cos 45°: a normal that bisects a right angle is turned by no more than that.
_BISECTED = 0.75


class BoundedNodes(Protocol):
    """What the choice of stencils reads of a `NodeSet`."""

    @property
    def nodes(self) -> HostNodes: ...
    @property
    def normals(self) -> HostNodes: ...
    @property
    def on_boundary(self) -> Mask: ...
    @property
    def precision(self) -> float: ...
    @property
    def surface(self) -> bool: ...


class Ghosts(NamedTuple):
    """Points outside the domain, numbered after the nodes, each next to the node that owns it.

    Any stencil that sees the owner may use a `shared` ghost. Otherwise only the owner's does.
    """

    owners: Int[np.ndarray, " ghosts"]
    offsets: HostNodes
    shared: bool

    def appended_to(self, nodes: T) -> T:
        return namespace(nodes).concatenate([nodes, nodes[self.owners] + self.offsets])


class VisibleSearch:
    is_curved = False

    def __init__(self, node_set: BoundedNodes, ghosts: Ghosts | None = None):
        nodes, normals = node_set.nodes, node_set.normals
        self.dim, self.rounding = nodes.shape[1], node_set.precision * abs(nodes).max()
        owners, _, shared = ghosts = ghosts or Ghosts(np.zeros(0, int), nodes[:0], True)
        self.nodes, self.points = nodes, ghosts.appended_to(nodes)
        self.normals = normals * node_set.on_boundary[:, None]
        self.stand_ins = np.r_[np.arange(len(nodes)), owners]
        self.own_ghost = np.full(len(nodes), -1)
        if not shared:
            self.own_ghost[owners] = len(nodes) + np.arange(len(owners))
        self.tree = Tree(self.points if shared else nodes)
        # Nodes on a plane or a sphere have no walls of this kind.
        self.walls = Walls.of(nodes, node_set.on_boundary & self.carries(2), normals)

    def offsets(self, indices: Indices) -> Offsets:
        """The offsets of each row's points from its first."""
        return self.points[indices] - self.points[indices[:, :1]]

    def carries(self, degree: int) -> bool:
        """Whether all nodes together carry those polynomials, as some stencil then might."""
        count, dim = self.nodes.shape
        sample = self.nodes[np.random.default_rng(0).permutation(count)[:_SAMPLE]]
        return count >= polynomial_count(dim, degree) and bool(carry(sample[None], degree)[0])

    def at_corner(self, boundary_nodes: Places) -> Flags:
        if len(boundary_nodes) == 0 or len(self.walls.centers) == 0:
            return np.zeros(len(boundary_nodes), bool)
        patches = closest(self.walls.centers, self.nodes[boundary_nodes])[1]
        return self.walls.corners(_BISECTED)[0][patches]

    def nearest(self, centers: Places, count: int) -> tuple[Indices, Flags]:
        """The nearest points, visible ones first, and which are visible.

        A ghost that is not shared follows its owner.
        """
        eyes, count = self.nodes[centers], min(count, len(self.tree.nodes))
        indices = self.tree.nearest(eyes, count)
        hidden = self.walls.exposed(self.nodes, count).hide(
            self.nodes, eyes, self.stand_ins[indices]
        )
        rows = np.flatnonzero(hidden.any(axis=1))
        places = rows[:, None], np.argsort(hidden[rows], axis=1, kind="stable")
        indices[rows], hidden[rows] = indices[places], hidden[places]
        if len(rows := np.flatnonzero(self.own_ghost[centers] >= 0)) and count > 1:
            indices[rows, 2:], hidden[rows, 2:] = indices[rows, 1:-1], hidden[rows, 1:-1]
            indices[rows, 1], hidden[rows, 1] = self.own_ghost[centers[rows]], False
        return indices, ~hidden

    def visible(self, centers: Places, count: int) -> Indices:
        """The nearest visible points, as far as a search among six times as many finds them."""
        indices, seen = self.nearest(centers, count)
        rows = np.flatnonzero(~seen[:, -1])
        indices[rows] = self.nearest(centers[rows], 6 * count)[0][:, : indices.shape[1]]
        return indices
