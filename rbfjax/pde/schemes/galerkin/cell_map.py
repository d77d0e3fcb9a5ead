"""Where the points of a rule lie in each cell. Cells at a curved boundary bend to follow it."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ....domains.cells.simplex import Barycentric, cross, lattice
from ....domains.facets import keys_of
from ....runtime.arrays import AnyArray, namespace, updated
from .rule import CellRule
from .simplices import Simplices

Offsets = Float[AnyArray, "... points dim"]

# A cell stays straight if bending would leave less than this share of its volume somewhere.
_LEAST_VOLUME = 0.25


class Frames(NamedTuple):
    """At each point of some cells: the `volume` over the reference cell's, and the gradients of the
    reference coordinates, as the columns of `inverse`."""

    volume: Float[AnyArray, "... points"]
    inverse: Float[AnyArray, "... points dim dim"]

    @staticmethod
    def of(rule: CellRule, offsets: Offsets, signs: Any) -> "Frames":
        """The map has the rule's own derivative, so that linear functions get exact gradients."""
        xp, dim = namespace(offsets, signs), offsets.shape[-1]
        tangents = xp.moveaxis(xp.matmul(rule.weak, offsets[..., None, :, :]), -3, -2)
        others = (tangents[..., np.delete(np.arange(dim), e), :] for e in range(dim))
        cofactors = xp.stack([(-1) ** e * cross(each) for e, each in enumerate(others)], axis=-1)
        signs = signs[..., None]
        volume = signs * (tangents[..., 0, :] * cofactors[..., 0]).sum(axis=-1)
        return Frames(volume, cofactors * (signs / (volume + (signs == 0)))[..., None, None])

    def areas(self, rule: CellRule) -> Float[AnyArray, "... on_facets dim"]:
        """n dS at the points on the facets."""
        volume, inverse = self.volume[..., rule.inner :], self.inverse[..., rule.inner :, :, :]
        return volume[..., None] * (inverse * rule.areas[:, None]).sum(axis=-1)


def _bubbles(points: Barycentric, dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The polynomials that belong to a simplex's edges and, in 3-D, its triangles.

    Also returns a label for each: the corners of its edge or triangle, and its number there.
    """
    values, labels, corners = [], [], range(points.shape[1])
    for a, b in itertools.combinations(corners, 2):
        for j in range(degree - 1):
            values.append(points[:, a] * points[:, b] * (points[:, b] - points[:, a]) ** j)
            labels.append((a, b, b, j))
    for a, b, c in itertools.combinations(corners, 3) if dim == 3 else ():
        for j, factor in enumerate([1, points[:, b] - points[:, a], points[:, c] - points[:, a]]):
            values.append(points[:, [a, b, c]].prod(axis=1) * factor)
            labels.append((a, b, c, j))
    return np.reshape(values, (-1, len(points))).T, np.array(labels, int).reshape(-1, 4)


class CellMap:
    """The boundary's lift is a sum of bubbles on its edges and triangles. Each cell that has one of
    those gains the same bubble, so that no gap opens."""

    def __init__(self, simplices: Simplices, rule: CellRule):
        self.simplices, self.rule, boundary = simplices, rule, simplices.region.boundary
        x, corners, facets = simplices.nodes, simplices.corners, boundary.facets
        dim, order = x.shape[1], np.argsort(simplices.images[facets], axis=1)
        self._places = np.argsort(order, axis=1)
        nodes = lattice(dim - 1, boundary.degree)
        on_facet, facet_labels = _bubbles(nodes, dim, boundary.degree)
        self._bubbles, cell_labels = _bubbles(rule.points, dim, boundary.degree)
        self._fit, self._nodes = np.linalg.pinv(on_facet), self.on_facets(nodes)

        def named(simplices: np.ndarray, labels: np.ndarray) -> np.ndarray:
            numbers = np.broadcast_to(labels[:, 3:], (len(simplices), len(labels), 1))
            return np.concatenate([simplices[:, labels[:, :3]], numbers], axis=2).reshape(-1, 4)

        self._bent = np.flatnonzero((np.isin(corners, facets).sum(axis=1) > 1) & (dim > 1))
        known = named(np.take_along_axis(facets, order, axis=1), facet_labels)
        keys = keys_of(np.r_[known, named(corners[self._bent], cell_labels)])
        _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        # For each bubble of a bent cell, its row among those of the facets, or that of a last 0.
        self._rows = np.minimum(firsts[which[len(known) :]], len(known))
        self._rows = self._rows.reshape(len(self._bent), len(cell_labels))
        while len(spoilt := self._spoilt(len(known))):
            self._rows[np.isin(self._rows, spoilt)] = len(known)

    def on_facets(self, points: Barycentric) -> Float[np.ndarray, "facets points dim"]:
        """Barycentric points over each facet's ascending corners, in the facet's own order."""
        return np.moveaxis(points[:, self._places], 0, 1)

    def _bulges(self, x: AnyArray) -> Offsets:
        xp, base, boundary = namespace(x), self.simplices.nodes, self.simplices.region.boundary
        lift = boundary.lift_at(self._nodes)
        if x is not base:
            (nodes, values), shifts = boundary.values_at(self._nodes), x - base
            lift = lift + xp.matmul(values, shifts[nodes])
            lift = lift - xp.matmul(self._nodes, shifts[boundary.facets])
        factors = xp.pad(xp.matmul(self._fit, lift).reshape(-1, x.shape[1]), ((0, 1), (0, 0)))
        return xp.matmul(self._bubbles, factors[self._rows])

    def _straight(self, x: AnyArray, cells: Any) -> Offsets:
        corners = x[self.simplices.corners[cells]]
        return namespace(x).matmul(self.rule.points, corners - corners[:, :1])

    def _spoilt(self, none: int) -> np.ndarray:
        """The rows of the bubbles that bend a thin cell too far."""
        if len(self._bent) == 0:
            return self._bent
        x, signs = self.simplices.nodes, self.simplices.signs[self._bent]
        straight = self._straight(x, self._bent)
        flat, bent = (Frames.of(self.rule, straight + k * self._bulges(x), signs) for k in (0, 1))
        rows = self._rows[~(bent.volume > _LEAST_VOLUME * flat.volume).all(axis=1)]
        return rows[rows < none]

    def offsets(self, x: AnyArray) -> Float[AnyArray, "cells points dim"]:
        """The points from each cell's first corner, for the nodes at x."""
        offsets = self._straight(x, slice(None))
        if len(self._bent) == 0:
            return offsets
        return updated(offsets, self._bent, offsets[self._bent] + self._bulges(x))
