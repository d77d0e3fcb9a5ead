"""Legacy VTK files of the kind POLYDATA, which meshio does not read."""

import re
from collections.abc import Iterator

import numpy as np

from .contents import CUT_SHORT, Block, Contents, Unreadable, by_value
from .text import Numbers

_TYPES = {b"float": "f4", b"double": "f8", b"int": "i4", b"vtktypeint32": "i4"}
_POINTS = re.compile(rb"(?im)^\s*POINTS\s+(\d+)\s+(\w+)[ \r]*\n")
_CELLS = re.compile(rb"(?im)^\s*(LINES|POLYGONS|TRIANGLE_STRIPS)\s+(\d+)\s+(\d+)[ \r]*\n")
_ARRAY = re.compile(rb"\s*(?:OFFSETS|CONNECTIVITY)\s+(\w+)[ \r]*\n")
_KEYWORD = re.compile(rb"[A-Za-z_]{5}|\Z")


def _array(
    data: bytes, start: int, count: int, name: bytes, binary: bool
) -> tuple[np.ndarray, int]:
    """The numbers from `start` on, and where they end."""
    code = _TYPES.get(name.lower(), "i8")
    end = start + count * int(code[1]) if binary else next(_KEYWORD.finditer(data, start)).start()
    return Numbers(data[start:end], ">" if binary else None).take(count, code), end


def _lists(data: bytes, header: re.Match, binary: bool) -> Iterator[np.ndarray]:
    """The lists of points that follow a header, those of each length as one array."""
    count, total = int(header[2]), int(header[3])
    if array := _ARRAY.match(data, header.end()):
        offsets, end = _array(data, array.end(), count, array[1], binary)
        if (array := _ARRAY.match(data, end)) is None:
            raise Unreadable(CUT_SHORT)
        values = _array(data, array.end(), total, array[1], binary)[0]
        starts, lengths = offsets[:-1], np.diff(offsets)
    else:  # Before version 5, each list follows its length.
        values, places = _array(data, header.end(), total, b"int", binary)[0], [0]
        listed = values.tolist()
        for _ in range(count):
            places.append(places[-1] + 1 + listed[places[-1]])
        starts, lengths = np.array(places[:-1], int) + 1, np.diff(places) - 1
    for length, rows in by_value(lengths):
        yield values[starts[rows, None] + np.arange(length)]


def read_polydata(data: bytes) -> Contents:
    binary = data.split(b"\n", 3)[2].strip().upper() == b"BINARY"
    if (header := _POINTS.search(data)) is None:
        raise Unreadable(CUT_SHORT)
    points, end = _array(data, header.end(), 3 * int(header[1]), header[2], binary)
    contents = Contents(points.reshape(-1, 3), [])
    for header in _CELLS.finditer(data, end):
        kind = {b"LINES": "line", b"POLYGONS": "polygon"}.get(header[1].upper(), "triangle")
        for rows in _lists(data, header, binary):
            if width := {"line": 2, "triangle": 3}.get(kind):  # Chains and strips
                rows = np.lib.stride_tricks.sliding_window_view(rows, width, 1).reshape(-1, width)
            contents.blocks.append(Block.of(kind, rows))
    return contents
