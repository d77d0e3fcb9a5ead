"""A sparse Jacobian's factors, as the preconditioner of Newton's method."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ...linalg.device_solvers import check_solver, default_solver
from ...linalg.gmres import Vector
from ...linalg.sparse_systems import SparseMatrix
from ...runtime.arrays import AnyArray, is_traced, namespace, on_host
from ...runtime.sharding import DeviceLayout
from .discretised import SparseRows
from .elimination import scaled_rows
from .newton import Preconditioner


class LinearSolver(NamedTuple):
    """The user's lineax `solver`, or None for the sparse LU, and the devices for its products."""

    solver: Any
    mesh: Mesh | None

    @staticmethod
    def of(solver: Any, mesh: Mesh | None) -> "LinearSolver":
        solver = default_solver(True) if mesh is not None and solver is None else solver
        if solver is not None:
            check_solver(solver, symmetric=False)
        return LinearSolver(solver, mesh)


class Factors(Preconditioner):
    """The `matrix` has its rows times their `scales`, and its unknowns in their `units`."""

    matrix: SparseMatrix
    scales: Float[AnyArray, " n"]
    units: Float[AnyArray, " n"]

    @staticmethod
    def of(rows: SparseRows, units: AnyArray, linear: LinearSolver) -> "Factors":
        by_entry = namespace(units, rows).asarray(units)[rows.indices]
        scales, _, weights = scaled_rows(rows.weights, np.ones(()), np.ones((), bool), by_entry)
        matrix = SparseMatrix(weights, rows.indices, len(weights), linear.solver)
        if linear.solver is not None:
            layout, usable = DeviceLayout.of(linear.mesh, len(weights)), matrix.takes_multigrid
            cycle = matrix.multigrid_for(0) if usable and not is_traced(matrix) else None
            cycle = cycle and cycle.on_devices(layout)
            matrix = dataclasses.replace(matrix, multigrid=cycle, layout=layout)
        return Factors(matrix, scales, units)

    def __call__(self, residual: Vector) -> Vector:
        found = self.matrix.precondition("N", (self.scales * residual)[:, None])
        return self.units * on_host(found)[:, 0]

    def transposed(self, change: Vector) -> Vector:
        return self.scales * self.matrix.precondition("T", (self.units * change)[:, None])[:, 0]


def with_unit_rows(rows: SparseRows, replaced: Any) -> SparseRows:
    """With rows of the identity in place of some."""
    xp, (count, width) = namespace(rows, replaced), rows.indices.shape
    own = np.arange(count, dtype=np.int32)[:, None]
    return SparseRows(
        xp.where(replaced[:, None], np.eye(1, width), rows.weights),
        xp.where(replaced[:, None], own, rows.indices),
    )
