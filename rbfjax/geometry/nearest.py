"""Stencils from nearest neighbours."""

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from ..runtime.arrays import (
    ArrayLike,
    HostNodes,
    Nodes,
    Point,
    Points,
    detached,
    is_traced,
    on_host,
)
from ..runtime.inputs import as_integer, precision_of
from ..runtime.placement import following_inputs
from ..runtime.programs import program
from ..runtime.sharding import DeviceLayout, over_devices
from .neighbors import (
    MAX_STENCIL_SIZE,
    Stencils,
    as_period,
    batch_of,
    checked_size,
    nearest_images,
    nodes_and_points,
    stencils_in_jax,
)
from .search import Tree, nearest_in_program
from .sharing import shared_supports

# Periodic images that differ by less than this share of the period are equal.
_SAME_IMAGE = 1e-12


def _require_distinct_images(tree: Tree, nodes: HostNodes, period: np.ndarray) -> None:
    spans = (period > 0) & (np.ptp(nodes, axis=0) >= period * (1 - _SAME_IMAGE))
    if not spans.any():
        return
    pairs = tree.nearest(nodes, 2)
    first, second = nodes[pairs.T]
    images = nearest_images(second, first, period)
    equal = (abs(images - first) <= _SAME_IMAGE * period.max()).all(axis=1)
    if (twins := pairs[equal & (images != second).any(axis=1)]).size:
        raise ValueError(
            f"`nodes` spans a whole `period`, so that rows {twins[0].tolist()} are duplicates. "
            "Leave one end out, as numpy.linspace does with endpoint=False."
        )


@program
def _nearest_on_devices(
    mesh: Mesh, nodes: Nodes, points: Points, size: int, period: Point | None
) -> Int[Array, "m size"]:
    """Each device has all the nodes, and searches for its own points."""

    def own_rows(points: Points, common: tuple[Nodes, Point | None]) -> Int[Array, "m size"]:
        return nearest_in_program(common[0], points, size, common[1])

    return over_devices(own_rows, mesh)(points, (nodes, period))


@following_inputs
def nearest(
    nodes: ArrayLike,
    size: int,
    *,
    at: ArrayLike | None = None,
    period: ArrayLike | None = None,
    share: int = 1,
    mesh: Mesh | None = None,
) -> Stencils:
    """Stencils of the `size` nearest nodes, nearest first, at every node or at the points `at`.

    It works under `jit`, `vmap`, `scan` and `grad`. Traced arrays are searched on their own device,
    with the same result. Gradients pass to the nodes and points, and the neighbours stay as found.

    Args:
        period: makes the search and the stencils periodic: one length, or one per axis with 0 for
            an axis that is not. The nodes need not lie within one period.
        share: up to so many neighbouring points use the nodes that are nearest to their centre, and
            one factorisation if `eps` is a scalar. That is quicker, and less accurate. It needs
            concrete arrays.
        mesh: devices over which to split the rows. Each searches for its own, and `rj.discretize`
            solves them there. Copies of the last row pad `points` and `indices` to an even split.

    Example:
        stencils = rj.nearest(nodes, 25, at=[(0.5, 0.5)])
    """
    (x, points), precision = nodes_and_points(nodes, at), precision_of(nodes)
    size, share = checked_size(size, len(x)), as_integer("share", share, 1, MAX_STENCIL_SIZE)
    period, layout = as_period(period, x), DeviceLayout.of(mesh, len(points))
    # Under `grad` alone the values are known.
    known, known_at, lengths = on_host(detached((x, None if at is None else points, period)))
    in_program = layout is not None or is_traced(known, known_at, lengths)
    if in_program and share > 1:
        raise TypeError(
            "`share` groups the points on the host, but they are traced or have a `mesh`. Leave it "
            "out, or search outside jit and move the nodes with stencils.with_nodes(nodes)."
        )
    if layout:
        points = layout.split(points)
        indices = _nearest_on_devices(layout.mesh, known, detached(points), size, lengths)
        stencils = Stencils(x, points, indices, None, precision, period, layout=layout)  # pyright: ignore
        return stencils_in_jax(stencils)
    if in_program:
        return batch_of(
            x, points, nearest_in_program(known, known_at, size, lengths), precision, period
        )
    tree, targets = Tree(known, lengths), known if at is None else known_at
    if lengths is not None:
        _require_distinct_images(tree, known, lengths)
    if min(share, len(points)) < 2:
        return batch_of(x, points, tree.nearest(targets, size), precision, period)
    indices, groups = shared_supports(tree, targets, size, min(share, len(points)), lengths)
    return batch_of(x, points, indices, precision, period, groups)
