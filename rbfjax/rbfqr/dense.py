"""Posing and solving a dense problem: one basis on all the nodes."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..geometry.unisolvence import needed_degree, polynomial_count
from ..kernels.anisotropy import isotropic, stretched_points
from ..kernels.fields import Constraint
from ..runtime import resources
from ..runtime.arrays import AnyArray, Input, Nodes, detached, is_traced, namespace, on_host
from ..runtime.devices import is_eager, on_cpu
from ..runtime.inputs import Checked, as_nodes, precision_of, require_distinct
from ..runtime.programs import Static, program, run_compiled, tuning_for
from ..runtime.times import in_time_unit, time_unit
from .derivatives import Repeat, with_derivatives
from .diagnosis import SPHERE_TOLERANCE, escapes_input_checks
from .driver import OneProblem, Outcome, Step, drive, repeat, solve_in_one_program
from .features.polar_terms import PolarTerms
from .methods import Direct, Method
from .paths import ExpandedPath, Path, SplitPath
from .plan import LARGE, Plan, Planner
from .problem import Problem
from .report import Report
from .scales import tolerance_for
from .tasks import Result, Task

# With ε times the nodes' extent above this, the kernel matrix is all that is needed.
_PEAKED = 32


def lies_on_sphere(points: AnyArray) -> bool:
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
    smoothing: Checked = None,
    constraint: Constraint | None = None,
) -> Problem:
    """The checked problem: interpolation at the nodes, or least squares if there are centres."""
    precision = precision_of(nodes if centers is None else centers)
    centers = in_time_unit("centers", centers, time_unit(nodes))
    nodes, data = as_nodes("nodes", nodes, any_dimension=any_dimension), None
    if centers is not None:
        nodes, data = as_nodes("centers", centers, any_dimension=any_dimension), nodes
        if data.shape[1] != nodes.shape[1] or len(data) < len(nodes):
            raise ValueError(
                f"`centers` has shape {nodes.shape} and `nodes` {data.shape}. Least squares needs "
                "the same number of columns, and no more centres than nodes."
            )
    if throw and smoothing is None and not is_traced(nodes):
        require_distinct("nodes" if centers is None else "centers", nodes)
    if constraint:
        dim = nodes.shape[1]
        nodes, smoothing = jax.tree.map(
            lambda x: namespace(x).concatenate([x] * dim), (nodes, smoothing)
        )
    kind: Any = {"sphere": sphere, "smoothing": smoothing, "constraint": constraint}
    return problem_of(nodes, kernel, precision, data, throw=throw, **kind)


def problem_of(
    nodes: Checked,
    kernel: Input,
    precision: float,
    data: Checked = None,
    *,
    throw: bool = True,
    **fields: Any,
) -> Problem:
    """The problem on checked nodes, which are stretched if ε differs with direction."""
    kernel, stretch = isotropic(kernel, nodes.shape[1], throw)
    if stretch is not None:
        nodes, data = jax.tree.map(lambda x: stretched_points(x, stretch), (nodes, data))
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
    (n, dim), first = problem.nodes.shape, plan.without_retries().paths or plan.paths
    # About seven arrays of the size of the features at all points are alive at once. In many
    # dimensions a compiled program may hold the offsets between the nodes too.
    offsets = dim * n if dim > 3 and not _in_numpy(first[-1], problem) else 0
    entries = 7 * (n + max(_features(path, problem) for path in first)) + offsets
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


def _planner(
    problem: Problem, degree: int | None, method: Method, explicit: bool, fit: bool
) -> Planner:
    n, dim = problem.nodes.shape
    kind = {"smooths": problem.smoothing is not None, "constraint": problem.constraint}
    return Planner(
        method,
        problem.kernel,
        degree,
        n,
        dim,
        problem.sphere,
        0,
        explicit,
        problem.slopes,
        fit,
        **kind,
    )


def dense_planner(
    problem: Problem,
    degree: int | None,
    method: Method,
    rows: int,
    *,
    explicit: bool,
    fit: bool = False,
) -> tuple[Planner, int | None]:
    """The planner for a problem that is sampled at `rows` points, and the degree that it needs."""
    problem = on_host(detached(problem))
    nodes, planner = problem.nodes, _planner(problem, degree, method, explicit, fit)
    require_memory(planner.direct, problem, rows)
    peaked = len(nodes) > LARGE and planner.pivots and not is_traced(nodes, problem.kernel)
    if peaked and problem.kernel.eps * np.ptp(nodes, axis=0).max() > _PEAKED:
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
    plain = problem.data is None and not (problem.sphere or problem.spent or is_traced(problem))
    return plain and on_cpu() and path.runs_in_numpy(problem)


def _solve_eagerly(plan: Plan, problem: Problem, task: Task, rows: int) -> Outcome:
    """Each step is a program of its own, which compiles when it is first wanted.

    Most fits run the same code in NumPy instead, as every number of nodes would need a program.
    """

    def call(step: Step, *arguments: Any) -> Outcome:
        require_memory(Plan((step.path,)), problem, rows)
        if task.runs_in_numpy and _in_numpy(step.path, problem):
            with np.errstate(all="ignore"):
                return on_host(step(*jax.tree.map(np.array, arguments)))
        found = run_compiled(step, *arguments, tuning=tuning_for(len(problem.sites)))
        return found._replace(report=on_host(found.report))

    runner, unchecked = (
        OneProblem(on_host(problem), task, call),
        escapes_input_checks(problem, task),
    )
    return drive(plan, runner, Outcome.blank(None, False), np.array(True), unchecked)


def solve_dense(
    problem: Problem, task: Task, degree: int | None, method: Method, rows: int
) -> tuple[Result, Report, Plan]:
    """The task's result in the best explicit basis, without derivatives."""
    problem, task = detached((problem, task))

    def solve(plan: Plan) -> tuple[Result, Report, Plan]:
        require_memory(plan, problem, rows)
        if is_eager(problem, task):
            result, _, report = _solve_eagerly(plan, problem, task, rows)
        else:
            result, _, report = program(solve_in_one_program)(plan, False, problem, task)
        return result, report, plan

    planner = _planner(problem, degree, method, explicit=True, fit=True)
    if planner.is_wide and planner.pivots and is_eager(problem, task):
        # Even the search for the degree that the nodes need would take longer than this.
        _, report, _ = found = solve(planner.direct)
        if report.error <= tolerance_for(planner.n):
            return found
    planner, needed = dense_planner(problem, degree, method, rows, explicit=True, fit=True)
    return solve(planner(needed))


class _Posed(NamedTuple):
    problem: Problem
    task: Task

    @property
    def nodes(self) -> Nodes:
        return self.problem.nodes


def _repeat(taken: tuple[tuple[int, Path], ...], posed: _Posed, choice: Array) -> Array:
    return jax.checkpoint(partial(repeat, taken))(*posed, choice)  # pyright: ignore


def solve_differentiably(
    problem: Problem, task: Task, degree: int | None, method: Method, rows: int, limit: float
) -> Array:
    """`solve_dense` with its errors, warnings and derivatives."""
    result, report, plan = solve_dense(problem, task, degree, method, rows)
    again = Repeat(Static(_repeat, plan.taken(report)), throw=True)
    result = with_derivatives(result, _Posed(problem, task), report, repeat=again)
    return report.enforce(result, limit)
