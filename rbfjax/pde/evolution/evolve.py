"""Initial-value problems."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Inexact

from ...domains.nodeset import NodeSet
from ...kernels.base import Kernel
from ...linalg.sparse_systems import SolveError
from ...rbfqr.methods import Method
from ...runtime.alarms import raise_described
from ...runtime.arrays import (
    AnyArray,
    ArrayLike,
    Input,
    as_jax,
    detached,
    is_traced,
    namespace,
)
from ...runtime.devices import is_eager
from ...runtime.inputs import as_array, as_integer, as_positive
from ...runtime.optional import progress_bar
from ...runtime.placement import following_inputs
from ...runtime.programs import program
from ...runtime.staging import Staged
from ..assembly import Scheme
from ..nonlinear_system import require_real
from ..solvers.factors import LinearSolver
from ..solvers.nullspace import NET_INFLOW
from ..solvers.residual import Residual
from ..terms.base import Conditions, Equation
from ..terms.data import Datum
from ..terms.problem import BoundaryValueProblem, LocalBasis, Options
from ..terms.timed import at_time
from .discretise import Steady, Timed, discretised, require_fixed_kinds
from .march import Marched, Schedule, Status, march
from .steps import Motion, Stepper

if TYPE_CHECKING:
    import lineax

_TOLERANCE = 1e-5
# Newton's tolerance: as a share of the steps', with a fixed step, and where energy is to be kept.
_NEWTON_SHARE, _WITH_FIXED_STEP, _CONSERVING = 1e-2, 1e-10, 1e-12
# The steps that give the first state and the boundary's velocity, as shares of the first interval.
_PROBE, _DIFFERENCE = 1e-9, 1e-7


def _checked_times(times: Input, start: Input) -> tuple[np.ndarray, np.ndarray]:
    if is_traced(times, start):
        raise TypeError("`times` or `start` is traced. Pass NumPy arrays from outside jit or grad.")
    times, start = np.atleast_1d(as_array("times", times)), as_array("start", start)
    if times.ndim > 1 or start.ndim or len(times) == 0 or (np.diff(times) <= 0).any():
        raise ValueError("`times` must be a list that increases, and `start` a number. Sort them.")
    if times[0] < start or times[-1] == start:
        raise ValueError(
            f"`times` run from {times[0]:g} to {times[-1]:g}, but `initial` holds at {start:g}. "
            "Pass later times, or another `start`."
        )
    return times, start


def _schedule(
    times: np.ndarray, start: np.ndarray, tolerance: Input, step: Input, max_steps: Input
) -> Schedule:
    later, most = times[times > start], as_integer("max_steps", max_steps, 1)
    if step is None:
        allowed = as_positive("tolerance", _TOLERANCE if tolerance is None else tolerance)
        return Schedule(start, later, allowed, None, most)
    length = as_positive("step", step)
    needed = math.ceil((times[-1] - start) / length) + len(times)
    return Schedule(start, later, None, length, min(most, needed))


def _newton_tolerance(order: int, tolerance: Input, step: Input) -> np.ndarray:
    if order == 2 or (tolerance is None and step is not None):
        return np.array(_CONSERVING if order == 2 else _WITH_FIXED_STEP)
    allowed = as_positive("tolerance", _TOLERANCE if tolerance is None else tolerance)
    return np.array(max(_NEWTON_SHARE * allowed, _CONSERVING))


def _levels(
    form: Residual,
    problem: BoundaryValueProblem,
    given: list,
    inputs: Callable,
    t: Any,
    interval: Any,
) -> AnyArray:
    """z, and for a second order its velocity, which on a Dirichlet part is that of the data."""
    (known, loaded, *_), first = form.entries, inputs(t)
    levels = [
        form.fields.entries(name, 0.0 if x is None else x, problem.positions, loaded, len(loaded))
        for name, x in zip(("initial", "velocity"), given, strict=False)
    ]
    if len(levels) == 2:
        moved = (inputs(t + _DIFFERENCE * interval).known - first.known) / (_DIFFERENCE * interval)
        levels[1] = namespace(levels, moved).where(known, moved, levels[1]) * loaded
    if problem.equation.nonlinear:
        require_real(levels, first, form)
    is_complex = any(map(np.iscomplexobj, jax.tree.leaves((levels, first, form))))
    return namespace(levels).stack(levels).astype(complex if is_complex else float)


def _with_progress(wanted: bool, stepper: Stepper, motion: Motion, schedule: Schedule) -> Marched:
    if not (wanted and is_eager(detached((stepper, motion)))):
        return march(stepper, motion, schedule)
    # The sum of the steps may exceed the whole time by its rounding.
    whole, bar = (
        (schedule.times[-1] - schedule.start) * (1 + 1e-9),
        "{l_bar}{bar}| {elapsed}<{remaining}",
    )
    with progress_bar(True, desc="evolve", total=whole, bar_format=bar) as advance:
        return march(stepper, motion, dataclasses.replace(schedule, advance=advance))


def _failure(is_adaptive: bool, status: float, t: float) -> SolveError:
    if status == Status.LEAKING:
        return SolveError(f"At t = {t:.6g}: {NET_INFLOW}")
    if status == Status.TOO_MANY_STEPS:
        return SolveError(f"`max_steps` ran out at t = {t:.6g}. Raise it, or the `tolerance`.")
    cause = "no step is short enough" if is_adaptive else "`step` is too long"
    return SolveError(
        f"The solution blows up at t = {t:.6g}, or a term gives NaN there, or {cause}. Check the "
        "signs in `equation` and the data, and that the nodes resolve the solution."
    )


@program
def _evaluated(inputs: Staged, t: Any) -> Any:
    return inputs(t)


def _as_pytree(inputs: Any, start: np.ndarray, others: Any) -> Any:
    """A function of time stays as it is if no transform reaches it, and so may use NumPy."""
    if isinstance(inputs, Steady) or (is_eager(detached(others)) and not is_traced(inputs(start))):
        return inputs
    try:
        return jax.tree_util.Partial(_evaluated, Staged.of(inputs, start))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "A function of (x, t) cannot be traced in t, as jit and grad need. Write it with "
            "jax.numpy, and with jnp.where in place of `if`."
        ) from error


@following_inputs
def evolve(
    node_set: NodeSet,
    equation: Equation,
    f: Datum,
    conditions: Conditions,
    kernel: Kernel,
    initial: Datum,
    times: ArrayLike,
    *,
    order: int = 1,
    velocity: Datum | None = None,
    return_velocity: bool = False,
    start: float = 0.0,
    tolerance: float | None = None,
    step: float | None = None,
    max_steps: int = 100_000,
    progress: bool = False,
    scheme: Scheme | None = None,
    size: int | None = None,
    degree: int | None = None,
    method: Method = None,
    solver: "lineax.AbstractLinearSolver | None" = None,
    mean: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    throw: bool = True,
) -> Inexact[Array, "times n *components"] | tuple[Inexact[Array, "times n *components"], ...]:
    """Solve ∂u/∂t + `equation` u = f from u = `initial` at t = 0. Returns u at each of the `times`.

    The steps are implicit and of order 4. Arguments that are not listed are those of `solve_bvp`.

    Args:
        f: like the boundary data and the coefficients, it may also be a function of (x, t).
        initial: in any form that `f` may have. A flow's needs no pressure, and may have a
            divergence or miss the boundary data, as for a sudden start.
        order: 2 solves ∂²u/∂t² + `equation` u = f, and keeps a linear wave's energy.
        velocity: the initial ∂u/∂t for that. The default is 0.
        return_velocity: for that, return the pair of u and ∂u/∂t.
        start: the time of `initial`.
        tolerance: the error of a step, next to each field's largest value so far. The default is
            1e-5. With a `step` it limits only the error of Newton's method.
        step: a fixed length of step. It is shortened as far as is needed to meet each time.
        progress: show a progress bar outside `jit`, which needs tqdm.

    A blow-up is an error that gives the time. `jax.grad` reaches `eps`, the data, `initial`,
    `positions` and all that the functions close over, and keeps about 3 √steps states.

    Example:
        heat = rj.evolve(node_set, -rj.Laplacian(), 0, rj.Dirichlet(0), rj.Gaussian(0), 1, [0.1])
    """
    (times, t), order = _checked_times(times, start), as_integer("order", order, 1, 2)
    if order == 1 and (velocity is not None or return_velocity):
        raise ValueError("`velocity` and `return_velocity` are for `order=2`. Pass that too.")
    require_fixed_kinds(conditions)
    schedule = _schedule(times, t, tolerance, step, max_steps)
    timed, given = Timed(equation, f, conditions), at_time([initial, velocity][:order], t)
    now = at_time(tuple(timed), t)
    problem = BoundaryValueProblem.of(node_set, now[0], now[2], positions, None, now[1], given[0])
    if order == 2 and problem.equation.is_flow:
        raise ValueError("`order` is 2, but a flow is of the first order in time. Leave it out.")
    problem = dataclasses.replace(problem, evolves=True)
    basis = LocalBasis(kernel, degree, method, None, throw)
    form, inputs = discretised(problem, timed, t, basis, Options(size, None, solver, mean), scheme)
    levels = _levels(form, problem, given, inputs, t, interval := schedule.times[0] - t)
    stepper = Stepper(
        form,
        _as_pytree(inputs, t, (form, levels)),
        as_array("mean", 0.0 if mean is None else mean),
        _newton_tolerance(order, tolerance, step),
        order,
        LinearSolver.of(solver, None),
        throw,
    )
    motion, failed = stepper.first(levels, t, _PROBE * interval)
    describe = partial(_failure, step is None)
    motion = raise_described(motion, failed, describe, np.array(Status.BLOWN_UP), t, throw=throw)
    shown, end, status = _with_progress(progress, stepper, motion, schedule)
    shown = raise_described(shown, status > 0, describe, status, end, throw=throw)
    if times[0] == t:  # It is as given, but for the boundary values and the pressure.
        own = namespace(levels, motion).where(form.entries.loaded, levels, motion.levels)
        shown = namespace(shown, own).concatenate([stepper.shown(own, inputs(t))[None], shown])
    return (as_jax(shown[:, 0]), as_jax(shown[:, 1])) if return_velocity else as_jax(shown[:, 0])
