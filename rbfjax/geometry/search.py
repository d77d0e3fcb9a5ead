"""Nearest-neighbour queries on the host."""

from typing import Any

import scipy

from ..arrays import HostNodes


def closest(nodes: HostNodes, points: HostNodes, count: int = 1) -> tuple[Any, Any]:
    """Distances to and rows of the nearest nodes: (m,) arrays for one, (m, count) for more."""
    return scipy.spatial.KDTree(nodes, balanced_tree=False).query(points, count, workers=-1)
