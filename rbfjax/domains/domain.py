"""What `generate_nodes` needs to know of a domain."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import HostNodes, Mask
from .spacing import Spacing


class BoundaryNodes(NamedTuple):
    points: HostNodes
    normals: HostNodes
    parts: dict[str, Mask]
    # In space, the segments between the points on edges.
    edges: Float[np.ndarray, "segments 2 3"] = np.zeros((0, 2, 3))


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

    def interfaces(self, spacing: Spacing) -> Float[np.ndarray, "segments 2 dim"]:
        """The ends of the segments between the domain's regions, at that spacing."""
        return np.zeros((0, 2, len(self.low)))

    def regions_at(self, x: HostNodes) -> dict[str, Mask]:
        """The one region that each point lies in. Empty for a domain without regions."""
        return {}

    def onto_interfaces(self, near: HostNodes, ends: np.ndarray) -> HostNodes:
        """`snapped` for points between the regions."""
        return near
