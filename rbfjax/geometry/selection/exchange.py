"""Supports whose Laplacian is dominated by its centre, found by exchanging nodes.

A row of the Laplacian is rated by Σ |w_j| / −w_centre over the other unknowns, which is 1 for the
five-point formula. The few rows with a large rating put eigenvalues into the right half-plane, and
spikes into a PDE's error. With a flux condition the row is Δ − c ∂/∂n, with the c that eliminates
the node's ghost, or −∂/∂n if it has none. The weights come from a fixed model of the kernel, so
that ε has no say in the choice.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from ...expansions.monomials import taylor_exponents
from ...expansions.series.powers import exp_tail_series
from ...linalg.blocks import solve_each
from ...runtime.arrays import pseudo_random
from ..unisolvence import Offsets, dependence, generic_degree, vandermonde

Ratings = Float[np.ndarray, " m"]

# Rows with a rating above the second are mended. Those below the first are beyond suspicion.
CLEARLY_STABLE, STABLE = 1.8, 2.5
# A system with a larger inverse may belong to nodes near a curve; and is decided by its ridge.
_SENSITIVE, _UNRESOLVED = 1e7, 1e12
# The rating of a row with no usable centre, and the exchanges that a row gets at most.
_WORST_RATING, _EXCHANGES = 1e3, 8
# Values of 2ε²R² for a flat Gaussian and a rounded one.
_FLAT, _ROUNDED = 1e-11, 0.4
# A rating needs few digits, but on a lattice every term above the ridge counts.
_TAIL_TOLERANCE = 1e-15
# The least rating of a row whose weights drift between those by as much as its centre's.
_DRIFT_PENALTY = 5.0
# On a lattice further terms of the series must stand out from the ridge, so the flat limit is taken
# from the first of these values. It is unknown if the weights drift by `_DRIFT` up to the second.
_NEARLY_FLAT, _DRIFT = (1e-3, 0.05), 0.05
# For nodes on a lattice. If it changes a polynomial's derivative by `_MISSED`, the row is inexact.
_RIDGE, _MISSED = 1e-14, 1e-6
# This power of the truncation error weighs against the rating of an exchange.
_ACCURACY = 0.3


class Candidates(NamedTuple):
    """The centre comes first, and then its ghost, if it has one. Flux rows have a normal.

    In the coordinates of the offsets the Laplacian is Σ_k ∂_k² / sides_k², and the nodes are
    known to within `rounding`.
    """

    offsets: Offsets
    unknown: Bool[np.ndarray, "m k"]
    normals: Float[np.ndarray, "m dim"]
    has_ghost: Bool[np.ndarray, " m"]
    sides: Float[np.ndarray, "m dim"]
    rounding: Float[np.ndarray, " m"]

    def take(self, rows: np.ndarray, order: Int[np.ndarray, "rows size"]) -> "Candidates":
        places = rows[:, None], order
        return Candidates(
            self.offsets[places], self.unknown[places], *(field[rows] for field in self[2:])
        )

    def scaled(self, size: int) -> "Candidates":
        radius = np.linalg.norm(self.offsets[:, :size], axis=2).max(axis=1)
        return self._replace(
            offsets=self.offsets / radius[:, None, None], rounding=self.rounding / radius
        )


class RatedWeights(NamedTuple):
    """The weights are those of the two values of ε, each row up to a positive factor."""

    ratings: Ratings
    weights: Float[np.ndarray, "m 2 size"]


class _System(NamedTuple):
    """[[T, P], [Pᵀ, −Λ]] [w, z] = [t, b] on the support, and the same entries for spare nodes.

    The right-hand sides are those of Δ and of ∂/∂n.
    """

    matrix: Float[np.ndarray, "m rows rows"]
    rhs: Float[np.ndarray, "m rows 2"]
    spare_columns: Float[np.ndarray, "m rows spare"]
    spare_diagonal: Float[np.ndarray, "m spare"]
    spare_rhs: Float[np.ndarray, "m spare 2"]


class _Solution(NamedTuple):
    """`sensitivity` is about the norm of the system's inverse."""

    weights: Float[np.ndarray, "m size"]
    largest_multiplier: Float[np.ndarray, " m"]
    sensitivity: Float[np.ndarray, " m"]


