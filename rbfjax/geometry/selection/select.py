"""Stencils that suit a domain. Where no exchange of nodes stops a growing mode, fewer are used."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...runtime.alarms import warn
from ...runtime.threads import Places, map_in_parts
from ..neighbors import Stencils, stencils_of
from ..unisolvence import comfortable_size, generic_degree
from .exchange import CLEARLY_STABLE
from .growth import growing
from .search import BoundedNodes, Flags, Indices, VisibleSearch
from .supports import RatedSupports, SelectionRule, StencilRequest, SupportChooser

# A row with a larger rating is given up. Flux rows get more room: in a corner they are one-sided,
# but few other rows lean on them.
_UNSTABLE, _UNSTABLE_FLUX = 5.0, 100.0
# Changing a row may upset its neighbours, so the test is repeated, at most so often.
_ROUNDS = 8


class Selection(NamedTuple):
    """Row i uses the first sizes[i] of its `indices`.

    A row `crosses_boundary` if it holds hidden nodes, and is `unstable` if a mode may grow there.
    """

    indices: Indices
    sizes: Int[np.ndarray, " m"]
    crosses_boundary: Flags
    unstable: Flags

    def stencils(self, node_set: BoundedNodes, nodes: np.ndarray) -> Stencils:
        """`nodes` are those of the node set, and any ghosts."""
        centers = self.indices[:, 0]
        normals = node_set.normals[centers] if node_set.surface else None
        arguments = nodes, nodes[centers], self.indices, node_set.precision
        return stencils_of(*arguments, sizes=self.sizes, normals=normals)

    def warn(self) -> None:
        if self.crosses_boundary.any():
            warn(
                f"{self.crosses_boundary.sum()} stencils reach across a slot, wall or hole, "
                "because too few nodes lie on their own side. Use a smaller `size` or more nodes."
            )
        if self.unstable.any():
            warn(
                f"The Laplacian may have growing modes at {self.unstable.sum()} nodes, first "
                f"{self.indices[self.unstable, 0][:5].tolist()}, whichever neighbours they take. "
                "Space the nodes more evenly there, or lower `degree`."
            )


def _growing(found: RatedSupports) -> Flags:
    unstable = found.ratings > _UNSTABLE_FLUX
    near = np.isin(found.indices[:, 0], found.indices[found.ratings > CLEARLY_STABLE])
    if len(rows := np.flatnonzero(near & (found.ratings > 0) & ~unstable)):
        weights, indices = found.weights[rows], found.indices[rows]
        trials = map_in_parts(lambda k: growing(weights[:, k[0]], indices), np.arange(2), 1)
        unstable[rows] |= np.any(trials, axis=0)
    return unstable


def _smaller_sizes(request: StencilRequest, dim: int) -> list[int]:
    degrees = range(max(request.degree, 2), generic_degree(dim, request.size))
    sizes = (comfortable_size(dim, degree) for degree in degrees)
    return [size for size in sizes if size < request.size - (dim > 1)]


def select(
    search: VisibleSearch, centers: Places, unknown: Flags, request: StencilRequest
) -> Selection:
    """Supports round the `centers`, which come first. Only rows of `unknown` nodes are stabilised.

    That may leave some of the ghosts unused.
    """
    found = SupportChooser(search, unknown, request).choose(centers)
    sizes, unstable = np.full(len(centers), request.size), _growing(found)
    limits = np.where(search.normals[centers].any(axis=1), _UNSTABLE_FLUX, _UNSTABLE)
    ladder = _smaller_sizes(request, search.dim)

    def choose_again(rows: Places, size: int) -> None:
        new = SupportChooser(search, unknown, request._replace(size=size)).choose(centers[rows])
        found.indices[rows], found.weights[rows], sizes[rows] = centers[rows, None], 0, size
        found.indices[rows, :size], found.weights[rows, :, :size] = new.indices, new.weights
        found.ratings[rows], found.crosses_boundary[rows] = new.ratings, new.crosses_boundary

    for _ in range(_ROUNDS + len(ladder) if request.rule is SelectionRule.STABLE else 0):
        # In a corner the Laplacian stays one-sided, ghost or not. The condition alone does better.
        freed = unstable & (search.own_ghost[centers] >= 0) & (sizes == request.size)
        freed[freed] = search.at_corner(centers[freed])
        steps = np.where(
            (unstable | found.crosses_boundary | (found.ratings > limits)) & ~freed,
            np.searchsorted(ladder, sizes),
            0,
        )
        if not (steps.any() or freed.any()):
            break
        search.own_ghost[centers[freed]] = -1
        if freed.any():
            choose_again(np.flatnonzero(freed), request.size)
        for step in np.unique(steps[steps > 0]):
            choose_again(np.flatnonzero(steps == step), ladder[step - 1])
        unstable = _growing(found)
    return Selection(found.indices, sizes, found.crosses_boundary, unstable)
