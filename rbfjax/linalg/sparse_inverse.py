"""Ways to invert a square sparse matrix on the host, from the cheapest to the safest."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
import scipy
from jaxtyping import Inexact

from ..runtime import resources
from ..runtime.arrays import AnyArray
from .dissection import Dissection
from .fronts import FrontalLU

Columns = Inexact[np.ndarray, "n k"]

# Dense arithmetic runs about this many times as fast as a sparse product's.
_DENSE_SPEEDUP = 16
# BiCGStab's steps for one solve over the graph's diameter: as on an elliptic problem, and at most.
_USUAL_STEPS, _MOST_STEPS = 10, 100
# Refinement repeats it, so each run need gain only this.
_GAIN = 1e-8


class _Iteration:
    """BiCGStab, until its solves together have cost as much as a factorisation would."""

    def __init__(self, matrix: Any, dissection: Dissection):
        self.matrix, self.most = matrix, int(_MOST_STEPS * dissection.diameter)
        self.steps = dissection.operations / _DENSE_SPEEDUP / (4 * matrix.nnz)
        if not FrontalLU.fits(dissection, matrix.dtype):
            self.steps = np.inf
        diagonal = matrix.diagonal()
        self.scales = 1 / np.where(abs(diagonal) > 0.1 * abs(diagonal).max(), diagonal, 1)

    def _count(self, _: Any) -> None:
        self.steps -= 1

    def _column(self, b: np.ndarray, matrix: AnyArray) -> np.ndarray:
        if (size := abs(b).max()) == 0:
            return b
        options = {
            "rtol": _GAIN,
            "M": scipy.sparse.diags_array(self.scales),
            "callback": self._count,
        }
        most = int(np.clip(self.steps, 1, self.most))
        u, failed = scipy.sparse.linalg.bicgstab(matrix, b / size, maxiter=most, **options)
        if failed:
            raise np.linalg.LinAlgError
        return size * u

    def solve(self, b: Columns, trans: str) -> Columns:
        matrix = self.matrix if trans == "N" else self.matrix.T
        with resources.one_blas_thread():
            return np.stack([self._column(column, matrix) for column in b.T], axis=1)


def _superlu(matrix: Any) -> Any:
    """Stencils give a nearly symmetric pattern and a strong diagonal, which halves the work."""
    try:
        return scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        )
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            raise np.linalg.LinAlgError from error
        raise MemoryError from error  # SuperLU has several ways to say so.


class _PivotedLU:
    """SuperLU, which seeks a pivot in the whole column.

    SciPy frees factors only in the thread that made them. So each has a thread that holds them as
    long as this object lives, and that nothing waits for after Ctrl-C.
    """

    def __init__(self, matrix: AnyArray):
        held, made, in_use = [], Future(), threading.Lock()
        in_use.acquire()
        self.held = held

        def hold() -> None:
            try:
                made.set_result(held.append(_superlu(matrix)))
            except Exception as error:
                made.set_exception(error)
            else:
                with in_use:
                    held.clear()

        thread = threading.Thread(target=hold, name="rbfjax-lu", daemon=True)

        def let_go() -> None:
            """At exit too: factors that outlive their thread give the process a status of 120."""
            in_use.release()
            if made.done() and thread is not threading.current_thread():
                thread.join()

        weakref.finalize(self, let_go)
        thread.start()
        made.result()

    def solve(self, b: Columns, trans: str) -> Columns:
        return self.held[0].solve(b, trans)


class SparseInverse:
    """An approximate inverse of a CSR matrix, which gets safer when its results fail a check.

    If it `may_iterate`, it does so first where that is cheaper than fronts, as on large 3-D sets.
    """

    def __init__(self, matrix: Any, dissection: Dissection, may_iterate: bool):
        self.dissection, self.way = dissection, None
        self.ways: list[Callable[[], Any]] = [
            lambda: FrontalLU(dissection, matrix.data),
            lambda: _PivotedLU(matrix),
        ]
        if may_iterate and matrix.nnz:
            iteration = _Iteration(matrix, dissection)
            if iteration.steps > _USUAL_STEPS * dissection.diameter > 0:
                self.ways.insert(0, lambda: iteration)

    def checked(self, attempt: Callable[[Any], tuple[Columns, bool]]) -> Columns:
        """attempt(solve) gives a result, and whether it is right. LinAlgError if none is."""
        while True:
            try:
                self.way = self.way or self.ways[0]()
                result, is_right = attempt(self.way.solve)
                if is_right:
                    return result
                raise np.linalg.LinAlgError
            except np.linalg.LinAlgError:
                if len(self.ways) == 1:
                    raise
                self.way, self.ways = None, self.ways[1:]
