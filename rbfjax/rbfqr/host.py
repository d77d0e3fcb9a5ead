"""A batch of concrete stencils on the CPU, one path after the other.

Each path sees only the rows that the earlier ones left, and compiles when a row first needs it.
Its program then serves any number of rows, and every operator of order at most 2.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ..operators.second_order import SecondOrder
from ..runtime.devices import Static, tuning_for
from ..runtime.optional import progress_bar
from ..runtime.threads import Places, RowProgram, map_in_parts
from .diagnosis import diagnose, needs_diagnosis
from .fast.native import solve_in_numpy
from .job import Job
from .ladder import Outcome, attempt, better
from .paths import LatticePath, OrthogonalPath, Path, PivotedPath, ProductPath, Scales
from .plan import SAMPLE, needs_pivoting, sample_of
from .report import Choice, Fault, Report
from .rows import Batch, Shared, Stencil

# The work of one call: enough to hide Python, and little enough to share evenly.
_ROWS, _WEIGHTS, _SCALED_ROWS = 128, 1 << 15, 2048
# Tuples of operators are padded to a multiple of this, so that short ones share a program.
# On more rows the zero operators would take longer than compiling does.
_OPERATORS, _PADDED_ROWS = 4, 20_000
# Nodes in general position gain little from pivoting, so they compile it only above this error.
_WORTH_PIVOTING = 1e-7
# The paths for large batches take tiles of rows, and spend no time on zero operators.
_TILED, _TILE = OrthogonalPath | ProductPath, 8
# The orthogonal path goes before the LU if this share of a sample is on lattices.
_MOSTLY = 1 / 3
# It is compiled only for so much work, in rows × size². Less is done far sooner by pivoting.
_WORTH_ORTHOGONAL = 1 << 19
# Below this εR the pivoted path gains nothing from more degrees than it has pivots in.
_MODEST_REACH = 0.5


def _attempt(path: Path, with_slope: bool, stencil: Stencil, shared: Shared) -> Outcome:
    return attempt(path, shared.problem(stencil), shared.task(stencil), with_slope)


def _attempt_tile(path: Path, with_slope: bool, stencils: Stencil, shared: Shared) -> Outcome:
    return jax.vmap(Static(_attempt, path, with_slope), (0, None))(stencils, shared)


def _diagnose(added: int, row: tuple[Stencil, Report], shared: Shared) -> Report:
    stencil, report = row
    return diagnose(added, shared.problem(stencil), shared.task(stencil), report)


def _rows(tree: Any, places: Places) -> Any:
    return jax.tree.map(lambda x: x[places] if np.ndim(x) else x, tree)


def _assign(tree: Any, places: Places, parts: Any) -> None:
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(parts), strict=True):
        whole[places] = part


class _Solver:
    """Fills `outcome` in place."""

    def __init__(self, job: Job, batch: Batch, advance: Callable[[int], Any]):
        self.job, self.batch, self.advance = job, batch, advance
        count, ops, points, _ = batch.shape
        self.outcome = solve_in_numpy(job.recipes, batch, job.with_slope, advance)
        self.shared = batch.shared
        if isinstance(self.shared.ops, SecondOrder) and points == 1 and count <= _PADDED_ROWS:
            padded = self.shared.ops.padded(-ops % _OPERATORS)
            self.shared = dataclasses.replace(self.shared, ops=padded)

    def _program(self, function: Callable, count: int) -> RowProgram:
        """One that suits `count` rows."""
        _, _, points, size = self.batch.shape
        rows = int(np.clip(_WEIGHTS // (_OPERATORS * points * size), 1, _ROWS))
        return RowProgram(function, (), rows, tuning_for(max(size, points), count))

    def _attempts(self, path: Path) -> RowProgram:
        program = self._program(Static(_attempt, path, self.job.with_slope), self.batch.shape[0])
        if not isinstance(path, _TILED):
            return program
        function = Static(_attempt_tile, path, self.job.with_slope)
        return RowProgram(function, (_TILE,), program.tiles, program.tuning)

    def _unsolved(self) -> Places:
        return np.flatnonzero(self.outcome.report.choice == Choice.NONE)

    def _scales(self, places: Places) -> Scales:
        """Those of the given rows, in arrays over all rows."""
        eps_radius, coarseness = np.ones((2, self.batch.shape[0]))

        def store(part: Places) -> float:
            stencils = self.batch.take(part)
            # NumPy reduces ten times as fast with the stencils along the contiguous axis.
            stencils = stencils._replace(nodes=np.asfortranarray(stencils.nodes))
            eps_radius[part], coarseness[part], tolerance = Scales.of(self.shared.problem(stencils))
            return tolerance

        tolerance, *_ = map_in_parts(store, places, _SCALED_ROWS)
        return Scales(eps_radius, coarseness, tolerance)

    def by_path(self, path: Path, places: Places, scales: Scales, sort: bool) -> None:
        """If `sort`, a path for lattices skips the rows that are in general position."""

        def store(places: Places, found: Outcome) -> None:
            best, ops = _rows(self.outcome, places), self.batch.shape[1]
            result, slope = jax.tree.map(lambda x: x[:, :ops], (found.result, found.slope))
            found = Outcome(result, slope, found.report)
            kept = better(path, found, best, _rows(scales, places))
            _assign(self.outcome, places, kept)
            self.advance(
                np.sum(
                    best.report.choice != kept.report.choice,
                    where=best.report.choice == Choice.NONE,
                )
            )

        report = self.outcome.report
        places = places[path.wanted(_rows(report, places), _rows(scales, places))]
        if sort and isinstance(path, LatticePath) and len(places):
            sort_part = partial(needs_pivoting, self.batch)
            useful = np.concatenate(map_in_parts(sort_part, places, _ROWS))
            places = places[useful | (report.error[places] > _WORTH_PIVOTING)]
        if not isinstance(path, _TILED):
            self._attempts(path).run(self.batch.take, places, self.shared, store)
        elif self._worth_compiling(path, places):
            self._attempts(path).run(self.batch.take, places, self.batch.shared, store)

    def _worth_compiling(self, path: Path, places: Places) -> bool:
        work = len(places) * self.batch.shape[3] ** 2
        return len(places) >= SAMPLE and (
            isinstance(path, ProductPath) or work >= _WORTH_ORTHOGONAL
        )

    def _goes_first(self, path: Path) -> bool:
        if isinstance(path, ProductPath):
            return True
        places = self._unsolved()
        if not self._worth_compiling(path, places):
            return False
        return needs_pivoting(self.batch, sample_of(places)).mean() >= _MOSTLY

    def by_ladder(self) -> None:
        places, report = self._unsolved(), self.outcome.report
        if len(places) == 0:
            return
        scales = self._scales(places)
        paths, sort = list(self.job.plan.paths), True
        for path in self.job.plan.only({Choice.PRODUCT, Choice.ORTHOGONAL}).paths:
            if self._goes_first(path):
                sort = False
                self.by_path(paths.pop(paths.index(path)), places, scales, sort)
        for path in paths:
            rows = places
            if isinstance(path, PivotedPath) and (modest := self.job.plan.modestly_pivoted):
                flat = scales.eps_radius[places] < _MODEST_REACH
                self.by_path(modest, places[flat], scales, sort)
                rows = places[~flat | (report.fault[places] == Fault.DEGREE)]
            self.by_path(path, rows, scales, sort)
        added, one = self.job.plan.added, self.batch.take(places[0])
        problem, task = self.shared.problem(one), self.shared.task(one)
        suspect = needs_diagnosis(added, problem, task, report, scales)
        self._program(Static(_diagnose, added), np.sum(suspect[places])).run(
            lambda places: (self.batch.take(places), _rows(report, places)),
            places[suspect[places]],
            self.shared,
            lambda places, found: _assign(report, places, found),
        )


def solve_on_host(job: Job, batch: Batch) -> Outcome:
    """The outcome in NumPy, for a batch in NumPy."""
    with progress_bar(job.progress, total=batch.shape[0], unit=" stencils") as advance:
        solver = _Solver(job, batch, advance)
        solver.by_ladder()
    return solver.outcome
