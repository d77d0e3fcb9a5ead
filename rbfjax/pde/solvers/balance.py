"""A steady problem or the stage of a time step, as equations for Newton's method."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...linalg.gmres import Vector
from ...runtime.arrays import AnyArray, detached, namespace, on_host, pseudo_random
from .factors import Factors, LinearSolver, with_unit_rows
from .newton import Problem
from .nullspace import MISMATCH
from .residual import Inputs, Residual

# A field's errors count next to its size, but that as no less than this share of the largest.
_SMALLEST = 1e-4
# Data of 0 count as this share of the solution, whose rounding must not make them incompatible.
_ROUNDING = 1e-8


class Balance(Problem):
    """R(z, shift y) = offset for z = base + y, with the known entries among the unknowns.

    So the first step spreads their values smoothly, and continuation raises them with the loads.

    With a gauge, the last field is shifted to its `mean`, and a constant source takes up the sum of
    its rows. One of those is then redundant, and pins an entry of y instead. `peaks` are the least
    sizes of the groups of entries.
    """

    form: Residual
    inputs: Inputs
    base: Vector
    shift: AnyArray
    mean: AnyArray
    peaks: Float[AnyArray, " groups"]
    linear: LinearSolver = eqx.field(static=True)
    offset: Any = 0.0

    @property
    def _pinned(self) -> Any:
        gauge = self.form.gauge
        return gauge is not None and np.arange(len(self.base)) == gauge.pin

    @property
    def _floating(self) -> AnyArray:
        """The entries that a gauge shifts."""
        entries = self.form.entries
        return (entries.pressure | ~entries.pressure.any()) & ~entries.known

    def z(self, y: Vector) -> Vector:
        z, gauge = self.base + y, self.form.gauge
        return z if gauge is None else z + self._floating * (self.mean - gauge.averaging @ z)

    def _arguments(self, y: Vector) -> tuple[Vector, Vector, Inputs]:
        return self.z(y), self.shift * y, self.inputs

    def _source(self, rows: Vector) -> Any:
        gauge: Any = self.form.gauge
        return (self._floating * rows).sum() / gauge.source.sum()

    def residual(self, y: Vector, added: Any = 0) -> Vector:
        """`added` counts with y in the rate alone."""
        rows, known = (
            self.form(self.z(y), self.shift * (y + added), self.inputs),
            self.form.entries.known,
        )
        rows = rows - self.offset
        if (gauge := self.form.gauge) is not None:
            rows = rows - self._source(rows) * gauge.source
        gaps = y + known * (self.base - self.inputs.known)
        return namespace(rows, gaps).where(known | self._pinned, gaps, rows)

    def product(self, y: Vector, residual: Vector, change: Vector) -> Vector:
        if self.form.is_linear:
            return self.residual(y + change) - residual
        return super().product(y, residual, change)

    def is_incompatible(self, y: Vector) -> Any:
        """Whether the gauge's source is more than the discretisation's error accounts for."""
        if (gauge := self.form.gauge) is None:
            return np.array(False)
        fixed, y = on_host(detached((self, y)))
        source = abs(fixed._source(fixed.form(*fixed._arguments(y))))
        rounding = _ROUNDING * abs(fixed.z(y) * fixed.form.entries.loaded).max()
        if gauge.is_pressure:
            f, g = fixed.inputs.sizes
            scale = f / gauge.unit + (g + rounding) * gauge.flux_scale
        else:  # At a constant u the residual is the loads.
            constant = rounding * pseudo_random((len(y),), np) - fixed.base
            scale = abs(fixed._source(abs(fixed.form(*fixed._arguments(constant)))))
        return source > MISMATCH * detached(scale)

    def factorised(self, y: Vector) -> Factors:
        """A pressure counts in the unit with which it weighs as much as the other fields do."""
        entries, rows = self.form.entries, self.form.jacobian(*self._arguments(y), self.shift)
        xp, momentum = namespace(rows), entries.groups[0] & entries.loaded
        sizes = rows._replace(weights=abs(rows.weights))
        own, other = (momentum @ sizes.times(1.0 * x) for x in (momentum, entries.pressure))
        units = xp.where(entries.pressure, own / (other + (other == 0)), 1)
        return Factors.of(with_unit_rows(rows, entries.known | self._pinned), units, self.linear)

    def scales(self, y: Vector, factors: Factors) -> Vector:
        xp, entries = namespace(self, y, factors), self.form.entries
        sizes = xp.maximum(entries.sizes(self.z(y) / factors.units), self.peaks)
        return factors.units * ((sizes + _SMALLEST * sizes.max() + 1e-100) @ entries.groups)
