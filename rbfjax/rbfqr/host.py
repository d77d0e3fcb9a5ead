"""The runner for a batch of concrete stencils, whose rows the host hands out.

Each step compiles when a row first needs it. Its program then serves any number of rows, and every
operator of order at most 2.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ..operators.second_order import SecondOrder
from ..runtime import devices
from ..runtime.arrays import Flags
from ..runtime.programs import Static, Tuning, tuning_for
from ..runtime.threads import Places, RowProgram, map_in_parts
from .driver import Outcome, Step
from .fast.product import ProductPath
from .paths import PivotedPath
from .problem import Problem
from .report import UNSOLVED, Report
from .rows import Batch, Shared, Stencil
from .scales import Scales
from .traced import accelerator_chunk

T = TypeVar("T")
Row = tuple[Stencil, Report, Scales]

# The work of one call on the CPU: enough to hide Python, and little enough to share evenly.
_ROWS, _WEIGHTS = 128, 1 << 15
# Entries of the matrices that NumPy measures at a time, which stay in the cache.
_MEASURED_ENTRIES = 1 << 18
# The product path is many small operations, which XLA vectorises across so many rows.
_PRODUCT_TILE = 8
# Tuples of operators are padded to a multiple of this, so that short ones share a program.
# On more rows the zero operators would take longer than compiling does.
_OPERATORS, _PADDED_ROWS = 4, 20_000


def _on_row(step: Step, row: Row, shared: Shared) -> Outcome:
    stencil, best, scales = row
    return step(shared.problem(stencil), shared.task(stencil), best, scales)


def _on_rows(step: Step, rows: Row, shared: Shared) -> Outcome:
    return jax.vmap(Static(_on_row, step), (0, None))(rows, shared)


def _take(tree: T, places: Places) -> T:
    return jax.tree.map(lambda x: x[places], tree)


def _assign(tree: T, places: Places, parts: T) -> None:
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(parts), strict=True):
        whole[places] = part


class HostRows:
    """Works in place, on a batch and an outcome in NumPy. `advance` counts the rows solved."""

    def __init__(self, batch: Batch, advance: Callable[[int], object]):
        self.batch, self.shared, self.advance = batch, batch.shared, advance
        count, ops, points, _ = batch.shape
        if isinstance(self.shared.ops, SecondOrder) and points == 1 and count <= _PADDED_ROWS:
            padded = self.shared.ops.padded(-ops % _OPERATORS)
            self.shared = dataclasses.replace(self.shared, ops=padded)

    def measure(self, function: Callable[[Problem], T], wanted: Flags) -> T:
        def of_part(part: Places) -> T:
            stencils = self.batch.take(part)
            # NumPy reduces ten times as fast with the stencils along the contiguous axis.
            stencils = stencils._replace(nodes=np.asfortranarray(stencils.nodes))
            with np.errstate(all="ignore"):
                return function(self.shared.problem(stencils))

        places = np.flatnonzero(wanted) if wanted.any() else np.zeros(1, int)
        size = -(-_MEASURED_ENTRIES // self.batch.rows.indices.shape[1] ** 2)
        parts = map_in_parts(of_part, places, size, threads=len(places) > size)
        found = jax.tree.map(lambda x: np.ones(len(wanted), x.dtype), parts[0])
        _assign(found, places, jax.tree.map(lambda *each: np.concatenate(each), *parts))
        return found

    def _program(self, step: Step) -> RowProgram:
        count, _, points, size = self.batch.shape
        # A retry has hundreds of terms, and is never a tiny piece of work.
        retry = isinstance(step.path, PivotedPath) and step.path.retry
        tuning = Tuning.LATENCY if retry else tuning_for(max(size, points), count)
        if count > 1 and not devices.on_cpu():
            chunk = accelerator_chunk(self.batch, step.path)
            return RowProgram(Static(_on_rows, step), (chunk,), 1, tuning)
        rows = int(np.clip(_WEIGHTS // (_OPERATORS * points * size), 1, _ROWS))
        if isinstance(step.path, ProductPath):
            return RowProgram(Static(_on_rows, step), (_PRODUCT_TILE,), rows, tuning)
        return RowProgram(Static(_on_row, step), (), rows, tuning)

    def run(self, step: Step, wanted: Flags, best: Outcome, scales: Scales) -> Outcome:
        def take(places: Places) -> Row:
            return self.batch.take(places), *_take((best.report, scales), places)

        def store(places: Places, found: Outcome) -> None:
            before, ops = _take(best, places), self.batch.shape[1]
            result, slope = jax.tree.map(lambda x: x[:, :ops], (found.result, found.slope))
            _assign(best, places, before.after(Outcome(result, slope, found.report)))
            solved = (before.report.choice == UNSOLVED) & (found.report.choice != UNSOLVED)
            self.advance(int(solved.sum()))

        # The product path is for large batches, and spends most of its time on the operators.
        shared = self.batch.shared if isinstance(step.path, ProductPath) else self.shared
        if wanted.any():
            self._program(step).run(take, np.flatnonzero(wanted), shared, store)
        return best
