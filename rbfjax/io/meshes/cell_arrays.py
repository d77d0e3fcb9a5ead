"""The names of parts and regions, from the sets of a mesh's cells and the arrays on them."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...domains.facets import FACETS
from .contents import Block, Contents, by_value

# Numbers on cells that mark the parts of the boundary, and others that may mean anything.
_TAGS = ("gmsh:physical", "medit:ref", "su2:tag")
_EXTRAS = ("CellEntityIds", "nastran:ref", "netgen:index", "ugrid:ref")
# What the name of a cell array of materials looks like, and the most that an unnamed one has.
_MATERIAL, _MOST_MATERIALS = re.compile("mat|region|domain|zone|block|attr|phys", re.I), 50


class CellArrays(NamedTuple):
    """What is used here of meshio's mesh. Each array has an entry for each block."""

    cell_data: dict[str, list[np.ndarray]]
    cell_sets: dict = {}
    field_data: dict = {}


def _tags(mesh: Any, k: int, block: Block, markers: Sequence[str]) -> Iterator[tuple[str, Block]]:
    """The tags of block k: named sets, or else numbers."""
    sets = [
        (name, block.take(np.asarray(rows[k], int)))
        for name, rows in mesh.cell_sets.items()
        if not name.startswith("gmsh:") and rows[k] is not None and len(rows[k])
    ]
    yield from sets
    names = {
        int(v[0]): name
        for name, v in mesh.field_data.items()
        if np.shape(v) == (2,) and v[1] == block.dim
    } | dict(enumerate(markers, 1))
    for key in () if sets else [key for key in _TAGS if key in mesh.cell_data][:1]:
        for tag, rows in _numbers(mesh, key, k):
            yield names.get(abs(tag), str(abs(tag))), block.take(rows)
    for family, rows in _numbers(mesh, "cell_tags", k):  # MED's families of groups
        for name in getattr(mesh, "cell_tags", {}).get(family, ()):
            yield name, block.take(rows)
    # scikit-fem marks facet i of a cell by bit i of the cell's value.
    for key, values in mesh.cell_data.items():
        if key.startswith("skfem:b:") and block.kind in ("triangle", "quad", "tetra"):
            for i, facet in enumerate(FACETS[block.kind]):
                marked = block.corners[(np.ravel(values[k]).astype(int) >> i) % 2 == 1][:, facet]
                kind = "triangle" if block.dim == 3 else "line"
                yield key.removeprefix("skfem:b:"), Block(kind, marked)


def _numbers(mesh: Any, key: str, k: int) -> list[tuple[int, np.ndarray]]:
    values = np.ravel(mesh.cell_data[key][k]) if key in mesh.cell_data else np.zeros(0)
    return [(value, rows) for value, rows in by_value(values.astype(int)) if value]


def _materials(mesh: Any, blocks: dict[int, Block]) -> Iterator[tuple[str, Block]]:
    """The cells of the highest dimension by the values of the likeliest array of whole numbers."""
    dim = max((block.dim for block in blocks.values()), default=0)
    top, likely = {k: block for k, block in blocks.items() if block.dim == dim}, []
    for key, arrays in mesh.cell_data.items():
        if not top or ":" in key or key.startswith("vtk") or key in (*_EXTRAS, "cell_tags"):
            continue
        values = np.concatenate([np.ravel(arrays[k]) for k in top])
        whole = values.dtype.kind in "iu" or (values.dtype.kind == "f" and not (values % 1).any())
        if whole and len(values) == sum(len(block.corners) for block in top.values()):
            if _MATERIAL.search(key):
                likely.insert(0, key)
            elif values.dtype.kind != "f" and len(np.unique(values)) <= _MOST_MATERIALS:
                likely.append(key)
    for k, block in top.items() if likely else ():
        for value, rows in by_value(np.ravel(mesh.cell_data[likely[0]][k]).astype(int)):
            yield str(value), block.take(rows)


def named(
    contents: Contents, blocks: dict[int, Block], mesh: Any, markers: Sequence[str] = ()
) -> Contents:
    """With the blocks, by their places in the `CellArrays`. SU2 has `markers` for its numbers."""
    materials = list(_materials(mesh, blocks))
    for k, block in blocks.items():
        contents.blocks.append(block)
        contents.tags += _tags(mesh, k, block, markers)
        if not (materials and block.dim == materials[0][1].dim):
            numbered = (pair for key in _EXTRAS for pair in _numbers(mesh, key, k))
            contents.extras += [(str(tag), block.take(rows)) for tag, rows in numbered if tag > 0]
    contents.extras += materials
    return contents
