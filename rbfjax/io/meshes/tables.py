"""Node sets from tables of points."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ...domains.nodeset import NodeSet, as_mask
from .contents import Unreadable
from .spreadsheets import Row, as_numbers, decimal_mark, is_number, rows_of

ENDINGS = ".csv", ".tsv", ".txt", ".xyz"
# The names of columns, in lower case and without units or punctuation.
_AXES = [
    re.compile(rf"(?:coord|coordinate|pos|position)?(?:{x})(?:coord|coordinate|m|mm|km)?|points{k}")
    for k, x in enumerate(
        ["x|east|easting|lon|long|longitude", "y|north|northing|lat|latitude", "z"]
    )
]
_NORMALS = [re.compile(rf"n{x}|normals?(?:{x}|{k})") for k, x in enumerate("xyz")]
_PART = re.compile("part|boundary")
_LABEL = re.compile(r"|id|index|no|nr|number|(?:node|point)(?:id|no|number)?|unnamed\d*")
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average)\b")


def _key(name: str) -> str:
    return re.sub(r"[(\[].*|[\W_]", "", name.lower())


def _matching(patterns: list[re.Pattern], names: list[str]) -> list[int]:
    """The column for each pattern in turn, as far as there is one."""
    found = []
    for pattern in patterns:
        if not (places := [k for k, name in enumerate(names) if pattern.fullmatch(_key(name))]):
            break
        found.append(min(places, key=lambda k: len(_key(names[k]))))
    return found


def _count(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _header_and_data(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Titles, units, repeats of the header, totals and notes are neither."""
    counts = [_count(row) for row in rows if not row.is_comment and _count(row)]
    if not counts:
        raise Unreadable("has no numbers. Give it a row of coordinates for each point.")
    usual = int(np.median(counts))
    first = next(k for k, row in enumerate(rows) if not row.is_comment and _count(row) >= usual)
    above = [k for k in range(first) if _matching(_AXES, rows[k].cells)]
    above = above or [k for k in range(first) if len(rows[k].cells) == len(rows[first].cells)]
    above = [k for k in above if not _count(rows[k]) or not rows[k].cells[0]]
    place = max(above, key=lambda k: (len(_matching(_AXES, rows[k].cells)), k), default=None)
    header = None if place is None else rows[place].cells
    if header is None:  # A row with a gap is no title.
        wide = (
            k for k in range(first) if len(rows[k].cells) >= usual and is_number(rows[k].cells[0])
        )
        place = next((k for k in wide if not rows[k].is_comment), first) - 1
    data = [row for row in rows[(place or 0) + 1 :] if not row.is_comment and row.cells != header]
    while not _count(data[0]):
        data = data[1:]
    while not _count(data[-1]) or any(map(_SUMMARY.match, data[-1].cells)):
        data = data[:-1]
    return header, data


def _coordinates(
    names: list[str], numeric: dict[int, np.ndarray], named: bool, columns: Sequence | None
) -> list[int]:
    if columns is not None:
        keys, wanted = [*map(_key, names)], [columns] if isinstance(columns, str) else list(columns)
        places = [
            c if not isinstance(c, str) else keys.index(_key(c)) if _key(c) in keys else -1
            for c in wanted
        ]
        places = [names.index(c) if c in names else k for c, k in zip(wanted, places, strict=True)]
        if not 0 < len(places) <= 3 or not all(k in range(len(names)) for k in places):
            raise Unreadable(f"has the columns {names}, but `columns` is {columns}. Name 1 to 3.")
        return places
    if found := _matching(_AXES, names):
        return found
    places = [k for k in numeric if not (named and _LABEL.fullmatch(_key(names[k])))]
    counts = len(places) > 2 and (np.diff(numeric[places[0]]) == 1).all()
    if not 0 < len(places) <= 3 or (counts and not named):
        raise Unreadable(
            f"has the columns {names}, and does not say which are coordinates. Head those x, y and "
            "z, or pass `columns`."
        )
    return places


def read_table(text: str, columns: Sequence | None, tests: dict[str, Callable]) -> NodeSet:
    rows, separator = rows_of(text)
    header, data = _header_and_data(rows)
    width = max(len(row.cells) for row in data)
    cells = [[row.cells[k] if k < len(row.cells) else "" for row in data] for k in range(width)]
    names = [*header, *[""] * (width - len(header))] if header else [*map(str, range(width))]
    cells += [[""] * len(data)] * (len(names) - width)
    if header and any(any(map(is_number, own)) for own in cells[len(header) :]):
        line = next(row.line for row in data if any(row.cells[len(header) :]))
        raise Unreadable(
            f"has more numbers in line {line} than its header has names. Name each column, and "
            "separate them with semicolons if the decimal mark is a comma."
        )
    places = [
        k for k, own in enumerate(cells) if sum(map(is_number, own)) > sum(map(bool, own)) / 2
    ]
    mark = decimal_mark([x for k in places for x in cells[k] if is_number(x)], separator)
    numeric = {k: as_numbers(cells[k], mark) for k in places}

    axes = _coordinates(names, numeric, header is not None, columns)
    points = np.stack([numeric.get(k, np.full(len(data), np.nan)) for k in axes], axis=1)
    for row, axis in np.argwhere(~np.isfinite(points))[:1]:
        raise Unreadable(
            f"has {cells[axes[axis]][row]!r} in line {data[row].line}, column "
            f"{names[axes[axis]]!r}, where a coordinate should be. Correct or delete it."
        )
    is_flat = columns is None and len(axes) == 3 and len(points) > 1 and not np.ptp(points[:, 2])
    points, across = points[:, : len(axes) - is_flat], _matching(_NORMALS, names)
    normals = np.zeros(points.shape)
    if len(across) >= points.shape[1]:
        given = [numeric.get(k, normals[:, 0]) for k in across[: points.shape[1]]]
        normals = np.nan_to_num(np.stack(given, axis=1))
    labels = next((np.array(cells[k]) for k in _matching([_PART], names)), np.full(len(data), ""))
    parts = {k: as_mask(f"parts[{k!r}]", test(points), len(points)) for k, test in tests.items()}
    for name in dict.fromkeys(labels.tolist()):
        if name.lower() not in ("", "0", "false", "interior", "inside"):
            parts.setdefault(name, labels == name)
    rest = normals.any(axis=1) & ~np.any([0 * points[:, 0], *parts.values()], axis=0)
    surface = points.shape[1] == 3 and bool(rest.all())
    parts |= {"boundary": rest | parts.get("boundary", False)} if rest.any() and not surface else {}
    others = [k for k in range(len(names)) if k not in axes + across and any(cells[k])]
    data = {names[k]: numeric.get(k, np.array(cells[k])) for k in others}
    return NodeSet(points, parts, normals, surface=surface)._with(point_data=data)
