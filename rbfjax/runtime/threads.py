"""A function of rows, on all cores of the host, compiled once for any number of rows."""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from . import devices, programs, resources
from .settings import in_float64

T = TypeVar("T")
Places = Int[np.ndarray, " rows"]
# Fewer rows are not worth another thread.
_FEWEST_ROWS = 16


@dataclasses.dataclass(frozen=True)
class RowProgram:
    """function(rows, shared) for a tile of rows, or for a single row if `tile` is ().

    A call has room for `tiles` of them and works on those that are filled, so that its shape does
    not depend on the number of rows.
    """

    function: Callable[[Any, Any], Any]
    tile: tuple[int] | tuple[()]
    tiles: int
    tuning: programs.Tuning

    @property
    def _capacity(self) -> int:
        return self.tiles * max(self.tile, default=1)

    def __call__(self, rows: PyTree, shared: PyTree, filled: Array) -> Any:
        function = jax.jit(lambda rows: self.function(rows, shared), inline=True)
        shapes = function.eval_shape(
            jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
        )

        def step(i: Array, results: PyTree) -> Any:
            take = dict(index=i, axis=0, allow_negative_indices=False)
            found = function(
                jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, **take, keepdims=False), rows)
            )
            return jax.tree.map(
                lambda x, part: lax.dynamic_update_index_in_dim(x, part, **take), results, found
            )

        blank = jax.tree.map(lambda x: jnp.zeros((self.tiles, *x.shape), x.dtype), shapes)
        return lax.fori_loop(0, filled, step, blank)

    def _start(self, take: Callable[[Places], Any], places: Places, shared: PyTree) -> PyTree:
        padded = np.resize(places if len(places) else 0, self._capacity)
        rows = take(padded.reshape(self.tiles, *self.tile))
        filled = -(-len(places) * self.tiles // self._capacity)
        return programs.run_eagerly(self, rows, shared, filled, tuning=self.tuning)

    def run(
        self,
        take: Callable[[Places], Any],
        places: Places,
        shared: PyTree,
        store: Callable[[Places, Any], Any],
    ) -> None:
        """Call store(part, results) for parts of `places`, whose rows are take(part).

        The results are NumPy arrays. Several threads may store at once.
        """

        def finish(part: Places) -> None:
            def filled(x: Array) -> np.ndarray:
                shape = self._capacity, *x.shape[1 + len(self.tile) :]
                return np.asarray(x).reshape(shape)[: len(part)]

            store(part, jax.tree.map(filled, self._start(take, part, shared)))

        if not devices.on_cpu():  # One call fills the device.
            map_in_parts(finish, places, self._capacity, threads=False)
            return
        cores, tile = resources.cores(), self._capacity // self.tiles
        parts = cores * max(math.ceil(len(places) / (cores * self._capacity)), 1)
        even = tile * math.ceil(max(len(places) / parts, _FEWEST_ROWS) / tile)
        size = min(even, self._capacity)
        if len(places) <= size:
            map_in_parts(finish, places, size)
            return
        shared = jax.device_put(shared)
        # Each thread would compile it otherwise.
        _workers().submit(_with_settings(self._start), take, np.arange(0), shared).result()
        with resources.one_blas_thread():
            map_in_parts(finish, places, size)


def map_in_parts(
    function: Callable[[Places], T], places: Places, size: int, threads: bool = True
) -> list[T]:
    """The function on parts of at most `size` places, on all cores if `threads`.

    A lone part goes to a worker too: in the caller's state, JAX might compile its programs again.
    """
    parts = (places[start : start + size] for start in range(0, len(places), size))
    return list(
        _workers().map(_with_settings(function), parts) if threads else map(function, parts)
    )


def outside_jit(function: Callable[[], T]) -> T:
    """function(), which reads no traced value, computed now even if a `jit` encloses the call."""
    if devices.is_eager():
        return function()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_with_settings(function)).result()


@cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(resources.cores(), "rbfjax")


if hasattr(os, "register_at_fork"):  # A forked child has the pool, but none of its threads.
    os.register_at_fork(after_in_child=_workers.cache_clear)


def _with_settings(function: Callable) -> Callable:
    """For another thread: the caller's settings may be local to its own."""
    device = devices.default_device()

    @in_float64
    def wrapped(*arguments: PyTree) -> Any:
        with jax.default_device(device):
            return function(*arguments)

    return wrapped
