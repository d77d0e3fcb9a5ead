"""From a problem and the user's options to a system: the choice of a scheme, and the factors."""

import dataclasses

import numpy as np
import scipy

from ..geometry.selection.supports import StencilRequest
from ..kernels.anisotropy import is_anisotropic
from ..linalg.device_solvers import default_solver
from ..runtime.arrays import namespace
from ..runtime.inputs import as_array
from .linear_system import LinearSystem
from .nonlinear_system import NonlinearSystem
from .schemes.collocation.scheme import Collocation
from .schemes.collocation.stability import noise_response
from .schemes.galerkin.assembler import Assembler
from .schemes.galerkin.materials import simplices_of
from .schemes.galerkin.scheme import Galerkin
from .solvers.discretised import Discretised, SparseRows
from .solvers.elimination import Elimination
from .solvers.factors import LinearSolver
from .solvers.nullspace import NullspaceConstraint
from .system import System
from .terms.nonlinear import PointFunction, stand_ins
from .terms.problem import BoundaryValueProblem, LocalBasis, Options
from .terms.survey import Survey

Scheme = Galerkin | Collocation

# By dimension, the most values for which Galerkin's wider rows factorise in about a minute.
_AFFORDABLE = {1: 200_000, 2: 60_000, 3: 8_000}


def _default(
    problem: BoundaryValueProblem, survey: Survey, basis: LocalBasis, options: Options
) -> Scheme:
    equation, (count, dim) = problem.equation, problem.node_set.nodes.shape
    if equation.continuum or equation.nonlinear or equation.by_region or problem.periodic:
        return Galerkin()
    if options.size is not None or options.oversample is not None or survey.obstacle():
        return Collocation()
    # Galerkin's stencils are stable only for a kernel that is the same along all axes.
    suited = count * equation.fields <= _AFFORDABLE[dim] and not is_anisotropic(basis.kernel)
    if not (survey.is_elliptic or problem.evolves) or (not suited and survey.is_smooth):
        return Collocation()
    try:
        simplices_of(problem.domain, ())
    except (ValueError, scipy.spatial.QhullError):
        return Collocation()
    return Galerkin()


def factorised(discretised: Discretised, basis: LocalBasis, options: Options) -> LinearSystem:
    equations, rows, known, gauge, emphasis, units, ghosts, model = discretised
    free, dropped, pinned = np.flatnonzero(~known), None, known.copy()
    solver, square = options.solver, len(rows.indices) == len(free)
    if basis.mesh is not None and solver is None:
        solver = default_solver(square)
    if gauge is not None:
        pinned[gauge.pin], dropped = True, int(np.sum(~known[: gauge.pin])) if square else None

    def eliminated(rows: SparseRows) -> Elimination:
        return Elimination.of(*rows, pinned, solver, emphasis, dropped, units, basis.throw)

    elimination, nullspace = eliminated(rows), None
    if solver is not None:
        like = model and (lambda: eliminated(model()))
        elimination = elimination.for_iteration(ghosts, basis.mesh, like)
    if gauge is not None:
        mean = as_array("mean", 0.0 if options.mean is None else options.mean, complex_ok=True)
        nullspace = NullspaceConstraint.of(elimination, gauge, mean, int(known[: gauge.pin].sum()))
    return LinearSystem(equations, elimination, free, nullspace)


def chosen(survey: Survey, basis: LocalBasis, options: Options, scheme: Scheme | None) -> Scheme:
    if not isinstance(scheme, Scheme | None):
        raise TypeError(f"`scheme` is {scheme!r}. Pass rj.Galerkin() or rj.Collocation().")
    return scheme or _default(survey.problem, survey, basis, options)


def nonlinear_system(
    problem: BoundaryValueProblem, request: StencilRequest, basis: LocalBasis, options: Options
) -> NonlinearSystem:
    equation, x = problem.equation, problem.node_set.nodes
    if any(isinstance(t, PointFunction) and t.function.reads(3) for t in equation.nonlinear):
        raise ValueError("`equation` has a term that takes the time. Solve it with rj.evolve.")
    form = Assembler(problem, request, basis).residual(options.mean)
    inner, diffuses = x[np.argmin(problem.node_set.on_boundary)], equation._replace(nonlinear=[])
    return NonlinearSystem(
        form,
        as_array("mean", 0.0 if options.mean is None else options.mean),
        stand_ins(equation.nonlinear, inner, equation.fields, diffuses.has_order(2)),
        LinearSolver.of(options.solver, basis.mesh),
        basis.throw,
    )


def assembled(
    problem: BoundaryValueProblem, basis: LocalBasis, options: Options, scheme: Scheme | None
) -> tuple[System, Scheme]:
    survey = Survey(problem)
    scheme = chosen(survey, basis, options, scheme)
    if problem.equation.nonlinear and isinstance(scheme, Galerkin):
        request = scheme.checked_request(problem, survey, basis, options)
        return nonlinear_system(problem, request, basis, options), scheme
    discretised, examine = scheme.discretise(problem, survey, basis, options)
    system = factorised(discretised, basis, options)
    elimination = system._elimination
    if elimination.matrix.solver is None and elimination.matrix.columns:
        response, spurious = examine(elimination, noise_response(elimination))
        unreliable = None if basis.throw else namespace(response).isnan(response).any()
        system = dataclasses.replace(system, _spurious=spurious, _unreliable=unreliable)
    return system, scheme
