"""The curved edges of a mesh of second order."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import HostNodes
from .facets import Cells, corner_pairs, edge_keys, edge_numbers

Pairs = Int[np.ndarray, "... 2"]


class CurvedEdges(NamedTuple):
    """Edges by their `ends`, in ascending order. Each is a parabola whose middle lies off that of
    its chord by its `bulges`, so that a simplex is moved by 4 Σ λ_a λ_b bulge_ab."""

    ends: Cells
    bulges: HostNodes

    @staticmethod
    def of(ends: Cells, bulges: HostNodes) -> "CurvedEdges":
        firsts = np.unique(edge_keys(ends), return_index=True)[1]
        firsts = firsts[bulges[firsts].any(axis=1)]
        return CurvedEdges(np.sort(ends[firsts]), bulges[firsts])

    def at(self, pairs: Pairs) -> Float[np.ndarray, "... dim"]:
        """The bulges between these points, which are 0 where no curved edge joins them."""
        rows = edge_numbers(self.ends, pairs)
        return self.bulges[rows] * (rows >= 0)[..., None]

    def on(self, simplices: Cells, at: Float[np.ndarray, "points corners"]) -> np.ndarray:
        """How far the points of each simplex with these barycentric coordinates are moved."""
        pairs = corner_pairs(simplices.shape[1])
        return 4 * at[:, pairs].prod(axis=2) @ self.at(simplices[:, pairs])

    def after_halving(self, count: int, halved: Cells, edges: Cells) -> "CurvedEdges":
        """Those among the new `edges`, when the middles of the `halved` follow `count` old points.

        The bulge is a quadratic form in the edge: for Σ w_i x_i it is −Σ_(i<j) w_i w_j bulge_ij.
        """
        parents = np.r_[np.arange(count).repeat(2).reshape(-1, 2), halved][edges].reshape(-1, 4)
        weights, pairs = [0.5, 0.5, -0.5, -0.5], itertools.combinations(range(4), 2)
        terms = [-weights[i] * weights[j] * self.at(parents[:, [i, j]]) for i, j in pairs]
        return CurvedEdges.of(edges, np.sum(terms, axis=0))
