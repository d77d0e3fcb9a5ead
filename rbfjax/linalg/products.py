"""Products with a matrix that is stored as a fixed number of weights per row."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ..arrays import total

Weights = Float[Array, "m size"]
Indices = Int[Array, "m size"]

# Longer rows take more time to compile than writing them out saves.
_LONGEST_UNROLLED = 64


def _take(field: Array, indices: Array) -> Array:
    return field.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _reduced(weights: Weights, indices: Indices, field: Array) -> Array:
    return jnp.sum(
        weights.reshape(weights.shape + (1,) * (field.ndim - 1)) * _take(field, indices), 1
    )


@jax.custom_jvp
def _unrolled(weights: Weights, indices: Indices, field: Array) -> Array:
    """One pass with no array of gathered values. Its transpose would be one scatter per column."""
    return total(weights[:, k] * _take(field, indices[:, k]) for k in range(weights.shape[1]))


_unrolled.defjvps(
    lambda change, _, weights, indices, field: _reduced(change, indices, field),
    None,
    lambda change, _, weights, indices, field: _reduced(weights, indices, change),
)


@jax.jit
def gather(weights: Weights, indices: Indices, field: Inexact[Array, "n ..."]) -> Array:
    """The matrix times a field."""
    unroll = field.ndim == 1 and 0 < weights.shape[1] <= _LONGEST_UNROLLED
    return (_unrolled if unroll else _reduced)(weights, indices, field)


@jax.jit(static_argnums=3)
def scatter(weights: Weights, indices: Indices, field: Inexact[Array, "m ..."], n: int) -> Array:
    """The transposed matrix, which has n rows, times a field."""
    products = weights.reshape(weights.shape + (1,) * (field.ndim - 1)) * field[:, None]
    return jnp.zeros((n, *field.shape[1:]), products.dtype).at[indices].add(products)
