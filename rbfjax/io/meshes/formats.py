"""Which reader a file needs, or why there is none."""

import re
from pathlib import Path

from ...runtime.optional import require
from .abaqus import read_abaqus
from .contents import Contents, Unreadable
from .gmsh import read_gmsh
from .polydata import read_polydata
from .text import plain_text
from .through_meshio import MissingPackage, read_with_meshio

NO_CELLS = (
    "Load the points yourself, with numpy.loadtxt, numpy.load, scipy.io.loadmat or meshio.read, "
    "and pass them to rj.NodeSet(nodes, parts, normals)."
)
# What files that are no meshes usually are, by their endings.
_OTHERS = {
    ".csv .tsv .txt .xyz .npy .npz .mat .xls .xlsx": f"is a list of points, not a mesh. {NO_CELLS}",
    ".geo .step .stp .iges .igs .brep": "is a geometry, not a mesh. Mesh it first, as with Gmsh.",
    ".gz .zip .bz2 .xz .7z": "is compressed. Unpack it first.",
    ".vtp .vts .vtr .vti .vtm .pvtu .pvd": "is a kind of VTK file that meshio lacks. Save it from "
    "ParaView as one unstructured grid (.vtu).",
}
# Three lines of numbers alone.
_TABLE = re.compile(rb"\A(?:[ \t]*(?:[-+.\d][-+.\deE]*[ \t,;]+){1,6}[-+.\deE]*[ \t]*\n){3}")


def _unknown(path: Path, data: bytes) -> Unreadable:
    for endings, cause in _OTHERS.items():
        if path.suffix.lower() in endings.split():
            return Unreadable(cause)
    if _TABLE.match(data):
        return Unreadable(f"is a list of points, not a mesh. {NO_CELLS}")
    return Unreadable(
        f"has the ending {path.suffix!r}, which is that of no known format. Rename it, or export "
        "the mesh as Gmsh (.msh) or VTK (.vtu)."
    )


def _contents(path: Path, raw: bytes) -> Contents:
    data, formats = plain_text(raw), require("meshio", "mesh").extension_to_filetypes
    if not data.strip():
        raise Unreadable("is empty. Copy or export it again.")
    if data.startswith(b"version https://git-lfs"):
        raise Unreadable("is only a pointer of Git LFS. Run git lfs pull.")
    if re.search(rb"(?m)^\s*\$MeshFormat", data[:10_000]):
        if b'"skfem:b:' in data:  # scikit-fem writes through meshio, with its tags as data.
            return read_with_meshio(path, data, data != raw, "gmsh")
        return read_gmsh(data)
    is_vtk = data.startswith(b"# vtk DataFile")
    if is_vtk and re.search(rb"(?im)^\s*DATASET\s+POLYDATA", data[:1000]):
        return read_polydata(data)
    names = formats.get("".join(path.suffixes[-2:]).lower()) or formats.get(path.suffix.lower())
    name = "vtk" if is_vtk else names[0] if names else None
    if name is None or (name == "tecplot" and _TABLE.match(data)):
        raise _unknown(path, data)
    if name == "ansys" and not data.startswith(b"("):
        raise Unreadable(
            "begins neither with $MeshFormat, as Gmsh's formats 2 and 4 do, nor like a file of "
            "ANSYS. Check that it is the mesh, and is whole."
        )
    if name == "abaqus":
        return read_abaqus(data, path.parent)
    return read_with_meshio(path, data, data != raw, name)


def contents_of(path: Path) -> Contents:
    try:
        return _contents(path, path.read_bytes())
    except (Unreadable, MissingPackage):
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise Unreadable(f"is cut short or damaged ({error!r}). Export it again.") from error
