"""Gmsh's formats 2, 4.0 and 4.1, as text or binary.

meshio keeps one physical group of each entity, and refuses 4.0 and entities without a group.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...domains.facets import CORNERS
from ...runtime.arrays import HostNodes
from ...runtime.optional import require
from .contents import CUT_SHORT, GMSH_EDGES, Block, Contents, Labels, Unreadable, by_value
from .text import Numbers, decoded, numbers_in

_HEADER = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+"?(.*?)"?\s*$', re.MULTILINE)
# The physical groups of each entity, by its dimension and tag.
Groups = dict[tuple[int, int], list[int]]


class _Format(NamedTuple):
    """`order` is that of the bytes, or None for text. `size` is the type of a count."""

    version: float
    order: str | None
    size: str


class _Elements(NamedTuple):
    """Some elements of one type, as the labels of their nodes, and the groups of them all."""

    kind: str
    nodes: np.ndarray
    groups: list[int]


def _sections(data: bytes) -> dict[str, bytes]:
    sections, place = {}, 0
    while header := _HEADER.search(data, place):
        if (end := data.find(b"$End" + header[1], header.end())) < 0:
            raise Unreadable(CUT_SHORT)
        sections.setdefault(header[1].decode(), data[header.end() : end])
        place = end + 1
    if "ParametricNodes" in sections:
        raise Unreadable("has parametric nodes. Export it without them, or in the format 4.1.")
    if not {"Nodes", "Elements"} <= set(sections):
        raise Unreadable("lacks nodes or elements. Mesh the geometry, or copy the whole file.")
    return sections


def _format(sections: dict[str, bytes]) -> _Format:
    line, _, one = sections["MeshFormat"].lstrip().partition(b"\n")
    version, binary, size = map(float, line.split())
    if not 2 <= version < 5 or int(version) == 3:
        raise Unreadable(f"is in Gmsh's format {version:g}. Export it in the format 4.1 or 2.2.")
    if version == 4 and not binary and len(sections["Nodes"].split(b"\n", 1)[0].split()) == 4:
        version = 4.1
    return _Format(version, ("<" if one[0] else ">") if binary else None, f"u{size:.0f}")


def _element_type(number: int) -> tuple[str, int]:
    """Its name in meshio, and its number of nodes."""
    kind = require("meshio", "mesh").gmsh.gmsh_to_meshio_type.get(number)
    if kind is None:
        raise Unreadable(f"has elements of Gmsh's type {number}. Export a mesh of order 1 or 2.")
    return kind, CORNERS.get(kind) or int(re.sub(r"\D", "", kind))


def _entities(data: bytes, form: _Format, partitioned: bool) -> Groups:
    numbers, groups = Numbers(data, form.order), {}

    def listed() -> list[int]:
        return numbers.take(numbers.one(form.size), "i4").tolist()

    if partitioned:
        numbers.take(2 * int(numbers.take(2, form.size)[1]), "i4")
    for dim, count in enumerate(numbers.take(4, form.size)):
        for _ in range(count):
            tag, parent_dim = numbers.one("i4"), dim
            if partitioned:  # A cut between partitions has the groups of what it cuts.
                (parent_dim, _), _ = numbers.take(2, "i4"), listed()
            numbers.take(3 if dim == 0 and form.version > 4 else 6, "f8")
            groups[dim, tag] = listed() * int(parent_dim == dim)
            if dim > 0:
                listed()
    return groups


def _blocks(numbers: Numbers, form: _Format) -> Iterator[tuple[int, int, int, int]]:
    """The heads of version 4's blocks: an entity's dimension and tag, a type and a count."""
    for _ in range(numbers.take(4 if form.version > 4 else 2, form.size)[0]):
        first, second, kind = numbers.take(3, "i4").tolist()
        dim, tag = (first, second) if form.version > 4 else (second, first)
        yield dim, tag, kind, numbers.one(form.size)


def _nodes(data: bytes, form: _Format) -> tuple[np.ndarray, HostNodes]:
    if form.version < 4:
        count, _, data = data.lstrip().partition(b"\n")
        return Numbers(data, form.order).labelled(int(count), 3)
    numbers, labels, points = Numbers(data, form.order), [np.zeros(0, int)], [np.zeros((0, 3))]
    for dim, _, parametric, count in _blocks(numbers, form):
        width = 3 + dim * parametric
        if form.version > 4:
            tags, x = numbers.take(count, form.size), numbers.take(count * width, "f8")
        else:
            tags, x = numbers.labelled(count, width)
        labels.append(tags)
        points.append(x.reshape(count, width)[:, :3])
    return np.concatenate(labels), np.concatenate(points)


def _elements(data: bytes, form: _Format, groups: Groups) -> Iterator[_Elements]:
    numbers = Numbers(data, form.order)
    for dim, tag, number, count in _blocks(numbers, form):
        kind, size = _element_type(number)
        rows = numbers.take(count * (1 + size), form.size if form.version > 4 else "i4")
        yield _Elements(kind, rows.reshape(count, 1 + size)[:, 1:], groups.get((dim, tag), []))


def _binary_rows(values: np.ndarray, count: int) -> np.ndarray:
    """For each element of version 2 its type, its number of tags, and the place of the first."""
    rows, place, sizes, listed = [], 0, {}, values.tolist()
    while len(rows) < count:
        number, run, tags = listed[place : place + 3]
        width = 1 + tags + (sizes.get(number) or sizes.setdefault(number, _element_type(number)[1]))
        if run < 1 or place + 3 + run * width > len(listed):
            raise Unreadable(CUT_SHORT)
        rows += [(number, tags, place + 4 + k * width) for k in range(run)]
        place += 3 + run * width
    return np.array(rows, np.int64).reshape(-1, 3)


def _elements_of_version_2(data: bytes, form: _Format) -> Iterator[_Elements]:
    """An element's first tag is its group. It is listed again for each further group."""
    count, _, data = data.lstrip().partition(b"\n")
    if form.order:
        values = Numbers(data, form.order).take(len(data) // 4, "i4")
        types, tags, starts = _binary_rows(values, int(count)).T
    else:
        values = numbers_in(data, np.int64)
        widths = np.fromiter(filter(None, map(len, map(bytes.split, data.split(b"\n")))), int)
        if len(widths) < int(count):
            raise Unreadable(CUT_SHORT)
        starts = np.cumsum(widths) - widths + 3
        types, tags = values[starts - 2], values[starts - 1]
    for number, rows in by_value(types):
        kind, size = _element_type(number)
        nodes = values[(starts + tags)[rows, None] + np.arange(size)]
        for group, members in by_value(abs(values[starts[rows]]) * (tags[rows] > 0)):
            yield _Elements(kind, nodes[members], [group])


def read_gmsh(data: bytes) -> Contents:
    sections = _sections(data)
    form, groups = _format(sections), {}
    for name in ("Entities", "PartitionedEntities"):
        if name in sections and form.version >= 4:
            groups |= _entities(sections[name], form, partitioned=name != "Entities")
    listed = _NAME.findall(decoded(sections.get("PhysicalNames", b"")))
    names = {(int(dim), abs(int(group))): name for dim, group, name in listed}
    labels, points = _nodes(sections["Nodes"], form)
    dim = max((dim for dim, _ in groups), default=0)
    contents, index = Contents(points, [], labels=labels, dim=dim), Labels(labels, "node")
    if form.version < 4:
        found = _elements_of_version_2(sections["Elements"], form)
    else:
        found = _elements(sections["Elements"], form, groups)
    for elements in found:
        block = Block.of(elements.kind, index.rows(elements.nodes), GMSH_EDGES)
        contents.blocks.append(block)
        for group in filter(None, map(abs, elements.groups)):  # The sign is a direction.
            contents.tags.append((names.get((block.dim, group)) or str(group), block))
    return contents
