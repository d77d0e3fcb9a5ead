"""VTK's XML files of unstructured grids and of polygons, in any number of pieces.

meshio keeps only the last piece, and lacks some cell types, strings and the newer versions.
"""

import base64
import bisect
import lzma
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .contents import CUT_SHORT, Contents, Unreadable
from .text import numbers_in, plain_text
from .vtk_cells import LINES, POLYGONS, STRIPS, VERTICES, Grid

_UNPACKERS = {"vtkZLibDataCompressor": zlib.decompress, "vtkLZMADataCompressor": lzma.decompress}
_LISTS = {"Cells": 0, "Verts": VERTICES, "Lines": LINES, "Polys": POLYGONS, "Strips": STRIPS}
_APPENDED = re.compile(rb"<AppendedData[^>]*?encoding=.(\w+)[^>]*>\s*_")
_NUMERIC = re.compile(r"U?Int\d+|Float\d+")


def _from_base64(text: bytes) -> bytes:
    """VTK encodes a header and its data each by itself, with padding between them."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


class _File:
    def __init__(self, data: bytes):
        appended, self.appended, self.is_raw = _APPENDED.search(data), b"", False
        if appended:
            end = data.rfind(b"</AppendedData>")
            if end < appended.end():
                raise Unreadable(CUT_SHORT)
            self.appended, self.is_raw = data[appended.end() : end], appended[1] == b"raw"
            data = data[: appended.start()] + b"</VTKFile>"
        try:
            self.root = ElementTree.fromstring(data)
        except ElementTree.ParseError as error:
            raise Unreadable(
                f"is cut short or damaged: it is no XML ({error}). Copy or export it again."
            ) from error
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        offsets = (each.get("offset") for each in self.root.iter())
        self.starts = sorted({len(self.appended), *map(int, filter(None, offsets))})

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self.order)  # pyright: ignore

    def _unpacked(self, data: bytes) -> bytes:
        """A header has the length, or else the number of blocks, two sizes and their lengths."""
        count, compressor = (
            self._dtype(self.root.get("header_type", "UInt32")),
            self.root.get("compressor"),
        )
        first = int(np.frombuffer(data, count, 1)[0])
        if not compressor:
            return data[count.itemsize : count.itemsize + first]
        if compressor not in _UNPACKERS:
            raise Unreadable(f"is compressed by {compressor}. Save it with ZLib, or with none.")
        lengths = np.frombuffer(data, count, 3 + first)[3:].astype(np.int64)
        ends = (3 + first) * count.itemsize + np.cumsum(lengths)
        try:
            blocks = zip(ends - lengths, ends, strict=True)
            return b"".join(_UNPACKERS[compressor](data[start:end]) for start, end in blocks)
        except (zlib.error, lzma.LZMAError) as error:
            raise Unreadable(f"is cut short or damaged ({error}). Export it again.") from error

    def array(self, element: ElementTree.Element | None, count: int) -> np.ndarray:
        """Of shape (count, components)."""
        if count == 0:
            return np.zeros((0, 1), int)
        if element is None:
            raise Unreadable("lacks an array of its points or cells. Export it again.")
        dtype, form = self._dtype(element.attrib["type"]), element.get("format", "ascii")
        text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if form == "appended":
            start = int(element.attrib["offset"])
            text = self.appended[start : self.starts[bisect.bisect_right(self.starts, start)]]
        if form == "ascii":
            values = numbers_in(text, float if dtype.kind == "f" else np.int64)
        else:
            is_raw = form == "appended" and self.is_raw
            values = np.frombuffer(self._unpacked(text if is_raw else _from_base64(text)), dtype)
        width = int(element.get("NumberOfComponents", 1))
        if len(values) < count * width:
            raise Unreadable(CUT_SHORT)
        kind = dtype.newbyteorder("=") if dtype.kind == "f" else np.int64
        return values[: count * width].astype(kind).reshape(count, width)

    def _piece(self, piece: ElementTree.Element) -> Grid:
        points = self.array(piece.find("Points/DataArray"), int(piece.attrib["NumberOfPoints"]))
        points, grids = points if len(points) else np.zeros((0, 3), np.float32), []
        for tag, number in _LISTS.items():
            count = int(piece.get(f"NumberOf{tag}", 0))
            lists = {each.get("Name"): each for each in piece.iterfind(f"{tag}/DataArray")}
            offsets = np.r_[0, self.array(lists.get("offsets"), count)[:, 0]].astype(np.int64)
            types = (
                np.full(count, number) if number else self.array(lists.get("types"), count)[:, 0]
            )
            connectivity = self.array(lists.get("connectivity"), offsets[-1])[:, 0].astype(np.int64)
            grids.append(Grid(points, types, offsets, connectivity, {}))
        grid = Grid.joined(grids, share_points=True)
        arrays = {
            each.get("Name", ""): self.array(each, len(grid.types))
            for each in piece.iterfind("CellData/DataArray")
            if _NUMERIC.fullmatch(each.get("type", ""))
        }
        return grid._replace(arrays=arrays)

    def pieces(self, folder: Path) -> list[Grid]:
        """A parallel file names another file for each."""
        kind = self.root.get("type", "")
        if not re.fullmatch("P?(UnstructuredGrid|PolyData)", kind):
            raise Unreadable(
                f"is VTK's {kind}, which is not read. Save it from ParaView as one unstructured "
                "grid (.vtu)."
            )
        pieces = self.root.findall(f"{kind}/Piece")
        if kind in ("UnstructuredGrid", "PolyData"):
            return [self._piece(piece) for piece in pieces]
        paths = [folder / piece.attrib["Source"] for piece in pieces]
        if missing := [path.name for path in paths if not path.is_file()]:
            raise Unreadable(f"needs {missing[0]}, which is missing. Copy it too.")
        files = [_File(plain_text(path.read_bytes())) for path in paths]
        return [file._piece(piece) for file in files for piece in file.root.iter("Piece")]


def read_xml(data: bytes, folder: Path) -> Contents:
    pieces = _File(data).pieces(folder)
    return Grid.joined(pieces).contents() if pieces else Contents(np.zeros((0, 3)), [])
