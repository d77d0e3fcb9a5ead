"""The multifrontal LU (Duff and Reid 1983), whose work is all in dense matrices.

It seeks pivots only within a front, so its solutions must be refined and checked.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from ..runtime import resources
from ..runtime.arrays import AnyArray
from .blocks import Block, add_block
from .dissection import Dissection, Front


class _Factor(NamedTuple):
    """A front [[A, B], [C, D]] leaves the update D − C A⁻¹ B."""

    inverse: Block  # A⁻¹
    upper: Block  # −A⁻¹ B
    lower: Block  # C


def _eliminate(front: Front, values: AnyArray, updates: dict[int, Block]) -> tuple[_Factor, Block]:
    """D is never formed: the children's updates, which make it up, are added to −C A⁻¹ B."""
    k, rim = front.own.stop - front.own.start, len(front.rim)
    children = [(updates.pop(child), places) for child, places in front.joins.items()]
    top, lower = np.zeros((k, k + rim), values.dtype), np.zeros((rim, k), values.dtype)
    own, in_top = values[front.entries], front.spots < top.size
    top.flat[front.spots[in_top]] = own[in_top]
    lower.flat[front.spots[~in_top] - top.size] = own[~in_top]
    for block, places in children:
        add_block(top, block, places, places)
        add_block(lower, block, places - k, places)
    inverse = np.linalg.inv(top[:, :k])
    upper = -inverse @ top[:, k:]
    update = lower @ upper
    for block, places in children:
        add_block(update, block, places - k, places - k)
    return _Factor(inverse, upper, lower), update


class FrontalLU:
    """A sparse LU by dense fronts. A singular front raises LinAlgError, and Ctrl-C stops it."""

    def __init__(self, dissection: Dissection, values: Inexact[np.ndarray, " entries"]):
        if not self.fits(dissection, values.dtype):
            raise MemoryError
        self.dissection, self.dtype = dissection, values.dtype
        self.factors: list[Any] = [None] * len(dissection.fronts)
        updates, stopped = {}, threading.Event()

        def eliminate(numbers: np.ndarray) -> None:
            with np.errstate(all="ignore"):
                for k in (k for k in numbers.tolist() if not stopped.is_set()):
                    self.factors[k], updates[k] = _eliminate(dissection.fronts[k], values, updates)

        # Each core takes whole subtrees. Above those, BLAS's own threads share each front.
        cores = resources.cores()
        below = np.frexp(dissection.places)[1] - (2 * cores - 1).bit_length()
        roots = np.where(below < 0, 0, dissection.places >> np.maximum(below, 0))
        subtrees = [np.flatnonzero(roots == root) for root in np.unique(roots[roots > 0])]
        with resources.one_blas_thread(), ThreadPoolExecutor(cores) as threads:
            try:
                list(threads.map(eliminate, subtrees))
            except BaseException:
                stopped.set()
                raise
        eliminate(np.flatnonzero(roots == 0))

    @staticmethod
    def fits(dissection: Dissection, dtype: np.dtype) -> bool:
        return dissection.numbers * dtype.itemsize <= resources.host_memory()

    def solve(self, b: Block, trans: str = "N") -> Block:
        """With the matrix ("N") or its transpose ("T")."""
        order = self.dissection.order
        u = b[order].astype(np.result_type(b, self.dtype), copy=False)
        u = u[:, 0] if b.shape[1:] == (1,) else u  # Indexing a vector is quicker.
        steps = list(zip(self.dissection.fronts, self.factors, strict=True))
        for (own, rim, *_), (inverse, upper, lower) in steps:
            if trans == "N":
                u[own] = inverse @ u[own]
                u[rim] -= lower @ u[own]
            else:
                u[rim] += upper.T @ u[own]
        for (own, rim, *_), (inverse, upper, lower) in reversed(steps):
            if trans == "N":
                u[own] += upper @ u[rim]
            else:
                u[own] = inverse.T @ (u[own] - lower.T @ u[rim])
        solution = np.empty_like(u)
        solution[order] = u
        return solution.reshape(b.shape)
