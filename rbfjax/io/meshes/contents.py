"""What a mesh file holds, whatever its format."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...domains.facets import CORNERS, DIMENSIONS, Cells
from ...runtime.arrays import HostNodes
from ...runtime.threads import Places

CUT_SHORT = "is cut short. Copy or export it again."


class Unreadable(ValueError):
    """The cause and the remedy, as the rest of a sentence that begins with the file's name."""


def _pairs(listed: str) -> list[tuple[int, int]]:
    return [(int(a), int(b)) for a, b in listed.split()]


# The edges in the order of their nodes in a cell of higher order: in VTK and most other formats,
EDGES = {
    "line": _pairs("01"),
    "triangle": _pairs("01 12 20"),
    "quad": _pairs("01 12 23 30"),
    "tetra": _pairs("01 12 20 03 13 23"),
    "hexahedron": _pairs("01 12 23 30 45 56 67 74 04 15 26 37"),
    "wedge": _pairs("01 12 20 34 45 53 03 14 25"),
    "pyramid": _pairs("01 12 23 30 04 14 24 34"),
}
# and in Gmsh.
GMSH_EDGES = EDGES | {
    "tetra": _pairs("01 12 20 30 32 31"),
    "hexahedron": _pairs("01 03 04 12 15 23 26 37 45 47 56 67"),
    "wedge": _pairs("01 02 03 12 14 25 34 35 45"),
    "pyramid": _pairs("01 03 04 12 14 23 24 34"),
}
# The nodes of a complete cell, from the number k along an edge.
_COMPLETE = {
    "line": lambda k: k,
    "triangle": lambda k: k * (k + 1) // 2,
    "quad": lambda k: k**2,
    "tetra": lambda k: k * (k + 1) * (k + 2) // 6,
    "hexahedron": lambda k: k**3,
    "wedge": lambda k: k**2 * (k + 1) // 2,
    "pyramid": lambda k: k * (k + 1) * (2 * k + 1) // 6,
}


def _within_each_edge(kind: str, nodes: int) -> int:
    """A cell that is not complete has nodes on its edges, and perhaps a few more."""
    complete = [k - 2 for k in range(2, 12) if _COMPLETE[kind](k) == nodes]
    return complete[0] if complete else (nodes - CORNERS[kind]) // len(EDGES[kind])


class Block(NamedTuple):
    """Cells of one kind, as the rows of their corners among the file's points.

    Those of higher order have evenly spaced points `on_edges`, in the order of `EDGES`.
    """

    kind: str
    corners: Cells
    on_edges: Int[np.ndarray, "cells edges points"] | None = None

    @staticmethod
    def of(kind: str, points: Cells, edges: dict = EDGES) -> "Block":
        """From meshio's name of a type. Cells of higher order list their corners first, and then
        the points of these `edges`."""
        if kind == "polygon":
            kind = {3: "triangle", 4: "quad"}.get(points.shape[1], kind)
        if (plain := kind.rstrip("0123456789")) not in CORNERS:
            raise Unreadable(f"has {kind} cells. Export triangles or tetrahedra.")
        corners, others = np.split(np.asarray(points).astype(np.int64), [CORNERS[plain]], axis=1)
        if plain == "vertex" or not (count := _within_each_edge(plain, points.shape[1])):
            return Block(plain, corners)
        order = [[*map(set, edges[plain])].index(set(edge)) for edge in EDGES[plain]]
        return Block(plain, corners, others[:, count * np.c_[order] + np.arange(count)])

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.kind]

    def take(self, rows: np.ndarray) -> "Block":
        return Block(self.kind, self.corners[rows])


@dataclasses.dataclass
class Contents:
    """`tags` and `node_sets` name parts if they lie on the boundary, and `extras` never do.

    `labels` are the file's names for its points, and `dim` is that of its geometry, if it says.
    """

    points: HostNodes
    blocks: list[Block]
    tags: list[tuple[str, Block]] = dataclasses.field(default_factory=list)
    node_sets: dict[str, Places] = dataclasses.field(default_factory=dict)
    extras: list[tuple[str, Block]] = dataclasses.field(default_factory=list)
    labels: Int[np.ndarray, " n"] | None = None
    dim: int = 0


def by_value(values: Int[np.ndarray, " m"]) -> Iterator[tuple[int, Places]]:
    """Each value in ascending order, and the rows that have it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def polygon_fans(points: HostNodes, polygons: Cells) -> Cells:
    """Triangles from the first corner of each polygon, which must all face the same way."""
    fans = polygons[:, [(0, k, k + 1) for k in range(1, polygons.shape[1] - 1)]]
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[fans]
    areas = np.cross(x[..., 1, :] - x[..., 0, :], x[..., 2, :] - x[..., 0, :])
    whole = areas.sum(axis=1, keepdims=True)
    if ((areas * whole).sum(axis=2) <= 1e-12 * (whole**2).sum(axis=2)).any():
        raise Unreadable(
            f"has polygon cells of {polygons.shape[1]} corners that are not convex. Export "
            "triangles."
        )
    return fans


class Labels:
    """Finds rows by the labels that a file gives them, which may have gaps and any order."""

    def __init__(self, labels: Int[np.ndarray, " n"], what: str):
        self.order, self.what = np.argsort(labels, kind="stable"), what
        self.sorted = labels[self.order]
        if len(twice := self.sorted[1:][np.diff(self.sorted) == 0]):
            raise Unreadable(f"defines {what} {twice[0]} twice. Renumber the mesh.")
        self.gapless = len(labels) > 0 and self.sorted[-1] - self.sorted[0] == len(labels) - 1

    def rows(self, wanted: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        places = wanted - self.sorted[0] if self.gapless else np.searchsorted(self.sorted, wanted)
        known = (places >= 0) & (places < len(self.sorted))
        known[known] = self.sorted[places[known]] == wanted[known]
        if not known.all():
            raise Unreadable(
                f"uses {self.what} {wanted[~known][0]}, but does not define it. Export it again."
            )
        return self.order[places]
