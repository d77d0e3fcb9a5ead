"""NaN for a failed row, which the user may mask.

Reverse mode multiplies a row's cotangent by its derivative, and 0 · NaN is NaN. Here a cotangent of
0 gives 0, so a masked row leaves a shared gradient alone. Any other cotangent gives NaN.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .arrays import AnyArray, Flags, Scalar, by_row, detached, is_traced, total
from .settings import in_float64

T = TypeVar("T")


def nan_at(x: AnyArray, failed: Flags) -> Array:
    """x with NaN where `failed`, which broadcasts against it. It is linear in x."""
    if not is_traced(x, failed):
        return x * np.where(failed, np.nan, 1).astype(x.dtype)  # pyright: ignore
    x = jnp.asarray(x) * jnp.ones_like(failed, x.dtype)
    failed = jnp.broadcast_to(failed, x.shape)

    def forwards(_: object, x: Array) -> Array:
        return x * jnp.where(failed, np.nan, 1).astype(x.dtype)

    def backwards(_: object, cotangent: Array) -> Array:
        return jnp.where(failed & (cotangent != 0), np.nan, cotangent)

    # This is how JAX lets a linear map have a transpose of its own, under `vmap` too.
    return lax.custom_linear_solve(lambda x: x, x, forwards, backwards)


def nan_where(result: T, failed: Flags) -> T:
    """The result with NaN, in its derivatives too, in the rows that failed."""
    if not is_traced(failed) and not np.asarray(failed).any():
        return result
    return jax.tree.map(lambda x: nan_at(x, by_row(failed, x)), result)


def dependent_zero(inputs: PyTree) -> Scalar:
    """A stand-in for a failed solve. Only a cotangent of NaN reaches the inputs."""
    floats = (x for x in jax.tree.leaves(inputs) if jnp.issubdtype(jnp.result_type(x), np.floating))
    return 0 * total(jnp.sum(x) for x in floats)


def without_nan(x: AnyArray) -> Array:
    return jnp.where(jnp.isnan(detached(x)), 0, x)


@jax.custom_jvp
def _product(a: Array, b: Array) -> Array:
    return a * b


@_product.defjvp
@in_float64
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, b), (da, db), product = primals, tangents, _product(*primals)
    return product, nan_at(without_nan(a) * db + da * without_nan(b), jnp.isnan(product))


def maskable_product(a: AnyArray, b: AnyArray) -> Array:
    """a * b, where either may hold the NaN of a failed row."""
    return _product(a, b) if is_traced(a, b) else a * b  # pyright: ignore
