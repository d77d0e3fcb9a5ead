"""Weights and differentiation matrices on one set of nodes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..bases.collocation import Collocation
from ..bases.dense import lies_on_sphere, pose, solve_differentiably
from ..bases.diagnosis import evaluation_fault
from ..bases.kinks import guard_kinks
from ..bases.methods import Method
from ..bases.plan import LARGE, on_sphere
from ..bases.problem import Problem, Task
from ..kernels.base import Kernel
from ..numerics.arrays import Code, Input, Points, Scalar
from ..numerics.inputs import as_array, as_nodes, as_points
from ..operators.base import Operator, as_operators, derivatives_in, shaped_like

# Weights with a larger estimated relative error come with a warning.
WARNING_LEVEL = 1e-6


class Weights(Task):
    """The weights of several operators at several points."""

    ops: tuple[Operator, ...]
    points: Points

    def blank(self, problem: Problem) -> Float[Array, "ops m n"]:
        return jnp.zeros((len(self.ops), len(self.points), len(problem.sites)))

    def __call__(self, system: Collocation) -> tuple[Float[Array, "ops m n"], Scalar]:
        samples = [system.sample(op, self.points) for op in self.ops]
        weights, error = system.weights(jnp.concatenate(samples))
        return weights.reshape(len(self.ops), len(self.points), -1), error

    def fault(self, problem: Problem) -> Code:
        faults = [evaluation_fault(problem, op, self.points, problem.sphere) for op in self.ops]
        return jnp.stack(faults).max()


def differentiation_matrix(
    op: Operator | tuple[Operator, ...],
    points: Input,
    nodes: Input,
    kernel: Kernel,
    *,
    degree: int | None = None,
    centers: Input = None,
    method: Method = None,
) -> Any:
    """The dense (m, n) matrix D for which D @ u is `op` of u's interpolant, at the points.

    Args:
        op: an operator, or a tuple that shares one factorisation and returns a tuple.
        points: (m, dim) evaluation points.
        nodes: (n, dim) distinct nodes in any units. A flat array is 1-D.
        kernel: for example `rj.Gaussian(eps)`, with any eps ≥ 0.
        degree: the degree of added polynomials. None is the least the kernel needs.
        centers: fewer centres than nodes replace the interpolant by the least-squares fit.
        method: None picks the most accurate of RBF-QR and a direct solve.

    Differentiable in `eps`, the points, the nodes and the operator's coefficients.
    """
    problem = pose(nodes, kernel, centers)
    n, dim = problem.sites.shape
    ops, points = as_operators(op, dim), as_points("points", points, dim)
    task = Weights(ops, guard_kinks(points, problem.nodes, kernel, ops))
    derivatives = derivatives_in(task.ops)
    values_on_sphere = (
        method is None
        and n > LARGE
        and not any(d.order for d in derivatives)
        and all(map(lies_on_sphere, (problem.nodes, problem.sites, task.points)))
    )
    problem = dataclasses.replace(
        problem, sphere=on_sphere(method, derivatives) or values_on_sphere
    )
    if len(task.points) == 0:
        return shaped_like(op, [jnp.zeros((0, n))] * len(task.ops))
    rows = len(task.points) * len(task.ops)
    result = solve_differentiably(problem, task, degree, method, rows, WARNING_LEVEL)
    return shaped_like(op, list(result))


def weights(
    op: Operator | tuple[Operator, ...],
    center: Input,
    nodes: Input,
    kernel: Kernel,
    *,
    degree: int | None = None,
    method: Method = None,
) -> Any:
    """The (n,) weights w for which w @ u approximates `op` of u at `center`.

    `center` has shape (dim,) and need not be a node. The other arguments are those of
    `differentiation_matrix`. The function is pure: `jit`, `vmap` and `grad` apply.
    """
    dim = as_nodes("nodes", nodes).shape[1]
    center = as_array("center", center)
    if center.size != dim:
        raise ValueError(
            f"`center` has shape {center.shape}, but must be ({dim},) because `nodes` has {dim} "
            "columns. If `nodes` is transposed, pass `nodes.T`; for several points use "
            "rj.differentiation_matrix or jax.vmap."
        )
    rows = differentiation_matrix(
        op, center.reshape(1, dim), nodes, kernel, degree=degree, method=method
    )
    return jax.tree.map(lambda row: row[0], rows)
