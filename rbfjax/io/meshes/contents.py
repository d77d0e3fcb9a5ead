"""What a mesh file holds, whatever its format."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...domains.facets import CORNERS, DIMENSIONS, Cells
from ...runtime.arrays import HostNodes
from ...runtime.threads import Places

CUT_SHORT = "is cut short. Copy or export it again."


class Unreadable(ValueError):
    """The cause and the remedy, as the rest of a sentence that begins with the file's name."""


class Block(NamedTuple):
    """Cells of one kind, as the rows of their corners among the file's points."""

    kind: str
    corners: Cells

    @staticmethod
    def of(kind: str, points: Cells) -> "Block":
        """From meshio's name of a type. Cells of higher order list their corners first."""
        if kind == "polygon":
            kind = {3: "triangle", 4: "quad"}.get(points.shape[1], kind)
        if (plain := kind.rstrip("0123456789")) not in CORNERS:
            raise Unreadable(f"has {kind} cells. Export triangles or tetrahedra.")
        return Block(plain, np.asarray(points)[:, : CORNERS[plain]].astype(np.int64))

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.kind]

    def take(self, rows: np.ndarray) -> "Block":
        return Block(self.kind, self.corners[rows])


@dataclasses.dataclass
class Contents:
    """`tags` and `node_sets` name parts if they lie on the boundary, and `extras` never do.

    `labels` are the file's names for its points, and `dim` is that of its geometry, if it says.
    """

    points: HostNodes
    blocks: list[Block]
    tags: list[tuple[str, Block]] = dataclasses.field(default_factory=list)
    node_sets: dict[str, Places] = dataclasses.field(default_factory=dict)
    extras: list[tuple[str, Block]] = dataclasses.field(default_factory=list)
    labels: Int[np.ndarray, " n"] | None = None
    dim: int = 0


def by_value(values: Int[np.ndarray, " m"]) -> Iterator[tuple[int, Places]]:
    """Each value in ascending order, and the rows that have it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


class Labels:
    """Finds rows by the labels that a file gives them, which may have gaps and any order."""

    def __init__(self, labels: Int[np.ndarray, " n"], what: str):
        self.order, self.what = np.argsort(labels, kind="stable"), what
        self.sorted = labels[self.order]
        if len(twice := self.sorted[1:][np.diff(self.sorted) == 0]):
            raise Unreadable(f"defines {what} {twice[0]} twice. Renumber the mesh.")
        self.gapless = len(labels) > 0 and self.sorted[-1] - self.sorted[0] == len(labels) - 1

    def rows(self, wanted: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        places = wanted - self.sorted[0] if self.gapless else np.searchsorted(self.sorted, wanted)
        known = (places >= 0) & (places < len(self.sorted))
        known[known] = self.sorted[places[known]] == wanted[known]
        if not known.all():
            raise Unreadable(
                f"uses {self.what} {wanted[~known][0]}, but does not define it. Export it again."
            )
        return self.order[places]
