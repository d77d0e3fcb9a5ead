"""The cells of a mesh, with its named parts, normals and uniform refinement."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from ..runtime.arrays import HostNodes, Mask
from ..runtime.pickles import Upgradable
from .curved_edges import CurvedEdges
from .facets import (
    DIMENSIONS,
    BoundaryFacets,
    Cells,
    among,
    corner_mask,
    corner_pairs,
    edges_of,
    simplices_of,
    stacked,
)
from .planes import Plane
from .shells import oriented, vertex_normals

# The children of a simplex, numbering its corners and then the midpoints of its edges.
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    4: [
        [0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3],
        [4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9],
    ],
}  # fmt: skip
# Facets whose normals have a smaller scalar product meet at an edge or corner.
_SHARP = 0.7

# The set of the lines between the regions of a generated mesh.
INTERFACE = "interface"

Members = dict[str, Bool[np.ndarray, " facets"]]


@dataclasses.dataclass
class Mesh(Upgradable):
    """Cells by type, with blocks of facets (`tags`) and of any other cells (`sets`) by name.

    `regions` are named sets of the cells themselves. Every point is a corner. `numbers` and
    `labels` are those of `NodeSet`, and `plane` is where a flat mesh lay in its file. A mesh
    `follows_curve` if a refinement has put its new points on the curved boundary. One of second
    order has `curved` edges.
    """

    points: HostNodes
    cells: dict[str, Cells]
    tags: dict[str, list[Cells]]
    sets: dict[str, list[Cells]] = dataclasses.field(default_factory=dict)
    numbers: Int[np.ndarray, " n"] | None = None
    labels: Int[np.ndarray, " n"] | None = None
    plane: Plane | None = None
    regions: dict[str, dict[str, Cells]] = dataclasses.field(default_factory=dict)
    follows_curve: bool = False
    curved: CurvedEdges | None = None

    @property
    def dim(self) -> int:
        return DIMENSIONS[next(iter(self.cells))]

    @property
    def is_surface(self) -> bool:
        return self.dim < self.points.shape[1]

    @property
    def is_simplicial(self) -> bool:
        return set(self.cells) <= {"line", "triangle", "tetra"}

    @property
    def is_polyhedron(self) -> bool:
        """Whether a file's mesh has been refined along its flat facets."""
        is_refined = self.numbers is not None and bool((self.numbers < 0).any())
        return is_refined and not self.follows_curve and self.curved is None

    def members(self, boundary: BoundaryFacets) -> Members:
        """The facets of each part. Those without a tag come last."""
        members = {name: among(boundary.facets, stacked(f)) for name, f in self.tags.items()}
        members = {name: member for name, member in members.items() if member.any()}
        untagged = ~np.any([np.zeros(len(boundary.facets), bool), *members.values()], axis=0)
        names = ["boundary", "untagged", *(f"untagged{k}" for k in range(2, 2 + len(self.tags)))]
        spare = next(name for name in names if name not in self.tags)
        return members | {spare: untagged} if untagged.any() else members

    def normals(self, boundary: BoundaryFacets, members: Members) -> HostNodes:
        """The mean over a node's facets in its first part, on one side of any sharp edge.

        Each counts inversely to its size, which is exact on a circle. On a surface every node has
        the normal of its cells.
        """
        if self.is_surface:
            return vertex_normals(self.points, oriented(self.points, simplices_of(self.cells)))
        sizes = np.linalg.norm(boundary.normals, axis=1, keepdims=True) + 1e-150
        averaged, side = np.zeros(self.points.shape), np.zeros(self.points.shape)
        for member in reversed(members.values()):
            facets = boundary.facets[member]
            rows, places = np.nonzero(np.diff(facets, axis=1, prepend=-1))
            nodes, rows = facets[rows, places], np.flatnonzero(member)[rows]
            unit = self._at_corners(boundary, rows, places)
            side[nodes], averaged[nodes] = unit, 0
            smooth = (unit * side[nodes]).sum(axis=1) > _SHARP
            np.add.at(averaged, nodes[smooth], (unit / sizes[rows])[smooth])
        return averaged

    def _at_corners(
        self, boundary: BoundaryFacets, rows: np.ndarray, places: np.ndarray
    ) -> HostNodes:
        """The unit normals of some facets, each at its corner in `places`."""
        normals, facets, dim = boundary.normals[rows], boundary.facets[rows], self.points.shape[1]
        if self.curved is not None and dim > 1:
            sizes = (np.diff(facets, axis=1, prepend=-1) != 0).sum(axis=1, keepdims=True)
            own, *others = np.take_along_axis(
                facets, (places[:, None] + [0, 1, -1][:dim]) % sizes, 1
            ).T
            x, at = self.points, self.curved.at
            along = [x[other] - x[own] + 4 * at(np.c_[own, other]) for other in others]
            curved = np.cross(along[0], along[1]) if dim == 3 else along[0][:, ::-1] * [1, -1]
            normals = curved * np.sign((curved * normals).sum(axis=1, keepdims=True))
        return normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-150)

    def groups(self, boundary: BoundaryFacets) -> dict[str, Mask]:
        """The nodes of each named set of cells that is not a part of the boundary."""
        inner = {k: f for k, f in self.tags.items() if not among(stacked(f), boundary.facets).all()}
        masks = {k: corner_mask(len(self.points), f) for k, f in (inner | self.sets).items()}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def numbering_with(self, added: int) -> tuple[np.ndarray | None, ...]:
        """The `numbers` and the `labels`, with −1 for so many new points."""
        both = self.numbers, self.labels
        return tuple(None if x is None else np.pad(x, (0, added), constant_values=-1) for x in both)

    def refined(self) -> "Mesh":
        """Split each simplex at the midpoints of its edges, which follow the old points."""
        ((kind, cells),), count = self.cells.items(), len(self.points)
        edges = edges_of(self.cells)
        keys = edges @ [count, 1]

        def split(simplices: Cells) -> Cells:
            """Without those that are not made of the cells' edges."""
            corners = simplices.shape[1]
            pairs = corner_pairs(corners)
            wanted = np.sort(simplices[:, pairs].astype(np.int64)) @ [count, 1]
            order, places = np.argsort(wanted, axis=None), np.empty(wanted.shape, int)
            places.flat[order] = np.searchsorted(keys[:-1], wanted.flat[order])  # In the cache
            extended = np.c_[simplices, count + places][(keys[places] == wanted).all(axis=1)]
            return extended[:, _CHILDREN[corners]].reshape(-1, corners)

        tags, sets = (
            {name: [*map(split, blocks)] for name, blocks in named.items()}
            for named in (self.tags, self.sets)
        )
        numbers, labels = self.numbering_with(len(edges))
        middles, finer = (
            (self.points[edges[:, 0]] + self.points[edges[:, 1]]) / 2,
            {kind: split(cells)},
        )
        points = np.r_[self.points, middles + (self.curved.at(edges) if self.curved else 0)]
        curved = self.curved and self.curved.after_halving(count, edges, edges_of(finer))
        regions = {name: {kind: split(own[kind])} for name, own in self.regions.items()}
        return Mesh(points, finer, tags, sets, numbers, labels, self.plane, regions, curved=curved)
