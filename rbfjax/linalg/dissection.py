"""Nested dissection (George 1973): an order for a sparse LU, and the dense fronts that it gives.

It depends on the pattern alone, so it serves every ε, Newton step and time step.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

Numbers = Int[np.ndarray, " _"]

# Pieces of at most this many unknowns are not cut further.
_LEAF = 128
# Distances from so many unknowns stand in for coordinates. Sweeps of averaging smooth their steps.
_LANDMARKS, _SWEEPS = 4, 2


def _ones_at(matrix: Any, dtype: type = float) -> Any:
    arrays = np.ones(matrix.nnz, dtype), matrix.indices, matrix.indptr
    return scipy.sparse.csr_array(arrays, matrix.shape)


def _hops(graph: Any, start: int) -> Float[np.ndarray, " n"]:
    """The distances from `start`, in edges. They are −1 for what it does not reach."""
    order, parents = scipy.sparse.csgraph.breadth_first_order(graph, start)
    rank, hops = np.zeros(len(parents), int), np.full(len(parents), -1.0)
    rank[order] = np.arange(len(order))
    parent_ranks, ends = rank[parents[order[1:]]], [1]
    while ends[-1] < len(order):
        ends.append(1 + int(parent_ranks.searchsorted(ends[-1])))
    hops[order] = np.repeat(np.arange(len(ends)), np.diff([0, *ends]))
    return hops


def _coordinates(graph: Any) -> Float[np.ndarray, "landmarks n"]:
    """Each landmark is the furthest from those before. Unlike the nodes' own coordinates, these
    suit graded, stretched and periodic domains, and unknowns that are not nodes."""
    columns, nearest = [], _hops(graph, 0)
    while len(columns) < _LANDMARKS:
        columns.append(_hops(graph, int(np.where(nearest < 0, np.inf, nearest).argmax())))
        reached = [np.where(hops < 0, np.inf, hops) for hops in columns]
        nearest = np.min(reached, axis=0)
    x = np.stack(columns, axis=1)
    for _ in range(_SWEEPS):
        x = graph @ x / np.diff(graph.indptr)[:, None]
    return np.ascontiguousarray(x.T)


def _separator(graph: Any, first: Numbers, second: Numbers) -> Numbers:
    """The fewest unknowns that cover all edges between two sets, by König's theorem."""
    routines, marks = scipy.sparse.csgraph, np.zeros(graph.shape[0])
    marks[second] = 1
    first = first[(graph @ marks)[first] > 0]
    edges, count = graph[first][:, second], len(first)
    partners = routines.maximum_bipartite_matching(edges, "row")
    # Alternating paths lead from unmatched rows along any edge, and back along a matched one.
    starts = np.setdiff1d(np.arange(count), partners)
    targets, bounds = (
        np.r_[partners[edges.indices] % (count + 1), starts],
        np.r_[edges.indptr, edges.nnz + len(starts)],
    )
    paths = scipy.sparse.csr_array((np.ones(len(targets)), targets, bounds), (count + 1,) * 2)
    reached = np.zeros(count + 1, bool)
    reached[routines.breadth_first_order(paths, count, return_predecessors=False)[1:]] = True
    return np.r_[first[~reached[:-1]], second[reached[partners]]]


