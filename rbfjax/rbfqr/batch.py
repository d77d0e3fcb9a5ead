"""The weights of a batch of stencils: the way in for `discretize`, `weights` and the rest."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..geometry.unisolvence import generic_degree
from ..runtime import devices
from ..runtime.arrays import detached, in_jax, is_traced, on_host
from ..runtime.settings import with_library_settings
from ..runtime.sharding import DeviceLayout
from .derivatives import Repeat, tangent_of, with_derivatives
from .fast.native import recipes_for
from .fast.translates import first_translates
from .host import solve_on_host
from .job import Job
from .ladder import Outcome
from .plan import Plan, Planner, needs_pivoting, on_tensor_grid
from .report import Choice, Report
from .rows import Batch, BatchWeights
from .traced import repeat_traced, solve_traced

# Sorting more stencils than this on the host takes longer than compiling the pivoted path.
_MOST_SORTED = 50_000
# Fewer stencils are not worth compiling the paths for lattices, or a search for translates.
MANY = 1000


def _solve(job: Job, batch: Batch) -> Outcome:
    batch = detached(batch)
    if job.mesh is None and devices.on_cpu() and devices.is_eager(batch):
        return solve_on_host(job, on_host(batch))
    return solve_traced(job, batch)


@eqx.filter_custom_jvp
def _differentiable(batch: Batch, *, job: Job) -> tuple[BatchWeights, Report]:
    outcome = _solve(job, batch)
    return in_jax((outcome.result, outcome.report))


def _repeat(job: Job, report: Report, with_slope: bool) -> Repeat:
    again = Job(job.plan.taken(report), (), job.mesh, with_slope)
    return Repeat(devices.Static(repeat_traced, again), job.throw)


@jax.jit
def _by_row(slope: BatchWeights, change: Array) -> BatchWeights:
    return slope * change[:, None, None, None]


@_differentiable.def_jvp
@with_library_settings
def _(primals: tuple, tangents: tuple, *, job: Job) -> tuple[tuple, tuple]:
    (batch,), (changes,) = primals, tangents
    # Each row has one ε, so forward mode beside the weights serves reverse mode too.
    change = changes.rows.eps if len(jax.tree.leaves(changes)) == 1 else None
    weights, slope, report = in_jax(_solve(job.asking_slope(change is not None), batch))
    weights = with_derivatives(weights, batch, report, repeat=_repeat(job, report, False))
    if change is None:
        tangent = tangent_of(_repeat(job, report, False), batch, changes, report, weights)
    else:
        slope = with_derivatives(slope, batch, report, repeat=_repeat(job, report, True))
        tangent = _by_row(slope, change)
    return (weights, report), (tangent, Report(None, None, None, None))  # pyright: ignore


def _geometry_is_concrete(batch: Batch) -> bool:
    rows, shared = batch.rows, batch.shared
    return not is_traced(batch.nodes, rows.indices, rows.points, shared.rounding, shared.period)


def _distinct_rows(batch: Batch, known: dict | None) -> tuple[np.ndarray, np.ndarray] | None:
    """One of each set of translates, as on a grid, and for each row the place of its own."""
    known = {} if known is None else known
    if "distinct" not in known:
        first = first_translates(*on_host((batch.nodes, batch.rows.indices, batch.rows.points)))
        known["distinct"] = None if first is None else np.unique(first, return_inverse=True)
    return known["distinct"]


def _without_needless_pivoting(plan: Plan, batch: Batch) -> Plan:
    """Whether a stencil needs it does not depend on ε, so concrete ones can be sorted at once."""
    count = batch.shape[0]
    if not _geometry_is_concrete(batch) or count > _MOST_SORTED or plan.pivoted is None:
        return plan
    parts = np.split(np.arange(count), range(1000, count, 1000))
    if any(needs_pivoting(batch, part).any() for part in parts):
        return plan
    return plan.only(set(Choice) - {Choice.ORTHOGONAL, Choice.PIVOTED})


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
    concrete, many = _geometry_is_concrete(batch), batch.shape[0] >= MANY
    may_repeat = same_eps and batch.rows.smoothing is None and not batch.shared.sphere
    if may_repeat and concrete and layout is None and (distinct := _distinct_rows(batch, known)):
        kept, places = distinct
        fewer = batch._replace(rows=jax.tree.map(lambda x: x[kept], batch.rows))
        found = solve_batch(planner, fewer, needed_degree, throw=throw, progress=progress)
        return jax.tree.map(lambda x: x[places], found)

    by_rows = layout is None and devices.on_cpu() and devices.is_eager(detached(batch))
    on_lattice = (needed_degree or 0) > generic_degree(planner.dim, planner.n)
    split = batch._replace(rows=layout.split(batch.rows)) if layout else batch

    def solve(plan: Plan) -> tuple[BatchWeights, Report]:
        if many and planner.method is None and (concrete or on_lattice):
            on_grid = concrete and on_tensor_grid(batch)
            plan = plan.for_many(planner.dim, planner.n, needed_degree or 0, on_grid)
        job = Job(
            plan if by_rows else _without_needless_pivoting(plan, batch),
            () if plan.paths[0].choice == Choice.PRODUCT else recipes_for(planner, plan, batch),
            layout and layout.mesh,
            throw=throw,
            find_translates=may_repeat and many and not (concrete and layout is None),
            progress=progress,
        )
        if not is_traced(split):
            weights, _, report = _solve(job, split)
            return weights, report
        weights, report = _differentiable(split, job=job)
        return weights, detached(report)

    weights, report, _ = planner.run(needed_degree, solve)
    return weights, report
