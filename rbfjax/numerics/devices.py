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
# Half the compile time, at no cost to programs that spend their time in LAPACK.
_QUICK_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def default_device() -> Any:
    """The device or platform that the user has made the default, or None."""
    return jax.config.jax_default_device  # pyright: ignore


def on_cpu() -> bool:
    """Whether work goes to the CPU: JAX's default device, if one is set, or its default backend."""
    device = default_device()
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_eager(*trees: Any) -> bool:
    """Whether these are concrete, and no enclosing `jit` records operations on them."""
    return not is_traced(trees, jnp.zeros(()) + 0)


@cache
def _xla_knows(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(1.0).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_compiler_options(quick: bool = False) -> dict[str, Any]:
    """Options for programs that run on host threads, as far as this version of XLA knows them."""
    quick &= not jax.config.values.get("jax_disable_most_optimizations")
    options = _CPU_OPTIONS | (_QUICK_OPTIONS if quick else {})
    return {option: value for option, value in options.items() if _xla_knows(option, value)}
