"""The causes of a failed solve, found from traced values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import linalg
from ..numerics.arrays import Code, Flag, Nodes, Points, Scalar, dot
from ..numerics.batching import where_needed
from ..operators.base import Operator
from ..operators.composite import Composite
from .direct import polynomials
from .problem import HIDDEN_ROUNDING, Problem, Task
from .report import Fault

SPHERE_TOLERANCE = 1e-6


def _coincide(problem: Problem, points: Points, nodes: Nodes, distance: float) -> Code:
    """The number of pairs that are at most this far apart in the frame."""
    offsets = (points[:, None] - nodes) / problem.frame.radius
    return jnp.sum(dot(offsets, offsets) <= distance**2)


def _has_duplicates(problem: Problem) -> Flag:
    nodes = problem.nodes
    return _coincide(problem, nodes, nodes, 10 * HIDDEN_ROUNDING) > len(nodes)


def _carries_polynomials(problem: Problem, degree: int) -> Flag:
    x = problem.frame(problem.nodes)
    extent = jnp.ones(3) if problem.sphere else jnp.maximum(abs(x).max(axis=0), 1e-300)
    lu = linalg.factor(jax.vmap(lambda y: polynomials(y, degree, problem.sphere))(x / extent))
    noise = 8 * degree * jnp.max(problem.local_rounding() / extent)
    return jnp.all(abs(jnp.diagonal(lu.packed)) > noise)


def _off_sphere(points: Points) -> Flag:
    return jnp.any(abs(dot(points, points) - 1) > SPHERE_TOLERANCE)


def _worst(causes: dict) -> Code:
    codes = [jnp.where(found, np.int32(code), np.int32(0)) for code, found in causes.items()]
    return jnp.stack(codes).max()


def _lacks_derivative(problem: Problem, op: Operator, points: Points) -> Flag | bool:
    lacks = False
    for _, d in op.terms():
        if isinstance(d, Composite):
            lacks |= _lacks_derivative(problem, d.outer, points)
            lacks |= _lacks_derivative(problem, d.inner, problem.sites)
        elif d.order > problem.kernel.smoothness:
            lacks |= _coincide(problem, points, problem.nodes, 1e-15) > 0
    return lacks


def evaluation_fault(problem: Problem, op: Operator, points: Points, surface: bool) -> Code:
    """What is wrong with applying the operator at the points."""
    return _worst(
        {
            Fault.NOT_SMOOTH: _lacks_derivative(problem, op, points),
            Fault.OFF_SPHERE: surface and _off_sphere(points),
            Fault.NOT_FINITE: ~jnp.isfinite(points).all(),
        }
    )


def diagnose(problem: Problem, task: Task, added: int, error: Scalar) -> Code:
    inputs = jax.tree.leaves(eqx.filter((problem, task), eqx.is_inexact_array))
    flat = (problem.kernel.eps == 0) & (error >= 1)
    causes = {
        Fault.SINGULAR: (error == jnp.inf) | flat,
        Fault.POLYNOMIALS: added > 0 and ~_carries_polynomials(problem, added),
        Fault.DUPLICATES: problem.smoothing is None
        and not problem.hermite
        and where_needed(error > 1e-9, lambda: _has_duplicates(problem), jnp.array(False)),
        Fault.OFF_SPHERE: problem.sphere
        and _off_sphere(problem.nodes) | _off_sphere(problem.sites),
        Fault.NEGATIVE: problem.kernel.eps < 0,
        Fault.NOT_FINITE: ~jnp.stack([jnp.isfinite(leaf).all() for leaf in inputs]).all(),
    }
    return jnp.maximum(_worst(causes), task.fault(problem))
