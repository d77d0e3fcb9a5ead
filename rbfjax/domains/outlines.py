"""Domains: polygons and curves with holes, and signed-distance functions."""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..geometry.search import closest
from ..runtime.arrays import ArrayLike, HostNodes, Mask
from ..runtime.inputs import as_array, as_nodes
from .spacing import Spacing, sample_box, spread, thin

# A curve is measured on so many chords, which follow a circle to 3e-7 of its radius.
_OUTLINE_POINTS = 4096


class BoundaryNodes(NamedTuple):
    points: HostNodes
    normals: HostNodes
    parts: dict[str, Mask]


class Domain(abc.ABC):
    low: np.ndarray
    high: np.ndarray

    def __repr__(self) -> str:
        low, high = (", ".join(f"{x:.4g}" for x in corner) for corner in (self.low, self.high))
        return f"{type(self).__name__}(in the box from ({low}) to ({high}))"

    @abc.abstractmethod
    def contains(self, x: HostNodes) -> Mask: ...

    def clears(self, x: HostNodes, margin: np.ndarray) -> Mask:
        """`contains`, with a margin where boundary nodes alone would let points come too close."""
        return self.contains(x)

    @abc.abstractmethod
    def boundary(self, spacing: Spacing, level: int, coarser: HostNodes) -> BoundaryNodes:
        """Boundary nodes at spacing / 2^level, which include those of the level before."""

    @abc.abstractmethod
    def snapped(self, near: HostNodes, normals: HostNodes, ends: np.ndarray) -> tuple:
        """The nearest points of the boundary and their normals, for guesses of both that lie
        between the (m, 2, dim) `ends` on it."""


class _Loop(Domain):
    """A closed chain of smooth pieces on 0 ≤ t ≤ 1, less its holes."""

    def __init__(self, pieces: list, names: Sequence, outline: HostNodes, holes: Sequence["_Loop"]):
        self.pieces, self.names, self.outline, self.holes = pieces, names, outline, list(holes)
        self.low, self.high = outline.min(axis=0), outline.max(axis=0)
        x, y = (outline - self.low).T
        self.orientation = np.sign(x @ np.roll(y, -1) - y @ np.roll(x, -1))
        if self.orientation == 0:
            raise ValueError("The boundary encloses no area. List its points in order round it.")
        for i, hole in enumerate(self.holes):
            if not isinstance(hole, _Loop) or not self._encloses(hole.outline).all():
                raise ValueError(
                    f"`holes[{i}]` must be an rj.Polygon or rj.Curve inside the domain."
                )

    def _encloses(self, points: HostNodes) -> Mask:
        """The even–odd rule, each edge visiting only the points at its own height."""
        order = np.argsort(points[:, 1])
        x, y = points[order].T
        start, end = self.outline, np.roll(self.outline, -1, axis=0)
        spans = np.searchsorted(y, np.sort(np.c_[start[:, 1], end[:, 1]]))
        inside = np.zeros(len(points), bool)
        for k in np.flatnonzero(spans[:, 0] < spans[:, 1]):
            (a, b), rows = (start[k], end[k]), slice(*spans[k])
            inside[order[rows]] ^= x[rows] < a[0] + (y[rows] - a[1]) * (b[0] - a[0]) / (b[1] - a[1])
        return inside

    def contains(self, x: HostNodes) -> Mask:
        return np.all([self._encloses(x), *(~hole.contains(x) for hole in self.holes)], axis=0)

    def _nearest(self, x: HostNodes) -> tuple[HostNodes, HostNodes]:
        """For a smooth curve: the points and the unit tangents, by Gauss and Newton's method."""
        (piece,), t = self.pieces, closest(self.outline, x)[1] / len(self.outline)
        for _ in range(8):
            tangents = (piece(t + 1e-6) - piece(t - 1e-6)) / 2e-6
            t = t + ((x - piece(t)) * tangents).sum(axis=1) / (tangents**2).sum(axis=1)
        return piece(t), tangents / np.linalg.norm(tangents, axis=1, keepdims=True)  # pyright: ignore

    def snapped(self, near: HostNodes, normals: HostNodes, ends: np.ndarray) -> tuple:
        """On a polygon the guesses are right."""
        near, normals, lengths = near.copy(), normals.copy(), np.ptp(ends, axis=1).sum(axis=1)
        for loop in (x for x in (self, *self.holes) if len(x.pieces) == 1):
            gaps = abs(loop._nearest(ends[:, 0])[0] - ends[:, 0]).sum(axis=1)
            if (own := gaps < 1e-3 * lengths).any():
                near[own], tangents = loop._nearest(near[own])
                normals[own] = (
                    (1 if loop is self else -1) * loop.orientation * tangents[:, ::-1] * [1, -1]
                )
        return near, normals

    def _trace(self, spacing: Spacing, level: int, default: str) -> BoundaryNodes:
        t, points, tangents = np.linspace(0, 1, _OUTLINE_POINTS + 1), [], []
        for piece in self.pieces:
            dense = piece(t)
            steps = np.linalg.norm(np.diff(dense, axis=0), axis=1) / spacing(dense[1:])
            measure = np.r_[0, np.cumsum(steps)]
            count = max(round(measure[-1]), 1 if len(self.pieces) > 1 else 6) * 2**level
            at = np.interp(np.arange(count) / count * measure[-1], measure, t)
            points.append(piece(at))
            tangents.append(piece(at + 1e-6) - piece(at - 1e-6))
        labels = np.repeat([name or default for name in self.names], list(map(len, points)))
        # A corner is the first node of one piece, and belongs to the piece before it too.
        previous = np.roll(labels, 1)
        parts = {str(name): (labels == name) | (previous == name) for name in dict.fromkeys(labels)}
        rank = {name: i for i, name in enumerate(parts)}
        earlier = np.array([rank[a] < rank[b] for a, b in zip(previous, labels, strict=True)])
        tangent = np.concatenate(tangents)
        tangent = np.where(earlier[:, None], np.roll(tangent, 1, axis=0), tangent)
        return BoundaryNodes(
            np.concatenate(points), self.orientation * tangent[:, ::-1] * [1, -1], parts
        )

    def boundary(self, spacing: Spacing, level: int, coarser: HostNodes) -> BoundaryNodes:
        loops = [self._trace(spacing, level, "outer")]
        for i, hole in enumerate(self.holes):
            traced = hole._trace(spacing, level, f"hole{i}")
            loops.append(traced._replace(normals=-traced.normals))
        parts = {
            name: np.concatenate([b.parts.get(name, np.zeros(len(b.points), bool)) for b in loops])
            for loop in loops
            for name in loop.parts
        }
        points, normals, _ = zip(*loops, strict=True)
        return BoundaryNodes(np.concatenate(points), np.concatenate(normals), parts)


