"""What Galerkin's method takes from the geometry alone: sites, stencils, and chunks of cells."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ....domains.cells.regression import Regression
from ....domains.nodeset import NodeSet
from ....geometry.selection.search import Indices
from ....geometry.selection.supports import SelectionRule, StencilRequest
from ....geometry.unisolvence import generic_degree, polynomial_count
from ....kernels.anisotropy import is_anisotropic
from ....kernels.base import as_kernel
from ....runtime.resources import one_blas_thread
from ....runtime.threads import Places, map_in_parts
from ...terms.problem import LocalBasis
from .cell_map import CellMap
from .rule import cell_rule
from .simplices import Simplices
from .supports import Stars, choose_supports, ladder_for

_SIZES = {1: 7, 2: 25, 3: 27}
# By dimension, the cells of one chunk, whose arrays then about fit a core's cache.
_CHUNK = {1: 256, 2: 96, 3: 24}
# The layouts that are kept for one domain, for a search in ε or a loop in time.
_KEPT = 4


class Chunks(NamedTuple):
    """Cells in chunks of equal size, on two leading axes. Those that fill up have the sign 0.

    `corners` are places in the chunk's `owners`, which are sites. `columns` are the sites that a
    cell's functions depend on, and `nodes` those of a whole chunk; both end in the number of sites.
    Cells at a boundary or an interface have `outer`, as in `Simplices`, and if there is any
    interface, `partners`: the `corners` of each face as its other side has them.
    """

    cells: Int[np.ndarray, "chunks cells"]
    signs: Float[np.ndarray, "chunks cells"]
    corners: Int[np.ndarray, "chunks cells corners"]
    columns: Int[np.ndarray, "chunks cells columns"]
    owners: Int[np.ndarray, "chunks owners"]
    nodes: Int[np.ndarray, "chunks nodes"]
    outer: Int[np.ndarray, "chunks cells corners"] | None
    partners: Int[np.ndarray, "chunks cells corners dim"] | None


def _graph(rows: Indices, count: int) -> Any:
    """The sparse matrix that marks the entries of each row."""
    starts = rows.shape[1] * np.arange(len(rows) + 1)
    return scipy.sparse.csr_array(
        (np.ones(rows.size, bool), rows.ravel(), starts), (len(rows), count)
    )


def _padded(graph: Any, spare: int = 0) -> Indices:
    """The inverse of `_graph`. Short rows end in the number of columns."""
    graph.sort_indices()
    lengths = np.diff(graph.indptr)
    filled = np.arange(lengths.max() + spare) < lengths[:, None]
    rows = np.full(filled.shape, graph.shape[1], np.int32)
    rows[filled] = graph.indices
    return rows


class SiteLayout:
    """A site is a node as one material sees it, and has a stencil within that material.

    Site i is node i, and the further sites of interfaces follow. `sites` has each cell's. Row i of
    `pattern` lists the sites that share a cell's functions with site i, like a chunk's `columns`.
    """

    def __init__(self, simplices: Simplices, materials: Places, request: StencilRequest):
        self.simplices, self.request, dim = simplices, request, simplices.nodes.shape[1]
        keys = simplices.corners * (materials.max() + 1) + materials[:, None]
        nodes, sites = np.unique(keys, return_inverse=True)
        nodes //= materials.max() + 1
        order = np.argsort(np.diff(nodes, prepend=-1) == 0, kind="stable")
        self.nodes, self.sites = nodes[order], np.argsort(order)[sites.reshape(keys.shape)]
        self.materials = materials
        self.count, self.ladder = len(nodes), ladder_for(request, dim)
        self.stars = Stars.of(simplices.nodes[self.nodes], self.sites)
        with one_blas_thread():
            indices, self.sizes = choose_supports(self.stars, simplices.walls, self.ladder)
        self.indices = np.where(
            np.arange(request.size) < self.sizes[:, None], indices, indices[:, :1]
        )

        # The rule is exact for the polynomials that the stencils reproduce.
        exact = request.degree + 1 if request.spline else generic_degree(dim, request.size + 1) - 1
        self.degree = max(exact - 1, 2)
        self.rule = cell_rule(dim, self.degree)
        self.map = CellMap(simplices, self.rule)

        others, own = simplices.twins // (dim + 1), np.arange(len(materials))[:, None]
        periodic = simplices.twins != simplices.inner_twins
        self.across = np.where((materials[others] != materials[own]) | periodic, others, own)
        self._arrange(self.across != own)

    def _arrange(self, is_interface: np.ndarray) -> None:
        simplices, (cells, corners) = self.simplices, self.sites.shape
        face_corners = np.array([np.delete(np.arange(corners), k) for k in range(corners)])
        twins = np.where(
            is_interface, simplices.twins, np.arange(self.sites.size).reshape(cells, -1)
        )
        partners = self.sites[twins[..., None] // corners, face_corners[twins % corners]]
        incidence = _graph(np.c_[self.sites, partners.reshape(cells, -1)], self.count)
        reach = incidence @ _graph(self.indices, self.count)
        self.pattern = _padded((reach.T @ reach).tocsr())
        at_rim = (is_interface | (simplices.outer < len(simplices.faces))).any(axis=1)

        def chunked(some: Places, rim: bool) -> Chunks:
            centers = simplices.nodes[simplices.corners[some]].mean(axis=1)
            some, count = some[scipy.spatial.KDTree(centers).indices], len(some)
            chunks = math.ceil(count / _CHUNK[corners - 1])
            places = np.arange(chunks * math.ceil(count / chunks)).reshape(chunks, -1)
            own = some[np.minimum(places, count - 1)]
            members = _graph(own, cells)
            owners = _padded(members @ incidence)

            def local(sites: np.ndarray) -> np.ndarray:
                return np.array([*map(np.searchsorted, owners, sites[own])], np.int32)

            return Chunks(
                own,
                simplices.signs[own] * (places < count),
                local(self.sites),
                _padded(reach[own.ravel()]).reshape(*own.shape, -1),
                np.minimum(owners, self.count - 1),
                _padded(members @ reach, spare=1),
                simplices.outer[own] if rim else None,
                local(partners) if rim and is_interface.any() else None,
            )

        inside = np.flatnonzero(~at_rim)
        # The last group is the rim.
        self.groups = [chunked(inside, False)] if len(inside) else []
        self.groups.append(chunked(np.flatnonzero(at_rim), True))

    @cached_property
    def facet_cells(self) -> Places:
        """For each facet of the boundary, the place of its cell in the flattened rim."""
        cells = self.groups[-1].cells.ravel()
        distinct, firsts = np.unique(cells, return_index=True)
        return firsts[np.searchsorted(distinct, self.simplices.faces // self.sites.shape[1])]

    @cached_property
    def roughness(self) -> Float[np.ndarray, "sites size"]:
        """Weights of unit length for a site's value less the polynomial that fits its stencil."""
        size, dim = self.request.size, self.stars.x.shape[1]

        def weights(sites: Places) -> np.ndarray:
            y = self.stars.offsets(sites, self.indices[sites])
            counted = 1.0 * (np.arange(size) < self.sizes[sites, None])
            fit = Regression.of(y, counted, generic_degree(dim, 2 * size // 3 + 1) - 1, 1.4)
            rough = np.eye(size)[0] - fit.values(y[:, :1])[:, 0]
            return rough / np.maximum(np.linalg.norm(rough, axis=1, keepdims=True), 1e-3)

        return np.concatenate(map_in_parts(weights, np.arange(self.count), 512))


def request_for(node_set: NodeSet, basis: LocalBasis, size: int) -> StencilRequest:
    (count, dim), request = node_set.nodes.shape, basis.request(node_set, size, _SIZES)
    if not is_anisotropic(basis.kernel):
        as_kernel(basis.kernel, dim, count)
    if request.size < (least := polynomial_count(dim, max(request.degree, 1))) and size is not None:
        raise ValueError(f"Too few nodes: `size` is {size}, but the polynomials need {least}.")
    return request._replace(rule=SelectionRule.INDEPENDENT)


def layout_of(simplices: Simplices, materials: Places, request: StencilRequest) -> SiteLayout:
    kept, key = simplices.layouts, (materials.tobytes(), request)
    kept[key] = kept.pop(key, None) or SiteLayout(simplices, materials, request)
    if len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return kept[key]
