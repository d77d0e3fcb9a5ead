"""Domains in the plane that are given by their outlines, with holes and regions."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import ArrayLike, HostNodes, Mask
from ..runtime.inputs import as_nodes
from ..runtime.optional import load_shapely
from .domain import BoundaryNodes, Domain
from .junctions import junctions, split_at
from .pieces import (
    CHORDS,
    NamedPiece,
    Piece,
    chained,
    chords_of,
    is_straight,
    nearest,
    on_curve,
    polygon_pieces,
    spaced,
    tangents,
)
from .spacing import Spacing

# The region of all that no other holds.
_REST = "rest"
# Points of two outlines are one within this share of the domain's size.
_TOUCHING = 1e-5
_KINDS = "an rj.Outline, rj.Polygon or rj.Curve"


class Loop(Domain):
    """A closed chain of smooth pieces, less its holes. `outline` follows it in chords."""

    regions: Mapping[str, "Loop"] = {}

    def __init__(
        self,
        pieces: list[Piece],
        names: Sequence[str | None],
        holes: Sequence["Loop"],
        regions: Mapping[str, "Loop"] | None,
    ):
        self.pieces, self.names, self.holes = pieces, names, list(holes)
        self.outline = np.concatenate([chords_of(piece)[:-1] for piece in pieces])
        self.low, self.high = self.outline.min(axis=0), self.outline.max(axis=0)
        x, y = (self.outline - self.low).T
        self.orientation = np.sign(x @ np.roll(y, -1) - y @ np.roll(x, -1))
        self.regions = dict(regions or {})
        self._require_simple()
        self._require_separate_holes()
        for name, region in self.regions.items():
            if name == _REST or not isinstance(region, Loop) or region.regions:
                raise ValueError(
                    f"`regions[{name!r}]` must be {_KINDS} without regions of its own, and have "
                    f"another name than {_REST!r}."
                )
            if not self._shape.intersection(region._shape).area:
                raise ValueError(f"`regions[{name!r}]` lies outside the domain. Move it inside.")

    @cached_property
    def _shape(self) -> Any:
        return load_shapely().Polygon(self.outline, [hole.outline for hole in self.holes])

    def _require_simple(self) -> None:
        shapely = load_shapely()
        if len(self.outline) < 3 or shapely.MultiPoint(self.outline).convex_hull.area == 0:
            raise ValueError("The boundary encloses no area. List its points in order round it.")
        if not (alone := shapely.Polygon(self.outline)).is_valid:
            place = shapely.is_valid_reason(alone).partition("[")[2].rstrip("]").replace(" ", ", ")
            raise ValueError(
                f"The boundary crosses or touches itself at ({place}). List its points in order "
                "round it, and give each hole in `holes`."
            )

    def _require_separate_holes(self) -> None:
        shapely = load_shapely()
        outer = shapely.Polygon(self.outline)
        for i, hole in enumerate(self.holes):
            if not isinstance(hole, Loop) or not outer.contains_properly(hole._shape):
                raise ValueError(
                    f"`holes[{i}]` must be {_KINDS} inside the domain, clear of its boundary. "
                    "Make a notch a part of the outline."
                )
            if hole.holes or hole.regions:
                raise ValueError(
                    f"`holes[{i}]` has holes or regions of its own. Make an island a second domain."
                )
        shapes = np.array([hole._shape for hole in self.holes], object)
        for i, j in shapely.STRtree(shapes).query(shapes, "intersects").T:
            if i < j:
                raise ValueError(
                    f"`holes[{i}]` and `holes[{j}]` overlap, touch or lie in one another. Join "
                    "them into one hole, or move them apart."
                )

    def contains(self, x: HostNodes) -> Mask:
        load_shapely().prepare(self._shape)
        return load_shapely().contains_xy(self._shape, *x.T)

    @property
    def _tolerance(self) -> float:
        return _TOUCHING * float((self.high - self.low).max())

    def _loops(self) -> list["Loop"]:
        return [self, *self.holes]

    def _all_pieces(self) -> list[Piece]:
        return [piece for loop in self._loops() for piece in loop.pieces]

    @cached_property
    def _junctions(self) -> HostNodes:
        every = [piece for own in (self, *self.regions.values()) for piece in own._all_pieces()]
        return junctions(every, self._tolerance)

    def _split(self, piece: Piece) -> list[Piece]:
        return split_at(piece, self._junctions, self._tolerance) if self.regions else [piece]

    @cached_property
    def _interfaces(self) -> list[Piece]:
        """The parts of the regions' outlines that lie inside the domain and in sight, each once."""
        known, found, regions = self._all_pieces(), [], list(self.regions.values())
        for k, region in reversed(list(enumerate(regions))):
            parts = [part for piece in region._all_pieces() for part in self._split(piece)]
            middles = np.concatenate([part(np.array([0.5])) for part in parts])
            gaps = np.min([nearest(piece, middles)[1] for piece in known + found], axis=0)
            is_new = (gaps > self._tolerance) & self.contains(middles)
            for later in regions[k + 1 :]:
                is_new &= ~later.contains(middles)
            found += [part for part, new in zip(parts, is_new, strict=True) if new]
        return found

    def interfaces(self, spacing: Spacing) -> Float[np.ndarray, "segments 2 dim"]:
        chains = (piece(spaced(piece, spacing, 0)) for piece in self._interfaces)
        segments = [np.stack([x[:-1], x[1:]], axis=1) for x in chains]
        return np.concatenate([super().interfaces(spacing), *segments])

    def regions_at(self, x: HostNodes) -> dict[str, Mask]:
        """A later region covers an earlier one."""
        labels = np.full(len(x), len(self.regions))
        for k, region in enumerate(self.regions.values()):
            labels[region.contains(x)] = k
        names = [*self.regions, _REST] if self.regions else []
        return {name: labels == k for k, name in enumerate(names) if (labels == k).any()}

    def onto_interfaces(self, near: HostNodes, ends: np.ndarray) -> HostNodes:
        return _onto_curves(self._interfaces, near, 0 * near, ends)[0]

    def snapped(self, near: HostNodes, normals: HostNodes, ends: np.ndarray) -> tuple:
        return _onto_curves(self._all_pieces(), near, normals, ends)

    def _trace(self, loop: "Loop", spacing: Spacing, level: int, default: str) -> BoundaryNodes:
        """A corner is the first node of one piece, and belongs to the piece before it too."""
        named = zip(loop.pieces, loop.names, strict=True)
        pieces = [(part, name or default) for piece, name in named for part in self._split(piece)]
        rank = {name: i for i, name in enumerate(dict.fromkeys(name for _, name in pieces))}
        points, along = [], []
        for k, (piece, name) in enumerate(pieces):
            t, (before, its_name) = spaced(piece, spacing, level)[:-1], pieces[k - 1]
            points.append(piece(t))
            along.append(tangents(piece, t))
            if rank[its_name] < rank[name]:
                along[-1][:1] = tangents(before, np.ones(1))
        labels = np.repeat([name for _, name in pieces], list(map(len, points)))
        parts = {str(name): (labels == name) | (np.roll(labels, 1) == name) for name in rank}
        sign = loop.orientation * (1 if loop is self else -1)
        return BoundaryNodes(np.concatenate(points), sign * _turned(np.concatenate(along)), parts)

    def boundary(self, spacing: Spacing, level: int, coarser: HostNodes) -> BoundaryNodes:
        names = ["outer", *(f"hole{i}" for i in range(len(self.holes)))]
        named = zip(self._loops(), names, strict=True)
        loops = [self._trace(loop, spacing, level, name) for loop, name in named]
        parts = {
            name: np.concatenate([b.parts.get(name, np.zeros(len(b.points), bool)) for b in loops])
            for loop in loops
            for name in loop.parts
        }
        points, normals, *_ = zip(*loops, strict=True)
        return BoundaryNodes(np.concatenate(points), np.concatenate(normals), parts)


