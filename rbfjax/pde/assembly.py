"""From a problem and the user's options to a system: the choice of a scheme, and the factors."""

import dataclasses

import numpy as np
import scipy

from ..kernels.anisotropy import is_anisotropic
from ..linalg.device_solvers import default_solver
from ..runtime.arrays import namespace
from ..runtime.inputs import as_array
from .schemes.collocation.scheme import Collocation
from .schemes.collocation.stability import noise_response
from .schemes.galerkin.materials import simplices_of
from .schemes.galerkin.scheme import Galerkin
from .solvers.discretised import Discretised, SparseRows
from .solvers.elimination import Elimination
from .solvers.nullspace import NullspaceConstraint
from .system import System
from .terms.problem import BoundaryValueProblem, LocalBasis, Options
from .terms.survey import Survey

Scheme = Galerkin | Collocation

# By dimension, the most values for which Galerkin's wider rows factorise in about a minute.
_AFFORDABLE = {1: 200_000, 2: 60_000, 3: 8_000}


def _default(
    problem: BoundaryValueProblem, survey: Survey, basis: LocalBasis, options: Options
) -> Scheme:
    equation, (count, dim) = problem.equation, problem.node_set.nodes.shape
    if equation.continuum or equation.by_region or problem.periodic:
        return Galerkin()
    if options.size is not None or options.oversample is not None or survey.obstacle():
        return Collocation()
    # Galerkin's stencils are stable only for a kernel that is the same along all axes.
    suited = count * equation.fields <= _AFFORDABLE[dim] and not is_anisotropic(basis.kernel)
    if not survey.is_elliptic or (not suited and survey.is_smooth):
        return Collocation()
    try:
        simplices_of(problem.domain, ())
    except (ValueError, scipy.spatial.QhullError):
        return Collocation()
    return Galerkin()


def factorised(discretised: Discretised, basis: LocalBasis, options: Options) -> System:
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
    return System(equations, elimination, free, nullspace)


def assembled(
    problem: BoundaryValueProblem, basis: LocalBasis, options: Options, scheme: Scheme | None
) -> tuple[System, Scheme]:
    if not isinstance(scheme, Scheme | None):
        raise TypeError(f"`scheme` is {scheme!r}. Pass rj.Galerkin() or rj.Collocation().")
    survey = Survey(problem)
    scheme = scheme or _default(problem, survey, basis, options)
    discretised, examine = scheme.discretise(problem, survey, basis, options)
    system = factorised(discretised, basis, options)
    elimination = system._elimination
    if elimination.matrix.solver is None and elimination.matrix.columns:
        response, spurious = examine(elimination, noise_response(elimination))
        unreliable = None if basis.throw else namespace(response).isnan(response).any()
        system = dataclasses.replace(system, _spurious=spurious, _unreliable=unreliable)
    return system, scheme
