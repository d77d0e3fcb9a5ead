"""Subsets of nodes at a coarser spacing, and the spacing at which lines or sheets of nodes meet."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import HostNodes
from .search import Tree

# A node's neighbours lack a direction if they spread less than the first share along it, and have
# it from the second share on.
_THIN, _FULL = 0.15, 0.35
# The neighbours that show a line, and those that show a sheet.
_NEIGHBOURS = {1: 5, 2: 12}
# A few scattered nodes may line up by chance, but not those round these further neighbours too.
_WITNESSES = [8, 16, 24, 32]
# Gaps are sought up to so many octaves above the nodes' spacing.
_MOST_GAP = 12
# A curved sheet's thickness doubles with each octave. It grows by more where another sheet joins.
_JUMP = 3


def thinned(nodes: HostNodes, rows: np.ndarray, spacing: float) -> np.ndarray:
    """Of those rows, the most central in each cube of a grid."""
    cubes, inside = np.divmod((nodes[rows] - nodes[0]) / spacing, 1)
    order = np.lexsort([((inside - 0.5) ** 2).sum(axis=1), *cubes.T])
    return rows[order[np.r_[True, np.diff(cubes[order], axis=0).any(axis=1)]]]


def _spreads(near: Float[np.ndarray, "... count dim"]) -> Float[np.ndarray, "... dim"]:
    """The standard deviations along the principal axes, widest first."""
    near = near - near.mean(axis=-2, keepdims=True)
    return np.sqrt(abs(np.linalg.eigvalsh(near.mT @ near))[..., ::-1] / near.shape[-2]) + 1e-300


def _rank(tree: Tree, points: HostNodes) -> tuple[np.ndarray, np.ndarray]:
    """The directions that the nearest nodes span, and the octave of their spacing."""
    dim = points.shape[1]
    near = tree.nodes[tree.nearest(points, _NEIGHBOURS[dim - 1])]
    along, across = _spreads(near[:, : _NEIGHBOURS[1]]), _spreads(near)
    rank = np.where(across[:, -1] < _THIN * across[:, 0], dim - 1, dim)
    octaves = np.floor(np.log2(along[:, 0] / 2))
    return np.where(along[:, 1] < _THIN * along[:, 0], 1, rank), octaves


class Sampling(NamedTuple):
    """Whether the nodes near a point lie on lines or sheets, and whether those have gaps between
    them. Nodes thinned to the spacing 2^`octave` span the gaps."""

    is_thin: Bool[np.ndarray, " m"]
    has_gaps: Bool[np.ndarray, " m"]
    octave: Float[np.ndarray, " m"]


def sampling_at(nodes: HostNodes, points: HostNodes, least: int) -> Sampling:
    """For points that are nodes. Thinning leaves at least `least` nodes."""
    dim, none = nodes.shape[1], np.zeros(len(points), bool)
    if dim == 1 or len(nodes) <= max(least, _WITNESSES[-1]):
        return Sampling(none, none, np.zeros(len(points)))
    rank, own = _rank(tree := Tree(nodes), points)
    waiting = np.flatnonzero(rank < dim)
    others = tree.nearest(points[waiting], _WITNESSES[-1] + 1)[:, _WITNESSES]
    agree = _rank(tree, nodes[others.ravel()])[0].reshape(others.shape) < dim
    waiting, rows = waiting[agree.sum(axis=1) >= len(_WITNESSES) - 1], np.arange(len(nodes))
    found, latest = Sampling(none.copy(), none.copy(), own - 1), np.full(len(own), np.inf)
    found.is_thin[waiting] = True
    for octave in np.unique(own[waiting, None] + np.arange(_MOST_GAP + 1)):
        rows = thinned(nodes, rows, 2.0**octave) if len(waiting) else rows[:0]
        if len(rows) < max(least, _NEIGHBOURS[2]):
            break
        due, fewer = waiting[own[waiting] <= octave], nodes[rows]
        near = fewer[Tree(fewer).nearest(points[due], _NEIGHBOURS[2])]
        along, across = _spreads(near[:, : _NEIGHBOURS[1]]), _spreads(near)
        is_line = rank[due] == 1
        spread = np.where(is_line, along[:, 1] / along[:, 0], across[:, -1] / across[:, 0])
        joined = due[(spread > _FULL) & (is_line | (spread > _JUMP * latest[due]))]
        found.has_gaps[joined], found.octave[joined], latest[due] = True, octave, spread
        waiting = np.setdiff1d(waiting, due[(spread > _FULL) | (octave >= own[due] + _MOST_GAP)])
    return found
