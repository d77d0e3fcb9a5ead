"""Newton's method with a line search and continuation.

Each step solves J d = −R by GMRES. The preconditioner P is the factorised sparse Jacobian, so that
one product suffices where P is new, and a few more let it serve for further steps. Progress is
measured by ‖P⁻¹ R‖, the change that the residual asks for, which no scaling of the equations
affects (Deuflhard 2004).
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...linalg.gmres import Vector, gmres
from ...linalg.sparse_systems import SolveError
from ...runtime.alarms import raise_described
from ...runtime.arrays import detached, namespace
from ...runtime.control import blank, branch, iteration, loop

# A factorisation costs about as much as this many products. Old factors are replaced once they have
# cost that beyond the products that new ones would take.
_FACTORISATION, _WITH_NEW_FACTORS = 40, 2
# They are replaced at once after a step that changes the solution by this share.
_LARGE_STEP = 0.3
# A step is solved to at most this share of the residual, and is of no use above the second.
_FORCING, _USELESS = 0.03, 0.5
# The length of a difference, and the least share of the residual that its products can reach.
_DIFFERENCE, _LEAST_FORCING = 1e-7, 1e-4
# Newton's method has stalled if a step must be shortened below this.
_SHORTEST = 0.05
# A step this small that does not lower the residual has met rounding, and is the last.
_ROUNDING = 1e-7
# Continuation's tolerance on the way, and its most attempts.
_ON_THE_WAY, _ATTEMPTS = 1e-3, 100
# Its shortest stride, as a share of the way so far and of the whole way.
_LEAST_STRIDE = 3e-3, 1e-7


class Preconditioner(eqx.Module):
    @abc.abstractmethod
    def __call__(self, residual: Vector) -> Vector: ...

    def transposed(self, change: Vector) -> Vector:
        return jax.vjp(self, change)[1](change)[0]


class Problem(eqx.Module):
    """Equations R(y) = 0. Each method gives NumPy's arrays if it gets concrete ones."""

    @abc.abstractmethod
    def residual(self, y: Vector) -> Vector: ...

    def product(self, y: Vector, residual: Vector, change: Vector) -> Vector:
        """The Jacobian at y, times a change of the size of the `scales`.

        A difference from the `residual` there will do for a step (Knoll and Keyes 2004). It takes
        half the time of autodiff, and compiles nothing more.
        """
        return (self.residual(y + _DIFFERENCE * change) - residual) / _DIFFERENCE

    @abc.abstractmethod
    def factorised(self, y: Vector) -> Preconditioner:
        """About the inverse of that Jacobian."""

    @abc.abstractmethod
    def scales(self, y: Vector, factors: Any) -> Vector:
        """For each entry the size next to which its error counts."""

    @property
    def patience(self) -> tuple[int, int]:
        """The restart and the cycles of GMRES for one step."""
        return 25, 1


class Kept(NamedTuple):
    """The `factors`, and the products that their age has cost. With an infinite `debt`, as at the
    start, they are replaced before they are used."""

    factors: Any
    debt: Any

    @staticmethod
    def none(problem: Problem, y: Vector) -> "Kept":
        factors = blank(lambda problem, y: problem.factorised(y), *detached((problem, y)))
        return Kept(factors, np.array(np.inf))

    def stale(self, flag: Any = True) -> "Kept":
        return self._replace(debt=namespace(flag, self.debt).where(flag, np.inf, self.debt))


class Outcome(NamedTuple):
    """The last `y`, and its estimated relative `error`. It solves the problem if `reached` is 1,
    and otherwise continuation came that share of the way."""

    y: Vector
    kept: Kept
    error: Any
    reached: Any


class _Iterate(NamedTuple):
    y: Vector
    residual: Vector
    kept: Kept
    error: Any
    steps: Any
    stalled: Any


class _Trial(NamedTuple):
    """The step of this `length`: the residual there, P⁻¹ of it, and the length to try next."""

    length: Any
    residual: Vector
    correction: Vector
    following: Any


def rms(x: Vector) -> Any:
    return namespace(x).linalg.norm(x) / len(x) ** 0.5


def _line_search(at: Callable, direction: Vector, size: Any, shortest: Any) -> _Trial:
    """at(change) gives the residual and P⁻¹ of it. A length that passes has no `following`."""
    xp = namespace(direction, size)

    def attempt(trial: _Trial) -> _Trial:
        length = trial.following
        residual, correction = at(length * direction)
        ratio = rms(correction) / size
        # The minimum of the model (1 − length) + curvature length², or for NaN a quarter.
        best = xp.nan_to_num(length**2 / (2 * abs(ratio - 1 + length)), nan=length / 4)
        shorter = xp.clip(best, length / 4, length / 2)
        return _Trial(length, residual, correction, xp.where(ratio < 1 - length / 4, 0, shorter))

    start = _Trial(np.ones(()), direction, direction, np.ones(()))
    return loop(lambda trial: trial.following >= shortest, attempt, start)


