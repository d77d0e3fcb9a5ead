"""Stencil supports in 2-D whose rays are balanced in angle, after Davydov and Oanh (2011)."""

import numpy as np
from jaxtyping import Float, Int

from ..search import closest
from .search import VisibleSearch

# The neighbours, the candidates and the ratio of angles of Davydov and Oanh (2011).
_RAYS, _CANDIDATES, _RATIO = 6, 30, 3.0
Angles = Float[np.ndarray, "... rays"]


def _gaps(angles: Angles) -> Angles:
    """For sorted angles, the gap from each ray to the next."""
    return np.diff(angles, append=angles[..., :1] + 2 * np.pi)


def _balanced(gaps: Angles) -> np.ndarray:
    return gaps.max(axis=-1) <= _RATIO * gaps.min(axis=-1)


def _without_a_ray(rays: np.ndarray, gaps: Angles) -> np.ndarray:
    """Of the two rays that bound the smallest gap, drop the one whose other gap is smaller."""
    i = int(np.argmin(gaps))
    after = (i + 1) % len(rays)
    if abs(gaps[i - 1] - gaps[after]) < 1e-9 or gaps[i] < 1e-9:  # A tie: keep the nearer node.
        return np.delete(rays, i if rays[i] > rays[after] else after)
    return np.delete(rays, i if gaps[i - 1] < gaps[after] else after)


def _select(angles: Angles) -> np.ndarray:
    """The chosen candidates, in order of angle. Candidates come nearest first."""
    rays = np.argsort(angles[:_RAYS])
    for candidate in range(_RAYS, len(angles)):
        place = int(np.searchsorted(angles[rays], angles[candidate]))
        extended = np.insert(rays, place, candidate)
        gaps = _gaps(angles[extended])
        if min(gaps[place - 1], gaps[place]) > gaps.min():
            swapped = _without_a_ray(extended, gaps)
            if np.sum(_gaps(angles[swapped]) ** 2) < np.sum(_gaps(angles[rays]) ** 2) - 1e-9:
                rays = swapped
                if _balanced(_gaps(angles[rays])):
                    return rays
    return _without_a_ray(rays, _gaps(angles[rays]))


def balanced_supports(
    search: VisibleSearch, centers: Int[np.ndarray, " m"]
) -> Int[np.ndarray, "m 7"]:
    """Each centre and its six neighbours in order of angle, or five and then -1."""
    nodes = search.nodes
    if nodes.shape[1] != 2 or len(nodes) <= _RAYS:
        raise ValueError(
            f"`scheme` needs at least 7 nodes in 2-D, but `nodes` has shape {nodes.shape}. "
            "Leave `scheme` out."
        )
    # The search breaks all ties alike, which would tilt every support of a lattice the same way.
    count = min(_CANDIDATES + 1, len(nodes))
    near = closest(nodes, nodes[centers], count)[1][:, 1:]
    rows = np.flatnonzero(~search.nearest(centers, count)[1][:, -1])
    near[rows] = search.visible(centers[rows], count)[:, 1:]
    offsets = nodes[near] - nodes[centers, None]
    angles = np.arctan2(offsets[..., 1], offsets[..., 0])
    order = np.argsort(angles[:, :_RAYS])
    supports = np.c_[centers, np.take_along_axis(near, order, axis=1)]
    for row in np.flatnonzero(~_balanced(_gaps(np.take_along_axis(angles, order, axis=1)))):
        supports[row, 1:] = np.r_[near[row, _select(angles[row])], -1][:_RAYS]
    return supports
