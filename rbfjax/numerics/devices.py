"""What depends on the hardware: the platform and the host's threads."""

import os
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import is_traced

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
