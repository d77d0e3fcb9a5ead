"""Abaqus input files with one meshed part.

meshio keeps only the last block of nodes, and knows few element types and no surfaces.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from ...domains.facets import FACETS
from ...runtime.arrays import HostNodes
from .abaqus_cards import FLATTEN, Card, cards_of
from .contents import CUT_SHORT, Block, Contents, Labels, Unreadable, by_value
from .text import require_last_line

# Families of elements, and their shapes by the number of nodes.
_FLAT = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLID = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_FAMILIES = {
    r"(?:T[23]D|R2D|DC1D)(\d)": {2: "line", 3: "line"},
    r"(?:CP[SE]G?|D?CAX|[AD]C2D|[RM]3D|D?S|STRI)(\d)": _FLAT,
    r"[AD]?C3D(\d\d?)": _SOLID | dict.fromkeys((8, 20, 27), "hexahedron"),
}
# The corners of the faces S1, S2, ...
_FACES = FACETS | {
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
}
# Gmsh names the elements of each entity so, whether or not a physical group has them.
_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")


class _System(NamedTuple):
    """The coordinates of the nodes that follow a *SYSTEM. The `axes` are rows."""

    origin: np.ndarray = np.zeros(3)
    axes: np.ndarray = np.eye(3)

    @staticmethod
    def of(card: Card) -> "_System":
        """From the origin, a point on the first axis, and one in the plane of the first two."""
        rows, given = card.table([0] * 9), len(card.numbers(float))
        if not rows:
            return _System()
        a, b, c = np.reshape(rows[0][:6] + (rows[1][:3] if len(rows) > 1 else rows[0][6:]), (3, 3))
        if len(card.rows()[0]) <= 3:
            return _System(a)
        # Without the third point, the third axis stays.
        third = np.cross(b - a, c - a) if len(rows) > 1 or given > 6 else np.array([0, 0, 1.0])
        axes = np.array([np.cross(second := np.cross(third, b - a), third), second, third])
        if not axes.any(axis=1).all():
            raise Unreadable("has a *SYSTEM whose points are in line. Correct that.")
        return _System(a, axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _nodes(card: Card, system: _System) -> np.ndarray:
    """Rows of a label and three coordinates."""
    lines, values = card.body.strip().split("\n"), card.numbers(float)
    width = len(lines[0].replace(",", " ").split())
    if re.search(r",[ \t]*,", card.body) or len(values) != width * sum(
        map(bool, map(str.strip, lines))
    ):
        rows = np.array(card.table([0, 0, 0, 0]))
    else:
        rows = np.pad(values.reshape(-1, max(width, 1)), ((0, 0), (0, 3)))[:, :4]
    kind, (labels, a, b, c) = card.options.get("SYSTEM", "R").upper(), rows.T
    if kind == "C":  # The radius, the angle in degrees, and the height
        a, b = a * scipy.special.cosdg(b), a * scipy.special.sindg(b)
    elif kind != "R":
        raise Unreadable(f"has *NODE, SYSTEM={kind}, which is not applied. {FLATTEN}")
    return np.c_[labels, system.origin + np.c_[a, b, c] @ system.axes]


def _generated(card: Card, elements: list[tuple[str, np.ndarray]]) -> Iterator[np.ndarray]:
    """*ELGEN adds copies of a master element to the `elements`. Yields their labels, with its own.

    For a row, a layer and a stack it has a count, and the steps in the nodes' and in their labels.
    """
    for master, *steps in np.array(card.table([0] + [1] * 9), np.int64):
        own = [(kind, row) for kind, rows in elements for row in rows[rows[:, 0] == master]]
        if not own:
            raise Unreadable(f"uses element {master} in *ELGEN before it defines it. Correct that.")
        (kind, row), (counts, of_nodes, of_labels) = own[0], np.reshape(steps, (3, 3)).T
        places = np.indices(counts[::-1].tolist()).reshape(3, -1).T[:, ::-1]
        rows = row + places @ np.c_[of_labels, np.tile(of_nodes[:, None], len(row) - 1)]
        elements.append((kind, rows[1:]))
        yield rows[:, 0]


def _placed(points: HostNodes, instance: Card) -> HostNodes:
    """An instance is shifted, and then turned about the axis from a to b."""
    values = instance.numbers(float)
    points = points + np.pad(values, (0, 3))[:3]
    if len(values) < 10:
        return points
    a, b, degrees = values[3:6], values[6:9], values[9]
    turn = np.radians(degrees) * (b - a) / np.linalg.norm(b - a)
    return a + scipy.spatial.transform.Rotation.from_rotvec(turn).apply(points - a)


def _elements(card: Card) -> tuple[str, np.ndarray]:
    """Their shape, and rows of a label and those of the nodes, corners first."""
    name = card.options["TYPE"].upper()
    name = {"STRI65": "STRI6"}.get(name, re.sub(r"^B[23](.)", _beam, name))
    for pattern, shapes in _FAMILIES.items():
        if (found := re.match(pattern, name)) and (kind := shapes.get(size := int(found[1]))):
            if len(values := card.numbers()) % (1 + size):
                raise Unreadable(CUT_SHORT)
            rows = values.reshape(-1, 1 + size)
            return kind, rows[:, [0, 1, 3, 2]] if (kind, size) == ("line", 3) else rows
    raise Unreadable(f"has elements of the type {name}. Export continuum or shell elements alone.")


def _beam(found: re.Match) -> str:
    return "T3D3" if found[1] == "2" else "T3D2"


class _Sets:
    """Labels by name. Abaqus ignores case, and a repeated name adds to its set."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.members: dict[str, np.ndarray] = {}

    def add(self, name: str, labels: np.ndarray) -> None:
        name = self.names.setdefault(name.upper(), name)
        self.members[name] = np.r_[self.members.get(name, labels[:0]), labels]

    def find(self, word: str) -> np.ndarray:
        """A label or the name of a set, perhaps after the name of the instance."""
        if word.upper() not in self.names:
            word = word.rpartition(".")[2]
        if word.isdigit():
            return np.array([int(word)])
        if word.upper() not in self.names:
            raise Unreadable(f"uses the set {word!r}, but does not define it. Export it again.")
        return self.members[self.names[word.upper()]]

    def listed(self, card: Card) -> np.ndarray:
        if "GENERATE" in card.options:
            ranges = ([*map(int, row), 1][:3] for row in card.rows())
            found = [np.arange(first, last + 1, step) for first, last, step in ranges]
        elif re.search(r"[^\d\s,]", card.body):
            found = [self.find(word) for row in card.rows() for word in row]
        else:
            found = [card.numbers()]
        return np.concatenate([np.zeros(0, int), *found])


