"""Least-squares differentiation matrices with strong boundary conditions.

Platte and Driscoll (2006), §4.
"""

import jax.numpy as jnp
import numpy as np

from ...domains.nodeset import as_mask
from ...kernels.base import Kernel
from ...linalg import dense_lu
from ...operators.base import Operator
from ...operators.cartesian import Identity, Partial
from ...rbfqr.methods import Method
from ...runtime.alarms import raise_if
from ...runtime.arrays import ArrayLike, Mask, Matrix
from ...runtime.inputs import as_nodes, as_points
from ...runtime.settings import with_library_settings
from ...stencils.weights import differentiation_matrix
from .equispaced import arnoldi_basis


def _masks(dirichlet: ArrayLike | None, neumann: ArrayLike | None, count: int) -> tuple[Mask, Mask]:
    fixed, flux = (
        np.zeros(count, bool) if mask is None else as_mask(name, mask, count)
        for name, mask in (("dirichlet", dirichlet), ("neumann", neumann))
    )
    return fixed, flux & ~fixed


def _constrained(matrix: Matrix, projector: Matrix, slopes: Matrix, fixed: Mask) -> Matrix:
    """`matrix` of the fit that keeps the values at `fixed` and on which `slopes` vanish.

    The fit is the orthogonal projection plus the least change that meets the conditions.
    """
    rows = jnp.concatenate([projector[fixed], slopes])
    count, size = rows.shape
    if count == 0:
        return matrix
    wanted = jnp.concatenate([jnp.eye(size)[fixed], jnp.zeros_like(slopes)])
    scales = 1 / jnp.linalg.norm(rows, axis=1, keepdims=True)
    rows, missing = scales * rows, scales * (wanted - rows)
    # A small multiple of the identity keeps the system from squaring the rows' condition number.
    system = jnp.block([[1e-6 * jnp.eye(size), rows.T], [rows, jnp.zeros((count, count))]])
    change = dense_lu.solve(dense_lu.factor(system), system, jnp.pad(missing, ((size, 0), (0, 0))))[
        :size
    ]
    return raise_if(
        matrix + matrix @ change,
        ~(abs(change).max() < 1e9 * abs(missing).max() + 1e-300),
        "The basis cannot meet all the conditions in `dirichlet` and `neumann`. Use fewer boundary "
        "nodes, more centres near the boundary, or a larger `eps`.",
    )


@with_library_settings
def least_squares_matrix(
    op: Operator,
    nodes: ArrayLike,
    centers: ArrayLike,
    kernel: Kernel,
    *,
    dirichlet: ArrayLike | None = None,
    neumann: ArrayLike | None = None,
    normals: ArrayLike | None = None,
    degree: int | None = None,
    method: Method = None,
) -> Matrix:
    """The (m, m) matrix of `op` on the least-squares fit to values at m nodes, with fewer centres.

    The fit keeps the values at the mask `dirichlet` exactly. At the mask `neumann` its derivative
    along `normals`, an (m, dim) array, is exactly zero; those nodes stay unknowns of the time
    stepper. About twice as many nodes as centres usually gives stable eigenvalues.
    """
    x = as_nodes("nodes", nodes)
    count, dim = x.shape
    fixed, flux = _masks(dirichlet, neumann, count)
    gradient = [Partial(*row) for row in np.eye(dim, dtype=int).tolist()] if flux.any() else []
    options = {"centers": centers, "degree": degree, "method": method}
    matrix, projector, *parts = differentiation_matrix(
        (op, Identity(), *gradient), x, x, kernel, **options
    )
    slopes = jnp.zeros((0, count))
    if flux.any():
        if normals is None and dim > 1:
            raise ValueError("`neumann` needs `normals`. Pass one row for every node.")
        outward = np.ones((count, 1)) if normals is None else as_points("normals", normals, dim)
        if len(outward) != count:
            raise ValueError(
                f"`normals` has {len(outward)} rows. Pass one for each of {count} nodes."
            )
        slopes = jnp.einsum("dij,id->ij", jnp.stack(parts)[:, flux], outward[flux])
    return _constrained(matrix, projector, slopes, fixed)


@with_library_settings
def arnoldi_matrix(
    nodes: ArrayLike,
    n: int,
    beta: ArrayLike,
    *,
    dirichlet: ArrayLike | None = None,
    neumann: ArrayLike | None = None,
) -> Matrix:
    """`least_squares_matrix` of d/dx for n equispaced Gaussians on [-1, 1], in `arnoldi_basis`."""
    values, derivatives = arnoldi_basis(nodes, n, beta)
    fixed, flux = _masks(dirichlet, neumann, len(values))
    matrix = derivatives @ values.T
    return _constrained(matrix, values @ values.T, matrix[flux], fixed)
