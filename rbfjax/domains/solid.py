"""The inside of a closed surface of triangles, as from an STL or OBJ file."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from ..runtime import resources
from ..runtime.arrays import HostNodes, Mask
from ..runtime.optional import load_shapely
from .cells.sides import CREASE
from .cells.simplex import cross, edges
from .facets import simplices_of
from .implicit import Implicit, Ranks
from .nodeset import NodeSet
from .shells import components, oriented, rims, twins
from .spacing import Lengths, Spacing, sample_box

Simplices = Float[np.ndarray, "simplices corners 3"]

# A search tries the simplices of so many scraps, which are no longer than this share of the solid.
_TRIED, _SCRAP = 12, 1 / 50
# The points whose search is held in memory at once.
_POINTS = 1 << 14
# Rays are moved by this share of the solid's size, so that they hit no edge.
_ASIDE = 1e-9 * np.array([0.7548776662, 0.5698402910, 0])


def _on_segments(x: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    along = end - start
    t = ((x - start) * along).sum(axis=-1) / ((along**2).sum(axis=-1) + 1e-300)
    return start + t.clip(0, 1)[..., None] * along


def _on_simplices(x: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The nearest point of each point, segment or triangle."""
    a, b, c = (corners[..., k % corners.shape[-2], :] for k in range(3))
    found = _on_segments(x, a, b)
    if corners.shape[-2] < 3:
        return found
    for other in (_on_segments(x, b, c), _on_segments(x, c, a)):
        is_nearer = ((other - x) ** 2).sum(axis=-1) < ((found - x) ** 2).sum(axis=-1)
        found = np.where(is_nearer[..., None], other, found)
    n = np.cross(b - a, c - a)
    sides = [(np.cross(q - p, x - p) * n).sum(axis=-1) > 0 for p, q in ((a, b), (b, c), (c, a))]
    below = x - n * (((x - a) * n).sum(axis=-1) / ((n**2).sum(axis=-1) + 1e-300))[..., None]
    return np.where(np.all(sides, axis=0)[..., None], below, found)


