"""Where oversampled least squares imposes its equations, and how it weighs them.

Each stencil's interpolant must satisfy the equation at its centre and at some of its other nodes,
so every datum is needed at nodes only.
"""

import numpy as np
from jaxtyping import Float

from ....domains.nodeset import NodeSet
from ....geometry.search import closest
from ....geometry.selection.search import Indices
from ....geometry.selection.walls import Walls
from ....runtime.arrays import Mask

# The normal equations' condition number is about the fourth power of the domain's width in
# spacings. Beyond this many, collocation is the safer default.
_MOST_SPACINGS = 500
# On a grid at least this share of the nodes have a neighbour opposite their nearest one.
_GRID = 0.9


def _walls(node_set: NodeSet) -> Walls:
    return Walls.of(node_set.nodes, node_set.on_boundary, node_set.normals)


def sites_of(supports: Indices, usable: Mask, count: int) -> Indices:
    """Each stencil's centre, then its nearest `usable` nodes, or the centre again if too few."""
    others = usable[supports] & (supports != supports[:, :1])
    order = np.argsort(~others, axis=1, kind="stable")[:, : count - 1]
    sites = np.take_along_axis(np.where(others, supports, supports[:, :1]), order, axis=1)
    return np.c_[supports[:, 0], sites]


def corner_weights(node_set: NodeSet, dirichlet: Mask) -> Float[np.ndarray, " n"]:
    """For each node about its distance to where the solution may be singular, at most 1.

    Such places are corners, and changes of the condition's kind. Plain least squares does not
    converge there: it finds the best solution with square-integrable second derivatives.
    """
    nodes, walls = node_set.nodes, _walls(node_set)
    boundary, dim = nodes[node_set.on_boundary], nodes.shape[1]
    if dim == 1 or min(len(boundary), len(walls.centers)) < 2 * dim:
        return np.ones(len(nodes))
    distances, near = closest(boundary, walls.centers, 2 * dim - 1)
    kinds = dirichlet[node_set.on_boundary][near]
    singular = walls.corners()[0] | (kinds != kinds[:, :1]).any(axis=1)
    if not singular.any():
        return np.ones(len(nodes))
    gap, which = closest(walls.centers[singular], nodes)
    weights = gap + distances[singular, -1][which]
    return weights / weights.max()


def gains_from_oversampling(node_set: NodeSet) -> bool:
    """Oversampling pays in 2-D, unless a corner points into the domain, or the nodes form a grid,
    whose symmetry gives collocation a higher order."""
    nodes, inner = node_set.nodes, node_set.nodes[~node_set.on_boundary]
    if nodes.shape[1] != 2 or not 8 < len(inner) < len(nodes):
        return False
    distances, near = closest(nodes, inner, 9)
    directions = (nodes[near] - inner[:, None])[:, 1:] / distances[:, 1:, None]
    in_line = (abs(directions + directions[:, :1]).max(axis=2) < 1e-6).any(axis=1)
    spacings = np.ptp(nodes, axis=0).max() / distances[:, 1].min()
    return bool(
        in_line.mean() < _GRID
        and spacings <= _MOST_SPACINGS
        and not _walls(node_set).corners()[1].any()
    )
