"""A time-dependent problem in space: its residual, and its data as a function of the time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...runtime.arrays import Input, on_host
from ..assembly import chosen
from ..schemes.galerkin.assembler import Assembler
from ..schemes.galerkin.scheme import Galerkin
from ..solvers.residual import Inputs, LinearResidual, Residual
from ..terms.base import Robin
from ..terms.jumps import concrete_values
from ..terms.parsing import parsed
from ..terms.parts import parts_by_field
from ..terms.problem import BoundaryValueProblem, LocalBasis, Options
from ..terms.survey import Survey
from ..terms.timed import at_time, depends_on_time


class Timed(NamedTuple):
    """The user's arguments, whose functions may take the time."""

    equation: Input
    f: Input
    conditions: Input


class Steady(eqx.Module):
    """Data that do not change."""

    inputs: Inputs

    def __call__(self, t: Any) -> Inputs:
        return self.inputs._replace(time=t + np.zeros(()))


def _boundary_data(problem: BoundaryValueProblem, conditions: Input) -> dict:
    """As the `g` of a system's `solve`."""
    parts = parts_by_field(conditions, problem.node_set, problem.equation)
    by_part = {k: tuple(getattr(own[k].condition, "g", 0.0) for own in parts) for k in parts[0]}
    return {name: g[0] if problem.equation.is_scalar else g for name, g in by_part.items()}


def require_fixed_kinds(conditions: Input) -> None:
    for given in conditions.values() if isinstance(conditions, dict) else [conditions]:
        if isinstance(given, list):
            require_fixed_kinds(dict(enumerate(given)))
        elif isinstance(given, Robin) and depends_on_time((given.a, given.b)):
            raise ValueError(
                "`conditions` holds an rj.Robin whose a or b changes in time. Only g may."
            )


def _require_forward(survey: Survey) -> None:
    """An implicit method would damp the growing modes, and return a smooth and wrong solution."""
    equation = survey.equation
    if equation.loaded > 1 or equation.nonlinear or equation.continuum:
        return
    second = concrete_values(lambda: survey.factors(0).second, stand_ins=False)
    if second is not None and second.size and np.trace(second, 0, -2, -1).real.min() > 0:
        raise ValueError(
            "`equation` diffuses backwards in time, so the solution blows up at once. It stands on "
            "the left, as in ∂u/∂t − Δu = f: pass -rj.Laplacian()."
        )


def discretised(
    problem: BoundaryValueProblem,
    timed: Timed,
    start: np.ndarray,
    basis: LocalBasis,
    options: Options,
    scheme: Input,
) -> tuple[Residual, Callable[[Any], Inputs]]:
    """The `problem` is the one at the `start`."""
    survey, equation, dim = Survey(problem), problem.equation, problem.positions.shape[1]
    scheme, varies = chosen(survey, basis, options, scheme), Timed(*map(depends_on_time, timed))
    _require_forward(survey)
    first = at_time(timed.f, start), None

    def g(t: Any) -> dict | None:
        return _boundary_data(problem, at_time(timed.conditions, t)) if varies.conditions else None

    # Matrices are the quickest for a linear problem, but integrate no new source quickly, and lack
    # the stabilisation of convection and of a pressure that steps in time need.
    if not isinstance(scheme, Galerkin) or not (
        any(varies) or equation.nonlinear or equation.continuum or equation.has_order(1)
    ):
        if varies.equation:
            raise ValueError(
                "`equation` has a coefficient that changes in time, which needs rj.Galerkin(), and "
                "so a domain with cells."
            )
        rows = scheme.discretise(problem, survey, basis, options._replace(oversample=1))[0]
        linear = on_host(LinearResidual.of(rows, equation.fields))
        if not any(varies):
            return linear, Steady(linear.inputs(*first))
        return linear, lambda t: linear.inputs(at_time(timed.f, t), g(t))

    assembler = Assembler(problem, scheme.checked_request(problem, survey, basis, options), basis)
    form = on_host(assembler.residual(options.mean))
    steady = Steady(form.inputs(*first))

    def inputs(t: Any) -> Inputs:
        found = steady(t)
        found = form.with_source(found, at_time(timed.f, t)) if varies.f else found
        found = form.with_boundary(found, g(t)) if varies.conditions else found
        if varies.equation:
            count = None if equation.is_scalar else equation.loaded
            entries = parsed(at_time(timed.equation, t), dim, lambda: count).entries
            found = found._replace(
                sampled=found.sampled._replace(coefficients=assembler.coefficients(entries))
            )
        return found

    return form, inputs if any(varies) else steady
