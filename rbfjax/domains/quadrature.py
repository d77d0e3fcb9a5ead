"""Quadrature weights at the nodes: local polynomial fits, integrated over curved cells."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..geometry.neighbors import MAX_STENCIL_SIZE
from ..geometry.selection.search import VisibleSearch
from ..geometry.selection.select import select
from ..geometry.selection.supports import SelectionRule, StencilRequest
from ..geometry.unisolvence import polynomial_count, polynomial_counts, vandermonde
from ..runtime.arrays import AnyArray, ArrayLike, as_jax, namespace, summed
from ..runtime.inputs import as_integer, as_moved
from ..runtime.placement import following_inputs
from ..runtime.programs import numpy_or_jit
from ..runtime.threads import Places, map_in_parts
from .cells.region import Region
from .cells.regression import Regression
from .cells.simplex import determinant, edges, gauss_rule
from .facets import Cells
from .nodeset import NodeSet, as_node_set

_DEGREES = {1: 5, 2: 6, 3: 4}
# The most that Σ |w| may be, next to the volume round a node. Thin layers of nodes would exceed it.
_AMPLIFICATION = 15
# The nodes that one thread fits at a time.
_NODES = 256


class _Pieces(NamedTuple):
    """Points and their weights. Each piece is integrated by the fit at one node, its `owner`."""

    owners: Places
    points: Float[np.ndarray, "pieces points dim"]
    weights: Float[np.ndarray, "pieces points"]


def _by_run(simplices: Cells, count: int) -> list[Places]:
    """For each run of `_NODES` nodes, the entries of the simplices that are among them."""
    order = np.argsort(runs := simplices.ravel() // _NODES, kind="stable")
    return np.split(order, np.searchsorted(runs[order], np.arange(1, -(-count // _NODES))))


def _in_domain(node_set: NodeSet, degree: int, x: AnyArray) -> AnyArray:
    """Every cell, and the sliver between a flat facet and its curved one, is shared out equally
    among its corners."""
    nodes, region = node_set.nodes, Region.of(node_set)
    (count, dim), cells, boundary = nodes.shape, region.triangulation.cells, region.boundary
    size = min(2 * polynomial_count(dim, degree), count, MAX_STENCIL_SIZE)
    request, rule = StencilRequest(size, degree, SelectionRule.NEAREST), gauss_rule(dim, degree)
    supports = select(
        VisibleSearch(node_set), np.arange(count), np.ones(count, bool), request
    ).indices
    heights = gauss_rule(1, 3)
    slivers = [
        (boundary.points(t), w * (boundary.areas(t) * boundary.lift).sum(axis=2))
        for t, w in zip(heights.points[:, 1], heights.weights, strict=True)
    ]
    of_cells, of_facets = _by_run(cells, count), _by_run(boundary.facets, count)

    def pieces(run: int) -> Iterator[_Pieces]:
        corners = nodes[cells[of_cells[run] // (dim + 1)]]
        volumes = determinant(edges(corners))[:, None] * rule.weights / (dim + 1)
        yield _Pieces(cells.ravel()[of_cells[run]], rule.points @ corners, volumes)
        owners, rows = boundary.facets.ravel()[of_facets[run]], of_facets[run] // dim
        for points, volumes in slivers:
            yield _Pieces(owners, points[rows], volumes[rows] / dim)

    def integrated(some: Places) -> tuple[np.ndarray, np.ndarray]:
        offsets = nodes[supports[some]] - nodes[some, None]
        fit = Regression.of(offsets, _nearness(offsets), degree, 1.4)
        moments = np.zeros(fit.transform.shape[:2])
        for owners, points, weights in pieces(some[0] // _NODES):
            own = owners - some[0]
            local = (points - nodes[owners, None] - fit.center[own]) @ fit.frame[own]
            np.add.at(moments, own, (weights[:, None] @ vandermonde(local, degree))[:, 0])
        moments = (moments[:, None] @ fit.transform).mT
        fit = fit._replace(projector=fit.projector * _tame(moments * fit.projector, dim, degree))
        slopes = offsets[:, :0] if x is nodes else fit.slopes(0 * offsets[:, :1])[:, :, 0]
        return (moments * fit.projector).sum(axis=1), slopes

    found = map_in_parts(integrated, np.arange(count), _NODES)
    shares, slopes = map(np.concatenate, zip(*found, strict=True))
    weights = summed(shares, supports, count)
    return weights if x is nodes else _stretched(weights, slopes, supports, x - nodes)


def _tame(terms: Float[np.ndarray, "m terms k"], dim: int, degree: int) -> np.ndarray:
    """Which terms of the weights to keep: those to the highest degree that leaves them small."""
    counts = polynomial_counts(dim, degree)
    sizes = abs(terms.cumsum(axis=1)[:, counts - 1]).sum(axis=2)
    kept = np.where(sizes <= _AMPLIFICATION * sizes[:, :1], counts, 1).max(axis=1)
    return (np.arange(counts[-1]) < kept[:, None])[..., None]


def _nearness(offsets: np.ndarray) -> np.ndarray:
    """Weights that fall with the distance, in a frame in which the nodes are as wide as long."""
    squares = (offsets * np.linalg.pinv(offsets).mT).sum(axis=2)
    return (1 + 4 * squares / squares.mean(axis=1, keepdims=True)) ** -4.0


@numpy_or_jit
def _stretched(weights: AnyArray, slopes: AnyArray, supports: AnyArray, shifts: AnyArray) -> Any:
    """∫ over the moved domain is ∫ f det(I + ∇shift) over the old one."""
    gradient = namespace(shifts).matmul(slopes, shifts[supports])
    return weights * determinant(np.eye(shifts.shape[1]) + gradient)


def _on_boundary(node_set: NodeSet, names: Sequence[str], x: AnyArray) -> AnyArray:
    region, masks = Region.of(node_set), node_set.groups | node_set.parts
    shares, mask = np.ones(len(region.boundary.facets)), None
    if not node_set.surface:
        shares = np.minimum(sum(region.shares(name, masks[name]) for name in names), 1)
        mask = np.any([masks[name] for name in names], axis=0)
    if not shares.any():
        raise ValueError(f"`part` names {list(names)}, with no facet of the boundary. Name a part.")
    trace, rows, xp = region.boundary.trace(mask), np.flatnonzero(shares), namespace(x)
    sizes = xp.linalg.norm(region.curved(x)[1][rows], axis=2) * shares[rows, None]
    return summed(xp.einsum("fq,fqk->fk", sizes, trace.values[rows]), trace.nodes[rows], len(x))


@following_inputs
def quadrature(
    node_set: NodeSet,
    part: str | Sequence[str] | None = None,
    *,
    degree: int | None = None,
    positions: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """Weights w for which w @ u is the integral of u over the domain, or over a closed surface.

    The boundary is a smooth curve or surface through its nodes, but for corners and edges.

    Args:
        part: the name of a part of the boundary, or a list of them, to integrate over instead.
            The weights are 0 at all other nodes.
        degree: that of the local polynomials in the domain. The default is 5, 6 and 4 in 1-D, 2-D
            and 3-D. A low one suits rough integrands, and gives more even weights.
        positions: (n, dim) nodes, moved smoothly from those of `node_set`, to take gradients in.

    Example:
        area = rj.quadrature(node_set).sum()
        mean_on_left = jnp.average(values, weights=rj.quadrature(node_set, "left"))
    """
    x = as_moved("positions", positions, as_node_set(node_set).nodes)
    if part is None and not node_set.surface:
        chosen = _DEGREES[x.shape[1]] if degree is None else as_integer("degree", degree, 0, 10)
        return as_jax(_in_domain(node_set, chosen, x))
    if degree is not None:
        raise ValueError("`degree` is for a domain, and not for its boundary. Leave it out.")
    names = [] if part is None else [part] if isinstance(part, str) else list(part)
    known = list(node_set.parts | node_set.groups)
    if any(name not in known for name in names) or (part is not None and not names):
        raise ValueError(f"`part` is {part!r}, but the parts are {known}. Name one or more.")
    return as_jax(_on_boundary(node_set, names, x))
