"""Ghost nodes, with which both the equation and a derivative condition hold at a boundary node."""

import numpy as np

from ....domains.nodeset import NodeSet
from ....geometry.search import closest
from ....geometry.selection.search import Ghosts, VisibleSearch
from ....runtime.arrays import Mask


def own_ghosts(node_set: NodeSet, flux: Mask) -> Ghosts:
    """One for each node of `flux`, in its stencil alone, so that its row is stabilised alone."""
    nodes, owners = node_set.nodes, np.flatnonzero(flux)
    if len(owners) == 0 or len(nodes) < 3:
        return Ghosts(owners[:0], nodes[:0], False)
    h = np.linalg.norm(
        nodes[VisibleSearch(node_set).visible(owners, 2)[:, 1]] - nodes[owners], axis=1
    )
    return Ghosts(owners, 0.6 * h[:, None] * node_set.normals[owners], False)


def shared_ghosts(node_set: NodeSet, flux: Mask) -> Ghosts:
    """A layer like the nodes. A ghost that would crowd another node, as in a notch, is left out."""
    nodes, owners = node_set.nodes, np.flatnonzero(flux)
    if len(owners) == 0 or len(nodes) < 3:
        return Ghosts(owners[:0], nodes[:0], True)
    h = closest(nodes, nodes[owners], 3)[0][:, 1:].mean(axis=1)
    offsets = 0.8 * h[:, None] * node_set.normals[owners]
    places = nodes[owners] + offsets
    distances, other = closest(places, places, 2)
    crowded = (distances[:, 1] < 0.4 * h) & (
        (other[:, 1] < np.arange(len(h))) | (distances[:, 1] == 0)
    )
    keep = ~crowded & (closest(nodes, places)[0] > 0.4 * h)
    return Ghosts(owners[keep], offsets[keep], True)
