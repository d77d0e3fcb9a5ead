"""The formats that meshio reads, with what it drops put back and what it overlooks checked."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.optional import require
from .cell_arrays import named
from .contents import CUT_SHORT, Block, Contents, Unreadable
from .text import plain_text, require_last_line

# The other file of a format that has two.
_COMPANIONS = {".node": ".ele", ".ele": ".node", ".xdmf": ".h5", ".xmf": ".h5"}
# The readers that would wait for ever at the end of a file that is cut short, and what they read.
_WAITING = {"ansys": "bytes", "mdpa": "bytes", "ply": "bytes", "off": "text", "tecplot": "text"}
_MARKER = re.compile(rb"(?m)^\s*MARKER_TAG\s*=(.*)$")


class MissingPackage(ImportError, ValueError):
    """meshio needs another package for this format."""


class _Ending(io.FileIO):
    """A file that refuses to be read at its end again and again."""

    attempts = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self.attempts += count == 0
        if self.attempts > 1000:
            raise EOFError
        return count


@contextlib.contextmanager
def _source(path: Path, name: str) -> Iterator[Any]:
    if name not in _WAITING:
        yield path
        return
    with io.BufferedReader(_Ending(path)) as file:
        yield io.TextIOWrapper(file, "utf-8") if _WAITING[name] == "text" else file


@contextlib.contextmanager
def calling_meshio(path: Path) -> Iterator[io.StringIO]:
    """Gathers what meshio prints, and names a package that it misses."""
    printed = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
        ):
            yield printed
    except ImportError as error:
        package = (error.name or "h5py").partition(".")[0]
        raise MissingPackage(
            f"The format of {path} needs {package}, which is not installed. Run pip install "
            f"{package}, or use a .vtu file."
        ) from error


def _parsed(path: Path, data: bytes | None, name: str) -> Any:
    """meshio's mesh from the file, or from a copy that holds `data`."""
    meshio = require("meshio", "mesh")
    with tempfile.TemporaryDirectory() as folder, calling_meshio(path) as printed:
        if data is not None:
            other = path.with_suffix(_COMPANIONS.get(path.suffix, path.suffix))
            if other != path and other.is_file():
                Path(folder, other.name).write_bytes(plain_text(other.read_bytes()))
            (path := Path(folder, path.name)).write_bytes(data)
        try:
            with _source(path, name) as source:
                mesh = meshio.read(source, name)
        except (ImportError, MemoryError):
            raise
        except (Exception, SystemExit) as error:  # meshio exits the program if no format fits.
            said = printed.getvalue().partition("\n")[0] if type(error) is SystemExit else error
            raise Unreadable(
                f"uses a feature of the {name} format that meshio lacks, or is cut short"
                f"{f' ({said})' if str(said) else ''}. Export it again, as .vtu or .msh if you can."
            ) from error
    if "cannot handle" in " ".join(printed.getvalue().split()):
        raise Unreadable("has cells of a type that meshio lacks. Export triangles or tetrahedra.")
    return mesh


def _numbered_markers(data: bytes) -> tuple[bytes, list[str]]:
    """An SU2 file with its markers counted from 1, as meshio needs them, and their names."""
    if re.search(rb"(?m)^\s*NZONE\s*=\s*(?!1\s)\d", data):
        raise Unreadable("has several zones. Export each as a file of its own.")
    names = [name.partition(b"%")[0].strip().decode() for name in _MARKER.findall(data)]
    counts = re.findall(rb"(?m)^\s*NMARK\s*=\s*(\d+)", data)
    if len(names) < sum(map(int, counts)) or data.count(b"MARKER_ELEMS") < len(names):
        raise Unreadable(CUT_SHORT)
    numbers = iter(range(1, 1 + len(names)))
    return _MARKER.sub(lambda _: b"MARKER_TAG= %d" % next(numbers), data), names


def _completed(data: bytes, name: str) -> bytes:
    """With the lines that meshio needs and Gmsh leaves out, and without those that trip it."""
    if name == "stl" and b"\0" not in data:
        return re.sub(rb"\n\s*\n", b"\n", data).rstrip() + b"\n"
    if name == "vtk" and not data.endswith(b"\n"):
        return data + b"\n"
    return b"BEGIN BULK\n" + data if name == "nastran" and b"BEGIN BULK" not in data else data


def _require_both_files(path: Path) -> None:
    for file in map(path.with_suffix, (".node", ".ele")):
        if not (file.is_file() and re.search(rb"(?m)^\s*\d", plain_text(file.read_bytes()))):
            raise Unreadable(f"needs {file.name}, which is missing or empty. Copy it again.")


def _require_whole(data: bytes, name: str, mesh: Any) -> None:
    """meshio stops quietly at the end of a file that promises more."""
    found = sum(map(len, mesh.cells))
    promises = {
        "ply": rb"(?m)^element face +(\d+)",
        "su2": rb"(?m)^\s*(?:NELEM|MARKER_ELEMS)\s*=\s*(\d+)",
    }
    if name in promises and found < sum(map(int, re.findall(promises[name], data))):
        raise Unreadable(CUT_SHORT)
    if name == "stl" and b"\0" not in data and b"endsolid" not in data[-1000:].lower():
        raise Unreadable(CUT_SHORT)
    if name == "permas":
        require_last_line(data, len(mesh.points), [cells.data for cells in mesh.cells])


def read_with_meshio(path: Path, data: bytes, changed: bool, name: str) -> Contents:
    """`data` are the file's, `changed` if its text has been made plain. `name` is the format's."""
    data, markers = _numbered_markers(data) if name == "su2" else (data, [])
    if name == "tetgen":
        _require_both_files(path)
    completed = _completed(data, name)
    mesh = _parsed(path, completed if changed or markers or completed != data else None, name)
    _require_whole(data, name, mesh)
    node_sets = {key: np.asarray(rows, int) for key, rows in mesh.point_sets.items()}
    contents = Contents(np.asarray(mesh.points), [], node_sets=node_sets)
    blocks = {k: Block.of(c.type, c.data) for k, c in enumerate(mesh.cells) if len(c)}
    return named(contents, blocks, mesh, markers)
