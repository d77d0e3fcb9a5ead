"""Fields on a node set, as a file for ParaView and the like."""

import contextlib
import importlib
import itertools
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import scipy

from ...domains.cells.triangulation import triangulation_of
from ...domains.facets import FACETS, SIMPLICES, normals_of
from ...domains.nodeset import NodeSet, as_node_set
from ...domains.planes import Plane
from ...runtime.arrays import ArrayLike, Input, is_traced
from ...runtime.inputs import as_array, as_field
from ...runtime.optional import require
from .through_meshio import calling_meshio

# Most other formats of meshio's drop the fields, without a word.
_FORMATS = {".vtu": "vtu", ".vtk": "vtk", ".xdmf": "xdmf", ".xmf": "xdmf", ".msh": "gmsh22"}
# The order of the corners that mirrors a cell.
_MIRRORS = {
    "tetra": [1, 0, 2, 3],
    "pyramid": [0, 3, 2, 1, 4],
    "wedge": [0, 2, 1, 3, 5, 4],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}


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


def _cells(node_set: NodeSet) -> dict[str, np.ndarray]:
    """A mesh's own, or the solvers' simplices, or if the nodes have none one for each point."""
    with contextlib.suppress(ValueError, scipy.spatial.QhullError):
        if not node_set.cells:
            found = triangulation_of(node_set)
            simplices = found.facets if node_set.surface else found.cells
            if len(np.unique(simplices)) == len(node_set.nodes):
                return {SIMPLICES[simplices.shape[1]]: simplices}
    return node_set.cells or {"vertex": np.arange(len(node_set.nodes))[:, None]}


def _upright(kind: str, points: np.ndarray, cells: np.ndarray, form: str) -> np.ndarray:
    """Viewers take a mirrored cell's volume for negative. Its base must face the other corners."""
    if kind not in _MIRRORS:
        return cells
    size = len(FACETS[kind][0])
    base, others = points[cells[:, :size]], points[cells[:, size:]]
    mirrored = (normals_of(base) * (others.mean(axis=1) - base.mean(axis=1))).sum(axis=1) < 0
    # meshio mirrors the wedges that it writes for VTK, as VTK's manual once asked.
    mirrored ^= kind == "wedge" and form in ("vtu", "vtk")
    return np.where(mirrored[:, None], cells[:, _MIRRORS[kind]], cells)


def _free_stem(target: Path, is_free: Callable[[str], bool]) -> str:
    """For the files beside the target: its own stem, unless the user has files of that name."""
    stems = itertools.chain([target.stem], (f"{target.stem}-{k}" for k in itertools.count(1)))
    return next(filter(is_free, stems))


def _arrays_file(path: Path, stamp: bool = False) -> bool:
    """Whether XDMF's arrays may go there: it is no file, or one that holds just what we wrote."""
    h5py = importlib.import_module("h5py")
    try:
        with h5py.File(path, "r+" if stamp else "r") as file:
            if stamp:
                file.attrs["rbfjax"] = " ".join(file)
            return dict(file.attrs) == {"rbfjax": " ".join(file)}
    except OSError:
        return not path.exists()


def _write(folder: Path, target: Path, node_set: NodeSet, fields: dict[str, Input]) -> None:
    """Under the target's name, in another folder."""
    meshio, name = require("meshio", "mesh"), _FORMATS[target.suffix.lower()]
    (count, dim), mesh = node_set.nodes.shape, node_set._mesh
    plane, data = (mesh and mesh.plane) or Plane(np.zeros(3), np.eye(dim, 3)), {}
    for key, value in fields.items():
        if not key or re.search(r'[<>&"\n]' + r"|\s" * (name == "vtk"), key):
            raise ValueError(f"A field has the name {key!r}. Use letters, digits and underscores.")
        data |= _in_space(key, value, count, plane)
    if name == "gmsh22" and any(x.shape[1:] not in ((), (3,), (9,)) for x in data.values()):
        raise ValueError("Gmsh takes only scalars, vectors and tensors. Write a .vtu file.")
    points, cells = plane.origin + node_set.nodes @ plane.axes, _cells(node_set)
    cells = {kind: _upright(kind, points, own, name) for kind, own in cells.items()}
    # ParaView before 5.9 reads no later version of the legacy format.
    options = {"file_format": "vtk42" if name == "vtk" else name}
    with calling_meshio(target):
        file = folder / target.name
        if name == "xdmf":  # meshio names the file of the arrays after the one that it writes.
            file = file.with_stem(
                _free_stem(target, lambda x: _arrays_file(target.with_name(f"{x}.h5")))
            )
        meshio.write(file, meshio.Mesh(points, cells, data), **options)
        if name == "xdmf":
            _arrays_file(file.with_suffix(".h5"), stamp=True)
            file.rename(folder / target.name)


