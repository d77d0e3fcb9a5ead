"""Stencils that are translates of one another, as on a lattice, and so share their weights."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...runtime.arrays import EPSILON, HostNodes, Nodes
from ...runtime.batching import in_chunks
from ...runtime.settings import with_library_settings

Indices = Int[np.ndarray, "m size"]
_SAMPLE, _ENTRIES = 256, 1 << 16
# The search pays if this share of a sample has a translate in it.
_REPEATED = 0.2
# A stencil not much wider than the rounding would pass for a translate of any other.
_NARROW = 1e-7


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
    if np.mean(np.diff(np.sort(x @ direction)) <= spread) < _REPEATED if len(sample) > 1 else True:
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
        allowed = np.minimum(rounding, _NARROW * abs(own).max(axis=1, keepdims=True))
        own -= _offsets(nodes, indices[leaders], points[leaders])[which]
        differs = np.flatnonzero((abs(own) > allowed).any(axis=1)) + part.start
        first[differs] = differs
    return first


@with_library_settings
def traced_translates(
    nodes: Nodes, indices: Int[Array, "m size"], points: Float[Array, "m points dim"]
) -> Int[Array, " m"]:
    """`first_translates` inside a program. A stencil with no translate is its own first."""
    own, rounding = jnp.arange(len(indices)), 4 * EPSILON * abs(nodes).max(axis=0)
    shape = indices.shape[1] + points.shape[1], nodes.shape[1]
    direction = np.random.default_rng(1).uniform(0.5, 1.5, shape)
    spread = jnp.sum(rounding * direction)

    def offsets(rows: Array | np.ndarray) -> Float[Array, "m k dim"]:
        return jnp.hstack([nodes[indices[rows]], points[rows]]) - points[rows, :1]

    def keys(rows: Array | np.ndarray) -> Float[Array, " m"]:
        return jnp.tensordot(offsets(rows), direction)

    def confirmed(pairs: tuple[Array, Array]) -> Int[Array, " m"]:
        x, leading = map(offsets, pairs)
        allowed = jnp.minimum(rounding, _NARROW * abs(x).max(axis=(1, 2), keepdims=True))
        return jnp.where((abs(x - leading) > allowed).any(axis=(1, 2)), *pairs)

    def search() -> Int[Array, " m"]:
        step = max(_ENTRIES // direction.size, 1)
        ascending, order = lax.sort_key_val(in_chunks(keys, own, step), own)
        starts = lax.cummax(jnp.where(jnp.diff(ascending, prepend=-jnp.inf) <= spread, 0, own))
        return in_chunks(confirmed, (own, own.at[order].set(order[starts])), step)

    sample = np.unique(np.random.default_rng(0).integers(len(indices), size=_SAMPLE))
    gaps = jnp.diff(jnp.sort(keys(sample)))
    return lax.cond(jnp.mean(gaps <= spread) >= _REPEATED, search, lambda: own)
