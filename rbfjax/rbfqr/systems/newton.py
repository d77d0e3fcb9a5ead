"""RBF-QR in 1-D by divided differences, for degrees at which monomials lose their accuracy.

With the nodes in Leja order and N_l their Newton polynomials, x^k = Σ_l W_lk N_l(x), and W is
the row reduction of the Taylor expansion in closed form. The new basis is
exp(-s x²) (N_i + Σ_(l≥n) X_il N_l), and its corrections vanish at every node.
"""

import math
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from ...expansions.monomials import log_scale
from ...expansions.series.jets import times_variable
from ...expansions.series.powers import power
from ...operators.base import Derivative
from ...runtime.arrays import EPSILON, Nodes, Point, Scalar, detached, module_of
from ...runtime.batching import scan
from ..features.base import Features, Frame
from .basis import Basis, normalise

# Terms beyond the n of the nodes. `truncation_error` reports where they do not suffice.
_EXTRA_TERMS = 96


class NewtonPolynomials(Features):
    roots: Float[Array, " terms"]
    s: Scalar

    added: ClassVar[int] = -1

    @property
    def run_in_numpy(self) -> bool:
        return True

    def _derivative(self, order: int, x: Point) -> Float[Array, " features"]:
        # The Gaussian's Taylor coefficients follow from g' = -2 s x g.
        xp = module_of(x, self.s)
        start = [0.0, xp.exp(-self.s * x**2)]
        for k in range(1, order + 1):
            start.append(-2 * self.s * (x * start[-1] + start[-2]) / k)

        def step(jet: Array, root: Array) -> tuple[Array, Array]:
            return times_variable(jet, x - root), jet[..., -1]

        found = scan(xp, step, xp.concatenate(start[1:], axis=-1), self.roots)[1].T
        found = float(math.factorial(order)) * found
        # So far out that the late terms overflow, their coefficients make them negligible.
        late = np.arange(len(self.roots)) >= len(self.roots) - _EXTRA_TERMS // 2
        return xp.where(late & ~xp.isfinite(found), 0, found)

    def values(self, x: Point) -> Float[Array, " features"]:
        return self._derivative(0, x)

    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        return self._derivative(2 * k, x)

    def __call__(self, derivative: Derivative, x: Point) -> Float[Array, " features"]:
        return self._derivative(derivative.order, x)


def _leja_order(x: Float[Array, " n"], s: Scalar) -> Array:
    xp = module_of(x, s)

    def step(height: Array, _: None) -> tuple[Array, Array]:
        i = xp.argmax(height)
        return height + xp.log(abs(x - x[i])), i

    return scan(xp, step, -s * x**2, length=len(x))[1]


def truncation_error(n: int, s: Scalar) -> Scalar:
    """d_K / d_(n−1) for the first term K that is left out. At a large s the series has not
    converged by then, which no estimate of the rounding shows."""
    logs = log_scale(np.array([n - 1, n + _EXTRA_TERMS]))
    return (detached(s) * np.exp((logs[1] - logs[0]) / (_EXTRA_TERMS + 1))) ** (_EXTRA_TERMS + 1)


def newton_basis(frame: Frame, centers: Nodes, s: Scalar) -> Basis:
    xp = module_of(centers, s)
    x, n = centers[:, 0], len(centers)
    roots = xp.pad(x[_leja_order(*detached((x, s)))], (0, _EXTRA_TERMS))
    k = np.arange(len(roots))

    def times_x(series: Array, _: None) -> tuple[Array, Array]:
        return roots * series + xp.pad(series[:-1], (1, 0)), series

    table = scan(xp, times_x, xp.eye(1, len(k))[0], length=len(k))[1]
    gap = np.maximum(k[:, None] - k[:n], 0)
    # Spread over the factors of the power, the factorials keep it from overflowing.
    step = np.exp((log_scale(k[:n] + gap) - log_scale(k[:n])) / np.maximum(gap, 1))
    rows = table[:, :n] * power(s * step, gap, len(k))
    mixing, rounding = normalise(
        table.T @ rows, 2 * EPSILON * abs(table).T @ abs(rows), k[:n], xp.arange(n)
    )
    truncation = abs(mixing) * (k >= len(k) - 2)[:, None]
    return Basis(
        frame, NewtonPolynomials(roots, s), mixing, rounding + truncation, xp.zeros((0, n))
    )
