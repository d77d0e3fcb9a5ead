"""Supports of one size that are visible, carry polynomials and, on request, are tame."""

import enum
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..execution.resources import one_blas_thread
from ..execution.threads import Places, map_in_parts
from .sight import Flags, Indices, Sight
from .stretching import Cell, grid_cell
from .taming import TAME, Candidates, Model, Rated, Ratings
from .unisolvence import carry, independent_first, polynomial_count

# The pool of candidates grows by this factor until it serves, but not beyond so many nodes.
_GROWTH, _LARGEST_POOL = 3, 2500
# Exchanges draw on this many times the nodes of a stencil.
_EXCHANGED = 1.5
# The margin for `carry` that nodes on too few lines miss, although the lines are curved.
_CLEARLY_CARRIED = 0.3
# The numbers in one thread's largest array, and in the pools of one search.
_ENTRIES, _POOLED = 1 << 22, 1 << 22


class Rule(enum.Enum):
    """Which of the visible nodes a stencil takes. All rules carry the polynomials asked for."""

    NEAREST = enum.auto()
    # The nearest, unless their Laplacian is wild.
    TAME = enum.auto()
    # Those that give small weights for every operator, at the boundary too.
    INDEPENDENT = enum.auto()


class Request(NamedTuple):
    size: int
    degree: int
    rule: Rule
    # Whether the kernel is piecewise smooth, and takes its order from the polynomials.
    spline: bool = False


class Found(NamedTuple):
    """Supports and their `Rated` fields, 0 unless tamed. `blind` ones hold hidden nodes."""

    indices: Indices
    ratings: Ratings
    weights: Float[np.ndarray, "m 2 size"]
    blind: Flags


