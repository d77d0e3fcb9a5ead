"""Stencils from nearest neighbours."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..runtime.arrays import (
    AnyArray,
    ArrayLike,
    HostNodes,
    Input,
    Nodes,
    Point,
    Points,
    as_jax,
    brief,
    dot,
    in_jax,
    is_traced,
)
from ..runtime.inputs import (
    as_array,
    as_integer,
    as_nodes,
    as_points,
    precision_of,
    require_distinct,
)
from ..runtime.pickles import Storable
from ..runtime.placement import following_inputs
from .search import Tree
from .sharing import Groups, shared_supports
from .subspace import frames_of
from .unisolvence import needed_degree

# Beyond so many nodes no expansion keeps its digits, and a global fit is the tool.
MAX_STENCIL_SIZE = 500
# So many stencils set the degree of expansion. A row that needs more is tried again.
_SAMPLED_STENCILS = 8


class Stencils(Storable):
    """Row i of `indices` lists the nodes of the stencil at points[i], nearest first
    unless they are shared.

    A pytree. `nodes` and `points` take gradients; `with_nodes` moves them under `jit` or `grad`.
    """

    nodes: Nodes
    points: Points
    indices: Int[Array, "m size"]
    # The highest degree of expansion that a sample of the stencils needs.
    needed_degree: int = eqx.field(static=True)
    precision: float = eqx.field(static=True)
    # The period of each axis, 0 for none.
    period: Point | None = None
    # If some rows use only their first nodes: each size that occurs, and the rows that have it.
    sizes: tuple[int, ...] = eqx.field(static=True, default=())
    rows_by_size: tuple[Int[Array, " rows"], ...] = ()
    # If rows share their supports: those of each group, padded with repeats.
    groups: Int[Array, "groups share"] | None = None
    # On a surface, the normal at each point. The stencil then lies in the plane across it.
    normals: Points | None = None

    def __repr__(self) -> str:
        return f"Stencils(indices={brief(self.indices)}, nodes={brief(self.nodes)})"

    def _nearest(self) -> Int[Array, " m"]:
        if self.groups is None:
            return self.indices[:, 0]
        x, points = self.nodes[self.indices], self.points[:, None]
        offsets = (x if self.period is None else nearest_images(x, points, self.period)) - points
        return self.indices[jnp.arange(len(x)), dot(offsets, offsets).argmin(axis=1)]

    def with_nodes(self, nodes: ArrayLike, *, at: ArrayLike | None = None) -> "Stencils":
        """The same neighbours on moved nodes.

        The points move to `at`. By default each moves with the nearest node of its stencil.
        """
        nodes = jnp.asarray(as_nodes("nodes", nodes))
        if nodes.shape != self.nodes.shape:
            raise ValueError(f"`nodes` has shape {nodes.shape}, but must be {self.nodes.shape}.")
        if at is None:
            nearest = self._nearest()
            at = nodes[nearest] + (self.points - self.nodes[nearest])
        points = jnp.asarray(as_points("at", at, nodes.shape[1]))
        if points.shape != self.points.shape:
            raise ValueError(f"`at` has shape {points.shape}, but must be {self.points.shape}.")
        return eqx.tree_at(lambda s: (s.nodes, s.points), self, (nodes, points))


def concrete_nodes(nodes: ArrayLike) -> HostNodes:
    """Distinct nodes whose values are known."""
    if is_traced(nodes):
        raise TypeError(
            "`nodes` is traced, but the neighbour search runs on the host. Call rj.nearest outside "
            "jit and grad, and move the nodes inside with stencils.with_nodes(nodes)."
        )
    nodes = np.asarray(as_nodes("nodes", nodes))
    require_distinct("nodes", nodes)
    return nodes


def nearest_images(nodes: AnyArray, point: AnyArray, period: AnyArray) -> Input:
    """The periodic copies of the nodes that are nearest to the point."""
    return nodes - period * ((nodes - point) / (period + (period == 0))).round()


def checked_size(size: int, count: int) -> int:
    size = as_integer("size", size, 1, MAX_STENCIL_SIZE)
    if size > count:
        raise ValueError(
            f"Too few nodes: `size` is {size}, but `nodes` has {count} rows. "
            "Use a smaller `size` or more nodes."
        )
    return size


def _as_period(period: ArrayLike, nodes: HostNodes) -> np.ndarray:
    period, dim = np.asarray(as_array("period", period)), nodes.shape[1]
    if period.shape not in ((), (dim,)) or (period < 0).any():
        raise ValueError(f"`period` is {period}. Pass a length, or {dim} of them with 0 for none.")
    if ((period > 0) & (np.ptp(nodes, axis=0) >= period * (1 - 1e-12))).any():
        raise ValueError(
            "`nodes` spans a whole `period`, so that its two ends are duplicates. Leave one end "
            "out, as numpy.linspace does with endpoint=False."
        )
    return np.broadcast_to(period, dim)


@following_inputs
def nearest(
    nodes: ArrayLike,
    size: int,
    *,
    at: ArrayLike | None = None,
    period: ArrayLike | None = None,
    share: int = 1,
) -> Stencils:
    """Stencils of the `size` nearest nodes, at every node or at the (m, dim) points `at`.

    Runs on the host, on all cores, and needs concrete values.

    Args:
        period: makes the search and the stencils periodic: one length, or one per axis with 0 for
            an axis that is not.
        share: up to so many neighbouring points use the nodes that are nearest to their centre, and
            one factorisation if `eps` is a scalar. That is quicker, and less accurate.

    Example:
        stencils = rj.nearest(nodes, 25, at=[(0.5, 0.5)])
    """
    precision = precision_of(nodes)
    nodes = concrete_nodes(nodes)
    size, share = checked_size(size, len(nodes)), as_integer("share", share, 1, MAX_STENCIL_SIZE)
    if is_traced(at):
        raise TypeError("`at` is traced. Search first, then use stencils.with_nodes(nodes, at=at).")
    points = nodes if at is None else np.asarray(as_points("at", at, nodes.shape[1]))
    period = None if period is None else _as_period(period, nodes)
    tree = Tree(nodes, period)
    if min(share, len(points)) < 2:
        return stencils_of(nodes, points, tree.nearest(points, size), precision, period)
    indices, groups = shared_supports(tree, points, size, min(share, len(points)), period)
    return stencils_of(nodes, points, indices, precision, period, groups=groups)


def stencils_of(
    nodes: HostNodes,
    points: np.ndarray,
    indices: Int[np.ndarray, "m size"],
    precision: float,
    period: np.ndarray | None = None,
    sizes: Int[np.ndarray, " m"] | None = None,
    groups: Groups | None = None,
    normals: np.ndarray | None = None,
) -> Stencils:
    """The result may share the memory of `indices` and `groups`."""
    ragged = sizes is not None and (sizes < indices.shape[1]).any()
    distinct = tuple(np.unique(sizes).tolist()) if sizes is not None and ragged else ()
    by_size = tuple(np.flatnonzero(sizes == size) for size in distinct)
    needed, radius = 0, 0.0
    for row in np.linspace(0, len(points) - 1, min(len(points), _SAMPLED_STENCILS), dtype=int):
        x = nodes[indices[row, : None if sizes is None else sizes[row]]]
        if normals is not None:
            x = (x - points[row]) @ frames_of(normals[[row]])[0, :, :2]
            radius = max(radius, abs(x).max())
        needed = max(
            needed, needed_degree(x if period is None else nearest_images(x, points[row], period))
        )
    if radius:  # Next to coordinates in the planes, the rounding is larger.
        precision *= max(float(abs(nodes).max() / radius), 1)
    with jax.ensure_compile_time_eval():  # Inside a `jit` too, the stencils stay concrete.
        x, lengths, across = jax.tree.map(as_jax, (nodes, period, normals))
        at = x if points is nodes else as_jax(points)
        rows, by_size, shared = in_jax((indices, by_size, groups))
    return Stencils(x, at, rows, needed, precision, lengths, distinct, by_size, shared, across)
