"""Sparse differentiation matrices from stencils."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..bases.derivatives import with_derivatives
from ..bases.methods import Method, make_plan
from ..bases.report import Fault
from ..geometry.neighbors import Stencils, sampled_degree
from ..kernels.base import Kernel, as_kernel
from ..numerics.arrays import is_traced
from ..operators.base import Operator, as_operators, shaped_like
from .batch import RepeatBatch, Rows, Shared, choose_batch
from .sparse import SparseOperator
from .weights import WARNING_LEVEL


def stencil_weights(
    ops: tuple[Operator, ...],
    stencils: Stencils,
    points: Float[Array, "m points dim"],
    kernel: Kernel,
    degree: int | None,
    method: Method,
) -> Float[Array, "m ops points size"]:
    """The weights of each stencil at its own points."""
    nodes, (count, size) = stencils.nodes, stencils.indices.shape
    kernel, needed = as_kernel(kernel, count), stencils.needed_degree
    plan = make_plan(method, kernel, degree, (size, nodes.shape[1]), needed)
    if count == 0:
        return jnp.zeros((0, len(ops), points.shape[1], size))
    rounding = stencils.precision * abs(lax.stop_gradient(nodes)).max(axis=0)
    inputs = (
        nodes,
        Rows(stencils.indices, points, kernel.eps),
        Shared(ops, kernel.with_eps(np.ones(())), rounding),
    )
    weights, report = choose_batch(plan, *inputs)
    # `nearest` only samples the stencils: raise the degree for any that it missed.
    while not is_traced(report) and (short := np.asarray(report.fault) == Fault.DEGREE).any():
        host = np.asarray(lax.stop_gradient(nodes)), np.asarray(stencils.indices)[short]
        needed = max(needed, sampled_degree(*host))
        previous, plan = plan, make_plan(method, kernel, degree, (size, nodes.shape[1]), needed)
        if plan == previous:
            break
        weights, report = choose_batch(plan, *inputs)
    weights = report.enforce(jax.device_put(weights), WARNING_LEVEL)
    return with_derivatives(weights, inputs, report, repeat=RepeatBatch(plan))


def discretize(
    op: Operator | tuple[Operator, ...],
    stencils: Stencils,
    kernel: Kernel,
    *,
    degree: int | None = None,
    method: Method = None,
) -> Any:
    """The sparse operator whose row i holds the weights of `op` on stencil i.

    A tuple of operators shares one factorisation and returns a tuple. `kernel.eps` may hold one
    value per stencil. The options are those of `differentiation_matrix`. Differentiable in `eps`,
    the nodes and points of the stencils, and the operator's coefficients.
    """
    if not isinstance(stencils, Stencils):
        raise TypeError(
            f"`stencils` is a {type(stencils).__name__}. Pass the result of rj.nearest(nodes, size)."
        )
    columns, dim = stencils.nodes.shape
    ops = as_operators(op, dim)
    weights = stencil_weights(ops, stencils, stencils.points[:, None], kernel, degree, method)
    return shaped_like(
        op, [SparseOperator(weights[:, i, 0], stencils.indices, columns) for i in range(len(ops))]
    )
