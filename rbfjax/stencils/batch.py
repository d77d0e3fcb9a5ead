"""A whole batch of stencils in bounded memory, with its derivatives."""

import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..bases.derivatives import tangent_of, with_derivatives
from ..bases.report import Choice, Report
from ..numerics import devices
from ..numerics.arrays import is_traced
from ..numerics.batching import in_chunks
from ..numerics.sharding import over_devices, replicated
from .chunks import Job, Outcome, slope_in_eps
from .rows import BatchWeights, Inputs, Rows
from .threads import solve_on_threads


@eqx.filter_jit
def _solve_on_devices(job: Job, inputs: Inputs) -> Outcome:
    def shard(rows: Rows, common: tuple) -> Outcome:
        chunk = job.chunk_size(rows.indices.shape[1])
        return in_chunks(lambda part: job.solve((common[0], part, common[1])), rows, chunk)

    weights, report = over_devices(shard, job.mesh)(inputs[1], inputs[::2])
    return weights, replicated(report, job.mesh)


def _solve(job: Job, inputs: Inputs) -> Outcome:
    inputs = lax.stop_gradient(inputs)
    if job.mesh is None and devices.on_cpu() and devices.is_eager(inputs):
        weights, report = solve_on_threads(job, inputs)
        return jax.device_put(weights), report
    return _solve_on_devices(job, inputs)


@dataclasses.dataclass(frozen=True)
class _Repeat:
    """The weights for given choices, or their slope in ε, differentiably."""

    job: Job
    slope: bool = False

    def _shard(self, items: tuple[Rows, Array], common: tuple) -> BatchWeights:
        def chunk(item: tuple[Rows, Array]) -> BatchWeights:
            def weights(rows: Rows) -> BatchWeights:
                return self.job.repeat((common[0], rows, common[1]), item[1])

            return slope_in_eps(weights, item[0]) if self.slope else weights(item[0])

        # A chunk pays for every basis that one of its rows uses, so like rows go together.
        order = jnp.argsort(items[1])
        take = partial(jnp.take, indices=order, axis=0, unique_indices=True)
        size = self.job.chunk_size(items[0].indices.shape[1])
        return in_chunks(chunk, jax.tree.map(take, items), size)[jnp.argsort(order)]

    def __call__(self, inputs: Inputs, choice: Array) -> BatchWeights:
        return over_devices(self._shard, self.job.mesh)((inputs[1], choice), inputs[::2])


def _in_use(job: Job, report: Report) -> Job:
    """The job without the paths that no row took, so that they need not be compiled."""
    if is_traced(report):
        return job
    fast = np.asarray(report.choice) == Choice.MULTIPLIERS
    return Job(job.fast if fast.any() else (), None if fast.all() else job.plan, job.mesh)


@eqx.filter_custom_jvp
def _weights(inputs: Inputs, *, job: Job) -> tuple[BatchWeights, Report]:
    (weights,), report = _solve(job, inputs)
    return weights, report


@_weights.def_jvp
def _(primals: tuple, tangents: tuple, *, job: Job) -> tuple[tuple, tuple]:
    (inputs,), (changes,) = primals, tangents
    # Each row has one ε, so forward mode beside the weights serves reverse mode too.
    in_eps_alone = changes[1].eps is not None and len(jax.tree.leaves(changes)) == 1
    results, report = _solve(dataclasses.replace(job, with_slope=in_eps_alone), inputs)
    job = _in_use(job, report)
    weights = with_derivatives(results[0], inputs, report, repeat=_Repeat(job))
    if changes[1].eps is not None and in_eps_alone:
        slope = report.raise_faults(results[1]) if is_traced(report) else results[1]
        slope = with_derivatives(slope, inputs, report, repeat=_Repeat(job, slope=True))
        tangent = slope * changes[1].eps[:, None, None, None]
    else:
        tangent = tangent_of(_Repeat(job), inputs, changes, report, weights)
    return (weights, report), (tangent, jax.tree.map(lambda _: None, report))


def solve_batch(job: Job, inputs: Inputs) -> tuple[BatchWeights, Report]:
    """The weights, differentiable to any order in all inputs, and a report for each row."""
    weights, report = _weights(inputs, job=job)
    return weights, lax.stop_gradient(report)
