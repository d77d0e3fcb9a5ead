"""An assembled nonlinear problem, which Newton's method solves."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..linalg.sparse_systems import SolveError
from ..runtime.alarms import raise_if
from ..runtime.arrays import AnyArray, Input, cache_for, detached, on_host, summed
from ..runtime.devices import is_eager
from ..runtime.inputs import as_array
from .schemes.galerkin.ramp import ramped
from .schemes.galerkin.recovery import NonlinearRecovery, Recovery
from .schemes.galerkin.residual import GalerkinResidual
from .solvers.balance import Balance
from .solvers.factors import LinearSolver
from .solvers.implicit import differentiable, root
from .solvers.newton import required
from .solvers.nullspace import NET_INFLOW, NET_SOURCE
from .system import System
from .terms.data import Datum
from .terms.nonlinear import NonlinearTerm

# The error of a solution next to its largest value, and the most steps for a stride towards it.
_TOLERANCE, _STEPS = 1e-10, 25


class NonlinearSystem(System):
    """If the terms have no Jacobian at u = 0, the first guess solves with `_stand_ins` for them."""

    _form: GalerkinResidual
    _mean: AnyArray
    _stand_ins: list[NonlinearTerm] | None
    _linear: LinearSolver = eqx.field(static=True)
    _throw: bool = eqx.field(static=True)

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"System({len(self._form.entries.known)} nonlinear equations)"

    def _first(self, problem: Balance, guess: Input) -> AnyArray:
        form, zeros = problem.form, np.zeros(len(problem.base))
        if guess is not None:
            x, fields = detached(self._form.fields._positions), self._form.fields
            z = fields.entries("guess", guess, x, form.entries.loaded, len(zeros))
            return as_array("guess", z)
        if self._stand_ins is None:
            return zeros
        cells = dataclasses.replace(self._form.cells, terms=self._stand_ins)
        plain = dataclasses.replace(problem, form=dataclasses.replace(form, cells=cells))
        return root(detached(plain), zeros, None, 1e-3, _STEPS, self._throw).y

    def _solution(self, f: Datum, g: Input, mean: Input, guess: Input) -> AnyArray:
        form = on_host(self._form)
        if mean is not None and form.gauge is None:
            raise ValueError("`mean` is for pure Neumann problems, and this is none. Leave it out.")
        inputs, zeros = form.inputs(f, g), np.zeros(len(form.entries.known))
        require_real(form, inputs)
        mean = on_host(self._mean) if mean is None else as_array("mean", mean)
        peaks = np.zeros(len(form.entries.groups))
        problem = Balance(form, inputs, zeros, np.zeros(()), mean, peaks, self._linear)
        first = self._first(problem, guess)
        found = differentiable(problem, ramped(problem, first, _TOLERANCE, _STEPS), self._throw)
        if form.gauge is not None:
            message = NET_INFLOW if form.gauge.is_pressure else NET_SOURCE
            y = raise_if(found.y, problem.is_incompatible(found.y), message, throw=self._throw)
            found = found._replace(y=y)
        return form.fields.solution(problem.z(required(found, self._throw)), inputs.given)

    def _state(self, u: Input, g: Input) -> tuple[Any, Any, Any]:
        """All of z, the residuals of the held rows, and the flux through each facet.

        Its factors are kept, for the next snapshot of a motion.
        """
        form, notes = on_host(self._form), cache_for(self)
        inputs, fields = form.inputs(0.0, g), form.fields
        recovery = Recovery.of(fields.unknowns, np.size(fields.shown), False)
        shown = fields.checked(as_array("u", u), inputs.given, self._throw)
        problem = NonlinearRecovery(form, inputs, shown, recovery, self._linear)
        y, is_concrete = np.zeros(recovery.wanted.sum()), is_eager(detached(problem))
        if recovery.is_needed:
            kept = notes.get("recovery") if is_concrete else None
            found = root(problem, y, kept, _TOLERANCE, _STEPS, self._throw)
            if is_concrete:
                notes["recovery"] = found.kept
            message = (
                "`u` is no solution of this system, or is too rough at the boundary to give its "
                "flux. Pass one from `solve` or rj.evolve, on nodes that resolve it."
            )
            y = raise_if(found.y, found.reached < 1, message, SolveError, throw=self._throw)
        z, rate, _ = problem.arguments(y)
        rows, fluxes = form.with_fluxes(z, rate, inputs)
        return z, summed(rows[recovery.held], recovery.held, len(z)), fluxes

    def _reaction(self, u: Input, part: Input, g: Input) -> AnyArray:
        fields = self._form.fields
        names, (_, residuals, fluxes) = fields.names_of(part), self._state(u, g)
        return fields.through(tuple(names), fluxes, residuals)

    def _stress(self, u: Input, g: Input, region: str | None) -> AnyArray:
        self._form.fields.require_material()
        return self._form.fields.stress_of(self._state(u, g)[0], region)


def require_real(*trees: Any) -> None:
    if any(map(np.iscomplexobj, jax.tree.leaves(trees))):
        raise TypeError(
            "A nonlinear problem has complex data. Write its two parts as a real system instead."
        )
