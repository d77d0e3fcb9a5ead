"""Supports of one size that are visible, carry polynomials and, on request, are stable."""

import enum
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...runtime.resources import one_blas_thread
from ...runtime.threads import Places, map_in_parts
from ..unisolvence import carry, independent_first, polynomial_count
from .exchange import STABLE, Candidates, ModelKernel, RatedWeights, Ratings
from .search import Flags, Indices, VisibleSearch
from .stretching import Cell, grid_cell

# The pool of candidates grows by this factor until it serves, but not beyond so many nodes.
_GROWTH, _LARGEST_POOL = 3, 2500
# Exchanges draw on this many times the nodes of a stencil.
_EXCHANGED = 1.5
# The margin for `carry` that nodes on too few lines miss, although the lines are curved.
_CLEARLY_CARRIED = 0.3
# The numbers in one thread's largest array, and in the pools of one search.
_ENTRIES, _POOLED = 1 << 22, 1 << 22


class SelectionRule(enum.Enum):
    """Which of the visible nodes a stencil takes. All rules carry the polynomials asked for."""

    NEAREST = enum.auto()
    # The nearest, unless their Laplacian is unstable.
    STABLE = enum.auto()
    # Those that give small weights for every operator, at the boundary too.
    INDEPENDENT = enum.auto()


class StencilRequest(NamedTuple):
    size: int
    degree: int
    rule: SelectionRule
    # Whether the kernel is piecewise smooth, and takes its order from the polynomials.
    spline: bool = False


class RatedSupports(NamedTuple):
    """Supports, with the fields of `RatedWeights` if they were rated and otherwise zeros.

    A support `crosses_boundary` if it holds nodes that its centre cannot see.
    """

    indices: Indices
    ratings: Ratings
    weights: Float[np.ndarray, "m 2 size"]
    crosses_boundary: Flags