def _write_series(folder: Path, target: Path, node_set: NodeSet, fields: dict[str, Input]) -> None:
    """ParaView's collection, and a .vtu file for each time."""
    if "times" not in fields or is_traced(fields) or np.ndim(fields["times"]) != 1:
        raise ValueError("A .pvd file needs a list of `times`, and no traced values. Pass times=.")
    times, count = as_array("times", fields.pop("times")), len(node_set.nodes)
    arrays = {name: as_array(name, x, complex_ok=True, finite=False) for name, x in fields.items()}
    for name, x in arrays.items():
        if x.shape[:2] != (len(times), count) and x.shape[:1] != (count,):
            raise ValueError(
                f"`{name}` has shape {x.shape}. Pass ({len(times)}, {count}, ...) values, a set "
                f"for each time, or ({count}, ...) for all."
            )
    listed = target.read_text(errors="replace") if target.is_file() else ""

    def is_free(stem: str) -> bool:
        names = (f"{stem}_{k:04}.vtu" for k in range(len(times)))
        return all(f'"{x}"' in listed or not target.with_name(x).exists() for x in names)

    stem = _free_stem(target, is_free)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for k, t in enumerate(times.tolist()):
        frame = target.with_name(f"{stem}_{k:04}.vtu")
        own = {
            name: x[k] if x.shape[:2] == (len(times), count) else x for name, x in arrays.items()
        }
        _write(folder, frame, node_set, own)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(t), part="0", file=frame.name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(folder / target.name, "utf-8", xml_declaration=True)


def write_fields(path: str | os.PathLike, node_set: NodeSet, **fields: ArrayLike) -> None:
    """Write values at the nodes to a .vtu, .vtk, .xdmf, .msh or .pvd file, for ParaView or Gmsh.

    Each field has one row per node: (n,) is a scalar, (n, dim) a vector, (n, dim, dim) a tensor.
    A complex field is written as `name_real` and `name_imag`. A node set from a mesh file keeps
    its cells and its place in space. Any other gets the solvers' cells, if it has a boundary with
    normals. An old file is replaced only once the new one is complete.

    A .pvd file is a time series. It takes `times=`, and fields with a first axis for those, as from
    `rj.evolve`. Beside `run.pvd` it writes `run_0000.vtu` and so on, and beside `run.xdmf` it
    writes `run.h5`. Where another file has such a name, these begin with `run-1` instead.

    Example:
        rj.write_fields("result.vtu", node_set, temperature=values, normal=node_set.normals)
        rj.write_fields("run.pvd", node_set, times=[0, 0.5], temperature=[values, values / 2])
    """
    target, endings = Path(path).expanduser().resolve(), [*_FORMATS, ".pvd"]
    if (suffix := target.suffix.lower()) not in endings:
        raise ValueError(f"`path` is {path}. Give it one of the endings {', '.join(endings)}.")
    if target.is_dir() or not target.parent.is_dir():
        raise OSError(f"`path` is {target}, which is a folder or lies in none. Name a file in one.")
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        write = _write_series if suffix == ".pvd" else _write
        write(Path(folder), target, as_node_set(node_set), fields)
        # XDMF has its arrays in a second file. The one that names the others comes last.
        for file in sorted(Path(folder).iterdir(), key=lambda file: file.name == target.name):
            os.replace(file, target.with_name(file.name))
