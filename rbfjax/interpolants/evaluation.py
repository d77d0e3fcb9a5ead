"""An operator on a fitted function, at any number of points, with a report for each."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..operators.base import Operator
from ..rbfqr.diagnosis import evaluation_faults
from ..rbfqr.features.base import Functions
from ..rbfqr.features.translates import Translates
from ..rbfqr.problem import Problem
from ..rbfqr.report import Fault, Report
from ..rbfqr.systems.factorised import FactorisedBasis
from ..rbfqr.tasks import has_composite
from ..runtime import devices, resources
from ..runtime.arrays import Points, detached, namespace, on_host
from ..runtime.batching import in_chunks
from ..runtime.programs import Tuning, program
from ..runtime.threads import Places, RowProgram, map_in_parts
from .fits import Chosen, Fit, Sampled, sample_chosen

# Entries of the matrix of features in one chunk of a traced program, and in a tile on the host.
_CHUNK_ENTRIES, _TILE_ENTRIES = 1 << 19, 1 << 14
# The same for a part in NumPy.
_NUMPY_ENTRIES = 1 << 18
# Values that one call on the host may return.
_CALL_VALUES = 1 << 18

SampledWithFaults = tuple[Sampled, Int[Array, " m"]]


class Evaluated(NamedTuple):
    """`noise` is that of `Sampled`."""

    values: Float[Array, "m k"]
    report: Report
    noise: Float[Array, " m"]


class FitEvaluation(eqx.Module):
    """`op` of a fit. With `surface`, the points must lie on the unit sphere."""

    problem: Problem
    systems: tuple[FactorisedBasis, ...]
    chosen: Chosen
    fits: tuple[Fit, ...]
    op: Operator
    surface: bool = eqx.field(static=True)

    @property
    def features(self) -> int:
        return max(len(fit.coefficients) for fit in self.fits)


def _at(points: Points, s: FitEvaluation) -> SampledWithFaults:
    found = sample_chosen(s.systems, s.chosen, s.fits, s.op, points)
    faults = evaluation_faults(*detached((s.problem, s.op, points)), s.surface)
    lost = ~jnp.isfinite(found.values).all(axis=1) | ~jnp.isfinite(s.problem.nodes).all()
    return found, jnp.maximum(faults, lost * np.int32(Fault.UNREACHABLE))


@program
def _traced(points: Points, s: FitEvaluation) -> SampledWithFaults:
    return in_chunks(lambda part: _at(part, s), points, max(_CHUNK_ENTRIES // s.features, 1))


def _on_host(points: np.ndarray, s: FitEvaluation) -> SampledWithFaults:
    count, columns = len(points), len(s.fits[0].sizes)
    # Each tile passes over all the coefficients, and for a composite operator over all the nodes.
    composite = has_composite((s.op,))
    tile = max(_TILE_ENTRIES // s.features, 16, min(s.features if composite else columns, 256))
    tiles = int(np.clip(_CALL_VALUES // (tile * columns), 1, 32))
    arrays: list[Any] = [np.empty((count, columns)), *np.empty((3, count))]
    results: Any = Sampled(*arrays), np.empty(count, np.int32)

    def store(places: Places, found: SampledWithFaults) -> None:
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[places] = part

    rows = RowProgram(_at, (tile,), tiles, Tuning.LATENCY)
    rows.run(lambda places: points[places], np.arange(count), s, store)
    return results


def _reported(found: Sampled, faults: Any) -> Evaluated:
    """Errors are relative to the data, or to the largest value if that is larger."""
    error, size = detached((found.error, found.size))
    xp = namespace(error, faults)
    sound = faults == Fault.NONE.value
    error = xp.where(sound, error, 0) / xp.where(sound, size, 1e-300).max()
    report = Report(np.int32(0), error, faults, np.ones(()))  # pyright: ignore
    return Evaluated(found.values, report, xp.where(sound, detached(found.noise), 0))


def evaluate(s: FitEvaluation, points: Points) -> Evaluated:
    if devices.on_cpu() and devices.is_eager(s, points):
        return _reported(*_on_host(np.asarray(points), s))
    return _reported(*_traced(points, s))


class ValuesInNumPy:
    """`evaluate` for the values of a fit whose features run in NumPy, with nothing to compile.

    It holds the methods that it calls, since looking one up on a module takes 50 µs.
    """

    def __init__(self, problem: Problem, basis: Functions, fit: Fit):
        basis, fit = on_host((basis, fit))
        self.frame, self.features = basis.frame.__call__, basis.features.in_numpy
        self.of_samples, self.failed = fit.of_samples, not np.isfinite(problem.nodes).all()
        self.rows = max(_NUMPY_ENTRIES // len(fit.coefficients), 16)
        # NumPy is as quick as XLA on a kernel's translates, but not on an expansion's series.
        self.most_points = np.inf if isinstance(basis.features, Translates) else 4 * self.rows

    def __call__(self, points: Any) -> Evaluated:
        def at(places: Places | slice) -> Sampled:
            with np.errstate(all="ignore"):
                return self.of_samples(self.features(self.frame(points[places])))

        if len(points) <= self.rows:
            found = at(slice(None))
        else:
            with resources.one_blas_thread():
                parts = map_in_parts(at, np.arange(len(points)), self.rows)
            found = Sampled(*map(np.concatenate, zip(*parts, strict=True)))  # pyright: ignore
        lost = ~np.isfinite(found.values).all(axis=1) | self.failed
        return _reported(found, lost * np.int32(Fault.UNREACHABLE))