class _Nearest:
    """Finds a point of some simplices that is the nearest, or within a scrap's size of it."""

    def __init__(self, corners: Simplices, size: float):
        self.corners, scraps, owners, done = corners, corners, np.arange(len(corners)), []
        while len(scraps):  # Each is halved at its longest edge.
            lengths = np.linalg.norm(np.roll(scraps, -1, axis=1) - scraps, axis=2)
            long = lengths.max(axis=1) > _SCRAP * size
            done.append((scraps[~long].mean(axis=1), owners[~long]))
            order = (
                lengths[long].argmax(axis=1)[:, None] + np.arange(corners.shape[1])
            ) % corners.shape[1]
            halves = np.tile(np.take_along_axis(scraps[long], order[..., None], 1), (2, 1, 1, 1))
            halves[0, :, 0] = halves[1, :, 1 % corners.shape[1]] = halves[0, :, :2].mean(axis=1)
            scraps, owners = np.concatenate(halves), np.tile(owners[long], 2)
        centers, self.owners = map(np.concatenate, zip(*done, strict=True))
        self.tree = scipy.spatial.KDTree(centers)

    def __call__(self, x: HostNodes) -> tuple[HostNodes, Lengths, np.ndarray]:
        """The points, their distances, and their simplices."""
        found, tried = [], list(range(1, 1 + min(_TRIED, len(self.owners))))
        for part in np.array_split(x, 1 + len(x) // _POINTS):
            rows = self.owners[self.tree.query(part, tried, workers=resources.cores())[1]]
            points = _on_simplices(part[:, None], self.corners[rows])
            distances = np.linalg.norm(points - part[:, None], axis=2)
            best = np.arange(len(part)), distances.argmin(axis=1)
            found.append((points[best], distances[best], rows[best]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))  # pyright: ignore


class Solid(Implicit):
    """The inside of a closed `surface` from `rj.read_nodes`, such as an STL or OBJ file.

    The nodes lie on its triangles, and on the edges where those meet at more than 40°. A surface
    inside another is a cavity. `parts` is as for `SignedDistance`.
    """

    def __init__(self, surface: NodeSet, *, parts: dict[str, Callable] | None = None):
        if not (isinstance(surface, NodeSet) and surface.surface and surface.cells):
            raise TypeError(
                f"`surface` is {surface!r}. Pass rj.read_nodes(path) for a file with a closed "
                "surface of triangles."
            )
        self.points, self.parts = surface.nodes, parts or {}
        self.triangles = oriented(self.points, simplices_of(surface.cells))
        self.low, self.high = self.points.min(axis=0), self.points.max(axis=0)
        self.size = float((self.high - self.low).max())

    @cached_property
    def _corners(self) -> Simplices:
        return self.points[self.triangles]

    @cached_property
    def _outward(self) -> HostNodes:
        """Each triangle's unit normal, or 0 if it has no area. A cavity's point into it."""
        areas, others = cross(edges(self._corners)), twins(self.triangles) // 3
        sizes = np.linalg.norm(areas, axis=1)
        longest = (edges(self._corners) ** 2).sum(axis=2).max(axis=1)
        unit = areas / np.where(sizes > 1e-6 * longest, sizes, np.inf)[:, None]
        shells = components(len(areas), np.c_[np.arange(others.size) // 3, others.ravel()])
        order = np.argsort(-sizes)
        largest = order[np.unique(shells[order], return_index=True)[1]]
        ahead = self._corners[largest].mean(axis=1) + 1e-6 * self.size * unit[largest]
        return np.where(self.contains(ahead)[shells, None], -unit, unit)

    @cached_property
    def _sides(self) -> tuple[_Nearest, HostNodes]:
        has_area = self._outward.any(axis=1)
        return _Nearest(self._corners[has_area], self.size), self._outward[has_area]

    @cached_property
    def _features(self) -> dict[int, _Nearest]:
        """By their rank: the creases, and the corners at which those end, meet or turn sharply."""
        others, normals = twins(self.triangles), self._outward
        turns = np.linalg.norm(normals[others // 3] - normals[:, None], axis=2)
        has_area = abs(normals).sum(axis=1) > 0
        is_first = others > np.arange(others.size).reshape(-1, 3)
        sharp = (turns > CREASE) & is_first & has_area[others // 3] & has_area[:, None]
        ends = rims(self.triangles)[sharp]
        along = np.diff(self.points[ends], axis=1)[:, 0]
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        bends = np.zeros(self.points.shape)
        np.add.at(bends, ends, np.stack([along, -along], axis=1))
        counts = np.bincount(ends.ravel(), minlength=len(self.points))
        is_corner = (counts > 2) | (np.linalg.norm(bends, axis=1) > CREASE)
        found = {2: self.points[ends], 3: self.points[is_corner, None]}
        return {rank: _Nearest(own, self.size) for rank, own in found.items() if len(own)}

    @cached_property
    def _shadows(self) -> Any:
        shapely = load_shapely()
        flat = self._corners[..., :2]
        return shapely.STRtree(shapely.box(*flat.min(axis=1).T, *flat.max(axis=1).T))

    def contains(self, x: HostNodes) -> Mask:
        """Whether a ray upwards crosses an odd number of triangles."""
        shapely = load_shapely()
        found = []
        for part in np.array_split(x + self.size * _ASIDE, 1 + len(x) // _POINTS):
            rays, rows = self._shadows.query(shapely.points(part[:, :2]))
            offsets = self._corners[rows] - part[rays, None]
            # The barycentric coordinates of each ray, times twice the area of the shadow.
            areas = np.cross(np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1))[..., 2]
            sign = np.sign(areas.sum(axis=1, keepdims=True))
            hits = (sign * areas > 0).all(axis=1) & (
                (sign * areas * offsets[..., 2]).sum(axis=1) > 0
            )
            found.append(np.bincount(rays[hits], minlength=len(part)) % 2 == 1)
        return np.concatenate(found)

    def clears(self, x: HostNodes, margin: np.ndarray) -> Mask:
        return self.contains(x) & (self._sides[0](x)[1] > margin)

    def _projected(self, x: HostNodes) -> tuple[HostNodes, Mask]:
        return self._sides[0](x)[0], np.ones(len(x), bool)

    def _normals(self, x: HostNodes) -> HostNodes:
        nearest, normals = self._sides
        return normals[nearest(x)[2]]

    def _onto_features(self, x: HostNodes, radii: Lengths) -> tuple[HostNodes, Ranks]:
        found, ranks = x.copy(), np.ones(len(x), int)
        for rank, nearest in self._features.items():
            points, distances, _ = nearest(x)
            found[distances < radii], ranks[distances < radii] = points[distances < radii], rank
        return found, ranks

    def _samples(self, spacing: Spacing) -> HostNodes:
        def near(cells: HostNodes, size: float) -> Mask:
            return self._sides[0](cells)[1] <= size + _SCRAP * self.size * (size > self.size / 16)

        return self._projected(sample_box(self.low, self.high, spacing, near))[0]
