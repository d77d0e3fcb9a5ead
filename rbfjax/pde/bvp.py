"""Boundary-value problems."""

from typing import TYPE_CHECKING

from jax.sharding import Mesh
from jaxtyping import Array, Inexact

from ..domains.nodeset import NodeSet
from ..kernels.base import Kernel
from ..rbfqr.methods import Method
from ..runtime.arrays import ArrayLike
from ..runtime.placement import following_inputs
from .assembly import Scheme, assembled
from .estimate import ErrorEstimate, estimate
from .system import System
from .terms.base import Conditions, Equation
from .terms.data import Datum
from .terms.problem import BoundaryValueProblem, LocalBasis, Options

if TYPE_CHECKING:
    import lineax


@following_inputs
def solve_bvp(
    node_set: NodeSet,
    equation: Equation,
    f: Datum,
    conditions: Conditions,
    kernel: Kernel,
    *,
    scheme: Scheme | None = None,
    size: int | None = None,
    oversample: int | None = None,
    degree: int | None = None,
    method: Method = None,
    solver: "lineax.AbstractLinearSolver | None" = None,
    mesh: Mesh | None = None,
    mean: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    normals: ArrayLike | None = None,
    throw: bool = True,
    guess: Datum | None = None,
) -> Inexact[Array, " n *components"]:
    """Solve `equation` u = f with one condition on each boundary part. Returns u at all nodes.

    Args:
        equation: a sum or a list of terms: operators, pairs (coefficient, operator) and
            `rj.Diffusion(a)`. Its order is at most 2. A system is `rj.Elasticity`, `rj.Stokes`, or
            k lists of k such entries, and its solution has a column for each component.
            `rj.Divergence`, `rj.Pointwise` and `rj.NavierStokes` make it nonlinear.
        f: like every coefficient a number, an array over all nodes, a function of points, or a dict
            of those by region. All may be complex.
        conditions: `rj.Dirichlet`, `rj.Neumann`, `rj.Robin` or `rj.Periodic` by part name, or one
            for all parts. In a system a part may have a list, one for each component. Solids and
            flows take `rj.Traction`, `rj.Pressure` and `rj.Sliding`.
        kernel: its `eps` is a scalar or has one value per node.
        scheme: `rj.Galerkin()` or `rj.Collocation()`. The default is the first, unless `size` or
            `oversample` is given, the nodes have no cells, or the problem is large and smooth.
        size: the nodes of a stencil. The default is 7, 25 and 27 in 1-D, 2-D and 3-D, or more for a
            high `degree`. Collocation takes 45 in 3-D, and with a `size` the nearest visible nodes.
        oversample: collocation's equations per unknown. More than 1 are solved by least squares.
            The default is 3 for the 2-D problems on which that measures better, and otherwise 1.
        solver: a lineax solver, which stays on the device. GMRES and BiCGStab get a multigrid
            preconditioner. None is a sparse LU, or with a `mesh` BiCGStab.
        mesh: devices over which to split the stencils and the solver's products.
        mean: the mean of u over the nodes, which a pure Neumann problem needs.
        positions: (n, dim) nodes that replace those of `node_set`, to take gradients in them. The
            stencils and cells stay those of `node_set`.
        normals: the directions of ∂u/∂n. By default they follow `positions`, but for collocation.
        throw: False gives NaN for a solve that fails or is unreliable, in place of an error or a
            warning. With a `solver` the program then has no host callback, and can be cached and
            exported.
        guess: where Newton's method starts for a nonlinear equation, in any form that `f` may have.
            The default is 0. If a line search stalls, it raises the data in strides, and an error
            says how far it came.

    Differentiable in `eps`, all coefficients and data, `positions` and `normals`.

    Example:
        sides = {"left": rj.Dirichlet(1), "right": rj.Robin(1, 1, 0), "rest": rj.Neumann(0)}
        u = rj.solve_bvp(node_set, rj.Laplacian(), 0, sides, rj.Gaussian(0))
    """
    basis, options = (
        LocalBasis(kernel, degree, method, mesh, throw),
        Options(size, oversample, solver, mean),
    )
    problem = BoundaryValueProblem.of(node_set, equation, conditions, positions, normals, f, guess)
    return assembled(problem, basis, options, scheme)[0].solve(f, guess=guess)


def assemble(
    node_set: NodeSet,
    equation: Equation,
    conditions: Conditions,
    kernel: Kernel,
    *,
    scheme: Scheme | None = None,
    size: int | None = None,
    oversample: int | None = None,
    degree: int | None = None,
    method: Method = None,
    solver: "lineax.AbstractLinearSolver | None" = None,
    mesh: Mesh | None = None,
    mean: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    normals: ArrayLike | None = None,
    throw: bool = True,
) -> System:
    """Discretise and factorise a problem once. The arguments are those of `solve_bvp` but for f
    and `guess`.

    For a linear one `solve(f)` then costs two triangular solves, under `jit`, `scan` and `grad`
    too, and its `eigenpairs` gives the modes.

    Example:
        system = rj.assemble(node_set, -rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(0))
        u, modes = system.solve(1), system.eigenpairs(3)
    """

    @following_inputs
    def system(*inputs: object, mesh: Mesh | None) -> System:
        basis = LocalBasis(kernel, degree, method, mesh, throw)
        options = Options(size, oversample, solver, mean)
        problem = BoundaryValueProblem.of(node_set, equation, conditions, positions, normals)
        return assembled(problem, basis, options, scheme)[0]._in_jax()

    return system(equation, conditions, kernel, positions, normals, mesh=mesh)._keeping_factors()


@following_inputs
def estimate_error(
    node_set: NodeSet,
    equation: Equation,
    f: Datum,
    conditions: Conditions,
    kernel: Kernel,
    *,
    scheme: Scheme | None = None,
    size: int | None = None,
    oversample: int | None = None,
    degree: int | None = None,
    method: Method = None,
    solver: "lineax.AbstractLinearSolver | None" = None,
    mesh: Mesh | None = None,
    mean: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    normals: ArrayLike | None = None,
    throw: bool = True,
    guess: Datum | None = None,
) -> ErrorEstimate:
    """`solve_bvp` with an estimate of its error, which needs no exact solution.

    The result has the `solution`, the `error` at each node and its `rms`, all differentiable. The
    `rms` is a loss for `rj.optimize_shape`. It is an estimate, and no bound.

    Example:
        found = rj.estimate_error(node_set, -rj.Laplacian(), 1, rj.Dirichlet(0), rj.Gaussian(0))
        u, worst = found.solution, abs(found.error).max()
    """
    basis, options = (
        LocalBasis(kernel, degree, method, mesh, throw),
        Options(size, oversample, solver, mean),
    )
    problem = BoundaryValueProblem.of(node_set, equation, conditions, positions, normals, f, guess)
    return estimate(problem, basis, options, scheme, f, guess)
