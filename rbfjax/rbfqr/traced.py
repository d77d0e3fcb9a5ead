"""A batch of stencils as one program, for `jit`, accelerators and meshes of devices.

Each stage works on the rows that want it and no others, so that work follows their number.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..runtime import devices, resources
from ..runtime.arrays import Nodes
from ..runtime.batching import in_chunks, on_wanted_rows
from ..runtime.platforms import per_platform
from ..runtime.sharding import over_devices, replicated
from . import ladder
from .diagnosis import diagnose
from .fast.native import solve_in_program
from .fast.translates import traced_translates
from .job import Job
from .ladder import Outcome
from .paths import LatticePath, Path, Scales
from .report import Choice, Report
from .rows import Batch, BatchWeights, Rows, Shared, Stencil

Wanted = Bool[Array, " m"]

# Matrix entries in one chunk on the CPU: a core's cache.
_CPU_ENTRIES = 1 << 14
# The paths for lattices take chunks this much smaller: few rows may want them, and each is large.
_FEWER_HARD_ROWS = 16


def _chunk(batch: Batch, entries: int) -> int:
    return int(np.clip(entries // batch.rows.indices.shape[1] ** 2, 1, entries >> 8))


def _posed(batch: Batch, row: Rows) -> tuple[Any, Any]:
    stencil = Stencil.of(batch.nodes, row)
    return batch.shared.problem(stencil), batch.shared.task(stencil)


def _on_cpu(job: Job, batch: Batch, left: Wanted, best: Outcome) -> Outcome:
    """One row at a time up the ladder."""

    def climb(row: Rows, _: Outcome) -> Outcome:
        return ladder.solve(job.plan, *_posed(batch, row), job.with_slope)

    # With one row, as under `vmap`, XLA would lift the work out of a loop that has no trips.
    return lax.cond(left.any(), partial(on_wanted_rows, climb, left, batch.rows), lambda x: x, best)


def _on_accelerator(job: Job, batch: Batch, left: Wanted, best: Outcome) -> Outcome:
    """One path after the other, each on large chunks."""
    chunk = _chunk(batch, resources.accelerator_entries())

    def scales_of(row: Rows) -> Scales:
        return Scales.of(_posed(batch, row)[0])

    def attempt(path: Path, row: Rows, best: Outcome) -> Outcome:
        found = ladder.attempt(path, *_posed(batch, row), job.with_slope)
        return ladder.better(path, found, best, scales_of(row))

    def diagnosed(row: Rows, report: Report) -> Report:
        return diagnose(job.plan.added, *_posed(batch, row), report)

    scales = in_chunks(jax.vmap(scales_of), batch.rows, 8 * chunk)
    for path in job.plan.paths:
        size = -(-chunk // _FEWER_HARD_ROWS) if isinstance(path, LatticePath) else chunk
        rows = left & path.wanted(best.report, scales)
        best = on_wanted_rows(jax.vmap(partial(attempt, path)), rows, batch.rows, best, size)
    report = on_wanted_rows(jax.vmap(diagnosed), left, batch.rows, best.report, chunk)
    return best._replace(report=report)


@partial(jax.jit, static_argnums=0)
def solve_traced(job: Job, batch: Batch) -> Outcome:
    """The outcome, without derivatives."""

    def solve(batch: Batch, wanted: Wanted) -> Outcome:
        best = solve_in_program(job.recipes, batch, job.with_slope, wanted)
        left = wanted & (best.report.choice == Choice.NONE)
        cpu, default = partial(_on_cpu, job), partial(_on_accelerator, job)
        return per_platform(batch, left, best, cpu=cpu, default=default)

    def shard(rows: Rows, shared: tuple[Nodes, Shared]) -> Outcome:
        nodes, shared = shared
        if not job.find_translates:
            return solve(Batch(nodes, rows, shared), jnp.ones(len(rows.indices), bool))
        first = traced_translates(nodes, jnp.asarray(rows.indices), rows.points)
        outcome = solve(Batch(nodes, rows, shared), first == jnp.arange(len(first)))
        return jax.tree.map(lambda x: x[first], outcome)

    outcome = over_devices(shard, job.mesh)(batch.rows, (batch.nodes, batch.shared))
    return outcome._replace(report=replicated(outcome.report, job.mesh))


def _repeat_chunk(job: Job, batch: Batch, choice: Array) -> BatchWeights:
    shared, stencils = batch.shared, Stencil.of(batch.nodes, batch.rows)

    @jax.vmap
    def by_ladder(stencil: Stencil, choice: Array) -> Array:
        return ladder.repeat(job.plan, shared.problem(stencil), shared.task(stencil), choice)

    return by_ladder(stencils, choice)


def repeat_traced(job: Job, batch: Batch, choice: Array) -> BatchWeights:
    """The weights by paths chosen before, differentiably. With `job.with_slope`, their slope."""
    if not devices.on_cpu():
        size = _chunk(batch, resources.accelerator_entries() // _FEWER_HARD_ROWS)
    else:
        size = _chunk(batch, _CPU_ENTRIES)

    def shard(items: tuple[Rows, Array], shared: tuple[Nodes, Shared]) -> BatchWeights:
        nodes, shared = shared

        def chunk(items: tuple[Rows, Array]) -> BatchWeights:
            rows, choice = items

            def weights(eps: Array) -> BatchWeights:
                return _repeat_chunk(job, Batch(nodes, rows._replace(eps=eps), shared), choice)

            if job.with_slope:
                return jax.jvp(weights, (rows.eps,), (jnp.ones_like(rows.eps),))[1]
            return weights(rows.eps)

        # A chunk pays for every path that one of its rows takes, so like rows go together.
        order = jnp.argsort(items[1])
        take = partial(jnp.take, indices=order, axis=0, unique_indices=True)
        return in_chunks(chunk, jax.tree.map(take, items), size)[jnp.argsort(order)]

    return over_devices(shard, job.mesh)((batch.rows, choice), (batch.nodes, batch.shared))
