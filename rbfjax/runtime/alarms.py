"""Errors and warnings that are as loud under `jit`, `vmap` and `grad` as outside them.

A check that only passes a value on is lost under `jit(grad)`, with the value, when nothing uses
it. So a check here yields a factor on the result, which every derivative then carries too.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import AnyArray, Flags, Scalar, detached, is_traced
from .batching import batch_max
from .masking import nan_where

T = TypeVar("T")
_INTERNAL = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(eqx.__file__))


class ConditioningWarning(UserWarning):
    """A result has lost most of its digits to rounding."""


def warn(message: str) -> None:
    """Issue a ConditioningWarning from the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ConditioningWarning, stacklevel=level)


def warn_above(values: AnyArray, limit: float, message: Callable[[float], str]) -> None:
    """Warn with message(largest value) if any value exceeds the limit."""
    if not is_traced(values):
        if (worst := float(np.max(np.asarray(values), initial=0))) > limit:
            warn(message(worst))
        return
    worst = batch_max(jnp.max(lax.stop_gradient(values), initial=0))
    lax.cond(
        worst > limit,
        lambda: jax.debug.callback(lambda value: warn(message(float(value))), worst),
        lambda: None,
    )


def warned(
    result: T, values: AnyArray, limit: float, message: Callable[[float], str], throw: bool
) -> T:
    """The result after `warn_above`, or without `throw` with NaN in the rows above the limit."""
    if not throw:
        return nan_where(result, values > limit)
    warn_above(values, limit, message)
    return result


def _times(result: T, factor: Scalar) -> T:
    return jax.tree.map(lambda x: x * factor.astype(x.dtype), result)


def raise_if(
    result: T, failed: Flags, message: str, error: type = ValueError, *, throw: bool = True
) -> T:
    """The result, whose leaves are floating-point arrays, unless any entry of `failed` holds.

    Without `throw`, the rows that failed are NaN instead.
    """
    if not throw:
        return nan_where(result, failed)
    if is_traced(failed):
        return _times(result, eqx.error_if(jnp.ones(()), jnp.any(failed), message))
    if np.asarray(failed).any():
        raise error(message)
    return result


def raise_described(
    result: T, failed: Flags, describe: Callable[..., Exception], *values: AnyArray, throw: bool
) -> T:
    """`raise_if` for the error describe(*values), whose message shows those numbers."""
    if not throw:
        return nan_where(result, failed)

    def check(failed: Flags, *values: AnyArray) -> np.ndarray:
        if np.asarray(failed):
            raise describe(*(np.asarray(x).item() for x in values))
        return np.ones((), np.float32)

    if not is_traced(failed, values := detached(values)):
        check(failed, *values)
        return result
    one = np.ones((), np.float32)
    call = partial(jax.pure_callback, check, one, failed, *values, vmap_method="sequential")
    return _times(result, lax.cond(failed, call, lambda: one))


def raise_coded(result: T, code: Array, messages: list[str]) -> T:
    """`raise_if` for a traced code: 0 passes, and 1 gives the first message."""
    index = jnp.maximum(code - 1, 0)
    return _times(result, eqx.branched_error_if(jnp.ones(()), code > 0, index, messages))
