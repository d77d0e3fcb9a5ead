"""Nearest-neighbour queries, on the host or inside a program. Both give the same nodes."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..native.library import Library, library
from ..runtime import devices, resources
from ..runtime.arrays import (
    AnyArray,
    Code,
    HostNodes,
    Nodes,
    Point,
    Points,
    aligned_zeros,
    detached,
    namespace,
    power_of_two_above,
)
from ..runtime.batching import batch_max
from ..runtime.platforms import per_platform
from ..runtime.programs import program
from . import traced_tree
from .traced_tree import LEAF, Found, leaf_count

Squares = Float[np.ndarray, " m"]
Indices = Int[np.ndarray, "m count"]

# The points of one query on the host, after which Ctrl-C is seen.
_QUERY_ROWS = 1 << 16
# The points that JAX takes at a time on the CPU. Each waits for the slowest of them, but with
# fewer, the fixed cost of each step in a large tree takes over.
_CPU_ROWS = 256
# Points move by this share of the largest coordinate, so that ties break alike everywhere, and a
# lattice repeats its stencils. A point with two nodes within so many times that stays in place.
_NUDGE, _CROWDED = 1e-12, 1e4


def closest(nodes: HostNodes, points: HostNodes, count: int = 1) -> tuple[Any, Any]:
    """Distances to and rows of the nearest nodes: (m,) arrays for one, (m, count) for more."""
    tree = scipy.spatial.KDTree(nodes, balanced_tree=False)
    return tree.query(points, count, workers=resources.cores())


def _nudge(nodes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The shift of the points, and the squared distance below which nodes are crowded."""
    length = _NUDGE * abs(nodes).max()
    return -length * np.sqrt(2.0 + np.arange(nodes.shape[1]) * np.pi) ** -3, (
        _CROWDED * length
    ) ** 2


def _wrapped(x: AnyArray, period: AnyArray) -> Array:
    """From 0 to the period, along each axis whose period is not 0."""
    return namespace(x, period).where(period > 0, x % (period + (period == 0)), x)


def _tree_shapes(count: int) -> list[tuple[tuple[int, ...], type]]:
    """The arrays of `Tree` in native/src/search.h."""
    return [((count,), np.int32), ((3, count), float), ((2 * leaf_count(count), 2, 3), float)]


class _NativeTree:
    def __init__(self, kernel: Library, nodes: HostNodes, period: np.ndarray):
        self.kernel, self.period = kernel, period
        self.arrays = [np.empty(*each) for each in _tree_shapes(len(nodes))]
        kernel.call("build_tree", *self.arrays, nodes)

    def query(self, points: np.ndarray, count: int, are_nodes: bool) -> tuple[Indices, Squares]:
        """Each query starts from the radius of the last, so the points go in a tree's order."""
        own = self if are_nodes else _NativeTree(self.kernel, np.nan_to_num(points), self.period)
        found = aligned_zeros((len(points), count), np.int32), np.empty(len(points))
        for start in range(0, len(points), _QUERY_ROWS):
            rows = own.arrays[0][start : start + _QUERY_ROWS]
            self.kernel.call("query_tree", *self.arrays, rows, points, self.period, *found)
        return found


class _SciPyTree:
    def __init__(self, nodes: HostNodes, period: np.ndarray):
        lengths = period if period.any() else None
        self.tree: Any = scipy.spatial.KDTree(nodes, balanced_tree=False, boxsize=lengths)

    def query(self, points: np.ndarray, count: int, are_nodes: bool) -> tuple[Indices, Squares]:
        indices, seconds = np.empty((len(points), count), np.int32), np.empty(len(points))
        for rows in (slice(k, k + _QUERY_ROWS) for k in range(0, len(points), _QUERY_ROWS)):
            found = self.tree.query(points[rows], range(1, count + 1), workers=resources.cores())
            indices[rows], seconds[rows] = found[1], found[0][:, min(1, count - 1)] ** 2
        return indices, seconds


