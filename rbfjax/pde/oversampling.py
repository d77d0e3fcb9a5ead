"""Where oversampled least squares imposes its equations, and how it weighs them.

Each stencil's interpolant must satisfy the equation at its centre and at some of its other nodes,
so every datum is needed at nodes only.
"""

import numpy as np
from jaxtyping import Float

from ..geometry.nodeset import Mask, NodeSet
from ..geometry.search import closest
from ..geometry.sight import Indices

# The boundary has a corner where the normals of neighbours have a smaller scalar product.
_CORNER = 0.85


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
    nodes, boundary, dim = (
        node_set.nodes,
        np.flatnonzero(node_set.on_boundary),
        node_set.nodes.shape[1],
    )
    if dim == 1 or len(boundary) < 2 * dim:
        return np.ones(len(nodes))
    distances, near = closest(nodes[boundary], nodes[boundary], 2 * dim - 1)
    normals, kinds = node_set.normals[boundary], dirichlet[boundary]
    turned = np.einsum("mkd,md->mk", normals[near], normals) < _CORNER
    singular = (turned | (kinds[near] != kinds[:, None])).any(axis=1)
    if not singular.any():
        return np.ones(len(nodes))
    gap, which = closest(nodes[boundary[singular]], nodes)
    weights = gap + distances[singular, -1][which]
    return weights / weights.max()
