"""The runners for a batch inside one program, and the program of its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from ..runtime import devices, resources
from ..runtime.arrays import Flags, Nodes
from ..runtime.batching import in_chunks, on_wanted_rows
from ..runtime.platforms import per_platform
from ..runtime.sharding import over_devices
from .driver import Outcome, Step, drive, repeat, solve_in_one_program
from .paths import Path, PivotedPath
from .plan import Plan
from .problem import Problem
from .rows import Batch, BatchWeights, Rows, Shared, Stencil
from .scales import Scales
from .tasks import WeightsTask

T = TypeVar("T")

# Matrix entries in one chunk on the CPU: a core's cache.
_CPU_ENTRIES = 1 << 14
# Pivoting and derivatives hold about so many times as much for each row as the other steps do.
_HEAVIER = 16


def _chunk(batch: Batch, entries: int) -> int:
    return int(np.clip(entries // batch.rows.indices.shape[1] ** 2, 1, entries >> 8))


def accelerator_chunk(batch: Batch, path: Path | None = None) -> int:
    """The number of rows that an accelerator takes along this path at once."""
    chunk = _chunk(batch, resources.accelerator_entries())
    if not isinstance(path, PivotedPath):
        return chunk
    return 1 if path.retry else -(-chunk // _HEAVIER)


def posed(batch: Batch, row: Rows) -> tuple[Problem, WeightsTask]:
    stencil = Stencil.of(batch.nodes, row)
    return batch.shared.problem(stencil), batch.shared.task(stencil)


class _Chunks(NamedTuple):
    """The runner for accelerators. It gathers the wanted rows into large chunks."""

    batch: Batch

    def measure(self, function: Callable[[Problem], T], wanted: Flags) -> T:
        def of_rows(rows: Rows, _: T | None = None) -> T:
            return jax.vmap(lambda row: function(posed(self.batch, row)[0]))(rows)

        rows = self.batch.rows
        blank = jax.tree.map(jnp.ones_like, jax.eval_shape(of_rows, rows))
        return on_wanted_rows(of_rows, wanted, rows, blank, accelerator_chunk(self.batch))

    def run(self, step: Step, wanted: Flags, best: Outcome, scales: Scales) -> Outcome:
        def on_row(given: tuple[Rows, Scales], best: Outcome) -> Outcome:
            row, scales = given
            return best.after(step(*posed(self.batch, row), best.report, scales))

        chunk = accelerator_chunk(self.batch, step.path)
        return on_wanted_rows(jax.vmap(on_row), wanted, (self.batch.rows, scales), best, chunk)


def _on_accelerator(plan: Plan, batch: Batch, wanted: Flags, best: Outcome) -> Outcome:
    return drive(plan.without_retries(), _Chunks(batch), best, wanted, unchecked=True)


def row_by_row(
    solve: Callable[[Batch, Rows], Outcome], batch: Batch, wanted: Flags, best: Outcome
) -> Outcome:
    """The runner for the CPU."""
    each_row = partial(on_wanted_rows, lambda row, _: solve(batch, row), wanted, batch.rows)
    # With one row, as under `vmap`, XLA would lift the work out of a loop that has no trips.
    return lax.cond(wanted.any(), each_row, lambda unchanged: unchanged, best)


def drive_in_program(plan: Plan, batch: Batch, wanted: Flags, best: Outcome) -> Outcome:
    """`drive` for traced rows: one at a time on the CPU, and in chunks elsewhere."""

    def solve(batch: Batch, row: Rows) -> Outcome:
        return solve_in_one_program(plan, best.slope is not None, *posed(batch, row))

    cpu, default = partial(row_by_row, solve), partial(_on_accelerator, plan)
    return per_platform(batch, wanted, best, cpu=cpu, default=default)


def repeat_in_program(
    taken: tuple[tuple[int, Path], ...], mesh: Mesh | None, slope: bool, batch: Batch, choice: Array
) -> BatchWeights:
    """The weights by the paths chosen before, or their `slope` in ε, differentiably."""
    entries = _CPU_ENTRIES if devices.on_cpu() else resources.accelerator_entries() // _HEAVIER

    def shard(items: tuple[Rows, Array], common: tuple[Nodes, Shared]) -> BatchWeights:
        nodes, shared = common

        @jax.vmap
        def weights(stencil: Stencil, choice: Array) -> Array:
            return repeat(taken, shared.problem(stencil), shared.task(stencil), choice)

        def chunk(items: tuple[Rows, Array]) -> BatchWeights:
            rows, choice = items
            stencils = Stencil.of(nodes, rows)
            if not slope:
                return weights(stencils, choice)
            of_eps = lambda eps: weights(stencils._replace(eps=eps), choice)  # noqa: E731
            return jax.jvp(of_eps, (rows.eps,), (jnp.ones_like(rows.eps),))[1]

        if len(items[1]) <= _chunk(batch, entries):
            return chunk(items)
        # A chunk pays for every path that one of its rows takes, so like rows go together.
        order = jnp.argsort(items[1])
        take = partial(jnp.take, indices=order, axis=0, unique_indices=True)
        found = in_chunks(chunk, jax.tree.map(take, items), _chunk(batch, entries))
        return found[jnp.argsort(order)]

    return over_devices(shard, mesh)((batch.rows, choice), (batch.nodes, batch.shared))