def read_abaqus(data: bytes, folder: Path) -> Contents:
    cards, system = cards_of(data.decode(), folder), _System()
    nodes, elements, node_sets, element_sets = [np.zeros((0, 4))], [], _Sets(), _Sets()
    for card in cards:
        if card.keyword in ("SYSTEM", "PART", "INSTANCE"):
            system = _System.of(card) if card.keyword == "SYSTEM" else _System()
        elif card.keyword == "NODE":
            nodes.append(_nodes(card, system))
        elif card.keyword == "ELEMENT":
            elements.append(_elements(card))
        elif card.keyword == "ELGEN":
            for found in _generated(card, elements):
                if "ELSET" in card.options:
                    element_sets.add(card.options["ELSET"], found)
        if card.keyword in ("NODE", "NSET") and "NSET" in card.options:
            found = (
                nodes[-1][:, 0].astype(int) if card.keyword == "NODE" else node_sets.listed(card)
            )
            node_sets.add(card.options["NSET"], found)
        elif card.keyword in ("ELEMENT", "ELSET") and "ELSET" in card.options:
            found = element_sets.listed(card) if card.keyword == "ELSET" else elements[-1][1][:, 0]
            element_sets.add(card.options["ELSET"], found)
    labels, points = np.concatenate(nodes)[:, 0].astype(np.int64), np.concatenate(nodes)[:, 1:]
    for card in cards:
        points = _placed(points, card) if card.keyword == "INSTANCE" else points
    node_index = Labels(labels, "node")
    blocks = [Block.of(kind, node_index.rows(rows[:, 1:])) for kind, rows in elements]
    require_last_line(data, len(points), [rows[:, 1:] for _, rows in elements])
    contents = Contents(points, blocks, labels=labels)
    if not blocks:
        return contents
    index = Labels(np.concatenate([rows[:, 0] for _, rows in elements]), "element")
    starts = np.cumsum([0, *(len(block.corners) for block in blocks)])

    def cells(members: np.ndarray) -> Iterator[Block]:
        rows = index.rows(members)
        for k, some in by_value(np.searchsorted(starts, rows, "right") - 1):
            yield blocks[k].take(rows[some] - starts[k])

    sets = element_sets.members
    named = np.concatenate([[], *(sets[name] for name in sets if not _ENTITY.fullmatch(name))])
    for name, members in sets.items():
        repeats = _ENTITY.fullmatch(name) and np.isin(members, named).all()
        (contents.extras if repeats else contents.tags).extend((name, b) for b in cells(members))
    for card in cards:
        if card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for word, face, *_ in (row for row in card.rows() if len(row) > 1):
                for block in cells(element_sets.find(word)) if face[1:].isdigit() else ():
                    corners = block.corners[:, _FACES[block.kind][int(face[1:]) - 1]]
                    kind = ["vertex", "line", "triangle", "quad"][corners.shape[1] - 1]
                    contents.tags.append((card.options["NAME"], Block(kind, corners)))
    contents.node_sets = {name: node_index.rows(x) for name, x in node_sets.members.items()}
    return contents
