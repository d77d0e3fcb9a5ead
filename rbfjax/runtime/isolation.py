"""Calls that the caller's mesh and float32 do not reach into.

In three settings JAX would reject or change the library's code:

- In `shard_map`, each array's type says over which devices it varies, and a loop that starts from
  zeros must be told so.
- Under `vmap` over an explicit mesh axis, no loop may run along that axis.
- A float32 program has left its `jax.enable_x64` when JAX transposes and lowers the code.

There the function becomes one primitive. Inside it types are plain and float64 is on, and `vmap`
gives each device its own members.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    use_abstract_mesh,
)
from jaxtyping import Array, PyTree

from .arrays import is_traced
from .primitives import define_evaluation
from .settings import in_float64

T = TypeVar("T")

_isolated = Primitive("rbfjax_isolated")
_isolated.multiple_results = True
_NO_MESH = AbstractMesh((), ())


def _varying(kind: Any) -> frozenset:
    return kind.manual_axis_type.varying


def _retyped(kind: Any, mesh: AbstractMesh = _NO_MESH, varying: frozenset = frozenset()) -> Any:
    """The type, whole on each device of the mesh."""
    return kind.update(
        sharding=NamedSharding(mesh, PartitionSpec()),
        manual_axis_type=kind.manual_axis_type.update(varying=varying),
    )


def _holds_mesh(x: object) -> bool:
    """Whether a mesh is anywhere in it, the static fields of the library's objects included."""
    waiting, seen = [x], set()
    while waiting and not isinstance(x := waiting.pop(), Mesh):
        if id(x) in seen:
            continue
        seen.add(id(x))
        if isinstance(x, tuple | list | dict):
            waiting += x.values() if isinstance(x, dict) else x
        elif type(x).__module__.startswith("rbfjax"):
            waiting += getattr(x, "__dict__", {}).values()
    return isinstance(x, Mesh)


def is_on_callers_mesh(*trees: PyTree) -> bool:
    """Whether a leaf varies in a `shard_map`, or may be under `vmap` over an explicit axis.

    Code that splits its own rows over a mesh is left alone.
    """
    kinds = [jax.typeof(x) for x in jax.tree.leaves(trees) if is_traced(x)]
    explicit = any(AxisType.Explicit in x.sharding.mesh.axis_types for x in kinds)
    is_split = any(any(x.sharding.spec) for x in kinds)
    return any(map(_varying, kinds)) or (explicit and not is_split and not _holds_mesh(trees))


def isolated(function: Callable[..., T], *arguments: PyTree, operand: Callable = is_traced) -> T:
    """function(*arguments), as one primitive on the leaves that `operand` picks. Others stay as
    they are, and so do results that are concrete."""
    leaves, tree = jax.tree.flatten(arguments)
    traced, concrete = eqx.partition(leaves, operand)
    results: list[Any] = []

    def on_leaves(traced: list) -> list[Array]:
        found, structure = jax.tree.flatten(
            function(*tree.unflatten(eqx.combine(traced, concrete)))
        )
        outputs, known = eqx.partition(found, is_traced)
        results[:] = structure, known, jax.tree.structure(outputs)
        return jax.tree.leaves(outputs)

    with use_abstract_mesh(_NO_MESH):
        jaxpr = jax.make_jaxpr(on_leaves)(jax.tree.map(lambda x: _retyped(jax.typeof(x)), traced))
    inputs, (structure, known, places) = jax.tree.leaves(traced), results
    if is_traced(jaxpr.consts):  # A function of the user closes over them.
        outputs = isolated(partial(jax.core.eval_jaxpr, jaxpr.jaxpr), jaxpr.consts, *inputs)  # pyright: ignore
    else:
        axes = frozenset().union(*(_varying(jax.typeof(x)) for x in inputs))
        inputs = [lax.pcast(x, tuple(axes - _varying(jax.typeof(x))), to="varying") for x in inputs]
        outputs = _isolated.bind(*inputs, jaxpr=jaxpr)
    return structure.unflatten(eqx.combine(places.unflatten(outputs), known))


