"""A batch of concrete stencils on all cores of the host.

Each stage sees only the rows that the earlier ones left. Calls have one fixed shape, so that one
compilation serves any number of nodes and rows.
"""

import dataclasses
import itertools
import threading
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
# Tracing holds the interpreter. Taken in turn, one stage compiles while the next is traced.
_TRACING = threading.RLock()


@cache
def _program(fast: bool, leftovers: bool):
    options = devices.cpu_compiler_options(quick=not fast)

    @partial(jax.jit, static_argnums=0, compiler_options=options)
    def solve(job: Job, nodes: Nodes, rows: Rows, shared: Shared, count: int) -> Outcome:
        """`nodes` lists those of each row in turn. Rows from `count` on are padding."""
        shape = rows.indices.shape
        rows = dataclasses.replace(rows, indices=jnp.arange(len(nodes), dtype="i").reshape(shape))
        with _TRACING:
            if leftovers:
                return job.solve_in_turn((nodes, rows, shared), count)
            chunk = job.chunk_size(shape[1])
            return in_chunks(lambda part: job.solve((nodes, part, shared)), rows, chunk)

    return solve


class _Stage:
    """One path. With `leftovers` it expects few rows, and takes them one by one."""

    def __init__(self, job: Job, inputs: Inputs, leftovers: bool = False):
        self.job, self.inputs, self.program = job, inputs, _program(bool(job.fast), leftovers)
        chunks = _FAST_CHUNKS_PER_CALL if job.fast else _GENERAL_CHUNKS_PER_CALL
        self.step = chunks * job.chunk_size(inputs[1].indices.shape[1])
        self.device = devices.default_device()

    def compute(self, places: np.ndarray) -> Outcome:
        nodes, rows, shared = self.inputs
        padded = np.pad(places, (0, self.step - len(places)))
        part = jax.tree.map(lambda x: x.take(padded, axis=0), rows)
        part.eps[len(places) :] = np.inf  # Padding then takes the cheapest path.
        # The caller's settings may be local to its thread.
        with jax.enable_x64(True), jax.default_device(self.device):
            x = nodes.take(part.indices.ravel(), axis=0)
            return self.program(self.job, x, part, shared, len(places))

    def run(self, wanted: np.ndarray, results: Any, pool: ThreadPoolExecutor) -> Outcome:
        def store(places: np.ndarray, part: Any = None) -> int:
            part = self.compute(places) if part is None else part
            for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
                whole[places] = np.asarray(leaf)[: len(places)]
            return len(places)

        calls = np.split(wanted, range(self.step, len(wanted), self.step))
        first, count = self.compute(calls[0]), len(self.inputs[1].eps)
        if results is None:
            results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), first)
        with progress_bar(self.job.progress, total=len(wanted), unit=" stencils") as advance:
            others = pool.map(store, calls[1:])
            for done in itertools.chain([store(calls[0], first)], others):
                advance(done)
        return results


def solve_on_threads(job: Job, inputs: Inputs) -> Outcome:
    (nodes, rows), shared = jax.tree.map(np.asarray, inputs[:2]), jax.device_put(inputs[2])
    inputs, wanted, first = (nodes, rows, shared), np.arange(len(rows.eps)), None
    if rows.smoothing is None and (rows.eps == rows.eps[0]).all():
        first = first_translates(nodes, rows.indices, rows.points)
    if first is not None:
        wanted = np.flatnonzero(first == wanted)
    stages = [_Stage(dataclasses.replace(job, fast=(f,), plan=None), inputs) for f in job.fast]
    stages.append(_Stage(dataclasses.replace(job, fast=()), inputs, leftovers=bool(job.fast)))
    results: Any = None
    with ThreadPoolExecutor(devices.cores()) as pool:
        # The later stages compile beside the first, so that no new ε has to wait for them.
        later = [] if job.with_slope else stages[1:]
        compiled = [pool.submit(stage.compute, wanted[:0]) for stage in later]
        for stage in stages:
            if len(wanted):
                results = stage.run(wanted, results, pool)
                wanted = wanted[results[1].choice[wanted] == Choice.NONE]
            for each in compiled:
                each.result()
    return results if first is None else jax.tree.map(lambda x: x.take(first, axis=0), results)