class Tree:
    """A k-d tree on the host: the native kernel's, or SciPy's without it or in many dimensions.

    Both give the nearest nodes, and the squared distance of the second nearest.
    """

    def __init__(self, nodes: HostNodes, period: np.ndarray | None = None):
        self.nodes, self.origin = nodes, 0 if period is None else nodes.min(axis=0)
        self.period = np.array(np.zeros(nodes.shape[1]) if period is None else period, float)
        x = self._placed(nodes - self.origin)
        self.shift, self.crowded = _nudge(x)
        kernel = library() if nodes.shape[1] <= 3 else None
        self.tree = _NativeTree(kernel, x, self.period) if kernel else _SciPyTree(x, self.period)

    def _placed(self, x: AnyArray) -> np.ndarray:
        return np.ascontiguousarray(_wrapped(x, self.period) if self.period.any() else x, float)

    def nearest(self, points: np.ndarray, count: int) -> Indices:
        """The nearest nodes, nearest first."""
        x, are_nodes = points - self.origin, points is self.nodes
        indices, seconds = self.tree.query(self._placed(x + self.shift), count, are_nodes)
        if (crowded := seconds < self.crowded).any():
            indices[crowded] = self.tree.query(self._placed(x[crowded]), count, False)[0]
        if indices[:, -1].max(initial=0) >= len(self.nodes):
            raise ValueError("`nodes` lie too far apart to square their distances. Scale them.")
        return indices


def _native_search(
    kernel: Library, size: int, are_nodes: bool, nodes: Nodes, points: Points, period: Point
) -> Found:
    def built(x: Nodes) -> list[Array]:
        blank = (jnp.zeros(*each) for each in _tree_shapes(len(x)))
        return kernel.traced_call("build_tree", *blank, x, written=range(3))

    tree, blank = built(nodes), (jnp.zeros((len(points), size), np.int32), jnp.zeros(len(points)))
    order = (tree if are_nodes else built(points))[0]
    arrays = *tree, order, points, period, *blank
    return Found(*kernel.traced_call("query_tree", *arrays, written=(-2, -1)))


def _search(size: int, are_nodes: bool, nodes: Nodes, points: Points, period: Point) -> Found:
    many = resources.accelerator_entries() // (size + LEAF)
    in_jax = partial(traced_tree.search, size, _CPU_ROWS if devices.on_cpu() else many)
    kernel = library() if nodes.shape[1] <= 3 else None
    native = kernel and kernel.runs_in_programs and partial(_native_search, kernel, size, are_nodes)
    return per_platform(
        nodes, points, period, cpu=native or in_jax, default=in_jax, exportable=False
    )


class _Passes(NamedTuple):
    """The first pass nudges the points, and a second takes the crowded ones as they are."""

    done: Code
    wanted: Bool[Array, " m"]
    indices: Int[Array, "m size"]


@program
def nearest_in_program(
    nodes: Nodes, points: Points | None, size: int, period: Point | None
) -> Int[Array, "m size"]:
    """`Tree.nearest` on the arrays' device, by default at the nodes. It takes no gradient.

    What is not finite counts as 0, and is left for the solver to report.
    """
    are_nodes, periodic = points is None, period is not None
    given: Any = (
        nodes,
        nodes if are_nodes else points,
        period if periodic else np.zeros(nodes.shape[1]),
    )
    nodes, points, period = (jnp.where(jnp.isfinite(x), x, 0) for x in detached(given))
    if len(points) == 0:
        return jnp.zeros((0, size), np.int32)
    # A power of two scales exactly, and keeps the squared distances in range.
    unit = power_of_two_above(jnp.maximum(abs(nodes).max(), 1e-290))
    origin = nodes.min(axis=0) if periodic else 0
    placed = partial(_wrapped, period=period / unit) if periodic else lambda x: x
    nodes, points = placed((nodes - origin) / unit), (points - origin) / unit
    shift, crowded_below = _nudge(nodes)

    def pass_of(state: _Passes) -> _Passes:
        nudged = state.done == 0
        found = _search(size, are_nodes, nodes, placed(points + nudged * shift), period / unit)
        indices = jnp.where(state.wanted[:, None], found.indices, state.indices)
        return _Passes(state.done + 1, nudged & (found.second < crowded_below), indices)

    start = _Passes(
        jnp.int32(0), jnp.ones(len(points), bool), jnp.zeros((len(points), size), np.int32)
    )
    found = lax.while_loop(lambda state: batch_max(state.wanted), pass_of, start)
    return jnp.minimum(found.indices, len(nodes) - 1)
