"""A stencil's weights from a QR factorisation of the monomials that favours low degrees.

Let C = Q R, where row i of R has its pivot in degree k_i, and v = Q y. Equation i, over d_(k_i), is

    Σ_α R_iα (d_α / d_(k_i)) (Rᵀ y − b)_α + (d_(P+1) / d_(k_i)) (Qᵀ (T v − t))_i = 0.

On a lattice this costs a fraction of the pivoted basis, but it suits only small εR.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...expansions.monomials import log_scale, taylor_exponents
from ...expansions.series.powers import horner, power
from ...linalg import dense_lu
from ...linalg.graded_qr import GradedQR, graded_qr
from ...runtime.arrays import (
    EPSILON,
    Matrix,
    Nodes,
    Point,
    Scalar,
    TermValues,
    detached,
    dot,
    prevent_fusion,
)
from ..features.base import Frame, Functions
from ..features.expansion import Expansion, ExpansionFeatures
from .saddle import left_by_refinement

# The largest εR that this system serves.
LARGEST_EPS_RADIUS = 1.5
# Negative powers of s stop growing here. They meet only zeros, unless nodes are nearly a lattice.
_LEAST_S = 1e-12


@jax.custom_jvp
def _rotated(columns: Matrix, rows: Matrix, triangle: Matrix) -> Matrix:
    """`triangle`, which is rows @ columns."""
    return triangle


_rotated.defjvps(lambda change, _, columns, rows, triangle: rows @ change, None, None)


def _tail(u: Matrix, s: Scalar, top: int) -> Matrix:
    """Σ_(k>top) (d_k / d_(top+1)) u^k for |u| ≤ 1, where a short series is exact to rounding."""
    k = np.arange(50)
    factors = np.exp(log_scale(top + 1 + k) - log_scale(np.asarray(top + 1)))
    needed = factors * LARGEST_EPS_RADIUS ** (2 * k) > EPSILON / 10
    return prevent_fusion(u ** (top + 1) * horner(factors[needed], s * u))


class OrthogonalSystem(NamedTuple):
    """`triangle` is R with its derivatives, and the last axis of `ratios` ends with the tail's.

    `ratios` holds d_α / d_(k_i), over the pivot of row i.
    """

    basis: Functions
    qr: GradedQR
    triangle: Float[Array, "n terms"]
    ratios: Float[Array, "n terms+1"]
    tail: Float[Array, "n n"]
    units: Float[Array, "n 1"]
    s: Scalar

    @staticmethod
    def of(frame: Frame, expansion: Expansion, x: Nodes, rounding: Point) -> "OrthogonalSystem":
        """For nodes x in the frame, whose coordinates are within `rounding` of their values."""
        s, top, degrees = expansion.s, expansion.degree, expansion.degrees
        columns = prevent_fusion(jax.vmap(expansion.columns)(x))
        relative = jnp.minimum(rounding / jnp.maximum(abs(x).max(axis=0), 1e-300), 1)
        noise = EPSILON + dot(jnp.asarray(taylor_exponents(len(rounding), top)), relative)
        log_s = jnp.log(jnp.maximum(s, _LEAST_S))
        merits = jnp.exp(log_scale(degrees) + (degrees - top / 2) * log_s)  # d_α / s^(P/2)
        qr = graded_qr(detached(columns), degrees, *detached((noise, merits)))

        k = np.arange(top + 2)
        steps, logs = k - k[:, None], log_scale(k)
        table = power(s, np.maximum(steps, 0), top + 1) * np.exp(logs - logs[:, None])
        table *= power(1 / jnp.maximum(s, _LEAST_S), np.maximum(-steps, 0), top + 1)
        by_row, by_column = qr.grades[:, None] == k, k[:, None] == np.r_[degrees, top + 1]
        return OrthogonalSystem(
            Functions(frame, ExpansionFeatures(expansion, x, -1)),
            qr,
            _rotated(columns, qr.rows, qr.triangle),
            (by_row / qr.pivots[:, None]) @ table @ by_column.astype(float),
            _tail(dot(x[:, None], x), s, top),
            jnp.exp(s * dot(x, x))[:, None],
            s,
        )

    def sensitivity(self) -> Scalar:
        """The largest d of a dependent column over the smallest d after it, as in `reduction`."""
        ratios = detached(self.ratios)[:, :-1] * self.qr.pivots[:, None]
        gain = jnp.max(jnp.where(self.qr.zero & ~self.qr.chosen, ratios, 1))
        return jnp.where((gain > 1) & (self.s < 1e-10), jnp.inf, gain)

    def _on_columns(self) -> Float[Array, "n terms"]:
        """R_iα d_α / d_(k_i). Only here must R's zeros be exact, and they keep their tangents."""
        return (self.triangle - self.qr.zero * self.qr.triangle) * self.ratios[:, :-1]

    def _leaks(self, missed: TermValues) -> Float[Array, " n"]:
        """Rounding tilts the rows towards one of lower degree with a small pivot. A whole multiple
        of its equation would be harmless, but the zeros take a part of that away."""
        qr = self.qr
        leaks = (self.ratios[:, :-1] * ~qr.zero * missed) @ (qr.triangle.T * qr.tilts)
        squares = jnp.sum((leaks * (qr.grades[:, None] > qr.grades)) ** 2, axis=1)
        return jnp.sqrt(squares) * qr.zero.any(axis=1)

    def _noise(self, y: Matrix, missed: Matrix) -> Matrix:
        """Random residuals of the size that rounding leaves, for the columns of y."""
        qr, n = self.qr, len(y)
        in_r = (self.ratios[:, :-1] * ~qr.zero) @ (EPSILON * qr.lengths * abs(missed).max(axis=1))
        in_q = self._leaks(missed @ np.sign(dense_lu.probes(y.shape[1])[:, 0]))
        in_tail = EPSILON * (abs(self.tail) @ abs(qr.rows.T @ y).max(axis=1)).mean()
        on_rows = (in_r + in_q) / n**0.5 + self.ratios[:, -1] * in_tail
        in_sums = EPSILON * qr.lengths * jnp.sqrt(jnp.sum(y**2, axis=0).max() / n)
        on_columns = in_sums[:, None] * dense_lu.probes(len(in_sums))
        return self._on_columns() @ on_columns + on_rows[:, None] * dense_lu.probes(n)

    def weights(self, samples: Float[Array, "m features"]) -> tuple[Float[Array, "m n"], Scalar]:
        """The weights for sampled operators, and their largest estimated relative error."""
        rows, triangle, tail, m = self.qr.rows, self.triangle, self.tail, len(samples)
        on_columns, on_tail = self._on_columns(), self.ratios[:, -1:] * rows
        matrix = on_columns @ triangle.T + on_tail @ (tail @ rows.T)
        b, t = jnp.split(samples.T, [triangle.shape[1]])
        lu = dense_lu.factor(matrix)
        y = dense_lu.solve(lu, matrix, on_columns @ b + on_tail @ t)
        v, missed = rows.T @ y, b - triangle.T @ y

        # The matrix squares the condition of R. A residual that is summed in its factors does not.
        residual = on_columns @ missed + on_tail @ (t - tail @ v)
        relative = 1 / jnp.maximum(abs(self.units * v).max(axis=0), 1e-300)
        residuals = jnp.hstack([residual, self._noise(y * relative, missed * relative)])
        changes = rows.T @ dense_lu.substitute(lu, detached(residuals))
        moved = abs(self.units * changes)
        error = jnp.maximum(left_by_refinement(moved[:, :m] * relative).max(), moved[:, m:].max())
        solved = (self.qr.pivots > 0).all() & (self.qr.is_echelon | (self.s > _LEAST_S))
        error = jnp.where(solved & (error < jnp.inf), error, jnp.inf)
        return (self.units * (v + changes[:, :m])).T, error
