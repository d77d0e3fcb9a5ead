"""A batch of stencils as one program, for `jit`, accelerators and meshes of devices.

Each stage works on the rows that want it and no others, so that work follows their number.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..arrays import Nodes
from ..execution import devices, resources
from ..execution.batching import in_chunks, on_wanted_rows, where_needed
from ..execution.platforms import per_platform
from ..execution.sharding import over_devices, replicated
from ..geometry.congruence import traced_translates
from . import ladder
from .diagnosis import diagnose
from .job import Job
from .ladder import Outcome
from .multipliers import Multipliers
from .paths import LatticePath, Path, Scales
from .report import Choice, Report
from .stencil import Batch, BatchWeights, Common, Rows, Stencil

Wanted = Bool[Array, " m"]

# Matrix entries in one chunk on the CPU: a core's cache.
_CPU_ENTRIES = 1 << 14
# The paths for lattices take chunks this much smaller: few rows may want them, and each is large.
_FEWER_HARD_ROWS = 16
# XLA runs loops that share nothing at once. Each adds to the time that it takes to compile.
_MOST_LOOPS = 4
# A GPU waits for each step of a loop with a computed end, so there the refinement takes this many.
_FIXED_STEPS = 12


def _chunk(batch: Batch, entries: int) -> int:
    return int(np.clip(entries // batch.rows.indices.shape[1] ** 2, 1, entries >> 8))


def _blank(job: Job, batch: Batch) -> Outcome:
    zeros = jnp.zeros(batch.shape)
    report = jax.tree.map(lambda x: jnp.full(len(zeros), x), Report.unsolved())
    return Outcome(zeros, zeros if job.with_slope else None, report)


def _unsolved(outcome: Outcome) -> Wanted:
    return outcome.report.choice == Choice.NONE


def _tiles(solver: Multipliers, batch: Batch, rows: Rows, _: Outcome) -> Outcome:
    return solver(Stencil.of(batch.nodes, rows), batch.common)


def _posed(batch: Batch, row: Rows) -> tuple[Any, Any]:
    stencil = Stencil.of(batch.nodes, row)
    return batch.common.problem(stencil), batch.common.task(stencil)


def _on_cpu(job: Job, batch: Batch, wanted: Wanted | None) -> Outcome:
    """Tiles of rows by the method of multipliers, and then one row at a time up the ladder."""

    def climb(row: Rows, _: Any = None) -> Outcome:
        return ladder.solve(job.plan, *_posed(batch, row), job.with_slope)

    if wanted is None and not job.multipliers:
        return lax.map(climb, batch.rows)
    best, left = _blank(job, batch), np.ones(batch.shape[0], bool) if wanted is None else wanted
    for solver in job.multipliers:
        loops = min(resources.cores(), _MOST_LOOPS) if job.mesh is None else 1
        tiles = jax.jit(partial(_tiles, solver), inline=True)
        best = on_wanted_rows(partial(tiles, batch), left, batch.rows, best, solver.tile, loops)
        left &= _unsolved(best)
    return on_wanted_rows(climb, left, batch.rows, best)


def _on_accelerator(job: Job, batch: Batch, wanted: Wanted | None) -> Outcome:
    """One path after the other, each on large chunks."""
    chunk, best = _chunk(batch, resources.accelerator_entries()), _blank(job, batch)
    left = np.ones(batch.shape[0], bool) if wanted is None else wanted
    for solver in job.multipliers[:-1]:  # In float64 a batched LU is the better use of a GPU.
        tiles = partial(_tiles, dataclasses.replace(solver, steps=_FIXED_STEPS), batch)
        best = on_wanted_rows(tiles, left, batch.rows, best, chunk)
        left &= _unsolved(best)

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

    def shard(rows: Rows, shared: tuple[Nodes, Common]) -> Outcome:
        nodes, common = shared
        platforms = {"cpu": partial(_on_cpu, job), "default": partial(_on_accelerator, job)}
        if not job.find_translates:
            return per_platform(Batch(nodes, rows, common), None, **platforms)
        first = traced_translates(nodes, jnp.asarray(rows.indices), rows.points)
        leads = first == jnp.arange(len(first))
        outcome = per_platform(Batch(nodes, rows, common), leads, **platforms)
        return jax.tree.map(lambda x: x[first], outcome)

    outcome = over_devices(shard, job.mesh)(batch.rows, (batch.nodes, batch.common))
    return outcome._replace(report=replicated(outcome.report, job.mesh))


def _repeat_chunk(job: Job, batch: Batch, choice: Array) -> BatchWeights:
    common, stencils = batch.common, Stencil.of(batch.nodes, batch.rows)

    @jax.vmap
    def by_ladder(stencil: Stencil, choice: Array) -> Array:
        return ladder.repeat(job.plan, common.problem(stencil), common.task(stencil), choice)

    if not job.multipliers:
        return by_ladder(stencils, choice)

    def only(wanted: Array) -> tuple[Stencil, Array]:
        """A wanted row stands in for the others, whose NaN would spoil the derivatives."""
        places = jnp.where(wanted, jnp.arange(len(wanted)), jnp.argmax(wanted))
        return jax.tree.map(lambda x: x[places], (stencils, choice))

    solver, accepted = job.multipliers[0], choice == Choice.MULTIPLIERS
    solver = solver if devices.on_cpu() else dataclasses.replace(solver, steps=_FIXED_STEPS)
    found = where_needed(
        accepted, lambda: solver.repeat(only(accepted)[0], common), jnp.zeros(batch.shape)
    )
    return where_needed(~accepted, lambda: by_ladder(*only(~accepted)), found)


def repeat_traced(job: Job, batch: Batch, choice: Array) -> BatchWeights:
    """The weights by paths chosen before, differentiably. With `job.with_slope`, their slope."""
    if not devices.on_cpu():
        size = _chunk(batch, resources.accelerator_entries() // _FEWER_HARD_ROWS)
    else:
        size = job.multipliers[0].tile if job.multipliers else _chunk(batch, _CPU_ENTRIES)

    def shard(items: tuple[Rows, Array], shared: tuple[Nodes, Common]) -> BatchWeights:
        nodes, common = shared

        def chunk(items: tuple[Rows, Array]) -> BatchWeights:
            rows, choice = items

            def weights(eps: Array) -> BatchWeights:
                return _repeat_chunk(job, Batch(nodes, rows._replace(eps=eps), common), choice)

            if job.with_slope:
                return jax.jvp(weights, (rows.eps,), (jnp.ones_like(rows.eps),))[1]
            return weights(rows.eps)

        # A chunk pays for every path that one of its rows takes, so like rows go together.
        order = jnp.argsort(items[1])
        take = partial(jnp.take, indices=order, axis=0, unique_indices=True)
        return in_chunks(chunk, jax.tree.map(take, items), size)[jnp.argsort(order)]

    return over_devices(shard, job.mesh)((batch.rows, choice), (batch.nodes, batch.common))
