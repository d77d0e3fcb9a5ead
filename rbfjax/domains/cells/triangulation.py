"""Simplices that fill the domain of a node set, and the facets that bound them."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import cache_for
from ...runtime.threads import Places
from ..facets import Cells, as_sets, keys_of, simplices_of
from ..shells import oriented, rims
from .delaunay import NodesToFill, delaunay_cells
from .simplex import cross, edges, positive

# The share of a boundary that may disagree with its nodes, where they are nearly in line.
_ASTRAY = 0.02


class Triangulation(NamedTuple):
    """The `cells` have positive determinants. The `cross` of a facet's edges points out of its
    cell in `owners`, but for the factor in `signs`. A surface has facets alone."""

    cells: Cells
    facets: Cells
    owners: Places
    signs: np.ndarray


def _require_match(node_set: NodesToFill, facets: Cells, signs: np.ndarray) -> None:
    """The cells must reach the boundary nodes and end there, facing as their normals do."""
    x, boundary = node_set.nodes, node_set.on_boundary | node_set.surface
    uses = np.bincount(facets.ravel(), minlength=len(x))
    areas = signs[:, None] * cross(edges(x[facets]))
    sizes = np.linalg.norm(areas, axis=1)
    cosines = (node_set.normals[facets] @ areas[..., None])[..., 0] / (sizes[:, None] + 1e-300)
    # At a crease a node has the normal of one side only, but a closed surface has no crease.
    backwards = cosines.min(axis=1) < 0.5 if node_set.surface else cosines.max(axis=1) < -0.1
    wrong, missed = (uses > 0) & ~boundary, (uses == 0) & boundary
    wrong |= missed & (missed.sum() > _ASTRAY * boundary.sum())
    wrong[facets[backwards]] |= sizes @ backwards > _ASTRAY / 10 * sizes.sum()
    if x.shape[1] == 2:
        wrong |= uses > 2
    elif x.shape[1] == 3:
        oblique = cosines.mean(axis=1) < 0.2
        wrong[facets[oblique]] |= sizes @ oblique > _ASTRAY * sizes.sum()
    if wrong.any():
        place = x[wrong.argmax()]
        raise ValueError(
            f"No triangulation of `node_set` follows its boundary near {place.round(6).tolist()}. "
            "Check that the normals point outwards, put more nodes where it is narrow or sharp, or "
            "read a mesh with rj.read_nodes."
        )


def triangulation_of(node_set: NodesToFill) -> Triangulation:
    """It is kept for as long as the node set lives."""
    if "triangulation" not in (cache := cache_for(node_set)):
        cache["triangulation"] = _triangulated(node_set)
    return cache["triangulation"]


def _triangulated(node_set: NodesToFill) -> Triangulation:
    x, dim = node_set.nodes, node_set.nodes.shape[1]
    cells = simplices_of(node_set.cells) if node_set.cells else delaunay_cells(node_set)
    if cells.shape[1] == dim:
        return Triangulation(cells[:0], oriented(x, cells), np.zeros(0, int), np.ones(len(cells)))
    cells = positive(x, cells) if node_set.cells else cells
    every = rims(cells).reshape(cells.size, dim)
    _, places, counts = np.unique(keys_of(as_sets(every)), return_index=True, return_counts=True)
    lone = places[counts == 1]
    # The rim that follows corner k is the face without k, turned by k places.
    facets, signs = every[lone], (-1.0) ** (lone % (dim + 1) * dim)
    if not node_set.cells:
        _require_match(node_set, facets, signs)
    return Triangulation(cells[: 0 if node_set.surface else None], facets, lone // (dim + 1), signs)
