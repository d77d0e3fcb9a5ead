"""The keywords of an Abaqus input file, each with its options and its lines of data."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .contents import Unreadable
from .text import numbers_in, plain_text

FLATTEN = "Export a file that lists each node and element in Cartesian coordinates."
# The keywords that make or move nodes or elements, and are not applied.
_UNAPPLIED = {
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELCOPY", "ADJUST", "IMPERFECTION", "IMPORT"),
    *("PARAMETER SHAPE VARIATION", "SYMMETRIC MODEL GENERATION", "REFINE MESH"),
}
_AS_NUMBERS = str.maketrans(",dD", " ee")


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str

    def numbers(self, dtype: type = np.int64) -> np.ndarray:
        """Fortran may write an exponent with a D."""
        return numbers_in(self.body.translate(_AS_NUMBERS), dtype)

    def table(self, defaults: Sequence[float]) -> list[list[float]]:
        """The numbers of each line, with the defaults where it has a gap or ends early."""
        lines = (line.split(",") if "," in line else line.split() for line in self.body.split("\n"))
        padded = (
            zip(defaults, [*words, *[""] * len(defaults)], strict=False)
            for words in lines
            if any(map(str.strip, words))
        )
        return [
            [float(w.translate(_AS_NUMBERS)) if w.strip() else x for x, w in row] for row in padded
        ]

    def rows(self) -> list[list[str]]:
        lines = ([w.strip().strip('"') for w in line.split(",")] for line in self.body.split("\n"))
        return [words for line in lines if (words := [*filter(None, line)])]


def _included(name: str, folder: Path, depth: int = 0) -> str:
    path = folder / name.strip().strip('"')
    if depth > 8 or not path.is_file():
        raise Unreadable(f"includes {path}, which is missing or includes itself. Correct that.")
    return _with_includes(plain_text(path.read_bytes()).decode(), folder, depth + 1)


def _with_includes(text: str, folder: Path, depth: int = 0) -> str:
    pattern = r"(?im)^[ \t]*\*include\s*,\s*input\s*=(.*)$"
    return re.sub(pattern, lambda line: _included(line[1], folder, depth), text)


def _cards(text: str, folder: Path) -> Iterator[Card]:
    for card in re.split(r"\n[ \t]*\*", "\n" + re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text))[1:]:
        line, _, body = card.partition("\n")
        while line.rstrip().endswith(",") and re.match(r"[^\n]*=", body):  # The options go on.
            more, _, body = body.partition("\n")
            line += more
        keyword, *pairs = (word.partition("=") for word in line.split(","))
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        name = " ".join(keyword[0].upper().split())
        if name in _UNAPPLIED:
            raise Unreadable(f"has the keyword *{name}, which is not applied. {FLATTEN}")
        if "INPUT" in options and name in ("NODE", "ELEMENT", "NSET", "ELSET"):
            body = re.sub(r"(?m)^\*\*.*\n?", "", _included(options["INPUT"], folder)) + "\n" + body
        yield Card(name, options, body)


def _of_the_part(cards: list[Card]) -> Iterator[Card]:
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


def cards_of(text: str, folder: Path) -> list[Card]:
    """Those of the one meshed part. Other files that it names lie in the `folder`."""
    return list(_of_the_part(list(_cards(_with_includes(text, folder), folder))))
