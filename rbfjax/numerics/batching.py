"""Control flow that keeps its savings under `vmap`, where `lax.cond` would run both branches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .arrays import Flag

T = TypeVar("T")


@custom_vmap
def batch_max(x: Array) -> Array:
    """The largest entry, over every enclosing `vmap` too. Takes no gradient."""
    return jnp.max(x)


@batch_max.def_vmap
def _(axis_size: int, in_batched: Any, x: Array) -> tuple[Array, bool]:
    return (batch_max(x) if x.size else jnp.zeros((), x.dtype)), False


def select(flag: Flag, on_true: T, on_false: T) -> T:
    """`where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), on_true, on_false)


def where_needed(needed: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `needed`; it is skipped unless some member of the batch needs it."""
    return lax.cond(
        batch_max(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` loop over `function` on the CPU. The result cannot be differentiated."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(axis_size: int, in_batched: Any, *args: Any) -> tuple[T, Any]:
        leaves, tree = jax.tree.flatten(args)
        batched = jax.tree.leaves(in_batched)

        def call(f: Callable[..., T], sliced: list[Array]) -> T:
            rest = iter(sliced)
            merged = [next(rest) if b else x for x, b in zip(leaves, batched, strict=True)]
            return f(*jax.tree.unflatten(tree, merged))

        out = lax.platform_dependent(
            [x for x, b in zip(leaves, batched, strict=True) if b],
            cpu=lambda mapped: lax.map(lambda sliced: call(wrapped, sliced), mapped),
            default=jax.vmap(lambda sliced: call(function, sliced)),
        )
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def where_rarely_needed(needed: Flag, compute: Callable[[Any], T], inputs: Any, otherwise: T) -> T:
    """`where_needed` for costly work: on the CPU, only the members that need it pay.

    The result cannot be differentiated.
    """

    @one_at_a_time
    def single(needed: Flag, inputs: Any, otherwise: T) -> T:
        return lax.cond(needed, lambda: compute(inputs), lambda: otherwise)

    return lax.cond(batch_max(needed), lambda: single(needed, inputs, otherwise), lambda: otherwise)


def gradient_only_if(flag: Flag, tree: T) -> T:
    """The identity, passing derivatives only where `flag` holds.

    A branch that `where_needed` discards may hold NaN, which reverse mode would otherwise carry
    back to its inputs.
    """
    return select(flag, tree, lax.stop_gradient(tree))


def in_chunks(function: Callable[[Any], T], rows: Any, chunk: int) -> T:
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
