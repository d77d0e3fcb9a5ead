"""Dense work on the host: in NumPy, or sooner by the native kernel."""

import numpy as np
from jaxtyping import Float, Inexact, Int

from ..native.library import library

Block = Inexact[np.ndarray, "_ _"]
Positions = Int[np.ndarray, " _"]


def add_block(target: Block, block: Block, rows: Positions, columns: Positions) -> None:
    """target[rows[i], columns[j]] += block[i, j], for the places that lie within the target.

    The places are distinct, and the matrices contiguous and of one type.
    """
    if (kernel := library()) is None:
        i, j = ((x >= 0) & (x < n) for x, n in zip((rows, columns), target.shape, strict=True))
        target[np.ix_(rows[i], columns[j])] += block[np.ix_(i, j)]
        return
    if np.iscomplexobj(target):
        target, block, columns = (
            target.view(float),
            block.view(float),
            2 * columns[:, None] + [0, 1],
        )
    kernel.call("add_block", target, block, rows.astype(np.int32), columns.astype(np.int32).ravel())


def solve_each(
    matrices: Float[np.ndarray, "m n n"], rhs: Float[np.ndarray, "m n k"]
) -> Float[np.ndarray, "m n k"]:
    """Many small systems, by LU with row pivoting. It raises LinAlgError if one is singular."""
    if (kernel := library()) is None:
        return np.linalg.solve(matrices, rhs)
    solutions = np.array(rhs, float, order="C")
    kernel.call("solve_each", np.ascontiguousarray(matrices, float), solutions)
    if not np.isfinite(solutions).all():
        raise np.linalg.LinAlgError
    return solutions
