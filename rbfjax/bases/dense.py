"""Posing and solving a dense problem: one basis on all the nodes."""

import dataclasses
import os
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from ..geometry.unisolvence import needed_degree, polynomial_count
from ..kernels.base import as_kernel
from ..numerics.arrays import Input, is_traced
from ..numerics.inputs import Checked, as_nodes, precision_of, require_distinct
from .derivatives import with_derivatives
from .diagnosis import SPHERE_TOLERANCE
from .methods import Direct, Method
from .plan import LARGE, Plan, Planner
from .problem import Problem, Task
from .report import Report
from .selection import choose, repeat

_choose = eqx.filter_jit(choose)


def lies_on_sphere(points: Checked) -> bool:
    if is_traced(points) or points.shape[1] != 3:
        return False
    return bool((abs((points**2).sum(axis=1) - 1) <= SPHERE_TOLERANCE).all())


def pose(nodes: Input, kernel: Input, centers: Input = None, *, sphere: bool = False) -> Problem:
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
    if not is_traced(nodes):
        require_distinct("nodes" if centers is None else "centers", nodes)
    rounding = precision * abs(lax.stop_gradient(nodes)).max(axis=0)
    return Problem(nodes, as_kernel(kernel, nodes.shape[1]), rounding, data, sphere=sphere)


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2.0**35


def require_memory(plan: Plan, problem: Problem, rows: int) -> None:
    n, dim = problem.nodes.shape
    terms = [
        (a.degree + 1) ** 2 if problem.sphere else polynomial_count(dim, a.degree)
        for a in (plan.quick, plan.careful)
        if a is not None
    ]
    # About seven arrays of the size of the features at all points are alive at once.
    size = 8 * 7 * (n + max(terms, default=0)) * (len(problem.sites) + rows)
    if size > _memory():
        raise MemoryError(
            f"A dense problem on {len(problem.sites)} `nodes` needs about {size / 2**30:,.0f} GiB, "
            f"and this machine has {_memory() / 2**30:.0f} GiB. Use local stencils: "
            "rj.RBFInterpolator(..., neighbors=50), or rj.nearest with rj.discretize."
        )


def solve_dense(
    problem: Problem, task: Task, degree: Input, method: Method, rows: int
) -> tuple[Any, Report, Plan]:
    """The task's result in the best basis, without derivatives. It samples `rows` points."""
    problem, task = lax.stop_gradient((problem, task))
    n, dim = problem.nodes.shape
    planner = Planner(method, problem.kernel, degree, n, dim, problem.sphere)
    require_memory(Plan(planner.added), problem, rows)
    concrete = not is_traced(problem.nodes)
    nodes = np.asarray(problem.nodes) if concrete else np.zeros((1, 1))
    peaked = n > LARGE and concrete and not is_traced(problem.kernel)
    if problem.smoothing is not None or (
        peaked and float(problem.kernel.eps) * np.ptp(nodes, axis=0).max() > 32
    ):
        planner = dataclasses.replace(planner, method=Direct())
    require_memory(planner(0), problem, rows)
    needed = needed_degree(nodes) if concrete and planner.pivots and not problem.sphere else None

    def solve(plan: Plan) -> tuple[Any, Report]:
        require_memory(plan, problem, rows)
        return _choose(plan, problem, task)

    return planner.run(needed, solve)


@dataclasses.dataclass(frozen=True)
class _Repeat:
    plan: Plan

    def __call__(self, inputs: tuple, choice: Array) -> Array:
        nodes, problem, task = inputs
        again = jax.checkpoint(lambda *args: repeat(self.plan, *args))  # pyright: ignore
        return again(dataclasses.replace(problem, nodes=nodes), task, choice)


def solve_differentiably(
    problem: Problem, task: Task, degree: Input, method: Method, rows: int, warning_level: float
) -> Array:
    """`solve_dense` with its errors, warnings and derivatives."""
    result, report, plan = solve_dense(problem, task, degree, method, rows)
    result = report.enforce(result, warning_level)
    return with_derivatives(result, (problem.nodes, problem, task), report, repeat=_Repeat(plan))
