"""The interface of all bases: an operator applied to well-conditioned functions at points."""

import numpy as np
from jaxtyping import Array, Float, Int

from ...linalg import dense_lu
from ...runtime.arrays import Matrix, module_of, pseudo_random, updated
from ..features.base import Functions


class Basis(Functions):
    """Functions `features @ mixing`, whose coefficients c obey `side @ c = 0`.

    With n nodes and q added polynomials there are n + q functions and q side conditions.
    `mixing` is None where the features are the basis. `mixing_error` bounds its errors.
    """

    mixing: Float[Array, "features functions"] | None
    mixing_error: Float[Array, "features functions"] | None
    side: Float[Array, "q functions"]

    def unmix(self, coefficients: Float[Array, "functions k"]) -> Float[Array, "features k"]:
        return coefficients if self.mixing is None else self.mixing @ coefficients

    def mix(self, samples: Float[Array, "m features"]) -> Float[Array, "m functions"]:
        return samples if self.mixing is None else samples @ self.mixing


def normalise(
    mixing: Matrix, rounding: Matrix, lead: Int[Array | np.ndarray, " n"], degrees: Int[Array, " n"]
) -> tuple[Matrix, Matrix]:
    """Recombine n functions so that function i is feature lead[i] plus a correction.

    Returns the new mixing and rounding. `degrees` are those of the leading features.
    """
    # Pivoting must not cross degrees: the triangular structure is what keeps the accuracy.
    grading = 0.125 ** (degrees - degrees.max() // 2)[:, None]
    rows = grading * mixing.T
    square = rows[:, lead]
    lu = dense_lu.factor(square)
    solved = updated(dense_lu.solve(lu, square, rows), np.s_[:, lead], np.eye(len(rows)))
    noise = grading * rounding.T * pseudo_random(rows.shape, module_of(rows))
    return solved.T, abs(dense_lu.solve(lu, square, noise - noise[:, lead] @ solved)).T
