"""The error of a solution, from a discretisation of higher order."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Inexact

from ..geometry.selection.supports import SelectionRule, StencilRequest
from ..geometry.unisolvence import comfortable_size, generic_degree
from ..kernels.smooth import Gaussian
from ..runtime.arrays import Input, Scalar, as_jax, brief, namespace
from ..runtime.programs import numpy_or_jit
from .assembly import assembled, factorised, nonlinear_system
from .linear_system import LinearSystem
from .schemes.collocation.scheme import Collocation
from .terms.data import Datum
from .terms.problem import BoundaryValueProblem, LocalBasis, Options

# By dimension, how many more degrees of polynomials the larger stencils resolve.
_GAIN = {1: 2, 2: 2, 3: 1}


class ErrorEstimate(NamedTuple):
    """The `solution`; the estimated `error`, solution less exact, at each node; and its `rms`."""

    solution: Inexact[Array, " n *components"]
    error: Inexact[Array, " n *components"]
    rms: Scalar

    def __repr__(self) -> str:
        return f"ErrorEstimate(rms={brief(self.rms)}, error={brief(self.error)})"


def _finer(
    request: StencilRequest, basis: LocalBasis, count: int, dim: int
) -> tuple[StencilRequest, LocalBasis]:
    """A Gaussian, which has the highest order for its size: the user's, or a flat one."""
    degree = max(request.degree, 2) if request.spline else generic_degree(dim, request.size + 1) - 1
    size = min(comfortable_size(dim, max(degree + _GAIN[dim], 4)), count)
    if size <= request.size and not request.spline:
        raise ValueError(
            f"An error estimate needs larger stencils than the solution's {request.size} nodes, "
            f"but `node_set` has only {count}. Use more nodes or a smaller `size`."
        )
    kernel = basis.kernel if isinstance(basis.kernel, Gaussian) else Gaussian(0.0)
    return StencilRequest(size, 2, SelectionRule.INDEPENDENT), LocalBasis(
        kernel, mesh=basis.mesh, throw=basis.throw
    )


@numpy_or_jit
def _rms(error: Array) -> Scalar:
    """With a gradient at 0 too."""
    xp, squares = namespace(error), (error * error.conj()).real.mean()
    return xp.sqrt(xp.where(squares > 0, squares, 1)) * (squares > 0)


def estimate(
    problem: BoundaryValueProblem,
    basis: LocalBasis,
    options: Options,
    scheme: Input,
    f: Datum,
    guess: Datum | None,
) -> ErrorEstimate:
    """With A u = b by collocation and B of higher order, the error is about A⁻¹ (B u − b).
    Galerkin's scheme is stable at any order, so there it is the difference of two solutions."""
    system, scheme = assembled(problem, basis, options, scheme)
    count, dim = problem.node_set.nodes.shape
    request = scheme.request(problem, basis, options.size)
    finer = _finer(request, basis, count, dim - problem.node_set.surface)
    if isinstance(scheme, Collocation):
        assert isinstance(system, LinearSystem)
        (z, placed), equations = system._solved(f), system._equations
        defect = scheme.defect(problem, request, options, *finer, z, placed.rhs)
        of_defect = placed._replace(rhs=defect, known=0 * placed.known)
        u = equations.solution(z, placed.given)
        error = equations.solution(system._solve(of_defect, np.zeros(()), checked=False))
    else:
        u = system._solution(f, None, None, guess)
        if problem.equation.nonlinear:
            system = nonlinear_system(problem, *finer, options)
        else:
            system = factorised(scheme.equations(problem, *finer, options.mean), basis, options)
        error = u - system._solution(f, None, None, u)
    return ErrorEstimate(as_jax(u), as_jax(error), as_jax(_rms(error)))
