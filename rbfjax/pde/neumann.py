"""Pure Neumann problems, whose solution is fixed by its mean.

One node is pinned to a value t, and a constant s is added to the source to take up the
discretisation's share of the incompatibility. Then u = u₀ + s u_s + t u_t. The mean gives t, and s
makes the residual least: zero, without oversampling.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..arrays import AnyArray, Scalar, namespace
from ..checks.alarms import raise_if
from ..execution.devices import numpy_or_jit
from .elimination import Elimination

# The incompatibility allowed, as a share of the data.
_MISMATCH = 0.05


class Floating(eqx.Module):
    """u_s and u_t, with their residuals. `flux_scale` turns a flux into a source of like effect."""

    mean: Scalar
    flux_scale: Scalar
    solutions: Float[AnyArray, "n 2"]
    residuals: Float[AnyArray, "rows 2"]
    count: int = eqx.field(static=True)

    @staticmethod
    def of(
        pinned: Elimination, is_equation: np.ndarray, count: int, mean: Any, flux_scale: Any
    ) -> "Floating":
        sources = np.outer(is_equation, [1.0, 0.0])
        solutions = pinned.solve(sources, np.array([[0.0, 1.0]]))
        return Floating(mean, flux_scale, solutions, pinned.residual(sources, solutions), count)

    @numpy_or_jit
    def _completed(
        self, u: AnyArray, residual: AnyArray, mean: Any, f: AnyArray, g: AnyArray
    ) -> tuple:
        """The solution, and whether the data are incompatible."""
        xp = namespace(self, u, residual, mean, f, g)
        mean_s, mean_t = self.solutions[: self.count].mean(axis=0)
        along_s, along_t = xp.stack([1, -mean_s / mean_t]), np.array([0.0, 1.0]) / mean_t
        slope = self.residuals @ along_s

        def fitted(residual: AnyArray, missing: Scalar) -> AnyArray:
            s = -slope @ (residual + missing * self.residuals @ along_t) / (slope @ slope)
            return s * along_s + missing * along_t

        of_data, of_mean = fitted(residual, -u[: self.count].mean()), fitted(0 * residual, mean)
        allowed = _MISMATCH * (abs(f).max() + self.flux_scale * abs(g).max())
        return u + self.solutions @ (of_data + of_mean), ~(abs(of_data[0]) <= allowed)

    def complete(self, u: AnyArray, residual: AnyArray, mean: Any, data: tuple | None) -> AnyArray:
        """From u₀ and its residual. The data f and g, if given, must be compatible."""
        u, incompatible = self._completed(u, residual, mean, *(data or np.ones((2, 1))))
        if data is None:
            return u
        return raise_if(
            u,
            incompatible,
            "This pure Neumann problem has no solution: the integral of `f` must equal the flux "
            "through the boundary. Correct the data, or use more nodes if they are coarse.",
        )
