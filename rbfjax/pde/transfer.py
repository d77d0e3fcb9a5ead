"""Fields at other points of their domain."""

import contextlib

import numpy as np
from jaxtyping import Array, Float, Inexact

from ..domains.cells.simplex import determinant, edges, hat_gradients
from ..domains.nodeset import NodeSet, as_node_set
from ..geometry.search import closest
from ..kernels.smooth import Gaussian
from ..runtime.arrays import AnyArray, ArrayLike, HostNodes, as_jax, is_traced, namespace
from ..runtime.inputs import as_array, as_field, as_points
from ..runtime.placement import following_inputs
from ..runtime.programs import numpy_or_jit
from ..runtime.threads import Places, map_in_parts
from .schemes.galerkin.interpolants import monomials
from .schemes.galerkin.layout import SiteLayout, layout_of, request_for
from .schemes.galerkin.materials import materials_of, simplices_of
from .schemes.galerkin.simplices import Simplices
from .schemes.galerkin.space import Space
from .terms.problem import LocalBasis

# A point may lie outside the cells by this share of the nearest one's size, as on a curve.
_OUTSIDE = 0.25
# The cells that are searched first, and at most, and the points that a thread takes at a time.
_NEAREST, _MOST, _PART = 8, 4096, 2048


def _located(
    simplices: Simplices, points: HostNodes
) -> tuple[Places, Float[np.ndarray, "m corners"]]:
    """The cell of each point, and the hats of its corners there."""
    real = np.flatnonzero(simplices.signs)
    corners = simplices.nodes[simplices.corners[real]]
    gradients = hat_gradients(corners) / determinant(edges(corners))[:, None, None]
    centers, slopes = corners.mean(axis=1), np.linalg.norm(gradients, axis=2)
    sizes = np.ptp(corners, axis=1).max(axis=1)

    def hats(cells: Places, x: HostNodes) -> np.ndarray:
        return 1 / corners.shape[1] + (gradients[cells] @ (x - centers[cells])[..., None])[..., 0]

    cells, depths = np.zeros(len(points), int), np.full(len(points), -np.inf)
    left, count = np.arange(len(points)), _NEAREST
    while len(left) and count <= _MOST:
        for rows in np.array_split(left, 1 + len(left) * count // 2**20):
            near = closest(centers, points[rows], min(count, len(real)))[1].reshape(len(rows), -1)
            inside = (hats(near, points[rows, None]) / slopes[near]).min(axis=2)
            cells[rows], depths[rows] = (
                near[np.arange(len(rows)), inside.argmax(axis=1)],
                inside.max(axis=1),
            )
        left, count = np.flatnonzero(depths < -1e-9 * sizes[cells]), 8 * count
    if (outside := depths < -_OUTSIDE * sizes[cells]).any():
        raise ValueError(
            f"{outside.sum()} points of `to` lie outside `node_set`, the first at "
            f"{points[outside][0].tolist()}. Leave them out, or extrapolate with rj.interpolate."
        )
    shares = np.maximum(hats(cells, points), 0)
    return real[cells], shares / shares.sum(axis=1, keepdims=True)


def _layout(node_set: NodeSet) -> SiteLayout:
    """Regions that cover the domain count as materials, so a field may have a kink between them."""
    simplices = simplices_of(node_set, ())
    materials = np.zeros(len(simplices.corners), np.int32)
    with contextlib.suppress(ValueError):
        data = [("regions", dict.fromkeys(node_set.regions, 1.0))] * bool(node_set.regions)
        materials = materials_of(node_set, simplices, node_set.nodes, data)
    return layout_of(simplices, materials, request_for(node_set, LocalBasis(Gaussian(0.0)), None))  # pyright: ignore


@numpy_or_jit
def _combined(weights: AnyArray, indices: AnyArray, values: AnyArray) -> AnyArray:
    return namespace(values).einsum("mck,mck...->m...", weights, values[indices])


@following_inputs
def transfer(
    node_set: NodeSet, values: ArrayLike, to: NodeSet | ArrayLike
) -> Inexact[Array, "m ..."]:
    """Values at the nodes, with one row for each, at another node set or at (m, dim) points.

    It interpolates at the order of the solvers, and reaches across no hole, slot or boundary
    between regions. It is differentiable in the values.

    Example:
        at_center = rj.transfer(node_set, values, [(0.5, 0.5)])
    """
    count, dim = as_node_set(node_set).nodes.shape
    if node_set.surface or is_traced(to):
        raise ValueError(
            "rj.transfer takes no surface, and no traced points for `to`. Use rj.interpolate."
        )
    points = to.nodes if isinstance(to, NodeSet) else as_points("to", to, dim)
    field, layout = (
        as_field("values", as_array("values", values, complex_ok=True), count),
        _layout(node_set),
    )
    (cells, hats), (centers, frames, coefficients) = (
        _located(layout.simplices, points),
        Space.for_data(layout).interpolants,
    )
    sites = layout.sites[cells]

    def weights(rows: Places) -> AnyArray:
        own = sites[rows]
        y = (points[rows, None] - layout.stars.x[own] - centers[own])[:, :, None] @ frames[own]
        return (monomials(y, hats[rows, :, None], coefficients.shape[1]) * coefficients[own]).sum(
            axis=2
        )

    found = np.concatenate(map_in_parts(weights, np.arange(len(points)), _PART))
    return as_jax(_combined(found, layout.nodes[layout.indices[sites]], field))
