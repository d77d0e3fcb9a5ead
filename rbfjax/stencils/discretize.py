"""Sparse differentiation matrices from stencils."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..bases.methods import Method
from ..bases.plan import Planner, on_sphere
from ..geometry.neighbors import Stencils
from ..kernels.base import Kernel, as_kernel
from ..operators.base import Operator, as_operators, derivatives_in, shaped_like
from .batch import solve_batch
from .chunks import Job
from .multipliers import Multipliers
from .rows import Rows, Shared
from .sparse import SparseOperator
from .weights import WARNING_LEVEL


def stencil_weights(
    ops: tuple[Operator, ...],
    stencils: Stencils,
    points: Float[Array, "m points dim"],
    kernel: Kernel,
    degree: int | None,
    method: Method,
    *,
    smoothing: Float[Array, " n"] | None = None,
    hermite: int = 0,
    warning_level: float = WARNING_LEVEL,
    mesh: Mesh | None = None,
    single: bool = False,
) -> Float[Array, "m ops points size"]:
    """The weights of each stencil at its own points."""
    nodes, (count, size) = stencils.nodes, stencils.indices.shape
    kernel = as_kernel(kernel, nodes.shape[1], count)
    sphere = on_sphere(method, derivatives_in(ops))
    planner = Planner(method, kernel, degree, size, nodes.shape[1], sphere, hermite)
    if count == 0:
        return jnp.zeros((0, len(ops), points.shape[1], size))
    rounding = stencils.precision * abs(lax.stop_gradient(nodes)).max(axis=0)
    ridges = None if smoothing is None else smoothing[stencils.indices]
    inputs = (
        nodes,
        Rows(stencils.indices, points, kernel.eps, ridges),
        Shared(ops, kernel.with_eps(np.ones(())), rounding, stencils.period, sphere, hermite),
    )
    needed = None if sphere else stencils.needed_degree
    fast = Multipliers.suited_to(inputs, planner.added, method)
    stages = () if fast is None else (fast,)
    if fast is not None and single:
        stages, warning_level = (Multipliers(fast.degree, "float32"), fast), 1e-3
    weights, report, _ = planner.run(
        needed, lambda plan: solve_batch(Job(stages, plan, mesh), inputs)
    )
    return report.enforce(weights, warning_level)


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
        raise TypeError(f"`stencils` is a {type(stencils).__name__}. Pass rj.nearest(nodes, size).")
    columns, dim = stencils.nodes.shape
    ops = as_operators(op, dim)
    weights = stencil_weights(ops, stencils, stencils.points[:, None], kernel, degree, method)
    return shaped_like(
        op, [SparseOperator(weights[:, i, 0], stencils.indices, columns) for i in range(len(ops))]
    )
