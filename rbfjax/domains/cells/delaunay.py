"""Cells for nodes that came without any: Delaunay's, less those outside the domain."""

from typing import Any, Protocol

import numpy as np
import scipy

from ...geometry.search import closest
from ...geometry.selection.search import BoundedNodes
from ...runtime.threads import Places
from ..facets import Cells
from ..filling import Filling
from ..mesh import Mesh
from ..shells import components, rims
from .simplex import cross, determinant, edges, positive

# Nodes move by these shares of their spacing, the second along a surface,
# so that no four lie on a circle.
_JOGGLE, _SLIDE = 1e-5, 0.1
# A shear, under which a grid's cubes are all cut alike and into no flat cell.
_SHEAR = np.eye(3) + 1e-2 * np.array([[0, 1, 0.7], [0, 0, 0.45], [0, 0, 0]])
# A cell is flat below this height, next to its longest edge.
_FLAT = 1e-7
# A node with an inner cell this far in front of it, as a sine, is a corner that points inwards.
_REENTRANT = 0.3
# A cell lies along the boundary if no such sine is larger than this.
_TANGENT = 0.3
# The rounds of flips, and the least share by which one must shorten the facets.
_ROUNDS, _GAIN = 100, 1e-3


class NodesToFill(BoundedNodes, Protocol):
    """What this folder reads of a `NodeSet`."""

    @property
    def cells(self) -> dict[str, Cells]: ...
    @property
    def parts(self) -> dict[str, np.ndarray]: ...
    @property
    def _mesh(self) -> Mesh | None: ...
    @property
    def _filling(self) -> Filling | None: ...
    def _with(self, **fields: Any) -> "NodesToFill": ...


def _sines(node_set: NodesToFill, points: np.ndarray, nodes: Cells) -> np.ndarray:
    """The sines of the angles by which each point lies in front of some nodes."""
    offsets = points[:, None] - node_set.nodes[nodes]
    heights = (offsets * node_set.normals[nodes]).sum(axis=2)
    return heights / (np.linalg.norm(offsets, axis=2) + 1e-300)


