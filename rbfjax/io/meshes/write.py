"""Fields on a node set, as a file for ParaView and the like."""

import os
import re
import tempfile
from pathlib import Path

import numpy as np

from ...domains.cells.simplex import positive
from ...domains.nodeset import NodeSet, as_node_set
from ...domains.planes import Plane
from ...runtime.arrays import ArrayLike, Input, is_traced
from ...runtime.inputs import as_array, as_field
from ...runtime.optional import require
from .through_meshio import calling_meshio

# Most other formats of meshio's drop the fields, without a word.
_FORMATS = {".vtu": "vtu", ".vtk": "vtk", ".xdmf": "xdmf", ".xmf": "xdmf", ".msh": "gmsh22"}


def _in_space(name: str, value: Input, count: int, plane: Plane) -> dict[str, np.ndarray]:
    """Real arrays by name. Vectors get three components, and tensors nine."""
    if is_traced(value):
        raise TypeError(f"`{name}` is traced, and has no values to write. Write it outside jit.")
    values = np.asarray(as_field(name, as_array(name, value, complex_ok=True, finite=False), count))
    if (dim := len(plane.axes)) > 1 and values.shape[1:] == (dim,):
        values = values @ plane.axes
    elif dim > 1 and values.shape[1:] == (dim, dim):
        values = plane.axes.T @ values @ plane.axes
    values = values.reshape(count, -1) if values.size > count else values.reshape(count)
    if np.iscomplexobj(values):
        return {f"{name}_real": np.real(values).copy(), f"{name}_imag": np.imag(values).copy()}
    return {name: values}


def write_fields(path: str | os.PathLike, node_set: NodeSet, **fields: ArrayLike) -> None:
    """Write values at the nodes to a .vtu, .vtk, .xdmf or .msh file, for ParaView or Gmsh.

    Each field has one row per node: (n,) is a scalar, (n, dim) a vector, (n, dim, dim) a tensor.
    A complex field is written as `name_real` and `name_imag`. A node set from a mesh file keeps
    its cells and its place in space, and any other is written as points. An old file is replaced
    only once the new one is complete.

    Example:
        rj.write_fields("result.vtu", node_set, temperature=values, normal=node_set.normals)
    """
    meshio, target = require("meshio", "mesh"), Path(path).expanduser().resolve()
    (count, dim), mesh = as_node_set(node_set).nodes.shape, node_set._mesh
    if (name := _FORMATS.get(target.suffix.lower())) is None:
        raise ValueError(f"`path` is {path}. Give it one of the endings {', '.join(_FORMATS)}.")
    if target.is_dir() or not target.parent.is_dir():
        raise OSError(f"`path` is {target}, which is a folder or lies in none. Name a file in one.")
    plane, data = (mesh and mesh.plane) or Plane(np.zeros(3), np.eye(dim, 3)), {}
    for key, value in fields.items():
        if not key or re.search(r'[<>&"\n]' + r"|\s" * (name == "vtk"), key):
            raise ValueError(f"A field has the name {key!r}. Use letters, digits and underscores.")
        data |= _in_space(key, value, count, plane)
    if name == "gmsh22" and any(x.shape[1:] not in ((), (3,), (9,)) for x in data.values()):
        raise ValueError("Gmsh takes only scalars, vectors and tensors. Write a .vtu file.")
    points = plane.origin + node_set.nodes @ plane.axes
    cells = node_set.cells or {"vertex": np.arange(count)[:, None]}
    if "tetra" in cells:  # Viewers take a mirrored one's volume for negative.
        cells = cells | {"tetra": positive(points, cells["tetra"])}
    # ParaView before 5.9 reads no later version of the legacy format.
    options = {"file_format": "vtk42" if name == "vtk" else name}
    with tempfile.TemporaryDirectory(dir=target.parent) as folder, calling_meshio(target):
        meshio.write(Path(folder, target.name), meshio.Mesh(points, cells, data), **options)
        for file in Path(folder).iterdir():  # XDMF has its arrays in a second file.
            os.replace(file, target.with_name(file.name))
