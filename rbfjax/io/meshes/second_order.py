"""The curved edges of cells of higher order, as parabolas through their middles."""

import numpy as np
import scipy

from ...domains.curved_edges import CurvedEdges
from ...domains.facets import FACETS
from ...domains.mesh import Mesh
from ...runtime.arrays import HostNodes
from ...runtime.threads import Places
from .contents import EDGES, Contents

# As shares of an edge: it is straight below the first, and a mesh is unless some edge exceeds the
# second. The third, of the whole mesh, is what the digits of a text file may hide.
_STRAIGHT, _CURVED, _ROUNDING = 1e-6, 1e-3, 2e-6


def at_middle(places: np.ndarray) -> np.ndarray:
    """The weights that interpolate at 1/2 from values at these places."""
    return scipy.interpolate.BarycentricInterpolator(places, np.eye(len(places)))(0.5)


def _with_diagonals(curved: CurvedEdges, mesh: Mesh) -> CurvedEdges:
    """Those of the four-sided faces in space, along which the solvers cut them."""
    blocks = [c[:, f] for kind, c in mesh.cells.items() for f in FACETS[kind] if len(f) == 4]
    quads = np.concatenate([mesh.cells.get("quad", np.zeros((0, 4), int)), *blocks])
    bulges = curved.at(np.stack([quads, np.roll(quads, 1, axis=1)], axis=2))
    quads, bulges = quads[bulges.any(axis=(1, 2))], bulges[bulges.any(axis=(1, 2))]
    centers = mesh.points[quads].mean(axis=1) + bulges.sum(axis=1) / 2
    ends = np.r_[quads[:, ::2], quads[:, 1::2]]
    found = np.r_[centers, centers] - mesh.points[ends].mean(axis=1)
    return CurvedEdges.of(np.r_[curved.ends, ends], np.r_[curved.bulges, found])


def curved_edges(contents: Contents, mesh: Mesh, rows: Places) -> CurvedEdges | None:
    """None if all are straight. `rows` are those of the file's points in the mesh."""
    points: HostNodes = contents.points.reshape(len(contents.points), -1).astype(float)
    ends, bulges, dim = [], [], mesh.points.shape[1]
    for block in contents.blocks:
        if block.on_edges is not None and block.dim == mesh.dim:
            pairs, inner = block.corners[:, EDGES[block.kind]], block.on_edges
            weights = at_middle(np.linspace(0, 1, inner.shape[2] + 2))[1:-1]
            offsets = points[inner] - points[pairs].mean(axis=2, keepdims=True)
            ends.append(rows[pairs].reshape(-1, 2))
            bulges.append((weights @ offsets).reshape(-1, points.shape[1]))
    if not ends:
        return None
    ends, bulges = np.concatenate(ends), np.concatenate(bulges)
    bulges = bulges @ mesh.plane.axes.T[: bulges.shape[1]] if mesh.plane else bulges[:, :dim]
    chords = mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]]
    lengths = np.linalg.norm(chords, axis=1) + 1e-150
    across = np.linalg.norm(
        bulges - chords * ((bulges * chords).sum(axis=1) / lengths**2)[:, None], axis=1
    )
    across *= (ends >= 0).all(axis=1) & (across > _ROUNDING * np.ptp(mesh.points, axis=0).max())
    if not (across > _CURVED * lengths).any():
        return None
    curved = CurvedEdges.of(ends, bulges * (across > _STRAIGHT * lengths)[:, None])
    return _with_diagonals(curved, mesh) if dim == 3 else curved
