"""MFEM's own text format, for conforming meshes whose shape is continuous."""

import re

import numpy as np

from ...domains.facets import CORNERS
from .contents import CUT_SHORT, EDGES, Block, Contents, Unreadable, by_value
from .second_order import at_middle
from .text import numbers_in

_KINDS = ["vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid"]
# The order in which MFEM meets a cell's edges, by their places in `EDGES`.
_MET = {"tetra": [0, 2, 3, 1, 4, 5]}
_ORDERS = {"Linear": 1, "Quadratic": 2, "Cubic": 3}
_SECTION = re.compile(r"(?m)^\s*([a-z_]{4,})\s*$")


def _cells(text: str) -> list[tuple[Block, np.ndarray]]:
    """Blocks in the file's order, with their attributes. A row has one, a type and the corners."""
    values, runs, place = numbers_in(text, np.int64), [], 1
    listed = values.tolist()
    for _ in range(listed[0]):
        if place + 1 >= len(listed) or place + 2 + CORNERS[kind := _KINDS[listed[place + 1]]] > len(
            listed
        ):
            raise Unreadable(CUT_SHORT)
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        runs[-1][1].append(place)
        place += 2 + CORNERS[kind]
    return [
        (Block(kind, values[np.c_[places] + 2 + np.arange(CORNERS[kind])]), values[places])
        for kind, places in runs
    ]


def _nodes(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates as a finite element function, and where its nodes lie on an edge."""
    head = re.search(
        r"(?s)FiniteElementCollection:\s*(\S+).*?VDim:\s*(\d).*?Ordering:\s*(\d)", text
    )
    if head is None:
        raise Unreadable(CUT_SHORT)
    if lobatto := re.fullmatch(r"H1_\dD_P(\d+)", head[1]):
        inner = np.polynomial.Legendre.basis(int(lobatto[1])).deriv().roots()
        places = np.r_[0, (1 + inner.real) / 2, 1]
    elif head[1] in _ORDERS:
        places = np.linspace(0, 1, _ORDERS[head[1]] + 1)
    else:
        raise Unreadable(
            f"has nodes in the space {head[1]}, which is not read. Save it with nodes in H1, or as "
            "VTK."
        )
    values, dim = numbers_in(text[head.end() :]), int(head[2])
    return (values.reshape(-1, dim) if head[3] == "1" else values.reshape(dim, -1).T), places


def _with_middles(
    blocks: list[Block], nodes: np.ndarray, count: int, places: np.ndarray
) -> Contents:
    """The nodes of the edges follow the `count` vertices, in the order in which cells have them."""
    ends = [np.sort(b.corners[:, EDGES[b.kind]]) for b in blocks]
    met = np.concatenate(
        [
            x[:, _MET.get(b.kind, slice(None))].reshape(-1, 2)
            for x, b in zip(ends, blocks, strict=True)
        ]
    )
    keys, firsts = np.unique(met @ [count, 1], return_index=True)
    inner = (
        count + (len(places) - 2) * firsts.argsort().argsort()[:, None] + np.arange(len(places) - 2)
    )
    if inner.max() >= len(nodes):
        raise Unreadable(CUT_SHORT)
    middles = at_middle(places) @ nodes[np.c_[met[firsts, 0], inner, met[firsts, 1]]]
    rows = [count + np.searchsorted(keys, x @ [count, 1])[..., None] for x in ends]
    blocks = [b._replace(on_edges=own) for b, own in zip(blocks, rows, strict=True)]
    return Contents(np.r_[nodes[:count], middles], blocks)


def read_mfem(data: bytes) -> Contents:
    first, *words = _SECTION.split(re.sub(r"#.*", "", data.decode()))
    if not re.match(r"MFEM mesh v1\.[023]", first):
        raise Unreadable(
            f"is an {first.strip().splitlines()[0]}, which is not read. Save it as a conforming "
            "mesh without NURBS, or as VTK."
        )
    sections = dict(zip(words[::2], words[1::2], strict=True))
    if not {"elements", "boundary", "vertices"} <= set(sections):
        raise Unreadable(CUT_SHORT)
    cells, vertices = _cells(sections["elements"]), numbers_in(sections["vertices"])
    blocks, count = [block for block, _ in cells], int(vertices[0])
    if "nodes" in sections:
        nodes, places = _nodes(sections["nodes"])
        is_curved = len(places) > 2 and blocks[0].dim > 1
        contents = (
            _with_middles(blocks, nodes, count, places) if is_curved else Contents(nodes, blocks)
        )
    elif len(vertices) < 2 or len(vertices) != 2 + count * vertices[1]:
        raise Unreadable(CUT_SHORT)
    else:
        contents = Contents(vertices[2:].reshape(count, -1), blocks)
    for block, attributes in cells + _cells(sections["boundary"]):
        contents.tags += [(str(tag), block.take(rows)) for tag, rows in by_value(attributes)]
    return contents
