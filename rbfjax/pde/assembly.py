"""From a problem and the user's options to a system: the choice of a scheme, and the factors."""

import dataclasses

import numpy as np
import scipy

from ..arrays import Input
from ..checks.inputs import as_array
from ..linalg.device_solvers import default_solver
from .collocation.scheme import Collocation
from .collocation.stability import noise_response
from .elimination import Elimination
from .equations import Discretised, Rows
from .galerkin.scheme import Galerkin, simplices_for
from .neumann import Floating
from .problem import Basis, Options, Problem
from .survey import Survey
from .system import System

Scheme = Galerkin | Collocation

# By dimension, the most values for which Galerkin's wider rows factorise in about a minute.
_AFFORDABLE = {1: 200_000, 2: 60_000, 3: 8_000}


def _default(problem: Problem, survey: Survey, options: Options) -> Scheme:
    equation, (count, dim) = problem.equation, problem.node_set.nodes.shape
    if equation.continuum or equation.by_region or problem.periodic:
        return Galerkin()
    if options.size is not None or options.oversample is not None or survey.obstacle():
        return Collocation()
    if not survey.is_elliptic or (count * equation.fields > _AFFORDABLE[dim] and survey.is_smooth):
        return Collocation()
    try:
        simplices_for(problem)
    except (ValueError, scipy.spatial.QhullError):
        return Collocation()
    return Galerkin()


def scheme_for(problem: Problem, survey: Survey, options: Options, scheme: Input) -> Scheme:
    if not isinstance(scheme, Scheme | None):
        raise TypeError(f"`scheme` is {scheme!r}. Pass rj.Galerkin() or rj.Collocation().")
    return scheme or _default(problem, survey, options)


def factorised(discretised: Discretised, basis: Basis, options: Options) -> System:
    equations, rows, known, gauge, emphasis, units, ghosts, model = discretised
    free, dropped, pinned = np.flatnonzero(~known), None, known.copy()
    solver, square = options.solver, len(rows.indices) == len(free)
    if basis.mesh is not None and solver is None:
        solver = default_solver(square)
    if gauge is not None:
        pinned[gauge.pin], dropped = True, int(np.sum(~known[: gauge.pin])) if square else None

    def eliminated(rows: Rows) -> Elimination:
        return Elimination.of(*rows, pinned, solver, emphasis, dropped, units)

    elimination, floating = eliminated(rows), None
    if solver is not None:
        like = model and (lambda: eliminated(model()))
        elimination = elimination.for_iteration(ghosts, basis.mesh, like)
    if gauge is not None:
        mean = as_array("mean", 0.0 if options.mean is None else options.mean, complex_ok=True)
        floating = Floating.of(elimination, gauge, mean, int(known[: gauge.pin].sum()))
    return System(equations, elimination, free, floating)


def assembled(
    problem: Problem, basis: Basis, options: Options, scheme: Input
) -> tuple[System, Scheme]:
    survey = Survey(problem)
    scheme = scheme_for(problem, survey, options, scheme)
    discretised, examine = scheme.discretise(problem, survey, basis, options)
    system = factorised(discretised, basis, options)
    elimination = system._elimination
    if elimination.matrix.solver is None and elimination.matrix.columns:
        spurious = examine(elimination, noise_response(elimination))
        system = dataclasses.replace(system, _spurious=spurious)
    return system, scheme
