"""Solving sparse equations for the values that are not given."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ...linalg.device_solvers import check_solver
from ...linalg.sparse_systems import SparseMatrix, enforce
from ...runtime.arrays import AnyArray, Mask, detached, is_traced, namespace, on_host
from ...runtime.programs import numpy_or_jit
from ...runtime.sharding import DeviceLayout
from ...runtime.threads import outside_jit
from .discretised import SparseRows

Weights = Float[AnyArray, "rows size"]
Columns = Float[AnyArray, "n k"]


@numpy_or_jit
def scaled_rows(
    weights: Weights, emphasis: Any, is_unknown: Any, units: Any
) -> tuple[AnyArray, Weights, Weights]:
    """Least squares depends on the scales, so they take gradients too."""
    xp, sized = namespace(weights, emphasis, units), weights if units is None else weights * units
    largest = abs(sized).max(axis=1)
    largest = xp.where(largest > 0, largest, 1)
    squares = (abs(sized / largest[:, None]) ** 2).sum(axis=1)
    scales = emphasis / (largest * xp.sqrt(xp.where(squares > 0, squares, 1)))
    scaled = scales[:, None] * weights
    return scales, scaled, (scaled if units is None else scaled * units) * is_unknown


class Elimination(eqx.Module):
    """Equations Σ_j weights[i, j] u[indices[i, j]] = scales[i] rhs[i], with some of u known.

    `matrix` has the `kept` rows and the unknown columns. `places` leads from the unknown values,
    followed by the known ones, to u. The matrix's unknowns are u over its `units`.
    """

    weights: Weights
    indices: Int[AnyArray, "rows size"]
    scales: Float[AnyArray, " rows"]
    kept: Int[AnyArray, " kept"]
    places: Int[AnyArray, " n"]
    units: Float[AnyArray, " n"]
    matrix: SparseMatrix

    @staticmethod
    def of(
        weights: AnyArray,
        indices: AnyArray,
        known: Mask,
        solver: Any,
        emphasis: Any = 1.0,
        dropped: int | None = None,
        units: Any = None,
        throw: bool = True,
    ) -> "Elimination":
        """Rows get the length `emphasis`. Row i should have unknown i on its diagonal."""
        count, kept = int(np.sum(~known)), np.arange(len(indices))
        places = np.argsort(np.argsort(known, kind="stable")).astype(np.int32)
        by_entry = None if units is None else units[indices]
        scales, weights, inner = scaled_rows(
            weights, np.asarray(emphasis), ~known[indices], by_entry
        )
        if dropped is not None:
            kept = np.delete(kept, dropped)
            inner = inner[kept]
        if solver is not None:
            check_solver(solver, symmetric=len(kept) > count)
        matrix = SparseMatrix(
            inner, np.minimum(places[indices[kept]], count - 1), count, solver, throw=throw
        )
        units = np.ones(len(known)) if units is None else units
        return Elimination(weights, indices, scales, kept, places, units, matrix)

    @property
    def rows(self) -> SparseRows:
        """As they were given."""
        weights, scales = on_host((self.weights, self.scales))
        return SparseRows(weights / scales[:, None], self.indices)

    @property
    def known_count(self) -> int:
        return len(self.places) - self.matrix.columns

    def for_iteration(
        self, ghosts: int, mesh: Mesh | None, model: Callable[[], "Elimination"] | None = None
    ) -> "Elimination":
        """With the products split over a mesh, and a multigrid cycle where that helps.

        The cycle needs values. If the weights are traced, it takes them from a like `model`.
        """
        layout, multigrid = DeviceLayout.of(mesh, len(self.kept)), None
        if self.matrix.takes_multigrid:
            fixed = detached(self.matrix)
            if not is_traced(fixed):
                multigrid = outside_jit(lambda: fixed.multigrid_for(ghosts))
            elif model is not None:
                multigrid = outside_jit(lambda: model().matrix.multigrid_for(ghosts))
        if multigrid is not None:
            multigrid = multigrid.on_devices(layout)
        matrix = dataclasses.replace(self.matrix, multigrid=multigrid, layout=layout)
        return dataclasses.replace(self, matrix=matrix)

    @numpy_or_jit
    def residual(self, rhs: Columns, u: Columns) -> Columns:
        """The residual of the scaled rows."""
        xp = namespace(self, rhs, u)
        products = xp.einsum("rs,rsk->rk", self.weights, xp.take(u, self.indices, axis=0))
        return self.scales[:, None] * rhs - products

    @numpy_or_jit
    def _joined(self, unknown: Columns, known: Columns) -> Columns:
        xp = namespace(self, unknown, known)
        units = xp.where(self.places < len(unknown), self.units, 1)[:, None]
        return xp.concatenate([unknown, known])[self.places] * units

    @numpy_or_jit
    def _right_side(self, rhs: Columns, known: Columns) -> Columns:
        given = self._joined(np.zeros((self.matrix.columns, rhs.shape[1])), known)
        return self.residual(rhs, given)[self.kept]

    def solve(self, rhs: Columns, known: Columns) -> Columns:
        if self.matrix.columns == 0:
            return known
        unknown, status = self.matrix.attempt(self._right_side(rhs, known))
        return enforce(self._joined(unknown, known), status, self.matrix.throw)
