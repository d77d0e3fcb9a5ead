"""Sampling, thinning and spreading points to a prescribed spacing."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from ..geometry.search import closest
from ..runtime.arrays import ArrayLike, HostNodes

Lengths = Float[np.ndarray, " n"]
Spacing = Callable[[HostNodes], Lengths]
# More candidate points would take gigabytes.
_MOST_POINTS = 5e7
# The volume per node, in units of the spacing, of a well relaxed set.
_VOLUME = {1: 1.0, 2: 0.87, 3: 0.78}


def _checked_spacing(spacing: float | Callable[[HostNodes], ArrayLike], x: HostNodes) -> Lengths:
    h = np.asarray(spacing(x) if callable(spacing) else spacing, dtype=float)
    if h.shape not in ((), (len(x),)) or not (np.isfinite(h) & (h > 0)).all():
        raise ValueError(
            "`spacing` must be a positive number, or a function from (m, dim) points to (m,) "
            "positive numbers throughout the domain's bounding box."
        )
    return np.broadcast_to(h, len(x))


def as_spacing(spacing: float | Callable[[HostNodes], ArrayLike]) -> Spacing:
    return partial(_checked_spacing, spacing)


def require_room(low: np.ndarray, high: np.ndarray, spacing: Spacing) -> None:
    """Refuse at once what would not fit. Each cell of a grid counts with its widest spacing."""
    dim, count = len(low), 16
    corners = np.stack(np.meshgrid(*np.linspace(low, high, count + 1).T), axis=-1)
    h = spacing(corners.reshape(-1, dim)).reshape(corners.shape[:-1])
    widest = np.lib.stride_tricks.sliding_window_view(h, (2,) * dim).reshape(-1, 2**dim).max(axis=1)
    nodes = (((high - low) / count / widest[:, None]).prod(axis=1) / _VOLUME[dim]).sum()
    if nodes > _MOST_POINTS:
        raise MemoryError(
            f"`spacing` is so small that the domain's box would hold {nodes:.0e} nodes. Raise it."
        )


def sample_box(
    low: np.ndarray,
    high: np.ndarray,
    spacing: Spacing,
    wanted: Callable[[HostNodes, float], Bool[np.ndarray, " n"]] | None = None,
) -> HostNodes:
    """Points of the right local density, from cells that are halved until they are small enough.

    wanted(centres, cell size) may discard cells early.
    """
    dim, random = len(low), np.random.default_rng(0)
    corners = np.array(list(itertools.product((-0.25, 0.25), repeat=dim)))
    size, cells, found = float(np.max(high - low)), (low + high)[None] / 2, []
    while len(cells):
        if len(cells) * 2**dim > _MOST_POINTS:
            raise MemoryError("`spacing` is so small that the nodes would not fit. Raise it.")
        cells, size = (cells[:, None] + size * corners).reshape(-1, dim), size / 2
        cells = cells[((cells > low - size / 2) & (cells < high + size / 2)).all(axis=1)]
        if wanted is not None:
            cells = cells[wanted(cells, size)]
        share = (size / spacing(np.clip(cells, low, high))) ** dim / _VOLUME[dim]
        small = share <= 1
        # Cells come in Z-order, so that rounding the running total spreads the points evenly.
        taken = cells[small][np.diff(np.round(np.cumsum(share[small])), prepend=0) > 0]
        found.append(taken + size * random.uniform(-0.3, 0.3, taken.shape))
        cells = cells[~small]
    return np.concatenate(found)


def thin(points: HostNodes, fixed: HostNodes, radii: Lengths) -> HostNodes:
    """A maximal subset with no point within its radius of another one or of a fixed one."""
    if len(fixed) and len(points):
        clear = closest(fixed, points)[0] >= radii
        points, radii = points[clear], radii[clear]
    if len(points) < 2:
        return points
    distances, neighbors = closest(points, points, min(12, len(points)))
    i, column = np.nonzero(
        (distances < radii[:, None]) & (neighbors != np.arange(len(points))[:, None])
    )
    i, j = np.r_[i, neighbors[i, column]], np.r_[neighbors[i, column], i]
    rank, keep = np.random.default_rng(0).permutation(len(points)), np.ones(len(points), bool)
    while len(i):
        beaten = np.bincount(i[rank[j] < rank[i]], minlength=len(points)) > 0
        keep[j[~beaten[i]]] = False
        i, j = i[keep[i] & keep[j]], j[keep[i] & keep[j]]
    return points[keep]


def spread(
    points: HostNodes,
    fixed: HostNodes,
    spacing: Spacing,
    confine: Callable[[HostNodes, HostNodes], HostNodes],
) -> HostNodes:
    """Let neighbours repel each other. confine(old, new) keeps the points where they belong."""
    count = min(4 * points.shape[1], len(points) + len(fixed) - 1)
    if len(points) == 0 or count < 1:
        return points
    for _ in range(8):
        old = points
        neighbors, h = (
            closest(np.r_[points, fixed], points, count + 1)[1][:, 1:],
            spacing(points)[:, None],
        )
        for _ in range(3):
            offsets = points[:, None] - np.r_[points, fixed][neighbors]
            distances = np.sqrt(np.einsum("ijk,ijk->ij", offsets, offsets))
            push = np.maximum(1.15 * h / np.maximum(distances, 1e-3 * h) - 1, 0)
            points = points + 0.25 * np.einsum("ij,ijk->ik", push, offsets)
        points = confine(old, points)
    return points


def clear_of(segments: Float[np.ndarray, "segments 2 dim"], x: HostNodes) -> Bool[np.ndarray, " n"]:
    """Whether each point is outside the balls that have the segments as diameters. A segment with
    an empty ball is an edge of Delaunay's cells."""
    if len(segments) == 0 or len(x) == 0:
        return np.ones(len(x), bool)
    found = closest(segments.mean(axis=1), x, min(3, len(segments)))
    distances, rows = (each.reshape(len(x), -1) for each in found)
    lengths = np.linalg.norm(segments[:, 0] - segments[:, 1], axis=1)
    return (distances > 0.52 * lengths[rows]).all(axis=1)
