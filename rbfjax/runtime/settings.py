"""Settings of JAX that the library's own code needs, whatever the user has chosen."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def with_library_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Let the function broadcast and mix types as NumPy does, where the user has forbidden that.

    Each public function needs this.
    """

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return call


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """`with_library_settings`, and with float64 switched on.

    The rules that JAX calls later need this, since a float32 program has left its `jax.enable_x64`
    by then.
    """

    @wraps(function)
    @with_library_settings
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*arguments, **options)

    return call
