"""Filling a domain with well-spaced nodes, and adding more between them."""

import dataclasses
import itertools
import pickle
import sys
from typing import NamedTuple

import numpy as np
import scipy

from ..geometry.search import closest
from ..runtime.arrays import HostNodes, Mask
from .domain import BoundaryNodes, Domain
from .facets import edges_of
from .spacing import Spacing, clear_of, require_room, sample_box, spread, thin


class Filled(NamedTuple):
    """The first arguments of a `NodeSet`."""

    nodes: HostNodes
    parts: dict[str, Mask]
    normals: HostNodes

    @staticmethod
    def of(nodes: HostNodes, boundary: BoundaryNodes) -> "Filled":
        rows, normals = closest(nodes, boundary.points)[1], np.zeros_like(nodes)
        normals[rows] = boundary.normals
        parts = {k: np.isin(np.arange(len(nodes)), rows[m]) for k, m in boundary.parts.items()}
        return Filled(nodes, parts, normals)


@dataclasses.dataclass(frozen=True)
class Filling:
    """How a node set was generated: in `domain`, at `spacing` / 2^`level`.

    After a local refinement it has no `level`.
    """

    domain: Domain
    spacing: Spacing
    level: int | None = 0

    def first_nodes(self) -> Filled:
        domain, spacing = self.domain, self.spacing
        require_room(domain.low, domain.high, spacing)
        boundary = domain.boundary(spacing, 0, np.zeros((0, len(domain.low))))
        fixed, segments = boundary.points, domain.interfaces(spacing)
        ends = segments.reshape(-1, fixed.shape[1])
        fixed = np.r_[fixed, thin(ends, fixed, 1e-2 * spacing(ends))]

        def confine(old: HostNodes, new: HostNodes) -> HostNodes:
            return np.where(domain.clears(new, 0.45 * spacing(old))[:, None], new, old)

        x = sample_box(domain.low, domain.high, spacing)
        x = x[domain.contains(x)]
        x = x[domain.clears(x, 0.45 * spacing(x))]
        x = x[closest(fixed, x)[0] > 0.55 * spacing(x)]
        x = spread(x, fixed, spacing, confine)
        x = thin(x, fixed, 0.55 * spacing(x))
        x = x[clear_of(np.r_[segments, boundary.edges.reshape(-1, *segments.shape[1:])], x)]
        return Filled.of(np.r_[fixed, self._within_sight(x, fixed)], boundary)

    def _within_sight(self, x: HostNodes, fixed: HostNodes) -> HostNodes:
        """Without the inner nodes that Delaunay's cells would join to others through the boundary,
        as they may beside an edge in space that points inwards."""
        while x.shape[1] == 3 and len(x):
            distances = closest(fixed, x)[0]
            near = np.flatnonzero(distances < 2 * self.spacing(x))
            points = np.r_[x[near], fixed]
            cells = scipy.spatial.Delaunay(points - fixed.mean(axis=0)).simplices
            pairs = edges_of({"tetra": cells})
            inner, outer = pairs[(pairs[:, 0] < len(near)) & (pairs[:, 1] >= len(near))].T
            along = points[inner] + np.c_[[0.5, 0.75, 0.9]][..., None] * (
                points[outer] - points[inner]
            )
            leaves = ~self.domain.contains(along.reshape(-1, 3)).reshape(3, -1).all(axis=0)
            if not leaves.any():
                break
            x = np.delete(x, near[inner[leaves]], axis=0)
        return x

    def nodes_between(self, old: HostNodes, on_boundary: Mask, level: int) -> Filled:
        """Add the midpoints of the Delaunay edges to the nodes of the level before."""
        domain, spacing = self.domain, self.spacing
        boundary = domain.boundary(spacing, level, old[on_boundary])
        fixed = np.r_[old, thin(boundary.points, old, 1e-6 * spacing(boundary.points) / 2**level)]
        cells = scipy.spatial.Delaunay(old - old.mean(axis=0)).simplices.astype(np.int64)
        pairs = np.sort(cells[:, list(itertools.combinations(range(cells.shape[1]), 2))])
        first, second = np.divmod(np.unique(pairs[..., 0] * len(old) + pairs[..., 1]), len(old))
        midpoints = (old[first] + old[second]) / 2
        midpoints = midpoints[domain.contains(midpoints)]
        midpoints = midpoints[domain.clears(midpoints, 0.35 * spacing(midpoints) / 2**level)]
        h = spacing(midpoints) / 2**level
        midpoints = thin(midpoints, fixed, (0.35 if old.shape[1] == 2 else 0.6) * h)
        return Filled.of(np.r_[fixed, midpoints], boundary)

    def __deepcopy__(self, memo: dict) -> "Filling":
        return self

    def __reduce__(self) -> tuple:
        """`pickle` cannot store a user's lambda. The node set then opens with None for this."""
        pickler = sys.modules.get("cloudpickle", pickle)
        try:
            return _unpickled, (pickler.dumps((self.domain, self.spacing, self.level)),)
        except (pickle.PicklingError, AttributeError, TypeError):
            return type(None), ()


def _unpickled(fields: bytes) -> Filling:
    return Filling(*pickle.loads(fields))
