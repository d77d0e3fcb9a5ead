"""The cells of a table as spreadsheets save it, and the numbers in them."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .contents import Unreadable

# A spreadsheet's errors, such as #REF!, begin no comment.
_COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/A|#+[,;\t])(?:#|%|//)+\s*")
# Excel's marks of a number kept as text, and blanks or apostrophes between groups of digits.
_DECORATION = re.compile(r"""^(?:="|')|"$|(?<=\d)[ '’](?=\d{3}(?!\d))""")
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*\d|\d)?[.,]?\d*(?<=[\d.])(?:[eEdD][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
# The lines that show what separates the cells.
_SAMPLED = 200


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def _plain(cell: str) -> str:
    cell = cell.strip()
    if cell.isascii() and cell.replace(".", "", 1).lstrip("-").isdigit():
        return cell
    plain = (
        _DECORATION.sub("", unicodedata.normalize("NFKC", cell)).replace("−", "-").replace("–", "-")
    )
    plain = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", plain)
    return plain if is_number(plain) else cell


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and cell.strip("+-.") != ""


def _split(lines: Iterable[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [[*map(_plain, row)] for row in rows]


def rows_of(text: str) -> tuple[list[Row], str]:
    """The rows that are not blank, and their separator: the one that gives the most numbers."""
    lines = text.split("\n")
    marks = [_COMMENT.match(line) for line in lines]
    sample = [line for line, mark in zip(lines, marks, strict=True) if not mark][-_SAMPLED:]

    def numbers(separator: str) -> int:
        is_used = any(separator in line for line in sample) or separator == ","
        return is_used * sum(is_number(cell) for row in _split(sample, separator) for cell in row)

    # Between tabs a blank may group the digits of one number.
    by_tabs = [
        cell for row in _split(sample, "\t") for cell in row if re.fullmatch(r"[-+\d.,eE ]+", cell)
    ]
    separator = max(
        "\t;|," + " " * (not numbers("\t") or not all(map(is_number, by_tabs))), key=numbers
    )
    rows = []
    for k, (line, mark) in enumerate(zip(lines, marks, strict=True), 1):
        cells = (_split([line[mark.end() :] if mark else line], separator) or [[]])[0]
        if any(cells):
            rows.append(Row(k, cells, bool(mark)))
    return rows, separator


def decimal_mark(cells: list[str], separator: str) -> str:
    """The mark that some number can only have as its decimal one."""
    found, doubtful = {}, None
    for cell in cells:
        if (place := max(cell.rfind("."), cell.rfind(","))) >= 0:
            mark = cell[place]
            if not _GROUPED[mark].fullmatch(cell):
                found[mark] = cell
            elif cell.count(mark) > 1:
                found[".,".replace(mark, "")] = cell
            elif mark == ",":
                doubtful = cell
    if len(found) > 1 or (doubtful and not found and separator != ";"):
        shown = " and ".join(map(repr, found.values())) or repr(doubtful)
        raise Unreadable(
            f"has numbers such as {shown}, in which a comma may mark decimals or thousands. Save "
            "it with decimal points, and without separators of thousands."
        )
    return next(iter(found), "," if doubtful else ".")


def as_numbers(cells: list[str], mark: str) -> np.ndarray:
    """NaN where a cell is no number."""
    table = str.maketrans({".,".replace(mark, ""): None, mark: ".", "d": "e", "D": "e"})
    return np.array([float(x.translate(table)) if is_number(x) else np.nan for x in cells])
