"""Stencils that suit a domain. Where no exchange of nodes stops a growing mode, fewer are used."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Int

from ..checks.alarms import warn
from ..execution.threads import Places, map_in_parts
from .growth import growing
from .neighbors import Stencils, stencils_of
from .sight import Flags, Indices, Sight
from .supports import Chooser, Found, Request, Rule
from .taming import CLEARLY_TAME
from .unisolvence import comfortable_size, generic_degree

if TYPE_CHECKING:
    from .nodeset import NodeSet

# A row with a larger rating is given up. Flux rows get more room: in a corner they are one-sided,
# but few other rows lean on them.
_WILD, _WILD_FLUX = 5.0, 100.0
_ROUNDS = 8


class Selection(NamedTuple):
    """Row i uses the first sizes[i] of its `indices`. `blind` rows hold hidden nodes, and round
    `wild` rows a mode may grow."""

    indices: Indices
    sizes: Int[np.ndarray, " m"]
    blind: Flags
    wild: Flags

    def stencils(self, node_set: "NodeSet", nodes: np.ndarray) -> Stencils:
        """`nodes` are those of the node set, and any ghosts."""
        centers = self.indices[:, 0]
        normals = node_set.normals[centers] if node_set.surface else None
        arguments = nodes, nodes[centers], self.indices, node_set.precision
        return stencils_of(*arguments, sizes=self.sizes, normals=normals)

    def warn(self) -> None:
        if self.blind.any():
            warn(
                f"{self.blind.sum()} stencils reach across a slot, wall or hole, because too few "
                "nodes are in sight. Use a smaller `size` or more nodes."
            )
        if self.wild.any():
            warn(
                f"The Laplacian may have growing modes at {self.wild.sum()} nodes, first "
                f"{self.indices[self.wild, 0][:5].tolist()}, whichever neighbours they take. Space "
                "the nodes more evenly there, or lower `degree`."
            )


def _growing(found: Found) -> Flags:
    wild = found.ratings > _WILD_FLUX
    near = np.isin(found.indices[:, 0], found.indices[found.ratings > CLEARLY_TAME])
    if len(rows := np.flatnonzero(near & (found.ratings > 0) & ~wild)):
        weights, indices = found.weights[rows], found.indices[rows]
        trials = map_in_parts(lambda k: growing(weights[:, k[0]], indices), np.arange(2), 1)
        wild[rows] |= np.any(trials, axis=0)
    return wild


def _smaller_sizes(request: Request, dim: int) -> list[int]:
    degrees = range(max(request.degree, 2), generic_degree(dim, request.size))
    sizes = (comfortable_size(dim, degree) for degree in degrees)
    return [size for size in sizes if size < request.size - (dim > 1)]


def select(sight: Sight, centers: Places, unknown: Flags, request: Request) -> Selection:
    """Supports round the `centers`, which come first. Only rows of `unknown` nodes are tamed.

    Taming may leave some of the ghosts unused.
    """
    found = Chooser(sight, unknown, request).choose(centers)
    sizes, wild = np.full(len(centers), request.size), _growing(found)
    limits = np.where(sight.normals[centers].any(axis=1), _WILD_FLUX, _WILD)
    ladder = _smaller_sizes(request, sight.dim)

    def choose_again(rows: Places, size: int) -> None:
        new = Chooser(sight, unknown, request._replace(size=size)).choose(centers[rows])
        found.indices[rows], found.weights[rows], sizes[rows] = centers[rows, None], 0, size
        found.indices[rows, :size], found.weights[rows, :, :size] = new.indices, new.weights
        found.ratings[rows], found.blind[rows] = new.ratings, new.blind

    for _ in range(_ROUNDS + len(ladder) if request.rule is Rule.TAME else 0):
        # In a corner the Laplacian stays one-sided, ghost or not. The condition alone does better.
        freed = wild & (sight.own_ghost[centers] >= 0) & (sizes == request.size)
        freed[freed] = sight.at_corner(centers[freed])
        steps = np.where(
            (wild | found.blind | (found.ratings > limits)) & ~freed,
            np.searchsorted(ladder, sizes),
            0,
        )
        if not (steps.any() or freed.any()):
            break
        sight.own_ghost[centers[freed]] = -1
        if freed.any():
            choose_again(np.flatnonzero(freed), request.size)
        for step in np.unique(steps[steps > 0]):
            choose_again(np.flatnonzero(steps == step), ladder[step - 1])
        wild = _growing(found)
    return Selection(found.indices, sizes, found.blind, wild)
