"""Code that differs between the CPU and accelerators, chosen when a program is lowered.

`lax.platform_dependent` traces the code for every platform, and once more under each `vmap`, which
would double the time to a first answer. Here the other platform's code is traced only if needed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import PyTree

from . import devices
from .arrays import AnyArray
from .primitives import define_batching, define_evaluation
from .settings import in_float64

T = TypeVar("T")

_per_platform = Primitive("rbfjax_per_platform")
_per_platform.multiple_results = True


def per_platform(
    *arguments: PyTree, cpu: Callable[..., T], default: Callable[..., T], exportable: bool = True
) -> T:
    """cpu(*arguments) on the CPU, and default(*arguments) elsewhere.

    Under `vmap` the CPU takes one member of the batch at a time. The functions must not close over
    traced values, and the result cannot be differentiated. Unless the CPU's code is `exportable`,
    `jax.export` takes the default there too.
    """
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [jnp.asarray(leaf) for leaf in leaves]

    def flat(function: Callable[..., T]) -> Callable:
        return in_float64(lambda *x: jax.tree.leaves(function(*tree.unflatten(x))))

    likely, function = ("cpu", cpu) if devices.on_cpu() else ("default", default)
    trace = jax.make_jaxpr(lambda *x: function(*tree.unflatten(x)), return_shape=True)
    jaxpr, shapes = trace(*leaves)
    codes = {"cpu": flat(cpu), "default": flat(default), likely: jaxpr_as_fun(jaxpr)}
    avals = tuple(jaxpr.out_avals)
    results = _per_platform.bind(*leaves, **codes, shapes=avals, exportable=exportable)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` loop over `function` on the CPU. The result cannot be differentiated."""
    traced_once = jax.jit(function, inline=True)
    return partial(per_platform, cpu=traced_once, default=traced_once)


def _batched(
    arguments: PyTree, axes: Any, *, cpu: Callable, default: Callable, shapes: Any, exportable: bool
) -> tuple:
    def in_turn(*arguments: PyTree) -> list:
        def member(mapped: dict[int, Any]) -> list:
            return cpu(*(mapped.get(i, x) for i, x in enumerate(arguments)))

        batched = [i for i, axis in enumerate(axes) if axis is not None]
        return lax.map(member, {i: jnp.moveaxis(arguments[i], axes[i], 0) for i in batched})

    at_once = jax.vmap(default, tuple(axes))
    results = per_platform(*arguments, cpu=in_turn, default=at_once, exportable=exportable)
    return results, [0] * len(results)


def _lowering(name: str) -> Callable:
    def lower(context: Any, *x: AnyArray, exportable: bool, **codes: Any) -> Any:
        barred = not exportable and context.module_context.lowering_parameters.for_export
        return mlir.lower_fun(codes["default" if barred else name])(context, *x)

    return lower


define_evaluation(
    _per_platform, lambda *x, **params: jax.jit(partial(_per_platform.bind, **params))(*x)
)
_per_platform.def_abstract_eval(lambda *x, shapes, **_: shapes)
define_batching(_per_platform, _batched)
mlir.register_lowering(_per_platform, _lowering("cpu"), platform="cpu")
mlir.register_lowering(_per_platform, _lowering("default"))
