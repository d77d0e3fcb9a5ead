"""Nodes and boundary from a mesh file."""

import contextlib
import io
import itertools
from pathlib import Path

import numpy as np

from .numerics.arrays import HostNodes
from .optional import require

# The corners of each facet, by cell type. Cells of higher order list their corners first.
_FACETS = {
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


def _read(path: Path):
    meshio = require("meshio", "mesh")
    if not path.is_file():
        raise FileNotFoundError(f"The mesh file {path} does not exist. Check the path.")
    # meshio prints each format that it tries, and exits the program if none fits.
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(path)
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"meshio cannot parse {path}. Export the mesh as Gmsh 2.2 or 4.1 (.msh) or as VTK "
            "(.vtu)."
        ) from error


def read_mesh(path: str | Path) -> tuple[HostNodes, np.ndarray]:
    """The corners of the mesh's cells, and a mask of those on facets that only one cell has."""
    mesh = _read(Path(path))
    dim = max((block.dim for block in mesh.cells), default=0)
    facets = []
    for block in mesh.cells:
        if block.dim == dim > 0:
            kind = block.type.rstrip("0123456789")
            if kind not in _FACETS:
                raise ValueError(f"{path} has {block.type} cells. Export triangles or tetrahedra.")
            facets += [
                np.pad(block.data[:, f].astype(int), ((0, 0), (0, 4 - len(f))), constant_values=-1)
                for f in _FACETS[kind]
            ]
    if not facets:
        raise ValueError(f"{path} has no cells, so its boundary is unknown. Export the cells too.")
    unique, counts = np.unique(np.sort(np.concatenate(facets)), axis=0, return_counts=True)
    used = np.unique(unique[unique >= 0])
    points = mesh.points[used]
    extent = np.ptp(points, axis=0)
    points = points[:, extent > 1e-12 * extent.max()]
    if points.shape[1] != dim:
        raise ValueError(
            f"{path} has {dim}-D cells in {points.shape[1]}-D space. Export a mesh that fills its "
            "domain, or one that lies in a coordinate plane."
        )
    return points, np.isin(used, unique[counts == 1])
