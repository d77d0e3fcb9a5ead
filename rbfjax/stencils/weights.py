"""Weights and differentiation matrices on one set of nodes."""

import dataclasses
from typing import overload

import numpy as np
from jaxtyping import Array, Float

from ..geometry.neighbors import Stencils
from ..kernels.base import Kernel
from ..operators.base import Operator, Operators, as_operators, derivatives_in, shaped_like
from ..rbfqr.batch import solve_batch
from ..rbfqr.dense import dense_planner, lies_on_sphere, pose
from ..rbfqr.kinks import guard_kinks
from ..rbfqr.methods import Method
from ..rbfqr.plan import LARGE, on_sphere
from ..rbfqr.report import WEIGHTS_LIMIT
from ..rbfqr.rows import Batch, Rows, Shared
from ..rbfqr.tasks import as_coefficients, has_composite
from ..runtime.arrays import ArrayLike, in_jax, on_host
from ..runtime.inputs import as_array, as_nodes, as_points, precision_of
from ..runtime.placement import following_inputs
from ..runtime.times import in_time_unit, time_unit
from .anisotropic import stretched_decimals

Matrix = Float[Array, "m n"]
Row = Float[Array, " n"]


def _matrices(
    op: Operator | Operators,
    points: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    degree: int | None,
    centers: ArrayLike | None,
    method: Method,
    throw: bool,
) -> Float[Array | np.ndarray, "ops m n"]:
    """All the nodes are one stencil."""
    problem = pose(nodes, kernel, centers, throw=throw)
    size, dim = problem.nodes.shape
    points = in_time_unit("points", points, time_unit(nodes))
    ops, x = as_operators(op, dim), as_points("points", points, dim)
    ops, x, kernel = tuple(map(problem.operator, ops)), problem.placed(x), problem.kernel
    derivatives = derivatives_in(ops)
    values_on_sphere = (
        method is None
        and problem.stretch is None
        and len(problem.sites) > LARGE
        and not any(d.order for d in derivatives)
        and all(map(lies_on_sphere, (problem.nodes, problem.sites, x)))
    )
    sphere = on_sphere(method, derivatives) or values_on_sphere
    if len(x) == 0:
        return np.zeros((len(ops), 0, len(problem.sites)))
    problem = dataclasses.replace(problem, sphere=sphere)
    planner, needed = dense_planner(
        problem,
        degree,
        method,
        len(x) * len(ops),
        explicit=centers is not None or has_composite(ops),
    )
    x = guard_kinks(x, problem.nodes, kernel, ops, throw)
    indices, decimals = np.arange(size, dtype=np.int32)[None], None
    if problem.stretch is not None and centers is None:
        given = as_nodes("nodes", nodes)
        stencil = Stencils(given, given[:1], indices, None, precision_of(nodes))  # pyright: ignore
        decimals = stretched_decimals(stencil, problem.stretch[None])
    rows = Rows(indices, x[None], problem.kernel.eps[None], None, decimals)  # pyright: ignore
    shared = Shared.of(
        as_coefficients(ops, kernel, dim),
        kernel,
        problem.rounding,
        data=problem.data,
        sphere=sphere,
    )
    batch = on_host(Batch(problem.nodes, rows, shared))
    found, report = solve_batch(planner, batch, needed, throw=throw)
    return report.enforce(found, WEIGHTS_LIMIT, throw)[0]


@overload
def differentiation_matrix(
    op: Operator,
    points: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = ...,
    centers: ArrayLike | None = ...,
    method: Method = ...,
    throw: bool = ...,
) -> Matrix: ...
@overload
def differentiation_matrix(
    op: Operators,
    points: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = ...,
    centers: ArrayLike | None = ...,
    method: Method = ...,
    throw: bool = ...,
) -> tuple[Matrix, ...]: ...
@following_inputs
def differentiation_matrix(
    op: Operator | Operators,
    points: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = None,
    centers: ArrayLike | None = None,
    method: Method = None,
    throw: bool = True,
) -> Matrix | tuple[Matrix, ...]:
    """The dense (m, n) matrix D for which D @ u is `op` of u's interpolant, at the points.

    Args:
        op: an operator, or a tuple that shares one factorisation and returns a tuple.
        points: (m, dim) evaluation points.
        nodes: (n, dim) distinct nodes in any units. A flat array is 1-D.
        kernel: for example `rj.Gaussian(eps)`, with any eps ≥ 0.
        degree: the degree of added polynomials. None is the least the kernel needs.
        centers: fewer centres than nodes replace the interpolant by the least-squares fit.
        method: None picks the most accurate of RBF-QR and a direct solve.
        throw: False gives NaN for a failed or badly conditioned row, in place of an error or a
            warning. The program then has no host callback, and can be cached and exported.

    Differentiable in `eps`, the points, the nodes and the operator's coefficients.

    Example:
        x = np.linspace(-1, 1, 9)
        slopes = rj.differentiation_matrix(rj.Partial(1), x, x, rj.Gaussian(0.1)) @ np.sin(x)
    """
    matrices = _matrices(op, points, nodes, kernel, degree, centers, method, throw)
    return shaped_like(op, in_jax(list(matrices)))


@overload
def weights(
    op: Operator,
    center: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = ...,
    method: Method = ...,
    throw: bool = ...,
) -> Row: ...
@overload
def weights(
    op: Operators,
    center: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = ...,
    method: Method = ...,
    throw: bool = ...,
) -> tuple[Row, ...]: ...
@following_inputs
def weights(
    op: Operator | Operators,
    center: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = None,
    method: Method = None,
    throw: bool = True,
) -> Row | tuple[Row, ...]:
    """The (n,) weights w for which w @ u approximates `op` of u at `center`.

    `center` has shape (dim,) and need not be a node. The other arguments are those of
    `differentiation_matrix`. The function is pure: `jit`, `vmap` and `grad` apply.

    Example:
        w = rj.weights(rj.Partial(2), 0, [-1, 0, 1], rj.Gaussian(0))  # 1, -2, 1
    """
    dim = as_nodes("nodes", nodes).shape[1]
    point = as_array("center", in_time_unit("center", center, time_unit(nodes)))
    if point.size != dim:
        raise ValueError(
            f"`center` has shape {point.shape}, but must be ({dim},) because `nodes` has {dim} "
            "columns. If `nodes` is transposed, pass `nodes.T`; for several points use "
            "rj.differentiation_matrix or jax.vmap."
        )
    matrices = _matrices(op, point.reshape(1, dim), nodes, kernel, degree, None, method, throw)
    return shaped_like(op, in_jax(list(matrices[:, 0])))
