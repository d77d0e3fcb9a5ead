"""Control flow that keeps its savings under `vmap`, where `lax.cond` would run both branches."""

import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .arrays import AnyArray, Flag, Flags, by_row, is_traced, module_of, namespace

T = TypeVar("T")


@custom_vmap
def batch_max(x: Array) -> Array:
    """The largest entry, over every enclosing `vmap` too. Takes no gradient."""
    return jnp.max(x)


@batch_max.def_vmap
def _(axis_size: int, in_batched: Any, x: Array) -> tuple[Array, bool]:
    return (batch_max(x) if x.size else jnp.zeros((), x.dtype)), False


def at_each(function: Callable[[Any], T], points: AnyArray) -> T:
    """A function of one point at many. In NumPy it must broadcast over leading axes itself."""
    return function(points) if module_of(points) is np else jax.vmap(function)(points)


def scan(
    xp: ModuleType, step: Callable, state: PyTree, items: PyTree = None, length: int | None = None
) -> PyTree:
    """`lax.scan`, or if `xp` is NumPy the same as a Python loop."""
    if xp is not np:
        return lax.scan(step, state, items, length)
    outputs = []
    for i in range(length or len(jax.tree.leaves(items)[0])):
        state, output = step(state, jax.tree.map(operator.itemgetter(i), items))
        outputs.append(output)
    return state, jax.tree.map(lambda *each: np.array(each), *outputs)


def select(flags: Flags, on_true: T, on_false: T) -> T:
    """`where` over two pytrees, by their leading axes. A concrete flag picks one whole."""
    if not is_traced(flags) and np.ndim(flags) == 0:
        return on_true if flags else on_false
    where = namespace(flags, on_true, on_false).where
    return jax.tree.map(lambda a, b: where(by_row(flags, a), a, b), on_true, on_false)


def where_needed(needed: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `needed`; it is skipped unless some member of the batch needs it."""
    if not is_traced(needed):
        return select(needed, compute(), otherwise) if np.any(needed) else otherwise
    return lax.cond(
        batch_max(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


def gradient_only_if(flag: Flag, tree: T) -> T:
    """The identity, passing derivatives only where `flag` holds.

    A branch that `where_needed` discards may hold NaN, which reverse mode would otherwise carry
    back to its inputs.
    """
    return select(flag, tree, lax.stop_gradient(tree))


def in_chunks(function: Callable[[Any], T], rows: PyTree, chunk: int) -> T:
    """A function of many rows, applied to one chunk at a time, in reverse mode too.

    Copies of the last row fill the last chunk.
    """
    count = len(jax.tree.leaves(rows)[0])
    chunks = -(-count // chunk)
    # Even chunks waste least, and multiples of 16 fill the vector lanes.
    chunk = min(chunk, -(-count // (16 * chunks)) * 16 if count > 16 else count)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, chunks * chunk - count)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(chunks, chunk, *x.shape[1:])

    results = lax.map(jax.checkpoint(function), jax.tree.map(split, rows))  # pyright: ignore
    return jax.tree.map(lambda x: x.reshape(chunks * chunk, *x.shape[2:])[:count], results)


def on_wanted_rows(
    function: Callable[[Any, T], T],
    wanted: Flags,
    rows: PyTree,
    results: T,
    chunk: int | None = None,
) -> T:
    """The results, with function(rows, results) in the wanted rows. It takes no gradient.

    The function sees one row, or a chunk of them, and runs no more often than the wanted rows need.
    """
    count = len(wanted)
    width = min(chunk or 1, count)
    room = -(-count // width)
    # Unwanted rows get a place past the end, which the gathers clip and the scatters drop.
    rank = jnp.where(wanted, jnp.cumsum(wanted, dtype=np.int32) - 1, room * width)
    order = jnp.full(room * width, count).at[rank].set(jnp.arange(count), mode="drop")
    order = order.reshape(room, *[width] * (chunk is not None))

    def step(i: Array, results: T) -> T:
        places = order[i]
        new = function(*jax.tree.map(lambda x: x.at[places].get(mode="clip"), (rows, results)))
        return jax.tree.map(lambda x, y: x.at[places].set(y, mode="drop"), results, new)

    return lax.fori_loop(0, -(-batch_max(jnp.sum(wanted)) // width), step, results)