class SupportChooser:
    def __init__(self, search: VisibleSearch, unknown: Flags, request: StencilRequest):
        self.search, self.request, (size, degree, rule, spline) = search, request, request
        self.unknown = np.pad(unknown, (0, len(search.points) - len(unknown)), constant_values=True)
        self.normals, dim = search.normals, search.dim
        # Second derivatives need the quadratics, whatever the kernel.
        highest = max(degree, 4 if search.is_curved and size >= 20 and not spline else 2)
        fitting = (q for q in range(highest, -1, -1) if polynomial_count(dim, q) <= size)
        self.degree = next(q for q in fitting if search.carries(q))
        self.model = ModelKernel(size, dim, self.degree if spline else None)
        # A grid on a surface is nearly a lattice in the tangent plane, which no rating shows.
        self.always_pivot = rule is SelectionRule.INDEPENDENT or (search.is_curved and not spline)
        self.stabilises = rule is SelectionRule.STABLE and self.degree >= 2

    def _has_ghost(self, indices: Indices) -> Flags:
        return self.search.own_ghost[indices[:, 0]] >= 0

    def _candidates(self, indices: Indices, cell: Cell | None = None) -> Candidates:
        """A flat Gaussian's weights on a tensor grid do not mind a stretch, so it is undone."""
        offsets, centers = self.search.offsets(indices), indices[:, 0]
        normals, sides = self.normals[centers], np.ones_like(offsets[:, 0])
        if cell is not None and not self.request.spline:
            offsets, sides = cell.unstretched(offsets), cell.sides
            normals = cell.unstretched(normals[:, None])[:, 0]
        rounding = np.full(len(indices), self.search.rounding)
        unknown, has_ghost = self.unknown[indices], self._has_ghost(indices)
        return Candidates(offsets, unknown, normals, has_ghost, sides, rounding)

    def _carry(self, indices: Indices) -> Flags:
        return carry(self.search.offsets(indices), self.degree)

    def _rate(self, candidates: Candidates, skip_if_stable: bool = False) -> RatedWeights:
        """The first nodes of each row, if its centre is unknown."""
        count, size = len(candidates.unknown), self.request.size
        rated = RatedWeights(np.zeros(count), np.zeros((count, 2, size)))
        if self.stabilises and len(rows := np.flatnonzero(candidates.unknown[:, 0])):
            found = self.model.rate(
                candidates.take(rows, np.arange(size)), skip_if_stable=skip_if_stable
            )
            rated.ratings[rows], rated.weights[rows] = found
        return rated

    def _sort_by_steps(self, pool: Indices, visible: Flags) -> tuple[Cell, Flags]:
        """On a stretched grid, put the nodes that are the fewest steps away first. Also returns
        whether the pool reaches further along the long side than the support."""
        offsets = self.search.offsets(pool) * (pool < len(self.search.nodes))[..., None]
        cell, wide = grid_cell(offsets, self.search.is_curved), np.ones(len(pool), bool)
        rows = np.flatnonzero(cell.long)
        steps = np.where(visible, cell.steps(offsets), np.inf)[rows]
        pool[rows] = pool[rows[:, None], np.argsort(steps, axis=1, kind="stable")]
        along = abs(offsets[rows] @ cell.axes[rows, :, -1:])[..., 0]
        taken = steps <= np.sort(steps, axis=1)[:, [self.request.size - 1]]
        wide[rows] = along.max(axis=1) > (1 + 1e-3) * (along * taken).max(axis=1)
        return cell, wide

    def _from_pool(self, pool: Indices, visible: Flags) -> tuple[RatedSupports, Flags]:
        """The supports, and whether a larger pool is needed."""
        size, rule = self.request.size, self.request.rule
        cell, wide = self._sort_by_steps(pool, visible)
        candidates, every = self._candidates(pool, cell), np.arange(len(pool))
        nearest = np.broadcast_to(np.arange(pool.shape[1]), pool.shape)
        chosen, independent = nearest[:, :size].copy(), nearest.copy()
        carried, ratings = self._carry(pool[:, :size]), self._rate(candidates).ratings
        # Undoing a stretch is right only for supports without gaps.
        movable = ~cell.long | self.request.spline
        unfit = ~carried | (movable & self.always_pivot)

        rows = np.flatnonzero(unfit | (movable & (ratings > STABLE)))
        degree = (
            self.degree
            if rule is SelectionRule.NEAREST and not self.always_pivot
            else self.model.top
        )
        x, kept = cell.unstretched(self.search.offsets(pool)), 1 + self._has_ghost(pool)
        independent[rows] = independent_first(x[rows], size, degree, kept[rows], visible[rows])
        rows = np.flatnonzero(unfit)
        rows = rows[self._carry(pool[rows[:, None], independent[rows, :size]])]
        chosen[rows], carried[rows] = independent[rows, :size], True
        ratings[rows] = self._rate(candidates.take(rows, chosen[rows])).ratings

        widths = np.clip(visible.sum(axis=1), size, int(_EXCHANGED * size)) * (carried & movable)
        starts = (independent,) if self.always_pivot else (independent, nearest)
        for start, width in itertools.product(starts, np.unique(widths)):
            if width and len(rows := np.flatnonzero((ratings > STABLE) & (widths == width))):
                order, rated = self.model.stabilise(candidates.take(rows, start[rows, :width]))
                found = start[rows[:, None], order]
                better = (rated < ratings[rows]) & self._carry(pool[rows[:, None], found])
                chosen[rows[better]], ratings[rows[better]] = found[better], rated[better]
        chosen, crosses_boundary = np.sort(chosen, axis=1), ~visible[:, size - 1]
        rated = self._rate(candidates.take(every, chosen))
        # In 3-D the first pool is hardly wider than a support, and may lack layers below a wall.
        if self.model.dim == 3 and pool.shape[1] <= _GROWTH * size:
            wide &= rated.ratings <= STABLE
        # Nor may the pool of a stretched grid on a surface reach enough of its lines.
        if self.always_pivot and self.search.is_curved and pool.shape[1] <= _GROWTH**2 * size:
            supports = self.search.offsets(pool[every[:, None], chosen])
            wide &= carry(supports, self.model.top - 1, _CLEARLY_CARRIED)
        return RatedSupports(
            pool[every[:, None], chosen], *rated, crosses_boundary
        ), crosses_boundary | ~carried | ~wide

    def choose(self, centers: Places) -> RatedSupports:
        with one_blas_thread():  # Its threads would take the cores from ours.
            return self._choose(centers)

    def _choose(self, centers: Places) -> RatedSupports:
        size = count = self.request.size
        nearest, visible = self.search.nearest(centers, size)
        found = RatedSupports(
            nearest, np.zeros(len(centers)), np.zeros((len(centers), 2, size)), ~visible[:, -1]
        )
        pending = found.crosses_boundary | self.always_pivot

        def screen(rows: Places) -> None:
            found.ratings[rows], found.weights[rows] = self._rate(
                self._candidates(nearest[rows]), skip_if_stable=True
            )
            pending[rows] = ~self._carry(nearest[rows]) | (found.ratings[rows] > STABLE)
            # No rating tells of a stretched grid at a known node, but the cubics do.
            if (
                self.stabilises
                and self.model.top > 4
                and len(rows := rows[found.ratings[rows] == 0])
            ):
                pending[rows] |= ~carry(self.search.offsets(nearest[rows]), 3)

        def mend(rows: Places, count: int) -> None:
            pools, visible = self.search.nearest(centers[rows], count)

            def mend_part(part: Places) -> None:
                better, pending[rows[part]] = self._from_pool(pools[part], visible[part])
                for whole, new in zip(found, better, strict=True):
                    whole[rows[part]] = new

            step = _ENTRIES // (size * max(size**2 // 2, count)) + 1
            map_in_parts(mend_part, np.arange(len(rows)), step)

        map_in_parts(screen, np.flatnonzero(~pending), _ENTRIES // (8 * size**2) + 1)
        while pending.any() and count < min(len(self.search.tree.nodes), _LARGEST_POOL):
            rows, count = np.flatnonzero(pending), _GROWTH * count
            for block in np.array_split(rows, 1 + len(rows) * count // _POOLED):
                mend(block, count)
        return found
