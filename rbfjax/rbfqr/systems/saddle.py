"""A stencil's weights from one saddle-point system, by one LU. See docs/method.md.

    [ T   C ] [w]   [t]
    [ Cᵀ −Λ ] [z] = [b]

For RBF-QR, C holds the expansion's terms up to degree P at the nodes and T its tail, and b and t
are the operator on those. Λ has only non-negative powers of ε, so that ε = 0 is an ordinary value.
For a direct solve T is the kernel matrix, C holds the added polynomials, and Λ = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...linalg import dense_lu
from ...runtime.arrays import EPSILON, Matrix, Scalar, detached

# A step of refinement shrinks an error δ at least by this times δ, and nearly always by about δ.
_CONTRACTION = 1e6
# A pivot this far below its column means that an added polynomial may vanish on all the nodes.
_WEAK_PIVOT = 1e-9
# An error of this size or more has the nodes examined.
SUSPECT_ERROR = 1e-9


def left_by_refinement(correction: Array) -> Array:
    """The relative error that a correction of this relative size may leave."""
    return correction * jnp.minimum(_CONTRACTION * correction, 1)


class Blocks(NamedTuple):
    """Rows of [T, C] or of [t, b], with the first degrees of the tail kept apart.

    If F is `leading` at the nodes, the whole tail is `kernel` + `leading` Fᵀ. A residual that is
    summed in these factors is up to 10⁴ times as accurate where two nodes lie close.
    """

    kernel: Float[Array, "m n"]
    polynomials: Float[Array, "m columns"]
    leading: Float[Array, "m terms"] | None = None


class Saddle(NamedTuple):
    """The system at the nodes. Its unknowns w give the weights `units` * w.

    `slack` is Λ in the last rows and columns of a matrix of zeros, or None for Λ = 0. The last
    `added` columns belong to added polynomials.
    """

    nodes: Blocks
    slack: Float[Array, "n+columns n+columns"] | None = None
    units: Float[Array, " n"] | float = 1.0
    added: int = 0

    def _tail(self, rows: Blocks) -> Float[Array, "m n"]:
        if rows.leading is None or self.nodes.leading is None:
            return rows.kernel
        return rows.kernel + rows.leading @ self.nodes.leading.T

    def _matrix(self, tail: Float[Array, "n n"]) -> Matrix:
        polynomials = self.nodes.polynomials
        (n, columns), slack = polynomials.shape, self.slack
        matrix = jnp.zeros((n + columns,) * 2) if slack is None else -slack
        # XLA vectorises writes into an array, but not concatenations.
        for corner, block in {(0, n): polynomials, (n, 0): polynomials.T, (0, 0): tail}.items():
            matrix = lax.dynamic_update_slice(matrix, block, corner) if block.size else matrix
        return matrix

    def _residuals(self, rhs: Blocks, solution: Matrix, relative: Matrix) -> Matrix:
        """The residuals of the solutions, and then random ones of the size that rounding leaves."""
        matrix, n = self._matrix(self.nodes.kernel), len(self.nodes.kernel)
        sizes = EPSILON * relative * abs(solution)
        noise = (sizes @ abs(matrix)).max(axis=0) * dense_lu.probes(len(matrix)).T
        residuals = jnp.vstack(
            [jnp.hstack([rhs.kernel, rhs.polynomials]) - solution @ matrix, noise]
        )
        leading = self.nodes.leading
        if leading is None or rhs.leading is None:
            return residuals
        noise = (sizes[:, :n] @ abs(leading)).max(axis=0) * dense_lu.probes(leading.shape[1]).T
        missed = jnp.vstack([rhs.leading - solution[:, :n] @ leading, noise])
        return residuals + jnp.pad(missed @ leading.T, ((0, 0), (0, len(matrix) - n)))

    def weights(self, rhs: Blocks) -> tuple[Float[Array, "m n"], Scalar]:
        """The weights for sampled operators, and their largest estimated relative error."""
        m, n = rhs.kernel.shape
        # The matrix is symmetric, and LAPACK reads its transpose without a copy.
        matrix = self._matrix(self._tail(self.nodes)).T
        lu, singular = dense_lu.factor(matrix), False
        if self.slack is None:
            lu, singular = dense_lu.without_zero_pivots(lu)
        columns = jnp.hstack([self._tail(rhs), rhs.polynomials]).T
        solution = dense_lu.solve(lu, matrix, columns, transpose=True).T

        # One more solve gives a step of iterative refinement, and the effect of rounding the data.
        fixed, rhs, first = detached((self, rhs, solution))
        relative = 1 / jnp.maximum(abs(fixed.units * first[:, :n]).max(1, keepdims=True), 1e-300)
        residuals = fixed._residuals(rhs, first, relative)
        changes = dense_lu.substitute(lu, residuals.T, transpose=True).T[:, :n]
        moved = abs(fixed.units * changes)
        errors = jnp.vstack([left_by_refinement(moved[:m] * relative), moved[m:]])
        error = jnp.maximum(jnp.where(errors < jnp.inf, errors, jnp.inf).max(), singular)
        if self.added > 1:
            # Rounding then leaves z arbitrary, which the weights need not show.
            weak = dense_lu.weakest_pivot(lu, self.added) < _WEAK_PIVOT
            error = jnp.maximum(error, weak * SUSPECT_ERROR)
        return self.units * solution[:, :n] + fixed.units * changes[:m], error
