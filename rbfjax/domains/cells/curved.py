"""A curved boundary through the boundary nodes, as polynomial displacements of its flat facets."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...geometry.unisolvence import polynomial_counts
from ...runtime.arrays import Mask
from .delaunay import NodesToFill
from .regression import Regression
from .sides import CREASE, Pool, Sides, first_of
from .simplex import Gauss, cross, edges, gauss_rule, lagrange, lagrange_slopes, lattice
from .triangulation import Triangulation

Displacements = Float[np.ndarray, "facets lattice dim"]
# Says which nodes each facet would take its data from.
Wish = Callable[[Pool], Bool[np.ndarray, "facets pool"]]


class _Orders(NamedTuple):
    """The nodes of a local fit; its degree for the shape and for data; and that of a facet."""

    nodes: int
    shape: int
    data: int
    facet: int


_ORDERS = {1: _Orders(1, 0, 0, 1), 2: _Orders(8, 7, 7, 7), 3: _Orders(36, 5, 4, 4)}
# A triangle stays flat unless the noise is below this share of its rise, and that is below this
# share of its size.
_NOISE, _STEEPEST = 0.25, 0.25
# It does too if curving would change its area by this factor anywhere.
_STRETCH = 1.5
# The most that Σ |w| may be for a value on a triangle; and if its own corners have no data.
_GAIN, _GAIN_BEYOND = 8, 50


class Trace(NamedTuple):
    """Weights on some boundary `nodes` that give a function at a facet's Gauss points, and its
    slopes along the facet's edges."""

    nodes: Int[np.ndarray, "facets k"]
    values: Float[np.ndarray, "facets points k"]
    slopes: Float[np.ndarray, "facets points dim-1 k"]


def among(mask: Mask) -> Wish:
    return lambda pool: mask[pool.nodes]


def with_own_normal(pool: Pool) -> Bool[np.ndarray, "facets pool"]:
    return ~pool.foreign


def _fit(pool: Pool, usable: np.ndarray, degree: int) -> tuple[np.ndarray, Regression]:
    """The nodes of each facet's fit, and the fit. In 3-D nearer nodes count for more."""
    dim = pool.corners.shape[1]
    places = np.arange(len(usable))[:, None], first_of(usable, _ORDERS[dim].nodes)
    x, weights = pool.coordinates[places], 1.0 * usable[places]
    if dim == 3:
        middle = pool.corners.mean(axis=1, keepdims=True)
        radius = ((pool.corners - middle) ** 2).sum(axis=2).max(axis=1, keepdims=True)
        weights /= (1 + ((x - middle) ** 2).sum(axis=2) / (4 * radius)) ** 3
    return pool.nodes[places], Regression.of(x, weights, degree, 1.4 if dim == 3 else 1)


def _along_curve(sides: Sides, pool: Pool) -> Displacements:
    """The polynomial through the nearest nodes, less its chord."""
    nodes, fit = _fit(pool, pool.on_side, _ORDERS[2].shape)
    steps = lattice(1, _ORDERS[2].facet)
    weights, ends = fit.values(steps @ pool.corners), fit.values(pool.corners)
    offsets = sides.x[nodes] - sides.x[nodes[:, :1]]
    return (weights - steps @ ends) @ offsets


