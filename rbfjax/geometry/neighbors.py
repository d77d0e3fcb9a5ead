"""Stencils from nearest neighbours."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy.spatial import KDTree

from ..numerics.arrays import HostNodes, Input, Nodes, Points, is_traced
from ..numerics.inputs import as_integer, as_nodes, as_points, precision_of, require_distinct
from .unisolvence import needed_degree

MAX_STENCIL_SIZE = 500
_QUERY_ROWS = 1 << 16
_SAMPLED_STENCILS = 8


class Stencils(eqx.Module):
    """Row i of `indices` lists the nodes of the stencil at points[i], nearest first.

    A pytree. `nodes` and `points` take gradients; `with_nodes` moves them under `jit` or `grad`.
    """

    nodes: Nodes
    points: Points
    indices: Int[Array, "m size"]
    # The highest degree of expansion that a sample of the stencils needs.
    needed_degree: int = eqx.field(static=True, repr=False)
    precision: float = eqx.field(static=True, repr=False)

    def with_nodes(self, nodes: Input, *, at: Input = None) -> "Stencils":
        """The same neighbours on moved nodes.

        The points move to `at`. By default each moves with the nearest node of its stencil.
        """
        nodes = jnp.asarray(as_nodes("nodes", nodes))
        nearest = self.indices[:, 0]
        if nodes.shape != self.nodes.shape:
            raise ValueError(f"`nodes` has shape {nodes.shape}, but must be {self.nodes.shape}.")
        if at is None:
            at = nodes[nearest] + (self.points - self.nodes[nearest])
        points = jnp.asarray(as_points("at", at, nodes.shape[1]))
        if points.shape != self.points.shape:
            raise ValueError(f"`at` has shape {points.shape}, but must be {self.points.shape}.")
        return eqx.tree_at(lambda s: (s.nodes, s.points), self, (nodes, points))


def concrete_nodes(nodes: Input) -> HostNodes:
    """Distinct nodes whose values are known."""
    if is_traced(nodes):
        raise TypeError(
            "`nodes` is traced, but the neighbour search runs on the host. Call rj.nearest outside "
            "jit and grad, and move the nodes inside with stencils.with_nodes(nodes)."
        )
    nodes = np.asarray(as_nodes("nodes", nodes))
    require_distinct("nodes", nodes)
    return nodes


def sampled_degree(nodes: HostNodes, indices: Int[np.ndarray, "m size"]) -> int:
    rows = np.linspace(0, len(indices) - 1, min(len(indices), _SAMPLED_STENCILS), dtype=int)
    return max((needed_degree(nodes[indices[row]]) for row in rows), default=0)


def nearest(nodes: Input, size: int, *, at: Input = None) -> Stencils:
    """Stencils of the `size` nearest nodes, at every node or at the (m, dim) points `at`.

    Runs on the host, on all cores, and needs concrete values.
    """
    precision = precision_of(nodes)
    nodes = concrete_nodes(nodes)
    size = as_integer("size", size, 1, MAX_STENCIL_SIZE)
    if size > len(nodes):
        raise ValueError(
            f"Too few nodes: `size` is {size}, but `nodes` has {len(nodes)} rows. "
            "Use a smaller `size` or more nodes."
        )
    if is_traced(at):
        raise TypeError("`at` is traced. Search first, then use stencils.with_nodes(nodes, at=at).")
    points = nodes if at is None else np.asarray(as_points("at", at, nodes.shape[1]))
    return search(nodes, size, points, precision)


def search(nodes: HostNodes, size: int, points: np.ndarray, precision: float) -> Stencils:
    """`nearest` for checked arguments."""
    tree = KDTree(nodes, balanced_tree=False)
    indices = np.empty((len(points), size), np.int32)
    # Queries in the tree's own order stay in the cache.
    order = tree.indices if points is nodes else np.arange(len(points))
    for start in range(0, len(points), _QUERY_ROWS):
        rows = order[start : start + _QUERY_ROWS]
        indices[rows] = np.reshape(tree.query(points[rows], size, workers=-1)[1], (-1, size))
    needed = sampled_degree(nodes, indices)
    return Stencils(jnp.array(nodes), jnp.array(points), jnp.asarray(indices), needed, precision)
