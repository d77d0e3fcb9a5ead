"""Legacy VTK files of the kinds UNSTRUCTURED_GRID and POLYDATA, as text or binary.

Sections are found by their headers, so that those of no use, such as strings, need not be parsed.
"""

import re

import numpy as np

from .contents import CUT_SHORT, Contents, Unreadable
from .text import Numbers, decoded
from .vtk_cells import LINES, POLYGONS, STRIPS, VERTICES, Grid

_CODES = {
    "f4": "float vtktypefloat32",
    "f8": "double vtktypefloat64",
    "i1": "char signed_char vtktypeint8",
    "u1": "unsigned_char vtktypeuint8",
    "i2": "short vtktypeint16",
    "u2": "unsigned_short vtktypeuint16",
    "i4": "int vtkidtype vtktypeint32",
    "u4": "unsigned_int vtktypeuint32",
    "i8": "long vtktypeint64",
    "u8": "unsigned_long vtktypeuint64",
}
_TYPES = {name.encode(): code for code, names in _CODES.items() for name in names.split()}
_LISTS = {b"VERTICES": VERTICES, b"LINES": LINES, b"POLYGONS": POLYGONS, b"TRIANGLE_STRIPS": STRIPS}
_END = rb"[ \t\r]*\n?"
_ARRAY = re.compile(rb"\s*(?:OFFSETS|CONNECTIVITY)\s+(\w+)" + _END)
_WORD = re.compile(rb"(?im)^[ \t]*(?!nan\b|inf\b)[a-z_%]|\Z")


class _File:
    def __init__(self, data: bytes):
        lines = data.split(b"\n", 3)
        self.data, self.binary = data, lines[2].strip().upper() == b"BINARY"
        # Past the title, which may hold any word.
        self.start = len(data) - len(lines[3])

    def find(self, pattern: bytes, start: int = 0) -> re.Match | None:
        return re.compile(rb"(?im)^[ \t]*" + pattern + _END).search(self.data, start or self.start)

    def numbers(self, start: int, count: int, name: bytes) -> tuple[np.ndarray, int]:
        """Those from `start` on, and where they end."""
        code, data = _TYPES[name.lower()], self.data
        end = (
            start + count * int(code[1])
            if self.binary
            else next(_WORD.finditer(data, start)).start()
        )
        return Numbers(data[start:end], ">" if self.binary else None).take(count, code), end

    def lists(self, header: re.Match) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and the connectivity that follow a header."""
        count, total = int(header[1]), int(header[2])
        if array := _ARRAY.match(self.data, header.end()):
            offsets, end = self.numbers(array.end(), count, array[1])
            if (array := _ARRAY.match(self.data, end)) is None:
                raise Unreadable(CUT_SHORT)
            return np.r_[0, offsets[1:]], self.numbers(array.end(), total, array[1])[0]
        # Before version 5, each list follows its length.
        values, places = self.numbers(header.end(), total, b"int")[0], [0]
        listed = values.tolist()
        for _ in range(count):
            places.append(places[-1] + 1 + listed[places[-1]])
        return np.array(places) - np.arange(count + 1), np.delete(values, places[:-1])

    def cell_arrays(self, count: int) -> dict[str, np.ndarray]:
        if (section := self.find(rb"CELL_DATA\s+%d" % count)) is None:
            return {}
        following, arrays = self.find(rb"POINT_DATA\s+\d+", section.end()), {}
        scalars = rb"SCALARS[ \t]+(\S+)[ \t]+(\w+)[ \t]*(\d*)\s+LOOKUP_TABLE[ \t]+\S+"
        for pattern, places in (
            (scalars, (1, 2, 3)),
            (rb"(\S+) +(\d+) +%d +([a-z]\w+)" % count, (1, 3, 2)),
        ):
            start = section.end()
            while (found := self.find(pattern, start)) and not (
                following and found.end() > following.start()
            ):
                (name, kind, width), start = found.group(*places), found.end()
                if kind.lower() in _TYPES:
                    values, start = self.numbers(start, count * int(width or 1), kind)
                    arrays[decoded(name)] = values.reshape(count, -1)
        return arrays


def read_legacy(data: bytes) -> Contents:
    file = _File(data)
    if (header := file.find(rb"POINTS\s+(\d+)\s+(\w+)")) is None:
        raise Unreadable(CUT_SHORT)
    points, end = file.numbers(header.end(), 3 * int(header[1]), header[2])
    nothing = np.zeros(0, int)
    grids = [Grid(points.reshape(-1, 3), nothing, np.zeros(1, int), nothing, {})]
    for keyword, number in ({b"CELLS": 0} | _LISTS).items():
        if header := file.find(keyword + rb"\s+(\d+)\s+(\d+)", end):
            offsets, connectivity = file.lists(header)
            types = np.full(len(offsets) - 1, number)
            if keyword == b"CELLS":
                if (header := file.find(rb"CELL_TYPES\s+\d+", header.end())) is None:
                    raise Unreadable(CUT_SHORT)
                types = file.numbers(header.end(), len(types), b"int")[0]
            grids.append(Grid(grids[0].points, types, offsets, connectivity, {}))
    grid = Grid.joined(grids, share_points=True)
    return grid._replace(arrays=file.cell_arrays(len(grid.types))).contents()
