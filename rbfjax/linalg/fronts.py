"""The multifrontal LU (Duff and Reid 1983), whose work is all in dense matrices.

It seeks pivots only within a front, so its solutions must be refined and checked.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from ..execution import resources
from .dissection import Dissection, Front

Matrix = Inexact[np.ndarray, "_ _"]


class _Factor(NamedTuple):
    """A front [[A, B], [C, D]] leaves the update D − C A⁻¹ B."""

    inverse: Matrix  # A⁻¹
    upper: Matrix  # A⁻¹ B
    lower: Matrix  # C


def _eliminate(front: Front, values: Any, updates: dict[int, Matrix]) -> tuple[_Factor, Matrix]:
    k = front.own.stop - front.own.start
    size = k + len(front.rim)
    flat = np.zeros(size * size, values.dtype)
    flat[front.spots] = values[front.entries]
    for child, places in front.joins.items():
        np.add.at(flat, (places[:, None] * size + places).ravel(), updates.pop(child).ravel())
    dense = flat.reshape(size, size)
    solved = np.linalg.solve(dense[:k, :k], np.c_[np.eye(k), dense[:k, k:]])
    factor = _Factor(solved[:, :k], solved[:, k:], dense[k:, :k].copy())
    update = factor.lower @ factor.upper
    return factor, np.subtract(dense[k:, k:], update, out=update)


class FrontalLU:
    """It raises LinAlgError if a front is singular, and stops at the next front after Ctrl-C."""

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

    def solve(self, b: Matrix, trans: str = "N") -> Matrix:
        """With the matrix ("N") or its transpose ("T")."""
        order = self.dissection.order
        u = b[order].astype(np.result_type(b, self.dtype), copy=False)
        u = u[:, 0] if b.shape[1:] == (1,) else u  # Indexing a vector is quicker.
        steps = list(zip(self.dissection.fronts, self.factors, strict=True))
        for (own, rim, *_), (inverse, upper, lower) in steps:
            if trans == "N":
                u[own] = inverse @ u[own]
            u[rim] -= (lower if trans == "N" else upper.T) @ u[own]
        for (own, rim, *_), (inverse, upper, lower) in reversed(steps):
            u[own] -= (upper if trans == "N" else lower.T) @ u[rim]
            if trans != "N":
                u[own] = inverse.T @ u[own]
        solution = np.empty_like(u)
        solution[order] = u
        return solution.reshape(b.shape)
