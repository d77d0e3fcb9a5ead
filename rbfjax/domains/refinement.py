"""Local refinement: the edges to halve, their midpoints, and a mesh's bisected cells."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..geometry.search import closest
from ..runtime.alarms import warn
from ..runtime.arrays import HostNodes, Mask
from .cells.delaunay import NodesToFill
from .cells.region import Region
from .cells.simplex import cross, determinant, edges, lagrange_slopes
from .domain import Domain
from .facets import (
    SIMPLICES,
    Cells,
    corner_pairs,
    edge_keys,
    edge_numbers,
    edges_of,
    simplices_of,
    triangles_of,
)
from .mesh import INTERFACE, Mesh
from .spacing import thin

# Away from the marked nodes, the new spacing grows by at most this share of the distance.
_GRADING = 0.25
# By dimension, the least distance between nodes without cells, over half the old spacing.
_APART = {1: 0.35, 2: 0.35, 3: 0.6}


class Edges:
    """Those of some simplices, with their `ends` in ascending order."""

    def __init__(self, x: HostNodes, cells: Cells):
        self.x, self.cells, self.ends = x, cells, edges_of({SIMPLICES[cells.shape[1]]: cells})
        self.lengths = np.linalg.norm(x[self.ends[:, 0]] - x[self.ends[:, 1]], axis=1)
        # From 1 for the shortest. The last is for what is no edge.
        self.ranks = np.r_[1 + np.argsort(np.argsort(self.lengths, kind="stable")), 0]

    def of(self, simplices: Cells) -> Int[np.ndarray, "simplices edges"]:
        """The number of each of their edges, or −1 if it is none of these."""
        return edge_numbers(self.ends, simplices[:, corner_pairs(simplices.shape[1])])

    def near(self, mask: Mask) -> Bool[np.ndarray, " edges"]:
        """Those at the marked nodes, and as many more as keep the change of the spacing gradual."""
        ends, count = self.ends.ravel(), len(self.x)
        spacing = np.bincount(ends, self.lengths.repeat(2), count) / np.bincount(ends, None, count)
        before, wanted = spacing, spacing / (1 + mask)
        while (wanted < before).any():
            offered = np.where(wanted < spacing, wanted, np.inf)[self.ends[:, ::-1]]
            before, wanted = wanted, wanted.copy()
            np.minimum.at(wanted, self.ends, offered + _GRADING * self.lengths[:, None])
        return mask[self.ends].any(axis=1) | ((wanted / spacing)[self.ends].mean(axis=1) < 0.5**0.5)

    def closed(self, split: np.ndarray, images: np.ndarray, keeps_cells: bool) -> np.ndarray:
        """With the edges between the same periodic `images`, and if it `keeps_cells` the longest
        edge of each that has any, which bounds their angles (Rivara 1984)."""
        twins = np.unique(edge_keys(images[self.ends]), return_inverse=True)[1]
        own = self.of(self.cells)
        longest, count = own[np.arange(len(own)), self.ranks[own].argmax(axis=1)], -1
        while count < (count := split.sum()):
            split = np.bincount(twins, split)[twins] > 0
            split[longest[split[own].any(axis=1) & keeps_cells]] = True
        return split

    def bisected(self, simplices: Cells, split: np.ndarray) -> Cells:
        """Each is cut at its longest edge to `split`, and so on, which cuts a shared face alike.

        The midpoints follow the old points, in the order of their edges.
        """
        ranks, numbers = self.ranks * np.r_[split, 0], len(self.x) + np.cumsum(split) - 1
        while (own := self.of(simplices)).size and ranks[own].any():
            rows = np.flatnonzero(ranks[own].any(axis=1))
            which, halves = ranks[own[rows]].argmax(axis=1), np.tile(simplices[rows], (2, 1, 1))
            for half, corners in zip(
                halves, corner_pairs(simplices.shape[1])[which].T, strict=True
            ):
                half[np.arange(len(rows)), corners] = numbers[own[rows, which]]
            simplices = np.concatenate([np.delete(simplices, rows, axis=0), *halves])
        return simplices


class Midpoints(NamedTuple):
    """Of the edges to `split`. Those on the boundary lie on its curve, with normals and parts."""

    edges: Edges
    split: Bool[np.ndarray, " edges"]
    points: HostNodes
    normals: HostNodes
    parts: dict[str, Mask]

    @staticmethod
    def of(
        node_set: NodesToFill, mask: Mask, images: np.ndarray, domain: Domain | None
    ) -> "Midpoints":
        region, x = Region.of(node_set), node_set.nodes
        boundary, all_edges = region.boundary, Edges(x, region.triangulation.cells)
        split = all_edges.closed(all_edges.near(mask), images, node_set._mesh is not None)
        points, own = x[all_edges.ends].mean(axis=1), all_edges.of(boundary.facets)
        if node_set._mesh and node_set._mesh.curved:
            points += node_set._mesh.curved.at(all_edges.ends)
        normals, parts = (
            np.zeros(points.shape),
            {k: np.zeros(len(points), bool) for k in node_set.parts},
        )
        if own.size:
            middles = np.eye(x.shape[1])[corner_pairs(x.shape[1])].mean(axis=1)
            lift = boundary.lift_at(np.tile(middles, (len(own), 1, 1)))
            points[own] = middles @ boundary.corners + lift
            tilt = lagrange_slopes(boundary.degree, middles) @ boundary.moved[:, None]
            outward = boundary.signs[:, None, None] * cross(edges(boundary.corners)[:, None] + tilt)
            shares = np.array([region.shares(*part) for part in node_set.parts.items()])
            members = shares >= np.minimum(shares.max(axis=0), 1) - 1e-9
            for name, member in reversed([*zip(parts, members, strict=True)]):  # The first wins.
                parts[name][own[member]], normals[own[member]] = True, outward[member]
        if domain is not None and (rim := split & normals.any(axis=1)).any():
            ends = x[all_edges.ends[rim]]
            points[rim], normals[rim] = domain.snapped(points[rim], normals[rim], ends)
        for links in node_set._mesh.sets.get(INTERFACE, []) if domain and node_set._mesh else []:
            own = all_edges.of(links)[:, 0]
            points[own] = domain.onto_interfaces(points[own], x[all_edges.ends[own]])  # pyright: ignore
        parts = {name: member[split] for name, member in parts.items()}
        return Midpoints(all_edges, split, points[split], normals[split], parts)

    @property
    def ends(self) -> Cells:
        return self.edges.ends[self.split]

    def spaced(self) -> Mask:
        """Without those that crowd another node, as the crossing edges of a flat cell do."""
        x, on_boundary = self.edges.x, self.normals.any(axis=1)
        radii = _APART[x.shape[1]] / 2 * closest(x, x, 2)[0][self.ends, 1].min(axis=1)
        for own in (on_boundary, ~on_boundary):
            x = np.r_[x, thin(self.points[own], x, radii[own])]
        firsts = closest(self.points, x[len(self.edges.x) :])[1] if len(self.points) else []
        return np.isin(np.arange(len(self.points)), firsts)

    def _placed(self, cells: Cells) -> HostNodes:
        """All points. A midpoint stays on its edge where the curve would turn a cell inside out."""
        x = self.edges.x
        straight, points = np.r_[x, x[self.ends].mean(axis=1)], np.r_[x, self.points]
        flat = determinant(edges(straight[cells]))
        while (moved := (points != straight).any(axis=1)).any():
            turned = cells[
                moved[cells].any(axis=1) & (determinant(edges(points[cells])) * flat <= 0)
            ]
            if not len(turned):
                break
            points[turned] = straight[turned]
            warn(
                f"The cells near {points[turned[0, 0]].round(6).tolist()} are too thin to follow "
                "the curved boundary, so new nodes lie on its facets. Start from a finer mesh."
            )
        return points

    def in_mesh(self, mesh: Mesh) -> Mesh:
        """Other cells than simplices are cut into those first."""

        def cut(simplices: Cells) -> Cells:
            return self.edges.bisected(simplices, self.split)

        def blocks(own: list[Cells]) -> list[Cells]:
            is_quad = lambda x: x.shape[1] == 4 and not mesh.is_simplicial  # noqa: E731
            return [cut(y) for x in own for y in (triangles_of(x) if is_quad(x) else [x])]

        cells, (numbers, labels) = cut(self.edges.cells), mesh.numbering_with(len(self.points))
        kind = SIMPLICES[cells.shape[1]]
        return dataclasses.replace(
            mesh,
            points=self._placed(cells),
            cells={kind: cells},
            tags={name: blocks(own) for name, own in mesh.tags.items()},
            sets={name: blocks(own) for name, own in mesh.sets.items()},
            numbers=numbers,
            labels=labels,
            regions={name: {kind: cut(simplices_of(own))} for name, own in mesh.regions.items()},
            follows_curve=not mesh.is_polyhedron,
            curved=mesh.curved
            and mesh.curved.after_halving(len(mesh.points), self.ends, edges_of({kind: cells})),
        )
