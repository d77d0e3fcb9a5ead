"""Weights and differentiation matrices on one set of nodes."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..bases.collocation import Collocation
from ..bases.derivatives import with_derivatives
from ..bases.methods import Method, Plan, make_plan, run_planned
from ..bases.selection import Problem, Task, choose, repeat
from ..geometry.unisolvence import needed_degree
from ..kernels.base import Kernel, as_kernel
from ..numerics.arrays import Input, Points, Scalar, is_traced
from ..numerics.inputs import as_array, as_nodes, as_points, precision_of, require_distinct
from ..operators.base import Operator, as_operators, shaped_like

# Weights with a larger estimated relative error come with a warning.
WARNING_LEVEL = 1e-6


class Weights(Task):
    """The weights of several operators at several points."""

    ops: tuple[Operator, ...]
    points: Points

    def blank(self, problem: Problem) -> Float[Array, "ops m n"]:
        return jnp.zeros((len(self.ops), len(self.points), len(problem.nodes)))

    def __call__(self, system: Collocation) -> tuple[Float[Array, "ops m n"], Scalar]:
        samples = [system.basis.sample(op, self.points) for op in self.ops]
        weights, error = system.weights(jnp.concatenate(samples))
        return weights.reshape(len(self.ops), len(self.points), -1), error


@dataclasses.dataclass(frozen=True)
class _Repeat:
    plan: Plan

    def __call__(self, inputs: tuple, choice: Array) -> Array:
        nodes, kernel, rounding, task = inputs
        again = jax.checkpoint(lambda *args: repeat(self.plan, *args))  # pyright: ignore
        return again(Problem(nodes, kernel, rounding), task, choice)


_choose = eqx.filter_jit(choose)


def differentiation_matrix(
    op: Operator | tuple[Operator, ...],
    points: Input,
    nodes: Input,
    kernel: Kernel,
    *,
    degree: int | None = None,
    method: Method = None,
) -> Any:
    """The dense (m, n) matrix D for which D @ u is `op` of u's interpolant, at the points.

    Args:
        op: an operator, or a tuple that shares one factorisation and returns a tuple.
        points: (m, dim) evaluation points.
        nodes: (n, dim) distinct nodes in any units. A flat array is 1-D.
        kernel: for example `rj.Gaussian(eps)`, with any eps ≥ 0.
        degree: the degree of added polynomials. None is the least the kernel needs.
        method: None picks the most accurate of RBF-QR and a direct solve.

    Differentiable in `eps`, the points, the nodes and the operator's coefficients.
    """
    precision = precision_of(nodes)
    nodes = as_nodes("nodes", nodes)
    needed = None
    if not is_traced(nodes):
        require_distinct("nodes", nodes)
        needed = needed_degree(nodes)
    n, dim = nodes.shape
    task = Weights(as_operators(op, dim), as_points("points", points, dim))
    kernel = as_kernel(kernel)
    if len(task.points) == 0:
        return shaped_like(op, [jnp.zeros((0, n))] * len(task.ops))
    rounding = precision * abs(lax.stop_gradient(nodes)).max(axis=0)
    posed = lax.stop_gradient((Problem(nodes, kernel, rounding), task))
    result, report, plan = run_planned(
        partial(make_plan, method, kernel, degree, (n, dim)),
        needed,
        lambda plan: _choose(plan, *posed),
    )
    result = report.enforce(result, WARNING_LEVEL)
    result = with_derivatives(result, (nodes, kernel, rounding, task), report, repeat=_Repeat(plan))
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
