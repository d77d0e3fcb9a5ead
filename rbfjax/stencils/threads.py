"""A batch of concrete stencils on all cores of the host.

Each stage sees only the rows that the earlier ones left, and is compiled only if there are any.
"""

import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..bases.report import Choice
from ..geometry.congruence import first_translates
from ..numerics import devices
from ..numerics.arrays import Nodes
from ..numerics.batching import in_chunks
from ..numerics.optional import progress_bar
from .chunks import Job, Outcome
from .rows import Inputs, Rows, Shared

# Enough work to hide Python, and little enough to share evenly.
_FAST_CHUNKS_PER_CALL, _GENERAL_CHUNKS_PER_CALL = 16, 4


@cache
def _program():
    @partial(jax.jit, static_argnums=0, compiler_options=devices.cpu_compiler_options())
    def solve(job: Job, nodes: Nodes, rows: Rows, shared: Shared) -> Outcome:
        """`nodes` lists those of each row in turn."""
        shape = rows.indices.shape
        rows = dataclasses.replace(rows, indices=jnp.arange(len(nodes), dtype="i").reshape(shape))
        return in_chunks(
            lambda part: job.solve((nodes, part, shared)), rows, job.chunk_size(shape[1])
        )

    return solve


def _stage(job: Job, inputs: Inputs, wanted: np.ndarray, results: Any) -> Outcome:
    """Calls of one fixed shape, so that one compilation serves any number of nodes and rows."""
    nodes, rows, shared = inputs
    chunks = _FAST_CHUNKS_PER_CALL if job.fast else _GENERAL_CHUNKS_PER_CALL
    step = chunks * job.chunk_size(rows.indices.shape[1])

    def compute(start: int) -> Outcome:
        places = np.arange(start, start + step)
        part = jax.tree.map(lambda x: x.take(wanted.take(places, mode="clip"), axis=0), rows)
        part.eps[places >= len(wanted)] = np.inf  # Padding then takes the cheapest path.
        with jax.enable_x64(True):  # The caller's setting may be local to its thread.
            return _program()(job, nodes.take(part.indices.ravel(), axis=0), part, shared)

    def store(start: int, part: Any = None) -> int:
        part, places = compute(start) if part is None else part, wanted[start : start + step]
        for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[places] = np.asarray(leaf)[: len(places)]
        return len(places)

    first = compute(0)
    if results is None:
        results = jax.tree.map(lambda x: np.empty((len(rows.eps), *x.shape[1:]), x.dtype), first)
    bar = progress_bar(job.progress, total=len(wanted), unit=" stencils")
    with bar as advance, ThreadPoolExecutor(devices.cores()) as pool:
        others = pool.map(store, range(step, len(wanted), step))
        for done in itertools.chain([store(0, first)], others):
            advance(done)
    return results


def solve_on_threads(job: Job, inputs: Inputs) -> Outcome:
    (nodes, rows), shared = jax.tree.map(np.asarray, inputs[:2]), jax.device_put(inputs[2])
    wanted, first = np.arange(len(rows.eps)), None
    if rows.smoothing is None and (rows.eps == rows.eps[0]).all():
        first = first_translates(nodes, rows.indices, rows.points)
    if first is not None:
        wanted = np.flatnonzero(first == wanted)
    stages = [dataclasses.replace(job, fast=(fast,), plan=None) for fast in job.fast]
    results: Any = None
    for stage in [*stages, dataclasses.replace(job, fast=())]:
        if len(wanted):
            results = _stage(stage, (nodes, rows, shared), wanted, results)
            wanted = wanted[results[1].choice[wanted] == Choice.NONE]
    return results if first is None else jax.tree.map(lambda x: x.take(first, axis=0), results)
