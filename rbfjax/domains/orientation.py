"""A check that the normals which a user gave point out of the domain."""

import numpy as np

from ..geometry.search import closest
from ..runtime.arrays import HostNodes, Mask

# A neighbour is clearly in front of a node, or behind it, from this sine on.
_CLEARLY = 0.5


def require_outward(nodes: HostNodes, on_boundary: Mask, normals: HostNodes, used: Mask) -> None:
    """A normal points inwards if an inner node lies in front of it, and no node behind it."""
    rows, count = np.flatnonzero(used & on_boundary), min(4 * nodes.shape[1] + 1, len(nodes))
    if len(rows) == 0 or count < 2:
        return
    distances, near = (x[:, 1:] for x in closest(nodes, nodes[rows], count))
    sines = ((nodes[near] - nodes[rows, None]) * normals[rows, None]).sum(axis=2) / distances
    ahead = ((sines > _CLEARLY) & ~on_boundary[near]).any(axis=1)
    if len(wrong := rows[ahead & ~(sines < -_CLEARLY).any(axis=1)]):
        raise ValueError(
            f"`normals` point into the domain at {len(wrong)} nodes, first at row {wrong[0]}, "
            f"{nodes[wrong[0]].round(6).tolist()}. They must point outwards, and so into any hole. "
            "Change their sign."
        )
