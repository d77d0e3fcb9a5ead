"""The one policy of every solve: try a plan's paths in turn, keep the best, and explain a failure.

A `Runner` decides only where and how the steps are executed. The choice of path takes no gradient;
derivatives come from the chosen path alone.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Code, Flags, Scalar, is_traced, namespace
from ..runtime.batching import gradient_only_if, select, where_needed
from ..runtime.masking import dependent_zero
from .diagnosis import diagnose, is_suspect
from .paths import Path, PivotedPath
from .plan import Plan
from .problem import FramedProblem, Problem
from .report import Fault, Report
from .scales import ACCEPTED_ERROR, Scales, is_scattered, needs_pivoting
from .tasks import Result, Task

T = TypeVar("T")

# A path's complaint about its own limits counts only if the best error is this far above the
# tolerance. A nearer result is good enough, whichever path gave it.
_FAULT_MARGIN = 1e3


class Outcome(NamedTuple):
    """A task's result, its slope in ε if that was asked for, and how the solve went."""

    result: Result
    slope: Result
    report: Report

    @staticmethod
    def blank(zeros: Result, with_slope: bool) -> "Outcome":
        return Outcome(zeros, zeros if with_slope else None, Report.unsolved())

    def after(self, step: "Outcome") -> "Outcome":
        """With the step's report, and with its result where that report chooses it."""
        if step.result is None:
            return self._replace(report=step.report)
        chosen = step.report.choice != self.report.choice
        return Outcome(*select(chosen, step[:2], self[:2]), step.report)


@dataclasses.dataclass(frozen=True)
class Attempt:
    """Solve by the path at this place in the plan. The slope comes by forward mode."""

    path: Path
    place: int
    with_slope: bool

    def __call__(self, problem: Problem, task: Task, best: Report, scales: Scales) -> Outcome:
        problem = FramedProblem.of(problem)

        def solve(eps: Scalar) -> tuple[Result, Report]:
            kernel = problem.kernel.with_eps(eps)
            return self.path.solve(dataclasses.replace(problem, kernel=kernel), task)

        if self.with_slope:
            eps = problem.kernel.eps
            result, slope, found = jax.jvp(solve, (eps,), (jnp.ones_like(eps),), has_aux=True)
        else:
            (result, found), slope = self.path.solve(problem, task), None
        found = found._replace(choice=np.int32(self.place))
        kept = select(self.path.improves(found, best, scales), found, best)
        failed = kept.error > _FAULT_MARGIN * scales.tolerance
        fault = namespace(failed).where(failed, found.fault, np.int32(0))
        return Outcome(result, slope, kept._replace(fault=fault))


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """Find what is wrong with the inputs. `pivoted` is the place of the first pivoted path."""

    path: Path
    pivoted: int
    refuses_lattices: bool

    @staticmethod
    def of(plan: Plan) -> "Diagnosis":
        return Diagnosis(plan.paths[0], len(plan.without_pivoting().paths), plan.refuses_lattices)

    def suspects(self, best: Report, scales: Scales) -> Flags:
        # Pivoting copes with nodes on which an added polynomial vanishes, and so hides that fault.
        dependent = (self.path.added > 0) & (best.choice >= self.pivoted)
        return is_suspect(best, scales) | dependent

    def __call__(self, problem: Problem, task: Task, best: Report, scales: Scales) -> Outcome:
        suspect = self.suspects(best, scales)
        if self.refuses_lattices:
            fault = np.int32(Fault.LATTICE) * needs_pivoting(problem, best)
            best = best._replace(fault=namespace(fault, best).maximum(fault, best.fault))
        return Outcome(None, None, diagnose(self.path.added, problem, task, best, suspect))


Step = Attempt | Diagnosis


class Runner(Protocol):
    """Applies a function of one problem to the `wanted` ones, and spends no work on the others."""

    def measure(self, function: Callable[[Problem], T], wanted: Flags) -> T:
        """The function must also take a batch of problems in NumPy. Unwanted rows are arbitrary."""
        ...

    def run(self, step: Step, wanted: Flags, best: Outcome, scales: Scales) -> Outcome:
        """Return `best.after(step(...))`."""
        ...


def drive(plan: Plan, runner: Runner, best: Outcome, rows: Flags, unchecked: bool) -> Outcome:
    """Solve the `rows`. If their inputs are `unchecked`, all get a diagnosis, failed or not."""
    scales = runner.measure(partial(Scales.of, decimals=plan.decimals), rows)
    for place, path in enumerate(plan.paths):
        wanted = rows & path.wanted(best.report, scales)
        if isinstance(path, PivotedPath) and path.skips_scattered:
            accepted = wanted & (best.report.error < ACCEPTED_ERROR)
            wanted &= ~(accepted & runner.measure(is_scattered, accepted))
        best = runner.run(Attempt(path, place, best.slope is not None), wanted, best, scales)
    diagnosis = Diagnosis.of(plan)
    wanted = rows & (unchecked or plan.refuses_lattices or diagnosis.suspects(best.report, scales))
    return runner.run(diagnosis, wanted, best, scales)


class OneProblem(NamedTuple):
    """The runner for a single problem. With concrete flags an unwanted step is not even traced.

    `call(step, *arguments)` may compile the step.
    """

    problem: Problem
    task: Task
    call: Callable[..., Outcome] = lambda step, *arguments: step(*arguments)

    def measure(self, function: Callable[[Problem], T], wanted: Flags) -> T:
        if not is_traced(wanted):
            return function(self.problem)
        traced_once = jax.jit(function, inline=True)
        blank = jax.tree.map(jnp.ones_like, traced_once.eval_shape(self.problem))
        return where_needed(wanted, lambda: traced_once(self.problem), blank)

    def run(self, step: Step, wanted: Flags, best: Outcome, scales: Scales) -> Outcome:
        def attempt() -> Outcome:
            return best.after(self.call(step, self.problem, self.task, best.report, scales))

        return where_needed(wanted, attempt, best)


def solve_in_one_program(plan: Plan, with_slope: bool, problem: Problem, task: Task) -> Outcome:
    """The inputs are traced, and must carry no gradient."""
    problem = FramedProblem.of(problem, plan.decimals)
    start = Outcome.blank(task.blank(problem), with_slope)
    return drive(
        plan.without_retries(), OneProblem(problem, task), start, np.array(True), unchecked=True
    )


def diagnosed(plan: Plan, problem: Problem, task: Task, best: Outcome) -> Outcome:
    """The last step of `solve_in_one_program`, for an outcome that was found elsewhere."""
    problem = FramedProblem.of(problem)
    return best.after(Diagnosis.of(plan)(problem, task, best.report, Scales.of(problem)))


def _result_of(path: Path, problem: Problem, task: Task) -> Result:
    return path.solve(problem, task)[0]


def repeat(
    taken: tuple[tuple[int, Path], ...], problem: Problem, task: Task, choice: Code
) -> Result:
    """The task's result by a path chosen before, differentiably. Without one, only a cotangent
    of NaN passes."""
    result = task.blank(problem) + dependent_zero((problem, task))
    for place, path in taken:
        chosen = choice == place
        # Reverse mode solves again inside the branch, which then has no residuals to pass out.
        solve = partial(
            jax.checkpoint(partial(_result_of, path), prevent_cse=False),
            *gradient_only_if(chosen, (problem, task)),
        )
        result = (
            where_needed(chosen, solve, result)
            if len(taken) > 1
            else select(chosen, solve(), result)
        )
    return result
