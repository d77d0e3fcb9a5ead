"""Medit's text format, as Mmg, FreeFem and Gmsh write it. Keywords of no use are passed over."""

import re

import numpy as np

from .contents import CUT_SHORT, Block, Contents, Unreadable, by_value
from .text import numbers_in

# The kind of each section's cells, and their nodes.
_CELLS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "pyramids": ("pyramid", 5),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
}
_KEYWORD = re.compile(r"(?<!\S)([A-Za-z][A-Za-z]\w+)")
_HIGHER = re.compile(
    r"(edges|triangles|quadrilaterals|tetrahedra|prisms|pyramids|hexahedra)[pq]\d.*"
)


def _rows(text: str, width: int, dtype: type) -> np.ndarray:
    values = numbers_in(text, dtype)
    if len(values) == 0 or len(values) - 1 < values[0] * width:
        raise Unreadable(CUT_SHORT)
    if len(values) - 1 > values[0] * width:
        raise Unreadable(
            "has a section with more numbers than its count allows, as when Gmsh writes cells of "
            "second order. Export it as .msh."
        )
    return values[1:].reshape(-1, width)


def read_medit(data: bytes) -> Contents:
    _, *words = _KEYWORD.split(re.sub(r'#.*|"[^"]*"', "", data.decode()))
    sections = [(key.lower(), text) for key, text in zip(words[::2], words[1::2], strict=True)]
    if not {"dimension", "vertices"} <= set(known := dict(sections)):
        raise Unreadable(
            "lacks Medit's Dimension or Vertices. Check that it is the mesh, and whole."
        )
    contents = Contents(_rows(known["vertices"], int(known["dimension"]) + 1, float)[:, :-1], [])
    for key, text in sections:
        if key in _CELLS:
            kind, size = _CELLS[key]
            rows = _rows(text, size + 1, np.int64)
            contents.blocks.append(block := Block.of(kind, rows[:, :-1] - 1))
            tags = by_value(abs(rows[:, -1]))
            contents.tags += [(str(tag), block.take(own)) for tag, own in tags if tag]
        elif _HIGHER.fullmatch(key):
            raise Unreadable(f"has a section {key}, which is not read. Export a mesh of order 1.")
    # The last keyword may be left out, and then only a file that uses all its points is whole.
    used = np.unique(np.concatenate([[], *(block.corners.ravel() for block in contents.blocks)]))
    if "end" not in known and (len(used) < len(contents.points) or sections[-1][0] not in _CELLS):
        raise Unreadable(CUT_SHORT)
    return contents
