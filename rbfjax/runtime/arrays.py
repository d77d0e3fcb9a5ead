"""Array aliases.

Axes: `dim` space, `n` nodes, `m` evaluation points, `terms` expansion functions.
"""

import functools
import math
import operator
import weakref
from collections.abc import Iterable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import scipy
from jaxtyping import Array, Bool, Float, Int, PyTree

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Flags = Bool[Array | np.ndarray, "..."]
Code = Int[Array, ""]
Point = Float[Array, " dim"]
Nodes = Float[Array, "n dim"]
Points = Float[Array, "m dim"]
TermValues = Float[Array, " terms"]
Matrix = Float[Array, "rows columns"]
HostNodes = Float[np.ndarray, "n dim"]
Mask = Bool[np.ndarray, " n"]
# In NumPy while it is concrete, where there is nothing to compile.
AnyArray = Array | np.ndarray
# What users may pass for an array: a number, nested lists, a data frame, a JAX tracer and so on.
ArrayLike = Array | npt.ArrayLike
# An argument of any form that a user may pass, before it has been checked.
Input = Any

T = TypeVar("T")
_Tracer = jax.core.Tracer  # pyright: ignore

EPSILON = float(np.finfo(np.float64).eps)
# A longer sum takes too long to compile term by term.
_LONGEST_WRITTEN_OUT = 16


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a JAX tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, _Tracer) for leaf in jax.tree.leaves(trees))


def is_in_numpy(*trees: PyTree) -> bool:
    """After `on_host`: whether this process can read every leaf."""
    return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> ModuleType:
    """jax.numpy if any leaf is traced, and otherwise NumPy, which has nothing to compile."""
    return jnp if is_traced(trees) else np


def module_of(*arrays: PyTree) -> ModuleType:
    """NumPy if all are its own, and otherwise jax.numpy."""
    return np if all(isinstance(x, np.ndarray | np.generic) for x in arrays) else jnp


def updated(x: Any, index: Any, values: Any) -> Array:
    """A copy of x with the values at the index."""
    if module_of(x) is jnp or is_traced(index, values):
        return jnp.asarray(x).at[index].set(values)
    x = x.copy()
    x[index] = values
    return x


def summed(values: Any, places: Any, count: int) -> Any:
    """For each of `count` places, the sum of the values that have it."""
    if is_traced(values, places):
        return jnp.zeros(count, values.dtype).at[places.ravel()].add(values.ravel())
    if np.iscomplexobj(values):
        return summed(values.real, places, count) + 1j * summed(values.imag, places, count)
    return np.bincount(np.ravel(places), np.ravel(values), count)


def on_host(tree: PyTree) -> PyTree:
    """The tree with its concrete arrays in NumPy, where they stay concrete inside a `jit` too.

    An array of which other processes hold a part cannot be read, and stays where it is.
    """

    def readable(leaf: Any) -> bool:
        if is_traced(leaf):
            return False
        return not isinstance(leaf, Array) or leaf.is_fully_addressable or leaf.is_fully_replicated

    return jax.tree.map(lambda leaf: np.asarray(leaf) if readable(leaf) else leaf, tree)


# XLA takes over an array without a copy if it starts at a multiple of so many bytes.
_ALIGNMENT = 64


def aligned_zeros(shape: tuple[int, ...], dtype: npt.DTypeLike = float) -> np.ndarray:
    """An array that JAX takes over on the CPU. Any other it copies on a thread of its own, for
    which a forked child would wait for ever."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def as_jax(value: Input) -> Array:
    """`jnp.asarray`, which would compile a program for each shape of NumPy array."""
    if not isinstance(value, np.ndarray | np.generic):
        return jnp.asarray(value)
    copy = aligned_zeros(value.shape, value.dtype)  # Or JAX might share the user's memory.
    copy[...] = value
    return jax.device_put(copy)


def in_jax(tree: PyTree) -> PyTree:
    """The tree with JAX's arrays, which may share the memory of those from NumPy."""

    def convert(x: Any) -> Array:
        if isinstance(x, np.ndarray) and (x.ctypes.data % _ALIGNMENT or not x.flags.c_contiguous):
            return as_jax(x)
        return x if isinstance(x, Array) else jax.device_put(x)

    return jax.tree.map(convert, tree)


_caches: dict[tuple[int, ...], dict] = {}


def cache_for_arrays(*arrays: object) -> dict | None:
    """A dictionary that lasts as long as these very arrays, or None if they could change."""
    if is_traced(arrays) or not all(isinstance(x, Array) for x in arrays):
        return None
    return cache_for(*arrays)


def cache_for(*objects: object) -> dict:
    """A dictionary that lasts as long as these very objects."""
    if (key := tuple(map(id, objects))) not in _caches:
        _caches[key] = {}
        for x in objects:
            weakref.finalize(x, _caches.pop, key, None)
    return _caches[key]


def detached(tree: T) -> T:
    """The tree without gradients. Outside `jit` and `vmap` that makes its leaves concrete."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def by_row(flags: Any, like: Any) -> Any:
    """The flags, with axes appended so that they broadcast along the leading axes of `like`."""
    return flags.reshape(flags.shape + (1,) * (np.ndim(like) - flags.ndim))


def total(terms: Iterable[Any]) -> Array:
    """A sum written out, which XLA runs three times as fast as a reduction."""
    return functools.reduce(operator.add, terms)


def prevent_fusion(x: Array) -> Array:
    """The identity. XLA will not recompute a quotient, so it keeps this in memory."""
    return x / (1 + module_of(x).isnan(x))


def dot(x: Float[AnyArray, "... dim"], y: Float[AnyArray, "... dim"]) -> Float[Array, "..."]:
    """Scalar product over the last axis, written out so that XLA vectorises the other axes."""
    if x.shape[-1] > _LONGEST_WRITTEN_OUT:
        return module_of(x, y).sum(x * y, axis=-1)
    return total(x[..., axis] * y[..., axis] for axis in range(x.shape[-1]))


def squared_distances(x: Points, y: Nodes) -> Float[Array, "m n"]:
    if not is_traced(x, y):
        return scipy.spatial.distance.cdist(x, y, "sqeuclidean")  # pyright: ignore
    return dot(x[:, None] - y, x[:, None] - y)


def power_of_two_above(x: Array) -> Array:
    """For x > 0. It keeps the bits of the exponent, which compiles faster than `frexp`."""
    if isinstance(x, np.ndarray | np.generic):
        return np.ldexp(1.0, np.frexp(x)[1])  # pyright: ignore
    bits = jax.lax.bitcast_convert_type(x, np.int64) & np.int64(0x7FF << 52)
    return 2 * jax.lax.bitcast_convert_type(bits, np.float64)


def pseudo_random(shape: tuple[int, ...], xp: ModuleType = jnp) -> Float[Array, "..."]:
    """Fixed numbers in [-1/2, 1/2) that look random. Many are computed, by `xp`, not stored."""
    count = math.prod(shape)
    index: Any = (np if count < 8191 else xp).arange(count, dtype=float).reshape(shape) % 8191 + 1
    return index**2 * 0.6180339887 % 1 - 0.5


def brief(value: Any) -> str:
    """A number itself, and the shape of anything larger or traced."""
    if not hasattr(value, "shape"):  # Tree maps put any object in a leaf.
        return getattr(value, "__name__", None) or repr(value)
    known = isinstance(value, jax.Array | np.ndarray | np.generic) and not is_traced(value)
    return f"{value.item():.6g}" if known and value.shape == () else f"<array {value.shape}>"
