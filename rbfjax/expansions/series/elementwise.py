"""Elementwise functions with given derivatives, as JAX primitives.

`jax.custom_jvp` would do, but every `vmap` and `jvp` round it traces the function's body again.
A primitive's body is traced once, when the program is lowered.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array

from ...runtime.primitives import define_batching, define_evaluation
from ...runtime.programs import program
from ...runtime.settings import in_float64


def elementwise(function: Callable[..., Array], *slopes: Callable[..., Array] | None) -> Callable:
    """function(*arrays, **static), with broadcasting. The result is of the first array's type.

    `slopes` are its derivatives in each array, with the same arguments; None for integers.
    """
    primitive = Primitive(f"rbfjax{function.__name__}")

    def call(*arrays: Any, **static: Any) -> Array:
        shape = jnp.broadcast_shapes(*map(jnp.shape, arrays))
        return primitive.bind(*(jnp.broadcast_to(x, shape) for x in arrays), **static)

    def batched(arrays: Any, axes: Any, **static: Any) -> tuple[Array, int]:
        moved = (
            x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(arrays, axes, strict=True)
        )
        return call(*moved, **static), 0

    @in_float64
    def tangent(slope: Callable, change: Array, *arrays: Array, **static: Any) -> Array:
        return lax.mul(slope(*arrays, **static), change)

    define_evaluation(primitive, program(function))
    primitive.def_abstract_eval(lambda first, *_, **static: first)
    ad.defjvp(primitive, *(slope and partial(tangent, slope) for slope in slopes))
    define_batching(primitive, batched)
    mlir.register_lowering(primitive, mlir.lower_fun(in_float64(function), multiple_results=False))
    return call
