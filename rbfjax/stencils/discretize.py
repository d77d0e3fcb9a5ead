"""Sparse differentiation matrices from stencils."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..bases.kinks import guard_kinks
from ..bases.methods import Method
from ..bases.plan import Planner, on_sphere
from ..geometry.neighbors import Stencils
from ..kernels.base import Kernel, as_kernel
from ..numerics.alarms import raise_if
from ..numerics.sharding import Layout
from ..operators.base import Operator, as_operators, derivatives_in, shaped_like
from .batch import solve_batch
from .chunks import Job
from .multipliers import Multipliers
from .rows import Rows, Shared
from .sparse import SparseOperator
from .weights import WARNING_LEVEL

_SINGLE_WARNING_LEVEL = 1e-3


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
    layout: Layout | None = None,
    single: bool = False,
    progress: bool = False,
) -> Float[Array, "m ops points size"]:
    """The weights of each stencil at its own points. With a layout, its padding included."""
    nodes, (count, size) = stencils.nodes, stencils.indices.shape
    kernel = as_kernel(kernel, nodes.shape[1], count)
    sphere = on_sphere(method, derivatives_in(ops))
    planner = Planner(method, kernel, degree, size, nodes.shape[1], sphere, hermite)
    if count == 0:
        return jnp.zeros((0, len(ops), points.shape[1], size))
    rounding = stencils.precision * abs(lax.stop_gradient(nodes)).max(axis=0)
    ridges = None if smoothing is None else smoothing[stencils.indices]
    points = guard_kinks(points, nodes, kernel, ops, stencils.indices)
    rows = Rows(stencils.indices, points, kernel.eps, ridges)
    shared = Shared(ops, kernel.with_eps(np.ones(())), rounding, stencils.period, sphere, hermite)
    inputs = nodes, layout.split(rows) if layout else rows, shared
    needed = None if sphere else stencils.needed_degree
    fast = Multipliers.suited_to(inputs, planner.added, method)
    stages = () if fast is None else (fast,)
    if fast is not None and single:
        stages = (Multipliers(fast.degree, "float32"), fast)
    mesh = layout.mesh if layout else None
    weights, report, _ = planner.run(
        needed, lambda plan: solve_batch(Job(stages, plan, mesh, progress=progress), inputs)
    )
    report = layout.whole(report) if layout else report
    return report.enforce(weights, _SINGLE_WARNING_LEVEL if single else warning_level)


def _as_dtype(dtype: DTypeLike) -> np.dtype:
    if not any(np.dtype(allowed) == dtype for allowed in (np.float32, np.float64)):
        raise ValueError(f"`dtype` is {dtype!r}. Pass jnp.float64 or jnp.float32.")
    return np.dtype(dtype)


def _rounded(weights: Array) -> Array:
    sizes, limits = abs(lax.stop_gradient(weights)).max(axis=-1), np.finfo(np.float32)
    return raise_if(
        weights.astype(np.float32),
        jnp.any((sizes > limits.max) | ((sizes > 0) & (sizes < limits.tiny / limits.eps))),
        "`dtype` is float32, but the weights lie outside its range. Use float64 or other units.",
    )


def discretize(
    op: Operator | tuple[Operator, ...],
    stencils: Stencils,
    kernel: Kernel,
    *,
    degree: int | None = None,
    method: Method = None,
    mesh: Mesh | None = None,
    dtype: DTypeLike = np.float64,
    progress: bool = False,
) -> Any:
    """The sparse operator whose row i holds the weights of `op` on stencil i.

    Args:
        op: an operator, or a tuple that shares one factorisation and returns a tuple.
        stencils: the result of `rj.nearest`.
        kernel: its `eps` is a scalar, or has one value per stencil.
        degree: the degree of added polynomials. None is the least the kernel needs.
        method: None picks the most accurate of RBF-QR and a direct solve.
        mesh: devices over which to split the stencils, and the rows of the result.
        dtype: that of the weights. float32 also solves in float32, for three digits or more,
            where the error estimate allows it.
        progress: show a progress bar, outside `jit` on the CPU. It needs tqdm.

    Differentiable in `eps`, the nodes and points of the stencils, and the operator's coefficients.
    """
    if not isinstance(stencils, Stencils):
        raise TypeError(f"`stencils` is a {type(stencils).__name__}. Pass rj.nearest(nodes, size).")
    (columns, dim), dtype = stencils.nodes.shape, _as_dtype(dtype)
    ops, layout = as_operators(op, dim), Layout.of(mesh, len(stencils.indices))
    options = {"layout": layout, "single": dtype == np.float32, "progress": progress}
    points = stencils.points[:, None]
    weights = stencil_weights(ops, stencils, points, kernel, degree, method, **options)
    if dtype == np.float32:
        weights = _rounded(weights)
    indices = layout.split(stencils.indices) if layout else stencils.indices
    return shaped_like(
        op, [SparseOperator(weights[:, i, 0], indices, columns, layout) for i in range(len(ops))]
    )
