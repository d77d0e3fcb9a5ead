"""Which reader a file needs, or why there is none."""

import re
from pathlib import Path

from ...runtime.optional import require
from .abaqus import read_abaqus
from .contents import Contents, Unreadable
from .gmsh import read_gmsh
from .medit import read_medit
from .mfem import read_mfem
from .text import plain_text
from .through_meshio import MissingPackage, read_with_meshio
from .vtk_legacy import read_legacy
from .vtk_xml import read_xml
from .wavefront import read_obj

NO_CELLS = (
    "Load the points yourself, with numpy.loadtxt, numpy.load, scipy.io.loadmat or meshio.read, "
    "and pass them to rj.NodeSet(nodes, parts, normals)."
)
# What files that are no meshes usually are, by their endings.
_OTHERS = {
    ".npy .npz .mat": f"is a list of points, not a mesh. {NO_CELLS}",
    ".xls .xlsx .ods": "is a spreadsheet. Save it as a .csv file.",
    ".geo .step .stp .iges .igs .brep": "is a geometry, not a mesh. Mesh it first, as with Gmsh.",
    ".gz .zip .bz2 .xz .7z": "is compressed. Unpack it first.",
}
# Three lines of numbers alone.
_TABLE = re.compile(rb"\A(?:[ \t]*(?:[-+.\d][-+.\deE]*[ \t,;]+){1,6}[-+.\deE]*[ \t]*\n){3}")


def _unknown(path: Path, data: bytes) -> Unreadable:
    for endings, cause in _OTHERS.items():
        if path.suffix.lower() in endings.split():
            return Unreadable(cause)
    if _TABLE.match(data):
        return Unreadable("is a list of points, not a mesh. Give it the ending .csv or .txt.")
    return Unreadable(
        f"has the ending {path.suffix!r}, which is that of no known format. Rename it, or export "
        "the mesh as Gmsh (.msh) or VTK (.vtu)."
    )


def text_of(raw: bytes) -> bytes:
    """`plain_text`, if the file has any content."""
    if not (data := plain_text(raw)).strip():
        raise Unreadable("is empty. Copy or export it again.")
    if data.startswith(b"version https://git-lfs"):
        raise Unreadable("is only a pointer of Git LFS. Run git lfs pull.")
    return data


def is_mesh(data: bytes) -> bool:
    """Whether the text says so itself, whatever the file's ending."""
    return bool(re.search(rb"(?m)^\s*(\$MeshFormat|# vtk DataFile|<VTKFile)", data[:10_000]))


def _contents(path: Path, raw: bytes) -> Contents:
    data, formats = text_of(raw), require("meshio", "mesh").extension_to_filetypes
    if re.search(rb"(?m)^\s*\$MeshFormat", data[:10_000]):
        if b'"skfem:b:' in data:  # scikit-fem writes through meshio, with its tags as data.
            return read_with_meshio(path, data, data != raw, "gmsh")
        return read_gmsh(data)
    is_vtk = data.startswith(b"# vtk DataFile")
    if is_vtk and re.search(rb"(?im)^\s*DATASET\s+(POLYDATA|UNSTRUCTURED_GRID)", data[:1000]):
        return read_legacy(data)
    if b"<VTKFile" in data[:1000] or path.suffix.lower() in (".vtu", ".vtp", ".pvtu"):
        return read_xml(data, path.parent)
    if data.startswith(b"MFEM "):
        return read_mfem(data)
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
    if name == "obj":
        return read_obj(data)
    if name == "medit" and b"\0" not in data:
        return read_medit(data)
    return read_with_meshio(path, data, data != raw, name)


def contents_of(path: Path) -> Contents:
    try:
        return _contents(path, path.read_bytes())
    except (Unreadable, MissingPackage):
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise Unreadable(
            f"is cut short, or uses a feature of its format that is not read ({error!r}). Export "
            "it again, as .vtu or .msh if you can."
        ) from error
