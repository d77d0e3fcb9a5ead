"""Many stencils at once, in chunks that fit the cache, on all cores."""

import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..bases.plan import Plan
from ..bases.problem import Problem
from ..bases.report import Report
from ..bases.selection import choose, repeat
from ..geometry.neighbors import nearest_images
from ..kernels.base import Kernel
from ..numerics.arrays import Nodes, Point, is_traced
from ..numerics.batching import in_chunks
from ..operators.base import Operator
from .weights import Weights

# Matrix entries in one chunk: a core's cache on the CPU, enough to fill an accelerator elsewhere.
_CHUNK_ENTRIES = {"cpu": 1 << 14}
_ACCELERATOR_ENTRIES = 1 << 22
_CHUNKS_PER_CALL = 32


class Rows(eqx.Module):
    """What differs from stencil to stencil."""

    indices: Int[Array, "m size"]
    points: Float[Array, "m points dim"]
    eps: Float[Array, " m"]
    smoothing: Float[Array, "m size"] | None


class Shared(eqx.Module):
    """What all stencils have in common."""

    ops: tuple[Operator, ...]
    kernel: Kernel
    rounding: Point
    period: Point | None
    sphere: bool = eqx.field(static=True)
    hermite: int = eqx.field(static=True)

    def pose(self, nodes: Nodes, row: Rows) -> tuple[Problem, Weights]:
        kernel, x = self.kernel.with_eps(row.eps), nodes[row.indices]
        if self.period is not None:
            x = nearest_images(x, row.points[0], self.period)
        problem = Problem(x, kernel, self.rounding, None, row.smoothing, self.sphere, self.hermite)
        return problem, Weights(self.ops, row.points)


def chunk_size(size: int) -> int:
    entries = _CHUNK_ENTRIES.get(jax.default_backend(), _ACCELERATOR_ENTRIES)
    return int(np.clip(entries // size**2, 1, entries // 256))


@eqx.filter_jit
def _choose_rows(plan: Plan, nodes: Nodes, rows: Rows, shared: Shared, chunk: int):
    def one(row: Rows) -> tuple[Array, Report]:
        return choose(plan, *shared.pose(nodes, row))

    return in_chunks(jax.vmap(one), rows, chunk)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _choose_on_threads(plan: Plan, nodes: Nodes, rows: Rows, shared: Shared, chunk: int):
    """Calls of one fixed shape, so that one compilation serves any number of nodes and rows."""
    host_nodes, host_rows = jax.tree.map(np.asarray, (nodes, rows))
    count, size = host_rows.indices.shape
    step = chunk * _CHUNKS_PER_CALL
    local = jnp.arange(step * size, dtype=np.int32).reshape(step, size)

    def compute(start: int) -> Any:
        wanted = np.arange(start, start + step)
        part = jax.tree.map(lambda x: x[np.minimum(wanted, count - 1)], host_rows)
        part.eps[wanted >= count] = np.inf  # Padding then takes the cheapest path.
        gathered = host_nodes.take(part.indices.ravel(), axis=0)
        return _choose_rows(plan, gathered, dataclasses.replace(part, indices=local), shared, chunk)

    def store(start: int, part: Any = None) -> None:
        part = compute(start) if part is None else part
        for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + step] = np.asarray(leaf)[: count - start]

    def store_in_thread(start: int) -> None:
        with jax.enable_x64(True):  # The caller's setting may be local to its thread.
            store(start)

    with jax.enable_x64(True):
        first = compute(0)
    results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), first)
    with ThreadPoolExecutor(_cores()) as pool:
        others = pool.map(store_in_thread, range(step, count, step))
        store(0, first)
        list(others)
    return results


def _is_staging() -> bool:
    """Whether an enclosing `jit` records even operations on concrete values."""
    return is_traced(jnp.zeros(()) + 0)


def choose_batch(plan: Plan, nodes: Nodes, rows: Rows, shared: Shared) -> tuple[Array, Report]:
    """Weights of shape (m, ops, points, size) and a report for each row, without derivatives."""
    nodes, rows, shared = lax.stop_gradient((nodes, rows, shared))
    on_host = jax.default_backend() == "cpu" and not (
        is_traced(nodes, rows, shared) or _is_staging()
    )
    run = _choose_on_threads if on_host else _choose_rows
    return run(plan, nodes, rows, shared, chunk_size(rows.indices.shape[1]))


@dataclasses.dataclass(frozen=True)
class RepeatBatch:
    """`choose_batch` again for given choices, differentiably."""

    plan: Plan

    def __call__(self, inputs: tuple[Nodes, Rows, Shared], choice: Array) -> Array:
        nodes, rows, shared = inputs

        def one(item: tuple[Rows, Array]) -> Array:
            row, choice = item
            return repeat(self.plan, *shared.pose(nodes, row), choice)

        # A chunk pays for every basis that one of its rows uses, so like rows go together.
        order = jnp.argsort(choice)
        take = partial(jnp.take, indices=order, axis=0, unique_indices=True)
        chunk = chunk_size(rows.indices.shape[1])
        return in_chunks(jax.vmap(one), jax.tree.map(take, (rows, choice)), chunk)[
            jnp.argsort(order)
        ]