def _turned(along: HostNodes) -> HostNodes:
    return along[:, ::-1] * [1, -1]


def _onto_curves(
    pieces: list[Piece], near: HostNodes, normals: HostNodes, ends: np.ndarray
) -> tuple:
    """Each guess goes onto the curved piece that has both its ends. On a line it is right."""
    near, normals, lengths = near.copy(), normals.copy(), np.ptp(ends, axis=1).sum(axis=1)
    for piece in (piece for piece in pieces if len(near) and not is_straight(piece)):
        gaps = nearest(piece, ends.reshape(-1, 2))[1].reshape(-1, 2).max(axis=1)
        t, moves = nearest(piece, near)
        if (own := (gaps < 1e-3 * lengths) & (moves < 0.2 * lengths)).any():
            across = _turned(tangents(piece, t[own]))
            signs = np.sign((across * normals[own]).sum(axis=1, keepdims=True))
            near[own], normals[own] = piece(t[own]), signs * across
    return near, normals


class Outline(Loop):
    """The inside of a closed chain of `rj.Line`, `rj.Arc` and `rj.Parametric` pieces.

    List the pieces in order round the domain. Each may run either way, and each end is a node.

    Args:
        holes: outlines, polygons or curves that lie inside, clear of one another.
        regions: such shapes by name, as for materials. They may reach over the boundary, and a
            later one covers an earlier one. What none covers is the region "rest". Nodes lie along
            the lines between them, and form the group "interface".

    Example:
        arc = rj.Arc((1, 0), (0, 1), center=(0, 0), name="rim")
        sector = rj.Outline([rj.Line((0, 0), (1, 0)), arc, rj.Line((0, 1), (0, 0))])
    """

    def __init__(
        self,
        pieces: Sequence[NamedPiece],
        *,
        holes: Sequence[Loop] = (),
        regions: Mapping[str, Loop] | None = None,
    ):
        given = list(pieces)
        super().__init__(chained(given), [each.name for each in given], holes, regions)


