"""Trying a plan's paths in turn on one problem, and keeping the result with the least error.

The choice takes no gradient. Derivatives come from the chosen path alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..runtime.arrays import Scalar, namespace
from ..runtime.batching import gradient_only_if, select, where_needed
from .diagnosis import diagnose
from .paths import Path, Scales
from .plan import Plan
from .problem import FramedProblem, Problem
from .report import Report
from .tasks import Task

# A path's complaint about its own limits counts only if no path came this near the tolerance.
_EXCUSED = 1e3


class Outcome(NamedTuple):
    """A task's result, its slope in ε if that was asked for, and how the solve went."""

    result: Any
    slope: Any
    report: Report

    @staticmethod
    def blank(zeros: Any, with_slope: bool) -> "Outcome":
        return Outcome(zeros, zeros if with_slope else None, Report.unsolved())


def attempt(path: Path, problem: Problem, task: Task, with_slope: bool = False) -> Outcome:
    """One path. The slope comes by forward mode, and reuses the factors."""
    problem = FramedProblem.of(problem)
    if not with_slope:
        result, report = path.solve(problem, task)
        return Outcome(result, None, report)

    def of_eps(eps: Scalar) -> tuple[Any, Report]:
        return path.solve(dataclasses.replace(problem, kernel=problem.kernel.with_eps(eps)), task)

    eps = problem.kernel.eps
    return Outcome(*jax.jvp(of_eps, (eps,), (jnp.ones_like(eps),), has_aux=True))


def better(path: Path, found: Outcome, best: Outcome, scales: Scales) -> Outcome:
    """What the path found where that is an improvement, and otherwise the best so far."""
    kept = select(path.improves(found.report, best.report, scales), found, best)
    failed = kept.report.error > _EXCUSED * scales.tolerance
    fault = namespace(failed).where(failed, found.report.fault, np.int32(0))
    return kept._replace(report=kept.report._replace(fault=fault))


def climb(plan: Plan, scales: Scales, attempt: Callable[[Path], Outcome], best: Outcome) -> Outcome:
    """With concrete scales and reports, a path that is not wanted is not even traced."""
    for path in plan.paths:
        best = where_needed(
            path.wanted(best.report, scales),
            lambda path=path, best=best: better(path, attempt(path), best, scales),
            best,
        )
    return best


def solve(plan: Plan, problem: Problem, task: Task, with_slope: bool = False) -> Outcome:
    """The whole ladder and the diagnosis, as one program. The inputs must carry no gradient."""
    problem = FramedProblem.of(problem)
    scales = Scales.of(problem)
    start = Outcome.blank(task.blank(problem), with_slope)
    best = climb(plan, scales, lambda path: attempt(path, problem, task, with_slope), start)
    return best._replace(report=diagnose(plan.added, problem, task, best.report, scales))


def repeat(plan: Plan, problem: Problem, task: Task, choice: Array) -> Any:
    """The task's result by a path chosen before, differentiably."""
    if len(plan.paths) == 1:
        return plan.paths[0].solve(problem, task)[0]
    result = task.blank(problem)
    for path in plan.paths:
        chosen = choice == path.choice
        inputs = gradient_only_if(chosen, (problem, task))
        result = where_needed(chosen, lambda p=path, given=inputs: p.solve(*given)[0], result)
    return result
