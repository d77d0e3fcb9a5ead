"""What a discretisation takes from the geometry alone: supports, ghosts and the order of rows."""

import hashlib
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ....domains.nodeset import NodeSet
from ....geometry.neighbors import Stencils
from ....geometry.selection.search import Flags, Ghosts, Indices
from ....geometry.selection.select import Selection, select
from ....geometry.selection.supports import SelectionRule, StencilRequest
from ....geometry.selection.tangent import search_for
from ....runtime.arrays import Mask
from ....runtime.threads import Places
from .ghosts import own_ghosts, shared_ghosts
from .oversampling import corner_weights, gains_from_oversampling, sites_of


class StencilLayout(NamedTuple):
    """Every node without a Dirichlet value has a stencil, which is evaluated at its `sites`.

    A row imposes the equation or the flux condition at one entry of the flattened sites. The first
    rows are those of collocation, in the order of the unknowns; oversampling appends the others.
    """

    ghosts: Ghosts
    selection: Selection
    stencils: Stencils
    sites: Indices
    entries: Places
    is_equation: Flags
    emphasis: Float[np.ndarray, " rows"]

    @property
    def row_nodes(self) -> Places:
        return self.sites.ravel()[self.entries]

    @property
    def indices(self) -> Indices:
        return self.selection.indices[self.entries // self.sites.shape[1]]


class _Geometry:
    """A node set and its Dirichlet nodes, compared by content."""

    def __init__(self, node_set: NodeSet, dirichlet: Mask):
        self.node_set, self.dirichlet = node_set, dirichlet
        arrays = node_set.nodes, node_set.normals, node_set.on_boundary, dirichlet
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
        self.key = node_set.nodes.shape, node_set.precision, node_set.surface, digest

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: Any) -> bool:
        return self.key == other.key


@lru_cache(8)
def _supports(
    geometry: _Geometry, request: StencilRequest, ghosts_of: StencilRequest | None
) -> tuple[Ghosts, Selection]:
    node_set, unknown = geometry.node_set, ~geometry.dirichlet
    if ghosts_of in (request, None):
        place = shared_ghosts if request.rule is SelectionRule.NEAREST else own_ghosts
        ghosts = place(node_set, node_set.on_boundary & unknown & (ghosts_of is not None))
    else:
        ghosts = _supports(geometry, ghosts_of, ghosts_of)[0]
    selection = select(search_for(node_set, ghosts), np.flatnonzero(unknown), unknown, request)
    if ghosts_of != request:
        return ghosts, selection
    count = len(unknown)
    used = np.isin(count + np.arange(len(ghosts.owners)), selection.indices)
    numbers = np.r_[np.arange(count), count + np.cumsum(used) - 1].astype(np.int32)
    ghosts = ghosts._replace(owners=ghosts.owners[used], offsets=ghosts.offsets[used])
    return ghosts, selection._replace(indices=numbers[selection.indices])


@lru_cache(8)
def _layout(
    geometry: _Geometry, request: StencilRequest, oversample: int, ghosts_of: StencilRequest | None
) -> StencilLayout:
    node_set, dirichlet = geometry.node_set, geometry.dirichlet
    ghosts, selection = _supports(geometry, request, ghosts_of)
    usable = np.pad(~dirichlet, (0, len(ghosts.owners)))
    sites = sites_of(selection.indices, usable, oversample)

    # The equation holds inside and at nodes with a ghost, where the flux has a row of its own.
    has_ghost = np.isin(sites, ghosts.owners)
    holds, entry = (
        has_ghost | ~node_set.on_boundary[sites],
        np.arange(sites.size).reshape(sites.shape),
    )
    entries, is_equation = [], []
    for k in range(sites.shape[1]):
        entries += [entry[:, k], entry[has_ghost[:, k], k]]
        is_equation += [holds[:, k], np.zeros(has_ghost[:, k].sum(), bool)]
    entries, is_equation = np.concatenate(entries), np.concatenate(is_equation)
    emphasis = np.ones(len(entries))
    if oversample > 1:
        emphasis = corner_weights(node_set, dirichlet)[sites.ravel()[entries]]
    stencils = selection.stencils(node_set, ghosts.appended_to(node_set.nodes))
    return StencilLayout(ghosts, selection, stencils, sites, entries, is_equation, emphasis)


@lru_cache(8)
def _suits_oversampling(geometry: _Geometry) -> bool:
    return gains_from_oversampling(geometry.node_set)


def suits_oversampling(node_set: NodeSet) -> bool:
    """`gains_from_oversampling`, which is kept like the layouts."""
    return _suits_oversampling(_Geometry(node_set, node_set.on_boundary))


def layout_of(
    node_set: NodeSet,
    dirichlet: Mask,
    request: StencilRequest,
    oversample: int,
    ghosts_of: StencilRequest | None,
) -> StencilLayout:
    """The latest layouts are kept, for a search in ε or a loop in time. The ghosts are those of the
    request `ghosts_of`, or none."""
    return _layout(_Geometry(node_set, dirichlet), request, oversample, ghosts_of)