class Polygon(Loop):
    """The inside of (k, 2) vertices in either order. `holes` and `regions` are as for `Outline`.

    Args:
        name: that of the boundary, or a list with a name for each edge from vertex i to i + 1. The
            defaults are "outer", and "hole0", "hole1", ... for holes.
        smooth: eight or more similar edges in a row that turn by under 10° are taken for samples
            of a smooth curve, on which the nodes then lie. False makes every vertex a corner.
    """

    def __init__(
        self,
        vertices: ArrayLike,
        *,
        holes: Sequence[Loop] = (),
        name: str | Sequence[str] | None = None,
        regions: Mapping[str, Loop] | None = None,
        smooth: bool = True,
    ):
        corners = np.asarray(as_nodes("vertices", vertices))
        rounding = 1e-12 * np.ptp(corners, axis=0).max()
        # An edge without length, as from a repeat of the first vertex, may have a name or not.
        kept = abs(np.roll(corners, -1, axis=0) - corners).max(axis=1) > rounding
        if corners.shape[1] != 2 or kept.sum() < 3:
            raise ValueError(f"`vertices` has shape {corners.shape}. Pass three or more (x, y).")
        names = [name] * len(corners) if name is None or isinstance(name, str) else list(name)
        if len(names) in (len(corners), len(corners) - (not kept[-1])):
            names = [each for each, is_kept in zip(names, kept, strict=False) if is_kept]
        if len(names) != kept.sum():
            raise ValueError(f"`name` has {len(names)} entries. Give one per edge: {kept.sum()}.")
        super().__init__(*polygon_pieces(corners[kept], names, smooth), holes, regions)


class Curve(Loop):
    """The inside of a smooth closed curve. Otherwise as `Polygon`.

    `function` takes (m,) parameters in [0, 2π] to (m, 2) points.
    """

    def __init__(
        self,
        function: Callable,
        *,
        holes: Sequence[Loop] = (),
        name: str | None = None,
        regions: Mapping[str, Loop] | None = None,
    ):
        piece = partial(on_curve, function)
        outline = piece(CHORDS * (1 - 1e-12))
        if abs(outline[0] - outline[-1]).max() > 1e-6 * np.ptp(outline, axis=0).max():
            raise ValueError("`function` is not closed. Give it the same point at 0 and at 2π.")
        super().__init__([piece], [name], holes, regions)
