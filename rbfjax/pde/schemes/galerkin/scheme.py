"""The scheme `rj.Galerkin`."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ....geometry.selection.supports import StencilRequest
from ....kernels.smooth import Gaussian
from ....runtime.alarms import warn
from ....runtime.arrays import ArrayLike
from ...solvers.discretised import Discretised, SparseRows
from ...terms.jumps import has_jump
from ...terms.problem import BoundaryValueProblem, LocalBasis, Options
from ...terms.survey import Survey
from .assembler import Assembler
from .layout import request_for
from .materials import simplices_of

# A preconditioner for a traced ε is built at this ε times the spacing. It serves from 0 to twice
# that, over which range the rows near a straight boundary change much.
_USUAL_EPS = 0.05


@dataclasses.dataclass(frozen=True)
class Galerkin:
    """The weak form, on the stencils' interpolants blended by the hats of the cells.

    It conserves, keeps a symmetric problem symmetric, and is right across jumps in the material. It
    needs a mesh, or a boundary with normals from which cells are made.
    """

    def request(
        self, problem: BoundaryValueProblem, basis: LocalBasis, size: int
    ) -> StencilRequest:
        return request_for(problem.node_set, basis, size)

    def equations(
        self,
        problem: BoundaryValueProblem,
        request: StencilRequest,
        basis: LocalBasis,
        mean: ArrayLike | None,
    ) -> Discretised:
        assembler = Assembler(problem, request, basis)
        discretised = assembler.discretised(mean)

        def model() -> SparseRows:
            spacings = assembler.layout.stars.radius[: len(problem.positions)]
            like = (
                LocalBasis.flat(request)
                if request.spline
                else LocalBasis(Gaussian(_USUAL_EPS / spacings))
            )
            plain = Assembler(problem.plain(), request, like)
            return plain.discretised(None if discretised.gauge is None else 0.0).rows

        one_material = assembler.layout.count == len(problem.positions)
        return discretised._replace(model=model if problem.is_diffusion and one_material else None)

    def checked_request(
        self, problem: BoundaryValueProblem, survey: Survey, basis: LocalBasis, options: Options
    ) -> StencilRequest:
        if options.oversample not in (None, 1):
            raise ValueError("`oversample` is for a single equation by collocation. Leave it out.")
        if problem.node_set.surface and problem.equation.nonlinear:
            raise ValueError(
                "`equation` has a nonlinear term, which needs a domain. On a surface, assemble the "
                "linear terms and pass the others to `solve_nonlinear`."
            )
        if obstacle := survey.obstacle():
            raise ValueError(f"rj.Galerkin() {obstacle}, or pass scheme=rj.Collocation().")
        try:
            simplices_of(problem.domain, ())
        except ValueError as error:
            raise ValueError(f"rj.Galerkin() needs cells. {error}") from None
        every = np.ones(len(survey.x), bool)
        for name, datum in problem.equation.materials:
            if hasattr(datum, "__array__") and has_jump(name, datum, survey.x, every):
                warn(
                    f"`{name}` jumps between nodes, and an array does not say where, so the error "
                    "is of the order of the spacing. Pass a function, or a value for each region."
                )
        return self.request(problem, basis, options.size)

    def discretise(
        self, problem: BoundaryValueProblem, survey: Survey, basis: LocalBasis, options: Options
    ) -> tuple[Discretised, Callable[..., tuple]]:
        """The equations, and a function that examines their factors, which need none."""
        request = self.checked_request(problem, survey, basis, options)
        return self.equations(problem, request, basis, options.mean), lambda _, z: (z, None)