def _on_edge(start: np.ndarray, end: np.ndarray, t: np.ndarray) -> HostNodes:
    return start + t[:, None] * (end - start)


def _on_curve(function: Callable, t: np.ndarray) -> HostNodes:
    points = as_array("function", function(2 * np.pi * (t % 1)))
    if points.shape != (len(t), 2):
        raise ValueError(
            f"`function` returns shape {points.shape} for {len(t)} parameters, but must "
            "return (m, 2). Use numpy.stack([x, y], axis=1)."
        )
    return points


class Polygon(_Loop):
    """The inside of (k, 2) vertices in either order, less `holes`, which are polygons or curves.

    `name` names the boundary, or is a list with a name for each edge from vertex i to i + 1.
    The defaults are "outer", and "hole0", "hole1", ... for holes.
    """

    def __init__(
        self,
        vertices: ArrayLike,
        *,
        holes: Sequence[_Loop] = (),
        name: str | Sequence[str] | None = None,
    ):
        corners = np.asarray(as_nodes("vertices", vertices))
        if len(corners) > 1 and (corners[0] == corners[-1]).all():
            corners = corners[:-1]
        if corners.shape[1] != 2 or len(corners) < 3:
            raise ValueError(f"`vertices` has shape {corners.shape}. Pass three or more (x, y).")
        names = [name] * len(corners) if name is None or isinstance(name, str) else list(name)
        if len(names) != len(corners):
            raise ValueError(f"`name` has {len(names)} entries. Give one per edge: {len(corners)}.")
        edges = zip(corners, np.roll(corners, -1, axis=0), strict=True)
        super().__init__([partial(_on_edge, *edge) for edge in edges], names, corners, holes)


