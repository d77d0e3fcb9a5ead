"""What depends on the hardware: the platform, host threads, and meshes of devices."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from .arrays import Input, is_traced

_AXIS = "stencils"
# Host threads share the work, so XLA's own splitting of small loops would only get in the way.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def on_cpu() -> bool:
    """Whether work goes to the CPU: JAX's default device, if one is set, or its default backend."""
    device = jax.config.jax_default_device  # pyright: ignore
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_eager(*trees: Any) -> bool:
    """Whether these are concrete, and no enclosing `jit` records operations on them."""
    return not is_traced(trees, jnp.zeros(()) + 0)


@cache
def cpu_compiler_options() -> dict[str, Any]:
    """Options for programs that run on host threads, if this version of XLA knows them."""
    try:
        jax.jit(jnp.negative).lower(1.0).compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def as_mesh(mesh: Input) -> Mesh | None:
    """The devices of a mesh along one axis."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f'`mesh` is a {type(mesh).__name__}. Pass jax.sharding.Mesh(jax.devices(), "rows").'
        )
    return None if mesh is None else Mesh(mesh.devices.ravel(), _AXIS)


def over_devices(function: Callable[[Any, Any], Any], mesh: Mesh | None) -> Callable:
    """function(rows, common), with the rows and the results split evenly over the mesh."""
    if mesh is None:
        return function
    split, whole = PartitionSpec(_AXIS), PartitionSpec()
    return jax.shard_map(
        function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """The arrays, whole on every device, so that every process can read them."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, jax.NamedSharding(mesh, PartitionSpec()))
