"""An operator on a fitted function, at any number of points, with a report for each."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..arrays import Points, detached, namespace
from ..bases.collocation import Collocation
from ..bases.problem import Problem
from ..execution import devices
from ..execution.batching import in_chunks
from ..execution.threads import Places, RowProgram
from ..operators.base import Operator
from ..solver.diagnosis import evaluation_faults
from ..solver.report import Choice, Fault, Report
from ..solver.tasks import has_composite
from .fits import Chosen, Fit, Sampled, sample_chosen

# Entries of the matrix of features in one chunk of a traced program, and in a tile on the host.
_CHUNK_ENTRIES, _TILE_ENTRIES = 1 << 19, 1 << 14
# Values that one call on the host may return.
_CALL_VALUES = 1 << 18

Checked = tuple[Sampled, Int[Array, " m"]]


class Evaluand(eqx.Module):
    """`op` of a fit. With `surface`, the points must lie on the unit sphere."""

    problem: Problem
    systems: tuple[Collocation, ...]
    chosen: Chosen
    fits: tuple[Fit, ...]
    op: Operator
    surface: bool = eqx.field(static=True)

    @property
    def features(self) -> int:
        return max(len(fit.coefficients) for fit in self.fits)


def _at(points: Points, s: Evaluand) -> Checked:
    found = sample_chosen(s.systems, s.chosen, s.fits, s.op, points)
    faults = evaluation_faults(*detached((s.problem, s.op, points)), s.surface)
    lost = ~jnp.isfinite(found.values).all(axis=1) | ~jnp.isfinite(s.problem.nodes).all()
    return found, jnp.maximum(faults, lost * np.int32(Fault.UNREACHABLE))


@jax.jit
def _traced(points: Points, s: Evaluand) -> Checked:
    return in_chunks(lambda part: _at(part, s), points, max(_CHUNK_ENTRIES // s.features, 1))


def _on_host(points: np.ndarray, s: Evaluand) -> Checked:
    count, columns = len(points), len(s.fits[0].sizes)
    # Each tile passes over all the coefficients, and for a composite operator over all the nodes.
    composite = has_composite((s.op,))
    tile = max(_TILE_ENTRIES // s.features, 16, min(s.features if composite else columns, 256))
    tiles = int(np.clip(_CALL_VALUES // (tile * columns), 1, 32))
    arrays: list[Any] = [np.empty((count, columns)), np.empty(count), np.empty(count)]
    results: Any = Sampled(*arrays), np.empty(count, np.int32)

    def store(places: Places, found: Checked) -> None:
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[places] = part

    program = RowProgram(_at, (tile,), tiles, devices.Tuning.LATENCY)
    program.run(lambda places: points[places], np.arange(count), s, store)
    return results


def evaluate(s: Evaluand, points: Points) -> tuple[Float[Array, "m k"], Report]:
    """Errors are relative to the data, or to the largest value if that is larger."""
    if devices.on_cpu() and devices.is_eager(s, points):
        found, faults = _on_host(np.asarray(points), s)
    else:
        found, faults = _traced(points, s)
    error, size = detached((found.error, found.size))
    xp = namespace(error, faults)
    sound = faults == Fault.NONE
    error = xp.where(sound, error, 0) / xp.where(sound, size, 1e-300).max()
    return found.values, Report(np.int32(Choice.DIRECT), error, faults, np.ones(()))  # pyright: ignore
