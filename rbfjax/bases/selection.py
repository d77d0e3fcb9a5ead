"""The choice of a basis: try them in order of cost, and keep the one with the least error.

The choice takes no gradient. Derivatives come from running the chosen basis again.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.arrays import EPSILON, Flag
from ..numerics.batching import gradient_only_if, select, where_needed, where_rarely_needed
from .basis import Basis
from .collocation import Collocation
from .diagnosis import diagnose
from .direct import direct_basis
from .expansion import Expansion
from .graded import graded_basis
from .newton import newton_basis
from .plan import Attempt, Plan
from .problem import Problem, Task
from .reduction import Pivots, choose_pivots, reduce_in_order, reduce_with_pivots, sensitivity
from .report import Choice, Fault, Report

# Added polynomials on non-unisolvent nodes bring negative powers of s: this s stands in for 0.
_LEAST_S = 1e-20


def _expansion(attempt: Attempt, problem: Problem, added: int) -> tuple[Expansion, Flag]:
    """The expansion and whether it is usable. If not, its s is made harmless."""
    frame = problem.frame
    centers = problem.centers()
    expansion = attempt.family.of(problem.kernel, frame.radius, centers, attempt.degree, added)
    usable = expansion.s < expansion.useless_above**2
    return expansion.with_s(jnp.where(usable, expansion.s, 1)), usable


def _expanded_basis(
    attempt: Attempt | None, problem: Problem, added: int
) -> tuple[Basis, Expansion, Pivots | None]:
    assert attempt is not None
    frame, (expansion, _) = problem.frame, _expansion(attempt, problem, added)
    centers = problem.centers()
    if not attempt.pivoted:
        reduction = reduce_in_order(expansion, centers)
        return graded_basis(frame, centers, expansion, reduction, added), expansion, None
    if centers.shape[1] == 1 and added < 0:
        return newton_basis(frame, centers, expansion.s), expansion, None
    if added >= 0:
        expansion = expansion.with_s(expansion.s + jnp.where(expansion.s < _LEAST_S, _LEAST_S, 0))
    pivots = choose_pivots(expansion, centers, problem.local_rounding())
    reduction = reduce_with_pivots(expansion, centers, pivots)
    return graded_basis(frame, centers, expansion, reduction, added), expansion, pivots


def collocate(plan: Plan, problem: Problem, choice: Choice) -> Collocation:
    if choice == Choice.DIRECT:
        basis = direct_basis(problem, plan.added)
    else:
        attempt = plan.quick if choice == Choice.QUICK else plan.careful
        basis = _expanded_basis(attempt, problem, plan.added)[0]
    return Collocation.of(basis, problem)


def _report(choice: Choice, error: Any, fault: Any = Fault.NONE, gain: Any = 1.0) -> Report:
    return Report(jnp.int32(choice), jnp.float64(error), jnp.int32(fault), jnp.float64(gain))


def _run(plan: Plan, problem: Problem, task: Task, choice: Choice) -> tuple[Any, Report]:
    result, error = task(collocate(plan, problem, choice))
    return result, _report(choice, error)


@eqx.filter_jit
def _run_carefully(plan: Plan, problem: Problem, task: Task) -> tuple[Any, Report]:
    basis, expansion, pivots = _expanded_basis(plan.careful, problem, plan.added)
    result, error = task(Collocation.of(basis, problem))
    if pivots is None:
        return result, _report(Choice.CAREFUL, error)
    complete = jnp.isfinite(pivots.weakest)
    error = jnp.where(complete, error, jnp.inf)
    # Rounding in a tail that outweighs a chosen column drowns that column.
    drowned = (expansion.log_weights()[-1] > pivots.weakest + 9) & (error < jnp.inf)
    short = (~complete | drowned) & plan.extensible
    fault = jnp.where(short, Fault.DEGREE, Fault.NONE)
    if plan.added >= 0:
        # The side conditions blow up like a negative power of s where there is no limit.
        unbounded = complete & (expansion.s < 2 * _LEAST_S) & ~(error < 1e-6)
        fault = jnp.where(unbounded, Fault.NO_LIMIT, fault)
    return result, _report(Choice.CAREFUL, error, fault, sensitivity(expansion, pivots))


def _tolerance(n: int) -> float:
    """The error that is as good as n nodes allow, so that no other basis need be tried."""
    return min(1e-12 * max(n / 56, 1) ** 5, 1e-9)


def coarseness(problem: Problem) -> Array:
    """The rounding of the coordinates relative to their range, in units of float64's."""
    if problem.sphere:
        return jnp.ones(())
    least = EPSILON * problem.frame.radius
    extent = jnp.maximum(jnp.ptp(problem.nodes, axis=0), least)
    return jnp.max(jnp.maximum(problem.rounding, least) / extent) / EPSILON


def _try_all(plan: Plan, problem: Problem, task: Task) -> tuple[Any, Report]:
    assert plan.quick is not None
    nothing = (task.blank(problem), _report(Choice.DIRECT, jnp.inf))
    tolerance = _tolerance(len(problem.nodes))
    expansion, usable = _expansion(plan.quick, problem, plan.added)
    best = where_needed(
        ~usable | (expansion.s > expansion.flat_below**2),
        lambda: _run(plan, problem, task, Choice.DIRECT),
        nothing,
    )
    quick = where_needed(
        usable & (best[1].error > tolerance),
        lambda: _run(plan, problem, task, Choice.QUICK),
        nothing,
    )
    best = select(quick[1].error < best[1].error, quick, best)
    if plan.careful is None:
        return best
    # Coarse coordinates can hide a lattice behind a merely sensitive system.
    suspect = best[1].error * coarseness(problem) > 1e-3
    careful = where_rarely_needed(
        _expansion(plan.careful, problem, plan.added)[1] & ((best[1].error > tolerance) | suspect),
        lambda inputs: _run_carefully(plan, *inputs),
        (problem, task),
        nothing,
    )
    lattice = suspect & (careful[1].sensitivity > 1) & (careful[1].error < 1e-9)
    # Estimates are random draws, and where the two are close Chebyshev functions are the better.
    margin = 1 if plan.careful.pivoted else 30
    result, report = select((margin * careful[1].error < best[1].error) | lattice, careful, best)
    fault = jnp.where(report.error > 1e3 * tolerance, careful[1].fault, np.int32(0))
    return result, report.with_fault(fault)


def choose(plan: Plan, problem: Problem, task: Task) -> tuple[Any, Report]:
    """The task's result in the best basis. The inputs must carry no gradient."""
    if plan.quick is None:
        result, report = _run(plan, problem, task, Choice.DIRECT)
    else:
        result, report = _try_all(plan, problem, task)
    fault = diagnose(problem, task, plan.added, report.error)
    return result, report.with_fault(jnp.maximum(report.fault, fault))


def repeat(plan: Plan, problem: Problem, task: Task, choice: Array) -> Any:
    """The task's result in a basis chosen before, differentiably."""
    if plan.quick is None:
        return _run(plan, problem, task, Choice.DIRECT)[0]
    result = task.blank(problem)
    for candidate in plan.choices:
        chosen = choice == candidate
        inputs = gradient_only_if(chosen, (problem, task))
        result = where_needed(chosen, lambda c=candidate, i=inputs: _run(plan, *i, c)[0], result)
    return result