class Curve(_Loop):
    """The inside of a smooth closed curve, less `holes`. Otherwise as `Polygon`.

    `function` takes (m,) parameters in [0, 2π] to (m, 2) points.
    """

    def __init__(self, function: Callable, *, holes: Sequence[_Loop] = (), name: str | None = None):
        piece = partial(_on_curve, function)
        outline = piece(np.linspace(0, 1 - 1e-12, _OUTLINE_POINTS + 1))
        if abs(outline[0] - outline[-1]).max() > 1e-6 * np.ptp(outline, axis=0).max():
            raise ValueError("`function` is not closed. Give it the same point at 0 and at 2π.")
        super().__init__([piece], [name], outline[:-1], holes)


class SignedDistance(Domain):
    """The region where `function` of (m, dim) points is negative, in the box `low` to `high`.

    The function should be about the distance to the boundary, in 2-D or 3-D. `parts` maps names to
    functions that return a mask for boundary points; the remaining ones are called "outer".
    """

    def __init__(
        self,
        function: Callable,
        low: ArrayLike,
        high: ArrayLike,
        *,
        parts: dict[str, Callable] | None = None,
    ):
        lower, upper = as_array("low", low), as_array("high", high)
        if (
            lower.shape not in ((2,), (3,))
            or upper.shape != lower.shape
            or not (lower < upper).all()
        ):
            raise ValueError("`low` and `high` must be opposite corners of a 2-D or 3-D box.")
        self.function, self.parts, self.size = function, parts or {}, np.max(upper - lower)
        self.low, self.high = lower, upper

    def _distance(self, x: HostNodes) -> np.ndarray:
        values = as_array("function", self.function(x))
        if values.shape != (len(x),):
            raise ValueError(
                f"`function` returns shape {values.shape}. Return one value per point."
            )
        return values

    def contains(self, x: HostNodes) -> Mask:
        return self._distance(x) < 0

    def clears(self, x: HostNodes, margin: np.ndarray) -> Mask:
        return self._distance(x) < -margin * np.linalg.norm(self._gradient(x), axis=1)

    def _gradient(self, x: HostNodes) -> HostNodes:
        steps = 1e-6 * self.size * np.eye(x.shape[1])
        differences = [self._distance(x + step) - self._distance(x - step) for step in steps]
        return np.stack(differences, axis=1) / (2e-6 * self.size)

    def _project(self, x: HostNodes) -> HostNodes:
        for _ in range(8):
            gradient = self._gradient(x)
            x = x - (self._distance(x) / ((gradient**2).sum(axis=1) + 1e-300))[:, None] * gradient
        return x

    def snapped(self, near: HostNodes, normals: HostNodes, ends: np.ndarray) -> tuple:
        return (x := self._project(near)), self._gradient(x)

    def boundary(self, spacing: Spacing, level: int, coarser: HostNodes) -> BoundaryNodes:
        def local(x: HostNodes) -> np.ndarray:
            return spacing(np.clip(x, self.low, self.high)) / 2**level

        def near(cells: HostNodes, size: float) -> Mask:
            slope = np.linalg.norm(self._gradient(cells), axis=1)
            return (abs(self._distance(cells)) <= 1.5 * size * slope) | (size > self.size / 16)

        def landed(x: HostNodes) -> Mask:
            return abs(self._distance(x)) <= 1e-9 * self.size * np.linalg.norm(
                self._gradient(x), axis=1
            )

        def confine(old: HostNodes, new: HostNodes) -> HostNodes:
            new = self._project(new)
            return np.where(landed(new)[:, None], new, old)

        x = self._project(sample_box(self.low, self.high, lambda x: local(x) / 2, near))
        x = x[landed(x)]
        outside = np.maximum(self.low - x, x - self.high) > 1e-6 * self.size
        if len(x) == 0 or outside.any():
            raise ValueError(
                "The zero set of `function` must exist and lie between `low` and `high`. Check its "
                "sign, or enlarge the box."
            )
        for _ in range(2):  # Thinning looks at a few neighbours only.
            x = thin(x, coarser, 0.78 * local(x))
        x = spread(x, coarser, local, confine)
        x = np.r_[coarser, thin(x, coarser, 0.45 * local(x))]
        parts = {name: np.asarray(test(x), bool) for name, test in self.parts.items()}
        rest = ~np.any([np.zeros(len(x), bool), *parts.values()], axis=0)
        if rest.any():
            parts["outer"] = rest | parts.get("outer", False)
        return BoundaryNodes(x, self._gradient(x), parts)
