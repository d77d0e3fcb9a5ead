"""Stencils that are translates of one another, as on a lattice, and so share their weights."""

import numpy as np
from jaxtyping import Float, Int

from ..arrays import EPSILON, HostNodes

Indices = Int[np.ndarray, "m size"]
_SAMPLE, _ENTRIES = 256, 1 << 16


def _offsets(nodes: HostNodes, indices: Indices, points: np.ndarray) -> Float[np.ndarray, "m k"]:
    """The nodes and the further points of each stencil, relative to its first point."""
    x = nodes.take(indices, axis=0).reshape(len(indices), -1)
    x = np.c_[x, points[:, 1:].reshape(len(x), -1)] if points.shape[1] > 1 else x
    x -= np.tile(points[:, 0], x.shape[1] // nodes.shape[1])
    return x


def first_translates(
    nodes: HostNodes, indices: Indices, points: Float[np.ndarray, "m points dim"]
) -> Int[np.ndarray, " m"] | None:
    """For each stencil the first that equals it to the rounding of the coordinates, after a shift.

    None if a sample shows too few equal stencils to be worth the search.
    """
    count, dim = len(indices), nodes.shape[1]
    sample = np.unique(np.random.default_rng(0).integers(count, size=_SAMPLE))
    x = _offsets(nodes, indices[sample], points[sample])
    rounding = np.tile(
        4 * EPSILON * np.array([abs(axis).max() for axis in nodes.T]), x.shape[1] // dim
    )
    direction = np.random.default_rng(1).uniform(0.5, 1.5, x.shape[1])
    spread = rounding @ direction
    if np.mean(np.diff(np.sort(x @ direction)) <= spread) < 0.2 if len(sample) > 1 else True:
        return None

    step = max(_ENTRIES // x.shape[1], 1)
    parts = [slice(start, start + step) for start in range(0, count, step)]
    keys = np.concatenate([_offsets(nodes, indices[p], points[p]) @ direction for p in parts])
    order = np.argsort(keys)
    starts = np.r_[True, np.diff(keys[order]) > spread]
    first = np.empty(count, int)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    for part in parts:
        leaders, which = np.unique(first[part], return_inverse=True)
        own = _offsets(nodes, indices[part], points[part])
        # A stencil not much wider than the rounding would pass for a translate of any other.
        allowed = np.minimum(rounding, 1e-7 * abs(own).max(axis=1, keepdims=True))
        own -= _offsets(nodes, indices[leaders], points[leaders])[which]
        differs = np.flatnonzero((abs(own) > allowed).any(axis=1)) + part.start
        first[differs] = differs
    return first
