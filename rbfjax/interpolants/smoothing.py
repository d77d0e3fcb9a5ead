"""The smoothing λ of a fit (Φ + λ) c = f, and its choice by leave-one-out cross-validation.

The choice is among the powers of 10^(1/4). So it is constant between its jumps, and takes no
gradient.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..geometry.unisolvence import generic_degree
from ..kernels.base import Kernel
from ..rbfqr.dense import solve_dense
from ..rbfqr.leave_one_out import LeaveOneOut
from ..rbfqr.methods import Method
from ..rbfqr.problem import Problem
from ..rbfqr.report import FIT_LIMIT
from ..rbfqr.systems.factorised import FactorisedBasis
from ..rbfqr.systems.split import columns_for
from ..runtime.alarms import raise_if
from ..runtime.arrays import AnyArray, Input, Scalar, detached, is_traced, namespace, on_host
from ..runtime.batching import scan, where_needed
from ..runtime.devices import is_eager
from ..runtime.inputs import Checked, as_array
from .fits import Probe
from .noise import ranges

# A flatter kernel would need a λ below the range of float64. This one differs from it by 1e-12.
_LEAST_EPS_RADIUS = 1e-6
# The values in a decade; the even trials, from the largest λ down; and the halvings of their step.
_PER_DECADE, _TRIALS, _HALVINGS = 4, 12, 7
# The even trials end when the score is so many times the best: the fits then follow the noise.
_OVERFITTED = 3.0
# At most so many nodes are left out.
LEFT_OUT = 1024


def is_auto(smoothing: Input) -> bool:
    if isinstance(smoothing, str) and smoothing != "auto":
        raise ValueError(
            f'`smoothing` is {smoothing!r}. Pass "auto", a number, or one for each node.'
        )
    return isinstance(smoothing, str)


def as_smoothing(smoothing: Input, count: int, throw: bool) -> Checked:
    """One value for each node, or None for none."""
    if smoothing is None or is_auto(smoothing):
        return None if smoothing is None else np.ones(count)
    given = as_array("smoothing", smoothing)
    if given.shape not in ((), (count,)):
        raise ValueError(f"`smoothing` has shape {given.shape}. Pass a number or ({count},).")
    given = namespace(given).broadcast_to(given, count)
    given = raise_if(given, given < 0, "`smoothing` is negative. Pass 0 or more.", throw=throw)
    return given if is_traced(given) or given.any() else None


def not_too_flat(kernel: Kernel, radius: Scalar | float) -> Kernel:
    eps = on_host(kernel.eps)
    xp, least = namespace(eps, radius), _LEAST_EPS_RADIUS / radius
    if kernel.smoothness < np.inf:
        return kernel
    even = np.eye(eps.shape[-1])[None] if eps.ndim == 3 else np.ones(eps.shape)
    return kernel.with_eps(xp.where((abs(eps).max() < least) & (eps >= 0).all(), least * even, eps))


class _Search(NamedTuple):
    """The best trial so far, in steps of the lattice, and the latest score."""

    place: Any
    score: Any
    latest: Any


def best_smoothing(
    score: Callable[[Scalar], Scalar], problem: Problem, *traced: AnyArray
) -> Scalar:
    """The λ of the least score, for a problem like this one. `traced` are the score's inputs."""
    problem = on_host(detached(problem))
    (n, dim), kernel, radius = problem.nodes.shape, problem.kernel, problem.frame.radius
    xp, eps_radius = np if is_eager(problem, *traced) else jnp, abs(kernel.eps).max() * radius
    scalar = kernel.with_eps(eps_radius / radius)
    unit = 1 / abs(scalar.normalisation(radius)) / radius ** (2 if problem.constraint else 0)
    # From above the kernel matrix's largest eigenvalue, to below the least that can be resolved.
    most = xp.log10(10 * n * unit * xp.maximum(eps_radius, 1) ** 2)
    least = xp.log10(unit) - 14
    if kernel.smoothness == np.inf and dim <= 3:
        degree = generic_degree(dim, columns_for(n, dim, True))
        least = xp.maximum(least + 2 * degree * xp.log10(xp.minimum(eps_radius / 2, 1)), -290)
    step = _PER_DECADE * (most - least) / (_TRIALS - 1)

    def tried(best: _Search, place: Any, wanted: Any) -> _Search:
        place = xp.round(place)
        found = where_needed(wanted, lambda: score(10 ** (place / _PER_DECADE)), best.latest)
        better = wanted & (found < best.score)
        return _Search(
            xp.where(better, place, best.place), xp.where(better, found, best.score), found
        )

    def trial(best: _Search, i: Any) -> tuple[_Search, None]:
        # After the even trials, one to either side of the best at each half of the step.
        is_even, gap = i < _TRIALS, step / 2.0 ** ((i - _TRIALS) // 2 + 1)
        place = xp.where(is_even, _PER_DECADE * most - i * step, best.place + gap * (1 - i % 2 * 2))
        wanted = xp.where(is_even, best.latest <= _OVERFITTED * best.score, gap > 0.7)
        return tried(best, place, wanted), None

    start = _Search(*(xp.float64(x) for x in (_PER_DECADE * most, np.inf, np.inf)))
    best = scan(xp, trial, start, np.arange(_TRIALS + 2 * _HALVINGS))[0]
    return 10 ** (best.place / _PER_DECADE)


def root_mean_square(residuals: AnyArray, widths: Float[AnyArray, " k"]) -> Scalar:
    """The score, in which each column counts by its range. That of a failed fit is infinite."""
    found = (abs(residuals.reshape(-1, len(widths)) / widths[None]) ** 2).mean() ** 0.5
    return namespace(found).where(found < np.inf, found, np.inf)


class _Residuals(LeaveOneOut):
    """With the error of the fit itself, of which a score needs only that it is no warning's."""

    runs_in_numpy: ClassVar[bool] = True
    probe: Probe | None = None

    def __call__(self, system: FactorisedBasis) -> tuple[Float[Array, "left k"], Scalar]:
        assert self.probe is not None
        picked = namespace(self, system).asarray(self.picked(system))
        result = self.residuals(self.rows_of_inverse(system, picked), self.data)
        error = system.checked(self.probe(system)[1], result)
        return result, namespace(error).where(error > FIT_LIMIT / 100, error, 0)


def with_best_smoothing(
    problem: Problem, data: Float[Array, "n k"], degree: int | None, method: Method
) -> Problem:
    problem = on_host(problem)
    problem = dataclasses.replace(
        problem, kernel=not_too_flat(problem.kernel, problem.frame.radius)
    )
    fixed, data = on_host(detached((problem, data)))
    n, distinct = len(data), len(fixed.distinct_nodes)
    task = _Residuals(data, -(-n // LEFT_OUT), Probe(data, False, False, distinct))

    def score(smoothing: Scalar) -> Scalar:
        posed = dataclasses.replace(fixed, smoothing=smoothing * np.ones(n))
        residuals, report = on_host(solve_dense(posed, task, degree, method, LEFT_OUT)[:2])
        found = root_mean_square(residuals, ranges(data))
        return namespace(found, report).where(report.error < FIT_LIMIT / 10, found, np.inf)

    return dataclasses.replace(problem, smoothing=best_smoothing(score, fixed, data) * np.ones(n))
