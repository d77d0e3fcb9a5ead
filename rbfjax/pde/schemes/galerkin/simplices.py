"""The cells of a domain, their neighbours across facets and periodic parts, and their regions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from ....domains.cells.region import Region
from ....domains.cells.simplex import determinant, edges
from ....domains.facets import among, as_sets, keys_of, simplices_of
from ....domains.nodeset import NodeSet
from ....domains.shells import components, twins
from ....geometry.search import closest
from ....geometry.selection.walls import Walls
from ....runtime.threads import Places

# Nodes of periodic parts match to within this share of the spacing, which allows for rounding.
_MATCHED = 1e-2
# A cell is flat if its volume is this small next to the product of its edges.
_FLAT = 1e-10


def _images(node_set: NodeSet, pair: tuple[str, str]) -> Int[np.ndarray, "nodes 2"]:
    """Each node of the first part, and its translate in the second."""
    x, (own, other) = node_set.nodes, (np.flatnonzero(node_set.parts[name]) for name in pair)
    if len(own) == len(other) > 0:
        shift = x[other].mean(axis=0) - x[own].mean(axis=0)
        gaps, nearest = closest(x[other], x[own] + shift)
        if (gaps <= _MATCHED * closest(x, x[own], 2)[0][:, 1]).all():
            return np.c_[own, other[nearest]]
    raise ValueError(
        f"rj.Periodic joins {pair[0]!r} and {pair[1]!r}, whose {len(own)} and {len(other)} nodes "
        "are not translates of each other. Give both the same shape and the same spacing."
    )


class Simplices:
    """Face k of a cell lies opposite its corner k, and has the number (dim + 1) cell + k.

    The `corners` ascend, so that neighbours agree on the points of their face. `signs` are those of
    the determinants, and 0 for a flat cell. `twins` gives each face's other side, or itself.
    `faces` are those of the boundary's facets, and `outer` their inverse, or the number of facets.
    Periodic nodes share their `images`, and `pairs` lists them for each two parts.
    """

    def __init__(self, node_set: NodeSet, region: Region, periodic: tuple[tuple[str, str], ...]):
        x, (cells, facets, owners, _) = node_set.nodes, region.triangulation
        (count, dim), self.region, self.nodes = x.shape, region, x
        if len(missed := np.setdiff1d(np.arange(count), cells)):
            raise ValueError(
                f"No cell of `node_set` reaches the node at {x[missed[0]].round(6).tolist()}. Put "
                "more nodes where it is narrow or sharp, or read a mesh with rj.read_nodes."
            )
        self.walls = Walls.of(x, node_set.on_boundary, node_set.normals)
        self.layouts: dict = {}  # The latest ones of these cells, which `layout_of` keeps
        self.pairs = [_images(node_set, pair) for pair in periodic]
        pieces = components(count, np.concatenate([np.zeros((0, 2), int), *self.pairs]))
        self.images = np.unique(pieces, return_index=True)[1][pieces]
        self.corners = np.take_along_axis(cells, np.argsort(self.images[cells], axis=1), axis=1)
        sides = edges(x[self.corners])
        volumes = determinant(sides)
        self.signs = np.sign(volumes) * (
            abs(volumes) > _FLAT * np.linalg.norm(sides, axis=2).prod(1)
        )
        on_facet = (self.corners[owners, :, None] == facets[:, None]).any(axis=2)
        self.faces = (dim + 1) * owners + on_facet.argmin(axis=1)
        self.outer = np.full(cells.shape, len(facets))
        self.outer.flat[self.faces] = np.arange(len(facets))
        self.twins = twins(self.corners)
        self.inner_twins = self.twins.copy()
        for names, pair in zip(periodic, self.pairs, strict=True):
            self._join(node_set, names, pair)

    def _join(self, node_set: NodeSet, names: tuple[str, str], pair: np.ndarray) -> None:
        facets, moved = self.region.triangulation.facets, np.arange(len(self.nodes))
        moved[pair[:, 0]] = pair[:, 1]
        own, other = (np.flatnonzero(self.region.shares(k, node_set.parts[k]) > 0.9) for k in names)
        keys = np.split(keys_of(as_sets(np.r_[moved[facets[own]], facets[other]])), [len(own)])
        if not np.array_equal(np.sort(keys[0]), np.sort(keys[1])) or len(own) == 0:
            raise ValueError(
                f"rj.Periodic joins {names[0]!r} and {names[1]!r}, whose facets are not translates "
                "of each other. Mesh them as periodic, and let both parts have their end nodes."
            )
        own, other = self.faces[own[keys[0].argsort()]], self.faces[other[keys[1].argsort()]]
        self.twins.flat[own], self.twins.flat[other] = other, own

    @property
    def neighbours(self) -> Int[np.ndarray, "pairs 2"]:
        """The two cells of each inner face."""
        faces = np.flatnonzero(self.inner_twins.ravel() > np.arange(self.twins.size))
        return np.c_[faces, self.inner_twins.flat[faces]] // self.twins.shape[1]

    def in_region(self, node_set: NodeSet, name: str) -> np.ndarray:
        if node_set._mesh is not None and name in node_set._mesh.regions:
            return among(self.corners, simplices_of(node_set._mesh.regions[name]))
        return np.asarray(node_set.regions[name][self.corners].all(axis=1))

    def owners(self, node_set: NodeSet, name: str, datum: Mapping[str, Any]) -> Places:
        """For each cell, the place in the dict of the first region that has it."""
        known = list(node_set.regions)
        if unknown := [key for key in datum if key not in known]:
            raise ValueError(f"`{name}` names {unknown}, but the regions are {known}.")
        inside = np.array([self.in_region(node_set, key) for key in datum], bool)
        if (lacking := ~inside.reshape(-1, len(self.corners)).any(axis=0)).any():
            missing = [key for key in known if self.in_region(node_set, key)[lacking].any()]
            raise ValueError(
                f"`{name}` has no value for the regions {missing}. Add them to it."
                if missing
                else f"`{name}` is given by region, but {lacking.sum()} cells lie in none. Let the "
                "regions of `node_set` cover the domain and overlap where they meet."
            )
        return inside.argmax(axis=0)
