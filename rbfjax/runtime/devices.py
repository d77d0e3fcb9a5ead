"""What depends on the hardware: the platform, the host's cores and the compiler's options."""

import enum
from collections.abc import Callable, Hashable
from functools import cache, wraps
from typing import Any

import equinox as eqx
import jax

from .arrays import is_traced, on_host


class Tuning(enum.Enum):
    """What XLA should favour in a program that runs on the CPU, outside any `jit`."""

    # The least compile time, for work so small that running three times as long costs nothing.
    TINY = enum.auto()
    # Half the compile time, at little cost to programs that spend their time in LAPACK.
    LATENCY = enum.auto()
    DEFAULT = enum.auto()


_TINY_ENTRIES, _THREADED_SIZE = 1 << 14, 200
# Host threads share the work, so XLA's own splitting of small loops would only get in the way.
_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
_OPTIONS = {
    Tuning.TINY: _ONE_THREAD | _QUICK | {"xla_backend_optimization_level": 0},
    Tuning.LATENCY: _ONE_THREAD | _QUICK | {"xla_backend_optimization_level": 2},
    Tuning.DEFAULT: {},
}


def tuning_for(size: int, count: int = 1) -> Tuning:
    """For `count` linear systems on `size` nodes each."""
    if count * size**2 <= _TINY_ENTRIES:
        return Tuning.TINY
    return Tuning.LATENCY if size <= _THREADED_SIZE else Tuning.DEFAULT


class Static:
    """A function with some leading arguments. Unlike `partial`, it compares equal by value."""

    def __init__(self, function: Callable, *settings: Hashable):
        self.function, self.settings = function, settings

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.settings, *arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.function, self.settings))


def default_device() -> Any:
    """The device or platform that is the default here, or None for JAX's own."""
    return jax.config.jax_default_device  # pyright: ignore


def current_device() -> Any:
    """The device that work goes to."""
    device = default_device()
    return device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def is_eager(*trees: Any) -> bool:
    """Whether these are concrete, and no enclosing `jit` records operations on them."""
    return not is_traced(trees, jax.device_put(0))


def _xla_knows(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(1.0).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _unknown_options() -> set[str]:
    every = {name: value for options in _OPTIONS.values() for name, value in options.items()}
    return set() if _xla_knows(every) else {k for k, v in every.items() if not _xla_knows({k: v})}


@cache
def _caller(tuning: Tuning) -> Callable:
    def call(function: Callable, *arguments: Any) -> Any:
        return function(*arguments)

    options = {k: v for k, v in _OPTIONS[tuning].items() if k not in _unknown_options()}
    return jax.jit(call, static_argnums=0, compiler_options=options or None)


def run_eagerly(function: Callable, *arguments: Any, tuning: Tuning) -> Any:
    """`run_compiled`, where no `jit` or other transform is known to enclose the call."""
    untuned = jax.config.read("jax_disable_most_optimizations") or not on_cpu()
    return _caller(Tuning.DEFAULT if untuned else tuning)(function, *arguments)


def run_compiled(function: Callable, *arguments: Any, tuning: Tuning) -> Any:
    """function(*arguments) under `jit`. Equal functions share their programs."""
    tuning = tuning if is_eager(arguments) else Tuning.DEFAULT
    return run_eagerly(function, *arguments, tuning=tuning)


def numpy_or_jit(function: Callable) -> Callable:
    """A function of pytrees, written with `namespace`: in NumPy if they are concrete, and otherwise
    one program, where `grad` outside `jit` would compile one for each operation."""
    compiled = eqx.filter_jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if is_traced(arguments):
            return compiled(*arguments)
        return function(*jax.tree.map(lambda x: on_host(x) if eqx.is_array(x) else x, arguments))

    return call
