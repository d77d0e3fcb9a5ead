"""One time step for R(z, ∂ᵏz/∂tᵏ) = 0, and the state from which the first one starts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Inexact

from ...linalg.gmres import Vector
from ...runtime.arrays import AnyArray, detached, namespace, updated
from ...runtime.control import branch, fold
from ..solvers.balance import Balance
from ..solvers.factors import LinearSolver
from ..solvers.implicit import root
from ..solvers.newton import Kept
from ..solvers.residual import Inputs, Residual
from .tableaus import TABLEAUS

# Newton's steps for a stage, beyond which a shorter time step is cheaper, and for a first state.
_STEPS, _FIRST_TOLERANCE = 12, 1e-12


class Motion(NamedTuple):
    """z and for a second order its velocity, and the highest derivative."""

    levels: Inexact[AnyArray, "order z"]
    rate: Vector


class Taken(NamedTuple):
    """A step's result, and the `shown` solution and velocity there. `kept` has the factors for each
    matrix of the tableau. A step `failed` if Newton's method did.

    `error` is the tableau's `raw_error` after a solve with the factors, which takes out what the
    step has damped anyway, and enlarges a growing mode.
    """

    motion: Motion
    shown: Inexact[AnyArray, "order n *components"]
    kept: tuple[Kept, ...]
    error: Inexact[AnyArray, "order z"]
    raw_error: Inexact[AnyArray, "order z"]
    failed: Any
    leaks: Any


class _Stages(NamedTuple):
    """`slopes` are the derivatives of the levels at each stage. The others are of the latest."""

    slopes: Inexact[AnyArray, "stages order z"]
    levels: Inexact[AnyArray, "order z"]
    base: Vector
    y: Vector
    kept: tuple[Kept, ...]
    failed: Any


class Stepper(eqx.Module):
    """`inputs` gives the data at a time, and `tolerance` is that of Newton's method."""

    form: Residual
    inputs: Callable[[Any], Inputs]
    mean: AnyArray
    tolerance: AnyArray
    order: int = eqx.field(static=True)
    linear: LinearSolver = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def _problem(self, inputs: Inputs, base: Vector, length: Any, peaks: AnyArray) -> Balance:
        shift = namespace(length).asarray(1 / length**self.order)
        return Balance(self.form, inputs, base, shift, self.mean, peaks, self.linear)

    def shown(self, levels: AnyArray, inputs: Inputs) -> AnyArray:
        fields = self.form.fields
        found = [fields.solution(levels[0], inputs.given), *(x[fields.shown] for x in levels[1:])]
        return namespace(found).stack(found)

    def unfactorised(self, motion: Motion, t: Any) -> tuple[Kept, ...]:
        peaks = np.zeros(len(self.form.entries.groups))
        problem = self._problem(self.inputs(t), motion.rate, np.ones(()), peaks)
        return (Kept.none(problem, motion.rate),) * (1 + TABLEAUS[self.order].switches.any())

    def first(self, levels: AnyArray, t: Any, length: Any) -> tuple[Motion, Any]:
        """A state that obeys the conditions and constraints, and whether that failed.

        Of two tiny steps of the implicit Euler method, the first takes up any impulse, and the
        second finds the rate and the pressure.
        """
        peaks, is_first_order = np.zeros(len(self.form.entries.groups)), self.order == 1

        def probe(state: tuple, k: Any) -> tuple:
            z, _, kept, failed = state
            before, inputs = (self.inputs(t + j * length * is_first_order) for j in (k, k + 1))
            problem = self._problem(
                inputs._replace(inertia=np.array(is_first_order / length)), z, length, peaks
            )
            if is_first_order and self.form.has_pressure:  # The second keeps what is left of div u.
                left = self.form(z, 0 * z, before) * self.form.entries.pressure
                problem = dataclasses.replace(problem, offset=k * left)
            y, kept, _, reached = root(problem, 0 * z, kept, _FIRST_TOLERANCE, _STEPS, self.throw)
            rate = problem.shift * y * self.form.entries.loaded
            z = problem.z(y) * ((k > 0) | ~self.form.entries.pressure)
            return z, rate, kept, failed | (reached < 1)

        kept = self.unfactorised(Motion(levels, levels[0]), t)[0]
        z, rate, _, failed = fold(
            probe, (levels[0], 0 * levels[0], kept, np.array(False)), 2, others=self
        )
        return Motion(updated(levels, 0, z), rate), failed

    def step(
        self,
        motion: Motion,
        kept: tuple[Kept, ...],
        t: Any,
        h: Any,
        peaks: AnyArray,
        estimates: bool,
    ) -> Taken:
        """`peaks` are the sizes next to which errors count."""
        tableau, loaded = TABLEAUS[self.order], self.form.entries.loaded
        table = tableau.a, tableau.c, tableau.predictors, np.r_[False, tableau.switches]

        def stage(state: _Stages, k: Any) -> _Stages:
            row, c, predictor, switches = (namespace(k).asarray(x)[k + 1] for x in table)
            xp, length = namespace(self, state, k, h), h * row[k + 1]
            bases = motion.levels + h * xp.tensordot(row, state.slopes, 1)
            base = bases[0] if self.order == 1 else bases[0] + length * bases[1]
            base = xp.where(loaded, base, state.levels[0])
            problem = self._problem(self.inputs(t + c * h), base, length, peaks)
            guess = (predictor @ detached(state.slopes)[:, -1]) / problem.shift
            own, *others = branch(switches, lambda: state.kept[::-1], lambda: state.kept)
            y, own, _, reached = root(problem, guess, own, self.tolerance, _STEPS, self.throw)
            xp, rate = namespace(y, state), problem.shift * y * loaded
            velocity = [bases[1] + length * rate] if self.order == 2 else []
            slopes = updated(state.slopes, k + 1, xp.stack([*velocity, rate]))
            levels, failed = xp.stack([problem.z(y), *velocity]), state.failed | (reached < 1)
            return _Stages(slopes, levels, base, y, (own, *others), failed)

        xp = namespace(motion)
        slopes = xp.concatenate([motion.levels[1:], motion.rate[None]])
        slopes = xp.pad(slopes[None], ((0, len(tableau.a) - 1), (0, 0), (0, 0)))
        start = _Stages(slopes, motion.levels, motion.rate, motion.rate, kept, np.array(False))
        last = fold(stage, start, len(tableau.a) - 1, lambda state: state.failed, (self, t, h))
        inputs = self.inputs(t + h)
        problem, error = (
            self._problem(inputs, last.base, h * tableau.a[-1, -1], peaks),
            0 * last.levels,
        )
        xp, raw = namespace(last, h), error
        if estimates:
            raw, factors = h * xp.tensordot(tableau.error, last.slopes, 1), last.kept[0].factors
            error = xp.stack([factors(problem.residual(last.y, x)) for x in raw])
        found = Motion(last.levels, last.slopes[-1, -1])
        leaks = problem.is_incompatible(last.y)
        return Taken(
            found, self.shown(last.levels, inputs), last.kept, error, raw, last.failed, leaks
        )
