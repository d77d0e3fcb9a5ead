"""Groups of points that share a support, and so one factorisation (Shankar 2017)."""

import numpy as np
from jaxtyping import Int

from ..runtime.arrays import dot
from .search import Indices, Tree

# Row i lists the points of group i. A smaller group repeats its last.
Groups = Int[np.ndarray, "groups share"]

# A point shares a support only within this share of its radius, since errors grow towards the rim.
_INNER = 0.7
# The widths to which groups of equal supports are cut: each one that occurs compiles a program.
_WIDTHS = (16, 4)
# More slabs at once save passes, and follow an uneven density less well.
_MOST_SLABS = 10
# If more of the groups are too wide, smaller ones are cheaper than their padded halves.
_MOSTLY = 0.3


def _runs(order: np.ndarray, starts: np.ndarray, width: int) -> Groups:
    """Each run of `order`, from one of `starts` to the next, as a group."""
    lasts = np.r_[starts[1:], len(order)] - 1
    return order[np.minimum(starts[:, None] + np.arange(width), lasts[:, None])].astype(np.int32)


def _cuts(sides: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Into how many slabs to cut each box, so that its groups come out as cubes."""
    shares = np.maximum(sides / np.maximum(sides.max(axis=0), 1e-300), 1e-9)
    along = (groups / shares.prod(axis=0)) ** (1 / len(sides))
    return np.clip(along.round(), 2, _MOST_SLABS).astype(int).clip(max=groups)


def _ascending(keys: np.ndarray) -> np.ndarray:
    """`argsort` of positive keys, but for their last bits. Those carry the places through `sort`,
    which is several times as fast."""
    mask = (1 << len(keys).bit_length()) - 1
    return np.sort(keys.view(np.int64) & ~mask | np.arange(len(keys))) & mask


def _boxes(points: np.ndarray, share: int) -> Groups:
    """Cut each box across its longest side, at multiples of `share` points."""
    count, x = len(points), np.ascontiguousarray(points.T)
    order, starts = np.arange(count), np.zeros(1, int)
    while ((sizes := np.diff(starts, append=count)) > share).any():
        low = np.minimum.reduceat(x, starts, axis=1)
        sides = np.maximum.reduceat(x, starts, axis=1) - low
        boxes, axis = np.arange(len(starts)), sides.argmax(axis=0)
        along = x.take(np.repeat(axis * count, sizes) + np.arange(count))
        along -= np.repeat(low[axis, boxes], sizes)
        along /= np.repeat(2 * sides[axis, boxes] + 1e-300, sizes)
        moved = _ascending(np.repeat(boxes + 1.0, sizes) + along)
        order, x, groups = order[moved], x.take(moved, axis=1), -(-sizes // share)
        slabs = _cuts(sides, groups)
        steps = np.minimum(np.arange(_MOST_SLABS)[:, None], slabs - 1) * groups // slabs
        starts = np.unique(starts + share * steps)
    return _runs(order, starts, share)


def shared_supports(
    tree: Tree, points: np.ndarray, size: int, share: int, period: np.ndarray | None
) -> tuple[Indices, Groups]:
    """For each point the nodes that are nearest to the centre of its group, and the groups."""
    groups, indices = _boxes(points, share), np.empty((len(points), size), np.int32)
    settled = []
    while len(groups):
        members = points[groups]
        centers = members.mean(axis=1)
        supports = tree.nearest(centers, size)
        rim = tree.nodes[supports[:, -1]] - centers
        if period is not None:
            rim -= period * (rim / (period + (period == 0))).round()
        offsets = members - centers[:, None]
        wide = dot(offsets, offsets).max(axis=1) > _INNER**2 * dot(rim, rim)
        wide &= (groups != groups[:, :1]).any(axis=1)
        if not settled and wide.mean() > _MOSTLY:
            return shared_supports(tree, points, size, 2 * share // 3, period)
        indices[groups[~wide]] = supports[~wide, None]
        settled.append(groups[~wide])
        groups = _halved(groups[wide], members[wide])
    return indices, np.concatenate(settled)


def _halved(groups: Groups, members: np.ndarray) -> Groups:
    """Each group as two, cut in the middle of its longest side."""
    rows = np.arange(len(groups))[:, None]
    along = members[
        rows, np.arange(groups.shape[1]), np.ptp(members, axis=1).argmax(axis=1)[:, None]
    ]
    order = np.lexsort((groups, along))
    along, groups = along[rows, order], groups[rows, order]
    middle = (along[:, :1] + along[:, -1:]) / 2
    low = np.where(along[:, :1] < middle, along < middle, groups == groups[:, :1])
    return np.r_[np.where(low, groups, groups[:, :1]), np.where(low, groups[:, -1:], groups)]


def equal_supports(indices: Indices) -> tuple[Indices, Groups | None]:
    """The rows in ascending order, and groups of equal ones if enough of them repeat."""
    count, ordered = len(indices), np.sort(indices, axis=1)
    factors = np.random.default_rng(0).integers(1 << 62, size=indices.shape[1])
    order = np.argsort(ordered @ factors)
    is_new = np.r_[True, (ordered[order[1:]] != ordered[order[:-1]]).any(axis=1)]
    position = np.arange(count) - np.maximum.accumulate(np.arange(count) * is_new[:count])
    for width in _WIDTHS:
        starts = np.flatnonzero(position % width == 0)
        if 0 < len(starts) * width < 1.6 * count:
            return ordered, _runs(order, starts, width)
    return indices, None
