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
from .contents import CUT_SHORT, Block, Contents, Labels, Unreadable, by_value
from .text import numbers_in, plain_text, require_last_line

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


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str

    def numbers(self, dtype: type = np.int64) -> np.ndarray:
        return numbers_in(self.body.replace(",", " "), dtype)

    def rows(self) -> list[list[str]]:
        lines = ([w.strip().strip('"') for w in line.split(",")] for line in self.body.split("\n"))
        return [words for line in lines if (words := [*filter(None, line)])]


def _with_includes(text: str, folder: Path, depth: int = 0) -> str:
    def included(line: re.Match) -> str:
        path = folder / line[1].strip().strip('"')
        if depth > 8 or not path.is_file():
            raise Unreadable(f"includes {path}, which is missing or includes itself. Correct that.")
        return _with_includes(plain_text(path.read_bytes()).decode(), folder, depth + 1)

    return re.sub(r"(?im)^\*include\s*,\s*input\s*=(.*)$", included, text)


def _cards(text: str) -> Iterator[_Card]:
    for card in ("\n" + re.sub(r"(?m)^\*\*.*\n?", "", text)).split("\n*")[1:]:
        line, _, body = card.partition("\n")
        keyword, *pairs = (word.partition("=") for word in line.split(","))
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield _Card(keyword[0].strip().upper(), options, body)


def _of_the_part(cards: list[_Card]) -> Iterator[_Card]:
    """Without the assembly's own nodes, such as reference points, whose labels may repeat."""
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    if len(instances) > 1:
        raise Unreadable(f"assembles {len(instances)} instances. Merge them into one part.")
    inside = not instances
    for card in cards:
        if instances and card.keyword in ("PART", "INSTANCE", "END PART", "END INSTANCE"):
            used = card.options.get("NAME", "").upper() == instances[0].options["PART"].upper()
            inside = card.keyword == "INSTANCE" or used
        if inside or "INSTANCE" in card.options or card.keyword == "SURFACE":
            yield card


def _nodes(card: _Card) -> np.ndarray:
    """Rows of a label and three coordinates."""
    lines, values = card.body.strip().split("\n"), card.numbers(float)
    width = len(lines[0].replace(",", " ").split())
    if width and len(values) != width * sum(map(bool, map(str.strip, lines))):
        rows = [[*map(float, row), 0, 0][:4] for row in card.rows()]
        return np.array(rows)
    return np.pad(values.reshape(-1, max(width, 1)), ((0, 0), (0, 3)))[:, :4]


def _placed(points: HostNodes, instance: _Card) -> HostNodes:
    """An instance is shifted, and then turned about the axis from a to b."""
    values = instance.numbers(float)
    points = points + np.pad(values, (0, 3))[:3]
    if len(values) < 10:
        return points
    a, b, degrees = values[3:6], values[6:9], values[9]
    turn = np.radians(degrees) * (b - a) / np.linalg.norm(b - a)
    return a + scipy.spatial.transform.Rotation.from_rotvec(turn).apply(points - a)


def _elements(card: _Card) -> tuple[str, np.ndarray]:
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

    def listed(self, card: _Card) -> np.ndarray:
        if "GENERATE" in card.options:
            ranges = ([*map(int, row), 1][:3] for row in card.rows())
            found = [np.arange(first, last + 1, step) for first, last, step in ranges]
        elif re.search(r"[^\d\s,]", card.body):
            found = [self.find(word) for row in card.rows() for word in row]
        else:
            found = [card.numbers()]
        return np.concatenate([np.zeros(0, int), *found])


def read_abaqus(data: bytes, folder: Path) -> Contents:
    cards = list(_of_the_part(list(_cards(_with_includes(data.decode(), folder)))))
    nodes, elements, node_sets, element_sets = [np.zeros((0, 4))], [], _Sets(), _Sets()
    for card in cards:
        if card.keyword == "NODE":
            nodes.append(_nodes(card))
        elif card.keyword == "ELEMENT":
            elements.append(_elements(card))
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
