"""Errors and warnings that are as loud under `jit` and `vmap` as outside them."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import is_traced
from .batching import batch_max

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


def warn_above(values: Array, limit: float, message: Callable[[float], str]) -> None:
    """Warn with message(largest value) if any value exceeds the limit."""
    if not is_traced(values):
        if (worst := float(values.max(initial=0))) > limit:
            warn(message(worst))
        return
    worst = batch_max(jnp.max(lax.stop_gradient(values), initial=0))
    lax.cond(
        worst > limit,
        lambda: jax.debug.callback(lambda value: warn(message(float(value))), worst),
        lambda: None,
    )


def raise_if(result: T, failed: Array, message: str) -> T:
    """The result, unless any entry of `failed` holds."""
    if is_traced(failed):
        return eqx.error_if(result, jnp.any(failed), message)
    if failed.any():
        raise ValueError(message)
    return result