class ModelKernel(NamedTuple):
    """Stencils of `size` nodes: r⁵ with polynomials of `spline_degree`, or if that is None the
    least stable smooth kernel, a flat Gaussian. Its T is nearly (x·y)^top."""

    size: int
    dim: int
    spline_degree: int | None = None

    @property
    def top(self) -> int:
        """The least degree that P lacks."""
        if self.spline_degree is not None:
            return self.spline_degree + 1
        return max(generic_degree(self.dim, self.size), 3)

    def _tail(self, products: np.ndarray, flatness: float) -> np.ndarray:
        """Σ_k flatness^k (x·y)^(top+k) top! / (top+k)!."""
        series = np.polyval(exp_tail_series(self.top, flatness, _TAIL_TOLERANCE)[::-1], products)
        for _ in range(self.top):
            series *= products
        return series

    def _system(self, candidates: Candidates, flatness: float) -> _System:
        x, normals, sides = candidates.offsets, candidates.normals, candidates.sides
        size, exponents = self.size, taylor_exponents(self.dim, self.top - 1)
        degrees, squares = exponents.sum(axis=1), (x**2).sum(axis=2)
        products, ridge = x[:, :size] @ x.mT, np.full(len(degrees), _RIDGE)
        if self.spline_degree is None:
            kernel, diagonal = (self._tail(s, flatness) for s in (products, squares[:, size:]))
            t = np.zeros((*squares.shape, 2))
            if flatness > _FLAT:  # Λ_α = flatness^(top − |α|) α! / top!
                ratios = scipy.special.factorial(exponents).prod(axis=1) / math.factorial(self.top)
                ridge += flatness ** (self.top - degrees) * ratios
        else:
            r2 = abs(squares[:, :size, None] + squares[:, None] - 2 * products)
            kernel, diagonal = -r2 * r2 * np.sqrt(r2), 0 * squares[:, size:]
            slopes = np.broadcast_arrays(-(self.dim + 3), (x * normals[:, None]).sum(axis=2))
            t = 5 * squares[..., None] ** 1.5 * np.stack(slopes, axis=2)
        columns = np.concatenate([kernel, vandermonde(x, self.top - 1).mT], axis=1)
        matrix = np.zeros((len(x), columns.shape[1], columns.shape[1]))
        matrix[:, :, :size] = columns[..., :size]
        matrix[:, :size, size:] = columns[:, size:, :size].mT
        matrix += np.diag(np.r_[np.full(size, _RIDGE), -ridge])
        laplacian = (2 / sides**2) @ (exponents == 2).T * (degrees == 2)
        b = np.stack([laplacian, normals @ exponents.T * (degrees == 1)], axis=2)
        rhs = np.concatenate([t[:, :size], b], axis=1)
        return _System(matrix, rhs, columns[..., size:], diagonal + _RIDGE, t[:, size:])

    def _solved(self, supports: Candidates, flatness: float) -> _Solution:
        matrix, rhs, *_ = self._system(supports, flatness)
        noise = np.broadcast_to(pseudo_random((rhs.shape[1], 1)), (*rhs.shape[:2], 1))
        both, response = np.split(_solve(matrix, np.concatenate([rhs, noise], axis=2)), [2], axis=2)
        w, z = np.split((both @ _mixture(both, supports))[..., 0], [self.size], 1)
        return _Solution(w, abs(z).max(axis=1), abs(response).max(axis=(1, 2)))

    def _on_lattice(self, supports: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """The flat weights, and whether they are unknown."""
        flatter, other = (self._solved(supports, flatness) for flatness in _NEARLY_FLAT)
        drift = _drift(flatter.weights, other.weights)
        return flatter.weights, (drift > _DRIFT) | (other.sensitivity > _UNRESOLVED)

    def rate(self, supports: Candidates, *, skip_if_stable: bool = False) -> RatedWeights:
        """If `skip_if_stable`, rows that are clearly stable at ε = 0 get no further test."""
        supports, every = supports.scaled(self.size), np.arange(self.size)

        def ratings(w: np.ndarray) -> Ratings:
            others = (abs(w) * supports.unknown[:, None])[..., 1:].sum(axis=2)
            return _rating(w[..., 0], others).max(axis=1)

        flat = self._solved(supports, _FLAT)
        w, least = np.stack([flat.weights] * 2, axis=1), np.zeros(len(flat.weights))
        spared = skip_if_stable & (ratings(w) <= CLEARLY_STABLE) & (flat.sensitivity <= _SENSITIVE)
        if self.spline_degree is None and len(rows := np.flatnonzero(~spared)):
            some = supports.take(rows, every)
            w[rows, 1] = self._solved(some, _ROUNDED).weights
            exact, near = dependence(some.offsets, self.top, some.rounding)
            lattice = rows[exact]
            w[lattice, 0], unknown = self._on_lattice(supports.take(lattice, every))
            # An inexact row is worth an attempt at a better one, but may stay.
            least[lattice] = 1.2 * STABLE * (flat.largest_multiplier[lattice] * _RIDGE > _MISSED)
            least[rows[near]] = least[lattice[unknown]] = _WORST_RATING
        # Weights that change much with ε may be unstable in between.
        return RatedWeights(
            np.max([ratings(w), least, _DRIFT_PENALTY * _drift(w[:, 0], w[:, 1])], axis=0), w
        )

    def _best_exchange(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """For each row the node of the support to drop, and the spare node to take.

        Taking a node borders the inverse G of the system, and dropping node j deflates it:
        w ← w − G_j w_j / G_jj. So one solve gives the weights after every exchange.
        """
        candidates = candidates.scaled(self.size)
        size, x = self.size, candidates.offsets
        matrix, rhs, spare, diagonal, spare_rhs = self._system(candidates, _FLAT)
        unit = np.broadcast_to(np.eye(matrix.shape[1], size), (*matrix.shape[:2], size))
        solved = _solve(matrix, np.concatenate([rhs, unit, spare], axis=2))
        both, inverse, cardinal = np.split(solved, [2, 2 + size], axis=2)
        schur = np.maximum(diagonal - (spare * cardinal).sum(axis=1), _RIDGE)[..., None]
        mixture = _mixture(both, candidates)
        # Axes from here on: row, node taken, node dropped, weight.
        taken = (spare_rhs - spare.mT @ both) @ mixture / schur
        cardinal, inverse = cardinal[:, :size].mT, inverse[:, :size]
        w = (both @ mixture).mT[..., :size] - cardinal * taken
        step = w / (np.diagonal(inverse, axis1=1, axis2=2)[:, None] + cardinal**2 / schur)
        along = step * cardinal / schur
        after = w[:, :, None] - step[..., None] * inverse[:, None]
        after -= along[..., None] * cardinal[:, :, None]
        center = after[..., 0].copy()

        # Σ |w_j| over the other unknowns, and the truncation error Σ |w_j| |x_j|^top.
        others = candidates.unknown * (np.arange(x.shape[1]) > 0)
        measures = np.stack([others, np.linalg.norm(x, axis=2) ** self.top], axis=2)
        sums = np.abs(after, out=after).reshape(len(x), -1, size) @ measures[:, :size]
        sums = sums.reshape(*center.shape, 2)
        sums += abs(taken + along)[..., None] * measures[:, size:, None]
        cost = np.maximum(_rating(center, sums[..., 0]), 0.8 * STABLE) * sums[..., 1] ** _ACCURACY
        cost[:, :, 0] = cost[candidates.has_ghost, :, 1] = np.inf
        best = np.where(np.isnan(cost), np.inf, cost).reshape(len(x), -1).argmin(axis=1)
        return best % size, size + best // size

    def stabilise(self, candidates: Candidates) -> tuple[Int[np.ndarray, "m size"], Ratings]:
        """The best support found by exchanges, from the first candidates, and its rating."""
        (count, pool), size = candidates.unknown.shape, self.size
        order, rows = np.tile(np.arange(pool), (count, 1)), np.arange(count)
        best = order[:, :size].copy()
        rating = self.rate(candidates.take(rows, best)).ratings
        for _ in range(_EXCHANGES if pool > size else 0):
            if len(rows := rows[rating[rows] > STABLE]) == 0:
                break
            with np.errstate(all="ignore"):
                drop, take = self._best_exchange(candidates.take(rows, order[rows]))
            order[rows, drop], order[rows, take] = order[rows, take], order[rows, drop]
            support = np.sort(order[rows, :size], axis=1)
            found = self.rate(candidates.take(rows, support)).ratings
            better = found < rating[rows]
            best[rows[better]], rating[rows[better]] = support[better], found[better]
        return best, rating


def _solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    try:
        return solve_each(matrix, rhs)
    except np.linalg.LinAlgError:  # On a lattice, rounding can swallow the ridge.
        return np.linalg.pinv(matrix, hermitian=True) @ rhs


def _mixture(both: np.ndarray, rows: Candidates) -> Float[np.ndarray, "m 2 1"]:
    """The factors on the weights of Δ and ∂/∂n."""
    (laplacian, slope), flux_alone = both[:, 1].T, rows.normals.any(axis=1) & ~rows.has_ghost
    c = np.divide(laplacian, slope, out=1.0 * flux_alone, where=rows.has_ghost & (slope != 0))
    return np.stack([~flux_alone, -c], axis=1)[..., None]


def _drift(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The largest difference between two rows of weights, over the smaller of their centres'."""
    return abs(a - b).max(axis=1) / np.maximum(np.minimum(abs(a[:, 0]), abs(b[:, 0])), 1e-30)


def _rating(center: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`_WORST_RATING` or more if the centre has the wrong sign, and still in order of merit."""
    dominance = -center / np.maximum(others, 1e-30)
    return 1 / np.maximum(dominance, 1 / _WORST_RATING) + np.tanh(np.maximum(-dominance, 0))
