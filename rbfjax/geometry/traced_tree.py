"""A k-d tree in JAX: the search inside a program, on any device.

The tree is balanced: cell c has the children 2c and 2c + 1, which share its nodes evenly. So its
shapes depend on the number of nodes alone, and however they cluster, nothing can overflow.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..runtime.arrays import EPSILON, Code, Flag, Nodes, Point, Points, Scalar, dot
from ..runtime.batching import in_chunks

# The most nodes in a leaf.
LEAF = 32


class Found(NamedTuple):
    """The nearest nodes, and the squared distance of the second nearest."""

    indices: Int[Array, "*m size"]
    second: Float[Array, "*m"]


class _Tree(NamedTuple):
    """Each leaf's nodes and their rows, and each cell's box. An empty place has the row n."""

    nodes: Float[Array, "leaves width dim"]
    rows: Int[Array, "leaves width"]
    low: Float[Array, "cells dim"]
    high: Float[Array, "cells dim"]


def leaf_count(nodes: int) -> int:
    return 1 << (max(nodes - 1, 0) // LEAF).bit_length()


def _in_tree_order(nodes: Nodes, places: int) -> Int[Array, " places"]:
    """Sort each cell along its longest side, a level at a time. Copies of the last node pad it."""
    leaves, x = leaf_count(len(nodes)), partial(nodes.take, axis=0, mode="clip")

    def split(level: Array, order: Array) -> Array:
        cells = (jnp.arange(places) // (places >> level)).astype(np.int32)
        over_cells = {"segment_ids": cells, "num_segments": leaves, "indices_are_sorted": True}
        sides = jax.ops.segment_max(x(order), **over_cells) - jax.ops.segment_min(
            x(order), **over_cells
        )
        along = jnp.take_along_axis(x(order), sides.argmax(axis=1)[cells, None], axis=1)[:, 0]
        return lax.sort((cells, along, order), num_keys=2, is_stable=False)[2]

    return lax.fori_loop(0, leaves.bit_length() - 1, split, jnp.arange(places, dtype=np.int32))


def _built(nodes: Nodes) -> _Tree:
    leaves = leaf_count(len(nodes))
    rows = _in_tree_order(nodes, leaves * -(-len(nodes) // leaves)).reshape(leaves, -1)
    x, cells = nodes.take(rows, axis=0, mode="clip"), np.arange(leaves, 2 * leaves, dtype=np.int32)
    # Each leaf's box counts towards all its ancestors'.
    ancestors = jnp.asarray(cells) >> np.arange(leaves.bit_length(), dtype=np.int32)[:, None]
    blank = jnp.full((2 * leaves, nodes.shape[1]), np.inf)
    low, high = blank.at[ancestors].min(x.min(axis=1)), (-blank).at[ancestors].max(x.max(axis=1))
    return _Tree(x, jnp.minimum(rows, len(nodes)), low, high)


class _Walk(NamedTuple):
    """A place in a depth-first walk, which ends at cell 0. Bit k of `pending` says that the sibling
    of the k-th ancestor is yet to be visited."""

    cell: Code
    pending: Code

    def onwards(self) -> "_Walk":
        """To the nearest sibling that is pending."""
        rise = lax.population_count((self.pending & -self.pending) - 1)
        done = self.pending == 0
        return _Walk(
            jnp.where(done, 0, (self.cell >> rise) ^ 1), ~done * ((self.pending >> rise) ^ 1)
        )


def _least(size: int, squares: Float[Array, " k"], rows: Int[Array, " k"]) -> tuple[Array, Array]:
    """Sorts by counting the nearer nodes, which XLA vectorises."""
    a, b = squares[:, None], rows[:, None]
    ranks = ((a < squares) | ((a == squares) & (b < rows))).sum(axis=0, dtype=np.int32)
    return (
        jnp.full(size, np.inf).at[ranks].set(squares, mode="drop"),
        jnp.zeros(size, np.int32).at[ranks].set(rows, mode="drop"),
    )


def _query(tree: _Tree, count: int, size: int, period: Point, point: Point) -> Found:
    leaves = len(tree.rows)

    def square_to(cell: Code) -> Scalar:
        below, above = tree.low[cell] - point, point - tree.high[cell]
        gap = jnp.maximum(jnp.maximum(below, above), 0)
        gap = jnp.minimum(gap, period + jnp.minimum(below, above))
        return dot(gap, gap) * (1 - 8 * EPSILON)  # No node of the cell may come out nearer.

    def next_leaf(walk: _Walk, bound: Scalar) -> _Walk:
        """The first leaf from here on that may hold a node within the bound."""

        def going(walk: _Walk) -> Flag:
            return (walk.cell > 0) & ((walk.cell < leaves) | (square_to(walk.cell) > bound))

        def step(walk: _Walk) -> _Walk:
            left = 2 * walk.cell
            down = _Walk(left + (square_to(left + 1) < square_to(left)), 2 * walk.pending + 1)
            return jax.tree.map(
                partial(jnp.where, square_to(walk.cell) > bound), walk.onwards(), down
            )

        return lax.while_loop(going, step, walk)

    def visit(state: tuple[_Walk, Array, Array]) -> tuple[_Walk, Array, Array]:
        walk, squares, rows = state
        walk = next_leaf(walk, squares[-1])
        offsets, own = abs(tree.nodes[walk.cell - leaves] - point), tree.rows[walk.cell - leaves]
        offsets = jnp.minimum(offsets, period - offsets)
        new = jnp.where((own < count) & (walk.cell > 0), dot(offsets, offsets), np.inf)
        return walk.onwards(), *_least(size, jnp.r_[squares, new], jnp.r_[rows, own])

    root = _Walk(jnp.int32(1), jnp.int32(0))
    start = root, jnp.full(size, np.inf), jnp.full(size, count, np.int32)
    _, squares, rows = lax.while_loop(lambda state: state[0].cell > 0, visit, start)
    return Found(rows, squares[min(1, size - 1)])


def search(size: int, chunk: int, nodes: Nodes, points: Points, period: Point) -> Found:
    """For `chunk` points at a time. Ties go to the lower row.

    All must be finite. Along an axis whose `period` is not 0, coordinates lie between 0 and it.
    """
    query = partial(_query, _built(nodes), len(nodes), size, jnp.where(period > 0, period, np.inf))
    return in_chunks(jax.vmap(query), points, chunk)
