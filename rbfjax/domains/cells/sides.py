"""The smooth sides of a boundary, and the nodes near each facet that lie on its side."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...geometry.search import closest
from ..facets import Cells
from ..shells import components, twins
from .delaunay import NodesToFill
from .simplex import cross, edges
from .triangulation import Triangulation

# Distances between unit normals. Facets meet at a crease beyond the first, 40°, or in 2-D beyond
# the second if their neighbours turn much less. They lie in one plane below the third.
CREASE, _KINK, _COPLANAR = 0.68, 0.15, 1e-5
# In 2-D the steps to take each way, and in 3-D the nodes to consider and the least cosine of their
# normals with the facet's.
_STEPS, _POOL, _FACING = 7, 60, 0.45


class Pool(NamedTuple):
    """For each facet some `nodes`, nearest first, of which those with `on_side` count.

    `coordinates` run along the side, from the facet's first corner: by length in 2-D, and in its
    plane in 3-D. `foreign` nodes lie on a crease, and have the normal of another side.
    """

    nodes: Int[np.ndarray, "facets pool"]
    coordinates: Float[np.ndarray, "facets pool dim-1"]
    on_side: Bool[np.ndarray, "facets pool"]
    foreign: Bool[np.ndarray, "facets pool"]
    # The coordinates of the facet's own corners.
    corners: Float[np.ndarray, "facets dim dim-1"]


class Sides:
    """A site is a node as seen from one side. Rim k of a facet lies opposite its corner k."""

    def __init__(self, node_set: NodesToFill, triangulation: Triangulation):
        self.x, self.facets = node_set.nodes, triangulation.facets
        (count, dim), areas = self.facets.shape, cross(edges(self.x[self.facets]))
        sizes = np.linalg.norm(areas, axis=1, keepdims=True)
        self.normals = triangulation.signs[:, None] * areas / (sizes + 1e-300)
        self.twins = twins(self.facets) if dim > 1 else np.arange(count)[:, None]
        self.across = self.twins // dim
        self.smooth = ~self._creases(node_set) & (self.across != np.arange(count)[:, None])
        self.numbers = self._joined(self.smooth)
        self.sites = self._sites()
        self.site_nodes = np.zeros(self.sites.max() + 1, int)
        self.site_nodes[self.sites] = self.facets
        normals = np.zeros((len(self.site_nodes), dim))
        np.add.at(normals, self.sites, self.normals[:, None])
        self.site_normals = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
        misses = np.linalg.norm(self.site_normals - node_set.normals[self.site_nodes], axis=1)
        worst = np.zeros(len(self.x))
        np.maximum.at(worst, self.site_nodes, misses)
        self.on_creases = np.bincount(self.site_nodes, minlength=len(self.x)) > 1
        shared = self.on_creases[self.site_nodes]
        self.foreign = shared & (misses > np.maximum(0.4 * worst[self.site_nodes], _COPLANAR))

    def _joined(self, rims: Bool[np.ndarray, "facets dim"]) -> Int[np.ndarray, " facets"]:
        return components(len(rims), np.c_[np.nonzero(rims)[0], self.across[rims]])

    def _creases(self, node_set: NodesToFill) -> Bool[np.ndarray, "facets dim"]:
        """Also the rim of a flat face, which shows in a node whose facets lie in one plane."""
        turns = np.linalg.norm(self.normals[self.across] - self.normals[:, None], axis=2)
        dim, level = self.facets.shape[1], turns < _COPLANAR
        if node_set._mesh is not None and node_set._mesh.is_polyhedron:
            return ~level
        bent = np.zeros(len(self.x), bool)
        for k in range(dim):
            bent[np.delete(self.facets, k, axis=1)[~level[:, k]]] = True
        planes, is_flat = self._joined(level), ~bent[self.facets].all(axis=1)
        if not node_set.cells and dim == 2:  # A polygon's nodes have the normals of its edges.
            misses = np.linalg.norm(node_set.normals[self.facets] - self.normals[:, None], axis=2)
            is_flat |= (misses < 1e-9).any(axis=1)
        in_face = np.isin(planes, planes[is_flat])
        creases = (turns > CREASE) | (~level & (in_face[:, None] | in_face[self.across]))
        if dim == 2:
            beside = np.maximum(turns[:, ::-1], turns[:, ::-1].ravel()[self.twins])
            creases |= (turns > _KINK) & (turns > 4 * beside)
        return creases

    def _sites(self) -> Int[np.ndarray, "facets dim"]:
        (_, dim), rows = self.facets.shape, np.nonzero(self.smooth)[0]
        others = self.across[self.smooth]
        pair, own, other = np.nonzero(self.facets[rows, :, None] == self.facets[others, None])
        links = np.c_[dim * rows[pair] + own, dim * others[pair] + other]
        return components(self.facets.size, links).reshape(-1, dim)

    def along_curve(self, lengths: Float[np.ndarray, " facets"]) -> Pool:
        """From the facet's corners outwards, up to the next crease."""
        every, steps = np.arange(len(lengths)), []
        for corner in (0, 1):
            facet, end, place = every, np.full(len(every), corner), corner * lengths
            open_, walk = np.ones(len(every), bool), []
            for _ in range(_STEPS + 1):
                walk.append((self.sites[facet, end], place, open_))
                open_ = open_ & self.smooth[facet, 1 - end]
                facet, end = np.divmod(self.twins[facet, 1 - end], 2)
                place = place + (2 * corner - 1) * lengths[facet]
            steps.append(walk)
        in_turn = [step for pair in zip(*steps, strict=True) for step in pair]
        sites, places, on_side = (np.stack(x, axis=1) for x in zip(*in_turn, strict=True))
        places = places[..., None]
        return Pool(self.site_nodes[sites], places, on_side, self.foreign[sites], places[:, :2])

    @property
    def planes(self) -> Float[np.ndarray, "facets 3 2"]:
        """Orthonormal axes in each triangle."""
        first = edges(self.x[self.facets])[:, 0]
        first /= np.linalg.norm(first, axis=1, keepdims=True) + 1e-300
        return np.stack([first, np.cross(self.normals, first)], axis=2)

    def in_planes(self) -> Pool:
        corners, sides = self.x[self.facets], np.zeros(len(self.site_nodes), int)
        sides[self.sites] = self.numbers[:, None]
        apart = 3 * np.ptp(self.x, axis=0).max()  # Each side lies at a height of its own in 4-D.
        places = np.c_[self.x[self.site_nodes], apart * sides]
        centers = np.c_[corners.mean(axis=1), apart * self.numbers]
        near = closest(places, centers, min(_POOL, len(places)))[1]
        own = (near[..., None] == self.sites[:, None]).any(axis=2)
        facing = np.einsum("fkd,fd->fk", self.site_normals[near], self.normals) > _FACING
        on_side = ~own & facing & (sides[near] == self.numbers[:, None])
        sites = np.c_[self.sites, near]
        on_side = np.pad(on_side, ((0, 0), (3, 0)), constant_values=True)
        flat = (self.x[self.site_nodes[sites]] - corners[:, :1]) @ self.planes
        return Pool(self.site_nodes[sites], flat, on_side, self.foreign[sites], flat[:, :3])

    def shares(self, masks: list[np.ndarray], which: int) -> Float[np.ndarray, " facets"]:
        """How much of each facet lies in one of the parts with these masks over the nodes.

        A facet belongs to a part that has all its corners, unless they all lie on creases and
        another part has more of its side. If none has all, it is shared out by those of its
        corners that lie on no crease.
        """
        members: Any = np.array([mask[self.facets] for mask in masks])
        whole, own = members.all(axis=2), members[which]
        covered = np.array([np.bincount(self.numbers, each)[self.numbers] for each in whole])
        on_creases = np.asarray(self.on_creases[self.facets].all(axis=1))
        stray = on_creases & (covered[which] < (covered * whole).max(axis=0))
        votes = ~self.on_creases[self.facets] | on_creases[:, None]
        by_corner = (own * votes / np.maximum(members.sum(axis=0), 1)).sum(axis=1) / votes.sum(
            axis=1
        )
        return np.where(whole.any(axis=0), whole[which] & ~stray, by_corner)


def first_of(usable: Bool[np.ndarray, "facets pool"], size: int) -> Cells:
    """The places of so many usable entries, followed by others where there are too few."""
    return np.argsort(~usable, axis=1, kind="stable")[:, :size]
