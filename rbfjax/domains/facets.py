"""The shapes of cells, and the facets that bound a mesh."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..runtime.arrays import HostNodes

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
CORNERS = {kind: max(map(max, facets)) + 1 for kind, facets in FACETS.items()} | {"vertex": 1}
DIMENSIONS = dict.fromkeys(FACETS, 3) | {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
# By their number of corners.
SIMPLICES = {2: "line", 3: "triangle", 4: "tetra"}


def stacked(blocks: list[Cells]) -> Cells:
    """As one array, in which narrower rows repeat their last corner."""
    width = max(block.shape[1] for block in blocks)
    return np.concatenate([b[:, np.minimum(range(width), b.shape[1] - 1)] for b in blocks])


def corner_mask(count: int, blocks: Iterable[np.ndarray]) -> Bool[np.ndarray, " count"]:
    """Which of `count` points these blocks name."""
    mask = np.zeros(count, bool)
    for block in blocks:
        mask[block] = True
    return mask


def as_sets(rows: Cells) -> Cells:
    """Each row sorted, with −1 in place of repeated corners."""
    rows = np.sort(rows, axis=1)
    if (repeated := rows[:, 1:] == rows[:, :-1]).any():
        rows[:, 1:][repeated] = -1
        rows.sort(axis=1)
    return rows


def keys_of(sets: Cells) -> Int[np.ndarray, " cells"]:
    """One integer for each row, equal for equal rows."""
    keys, base = np.zeros(len(sets), np.int64), int(sets.max(initial=0)) + 2
    for column in sets.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column + 1
    return keys


def among(rows: Cells, others: Cells) -> Bool[np.ndarray, " cells"]:
    """Whether each row has the same corners as one of the others."""
    keys = keys_of(as_sets(stacked([rows, others])))
    known = np.sort(np.r_[keys[len(rows) :], -1])
    return known[np.searchsorted(known, keys[: len(rows)], "right") - 1] == keys[: len(rows)]


def distinct_cells(cells: Cells, dim: int) -> Cells:
    """Without those that repeat another in any order, or have collapsed to a lower dimension."""
    sets = as_sets(cells)
    firsts = np.sort(np.unique(keys_of(sets), return_index=True)[1])
    return cells[firsts[sets[firsts, -1 - dim] >= 0]]


def corner_pairs(corners: int) -> Int[np.ndarray, "edges 2"]:
    """The edges of a simplex."""
    return np.array(list(itertools.combinations(range(corners), 2)), int).reshape(-1, 2)


def edge_keys(pairs: Int[np.ndarray, "... 2"]) -> Int[np.ndarray, "..."]:
    """One integer for each pair of points, whichever comes first."""
    return np.sort(pairs.astype(np.int64)) @ [1 << 31, 1]


def edge_numbers(ends: Cells, pairs: Int[np.ndarray, "... 2"]) -> Int[np.ndarray, "..."]:
    """The row of each pair among the ascending `ends`, or −1 if it is none of them."""
    keys, wanted = edge_keys(ends), edge_keys(pairs)
    places = np.searchsorted(keys[:-1], wanted)
    return np.where(keys[places] == wanted, places, -1)


def edges_of(cells: dict[str, Cells]) -> Cells:
    """Each edge once, in ascending order of its two ends."""
    count, keys = 1 + max(int(corners.max()) for corners in cells.values()), []
    for kind, corners in cells.items():
        loops = [[0, 1]] if kind == "line" else FACETS[kind]
        for i, j in {tuple(sorted(e)) for f in loops for e in itertools.pairwise([*f, f[0]])}:
            a, b = corners[:, i].astype(np.int64), corners[:, j]
            keys.append(np.minimum(a, b) * count + np.maximum(a, b))
    ordered = np.sort(np.concatenate(keys))
    return np.stack(np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], count), axis=1)


def normals_of(corners: np.ndarray) -> HostNodes:
    """The normals of facets with these corners, with lengths in proportion to the facets' size."""
    if corners.shape[2] == 1:
        return np.ones((len(corners), 1))
    if corners.shape[2] == 2:
        return (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])


class BoundaryFacets(NamedTuple):
    """The facets that only one cell has, as from `stacked`, and their outward `normals_of`."""

    facets: Cells
    normals: HostNodes

    @staticmethod
    def of(points: HostNodes, cells: dict[str, Cells]) -> "BoundaryFacets":
        blocks = [(corners, facet) for kind, corners in cells.items() for facet in FACETS[kind]]
        facets = stacked([corners[:, facet] for corners, facet in blocks])
        sets, dim = as_sets(facets), DIMENSIONS[next(iter(cells))]
        order = np.argsort(keys := keys_of(sets))
        changes = np.diff(keys[order], prepend=-1, append=-1) != 0
        lone = np.zeros(len(facets), bool)
        lone[order] = changes[1:] & changes[:-1]
        lone &= sets[:, -dim] >= 0
        rows, inside, start = [], [], 0
        for corners, _ in blocks:  # In an order that does not depend on that of the cells.
            owners = np.flatnonzero(lone[start : start + len(corners)])
            owners = owners[np.lexsort(corners[owners].T[::-1])]
            rows.append(start + owners)
            inside.append(points[corners[owners]].mean(axis=1, dtype=float))
            start += len(corners)
        facets = facets[np.concatenate(rows)]
        corners = points[facets].astype(float)
        if dim != points.shape[1]:
            return BoundaryFacets(facets, 0 * corners[:, 0])
        normals, outward = normals_of(corners), corners.mean(axis=1) - np.concatenate(inside)
        return BoundaryFacets(facets, normals * np.sign((normals * outward).sum(axis=1))[:, None])


def simplices_of(cells: dict[str, Cells]) -> Cells:
    """The cells cut into simplices, alike on both sides of a face.

    Each cell, and each face of it, is cut into the cones from its corner of the lowest number.
    """
    pieces = []
    for kind, corners in cells.items():
        if CORNERS[kind] == DIMENSIONS[kind] + 1:
            pieces.append(corners)
            continue
        apex = corners.min(axis=1, keepdims=True)
        for face in (corners[:, facet] for facet in FACETS[kind]):
            bases = np.c_[apex, face][(face != apex).all(axis=1)]
            cut = triangles_of(bases[:, 1:]) if face.shape[1] == 4 else [bases[:, 1:]]
            pieces += [np.c_[bases[:, 0], base] for base in cut]
    simplices = np.concatenate(pieces)
    return simplices[as_sets(simplices)[:, 0] >= 0]


def triangles_of(quads: Cells) -> list[Cells]:
    """The two halves that share the corner of the lowest number."""
    turned = np.take_along_axis(quads, (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]
