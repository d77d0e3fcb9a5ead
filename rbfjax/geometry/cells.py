"""Node sets from the cells of a mesh."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Int

from ..arrays import HostNodes
from .nodeset import NodeSet

Cells = Int[np.ndarray, "cells corners"]
# The corners of each facet, by cell type.
FACETS = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [list(face) for face in itertools.combinations(range(4), 3)],
    "hexahedron": [
        [0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]
    ],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
}  # fmt: skip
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


def _keys(facets: Cells) -> np.ndarray:
    """One comparable value for each facet, whatever the order of its corners."""
    padded = np.pad(facets.astype(np.int64), ((0, 0), (0, 4 - facets.shape[1])), constant_values=-1)
    return np.ascontiguousarray(np.sort(padded)).view("V32").ravel()


def _normals(corners: np.ndarray, inside: HostNodes) -> HostNodes:
    """Outward normals of facets with these corners, scaled by the inverse of their size."""
    outward = corners.mean(axis=1) - inside
    if corners.shape[2] == 1:
        return np.sign(outward)
    if corners.shape[2] == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    else:
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
    signs = np.sign((normals * outward).sum(axis=1))
    return normals * (signs / (normals**2).sum(axis=1))[:, None]


@dataclasses.dataclass
class Mesh:
    """Cells by type, and blocks of tagged facets by name. Every point is a corner."""

    points: HostNodes
    cells: dict[str, Cells]
    tags: dict[str, list[Cells]]

    def node_set(self) -> NodeSet:
        blocks = [(c[:, f], c) for kind, c in self.cells.items() for f in FACETS[kind]]
        unique, counts = np.unique(
            np.concatenate([_keys(f) for f, _ in blocks]), return_counts=True
        )
        keys, nodes, normals = [], [], []
        for facets, cells in blocks:
            lone = np.isin(_keys(facets), unique[counts == 1])
            facets, inside = facets[lone], self.points[cells[lone]].mean(axis=1)
            keys.append(np.repeat(_keys(facets), facets.shape[1]))
            nodes.append(facets.ravel())
            normals.append(
                np.repeat(_normals(self.points[facets], inside), facets.shape[1], axis=0)
            )
        keys, nodes, normals = map(np.concatenate, (keys, nodes, normals))

        members = {k: np.isin(keys, np.concatenate([*map(_keys, f)])) for k, f in self.tags.items()}
        untagged = ~np.any([np.zeros(len(keys), bool), *members.values()], axis=0)
        members["boundary"] = untagged | members.get("boundary", False)
        members = {name: member for name, member in members.items() if member.any()}
        every, averaged = np.arange(len(self.points)), np.zeros_like(self.points)
        unit = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        for member in reversed(members.values()):
            first = np.zeros_like(averaged)
            first[nodes[member]], averaged[nodes[member]] = unit[member], 0
            smooth = member & ((unit * first[nodes]).sum(axis=1) > _SHARP)
            np.add.at(averaged, nodes[smooth], normals[smooth])
        parts = {name: np.isin(every, nodes[member]) for name, member in members.items()}
        simplices = set(self.cells) <= {"line", "triangle", "tetra"}
        return NodeSet(self.points, parts, averaged, _refiner=self._refine if simplices else None)

    def _refine(self, _: NodeSet) -> NodeSet:
        ((kind, cells),), count = self.cells.items(), len(self.points)

        def edges(simplices: Cells) -> np.ndarray:
            pairs = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)), int)
            return np.sort(simplices[:, pairs.reshape(-1, 2)].astype(np.int64)) @ [count, 1]

        unique = np.unique(edges(cells))

        def split(simplices: Cells) -> Cells:
            corners = simplices.shape[1]
            extended = np.c_[simplices, count + np.searchsorted(unique, edges(simplices))]
            return extended[:, _CHILDREN[corners]].reshape(-1, corners)

        midpoints = (self.points[unique // count] + self.points[unique % count]) / 2
        tags = {name: [split(facets) for facets in blocks] for name, blocks in self.tags.items()}
        return Mesh(np.r_[self.points, midpoints], {kind: split(cells)}, tags).node_set()
