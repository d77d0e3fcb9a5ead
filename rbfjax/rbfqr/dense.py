"""Posing and solving a dense problem: one basis on all the nodes."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..geometry.unisolvence import needed_degree, polynomial_count
from ..kernels.base import isotropic
from ..runtime import resources
from ..runtime.arrays import Input, Nodes, detached, is_traced, on_host
from ..runtime.devices import Static, is_eager, on_cpu, run_compiled, tuning_for
from ..runtime.inputs import Checked, as_nodes, precision_of, require_distinct
from . import ladder
from .derivatives import Repeat, with_derivatives
from .diagnosis import SPHERE_TOLERANCE, diagnose, needs_diagnosis
from .features.polar_terms import PolarTerms
from .ladder import Outcome
from .methods import Direct, Method
from .paths import ExpandedPath, Path, Scales, SplitPath
from .plan import LARGE, Plan, Planner
from .problem import Problem
from .report import Report
from .tasks import Task

# With ε times the nodes' extent above this, the kernel matrix is all that is needed.
_PEAKED = 32


def lies_on_sphere(points: Checked) -> bool:
    if is_traced(points) or points.shape[1] != 3:
        return False
    return bool((abs((points**2).sum(axis=1) - 1) <= SPHERE_TOLERANCE).all())


def pose(
    nodes: Input,
    kernel: Input,
    centers: Input = None,
    *,
    sphere: bool = False,
    throw: bool = True,
    any_dimension: bool = False,
) -> Problem:
    """The checked problem: interpolation at the nodes, or least squares if there are centres."""
    precision = precision_of(nodes if centers is None else centers)
    nodes, data = as_nodes("nodes", nodes, any_dimension=any_dimension), None
    if centers is not None:
        nodes, data = as_nodes("centers", centers, any_dimension=any_dimension), nodes
        if data.shape[1] != nodes.shape[1] or len(data) < len(nodes):
            raise ValueError(
                f"`centers` has shape {nodes.shape} and `nodes` {data.shape}. Least squares needs "
                "the same number of columns, and no more centres than nodes."
            )
    if throw and not is_traced(nodes):
        require_distinct("nodes" if centers is None else "centers", nodes)
    return problem_of(nodes, kernel, precision, data, sphere=sphere, throw=throw)


def problem_of(
    nodes: Checked,
    kernel: Input,
    precision: float,
    data: Checked = None,
    *,
    throw: bool = True,
    **fields: Any,
) -> Problem:
    """That of checked nodes, which are stretched if each axis has its own ε."""
    kernel, stretch = isotropic(kernel, nodes.shape[1], throw)
    if stretch is not None:
        nodes, data = nodes * stretch, None if data is None else data * stretch
    rounding = precision * abs(on_host(detached(nodes))).max(axis=0)
    return Problem(nodes, kernel, rounding, data, stretch=stretch, **fields)


def _features(path: Path, problem: Problem) -> int:
    """The entries that a path holds for each point, beside those of the translates."""
    dim = problem.nodes.shape[1]
    if isinstance(path, SplitPath):
        return len(PolarTerms.of(dim, path.degree).mu)
    if not isinstance(path, ExpandedPath):
        return polynomial_count(dim, path.added) if path.added >= 0 else 0
    return (path.degree + 1) ** 2 if problem.sphere else polynomial_count(dim, path.degree)


def require_memory(plan: Plan, problem: Problem, rows: int) -> None:
    n, dim = problem.nodes.shape
    # About seven arrays of the size of the features at all points are alive at once. In many
    # dimensions a compiled program may hold the offsets between the nodes too.
    offsets = dim * n if dim > 3 and not _in_numpy(plan.paths[-1], problem) else 0
    entries = 7 * (n + max(_features(path, problem) for path in plan.paths)) + offsets
    sites = len(problem.sites)
    require_room(8 * entries * (sites + rows), f"A dense problem on {sites} `nodes`")


def require_room(size: float, what: str) -> None:
    if size > resources.memory():
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.0f} GiB, and there are "
            f"{resources.memory() / 2**30:.0f} GiB. Use rj.interpolate(..., patch_size=60), or "
            "local stencils: rj.RBFInterpolator(..., neighbors=50), or rj.nearest with "
            "rj.discretize."
        )


def _planner(problem: Problem, degree: Input, method: Method, explicit: bool) -> Planner:
    n, dim = problem.nodes.shape
    return Planner(
        method, problem.kernel, degree, n, dim, problem.sphere, 0, explicit, problem.slopes
    )


def dense_planner(
    problem: Problem, degree: Input, method: Method, rows: int, *, explicit: bool
) -> tuple[Planner, int | None]:
    """The planner for a problem that is sampled at `rows` points, and the degree that it needs."""
    problem = on_host(detached(problem))
    nodes, planner = problem.nodes, _planner(problem, degree, method, explicit)
    require_memory(planner.direct, problem, rows)
    peaked = len(nodes) > LARGE and planner.pivots and not is_traced(nodes, problem.kernel)
    if problem.smoothing is not None or (
        peaked and problem.kernel.eps * np.ptp(nodes, axis=0).max() > _PEAKED
    ):
        planner = dataclasses.replace(planner, method=Direct())
    require_memory(planner(0), problem, rows)
    known = planner.pivots and not is_traced(nodes) and not problem.sphere
    if planner.is_wide and not planner.pivoting_is_affordable:
        return planner, 0
    needed = needed_degree(np.asarray(nodes)) if known else None
    require_memory(planner(needed), problem, rows)
    return planner, needed


def _in_numpy(path: Path, problem: Problem) -> bool:
    """Whether a fit by this path needs no compiling."""
    plain = problem.data is None and not (problem.sphere or problem.slopes or is_traced(problem))
    return plain and on_cpu() and path.runs_in_numpy(problem)


def _solve_eagerly(plan: Plan, problem: Problem, task: Task) -> Outcome:
    """Each path is a program of its own, which compiles when it is first wanted.

    Most fits run the same code in NumPy instead, as every number of nodes would need a program.
    """
    scales, tuning = Scales.of(on_host(problem)), tuning_for(len(problem.sites))

    def run(path: Path, function: Static, *others: Any) -> Any:
        if not (task.runs_in_numpy and _in_numpy(path, problem)):
            return run_compiled(function, problem, task, *others, tuning=tuning)
        with np.errstate(all="ignore"):
            return on_host(function(*jax.tree.map(np.array, (problem, task)), *others))

    def attempt(path: Path) -> Outcome:
        found = run(path, Static(ladder.attempt, path))
        return found._replace(report=on_host(found.report))

    best = ladder.climb(plan, scales, attempt, Outcome.blank(None, False))
    if not needs_diagnosis(plan.added, problem, task, best.report, scales):
        return best
    report = run(plan.paths[0], Static(diagnose, plan.added), best.report)
    return best._replace(report=on_host(report))


_solve_traced = jax.jit(ladder.solve, static_argnums=0)


def solve_dense(
    problem: Problem, task: Task, degree: Input, method: Method, rows: int
) -> tuple[Any, Report, Plan]:
    """The task's result in the best explicit basis, without derivatives."""
    problem, task = detached((problem, task))

    def solve(plan: Plan) -> tuple[Any, Report]:
        require_memory(plan, problem, rows)
        solver = _solve_eagerly if is_eager(problem, task) else _solve_traced
        result, _, report = solver(plan, problem, task)
        return result, report

    planner = _planner(problem, degree, method, explicit=True)
    if planner.is_wide and planner.pivots and is_eager(problem, task):
        # Even the search for the degree that the nodes need would take longer than this.
        result, report = solve(planner.direct)
        if report.error <= Scales.of(on_host(problem)).tolerance:
            return result, report, planner.direct
    planner, needed = dense_planner(problem, degree, method, rows, explicit=True)
    return planner.run(needed, solve)


class _Posed(NamedTuple):
    problem: Problem
    task: Task

    @property
    def nodes(self) -> Nodes:
        return self.problem.nodes


def _repeat(plan: Plan, posed: _Posed, choice: Array) -> Array:
    return jax.checkpoint(partial(ladder.repeat, plan))(*posed, choice)  # pyright: ignore


def solve_differentiably(
    problem: Problem, task: Task, degree: Input, method: Method, rows: int, limit: float
) -> Array:
    """`solve_dense` with its errors, warnings and derivatives."""
    result, report, plan = solve_dense(problem, task, degree, method, rows)
    repeat = Repeat(Static(_repeat, plan.taken(report)), throw=True)
    result = with_derivatives(result, _Posed(problem, task), report, repeat=repeat)
    return report.enforce(result, limit)
