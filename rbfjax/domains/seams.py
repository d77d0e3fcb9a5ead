"""Where the pieces of a mesh meet: repeated vertices, and walls that touch."""

import numpy as np
import scipy

from ..geometry.search import closest
from ..runtime.arrays import HostNodes
from ..runtime.threads import Places
from .facets import BoundaryFacets, Cells, corner_mask
from .shells import components

# Vertices are one if they are this close, next to the whole mesh and next to their own cells.
_OF_MESH, _OF_CELL = 1e-8, 1e-3


def first_copies(points: HostNodes, cells: dict[str, Cells]) -> Places:
    """For each point the first corner of a cell that is the same but for rounding."""
    first, used = np.arange(len(points)), corner_mask(len(points), cells.values())
    rows, x = np.flatnonzero(used), points[used].astype(float)
    rounding = 4 * float(np.finfo(points.dtype).eps) * abs(x).max()
    reach = max(_OF_MESH * np.ptp(x, axis=0).max(), rounding)
    pairs = scipy.spatial.KDTree(x, balanced_tree=False).query_pairs(reach, output_type="ndarray")
    if len(pairs) == 0:
        return first
    pairs, shortest = rows[pairs], np.full(len(points), np.inf)
    suspect = corner_mask(len(points), [pairs])
    for corners in cells.values():
        near = corners[suspect[corners].any(axis=1)]
        for shift in range(1, 1 + corners.shape[1] // 2):
            others = np.roll(near, shift, axis=1)
            lengths = np.linalg.norm(points[near] - points[others], axis=2)
            for ends in (near, others):
                np.minimum.at(shortest, ends, np.where(lengths > rounding, lengths, np.inf))
    gaps = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    pairs = pairs[gaps <= np.maximum(_OF_CELL * shortest[pairs].min(axis=1), rounding)]
    pieces = components(len(points), pairs)
    return np.unique(pieces, return_index=True)[1][pieces]


def unjoined_seam(points: HostNodes, boundary: BoundaryFacets) -> np.ndarray | None:
    """A place where one facet of the boundary lies on another that faces it, if there is any."""
    if points.shape[1] == 1 or len(boundary.facets) < 6:
        return None
    corners = points[boundary.facets].astype(float)
    centers = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centers[:, None], axis=2).max(axis=1)
    normals = boundary.normals / (np.linalg.norm(boundary.normals, axis=1, keepdims=True) + 1e-300)
    distances, near = closest(centers, centers, 6)
    heights = np.einsum("mkd,md->mk", centers[near] - centers[:, None], normals) / radii[:, None]
    facing = np.einsum("mkd,md->mk", normals[near], normals) < _OF_CELL**2 - 1
    # The two walls of a thin domain lie behind each other.
    touching = facing & (heights > -(_OF_CELL**3)) & (heights < _OF_CELL)
    rows = np.flatnonzero((touching & (distances < radii[:, None])).any(axis=1))
    return centers[rows[0]].round(6) if len(rows) else None
