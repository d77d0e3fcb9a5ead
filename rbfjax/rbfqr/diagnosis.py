"""The causes of a failed solve, found from traced values."""

import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..linalg import dense_lu
from ..operators.base import Operator, derivatives_in
from ..operators.composite import Composite
from ..runtime.arrays import Code, Flag, Flags, Nodes, Points, dot, namespace
from ..runtime.batching import where_needed
from .features.translates import polynomials_at
from .problem import HIDDEN_ROUNDING, Problem
from .report import Fault, Report
from .scales import Scales
from .systems.saddle import SUSPECT_ERROR
from .tasks import Task, WeightsTask

# In |x|². Unit vectors that were rounded to float32 or to six decimals are about this far off.
SPHERE_TOLERANCE = 1e-6


def _coincide(problem: Problem, points: Points, nodes: Nodes, distance: float) -> Array:
    """For each point, the number of nodes that are at most this far away in the frame."""
    offsets = (points[:, None] - nodes) / problem.frame.radius
    return (dot(offsets, offsets) <= distance**2).sum(axis=1)


def _carries_polynomials(problem: Problem, degree: int) -> Flag:
    xp = namespace(problem)
    x = problem.frame(problem.nodes)
    extent = xp.ones(3) if problem.sphere else xp.maximum(abs(x).max(axis=0), 1e-300)
    lu = dense_lu.factor(polynomials_at(x / extent, degree, problem.sphere))
    noise = 8 * degree * xp.max(problem.local_rounding() / extent)
    return xp.all(abs(xp.diagonal(lu.packed)) > noise)


def _off_sphere(points: Points) -> Flags:
    return abs(dot(points, points) - 1) > SPHERE_TOLERANCE


def _worst(causes: dict) -> Array:
    xp = namespace(list(causes.values()))
    codes = (xp.where(found, np.int32(code), np.int32(0)) for code, found in causes.items())
    return functools.reduce(xp.maximum, codes)


def _lacks_derivative(problem: Problem, op: Operator, points: Points) -> Flags | bool:
    lacks = False
    for _, d in op.terms():
        if isinstance(d, Composite):
            lacks |= _lacks_derivative(problem, d.outer, points)
            lacks |= jnp.any(_lacks_derivative(problem, d.inner, problem.sites))
        elif d.order + problem.spent > problem.kernel.smoothness:
            lacks |= _coincide(problem, points, problem.nodes, 1e-15) > 0
    return lacks


def evaluation_faults(
    problem: Problem, op: Operator, points: Points, surface: bool
) -> Int[Array, " m"]:
    """What is wrong with applying the operator at each point."""
    return _worst(
        {
            Fault.NOT_SMOOTH: _lacks_derivative(problem, op, points),
            Fault.OFF_SPHERE: surface and _off_sphere(points),
            Fault.NOT_FINITE: ~jnp.isfinite(points).all(axis=1),
        }
    )


def _operators(task: Task) -> tuple[Operator, ...]:
    """The operators that may ask for more derivatives than the kernel has."""
    return task.ops if isinstance(task, WeightsTask) and isinstance(task.ops, tuple) else ()


def is_suspect(report: Report, scales: Scales) -> Flags:
    """Duplicate nodes, and polynomials that the nodes cannot carry, leave one of these traces."""
    return (report.error >= SUSPECT_ERROR) | scales.may_hide_lattice(report)


def escapes_input_checks(problem: Problem, task: Task) -> bool:
    """Whether concrete inputs, which were checked on entry, may still be at fault."""
    spare = problem.kernel.smoothness - problem.spent
    kinks = any(d.order > spare for d in derivatives_in(_operators(task)))
    return kinks or problem.sphere


def diagnose(added: int, problem: Problem, task: Task, report: Report, suspect: Flags) -> Report:
    """The report with the fault that explains most. The nodes are examined only if `suspect`."""

    def bad_nodes() -> Code:
        may_repeat = problem.smoothing is not None or problem.hermite > 0
        by_values = added > 0 and not problem.spent
        return _worst(
            {
                Fault.POLYNOMIALS: by_values and ~_carries_polynomials(problem, added),
                Fault.DUPLICATES: not may_repeat and problem.has_pair_within(10 * HIDDEN_ROUNDING),
            }
        )

    xp = namespace(problem, task, report)
    inputs = jax.tree.leaves(eqx.filter((problem, task), eqx.is_inexact_array))
    points = [problem.nodes, problem.sites] + (
        [task.points] if isinstance(task, WeightsTask) else []
    )
    causes = {
        Fault.SINGULAR: report.error >= xp.where(problem.kernel.eps == 0, 1, xp.inf),
        Fault.OFF_SPHERE: problem.sphere and _off_sphere(xp.concatenate(points)).any(),
        Fault.NEGATIVE: problem.kernel.eps < 0,
        Fault.NOT_FINITE: ~xp.isfinite(xp.concatenate([x.ravel() for x in inputs])).all(),
    }
    if isinstance(task, WeightsTask):
        lacks = [xp.any(_lacks_derivative(problem, op, task.points)) for op in _operators(task)]
        causes[Fault.NOT_SMOOTH] = functools.reduce(operator.or_, lacks, False)
    found = xp.maximum(_worst(causes), where_needed(suspect, bad_nodes, np.int32(Fault.NONE)))
    return report._replace(fault=xp.maximum(report.fault, found))
