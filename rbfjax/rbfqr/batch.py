"""The weights of a batch of stencils: the way in for `discretize`, `weights` and the rest."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from ..runtime import devices
from ..runtime.arrays import Nodes, detached, in_jax, is_in_numpy, is_traced, on_host, updated
from ..runtime.optional import progress_bar
from ..runtime.programs import Static, program
from ..runtime.settings import in_float64
from ..runtime.sharding import DeviceLayout, over_devices, replicated
from .derivatives import Repeat, tangent_of, with_derivatives
from .diagnosis import escapes_input_checks
from .driver import Outcome, drive
from .fast.native import (
    finish_in_program,
    last_recipes_for,
    recipes_for,
    solve_in_numpy,
    solve_in_program,
)
from .fast.product import with_product_path
from .fast.recipes import Recipe
from .fast.scattered import without_needless_pivoting
from .fast.translates import Congruence, first_translates, traced_translates
from .host import HostRows
from .plan import Plan, Planner
from .report import UNSOLVED, WEIGHTS_LIMIT, Report
from .rows import Batch, BatchWeights, Rows, Shared
from .traced import repeat_in_program

# Fewer stencils are not worth compiling the product path, or a search for translates.
MANY = 1000


@dataclasses.dataclass(frozen=True)
class _Job:
    """All that is static: the `recipes` for the native kernel, and the plan for the other rows."""

    plan: Plan
    recipes: tuple[Recipe, ...]
    last_recipes: tuple[Recipe, ...]
    mesh: Mesh | None
    throw: bool
    # Whether the program looks for stencils that are translates of one another.
    find_translates: bool
    # Compiled programs do not depend on this.
    progress: bool = dataclasses.field(compare=False)


def _on_host(job: _Job, batch: Batch, with_slope: bool) -> Outcome:
    with progress_bar(job.progress, total=batch.shape[0], unit=" stencils") as advance:
        best = solve_in_numpy(job.recipes if devices.on_cpu() else (), batch, with_slope, advance)
        if not (left := best.report.choice == UNSOLVED).any():
            return best
        one = batch.take(np.zeros((), int))
        unchecked = escapes_input_checks(batch.shared.problem(one), batch.shared.task(one))
        return drive(job.plan, HostRows(batch, advance), best, left, unchecked)


@program
def _in_program(job: _Job, batch: Batch, with_slope: bool) -> Outcome:
    def solve(batch: Batch, wanted: Array) -> Outcome:
        best = solve_in_program(job.recipes, batch, with_slope, wanted)
        return finish_in_program(
            job.last_recipes, job.plan, batch, wanted & (best.report.choice == UNSOLVED), best
        )

    def shard(rows: Rows, common: tuple[Nodes, Shared]) -> Outcome:
        (nodes, shared), own = common, jnp.arange(len(rows.indices))
        if not job.find_translates:
            return solve(Batch(nodes, rows, shared), jnp.ones(len(own), bool))
        found = traced_translates(nodes, jnp.asarray(rows.indices), rows.points)
        outcome = solve(Batch(nodes, rows, shared), found.first == own)
        outcome = jax.tree.map(lambda x: x[found.first], outcome)
        return outcome._replace(report=found.borrowed(outcome.report))

    outcome = over_devices(shard, job.mesh)(batch.rows, (batch.nodes, batch.shared))
    return outcome._replace(report=replicated(outcome.report, job.mesh))


def _is_for_host(mesh: Mesh | None, batch: Batch) -> bool:
    return mesh is None and devices.is_eager(detached(batch))


def _solve(job: _Job, batch: Batch, with_slope: bool = False) -> Outcome:
    """The outcome, without derivatives."""
    if _is_for_host(job.mesh, batch):
        return _on_host(job, on_host(detached(batch)), with_slope)
    return _in_program(job, detached(batch), with_slope)


@eqx.filter_custom_jvp
def _differentiable(batch: Batch, *, job: _Job) -> tuple[BatchWeights, Report]:
    outcome = _solve(job, batch)
    return in_jax((outcome.result, outcome.report))


@program
def _by_row(slope: BatchWeights, change: Array) -> BatchWeights:
    """A failed row counts as 0 here. If it is not masked, its cotangent is NaN."""
    return jnp.where(jnp.isfinite(slope), slope, 0) * change[:, None, None, None]


@_differentiable.def_jvp
@in_float64
def _(primals: tuple, tangents: tuple, *, job: _Job) -> tuple[tuple, tuple]:
    (batch,), (changes,) = primals, tangents
    # Each row has one ε, so forward mode beside the weights serves reverse mode too.
    change = changes.rows.eps if len(jax.tree.leaves(changes)) == 1 else None
    weights, slope, report = in_jax(_solve(job, batch, change is not None))

    def repeat(of_slope: bool) -> Repeat:
        taken = job.plan.taken(report)
        return Repeat(Static(repeat_in_program, taken, job.mesh, of_slope), job.throw)

    weights = with_derivatives(weights, batch, report, repeat=repeat(False))
    if change is None:
        tangent = tangent_of(repeat(False), batch, changes, report, weights)
    else:
        tangent = _by_row(with_derivatives(slope, batch, report, repeat=repeat(True)), change)
    return (weights, report), (tangent, Report(None, None, None, None))  # pyright: ignore


def _geometry_is_concrete(batch: Batch) -> bool:
    rows, shared = batch.rows, batch.shared
    return is_in_numpy(batch.nodes, rows.indices, rows.points, shared.rounding, shared.period)


def _translates(batch: Batch, known: dict) -> tuple[Congruence, np.ndarray, np.ndarray] | None:
    """The translates among concrete stencils, each set's first, and each row's place in those."""
    if "translates" not in known:
        found = first_translates(*on_host((batch.nodes, batch.rows.indices, batch.rows.points)))
        known["translates"] = found and (found, *np.unique(found.first, return_inverse=True))
    return known["translates"]


def solve_batch(
    planner: Planner,
    batch: Batch,
    needed_degree: int | None,
    *,
    same_eps: bool = False,
    known: dict | None = None,
    layout: DeviceLayout | None = None,
    throw: bool = True,
    progress: bool = False,
) -> tuple[BatchWeights, Report]:
    """The weights, differentiable to any order in all inputs, and a report for each row.

    Concrete arrays of the batch should be in NumPy, and so are the results if all are concrete.
    With a layout, the weights include its padding. `known` keeps what was found of the geometry,
    for a later call at another ε.
    """
    concrete, many, mesh = (
        _geometry_is_concrete(batch),
        batch.shape[0] >= MANY,
        layout and layout.mesh,
    )
    may_repeat = same_eps and batch.rows.smoothing is None and not batch.shared.sphere
    host_searches = concrete and layout is None

    def solve_rows(places: np.ndarray) -> tuple[BatchWeights, Report]:
        fewer = batch._replace(rows=jax.tree.map(lambda x: x[places], batch.rows))
        return solve_batch(planner, fewer, needed_degree, throw=throw, progress=progress)

    if (
        may_repeat
        and host_searches
        and (sets := _translates(batch, {} if known is None else known))
    ):
        translates, firsts, places = sets
        weights, own = jax.tree.map(lambda x: x[places], solve_rows(firsts))
        found = weights, (report := translates.borrowed(own))
        if is_traced(report):
            return found
        again = np.flatnonzero(report.error > np.maximum(own.error, WEIGHTS_LIMIT / 10))
        if len(again) == 0:
            return found
        return jax.tree.map(lambda x, y: updated(x, again, y), found, solve_rows(again))

    plan = planner(needed_degree)
    if concrete and many and planner.method is None and not plan.refuses_lattices:
        plan = with_product_path(plan, batch)
    if concrete and batch.rows.decimals is None and not _is_for_host(mesh, batch):
        plan = without_needless_pivoting(plan, batch)
    find_translates = may_repeat and many and not host_searches
    recipes = recipes_for(planner, plan, batch)
    last = last_recipes_for(planner, plan) if recipes else ()
    job = _Job(plan, recipes, last, mesh, throw, find_translates, progress)
    split = batch._replace(rows=layout.split(batch.rows)) if layout else batch
    if not is_traced(split):
        weights, _, report = _solve(job, split)
        return weights, report
    weights, report = _differentiable(split, job=job)
    return weights, detached(report)