def _step(problem: Problem, offset: Vector, tolerance: Any, state: _Iterate) -> _Iterate:
    y, is_new = state.y, state.kept.debt > _FACTORISATION
    factors = branch(is_new, lambda: problem.factorised(y), lambda: state.kept.factors)
    correction = factors(state.residual)
    xp = namespace(y, correction)
    scales = xp.maximum(problem.scales(y, factors), problem.scales(y - correction, factors))
    size = rms(correction / scales)
    unit, forcing = len(y) ** 0.5, xp.maximum(size, 0.3 * tolerance / (size + 1e-300))
    solved = gmres(
        lambda x: (
            factors(problem.product(y, state.residual + offset, unit * x * scales))
            / (unit * scales)
        ),
        -correction / scales,
        xp.clip(forcing, _LEAST_FORCING, _FORCING),
        *problem.patience,
    )

    def at(change: Vector) -> tuple[Vector, Vector]:
        residual = problem.residual(y + change * scales) - offset
        return residual, factors(residual) / scales

    step, is_useful = rms(solved.x), rms(solved.residual) <= _USELESS * size
    is_small = is_useful & (step <= xp.maximum(tolerance, _ROUNDING))
    trial = _line_search(at, solved.x, size, xp.where(is_small, 1.0, _SHORTEST))
    is_last = (
        is_small & ((step <= tolerance) | (trial.following > 0)) & (rms(trial.correction) < np.inf)
    )
    passed = (is_useful & (trial.following == 0)) | is_last
    left = xp.maximum(step / (size + 1e-300), 1) * rms(trial.correction)
    error = xp.where(is_last, 0, xp.where(passed & (trial.length == 1), left, np.inf))
    debt = xp.where(is_new, 0, state.kept.debt) + xp.maximum(solved.products - _WITH_NEW_FACTORS, 0)
    moved_far = ~passed | (trial.length < 1) | ((step > _LARGE_STEP) & (error > tolerance))
    return _Iterate(
        xp.where(passed, y + trial.length * solved.x * scales, y),
        xp.where(passed, trial.residual, state.residual),
        Kept(factors, debt).stale(moved_far),
        error,
        state.steps + 1,
        ~passed & is_new,
    )


def _iterated(problem: Problem, start: _Iterate, offset: Vector, tolerance: Any, steps: int) -> Any:
    """For R(y) = offset."""
    return loop(
        lambda state: ~(state.error <= tolerance) & ~state.stalled & (state.steps < steps),
        partial(_step, problem, offset, tolerance),
        start,
    )


def _start(y: Vector, residual: Vector, kept: Kept) -> _Iterate:
    return _Iterate(y, residual, kept, np.array(np.inf), np.zeros((), int), np.array(False))


@iteration
def newton(problem: Problem, guess: Vector, kept: Kept, tolerance: Any, steps: int) -> Outcome:
    """It gives up where it stalls."""
    start = _start(guess, problem.residual(guess), kept)
    found = _iterated(problem, start, np.zeros(()), tolerance, steps)
    return Outcome(found.y, found.kept, found.error, 1.0 * (found.error <= tolerance))


class _Path(NamedTuple):
    found: Outcome
    residual: Vector
    stride: Any
    attempts: Any


@iteration
def continued(problem: Problem, guess: Vector, kept: Kept, tolerance: Any, steps: int) -> Outcome:
    """Where Newton's method stalls, follow R(y) = (1 − s) R(guess) from s = 0 to 1.

    From a guess of 0 that raises the loads and the boundary data, and so a flow's Reynolds number.
    """
    first = problem.residual(guess)

    def advance(path: _Path) -> _Path:
        (y, kept, _, reached), xp = path.found, namespace(path, first)
        goal = xp.minimum(reached + path.stride, 1)
        offset, allowed = (1 - goal) * first, xp.where(goal < 1, _ON_THE_WAY, tolerance)
        found = _iterated(problem, _start(y, path.residual - offset, kept), offset, allowed, steps)
        passed = found.error <= allowed
        return _Path(
            Outcome(
                xp.where(passed, found.y, y),
                found.kept.stale(~passed),
                found.error,
                xp.where(passed, goal, reached),
            ),
            xp.where(passed, found.residual + offset, path.residual),
            (goal - reached) * xp.where(passed, 3, 1 / 4),
            path.attempts + 1,
        )

    def going(path: _Path) -> Any:
        reached, (relative, least) = path.found.reached, _LEAST_STRIDE
        return (
            (reached < 1) & (path.stride > relative * reached + least) & (path.attempts < _ATTEMPTS)
        )

    start = Outcome(guess, kept, np.array(np.inf), np.zeros(()))
    return loop(going, advance, _Path(start, first, np.ones(()), np.zeros((), int))).found


def solved(
    method: Callable[..., Outcome],
    problem: Problem,
    guess: Vector,
    kept: Kept | None,
    tolerance: Any,
    steps: int,
) -> Outcome:
    """By `newton` or `continued`. It takes no gradient."""
    fixed, guess, tolerance = detached((problem, guess, tolerance))
    kept, tolerance = kept or Kept.none(fixed, guess), namespace(tolerance).asarray(tolerance)
    return method(fixed, guess, kept, tolerance, steps)


def _failure(reached: float) -> SolveError:
    if reached < 0.01:
        return SolveError(
            "Newton's method did not converge, and came 0% of the way from `guess` to a solution: "
            "the Jacobian is singular there, or a term gives NaN. Pass a `guess` that is nearer, "
            "and check that the conditions fix the solution."
        )
    return SolveError(
        f"Newton's method did not converge. Continuation came {np.floor(100 * reached):.0f}% of "
        "the way from `guess` to a solution, and the problem may have none beyond a fold there, or "
        "need more nodes. Start from the solution for nearby parameters, or raise `max_steps`."
    )


def required(outcome: Outcome, throw: bool) -> Vector:
    """The solution, unless `continued` failed."""
    return raise_described(outcome.y, outcome.reached < 1, _failure, outcome.reached, throw=throw)
