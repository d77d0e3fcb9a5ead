"""The loop over time steps, which chooses their lengths, and its derivative.

For reverse mode it keeps the state before each step whose number is a square, and computes the
others again. So n steps need about 3 √n states, whatever n turns out to be.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from ...runtime.arrays import AnyArray, detached, is_traced, namespace
from ...runtime.control import branch, iteration, loop, overwritten
from ...runtime.programs import arrays_on_host
from ...runtime.settings import in_float64
from ..solvers.newton import Kept
from .steps import Motion, Stepper, Taken

# The next step aims at this share of the longest allowed, and changes by a factor in this range.
_SAFETY, _CHANGE = 0.8, (0.2, 5.0)
# It stays as it is, and with it the factors, unless it may grow by this much.
_WORTHWHILE = 1.3
# By the order in time, the change of the step at which factors are replaced. With its own factors a
# linear stage is solved to rounding, which a wave's energy needs.
_OUTDATING = {1: 2.0, 2: 1 + 1e-6}
# The first, the longest and the shortest step, as shares of the whole time.
_FIRST, _LONGEST, _SHORTEST = 1e-2, 1e-1, 1e-11
# A field's errors count next to its largest size so far, but that as no less than these shares of
# the largest field's, and of its own in a rejected step, which matters where it starts from 0.
_OF_OTHERS, _OF_REJECTED = 1e-6, 1e-3
# A fixed step may pass over a blow-up. It fails if a mode grows, so that the factors enlarge its
# error by the first factor, and that error is the second share of the solution.
_GROWING, _UNRESOLVED = 1.5, 1e-2
_HUGE = 1e100


class Status(enum.IntEnum):
    GOING = 0
    BLOWN_UP = enum.auto()
    LEAKING = enum.auto()
    TOO_MANY_STEPS = enum.auto()


class Schedule(eqx.Module):
    """From `start` through the later `times`. Steps are chosen for the `tolerance`, or without one
    are at most `step` long. There may be `most` of them. advance(length) follows each."""

    start: AnyArray
    times: Float[AnyArray, " times"]
    tolerance: AnyArray | None
    step: AnyArray | None
    most: int = eqx.field(static=True)
    advance: Callable[[float], Any] | None = eqx.field(static=True, default=None)


class Marched(NamedTuple):
    """The solution and any velocity at each time. Unless the status is `GOING`, it ended at `t`."""

    shown: Inexact[AnyArray, "times order n *components"]
    t: AnyArray
    status: AnyArray


class _Clock(NamedTuple):
    """The time; the step that is wanted, and the last one tried; and the next of the times."""

    t: AnyArray
    wanted: AnyArray
    last: AnyArray
    output: AnyArray
    peaks: Float[AnyArray, "order groups"]


class _Step(NamedTuple):
    """Its start and its length, and the index of the time that it ends on or −1."""

    t: AnyArray
    h: AnyArray
    output: AnyArray
    peaks: AnyArray


class _Record(NamedTuple):
    """Each leaf has a first axis, over all steps or over the squares."""

    steps: _Step
    checkpoints: Motion


class _State(NamedTuple):
    motion: Motion
    kept: tuple[Kept, ...]
    clock: _Clock
    steps: AnyArray
    status: AnyArray
    shown: AnyArray
    record: _Record | None


def _buffers(xp: Any, like: Any, count: int) -> Any:
    return jax.tree.map(lambda x: xp.zeros((count, *np.shape(x)), x.dtype), like)


def _stored(buffers: Any, index: Any, values: Any) -> Any:
    return jax.tree.map(lambda buffer, x: overwritten(buffer, index, x), buffers, values)


def _root(count: Any) -> Any:
    return namespace(count).sqrt(count + 0.5).astype(int)


def _sizes(stepper: Stepper, levels: AnyArray) -> Float[AnyArray, "order groups"]:
    entries = stepper.form.entries
    return namespace(levels, entries).stack([entries.sizes(x * entries.loaded) for x in levels])


def _renewed(kept: tuple[Kept, ...], h: Any, last: Any, order: int) -> tuple[Kept, ...]:
    change = _OUTDATING[order]
    return tuple(own.stale((h > change * last) | (last > change * h)) for own in kept)


def _judged(stepper: Stepper, schedule: Schedule, clock: _Clock, h: Any, taken: Taken) -> tuple:
    """Whether the step passes, the step to try next, and the peaks."""
    xp, sizes = namespace(clock, taken), _sizes(stepper, taken.motion.levels)
    usable = ~taken.failed & (sizes < _HUGE).all()
    peaks = xp.maximum(clock.peaks, xp.where(usable, sizes, 0))
    if schedule.tolerance is None:
        error, raw = (_sizes(stepper, x)[0] for x in (taken.error, taken.raw_error))
        usable &= ~((error > _GROWING * raw) & (error > _UNRESOLVED * peaks[0].max())).any()
        return usable, clock.wanted * usable, peaks
    span = schedule.times[-1] - schedule.start
    scales = peaks + _OF_OTHERS * peaks.max(axis=1, keepdims=True) + 1 / _HUGE
    scales = xp.maximum(scales, scales[0] / span ** np.arange(len(scales))[:, None])
    error = (_sizes(stepper, taken.error) / scales).max() / schedule.tolerance
    error = xp.where(usable & (error < _HUGE), error, _HUGE)
    passed, allowed = error <= 1, h * xp.clip(_SAFETY * (error + 1 / _HUGE) ** -0.25, *_CHANGE)
    holds = passed & (allowed < _WORTHWHILE * clock.wanted)
    wanted = xp.where(holds, xp.minimum(clock.wanted, allowed / _SAFETY), allowed)
    peaks = xp.where(passed, peaks, xp.maximum(clock.peaks, _OF_REJECTED * peaks))
    return passed, xp.minimum(wanted, _LONGEST * span), peaks


def _attempt(stepper: Stepper, schedule: Schedule, state: _State) -> _State:
    clock, xp = state.clock, namespace(state)
    goal = schedule.times[clock.output]
    parts = xp.maximum(xp.ceil((goal - clock.t) / clock.wanted * (1 - 1e-9)), 1)
    h, lands = (goal - clock.t) / parts, parts == 1
    kept = _renewed(state.kept, h, clock.last, stepper.order)
    taken = stepper.step(state.motion, kept, clock.t, h, clock.peaks[0], estimates=True)
    passed, wanted, peaks = _judged(stepper, schedule, clock, h, taken)
    stuck = ~passed & (wanted < _SHORTEST * (schedule.times[-1] - schedule.start))
    state = state._replace(
        kept=tuple(own.stale(taken.failed) for own in taken.kept),
        clock=clock._replace(wanted=wanted, last=h, peaks=peaks),
        status=xp.where(stuck, Status.BLOWN_UP, Status.GOING),
    )

    def accepted() -> _State:
        record, steps, index = state.record, state.steps + 1, clock.output + lands
        if record is not None:
            row = _Step(clock.t, h, xp.where(lands, clock.output, -1), clock.peaks[0])
            # The last state to be written into a slot is that before the square of its number.
            checkpoints = _stored(record.checkpoints, _root(state.steps) + 1, taken.motion)
            record = _Record(_stored(record.steps, state.steps, row), checkpoints)
        if schedule.advance is not None:
            schedule.advance(float(h))
        exhausted = (steps >= schedule.most) & (index < len(schedule.times))
        return _State(
            taken.motion,
            state.kept,
            state.clock._replace(t=xp.where(lands, goal, clock.t + h), output=index),
            steps,
            xp.where(taken.leaks, Status.LEAKING, xp.where(exhausted, Status.TOO_MANY_STEPS, 0)),
            overwritten(state.shown, clock.output, taken.shown),
            record,
        )

    return branch(passed, accepted, lambda: state)


@iteration
def _forwards(stepper: Stepper, motion: Motion, schedule: Schedule, records: bool) -> tuple:
    stepper, motion, schedule = arrays_on_host((stepper, motion, schedule))
    xp, record, zero = namespace(stepper, motion, schedule), None, np.zeros((), int)
    span, peaks = schedule.times[-1] - schedule.start, _sizes(stepper, motion.levels)
    first = _FIRST * span if schedule.step is None else schedule.step
    if records:
        checkpoints = _stored(_buffers(xp, motion, math.isqrt(schedule.most) + 2), 0, motion)
        record = _Record(
            _buffers(xp, _Step(span, span, zero, peaks[0]), schedule.most), checkpoints
        )
    shape = len(schedule.times), stepper.order, *stepper.form.fields.shown.shape
    state = _State(
        motion,
        stepper.unfactorised(motion, schedule.start),
        _Clock(schedule.start, first, first, zero, peaks),
        zero,
        zero,
        xp.zeros(shape, motion.rate.dtype),
        record,
    )
    state = loop(
        lambda state: (state.status == Status.GOING) & (state.clock.output < len(schedule.times)),
        lambda state: _attempt(stepper, schedule, state),
        state,
    )
    return Marched(state.shown, state.clock.t, 1.0 * state.status), state.record, state.steps


class _Sweep(NamedTuple):
    """So many `steps` are left. The cotangents are those of the motion and of the stepper."""

    steps: AnyArray
    of_motion: Motion
    of_stepper: Any
    kept: tuple[Kept, ...]


@iteration
def _backwards(
    moving: Stepper, fixed: Stepper, record: _Record, steps: AnyArray, of_shown: AnyArray
) -> tuple[Stepper, Motion]:
    """For the leaves of the stepper that are `moving`."""
    moving, fixed, record, steps, of_shown = arrays_on_host(
        (moving, fixed, record, steps, of_shown)
    )
    stepper, xp = eqx.combine(moving, fixed), namespace(record, of_shown)

    def step(stepper: Stepper, motion: Motion, kept: tuple, k: Any, last: Any) -> Taken:
        kept = _renewed(kept, record.steps.h[k], record.steps.h[last], stepper.order)
        return stepper.step(
            motion,
            kept,
            record.steps.t[k],
            record.steps.h[k],
            record.steps.peaks[k],
            estimates=False,
        )

    def segment(sweep: _Sweep) -> _Sweep:
        slot = _root(sweep.steps - 1)
        motion, first = jax.tree.map(lambda x: x[slot], record.checkpoints), slot**2
        states = _stored(_buffers(xp, motion, 2 * len(record.checkpoints.rate)), 0, motion)

        def again(state: tuple) -> tuple:
            k, motion, kept, states = state
            taken = step(stepper, motion, kept, k, xp.where(k == first, sweep.steps, k) - 1)
            return k + 1, taken.motion, taken.kept, _stored(states, k + 1 - first, taken.motion)

        def back(state: _Sweep) -> _Sweep:
            k = state.steps - 1

            def differentiable(moving: Stepper, motion: Motion) -> tuple:
                last = xp.minimum(k + 1, sweep.steps - 1)
                taken = step(eqx.combine(moving, fixed), motion, state.kept, k, last)
                return (taken.motion, taken.shown), taken.kept

            own = jax.tree.map(lambda x: x[k - first], states)
            _, pull, kept = jax.vjp(differentiable, moving, own, has_aux=True)
            of_stepper, of_motion = pull(
                (state.of_motion, of_shown[record.steps.output[k]] * (record.steps.output[k] >= 0))
            )
            of_stepper = jax.tree.map(xp.add, state.of_stepper, of_stepper)
            return _Sweep(k, of_motion, of_stepper, arrays_on_host(kept))

        start = first, motion, sweep.kept, states
        *_, kept, states = loop(lambda state: state[0] < sweep.steps - 1, again, start)
        return loop(lambda state: state.steps > first, back, sweep._replace(kept=kept))

    motion = jax.tree.map(lambda x: x[0], record.checkpoints)
    zeros = jax.tree.map(xp.zeros_like, (motion, moving))
    start = _Sweep(steps, zeros[0], zeros[1], stepper.unfactorised(motion, record.steps.t[0]))
    found = loop(lambda sweep: sweep.steps > 0, segment, start)
    return found.of_stepper, found.of_motion


@eqx.filter_custom_vjp
def _differentiable(leaves: tuple[Stepper, Motion], schedule: Schedule) -> Marched:
    return _forwards(*leaves, schedule, False)[0]


@_differentiable.def_fwd
@in_float64
def _(perturbed: Any, leaves: tuple[Stepper, Motion], schedule: Schedule) -> tuple:
    marched, record, steps = _forwards(*leaves, schedule, True)
    return marched, (record, steps)


@_differentiable.def_bwd
@in_float64
def _(
    residuals: tuple, cotangents: Marched, perturbed: Any, leaves: tuple, schedule: Schedule
) -> tuple:
    if cotangents.shown is None:
        return jax.tree.map(lambda _: None, leaves)
    moving, fixed = eqx.partition(leaves[0], perturbed[0])
    of_stepper, of_motion = _backwards(moving, fixed, *residuals, cotangents.shown)
    return of_stepper, eqx.filter(of_motion, perturbed[1])


def march(stepper: Stepper, motion: Motion, schedule: Schedule) -> Marched:
    if not is_traced(stepper, motion):
        return _forwards(stepper, motion, schedule, False)[0]
    found = _differentiable((stepper, motion), schedule)
    return found._replace(t=detached(found.t), status=detached(found.status))