# In a rule every array is an operand, since a concrete one may lie on the mesh too.
_again = partial(isolated, operand=eqx.is_array)


def _types(*inputs: Any, jaxpr: ClosedJaxpr) -> tuple[list, Any]:
    axes = frozenset().union(*map(_varying, inputs))
    meshes = (x.sharding.mesh for x in inputs if not x.sharding.mesh.empty)
    mesh = next(meshes, jax.sharding.get_abstract_mesh())
    return [_retyped(kind, mesh, axes) for kind in jaxpr.out_avals], jaxpr.effects


def _of_some(jaxpr: ClosedJaxpr, inputs: list, chosen: list[int]) -> Callable[..., list]:
    """As a function of the chosen inputs."""

    def function(*own: Array) -> list:
        replaced = dict(zip(chosen, own, strict=True))
        return jaxpr_as_fun(jaxpr)(*(replaced.get(k, x) for k, x in enumerate(inputs)))

    return function


@in_float64
def _jvp(primals: list, tangents: list, *, jaxpr: ClosedJaxpr) -> tuple[list, list]:
    """Two calls, of which reverse mode transposes the second."""
    moving = [k for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    smooth = [jnp.issubdtype(kind.dtype, jnp.inexact) for kind in jaxpr.out_avals]

    def linearised(inputs: list) -> tuple:
        def split(*own: Array) -> tuple:
            return eqx.partition(_of_some(jaxpr, inputs, moving)(*own), smooth)

        return jax.linearize(split, *(inputs[k] for k in moving), has_aux=True)

    values, linear, others = _again(linearised, list(primals))
    results = eqx.combine(values, others)
    changes = _again(lambda linear, own: linear(*own), linear, [tangents[k] for k in moving])
    zero = lambda x: ad.Zero(jax.typeof(x).to_tangent_aval())  # noqa: E731
    return results, [zero(x) if t is None else t for x, t in zip(results, changes, strict=True)]


@in_float64
def _transpose(cotangents: list, *inputs: Any, jaxpr: ClosedJaxpr) -> list:
    linear = [k for k, x in enumerate(inputs) if ad.is_undefined_primal(x)]
    known = [None if k in linear else x for k, x in enumerate(inputs)]

    def pulled_back(known: list, cotangents: list) -> tuple:
        kinds = (jaxpr.in_avals[k] for k in linear)
        return jax.linear_transpose(_of_some(jaxpr, known, linear), *kinds)(cotangents)

    found = _again(pulled_back, known, [ad.instantiate_zeros(x) for x in cotangents])
    return [dict(zip(linear, found, strict=True)).get(k) for k in range(len(inputs))]


@in_float64
def _batched(axis_data: Any, inputs: list, axes: Any, *, jaxpr: ClosedJaxpr) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return _isolated.bind(*inputs, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    members = partial(_again, jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)))
    if names := axis_data.explicit_mesh_axis:
        first = next(x for x, axis in zip(inputs, axes, strict=True) if axis is not None)
        members = jax.shard_map(
            members,
            mesh=jax.typeof(first).sharding.mesh,
            axis_names=set(names),
            in_specs=tuple(
                PartitionSpec(*([] if k is None else [None] * k + [names])) for k in axes
            ),
            out_specs=PartitionSpec(names),
        )
    return members(*inputs), [0] * len(jaxpr.out_avals)


@in_float64
def _lowered(context: Any, *inputs: Any, jaxpr: ClosedJaxpr) -> Any:
    plain = context.replace(avals_in=jaxpr.in_avals, avals_out=jaxpr.out_avals)
    with use_abstract_mesh(_NO_MESH):
        return mlir.lower_fun(jaxpr_as_fun(jaxpr))(plain, *inputs)


define_evaluation(_isolated, lambda *x, jaxpr: jax.jit(partial(_isolated.bind, jaxpr=jaxpr))(*x))
_isolated.def_effectful_abstract_eval(_types)
ad.primitive_jvps[_isolated], ad.primitive_transposes[_isolated] = _jvp, _transpose
batching.fancy_primitive_batchers[_isolated] = _batched
mlir.register_lowering(_isolated, _lowered)