class _Heights:
    """Each triangle's side, as a height above its plane that is 0 at its corners."""

    def __init__(self, sides: Sides, pool: Pool):
        self.origins = sides.x[sides.facets[:, :1]]
        self.planes, self.normals = sides.planes, sides.normals
        nodes, self.fit = _fit(pool, pool.on_side, _ORDERS[3].shape)
        heights = (sides.x[nodes] - self.origins) @ self.normals[..., None]
        self.coefficients = self.fit.projector @ heights
        self.coefficients *= self._sound_terms(heights, pool.corners)
        missed = self.fit.polynomials(pool.corners) @ self.coefficients
        self.base, self.tilt = missed[:, :1], np.linalg.pinv(edges(pool.corners)) @ edges(missed)

    def _sound_terms(self, heights: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Those up to the highest degree at which the triangle's rise stands out from the noise.

        The noise is the fit's misfit at the nodes, times the gain of the weights of that rise.
        """
        steps, counts = lattice(2, 3), polynomial_counts(2, _ORDERS[3].shape)
        rises = self.fit.polynomials(steps @ corners) - steps @ self.fit.polynomials(corners)
        kept = np.zeros(len(heights), int)
        shares = abs(self.fit.projector[:, 0]) / abs(self.fit.projector[:, 0]).sum(axis=1)[:, None]
        squares = (shares * heights[..., 0] ** 2).sum(axis=1)
        size = np.linalg.norm(edges(corners), axis=2).max(axis=1)
        for count in counts[2:]:
            own = self.coefficients[:, :count]
            misfit = np.sqrt(abs(squares - (own**2).sum(axis=(1, 2))))
            rise = abs(rises[..., :count] @ own).max(axis=(1, 2))
            gain = abs(rises[..., :count] @ self.fit.projector[:, :count]).sum(axis=2).max(axis=1)
            kept[(gain * misfit < _NOISE * rise) & (rise < _STEEPEST * size)] = count
        return (np.arange(counts[-1]) < kept[:, None])[..., None]

    def gaps(self, rows: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "rows points"]:
        """How far the sides of these triangles lie above the points."""
        offsets = points - self.origins[rows]
        flat = offsets @ self.planes[rows]
        heights = self.fit.take(rows).polynomials(flat) @ self.coefficients[rows]
        heights -= self.base[rows] + flat @ self.tilt[rows]
        return (heights - offsets @ self.normals[rows, :, None])[..., 0]


def _on_edges(degree: int) -> list[Bool[np.ndarray, " lattice"]]:
    nodes = lattice(2, degree)
    return [(nodes[:, k] == 0) & (nodes.max(axis=1) < 1) for k in range(3)]


def _edge_moves(sides: Sides, heights: _Heights, flat: Displacements) -> Displacements:
    """Both triangles at an edge move it alike, so that no gap opens: along their mean normal, or
    at a crease to where their sides meet."""
    moved, every = np.zeros(flat.shape), np.arange(len(flat))
    for k, on_edge in enumerate(_on_edges(_ORDERS[3].facet)):
        both = every, sides.across[:, k]
        normals = np.stack([sides.normals[rows] for rows in both], axis=1)
        directions = np.linalg.pinv(normals, CREASE / 2).mT
        for _ in range(4):
            gaps = [heights.gaps(rows, (flat + moved)[:, on_edge]) for rows in both]
            moved[:, on_edge] += np.stack(gaps, axis=2) @ directions
    return moved


def _over_triangles(sides: Sides, pool: Pool) -> Displacements:
    """Inner points follow the edges, and rise to the side. A triangle that this would distort, as
    it may a sliver, stays flat with its edges."""
    heights, nodes, degree = _Heights(sides, pool), lattice(2, _ORDERS[3].facet), _ORDERS[3].facet
    corners, inner = sides.x[sides.facets], (nodes > 0).all(axis=1)
    flat, every, areas = nodes @ corners, np.arange(len(corners)), cross(edges(corners))
    slopes = lagrange_slopes(degree, gauss_rule(2, 4).points)
    with np.errstate(all="ignore"):
        of_edges, curved = _edge_moves(sides, heights, flat), areas.any(axis=1)
        while True:
            moved = np.zeros(flat.shape)
            for k, (a, b) in enumerate(itertools.pairwise([1, 2, 0, 1])):
                on_edge, free = _on_edges(degree)[k], curved & curved[sides.across[:, k]]
                moved[:, on_edge] = np.where(free[:, None, None], of_edges[:, on_edge], 0)
                # There the displacement is λ_a λ_b e(λ_b − λ_a), which extends into the triangle.
                powers = (nodes[:, [b]] - nodes[:, [a]]) ** np.arange(degree - 1)
                bubble = nodes[:, [a]] * nodes[:, [b]] * powers
                moved[:, inner] += bubble[inner] @ np.linalg.solve(
                    bubble[on_edge], moved[:, on_edge]
                )
            is_whole = (curved & curved[sides.across].all(axis=1))[:, None]
            rise = np.where(is_whole, heights.gaps(every, (flat + moved)[:, inner]), 0)
            moved[:, inner] += rise[..., None] * sides.normals[:, None]
            bent = cross(edges(corners)[:, None] + slopes @ moved[:, None])
            size = (areas**2).sum(axis=1)[:, None]
            sound = (bent**2).sum(axis=2) < _STRETCH**2 * size
            sound &= _STRETCH * (bent * areas[:, None]).sum(axis=2) > size
            if not (curved & ~sound.all(axis=1)).any():
                return moved
            curved &= sound.all(axis=1)


class CurvedBoundary:
    """At the Gauss points of `rule` on each facet, its `lift` from the flat facet to the curved
    one, and the `tilt` of that along the facet's edges. The lift is a polynomial of `degree`.

    It is that of a mesh of second order, or else follows a smooth fit to the nodes.
    """

    def __init__(self, node_set: NodesToFill, triangulation: Triangulation):
        self.sides, dim = Sides(node_set, triangulation), node_set.nodes.shape[1]
        self.facets, self.signs = triangulation.facets, triangulation.signs
        self.corners = node_set.nodes[self.facets]
        self.degree = _ORDERS[dim].facet
        self.rule: Gauss = gauss_rule(dim - 1, {1: 0, 2: 9, 3: 7}[dim])
        shape = len(self.facets), len(self.rule.weights)
        self.lift, self.tilt = np.zeros((*shape, dim)), np.zeros((*shape, dim - 1, dim))
        given = node_set._mesh and node_set._mesh.curved
        if given and dim > 1:
            self._displace(given.on(self.facets, lattice(dim - 1, self.degree)))
        if dim == 3:
            self.pool = self.sides.in_planes()
            self._displace(self.moved if given else _over_triangles(self.sides, self.pool))
        for _ in range(2 * (dim == 2)):  # By the lengths of the chords, and then of the arcs.
            self.pool = self.sides.along_curve(np.linalg.norm(self.areas(), axis=2).sum(axis=1))
            self._displace(self.moved if given else _along_curve(self.sides, self.pool))

    def _displace(self, moved: Displacements) -> None:
        self.moved, degree = moved, self.degree
        self.lift = lagrange(degree, self.rule.points) @ moved
        self.tilt = lagrange_slopes(degree, self.rule.points) @ moved[:, None]

    def points(self, height: float = 1.0) -> Float[np.ndarray, "facets points dim"]:
        """So far on the way from the flat facets to the curved ones."""
        return self.rule.points @ self.corners + height * self.lift

    def areas(
        self, height: float = 1.0, change: Any = 0.0
    ) -> Float[np.ndarray, "facets points dim"]:
        """n dS at those points, with the Gauss weights. `change` adds to the tangents."""
        tangents = edges(self.corners)[:, None] + height * self.tilt + change
        return cross(tangents) * (self.signs[:, None] * self.rule.weights)[..., None]

    def lift_at(self, at: Float[np.ndarray, "facets points dim"]) -> Float[np.ndarray, "..."]:
        """The lift at points with these barycentric coordinates on each facet."""
        values = lagrange(self.degree, at.reshape(-1, at.shape[2]))
        return values.reshape(*at.shape[:2], -1) @ self.moved

    def _fit(self, wishes: Sequence[Wish]) -> tuple[np.ndarray, Regression]:
        usable = self.pool.on_side
        for wish in wishes:
            left = usable & wish(self.pool)
            usable = np.where(left.any(axis=1, keepdims=True), left, usable)
        dim = self.facets.shape[1]
        nodes, fit = _fit(self.pool, usable, _ORDERS[dim].data)
        if dim < 3:
            return nodes, fit
        # Each keeps the terms up to the highest degree that leaves its weights small.
        terms, kept = fit.polynomials(lattice(2, 2) @ self.pool.corners), np.ones(len(nodes), int)
        for count in polynomial_counts(2, fit.degree):
            gains = abs(terms[..., :count] @ fit.projector[:, :count]).sum(axis=2).max(axis=1)
            kept[gains < np.where(usable[:, :3].all(axis=1), _GAIN, _GAIN_BEYOND)] = count
        is_kept = np.arange(terms.shape[2]) < kept[:, None]
        return nodes, fit._replace(projector=fit.projector * is_kept[..., None])

    def trace(self, part: Mask | None = None) -> Trace:
        """From all nodes of each facet's side, or for data from those of a `part`.

        Data such as a flux jump at a crease, so they avoid nodes with the normal of another side.
        """
        (count, dim), points = self.facets.shape, len(self.rule.weights)
        if dim == 1:
            return Trace(self.facets, np.ones((count, 1, 1)), np.zeros((count, 1, 0, 1)))
        nodes, fit = self._fit([] if part is None else [among(part), with_own_normal])
        at = self.rule.points @ self.pool.corners
        along = np.broadcast_to(
            edges(self.pool.corners)[:, None], (count, points, dim - 1, dim - 1)
        )
        if dim == 3:
            planes = self.sides.planes
            at, along = at + self.lift @ planes, along + self.tilt @ planes[:, None]
        return Trace(nodes, fit.values(at), along @ fit.slopes(at).swapaxes(1, 2))

    def values_at(
        self, at: Float[np.ndarray, "facets points dim"], wishes: Sequence[Wish] = ()
    ) -> tuple[Int[np.ndarray, "facets k"], Float[np.ndarray, "facets points k"]]:
        """The `nodes` and `values` of a trace at other points, from the nodes that meet the
        `wishes`, as far as each in turn leaves any."""
        if self.facets.shape[1] == 1:
            return self.facets, np.ones((*at.shape[:2], 1))
        (nodes, fit), flat = self._fit(wishes), at @ self.pool.corners
        if self.facets.shape[1] == 3:
            flat = flat + self.lift_at(at) @ self.sides.planes
        return nodes, fit.values(flat)
