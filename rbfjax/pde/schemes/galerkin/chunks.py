"""Sums over the chunks of cells: in NumPy on all cores, or if anything is traced as one loop."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ....runtime.arrays import AnyArray, is_traced, on_host
from ....runtime.programs import program
from ....runtime.resources import one_blas_thread
from ....runtime.settings import in_float64
from ....runtime.threads import Places, map_in_parts

# The chunks whose results wait in memory at once.
_WAITING = 16


def _part(tree: PyTree, chunk: Any) -> AnyArray:
    return jax.tree.map(lambda x: x[0 if len(x) == 1 else chunk], tree)


@program
@in_float64
def _scanned(
    function: Callable, lengths: dict, shared: Any, by_site: Any, owners: Any, by_chunk: Any
) -> dict:
    # Gathered before the loop, or each of its steps would have a cotangent for all sites.
    inputs = jax.tree.map(lambda x: x[owners], by_site), by_chunk
    looped, same = eqx.partition(inputs, lambda x: len(x) == len(owners))

    @jax.jit
    def terms(own: Any) -> dict:
        return function(shared, *eqx.combine(own, _part(same, 0)))

    def step(totals: dict, own: Any) -> tuple[dict, None]:
        found = jax.checkpoint(terms, prevent_cse=False)(own)  # pyright: ignore
        return {k: totals[k].at[rows].add(values) for k, (rows, values) in found.items()}, None

    shapes = terms.eval_shape(_part(looped, 0))
    zeros = {k: jnp.zeros((lengths[k], *x.shape[1:]), x.dtype) for k, (_, x) in shapes.items()}
    return lax.scan(step, zeros, looped)[0]


def accumulated(
    function: Callable,
    lengths: dict[str, int],
    shared: Any,
    by_site: Any,
    owners: Any,
    by_chunk: Any,
) -> dict[str, Any]:
    """Sum what function(shared, by_site[owners[i]], by_chunk[i]) gives for each chunk i.

    That is a pair (rows, values) for some of the arrays of these `lengths`. Only the last row of an
    array, which is not used, may occur twice. A leaf of `by_chunk` of length 1 serves all chunks.
    """
    if is_traced(shared, by_site, by_chunk):
        return _scanned(function, lengths, shared, by_site, owners, by_chunk)
    (shared, by_site, by_chunk), totals = on_host((shared, by_site, by_chunk)), {}

    def terms(chunks: Places) -> dict:
        local = jax.tree.map(lambda x: x[owners[chunks[0]]], by_site)
        return function(shared, local, _part(by_chunk, chunks[0]))

    with one_blas_thread():
        for some in np.split(np.arange(len(owners)), range(_WAITING, len(owners), _WAITING)):
            for found in map_in_parts(terms, some, 1):
                for name, (rows, values) in found.items():
                    if name not in totals:
                        totals[name] = np.zeros((lengths[name], *values.shape[1:]), values.dtype)
                    totals[name][rows] += values
    return totals
