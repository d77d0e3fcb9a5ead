"""The Poisson equation with Dirichlet data."""

import warnings
from typing import TYPE_CHECKING

from jaxtyping import Array, Float

from ..domains.nodeset import NodeSet, as_mask
from ..geometry.neighbors import checked_size, concrete_nodes
from ..kernels.base import Kernel
from ..operators.cartesian import Laplacian
from ..rbfqr.methods import Method
from ..runtime.arrays import ArrayLike
from ..runtime.placement import following_inputs
from .bvp import solve_bvp
from .schemes.collocation.scheme import Collocation
from .schemes.davydov_oanh import PoissonScheme, SchemeProblem
from .terms.base import Dirichlet
from .terms.data import Datum

if TYPE_CHECKING:
    import lineax


def dirichlet_nodes(nodes: ArrayLike, on_boundary: ArrayLike) -> NodeSet:
    mask = as_mask("on_boundary", on_boundary, len(concrete_nodes(nodes)))
    if not mask.any():
        raise ValueError("`on_boundary` marks no node, so the solution is not unique. Mark some.")
    return NodeSet(nodes, {"boundary": mask})


@following_inputs
def solve_poisson(
    nodes: ArrayLike,
    on_boundary: ArrayLike,
    f: Datum,
    g: Datum,
    kernel: Kernel,
    *,
    size: int | None = None,
    scheme: PoissonScheme | None = None,
    degree: int | None = None,
    method: Method = None,
    solver: "lineax.AbstractLinearSolver | None" = None,
    throw: bool = True,
) -> Float[Array, " n"]:
    """Solve Δu = f with u = g on the boundary: `solve_bvp` by collocation, for bare nodes.

    Args:
        nodes: (n, dim) concrete nodes, those on the boundary included.
        on_boundary: (n,) boolean mask.
        f: a number, an array over all nodes, or a function of an (m, dim) array.
        g: the boundary values, in the same form.
        kernel: its `eps` is a scalar, or has one value per node or per interior node.
        size: a number of nearest visible nodes for each stencil. By default they are chosen for
            stability, as in `solve_bvp`.
        scheme: in place of `size`, `rj.SinglePoint()` or `rj.Multipoint()` on angle-balanced
            supports of about seven nodes in 2-D, or the Hermite stencils `rj.Compact()`.
        throw: as in `solve_bvp`.

    Differentiable in `eps`, f and g by the implicit rule, with the same LU factors.

    Example:
        u = rj.solve_poisson(node_set.nodes, node_set.on_boundary, -1, 0, rj.Gaussian(0))
    """
    node_set = dirichlet_nodes(nodes, on_boundary)
    if scheme is not None:
        if size is not None:
            checked_size(size, len(node_set.nodes))
            warnings.warn(
                f"`size` has no effect beside `scheme`={scheme!r}, which chooses its own stencils. "
                "Leave one of them out.",
                stacklevel=4,
            )
        return SchemeProblem(node_set, f, g, scheme).solve(kernel, degree, method, solver, throw)
    options = {"size": size, "degree": degree, "method": method, "solver": solver, "throw": throw}
    return solve_bvp(
        node_set, Laplacian(), f, Dirichlet(g), kernel, scheme=Collocation(), **options
    )
