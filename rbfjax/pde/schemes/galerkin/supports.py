"""The nodes of each site's stencil: near it in the mesh, and with stable interpolants.

The choice depends on the geometry alone, and not on ε.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ....domains.facets import Cells
from ....expansions.monomials import taylor_exponents
from ....geometry.selection.search import Flags, Indices
from ....geometry.selection.supports import StencilRequest
from ....geometry.selection.walls import Walls
from ....geometry.unisolvence import (
    Offsets,
    comfortable_size,
    generic_degree,
    polynomial_count,
    vandermonde,
)
from ....runtime.threads import Places, map_in_parts

Matrices = Float[np.ndarray, "sites dim dim"]

# From this aspect on, the cells round a site are made round. Unstretched grids reach 2.
_STRETCHED = 2.5
# The candidates for a stencil, over its size; and their reach, over that of the nearest stencil.
_POOL, _FURTHEST = 2.5, 4.0
# The largest Lebesgue constant on a site's cells. Wilder stencils let rough data overshoot.
_TAME = 50.0
# The cells on which that constant is measured, and the sites that a thread takes at a time.
_PROBES, _PART = 8, 512


class Stars(NamedTuple):
    """The cells round each site.

    The `ring` graph links sites that share a cell. Offsets from a site times its `metric` make the
    cells round, and keep their longest direction; `radius` is the edges' length then.
    """

    x: Float[np.ndarray, "sites dim"]
    ring: Any
    probes: Offsets
    metric: Matrices
    radius: Float[np.ndarray, " sites"]

    @staticmethod
    def of(x: np.ndarray, cells: Cells) -> "Stars":
        (count, dim), corners = x.shape, cells.shape[1]
        entries = np.ones(cells.size), (cells.ravel(), np.arange(cells.size) // corners)
        incidence = scipy.sparse.csr_array(entries, (count, len(cells)))
        valence, centers = np.diff(incidence.indptr), x[cells].mean(axis=1)
        some = incidence.indptr[:-1, None] + np.arange(_PROBES) * valence[:, None] // _PROBES
        ring, offsets = (incidence @ incidence.T).astype(bool), x[cells] - centers[:, None]
        moments = incidence @ (offsets.mT @ offsets).reshape(len(cells), -1) / valence[:, None]
        # The neighbours have a say, so that only a stretch that they share counts.
        sizes = moments[:, :: dim + 1].sum(axis=1, keepdims=True)
        squares, axes = np.linalg.eigh((ring @ (moments / sizes)).reshape(-1, dim, dim))
        aspects = np.sqrt(squares[:, -1:] / np.maximum(squares, 1e-20 * squares[:, -1:]))
        factors = np.where(aspects[:, :1] > _STRETCHED, aspects, 1)
        metric = np.where(
            factors[:, :1, None] > 1, (axes * factors[:, None]) @ axes.mT, np.eye(dim)
        )
        spread = np.einsum("sij,sik,skj->s", metric, moments.reshape(-1, dim, dim), metric)
        probes = centers[incidence.indices[some]] - x[:, None]
        return Stars(x, ring, probes, metric, np.sqrt(2 * spread / dim))

    def pools(self, sites: Places, count: int, usable: Flags) -> tuple[Indices, Flags]:
        """The nearest usable sites within as many rings as hold `count`, and which are present."""
        reached, counted = self.ring[sites], 1.0 * usable
        for _ in range(count):
            short = reached @ counted < count
            wider = reached + scipy.sparse.diags_array(short, dtype=bool) @ reached @ self.ring
            if wider.nnz == reached.nnz:
                break
            reached = wider
        reached.sort_indices()
        lengths = np.diff(reached.indptr)
        present = np.arange(max(lengths.max(), count)) < lengths[:, None]
        pool = np.repeat(sites[:, None], present.shape[1], axis=1)
        pool[present] = reached.indices
        present &= usable[pool]
        distances = np.linalg.norm(self.offsets(sites, pool), axis=2).round(6)
        order = np.argsort(np.where(present, distances, np.inf), axis=1, kind="stable")[:, :count]
        return np.take_along_axis(pool, order, 1), np.take_along_axis(present, order, 1)

    def rounded(self, sites: Places, offsets: Offsets) -> Offsets:
        """In the coordinates in which each site's edges have about unit length."""
        return offsets @ (self.metric[sites] / self.radius[sites, None, None])

    def offsets(self, sites: Places, others: Indices) -> Offsets:
        return self.rounded(sites, self.x[others] - self.x[sites, None])


