"""Settings of JAX that the library's own code needs, whatever the user has chosen."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def with_library_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Let the function broadcast and mix types as NumPy does, where the user has forbidden that.

    Each way into the library needs this: public functions, and the rules that JAX calls later.
    """

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return call
