"""Overlapping boxes that cover all space, each with the nodes for a local fit.

A cube round the nodes is halved, axis after axis, until each cell's support holds few enough nodes.
The support is the cell and a margin, and the outermost cells reach to infinity.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from ..runtime import resources
from ..runtime.arrays import AnyArray, HostNodes, Points, dot, namespace
from ..runtime.threads import map_in_parts
from .search import Tree
from .thinning import sampling_at, thinned
from .unisolvence import generic_degree, independent_first

# The margin, as a share of the cell's side.
_MARGIN = 0.15
# The fits are trusted so far outside the nodes' bounding box, as a share of its longest side.
_BORDER = 0.1
# A cell is also halved if a ball twice as wide is this much more crowded than its own may be. So
# cells shrink towards a cluster, and none has a mere sliver of one.
_CROWDING = 1.5
# A support with less than this share of its patch's nodes has the others thinned, to so many times
# their median distance over the nodes across a patch, unless that leaves them this much too close.
_SPARSE, _SPACING, _UNEVEN_OCTAVES = 0.2, 3.0, 2
# On lines or sheets, the most nodes in the ball round a support. They lie so much closer than the
# patch's others that with a flat kernel each of them multiplies its noise.
_MOST_ON_LINES, _MOST_IF_FLAT = 15, 6
# Halvings of each axis after which float64 cannot place the cells.
_MOST_HALVINGS = 52
# A patch's outsiders are sought among so many nodes each of so many patches.
_CANDIDATES, _NEIGHBOURS = 10, 6
# This bounds the memory of the search for the patches' nodes.
_PATCHES_AT_ONCE = 1 << 14


class Cover(NamedTuple):
    """A binary tree of cells, whose leaves are the patches.

    Cell c has the children `first_child[c]` and the next, which meet at `planes[c]` on the axis of
    its level. A leaf is its own first child, with a plane at infinity.
    """

    axes: Int[Array, " levels"]
    planes: Float[Array, " cells"]
    first_child: Int[Array, " cells"]
    patch_of: Int[Array, " cells"]
    # For each patch, those whose supports reach into its cell, filled up with −1.
    overlaps: Int[Array, "patches most"]
    # The supports. A weight rises from 0 to 1 over the first and the last `ramps` of each axis.
    low: Float[Array, "patches dim"]
    high: Float[Array, "patches dim"]
    ramps: Float[Array, "patches dim"]
    indices: Int[Array, "patches size"]
    # The lowest and the highest corner of the region in which the fits are trusted.
    region: Float[Array, "2 dim"]

    def is_outside(self, points: Points) -> Bool[Array, " m"]:
        return ((points < self.region[0]) | (points > self.region[1])).any(axis=1)

    def patch_at(self, points: Points) -> Int[Array, " m"]:
        """The patch whose cell holds each point."""
        xp = namespace(self, points)
        cover: Any = Cover(*map(xp.asarray, self))
        cell = xp.zeros(len(points), np.int32)
        for level in range(len(cover.axes)):
            cell = cover.first_child[cell] + (points[:, cover.axes[level]] > cover.planes[cell])
        return cover.patch_of[cell]

    def outsiders(
        self, patch: Int[Array, " fits"], nodes: Points, count: int
    ) -> Int[Array, "fits count"]:
        """Near nodes that these patches do not have, from the patches that overlap them."""
        xp = namespace(self, patch, nodes)
        indices, overlaps, nodes = map(xp.asarray, (self.indices, self.overlaps, nodes))
        own, others = indices[patch], overlaps[patch][:, :_NEIGHBOURS]
        rows = indices[xp.where(others < 0, patch[:, None], others)]
        rows = rows[..., :: -(-own.shape[1] // _CANDIDATES)].reshape(len(patch), -1)
        if len(nodes) < _NEIGHBOURS * own.shape[1]:  # The patches then have most nodes in common.
            rows = xp.tile(xp.arange(len(nodes)), (len(patch), 1))
        offsets = nodes[rows] - nodes[own[:, :1]]
        squares = xp.where(
            (rows[..., None] == own[:, None]).any(axis=2), np.inf, dot(offsets, offsets)
        )
        found = []
        for _ in range(count):
            found.append(xp.take_along_axis(rows, squares.argmin(axis=1)[:, None], 1))
            squares = xp.where(rows == found[-1], np.inf, squares)
        return xp.hstack(found)

    def covering(self, points: Points) -> Int[Array, "m most"]:
        """The patches whose supports hold each point, among entries of −1."""
        xp = namespace(self, points)
        cover: Any = Cover(*map(xp.asarray, self))
        patches = cover.overlaps[self.patch_at(points)]
        for axis, x in enumerate(points.T[:, :, None]):
            outside = (x <= cover.low[patches, axis]) | (x >= cover.high[patches, axis])
            patches = xp.where(outside, -1, patches)
        return patches


@dataclasses.dataclass(frozen=True, eq=False)
class FinerCover:
    """The cover for `nodes` on lines or sheets, in NumPy.

    It is no pytree, because the shapes of a fit's leaves belong to Equinox's stored form.
    """

    nodes: HostNodes
    cover: Cover


class _Cells(NamedTuple):
    centers: Float[np.ndarray, "cells dim"]
    halves: Float[np.ndarray, "cells dim"]
    is_leaf: np.ndarray
    levels: int


def _subdivide(nodes: HostNodes, size: int, most: Callable[[HostNodes], Any]) -> _Cells:
    """All cells, level by level, with children next to one another. `most` gives the nodes that
    the ball round each centre may hold."""
    tree, dim = scipy.spatial.KDTree(nodes, balanced_tree=False), nodes.shape[1]
    centers = (nodes.min(axis=0, keepdims=True) + nodes.max(axis=0)) / 2
    half, levels = np.full(dim, np.ptp(nodes, axis=0).max() or 1.0), []

    def count(centers: np.ndarray, radius: float) -> Any:
        return tree.query_ball_point(centers, radius, workers=resources.cores(), return_length=True)

    for level in range(_MOST_HALVINGS * dim):
        reach = (1 + 2 * _MARGIN) * float(np.linalg.norm(half))
        is_leaf = count(centers, reach) <= most(centers)
        is_leaf[is_leaf] = count(centers[is_leaf], 2 * reach) <= _CROWDING * 2**dim * size
        levels.append((centers, np.tile(half, (len(centers), 1)), is_leaf))
        if is_leaf.all():
            return _Cells(*map(np.concatenate, zip(*levels, strict=True)), level)  # pyright: ignore
        step = half * (np.arange(dim) == level % dim) / 2
        centers, half = (centers[~is_leaf, None] + [-step, step]).reshape(-1, dim), half - step
    raise ValueError(f"More than {size} `nodes` are equal to rounding. Keep one of them.")


def _merged(preferred: np.ndarray, others: np.ndarray) -> np.ndarray:
    """As many columns of distinct entries as `others` has. In `preferred`, −1 is a gap."""
    both = np.hstack([preferred, others])
    order = np.argsort(both, axis=1, kind="stable")
    unwanted = np.empty(both.shape, bool)
    repeats = np.diff(np.take_along_axis(both, order, axis=1), axis=1, prepend=-1) == 0
    np.put_along_axis(unwanted, order, repeats, axis=1)
    return np.take_along_axis(both, unwanted.argsort(axis=1, kind="stable"), 1)[
        :, : others.shape[1]
    ]


def _in_parts(patches: np.ndarray) -> list[np.ndarray]:
    return np.split(patches, range(_PATCHES_AT_ONCE, len(patches), _PATCHES_AT_ONCE))


def _choose_nodes(nodes: HostNodes, centers: np.ndarray, halves: np.ndarray, size: int) -> AnyArray:
    """All nodes of the support, so that the blend interpolates, and then the nearest others.

    Where the support holds few, the nearest may fill a thin lens of a cluster, from which a fit
    cannot reach the cell. Those patches take nodes that are thinned to their own scale, 2^octave.
    """
    indices, across = Tree(nodes).nearest(centers, size), size ** (1 / nodes.shape[1])
    in_support = np.empty(indices.shape, bool)
    for part in _in_parts(np.arange(len(indices))):
        offsets = abs(nodes[indices[part]] - centers[part, None]) / halves[part, None]
        in_support[part] = (offsets < 1 + 2 * _MARGIN).all(axis=2)

    def distance(patches: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(nodes[rows] - centers[patches], axis=1) + 1e-300

    sparse = np.flatnonzero(in_support.mean(axis=1) < _SPARSE)
    octaves = np.floor(np.log2(_SPACING * distance(sparse, indices[sparse, size // 2]) / across))
    rows, octave = np.arange(len(nodes)), octaves.min(initial=np.inf)
    while octave <= octaves.max(initial=-np.inf):
        fewer = thinned(nodes, rows, 2.0**octave)
        rows, due = fewer if len(fewer) >= size else rows, np.flatnonzero(octaves == octave)
        tree = Tree(nodes[rows])
        for part in _in_parts(due):
            patches = sparse[part]
            found = rows[tree.nearest(centers[patches], size)]
            # A cluster that is left with too few nodes is thinned further, to the scale of the
            # nodes round it. If the support holds a part of it, the nearest nodes stay.
            even = np.floor(np.log2(distance(patches, found[:, -1]) / across))
            uneven = even > octave + _UNEVEN_OCTAVES
            octaves[part] = np.where(uneven & (in_support[patches].sum(axis=1) < 3), even, octave)
            kept = np.where(in_support[patches], indices[patches], -1)
            indices[patches[~uneven]] = _merged(kept, found)[~uneven]
        octave += 1
    return indices


def _across_gaps(
    nodes: HostNodes, cover: Any, centers: np.ndarray, gaps: np.ndarray, flat: bool
) -> AnyArray:
    """The nodes of each support, and then others thinned to the octave in `gaps`, if finite."""
    indices, size = cover.indices.copy(), cover.indices.shape[1]
    for octave in np.unique(gaps[gaps > -np.inf]):
        rows = thinned(nodes, np.arange(len(nodes)), 2.0**octave)
        tree = Tree(nodes[rows])

        def choose(part: np.ndarray, rows: np.ndarray = rows, tree: Tree = tree) -> None:
            x = nodes[indices[part]]
            inside = ((x > cover.low[part, None]) & (x < cover.high[part, None])).all(axis=2)
            others = rows[tree.nearest(centers[part], min((1 + flat) * size, len(rows)))]
            found = _merged(np.where(inside, indices[part], -1), others)
            if flat:
                offsets, usable = nodes[found] - centers[part, None], np.ones(found.shape, bool)
                # In 3-D the degree is the one that a surface needs.
                degree = generic_degree(2, size) if x.shape[2] == 2 else math.isqrt(size - 1)
                order = independent_first(offsets, size, degree, inside.sum(axis=1), usable)
                found = np.take_along_axis(found, order, 1)
            indices[part] = found[:, :size]

        with resources.one_blas_thread():
            map_in_parts(choose, np.flatnonzero(gaps == octave), 32)
    return indices


def _overlaps(cover: Any) -> Int[np.ndarray, "patches most"]:
    """Each support goes down the tree, into every cell that it reaches."""
    count = len(cover.low)
    patch, cell = np.arange(count, dtype=np.int32), np.zeros(count, np.int32)
    for axis in cover.axes:
        plane, child = cover.planes[cell], cover.first_child[cell]
        left, right = cover.low[patch, axis] < plane, cover.high[patch, axis] > plane
        patch, cell = np.r_[patch[left], patch[right]], np.r_[child[left], child[right] + 1]
    order = np.argsort(cell, kind="stable")
    patch, leaf = patch[order], cover.patch_of[cell[order]]
    column = np.arange(len(leaf)) - np.searchsorted(leaf, leaf)
    table = np.full((count, column.max() + 1), -1, np.int32)
    table[leaf, column] = patch
    return table


def finer_cover(nodes: HostNodes, cover: Any, flat: bool) -> FinerCover | None:
    """None unless some patches lie on lines or sheets, and so would not reach across the gaps.

    A `flat` kernel, which acts like polynomials, also needs nodes that tell those apart.
    """
    size = cover.indices.shape[1]
    is_thin, has_gaps, octaves = sampling_at(nodes, nodes[cover.indices[:, 0]], size)
    octaves = np.where(is_thin if flat else has_gaps, octaves, -np.inf)
    if octaves.max() == -np.inf:
        return None
    most = np.where(has_gaps, min(size, _MOST_IF_FLAT if flat else _MOST_ON_LINES), size)
    cells = _subdivide(nodes, size, lambda x: most[cover.patch_at(x)])
    finer, centers = _cover(nodes, cells, size), cells.centers[cells.is_leaf]
    indices = _across_gaps(nodes, finer, centers, octaves[cover.patch_at(centers)], flat)
    return FinerCover(nodes, finer._replace(indices=indices))  # pyright: ignore


def cover_of(nodes: HostNodes, size: int) -> Cover:
    """Patches of `size` nodes each, in NumPy."""
    return _cover(nodes, _subdivide(nodes, size, lambda _: size), size)


def _cover(nodes: HostNodes, cells: _Cells, size: int) -> Cover:
    dim = nodes.shape[1]
    leaves, every = cells.is_leaf, np.arange(len(cells.is_leaf))
    centers, halves, root = cells.centers[leaves], cells.halves[leaves], cells.halves[0]
    offsets, ramps = centers - cells.centers[0], 4 * _MARGIN * halves
    fields: list[Any] = [
        np.arange(cells.levels) % dim,
        np.where(leaves, np.inf, cells.centers[every, cells.halves.argmax(axis=1)]),
        np.where(leaves, every, 2 * np.cumsum(~leaves) - 1).astype(np.int32),
        (np.cumsum(leaves) - 1).astype(np.int32),
        None,
        np.where(offsets - 2 * halves < -root, -np.inf, centers - halves - ramps / 2),
        np.where(offsets + 2 * halves > root, np.inf, centers + halves + ramps / 2),
        ramps,
        _choose_nodes(nodes, centers, halves, size),
        np.stack([nodes.min(axis=0) - _BORDER * root, nodes.max(axis=0) + _BORDER * root]),
    ]
    return (cover := Cover(*fields))._replace(overlaps=_overlaps(cover))
