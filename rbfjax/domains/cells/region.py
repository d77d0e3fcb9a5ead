"""The cells and the curved boundary of a node set, which are kept for as long as it lives."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, cache_for, namespace
from ..facets import BoundaryFacets, among, stacked, triangles_of
from .curved import CurvedBoundary, Trace
from .delaunay import NodesToFill
from .triangulation import triangulation_of


class Region:
    def __init__(self, node_set: NodesToFill):
        self.nodes, self.parts, self.mesh = node_set.nodes, node_set.parts, node_set._mesh
        self.triangulation = triangulation_of(node_set)
        self.boundary = CurvedBoundary(node_set, self.triangulation)
        # What the solvers have made of the cells, by the parts that are periodic.
        self.simplices: dict = {}

    @staticmethod
    def of(node_set: NodesToFill) -> "Region":
        if "region" not in (cache := cache_for(node_set)):
            cache["region"] = Region(node_set)
        return cache["region"]

    @cached_property
    def _tagged(self) -> dict[str, np.ndarray]:
        """The facets of each part of a mesh, which its nodes alone would not always tell."""
        if self.mesh is None or not self.parts:
            return {}
        boundary, tagged = BoundaryFacets.of(self.mesh.points, self.mesh.cells), {}
        for name, member in self.mesh.members(boundary).items():
            facets = boundary.facets[member]
            halves = triangles_of(facets) if facets.shape[1] == 4 else [facets]
            tagged[name] = 1.0 * among(self.boundary.facets, stacked(halves))
        return tagged

    def shares(self, name: str, mask: np.ndarray) -> Float[np.ndarray, " facets"]:
        """How much of each facet lies in the part or group of this name and mask."""
        if name in self._tagged:
            return self._tagged[name]
        masks = self.parts | {name: mask}
        return self.boundary.sides.shares(list(masks.values()), list(masks).index(name))

    @cached_property
    def _trace(self) -> Trace:
        return self.boundary.trace()

    def curved(self, x: AnyArray) -> tuple[Any, Any]:
        """The boundary's Gauss points, and n dS there, once the nodes have moved to x."""
        if x is self.nodes:
            return self.boundary.points(), self.boundary.areas()
        xp, (nodes, values, slopes) = namespace(x), self._trace
        shifts = (x - self.nodes)[nodes]
        turned = xp.einsum("fqek,fkd->fqed", slopes, shifts)
        return self.boundary.points() + xp.matmul(values, shifts), self.boundary.areas(1.0, turned)
