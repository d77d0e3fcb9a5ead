"""The library's compiled programs: the compiler's options, and a cache of bounded size.

A program maps a few hundred pages of memory, of which a process may have 65,530 on Linux. A global
`jax.jit` keeps a program for every shape that it has seen, so the library uses `program` instead.
"""

import enum
from collections.abc import Callable, Hashable
from functools import cache, lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from . import devices
from .arrays import is_traced, on_host
from .isolation import is_on_callers_mesh, isolated
from .settings import with_library_settings

P = ParamSpec("P")
T = TypeVar("T")

# So many programs are kept, the last used. One optimisation of a PDE's energy uses 20.
_KEPT_PROGRAMS = 64


class Tuning(enum.Enum):
    """What XLA should favour in a program that runs on the CPU, outside any `jit`."""

    # The least compile time, for work so small that running three times as long costs nothing.
    TINY = enum.auto()
    # Half the compile time, at little cost to programs that spend their time in LAPACK.
    LATENCY = enum.auto()
    DEFAULT = enum.auto()


# Up to so many matrix entries a call takes under a millisecond, however it was compiled. Above so
# many nodes one system is worth XLA's own threads.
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

    def __call__(self, *arguments: PyTree) -> Any:
        return self.function(*self.settings, *arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.function, self.settings))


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


@lru_cache(_KEPT_PROGRAMS)
def _jitted(function: Callable, tuning: Tuning, signature: Hashable) -> Callable:
    """JAX frees a program with the function that it was traced from, so each has its own."""

    def call(*arguments: PyTree) -> Any:
        return function(*arguments)

    call.__name__ = getattr(getattr(function, "function", function), "__name__", "rbfjax")
    options = {k: v for k, v in _OPTIONS[tuning].items() if k not in _unknown_options()}
    return jax.jit(with_library_settings(call), compiler_options=options or None)


def run_eagerly(function: Callable[..., T], *arguments: PyTree, tuning: Tuning) -> T:
    """`run_compiled`, where no `jit` or other transform is known to enclose the call."""
    leaves, tree = jax.tree.flatten(arguments)
    signature = tree, *(getattr(x, "shape", ()) for x in leaves)
    jitted = _jitted(function, tuning if devices.on_cpu() else Tuning.DEFAULT, signature)
    with jax.disable_jit(False):
        if is_on_callers_mesh(function, *arguments):
            return isolated(jitted, *arguments)
        return jitted(*arguments)


def run_compiled(function: Callable[..., T], *arguments: PyTree, tuning: Tuning) -> T:
    """function(*arguments) under `jit`. Equal functions share their programs."""
    tuning = tuning if devices.is_eager(arguments) else Tuning.DEFAULT
    return run_eagerly(function, *arguments, tuning=tuning)


@jax.tree_util.register_static
class _Constant(Static):
    """A leaf that is no array, which passes through `jit` as a part of the tree's structure."""


def _hidden(tree: T) -> T:
    return jax.tree.map(lambda x: x if eqx.is_array(x) else _Constant(_second, type(x), x), tree)


def _second(kind: type, value: T) -> T:
    return value


def _shown(tree: T) -> T:
    is_constant = lambda x: isinstance(x, _Constant)  # noqa: E731
    return jax.tree.map(lambda x: x() if is_constant(x) else x, tree, is_leaf=is_constant)


def _filtered(function: Callable, arguments: tuple, options: dict) -> PyTree:
    return _hidden(function(*_shown(arguments), **_shown(options)))


def program(function: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit`: arrays are traced, and all else is static."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        given = _hidden((arguments, options))
        return _shown(run_eagerly(Static(_filtered, function), *given, tuning=Tuning.DEFAULT))

    return call


def arrays_on_host(tree: T) -> T:
    """`on_host` for the arrays alone, so that other leaves stay as they are."""
    return jax.tree.map(lambda x: on_host(x) if eqx.is_array(x) else x, tree)


def numpy_or_jit(function: Callable[..., T]) -> Callable[..., T]:
    """A function of pytrees, written with `namespace`: in NumPy if they are concrete, and otherwise
    one program, where `grad` outside `jit` would compile one for each operation."""
    compiled = program(function)

    @wraps(function)
    def call(*arguments: PyTree) -> T:
        if is_traced(arguments):
            return compiled(*arguments)
        return function(*arrays_on_host(arguments))

    return call
