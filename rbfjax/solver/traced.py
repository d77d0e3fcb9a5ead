"""A batch of stencils as one program, for `jit`, accelerators and meshes of devices."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arrays import Nodes
from ..execution import devices
from ..execution.batching import in_chunks, where_needed
from ..execution.platforms import per_platform
from ..execution.sharding import over_devices, replicated
from . import ladder
from .job import Job
from .ladder import Outcome
from .multipliers import Multipliers
from .report import Choice
from .stencil import Batch, BatchWeights, Common, Rows, Stencil

# Matrix entries in one chunk: a core's cache on the CPU, enough to fill an accelerator elsewhere.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 1 << 14, 1 << 21


def _chunk(batch: Batch, entries: int) -> int:
    return int(np.clip(entries // batch.rows.indices.shape[1] ** 2, 1, entries >> 8))


def _by_multipliers(solvers: tuple[Multipliers, ...], batch: Batch) -> Outcome:
    def chunk(rows: Rows) -> Outcome:
        stencils = Stencil.of(batch.nodes, rows)
        best = solvers[0](stencils, batch.common)
        for solver in solvers[1:]:
            left = best.report.choice == Choice.NONE
            best = where_needed(left, partial(solver, stencils, batch.common), best)
        return best

    size = solvers[0].tile if devices.on_cpu() else _chunk(batch, _ACCELERATOR_ENTRIES)
    return in_chunks(chunk, batch.rows, size)


def _by_ladder(job: Job, batch: Batch, earlier: Outcome | None, *, vectorised: bool) -> Outcome:
    """The rows that are still unsolved. One at a time, each pays only for the paths it needs."""

    def one(item: tuple[Rows, Outcome | None]) -> Outcome:
        row, earlier = item
        stencil = Stencil.of(batch.nodes, row)
        problem, task = batch.common.problem(stencil), batch.common.task(stencil)
        solve = partial(ladder.solve, job.plan, problem, task, job.with_slope)
        if earlier is None:
            return solve()
        return where_needed(earlier.report.choice == Choice.NONE, solve, earlier)

    if vectorised:
        return in_chunks(jax.vmap(one), (batch.rows, earlier), _chunk(batch, _ACCELERATOR_ENTRIES))
    return lax.map(one, (batch.rows, earlier))


@partial(jax.jit, static_argnums=0)
def solve_traced(job: Job, batch: Batch) -> Outcome:
    """The outcome, without derivatives."""

    def shard(rows: Rows, shared: tuple[Nodes, Common]) -> Outcome:
        nodes, common = shared
        part = Batch(nodes, rows, common)
        return per_platform(
            part,
            _by_multipliers(job.multipliers, part) if job.multipliers else None,
            cpu=partial(_by_ladder, job, vectorised=False),
            default=partial(_by_ladder, job, vectorised=True),
        )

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

    accepted, repeat = choice == Choice.MULTIPLIERS, job.multipliers[0].repeat
    found = where_needed(
        accepted, lambda: repeat(only(accepted)[0], common), jnp.zeros(batch.shape)
    )
    return where_needed(~accepted, lambda: by_ladder(*only(~accepted)), found)


def repeat_traced(job: Job, batch: Batch, choice: Array) -> BatchWeights:
    """The weights by paths chosen before, differentiably. With `job.with_slope`, their slope."""
    size = _chunk(batch, _CPU_ENTRIES if devices.on_cpu() else _ACCELERATOR_ENTRIES)
    if job.multipliers and devices.on_cpu():
        size = job.multipliers[0].tile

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
