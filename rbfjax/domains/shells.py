"""Closed surfaces of triangles: their neighbours, their outside and their normals."""

import numpy as np
import scipy
from jaxtyping import Int

from ..runtime.arrays import HostNodes
from .facets import Cells, as_sets, keys_of, normals_of


class NoSurface(ValueError):
    """The cause and the remedy, as the rest of a sentence that begins with the mesh's name."""


def components(count: int, pairs: Int[np.ndarray, "pairs 2"]) -> Int[np.ndarray, " count"]:
    """The number of the connected piece that each vertex of a graph is in."""
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def rims(facets: Cells) -> Int[np.ndarray, "facets corners corners-1"]:
    """Rim k of a segment or triangle is the corners that follow corner k."""
    size = facets.shape[1]
    return facets[:, (np.arange(size)[:, None] + np.arange(1, size)) % size]


def twins(facets: Cells) -> Int[np.ndarray, "facets corners"]:
    """For each rim the flat index of the other facet's, or its own unless just two share it."""
    keys = keys_of(as_sets(rims(facets).reshape(facets.size, -1)))
    order, other = np.argsort(keys, kind="stable"), np.arange(facets.size)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    firsts = starts[:-1][np.diff(starts) == 2]
    other[order[firsts]], other[order[firsts + 1]] = order[firsts + 1], order[firsts]
    return other.reshape(facets.shape)


def oriented(points: HostNodes, triangles: Cells) -> Cells:
    """The triangles of closed surfaces, each listed anticlockwise from outside."""
    count, other = len(triangles), twins(triangles).ravel()
    own, starts = np.arange(3 * count), rims(triangles)[..., 0].ravel()
    # Each triangle has two sides, and neighbours agree if they run along their edge both ways.
    clash = count * (starts == starts[other])
    joined = (
        np.c_[own // 3, other // 3 + clash],
        np.c_[own // 3 + count, other // 3 + count - clash],
    )
    front, back = np.split(components(2 * count, np.concatenate(joined)), 2)
    if (front == back).any():
        raise NoSurface(
            "is a surface without an inside: it branches, or has one side only. Repair the mesh, "
            "or export the volume that it bounds."
        )
    corners = points[triangles] - points.mean(axis=0, dtype=float)
    cones = (normals_of(corners) * corners[:, 0]).sum(axis=1)
    volumes = np.bincount(np.r_[front, back], np.r_[cones, -cones])
    return np.where((volumes[front] < 0)[:, None], triangles[:, ::-1], triangles)


def vertex_normals(points: HostNodes, triangles: Cells) -> HostNodes:
    """Σ a × b / (|a|² |b|²) over the pairs of edges at a vertex, which is exact on a sphere."""
    a, b = np.moveaxis(points[rims(triangles)].astype(float) - points[triangles, None], 2, 0)
    normals = np.zeros(points.shape)
    np.add.at(normals, triangles, np.cross(a, b) / ((a**2).sum(-1) * (b**2).sum(-1))[..., None])
    return normals
