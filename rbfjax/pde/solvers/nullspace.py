"""Pure Neumann problems, and the pressure in a closed domain, which are fixed by their mean.

One node is pinned to a value t, and a constant s is added to the source to take up the
discretisation's share of the incompatibility. Then u = u₀ + s u_s + t u_t. The mean gives t, and s
makes the residual least: zero, without oversampling.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact

from ...runtime.alarms import raise_if
from ...runtime.arrays import AnyArray, ArrayLike, Scalar, namespace
from ...runtime.programs import numpy_or_jit
from .discretised import Gauge
from .elimination import Elimination

# The incompatibility allowed, as a share of the data.
MISMATCH = 0.05
NET_SOURCE = (
    "This pure Neumann problem has no solution: the integral of `f` must equal the flux "
    "through the boundary. Correct the data, or use more nodes if they are coarse."
)
NET_INFLOW = (
    "This flow has no solution: as much must leave the domain as enters it. Correct the "
    "velocities, or give the outlet rj.Traction."
)


class NullspaceConstraint(eqx.Module):
    """u_s and u_t, with their residuals. `allowance` turns the sizes of f and g into the largest s.

    The pinned value has the `place` among the known ones.
    """

    mean: Scalar
    averaging: Float[AnyArray, " n"]
    allowance: Float[AnyArray, " 2"]
    solutions: Inexact[AnyArray, "n 2"]
    residuals: Inexact[AnyArray, "rows 2"]
    place: int = eqx.field(static=True)
    is_pressure: bool = eqx.field(static=True)

    @staticmethod
    def of(pinned: Elimination, gauge: Gauge, mean: Any, place: int) -> "NullspaceConstraint":
        sources = gauge.source[:, None] * np.array([1.0, 0.0])
        known = np.zeros((pinned.known_count, 2))
        known[place, 1] = 1
        solutions = pinned.solve(sources, known)
        residuals, scales = pinned.residual(sources, solutions), [1 / gauge.unit, gauge.flux_scale]
        allowance = MISMATCH * namespace(scales).stack(scales)
        return NullspaceConstraint(
            mean, gauge.averaging, allowance, solutions, residuals, place, gauge.is_pressure
        )

    def with_pin(self, known: AnyArray) -> AnyArray:
        return namespace(known).concatenate(
            [known[: self.place], np.zeros((1, 1)), known[self.place :]]
        )

    @numpy_or_jit
    def _completed(self, u: AnyArray, residual: AnyArray, mean: Any, sizes: AnyArray) -> tuple:
        """The solution, and whether the data are incompatible."""
        xp = namespace(self, u, residual, mean, sizes)
        mean_s, mean_t = self.averaging @ self.solutions
        along_s, along_t = xp.stack([1, -mean_s / mean_t]), np.array([0.0, 1.0]) / mean_t
        slope = self.residuals @ along_s

        def fitted(residual: AnyArray, missing: AnyArray) -> AnyArray:
            s = -xp.vdot(slope, residual + missing * self.residuals @ along_t) / xp.vdot(
                slope, slope
            )
            return s * along_s + missing * along_t

        of_data, of_mean = fitted(residual, -self.averaging @ u), fitted(0 * residual, mean)
        compatible = abs(of_data[0]) <= self.allowance @ sizes
        return u + self.solutions @ (of_data + of_mean), ~compatible

    def complete(
        self, u: AnyArray, residual: AnyArray, mean: ArrayLike | None, sizes: Any, throw: bool
    ) -> AnyArray:
        """From u₀ and its residual. The data, if their `sizes` are given, must be compatible."""
        u, incompatible = self._completed(u, residual, mean, np.ones(2) if sizes is None else sizes)
        if sizes is None:
            return u
        return raise_if(
            u, incompatible, NET_INFLOW if self.is_pressure else NET_SOURCE, throw=throw
        )
