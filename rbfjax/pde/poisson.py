"""The Poisson equation with Dirichlet data."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..bases.methods import Method
from ..geometry.neighbors import concrete_nodes, nearest
from ..kernels.base import Kernel, as_kernel
from ..numerics.alarms import raise_if
from ..numerics.arrays import HostNodes, Input, is_traced
from ..numerics.inputs import as_array
from ..numerics.sparse_lu import sparse_solve
from ..operators.cartesian import Laplacian
from ..stencils.discretize import discretize
from ..stencils.sparse import SparseOperator


def _boundary_mask(on_boundary: Input, count: int) -> np.ndarray:
    if is_traced(on_boundary):
        raise TypeError("`on_boundary` is traced. Pass it as a NumPy array from outside jit.")
    mask = np.asarray(on_boundary)
    if mask.shape != (count,) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"`on_boundary` must be a boolean mask of shape ({count},), but has shape {mask.shape} "
            f"and type {mask.dtype}. From indices, use numpy.isin(numpy.arange({count}), indices)."
        )
    if not mask.any():
        raise ValueError("`on_boundary` marks no node, so the solution is not unique. Mark some.")
    return mask.astype(bool)


def _values(name: str, data: Input, nodes: HostNodes, rows: np.ndarray) -> Array:
    """A number, an array over all nodes or a function of points, at the given rows."""
    if callable(data):
        data, expected = data(nodes[rows]), len(rows)
    else:
        expected = len(nodes)
        if np.shape(data) == (expected,):
            data, expected = (jnp if is_traced(data) else np).asarray(data)[rows], len(rows)
    values = as_array(name, data)
    if values.shape not in ((), (expected,)):
        raise ValueError(
            f"`{name}` gives shape {values.shape}, but must give ({expected},). Pass a number, an "
            "array with one value per node, or a function from (m, dim) points to (m,) values."
        )
    return jnp.broadcast_to(values, len(rows))


def solve_poisson(
    nodes: Input,
    on_boundary: Input,
    f: Input | Callable,
    g: Input | Callable,
    kernel: Kernel,
    *,
    size: int = 21,
    degree: int | None = None,
    method: Method = None,
) -> Float[Array, " n"]:
    """Solve Δu = f with u = g on the boundary, by RBF-FD and a sparse LU. Returns u at all nodes.

    Args:
        nodes: (n, dim) concrete nodes, those on the boundary included.
        on_boundary: (n,) boolean mask.
        f, g: numbers, arrays over all nodes, or functions of an (m, dim) array. Only interior
            values of f and boundary values of g are read.
        kernel: its `eps` is a scalar, or has one value per node or per interior node.
        size: the number of nodes in a stencil.

    Differentiable in `eps`, f and g by the implicit rule, with the same LU factors.
    """
    points = concrete_nodes(nodes)
    count = len(points)
    mask = _boundary_mask(on_boundary, count)
    inner, outer = np.flatnonzero(~mask), np.flatnonzero(mask)
    if isinstance(kernel, Kernel) and np.shape(kernel.eps) == (count,):
        kernel = kernel.with_eps(kernel.eps[inner])
    kernel = as_kernel(kernel, points.shape[1], len(inner))
    source, boundary = _values("f", f, points, inner), _values("g", g, points, outer)
    stencils = nearest(nodes, size, at=points[inner])
    laplacian = discretize(Laplacian(), stencils, kernel, degree=degree, method=method)

    u = jnp.zeros(count).at[outer].set(boundary)
    if len(inner) == 0:
        return u
    unknown = jnp.asarray(np.maximum(np.cumsum(~mask) - 1, 0), jnp.int32)[laplacian.indices]
    weights = jnp.where(jnp.asarray(mask)[laplacian.indices], 0, laplacian.weights)
    u = u.at[inner].set(sparse_solve(weights, unknown, (source - laplacian @ u)[:, None])[:, 0])
    scale = SparseOperator(abs(laplacian.weights), laplacian.indices, count) @ abs(u) + abs(source)
    return raise_if(
        u,
        ~(abs(laplacian @ u - source).max() <= 1e-8 * scale.max()),
        "The sparse solve failed: its matrix is singular, or `f` or `g` holds NaN. Check the data, "
        "or change `size` or `eps`.",
    )