def _in_front(node_set: NodesToFill, cells: Cells, rows: Places) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of these cells may lie outside, and whether it surely does.

    A cell's own corners tell. A long cell may bridge a bay, and then the nearest node tells.
    Normals mislead where edges meet in space, and so a generated set asks its domain.
    """
    x, boundary = node_set.nodes, node_set.on_boundary | node_set.surface
    own, centers = cells[rows], x[cells[rows]].mean(axis=1)
    if node_set._filling is not None and x.shape[1] == 3:
        return (outside := ~node_set._filling.domain.contains(centers)), outside
    inner, reentrant = np.delete(cells, rows, axis=0), np.zeros(len(x), bool)
    inner = inner[boundary[inner].any(axis=1)]
    reentrant[inner[_sines(node_set, x[inner].mean(axis=1), inner) > _REENTRANT]] = True
    sines = _sines(node_set, centers, own)
    ahead, counts = sines > _FLAT, ~reentrant[own]
    maybe = (ahead & counts).any(axis=1) | ahead.all(axis=1)
    surely = maybe if x.shape[1] == 2 else ahead.all(axis=1)
    distances, nearest = closest(x, centers)
    spacing = closest(x, x[nearest], 1 + x.shape[1])[0][:, -1]
    long = np.linalg.norm(x[own] - centers[:, None], axis=2).min(axis=1) > 1.5 * distances
    outside = long & (_sines(node_set, centers, nearest[:, None])[:, 0] > 0) & ~reentrant[nearest]
    return maybe | outside, surely | (outside & (distances > spacing))


def _smooth(
    node_set: NodesToFill, mesh: Any, slivers: Places, inside: np.ndarray, x: np.ndarray
) -> None:
    """Put slivers along a surface `inside` or not, so that its facets reach every node, are short
    and face outwards.

    Changing one with two facets on the surface flips an edge.
    """
    cells, near = mesh.simplices[slivers], mesh.neighbors[slivers]
    faces = rims(cells)
    areas = cross(edges(x[faces]))
    areas *= -np.sign((areas * (x[cells] - x[faces[..., 0]])).sum(axis=2, keepdims=True))
    cosines = (areas * node_set.normals[faces].mean(axis=2)).sum(axis=2) / np.linalg.norm(
        areas, axis=2
    )
    squares = ((x[faces] - x[np.roll(faces, 1, axis=2)]) ** 2).sum(axis=(2, 3))
    as_inner, as_outer = (squares * (2 - c + 10 * (c < 0)) for c in (cosines, -cosines))
    for _ in range(_ROUNDS):
        beside, own = inside[near], inside[slivers]
        exposed, backwards = beside != own[:, None], np.where(own[:, None], cosines, -cosines) < 0
        gain = ((as_inner * ~beside).sum(axis=1) - (as_outer * beside).sum(axis=1)) * (2 * own - 1)
        # Otherwise a change would cut a node off.
        allowed = (exposed.sum(axis=1) == 2) | (exposed & backwards).any(axis=1)
        shown = np.zeros(len(x), bool)
        shown[mesh.simplices[~inside[:-1]]] = shown[mesh.convex_hull] = True
        uncovers = own & (exposed & ~shown[cells]).any(axis=1)
        gain, allowed = np.where(uncovers, squares.sum(axis=1), gain), allowed | uncovers
        gains = np.zeros(len(inside))
        gains[slivers] = gain * (allowed & (gain > _GAIN * squares.sum(axis=1)))
        if not (best := gains[slivers] > gains[near].max(axis=1)).any():
            break
        inside[slivers[best]] ^= True


def delaunay_cells(node_set: NodesToFill) -> Cells:
    """Delaunay's cells, less those that lie in front of the normals at their corners."""
    x, normals = node_set.nodes, node_set.normals
    (count, dim), boundary = x.shape, node_set.on_boundary | node_set.surface
    if dim == 1:
        order = np.argsort(x[:, 0])
        cells = np.c_[order[:-1], order[1:]]
        return cells[~(boundary[cells].all(axis=1) & (normals[cells[:, 0], 0] > 0))]
    if count <= dim or not boundary.any() or not normals[boundary].any(axis=1).all():
        raise ValueError(
            "`node_set` has no cells, and no boundary with normals from which to find its domain. "
            "Pass `parts` and `normals` to rj.NodeSet."
        )
    noise = closest(x, x, 2)[0][:, 1:] * np.random.default_rng(0).uniform(-1, 1, x.shape)
    if node_set.surface:  # A grid on a surface has whole circles of nodes, which need more.
        x = x + _SLIDE * (noise - normals * (noise * normals).sum(axis=1, keepdims=True))
        node_set = node_set._with(nodes=x)
    moved = x - x.mean(axis=0) + _JOGGLE * noise
    moved = moved @ _SHEAR if dim == 3 and not node_set.surface else moved
    mesh = scipy.spatial.Delaunay(moved)
    rows = np.flatnonzero(boundary[mesh.simplices].all(axis=1))
    corners = x[mesh.simplices[rows]]
    size = np.linalg.norm(edges(corners), axis=2).max(axis=1)
    maybe, surely = _in_front(node_set, mesh.simplices, rows)
    flat = abs(determinant(edges(corners))) < max(_FLAT, 100 * node_set.precision) * size**dim
    # Only those go that connect with the outside, which is the last vertex of this graph.
    sines = _sines(node_set, corners.mean(axis=1), mesh.simplices[rows])
    doubtful = np.zeros(len(mesh.simplices) + 1, bool)
    doubtful[np.r_[rows[flat | maybe], -1]] = True
    near = mesh.neighbors[rows] % len(doubtful)
    pairs = np.c_[np.repeat(rows, dim + 1), near.ravel()]
    plain = rows[surely & ~flat]
    links = np.r_[pairs[doubtful[pairs].all(axis=1)], np.c_[plain, 0 * plain + len(doubtful) - 1]]
    pieces = components(len(doubtful), links)
    inside = np.r_[pieces[:-1] != pieces[-1], False]
    # Only the moved nodes tell the orientation of a flat cell.
    cells = positive(moved, mesh.simplices.astype(np.int64))
    if dim == 3:
        # A flat cell can turn an edge of a surface, but no solver could use it in a volume.
        along = (abs(sines).max(axis=1) < _TANGENT) & (node_set.surface | ~flat)
        _smooth(node_set, mesh, rows[along], inside, moved)
    return cells[inside[:-1]]
