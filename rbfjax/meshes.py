"""Node sets from mesh files."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from .checks.optional import require
from .geometry.cells import FACETS, Cells, Mesh
from .geometry.nodeset import NodeSet

_CORNERS = {kind: max(map(max, facets)) + 1 for kind, facets in FACETS.items()} | {"vertex": 1}


def _read(path: Path) -> Any:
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


def _corners(block: Any, path: Path) -> tuple[str, Cells]:
    """Cells of higher order list their corners first."""
    kind = block.type.rstrip("0123456789")
    if kind not in _CORNERS:
        raise ValueError(f"{path} has {block.type} cells. Export triangles or tetrahedra.")
    return kind, block.data[:, : _CORNERS[kind]].astype(int)


def _tagged_rows(mesh: Any, block: int, dim: int) -> dict[str, np.ndarray]:
    """The rows of a block of facets under each name: named sets, or else numbered tags."""
    named = {
        name: np.asarray(rows[block], int)
        for name, rows in mesh.cell_sets.items()
        if not name.startswith("gmsh:") and rows[block] is not None and len(rows[block])
    }
    numbered = [d[block] for d in map(mesh.cell_data.get, ("gmsh:physical", "medit:ref")) if d]
    if named or not numbered:
        return named
    names = {
        int(v[0]): k for k, v in mesh.field_data.items() if np.shape(v) == (2,) and v[1] == dim
    }
    tags = np.ravel(numbered[0]).astype(int)
    return {names.get(tag, str(tag)): np.flatnonzero(tags == tag) for tag in np.unique(tags) if tag}


def read_nodes(path: str | Path) -> NodeSet:
    """The corners of a mesh's cells, from any file that meshio reads.

    The boundary is made of the facets that only one cell has. Tagged facets become parts of that
    name or number, and the others the part "boundary". A planar mesh stored with z = 0 is 2-D.
    """
    path = Path(path)
    mesh = _read(path)
    dim = max((block.dim for block in mesh.cells), default=0)
    if dim == 0:
        raise ValueError(f"{path} has no cells, so its boundary is unknown. Export the cells too.")
    blocks = [_corners(block, path) for block in mesh.cells if block.dim == dim]
    used = np.unique(np.concatenate([cells.ravel() for _, cells in blocks]))
    number = np.full(len(mesh.points), -1)
    number[used] = np.arange(len(used))
    points = mesh.points[used]
    extent = np.ptp(points, axis=0)
    points = points[:, extent > 1e-12 * extent.max()]
    if points.shape[1] != dim:
        raise ValueError(
            f"{path} has {dim}-D cells in {points.shape[1]}-D space. Export a mesh that fills its "
            "domain, or one that lies in a coordinate plane."
        )
    # Gmsh 2.2 repeats a cell for each group that it is in.
    cells = {
        kind: number[np.unique(np.concatenate([c for k, c in blocks if k == kind]), axis=0)]
        for kind, _ in blocks
    }
    tags: dict[str, list[Cells]] = {}
    for i, block in enumerate(mesh.cells):
        if block.dim == dim - 1:
            for name, rows in _tagged_rows(mesh, i, dim - 1).items():
                tags.setdefault(name, []).append(number[_corners(block, path)[1][rows]])
    # scikit-fem marks facet i of a cell by bit i of the cell's value.
    for key, values in mesh.cell_data.items():
        for block, bits in zip(mesh.cells, values, strict=True):
            if key.startswith("skfem:b:") and block.type in ("triangle", "quad", "tetra"):
                for i, facet in enumerate(FACETS[block.type]):
                    marked = block.data[(np.ravel(bits).astype(int) >> i) % 2 == 1]
                    tags.setdefault(key.removeprefix("skfem:b:"), []).append(
                        number[marked[:, facet]]
                    )
    return Mesh(points, cells, tags).node_set()