def _newton_basis(y: Offsets, present: Flags, count: int) -> tuple[Indices, np.ndarray]:
    """Choose `count` of the `present` first points, and give the Newton basis at all points.

    This is the elimination of de Boor and Ron, a degree at a time, whose interpolant is the flat
    Gaussian's. Each pivot is the point that the basis so far explains least, next to its distance
    to the power of the degree. Where none is left, the basis is huge.
    """
    pool, dim, rows = present.shape[1], y.shape[2], np.arange(len(y))
    exponents = taylor_exponents(dim, generic_degree(dim, count))
    rest = vandermonde(y, exponents.sum(axis=1).max())
    rest = rest / np.sqrt(scipy.special.factorial(exponents).prod(axis=1))
    squares = np.maximum((y[:, :pool] ** 2).sum(axis=2), 1)
    chosen, basis, free = [], [], present.copy()
    for degree, width in enumerate(np.bincount(exponents.sum(axis=1))):
        block, rest, start = rest[..., :width].copy(), rest[..., width:], len(chosen)
        nearness = squares ** -float(degree)
        for _ in range(min(width, count - start)):
            scores = np.einsum("spt,spt->sp", block[:, :pool], block[:, :pool]) * nearness
            # Ties go to the nearer point, whatever the rounding, so a lattice repeats its stencils.
            pivot = np.where(free, scores * (1 - 1e-6 * np.arange(pool)), -1).argmax(axis=1)
            direction = block[rows, pivot] * free[rows, pivot, None]
            length = (direction**2).sum(axis=1, keepdims=True)
            newton = (block @ direction[..., None])[..., 0] / np.maximum(length, 1e-30)
            block -= newton[..., None] * direction[:, None]
            newton[:, pool:] += 1e9 * (length < 1e-20)
            newton[rows, pivot], free[rows, pivot] = 1, False
            chosen.append(pivot)
            basis.append(newton)
        new, places = np.stack(basis[start:], axis=2), (rows[:, None], np.array(chosen[start:]).T)
        rest = rest - new @ (_unit_lower_inverse(new[places]) @ rest[places])
    return np.array(chosen).T, np.stack(basis, axis=2)


def _unit_lower_inverse(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.triu(matrices.mT, 1) + np.eye(matrices.shape[1])).mT


class Rung(NamedTuple):
    """A stencil's size, and how many of its nodes are chosen for the polynomials."""

    size: int
    pivots: int


def ladder_for(request: StencilRequest, dim: int) -> list[Rung]:
    """From the size asked for down to the nodes of one cell."""
    size, needed = request.size, polynomial_count(dim, max(request.degree, 1))
    top = max(request.degree, 1) if request.spline else generic_degree(dim, size + 1) - 1
    lower = [(comfortable_size(dim, k), polynomial_count(dim, k)) for k in range(top, 0, -1)]
    rungs = [(size, min(needed, size)), *lower, (dim + 1, dim + 1)]
    pivots = {n: p if request.spline else n for n, p in reversed(rungs) if dim < n <= size}
    return [Rung(n, pivots[n]) for n in sorted(pivots, reverse=True)]


def _choose(
    stars: Stars, walls: Walls, ladder: list[Rung], sites: Places
) -> tuple[Indices, np.ndarray]:
    """The candidates in their order of choice, and the largest size that is stable."""
    size, pivots = ladder[0]
    pool, present = stars.pools(sites, int(_POOL * size), np.ones(len(stars.x), bool))
    y = np.concatenate([stars.offsets(sites, pool), stars.rounded(sites, stars.probes[sites])], 1)
    rows, count = np.arange(len(sites))[:, None], pool.shape[1]
    distances = np.linalg.norm(y[:, :count], axis=2)
    present &= distances <= _FURTHEST * distances[:, :size].max(axis=1, keepdims=True, initial=1)
    # Rings lead round the tip of a slot, across which a solution jumps.
    seen = ~walls.hide(stars.x, stars.x[sites], np.where(present, pool, pool[:, :1]))
    present &= seen | stars.ring[sites[:, None], pool].toarray()
    with np.errstate(all="ignore"):
        chosen, newton = _newton_basis(y, present, pivots)
        inverse = _unit_lower_inverse(np.nan_to_num(newton[rows, chosen]).clip(-1e9, 1e9))
        sizes = np.full(len(sites), ladder[-1].size)
        for rung in reversed(ladder):
            cardinal = newton[:, count:, : rung.pivots] @ inverse[:, : rung.pivots, : rung.pivots]
            stabilise = abs(cardinal).sum(axis=2).max(axis=1) <= _TAME
            sizes[stabilise & (present.sum(axis=1) >= rung.size)] = rung.size
    ranks = np.tile(np.arange(count) + pivots, (len(sites), 1))
    ranks[rows, chosen[:, ::-1]] = np.arange(pivots)[::-1]
    order = np.argsort(ranks + 2 * count * ~present, axis=1, kind="stable")[:, :size]
    return np.where(present[rows, order], pool[rows, order], pool[:, :1]), sizes


def choose_supports(
    stars: Stars, walls: Walls, ladder: list[Rung]
) -> tuple[Indices, Int[np.ndarray, " sites"]]:
    """Stencil i is the first sizes[i] of its indices, its own site first."""
    walls = walls.exposed(stars.x, ladder[0].size)
    found = map_in_parts(partial(_choose, stars, walls, ladder), np.arange(len(stars.x)), _PART)
    indices, sizes = map(np.concatenate, zip(*found, strict=True))
    return indices.astype(np.int32), sizes
