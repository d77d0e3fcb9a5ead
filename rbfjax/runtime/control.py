"""Control flow that runs in Python outside `jit`, and in XLA inside it.

An iteration that is written with these is defined once. Outside `jit` it compiles only its steps,
may call NumPy, and stops at Ctrl-C.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from .arrays import detached, is_traced
from .devices import is_eager
from .programs import program
from .settings import in_float64

T = TypeVar("T")


def loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if not is_eager(state):
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def fold(
    step: Callable[[T, Any], T],
    state: T,
    count: int,
    is_futile: Callable[[T], Any] = lambda state: False,
    others: PyTree = None,
) -> T:
    """state = step(state, k) for each k below the count, in a way that `grad` can differentiate.

    `others` are what the step closes over. Outside `jit` it stops once the rest `is_futile`.
    """
    if not is_eager(detached((state, others))):
        return lax.scan(lambda state, k: (step(state, k), None), state, np.arange(count))[0]
    for k in range(count):
        if is_futile(state := step(state, k)):
            break
    return state


def branch(flag: Any, on_true: Callable[[], T], on_false: Callable[[], T]) -> T:
    if is_traced(flag):
        return lax.cond(flag, on_true, on_false)
    return on_true() if flag else on_false()


def overwritten(buffer: Any, index: Any, values: Any) -> Any:
    """The buffer with the values at the index. A NumPy array is changed in place."""
    if is_traced(buffer, index, values):
        return jnp.asarray(buffer).at[index].set(values)
    buffer[index] = values
    return buffer


def blank(function: Callable[..., T], *arguments: PyTree) -> T | None:
    """What a loop's state holds until function(*arguments) is first computed."""
    if is_eager(detached(arguments)):
        return None
    shapes = eqx.filter_eval_shape(function, *arguments)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def _in_turn(function: Callable[..., T], *arguments: PyTree) -> T:
    arrays, others = eqx.partition(arguments, eqx.is_array)
    member = in_float64(lambda arrays: function(*eqx.combine(arrays, others)))
    return sequential_vmap(member)(arrays)


_compiled = program(_in_turn)


def iteration(function: Callable[..., T]) -> Callable[..., T]:
    """A function with such loops, which takes no gradient. Inside a transform it is one program,
    and `vmap` takes its members in turn, so that each has its own branches and factors."""

    @wraps(function)
    def call(*arguments: PyTree) -> T:
        if not is_eager(arguments):
            return _compiled(function, *arguments)
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call
