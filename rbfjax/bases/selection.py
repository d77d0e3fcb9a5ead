"""The choice of a basis: try them in order of cost, and keep the one with the least error.

The choice takes no gradient. Derivatives come from running the chosen basis again.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..expansions.monomials import monomials
from ..kernels.base import Kernel
from ..numerics import linalg
from ..numerics.arrays import EPSILON, Code, Flag, Nodes, Point, Scalar, dot
from ..numerics.batching import gradient_only_if, select, where_needed, where_rarely_needed
from .basis import Basis, Frame
from .collocation import Collocation
from .direct import direct_basis
from .expansion import Expansion
from .graded import graded_basis
from .methods import Attempt, Plan
from .newton import newton_basis
from .reduction import Pivots, choose_pivots, reduce_in_order, reduce_with_pivots
from .report import Choice, Fault, Report

# Coordinates that were shifted or rotated before we see them carry this much of their extent.
_HIDDEN_ROUNDING = 2e-14
# Added polynomials on non-unisolvent nodes bring negative powers of s: this s stands in for 0.
_LEAST_S = 1e-20


class Problem(eqx.Module):
    """Nodes and a kernel. `rounding` is the absolute error that each coordinate may carry."""

    nodes: Nodes
    kernel: Kernel
    rounding: Point

    @property
    def frame(self) -> Frame:
        return Frame.around(self.nodes)

    @property
    def reach(self) -> Scalar:
        """εR."""
        return self.kernel.eps * self.frame.radius

    def local_rounding(self) -> Point:
        frame = self.frame
        extent = abs(frame(self.nodes)).max(axis=0)
        return jnp.maximum(self.rounding / frame.radius, EPSILON) + _HIDDEN_ROUNDING * extent


class Task(eqx.Module):
    """What is wanted of a basis."""

    @abc.abstractmethod
    def blank(self, problem: Problem) -> Any:
        """Zeros in the shape of the result."""

    @abc.abstractmethod
    def __call__(self, system: Collocation) -> tuple[Any, Scalar]:
        """The result and its estimated relative error."""


def _expansion(attempt: Attempt, problem: Problem) -> Expansion:
    usable = problem.reach < attempt.family.useless_above
    s = jnp.where(usable, problem.reach, 1) ** 2
    return attempt.family(s, problem.nodes.shape[1], attempt.degree)


def _careful_basis(plan: Plan, problem: Problem) -> tuple[Basis, Expansion, Pivots | None]:
    assert plan.careful is not None
    frame, expansion = problem.frame, _expansion(plan.careful, problem)
    centers = frame(problem.nodes)
    if centers.shape[1] == 1 and plan.added < 0:
        return newton_basis(frame, centers, expansion.s), expansion, None
    if plan.added >= 0:
        s = expansion.s + jnp.where(expansion.s < _LEAST_S, _LEAST_S, 0)
        expansion = eqx.tree_at(lambda e: e.s, expansion, s)
    pivots = choose_pivots(expansion, centers, problem.local_rounding())
    reduction = reduce_with_pivots(expansion, centers, pivots)
    return graded_basis(frame, centers, expansion, reduction, plan.added), expansion, pivots


def choices(plan: Plan) -> list[Choice]:
    attempts = {Choice.DIRECT: True, Choice.QUICK: plan.quick, Choice.CAREFUL: plan.careful}
    return [choice for choice, planned in attempts.items() if planned]


def build(plan: Plan, problem: Problem, choice: Choice) -> Basis:
    frame = problem.frame
    if choice == Choice.DIRECT:
        return direct_basis(frame, problem.nodes, problem.kernel, plan.added)
    if choice == Choice.CAREFUL:
        return _careful_basis(plan, problem)[0]
    assert plan.quick is not None
    expansion, centers = _expansion(plan.quick, problem), frame(problem.nodes)
    return graded_basis(frame, centers, expansion, reduce_in_order(expansion, centers), plan.added)


def _report(choice: Choice, error: Any, fault: Any = Fault.NONE, sensitivity: Any = 1.0) -> Report:
    return Report(np.int32(choice), jnp.float64(error), jnp.int32(fault), jnp.float64(sensitivity))  # pyright: ignore


def _run(plan: Plan, problem: Problem, task: Task, choice: Choice) -> tuple[Any, Report]:
    result, error = task(Collocation.of(build(plan, problem, choice), problem.nodes))
    return result, _report(choice, error)


def _sensitivity(expansion: Expansion, pivots: Pivots) -> Scalar:
    """The largest d of a dependent column over the smallest d chosen after it."""
    logs, n = 2 * expansion.log_weights()[:-1], len(pivots.chosen)
    later = jax.lax.cummin(logs[pivots.chosen], reverse=True)
    dependent = (pivots.rank < n).at[pivots.chosen].set(False)
    gain = jnp.max(jnp.where(dependent, logs - later[jnp.minimum(pivots.rank, n - 1)], 0))
    broken = (gain > 230) | ((gain > 0) & (expansion.s < 1e-10))
    return jnp.where(broken, jnp.inf, jnp.exp(gain))


@eqx.filter_jit
def _run_carefully(plan: Plan, problem: Problem, task: Task) -> tuple[Any, Report]:
    basis, expansion, pivots = _careful_basis(plan, problem)
    system = Collocation.of(basis, problem.nodes)
    result, error = task(system)
    if pivots is None:
        return result, _report(Choice.CAREFUL, error)
    complete = jnp.isfinite(pivots.weakest)
    error = jnp.where(complete, error, jnp.inf)
    # Rounding in a tail that outweighs a chosen column drowns that column.
    drowned = plan.extensible & (expansion.log_weights()[-1] > pivots.weakest + 9)
    short = (~complete | drowned) & (problem.nodes.shape[1] > 1)
    fault = jnp.where(short, Fault.DEGREE, Fault.NONE)
    if plan.added >= 0:
        # The side conditions blow up like a negative power of s where there is no limit.
        unbounded = complete & (problem.reach**2 < _LEAST_S) & ~(error < 1e-6)
        fault = jnp.where(unbounded, Fault.NO_LIMIT, fault)
    return result, _report(Choice.CAREFUL, error, fault, _sensitivity(expansion, pivots))


def _tolerance(n: int) -> float:
    """The error that is as good as n nodes allow, so that no other basis need be tried."""
    return min(1e-12 * max(n / 56, 1) ** 5, 1e-5)


def _has_duplicates(problem: Problem) -> Flag:
    x = problem.frame(problem.nodes)
    offsets = x[:, None] - x
    return jnp.sum(dot(offsets, offsets) < (10 * _HIDDEN_ROUNDING) ** 2) > len(x)


def _carries_polynomials(problem: Problem, degree: int) -> Flag:
    x = problem.frame(problem.nodes)
    extent = jnp.maximum(abs(x).max(axis=0), 1e-300)
    lu = linalg.factor(jax.vmap(lambda y: monomials(y, degree))(x / extent))
    noise = 8 * degree * jnp.max(problem.local_rounding() / extent)
    return jnp.all(abs(jnp.diagonal(lu.packed)) > noise)


def _diagnose(plan: Plan, problem: Problem, task: Task, error: Scalar, fault: Code) -> Code:
    inputs = jax.tree.leaves(eqx.filter((problem, task), eqx.is_inexact_array))
    causes = {
        Fault.SINGULAR: (error == jnp.inf) | ((error >= 1) & (problem.kernel.eps == 0)),
        Fault.POLYNOMIALS: plan.added > 0 and ~_carries_polynomials(problem, plan.added),
        Fault.DUPLICATES: where_needed(
            error > 1e-9, lambda: _has_duplicates(problem), jnp.array(False)
        ),
        Fault.NEGATIVE: problem.kernel.eps < 0,
        Fault.NOT_FINITE: ~jnp.stack([jnp.isfinite(leaf).all() for leaf in inputs]).all(),
    }
    for code, found in causes.items():
        fault = jnp.maximum(fault, jnp.where(found, np.int32(code), 0))
    return fault


def choose(plan: Plan, problem: Problem, task: Task) -> tuple[Any, Report]:
    """The task's result in the best basis. The inputs must carry no gradient."""
    fault = jnp.int32(Fault.NONE)
    if plan.quick is None:
        best = _run(plan, problem, task, Choice.DIRECT)
    else:
        nothing = (task.blank(problem), _report(Choice.DIRECT, jnp.inf))
        family, tolerance = plan.quick.family, _tolerance(len(problem.nodes))
        best = where_needed(
            problem.reach > family.flat_below,
            lambda: _run(plan, problem, task, Choice.DIRECT),
            nothing,
        )
        usable = problem.reach < family.useless_above
        quick = where_needed(
            usable & (best[1].error > tolerance),
            lambda: _run(plan, problem, task, Choice.QUICK),
            nothing,
        )
        best = select(quick[1].error < best[1].error, quick, best)
        if plan.careful is not None:
            # Coarse coordinates can hide a lattice behind a merely sensitive system.
            extent = jnp.maximum(jnp.ptp(problem.nodes, axis=0), EPSILON * problem.frame.radius)
            coarse = jnp.maximum(problem.rounding, EPSILON * problem.frame.radius) / extent
            suspect = best[1].error * coarse.max() / EPSILON > 1e-3
            careful = where_rarely_needed(
                usable & ((best[1].error > tolerance) | suspect),
                lambda inputs: _run_carefully(plan, *inputs),
                (problem, task),
                nothing,
            )
            lattice = suspect & (careful[1].sensitivity > 1) & (careful[1].error < 1e-9)
            best = select((careful[1].error < best[1].error) | lattice, careful, best)
            fault = jnp.where(best[1].error > 1e3 * tolerance, careful[1].fault, fault)
    result, report = best
    fault = _diagnose(plan, problem, task, report.error, fault)
    return result, Report(report.choice, report.error, fault, report.sensitivity)


def repeat(plan: Plan, problem: Problem, task: Task, choice: Array) -> Any:
    """The task's result in a basis chosen before, differentiably."""
    if plan.quick is None:
        return _run(plan, problem, task, Choice.DIRECT)[0]
    result = task.blank(problem)
    for candidate in choices(plan):
        chosen = choice == candidate
        inputs = gradient_only_if(chosen, (problem, task))
        result = where_needed(chosen, lambda c=candidate, i=inputs: _run(plan, *i, c)[0], result)
    return result
