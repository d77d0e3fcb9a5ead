"""Where a coefficient jumps."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.core import eval_jaxpr

from ...geometry.search import closest
from ...geometry.selection.search import Flags
from ...runtime.arrays import HostNodes, Input, detached, is_traced
from ...runtime.threads import outside_jit
from .data import is_constant, values_everywhere

# A function jumps if, after so many halvings of a segment, it still changes by this share.
_HALVINGS, _LEAST_JUMP = 20, 1e-4
# An array jumps if neighbours differ by these shares of the range round them, and of its size.
_OF_RANGE, _OF_SIZE = 0.8, 0.1
# The nodes that make up that range, by dimension, and those at which a large set is examined.
_AROUND, _SAMPLE = {1: 7, 2: 25, 3: 60}, 20_000


def concrete_values(function: Callable[[], Any], stand_ins: bool) -> np.ndarray | None:
    """function(), inside a `jit` too. Traced numbers that it closes over give None, or with
    `stand_ins` are replaced by arbitrary ones, which leaves its jumps where they are."""
    if not is_traced(values := detached(function())):
        return np.asarray(values)
    program, random = jax.make_jaxpr(function)(), np.random.default_rng(0)
    if is_traced(closed := detached(program.consts)) and not stand_ins:
        return None
    consts = [random.uniform(1, 2, x.shape).astype(x.dtype) if is_traced(x) else x for x in closed]
    return outside_jit(lambda: np.asarray(eval_jaxpr(program.jaxpr, consts)[0]))


def _values(function: Callable, points: HostNodes) -> np.ndarray:
    """With one row for each point. They need not be finite."""
    values: Any = concrete_values(lambda: function(points), stand_ins=True)
    by_point = values.ndim % 2 == 1
    return 1.0 * values.reshape(len(points), -1) if by_point else np.zeros((len(points), 1))


def jumps_between(name: str, function: Callable, start: HostNodes, end: HostNodes) -> Flags:
    """Whether the function jumps on each segment, by bisection towards the larger change."""
    if len(start) == 0:
        return np.zeros(0, bool)
    values_everywhere(name, function, start, tensor=True)  # Its errors come first.
    low, high = _values(function, start), _values(function, end)
    least = _LEAST_JUMP * np.maximum(abs(low), abs(high)).max(axis=1)
    with np.errstate(invalid="ignore"):
        for _ in range(_HALVINGS):
            if not (abs(high - low).max(axis=1) > least).any():
                break
            values = _values(function, middle := (start + end) / 2)
            first = (abs(values - low).max(axis=1) > abs(high - values).max(axis=1))[:, None]
            start, low = np.where(first, start, middle), np.where(first, low, values)
            end, high = np.where(first, middle, end), np.where(first, values, high)
        return abs(high - low).max(axis=1) > least


def sample_of(rows: np.ndarray) -> np.ndarray:
    """All of them, or enough to meet any interface."""
    return rows if len(rows) <= _SAMPLE else np.random.default_rng(0).choice(rows, _SAMPLE, False)


def has_jump(name: str, datum: Input, nodes: HostNodes, read: Flags) -> bool:
    """Between neighbours among the nodes at which it is `read`. A traced array counts as smooth."""
    if isinstance(datum, Mapping) or is_constant(datum, tensor=True) or read.sum() < 3:
        return isinstance(datum, Mapping)
    if not callable(datum) and is_traced(datum := detached(datum)):
        return False
    x, dim = nodes[read], nodes.shape[1]
    near = closest(x, x[sample_of(np.arange(len(x)))], min(_AROUND[dim], len(x)))[1]
    if callable(datum):
        values = _values(datum, x)
    elif np.shape(datum)[:1] == read.shape:
        values = 1.0 * np.asarray(datum)[read].reshape(len(x), -1)
    else:
        return False  # Reading it gives the error.
    changes = abs(values[near] - values[near[:, :1]]).max(axis=2)
    steps = changes[:, : 1 + 2 * dim]
    if callable(datum):
        partners = near[np.arange(len(near)), steps.argmax(axis=1)]
        return bool(jumps_between(name, datum, x[near[:, 0]], x[partners]).any())
    largest, sizes = steps.max(axis=1), abs(values[near]).max(axis=(1, 2))
    return bool(((largest > _OF_RANGE * changes.max(axis=1)) & (largest > _OF_SIZE * sizes)).any())
