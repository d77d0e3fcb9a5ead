"""Posing and solving a dense problem: one basis on all the nodes."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..arrays import Input, Nodes, detached, is_traced, on_host
from ..bases.problem import Problem
from ..checks.inputs import Checked, as_nodes, precision_of, require_distinct
from ..execution import resources
from ..execution.devices import Static, is_eager, run_compiled, tuning_for
from ..geometry.unisolvence import needed_degree, polynomial_count
from ..kernels.base import as_kernel
from . import ladder
from .derivatives import Repeat, with_derivatives
from .diagnosis import SPHERE_TOLERANCE, diagnose, needs_diagnosis
from .ladder import Outcome
from .methods import Direct, Method
from .paths import ExpandedPath, Path, Scales
from .plan import LARGE, Plan, Planner
from .report import Report
from .tasks import Task

# With ε times the nodes' extent above this, the kernel matrix is all that is needed.
_PEAKED = 32


def lies_on_sphere(points: Checked) -> bool:
    if is_traced(points) or points.shape[1] != 3:
        return False
    return bool((abs((points**2).sum(axis=1) - 1) <= SPHERE_TOLERANCE).all())


def pose(
    nodes: Input, kernel: Input, centers: Input = None, *, sphere: bool = False, throw: bool = True
) -> Problem:
    """The checked problem: interpolation at the nodes, or least squares if there are centres."""
    precision = precision_of(nodes if centers is None else centers)
    nodes, data = as_nodes("nodes", nodes), None
    if centers is not None:
        nodes, data = as_nodes("centers", centers), nodes
        if data.shape[1] != nodes.shape[1] or len(data) < len(nodes):
            raise ValueError(
                f"`centers` has shape {nodes.shape} and `nodes` {data.shape}. Least squares needs "
                "the same number of columns, and no more centres than nodes."
            )
    if throw and not is_traced(nodes):
        require_distinct("nodes" if centers is None else "centers", nodes)
    rounding = precision * abs(on_host(detached(nodes))).max(axis=0)
    return Problem(nodes, as_kernel(kernel, nodes.shape[1]), rounding, data, sphere=sphere)


def require_memory(plan: Plan, problem: Problem, rows: int) -> None:
    n, dim = problem.nodes.shape
    degrees = [path.degree for path in plan.paths if isinstance(path, ExpandedPath)]
    terms = [(k + 1) ** 2 if problem.sphere else polynomial_count(dim, k) for k in degrees]
    # About seven arrays of the size of the features at all points are alive at once.
    size = 8 * 7 * (n + max(terms, default=0)) * (len(problem.sites) + rows)
    if size > resources.memory():
        raise MemoryError(
            f"A dense problem on {len(problem.sites)} `nodes` needs about {size / 2**30:,.0f} GiB, "
            f"and there are {resources.memory() / 2**30:.0f} GiB. Use local stencils: "
            "rj.RBFInterpolator(..., neighbors=50), or rj.nearest with rj.discretize."
        )


def dense_planner(
    problem: Problem, degree: Input, method: Method, rows: int, *, explicit: bool
) -> tuple[Planner, int | None]:
    """The planner for a problem that is sampled at `rows` points, and the degree that it needs."""
    problem = on_host(detached(problem))
    nodes, (n, dim) = problem.nodes, problem.nodes.shape
    planner = Planner(method, problem.kernel, degree, n, dim, problem.sphere, explicit=explicit)
    require_memory(planner.direct, problem, rows)
    peaked = n > LARGE and not is_traced(nodes, problem.kernel)
    if problem.smoothing is not None or (
        peaked and problem.kernel.eps * np.ptp(nodes, axis=0).max() > _PEAKED
    ):
        planner = dataclasses.replace(planner, method=Direct())
    require_memory(planner(0), problem, rows)
    known = planner.pivots and not is_traced(nodes) and not problem.sphere
    needed = needed_degree(np.asarray(nodes)) if known else None
    require_memory(planner(needed), problem, rows)
    return planner, needed


def _solve_eagerly(plan: Plan, problem: Problem, task: Task) -> Outcome:
    """Each path is a program of its own, which compiles when it is first wanted."""
    scales, tuning = Scales.of(on_host(problem)), tuning_for(len(problem.sites))

    def attempt(path: Path) -> Outcome:
        found = run_compiled(Static(ladder.attempt, path), problem, task, tuning=tuning)
        return found._replace(report=on_host(found.report))

    best = ladder.climb(plan, scales, attempt, Outcome.blank(None, False))
    if not needs_diagnosis(plan.added, problem, task, best.report, scales):
        return best
    report = run_compiled(Static(diagnose, plan.added), problem, task, best.report, tuning=tuning)
    return best._replace(report=on_host(report))


_solve_traced = jax.jit(ladder.solve, static_argnums=0)


def solve_dense(
    problem: Problem, task: Task, degree: Input, method: Method, rows: int
) -> tuple[Any, Report, Plan]:
    """The task's result in the best explicit basis, without derivatives."""
    planner, needed = dense_planner(problem, degree, method, rows, explicit=True)
    problem, task = detached((problem, task))

    def solve(plan: Plan) -> tuple[Any, Report]:
        require_memory(plan, problem, rows)
        solver = _solve_eagerly if is_eager(problem, task) else _solve_traced
        result, _, report = solver(plan, problem, task)
        return result, report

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