class Chooser:
    def __init__(self, sight: Sight, unknown: Flags, request: Request):
        self.sight, self.request, (size, degree, rule, spline) = sight, request, request
        self.unknown = np.pad(unknown, (0, len(sight.points) - len(unknown)), constant_values=True)
        self.normals, dim = sight.normals, sight.dim
        # Second derivatives need the quadratics, whatever the kernel.
        highest = max(degree, 4 if sight.is_curved and size >= 20 and not spline else 2)
        fitting = (q for q in range(highest, -1, -1) if polynomial_count(dim, q) <= size)
        self.degree = next(q for q in fitting if sight.carries(q))
        self.model = Model(size, dim, self.degree if spline else None)
        # A grid on a surface is nearly a lattice in the tangent plane, which no rating shows.
        self.picky = rule is Rule.INDEPENDENT or (sight.is_curved and not spline)
        self.taming = rule is Rule.TAME and self.degree >= 2

    def _has_ghost(self, indices: Indices) -> Flags:
        return self.sight.own_ghost[indices[:, 0]] >= 0

    def _candidates(self, indices: Indices, cell: Cell | None = None) -> Candidates:
        """A flat Gaussian's weights on a tensor grid do not mind a stretch, so it is undone."""
        offsets, centers = self.sight.offsets(indices), indices[:, 0]
        normals, sides = self.normals[centers], np.ones_like(offsets[:, 0])
        if cell is not None and not self.request.spline:
            offsets, sides = cell.unstretched(offsets), cell.sides
            normals = cell.unstretched(normals[:, None])[:, 0]
        rounding = np.full(len(indices), self.sight.rounding)
        unknown, has_ghost = self.unknown[indices], self._has_ghost(indices)
        return Candidates(offsets, unknown, normals, has_ghost, sides, rounding)

    def _carry(self, indices: Indices) -> Flags:
        return carry(self.sight.offsets(indices), self.degree)

    def _rate(self, candidates: Candidates, hasty: bool = False) -> Rated:
        """The first nodes of each row, if its centre is unknown."""
        count, size = len(candidates.unknown), self.request.size
        rated = Rated(np.zeros(count), np.zeros((count, 2, size)))
        if self.taming and len(rows := np.flatnonzero(candidates.unknown[:, 0])):
            found = self.model.rate(candidates.take(rows, np.arange(size)), hasty=hasty)
            rated.ratings[rows], rated.weights[rows] = found
        return rated

    def _sort_by_steps(self, pool: Indices, visible: Flags) -> tuple[Cell, Flags]:
        """On a stretched grid, put the nodes that are the fewest steps away first. Also returns
        whether the pool reaches further along the long side than the support."""
        offsets = self.sight.offsets(pool) * (pool < len(self.sight.nodes))[..., None]
        cell, wide = grid_cell(offsets, self.sight.is_curved), np.ones(len(pool), bool)
        rows = np.flatnonzero(cell.long)
        steps = np.where(visible, cell.steps(offsets), np.inf)[rows]
        pool[rows] = pool[rows[:, None], np.argsort(steps, axis=1, kind="stable")]
        along = abs(offsets[rows] @ cell.axes[rows, :, -1:])[..., 0]
        taken = steps <= np.sort(steps, axis=1)[:, [self.request.size - 1]]
        wide[rows] = along.max(axis=1) > (1 + 1e-3) * (along * taken).max(axis=1)
        return cell, wide

    def _from_pool(self, pool: Indices, visible: Flags) -> tuple[Found, Flags]:
        """The supports, and whether a larger pool is needed."""
        size, rule = self.request.size, self.request.rule
        cell, wide = self._sort_by_steps(pool, visible)
        candidates, every = self._candidates(pool, cell), np.arange(len(pool))
        nearest = np.broadcast_to(np.arange(pool.shape[1]), pool.shape)
        chosen, independent = nearest[:, :size].copy(), nearest.copy()
        carried, ratings = self._carry(pool[:, :size]), self._rate(candidates).ratings
        # Undoing a stretch is right only for supports without gaps.
        movable = ~cell.long | self.request.spline
        unfit = ~carried | (movable & self.picky)

        rows = np.flatnonzero(unfit | (movable & (ratings > TAME)))
        degree = self.degree if rule is Rule.NEAREST and not self.picky else self.model.top
        x, kept = cell.unstretched(self.sight.offsets(pool)), 1 + self._has_ghost(pool)
        independent[rows] = independent_first(x[rows], size, degree, kept[rows], visible[rows])
        rows = np.flatnonzero(unfit)
        rows = rows[self._carry(pool[rows[:, None], independent[rows, :size]])]
        chosen[rows], carried[rows] = independent[rows, :size], True
        ratings[rows] = self._rate(candidates.take(rows, chosen[rows])).ratings

        widths = np.clip(visible.sum(axis=1), size, int(_EXCHANGED * size)) * (carried & movable)
        starts = (independent,) if self.picky else (independent, nearest)
        for start, width in itertools.product(starts, np.unique(widths)):
            if width and len(rows := np.flatnonzero((ratings > TAME) & (widths == width))):
                order, rated = self.model.tame(candidates.take(rows, start[rows, :width]))
                found = start[rows[:, None], order]
                better = (rated < ratings[rows]) & self._carry(pool[rows[:, None], found])
                chosen[rows[better]], ratings[rows[better]] = found[better], rated[better]
        chosen, blind = np.sort(chosen, axis=1), ~visible[:, size - 1]
        rated = self._rate(candidates.take(every, chosen))
        # In 3-D the first pool is hardly wider than a support, and may lack layers below a wall.
        if self.model.dim == 3 and pool.shape[1] <= _GROWTH * size:
            wide &= rated.ratings <= TAME
        # Nor may the pool of a stretched grid on a surface reach enough of its lines.
        if self.picky and self.sight.is_curved and pool.shape[1] <= _GROWTH**2 * size:
            supports = self.sight.offsets(pool[every[:, None], chosen])
            wide &= carry(supports, self.model.top - 1, _CLEARLY_CARRIED)
        return Found(pool[every[:, None], chosen], *rated, blind), blind | ~carried | ~wide

    def choose(self, centers: Places) -> Found:
        with one_blas_thread():  # Its threads would take the cores from ours.
            return self._choose(centers)

    def _choose(self, centers: Places) -> Found:
        size = count = self.request.size
        nearest, visible = self.sight.nearest(centers, size)
        found = Found(
            nearest, np.zeros(len(centers)), np.zeros((len(centers), 2, size)), ~visible[:, -1]
        )
        pending = found.blind | self.picky

        def screen(rows: Places) -> None:
            found.ratings[rows], found.weights[rows] = self._rate(
                self._candidates(nearest[rows]), hasty=True
            )
            pending[rows] = ~self._carry(nearest[rows]) | (found.ratings[rows] > TAME)
            # No rating tells of a stretched grid at a known node, but the cubics do.
            if self.taming and self.model.top > 4 and len(rows := rows[found.ratings[rows] == 0]):
                pending[rows] |= ~carry(self.sight.offsets(nearest[rows]), 3)

        def mend(rows: Places, count: int) -> None:
            pools, visible = self.sight.nearest(centers[rows], count)

            def mend_part(part: Places) -> None:
                better, pending[rows[part]] = self._from_pool(pools[part], visible[part])
                for whole, new in zip(found, better, strict=True):
                    whole[rows[part]] = new

            step = _ENTRIES // (size * max(size**2 // 2, count)) + 1
            map_in_parts(mend_part, np.arange(len(rows)), step)

        map_in_parts(screen, np.flatnonzero(~pending), _ENTRIES // (8 * size**2) + 1)
        while pending.any() and count < min(len(self.sight.tree.nodes), _LARGEST_POOL):
            rows, count = np.flatnonzero(pending), _GROWTH * count
            for block in np.array_split(rows, 1 + len(rows) * count // _POOLED):
                mend(block, count)
        return found