def _dissect(graph: Any, x: Float[np.ndarray, "landmarks n"]) -> Numbers:
    """For each unknown its place in a binary tree, where k has the children 2k and 2k + 1.

    All pieces of one depth are halved at once, across the coordinate in which they are longest.
    Their separators stay behind.
    """
    places, active = np.ones(graph.shape[0], int), np.arange(graph.shape[0])
    while len(active):
        starts = np.flatnonzero(np.diff(places[active], prepend=0))
        sizes, own = np.diff(starts, append=len(active)), x[:, active]
        piece = np.repeat(np.arange(len(starts)), sizes)
        own -= (np.add.reduceat(own, starts, axis=1) / sizes)[:, piece]
        along = own[
            np.add.reduceat(own**2, starts, axis=1).argmax(axis=0)[piece], np.arange(len(piece))
        ]
        active = active[np.argsort(piece * (2 * abs(along).max() + 1) + along)]
        second = np.arange(len(active)) >= (starts + sizes // 2)[piece]
        second, active = second[sizes[piece] > _LEAF], active[sizes[piece] > _LEAF]
        moves = ~np.isin(active, _separator(graph, active[~second], active[second]))
        active = active[moves]
        places[active] = 2 * places[active] + second[moves]
    return places


class Front(NamedTuple):
    """A dense matrix on its `own` unknowns and then their `rim`, which is eliminated later.

    Unknowns are numbered in the order of elimination. The `entries` of the sparse matrix go to the
    flat `spots`, which skip the block of the rim with itself. Each child's update goes to its rows
    and columns among `joins`.
    """

    own: slice
    rim: Numbers
    entries: Numbers
    spots: Numbers
    joins: dict[int, Numbers]


class Dissection:
    """A nested dissection of a square CSR matrix. Its `fronts` have their children first."""

    def __init__(self, matrix: Any):
        self.indptr, self.indices = matrix.indptr, matrix.indices
        marks = _ones_at(matrix, bool)
        graph = _ones_at(marks + scipy.sparse.eye_array(matrix.shape[0], dtype=bool) + marks.T)
        x = _coordinates(graph)
        self.diameter = float(x.max())
        tree, owners = np.unique(_dissect(graph, x), return_inverse=True)
        # In the order of their last leaves, and the deeper first, subtrees are contiguous.
        depths = np.frexp(tree)[1]
        by_turn = np.lexsort((-depths, (tree + 1) << (depths.max() - depths)))
        owners = np.argsort(by_turn)[owners].astype(np.min_scalar_type(len(tree)))
        self.places, self.order = tree[by_turn], np.lexsort((x[0], owners))
        self.fronts = self._fronts(owners)

    def serves(self, matrix: Any) -> bool:
        pairs = (self.indptr, matrix.indptr), (self.indices, matrix.indices)
        return all(np.array_equal(*pair) for pair in pairs)

    def _fronts(self, owners: Numbers) -> list[Front]:
        count, lengths = len(self.order), np.diff(self.indptr)
        rank = np.argsort(self.order).astype(np.int32)
        # An entry belongs to the first front that eliminates its row or its column.
        first = np.minimum(np.repeat(owners, lengths), owners[self.indices])
        entries = np.argsort(first, kind="stable").astype(self.indptr.dtype)
        rows, columns = np.repeat(rank, lengths)[entries], rank[self.indices[entries]]
        ends = np.cumsum(np.bincount(owners)).tolist()
        stops = np.cumsum(np.bincount(first, minlength=len(ends))).tolist()
        fronts: list[Front] = []
        waiting, local, marked = [], np.zeros(count, int), np.zeros(count, bool)
        for k, place in enumerate(self.places.tolist()):
            own = slice(ends[k - 1] if k else 0, ends[k])
            mine, children = slice(stops[k - 1] if k else 0, stops[k]), []
            while waiting and _descends(int(self.places[waiting[-1]]), place):
                children.append(waiting.pop())
            waiting.append(k)
            touched = np.concatenate(
                [np.maximum(rows[mine], columns[mine]), *(fronts[c].rim for c in children)]
            )
            marked[touched] = True
            rim = own.stop + np.flatnonzero(marked[own.stop :])
            marked[rim], width = False, own.stop - own.start
            local[own], local[rim] = np.arange(width), width + np.arange(len(rim))
            row = local[rows[mine]]
            spots = row * width + np.minimum(row, width) * len(rim) + local[columns[mine]]
            joins = {child: local[fronts[child].rim] for child in children}
            fronts.append(Front(own, rim, entries[mine], spots, joins))
        return fronts

    def _shapes(self) -> Float[np.ndarray, "2 fronts"]:
        return np.array([(f.own.stop - f.own.start, len(f.rim)) for f in self.fronts], float).T

    @property
    def operations(self) -> float:
        """The floating-point operations of a factorisation."""
        own, rim = self._shapes()
        return float(np.sum(2 * own * (own * (4 / 3 * own + rim) + rim**2)))

    @property
    def numbers(self) -> float:
        """About the most that a factorisation holds at once."""
        own, rim = self._shapes()
        return float(np.sum(own * (own + 2 * rim)) + 3 * np.max(own + rim) ** 2)


def _descends(place: int, ancestor: int) -> bool:
    deeper = place.bit_length() - ancestor.bit_length()
    return deeper > 0 and place >> deeper == ancestor
