"""Stencils that are translates of one another, as on a lattice, and so share their weights."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...runtime.arrays import EPSILON, AnyArray, HostNodes, Nodes, namespace
from ...runtime.batching import in_chunks
from ...runtime.settings import in_float64
from ..report import Report

Indices = Int[np.ndarray, "m size"]
# The stencils of a sample, and the coordinates that are compared at a time.
_SAMPLE, _ENTRIES = 256, 1 << 16
# The search pays if this share of a sample has a translate in it.
_REPEATED = 0.2
# Translates differ by at most this share of their extent along each axis. Times the condition of
# a good stencil, that stays far below any warning.
_MISMATCH = 1e-11


class Congruence(NamedTuple):
    """For each stencil the first of its translates, and how far it differs from that one."""

    first: Int[AnyArray, " m"]
    mismatch: Float[AnyArray, " m"]

    def borrowed(self, report: Report) -> Report:
        """The report of the first, whose error estimate is for a mismatch of float64's rounding."""
        xp = namespace(self, report)
        return report._replace(error=report.error * xp.maximum(self.mismatch / EPSILON, 1))


def _offsets(nodes: HostNodes, indices: Indices, points: np.ndarray) -> Float[np.ndarray, "m k"]:
    """The nodes and the further points of each stencil, relative to its first point."""
    x = nodes.take(indices, axis=0).reshape(len(indices), -1)
    x = np.c_[x, points[:, 1:].reshape(len(x), -1)] if points.shape[1] > 1 else x
    x -= np.tile(points[:, 0], x.shape[1] // nodes.shape[1])
    return x


def first_translates(
    nodes: HostNodes, indices: Indices, points: Float[np.ndarray, "m points dim"]
) -> Congruence | None:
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
    first, mismatch = np.empty(count, int), np.empty(count)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    for part in parts:
        leaders, which = np.unique(first[part], return_inverse=True)
        leading = _offsets(nodes, indices[leaders], points[leaders])
        extents = abs(leading).reshape(len(leaders), -1, dim).max(axis=1) + 1e-300
        gaps = abs(_offsets(nodes, indices[part], points[part]) - leading[which])
        relative = (gaps / np.tile(extents, x.shape[1] // dim)[which]).max(axis=1)
        differs = (gaps > rounding).any(axis=1) | (relative > _MISMATCH)
        first[part][differs] = np.flatnonzero(differs) + part.start
        mismatch[part] = np.where(differs, 0, relative)
    return Congruence(first, mismatch)


@in_float64
def traced_translates(
    nodes: Nodes, indices: Int[Array, "m size"], points: Float[Array, "m points dim"]
) -> Congruence:
    """`first_translates` inside a program. A stencil with no translate is its own first."""
    own, rounding = jnp.arange(len(indices)), 4 * EPSILON * abs(nodes).max(axis=0)
    shape = indices.shape[1] + points.shape[1], nodes.shape[1]
    direction = np.random.default_rng(1).uniform(0.5, 1.5, shape)
    spread = jnp.sum(rounding * direction)

    def offsets(rows: Array | np.ndarray) -> Float[Array, "m k dim"]:
        return jnp.hstack([nodes[indices[rows]], points[rows]]) - points[rows, :1]

    def keys(rows: Array | np.ndarray) -> Float[Array, " m"]:
        return jnp.tensordot(offsets(rows), direction)

    def confirmed(pairs: tuple[Array, Array]) -> Congruence:
        x, leading = map(offsets, pairs)
        gaps = abs(x - leading).max(axis=1)
        relative = (gaps / (abs(leading).max(axis=1) + 1e-300)).max(axis=1)
        same = (gaps <= rounding).all(axis=1) & (relative <= _MISMATCH)
        return Congruence(jnp.where(same, pairs[1], pairs[0]), jnp.where(same, relative, 0))

    def search() -> Congruence:
        step = max(_ENTRIES // direction.size, 1)
        ascending, order = lax.sort_key_val(in_chunks(keys, own, step), own)
        starts = lax.cummax(jnp.where(jnp.diff(ascending, prepend=-jnp.inf) <= spread, 0, own))
        return in_chunks(confirmed, (own, own.at[order].set(order[starts])), step)

    sample = np.unique(np.random.default_rng(0).integers(len(indices), size=_SAMPLE))
    gaps = jnp.diff(jnp.sort(keys(sample)))
    alone = Congruence(own, jnp.zeros(len(own)))
    return lax.cond(jnp.mean(gaps <= spread, dtype=float) >= _REPEATED, search, lambda: alone)
