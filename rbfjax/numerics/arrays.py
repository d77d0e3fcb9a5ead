"""Array aliases.

Axes: `dim` space, `n` nodes, `m` evaluation points, `terms` expansion functions.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Code = Int[Array, ""]
Point = Float[Array, " dim"]
Nodes = Float[Array, "n dim"]
Points = Float[Array, "m dim"]
Terms = Float[Array, " terms"]
Matrix = Float[Array, "rows columns"]
HostNodes = Float[np.ndarray, "n dim"]
# Whatever numpy.asarray accepts, or a JAX tracer.
Input = Any

EPSILON = float(np.finfo(np.float64).eps)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore


def dot(x: Float[Array, "... dim"], y: Float[Array, "... dim"]) -> Float[Array, "..."]:
    """Scalar product over the last axis, written out so that XLA vectorises the other axes."""
    total = x[..., 0] * y[..., 0]
    for axis in range(1, x.shape[-1]):
        total = total + x[..., axis] * y[..., axis]
    return total


def scrambled(shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Fixed numbers in [-1/2, 1/2) that look random, computed rather than stored."""
    index = jnp.arange(math.prod(shape), dtype=float).reshape(shape) % 8191 + 1
    return index**2 * 0.6180339887 % 1 - 0.5


def brief(value: Any) -> str:
    """A number itself, and the shape of anything larger or traced."""
    if not hasattr(value, "shape"):  # Tree maps put any object in a leaf.
        return getattr(value, "__name__", None) or repr(value)
    known = isinstance(value, jax.Array | np.ndarray | np.generic) and not is_traced(value)
    return f"{value.item():.6g}" if known and value.shape == () else f"<array {value.shape}>"
