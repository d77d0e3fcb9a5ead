"""What the library's own JAX primitives share."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching
from jaxtyping import PyTree

from .settings import in_float64


def define_evaluation(primitive: Primitive, jitted: Callable[..., Any]) -> None:
    """Evaluate by a jitted call, under `jax_disable_jit` too, where that call would recurse."""

    def evaluate(*arguments: PyTree, **parameters: Any) -> Any:
        with jax.disable_jit(False):
            return jitted(*arguments, **parameters)

    primitive.def_impl(in_float64(evaluate))


def define_batching(primitive: Primitive, rule: Callable[..., tuple]) -> None:
    """rule(arguments, axes, **parameters) gives the results and their batch axes."""

    def batch(axis_data: Any, arguments: PyTree, axes: Any, **parameters: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return rule(arguments, axes, **parameters)
        results = primitive.bind(*arguments, **parameters)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = in_float64(batch)
