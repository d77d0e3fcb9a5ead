"""What a solution at the nodes does not show: hidden unknowns, and the load that it carries.

The rows of the nodes with a known value need both. The free rows give them, because the solution
satisfies those: R(z) − M f = 0, with f extrapolated to the Dirichlet nodes. For a snapshot of a
motion, the load that is found is f − ∂u/∂t.
"""

from typing import Any

import equinox as eqx
import numpy as np

from ....linalg.gmres import Vector
from ....runtime.arrays import AnyArray, cache_for, namespace, on_host, summed, updated
from ...solvers.discretised import SparseRows
from ...solvers.elimination import Elimination
from ...solvers.factors import Factors, LinearSolver
from ...solvers.newton import Problem
from ...solvers.residual import Inputs, by_entry
from .extrapolation import AMPLIFICATION, Extrapolation
from .residual import GalerkinResidual
from .unknowns import Unknowns

# Hidden values at the boundary and the extrapolated f feed back on each other. If their equations
# are nonlinear, Newton's method fails on coarse nodes unless that amplifies no more than this.
_CAUTIOUS = 10.0


def _extrapolating(unknowns: Unknowns, field: int, fill: Extrapolation) -> SparseRows:
    """f − its extrapolation, at one field's Dirichlet nodes."""
    numbers, xp = unknowns.at_nodes[field], namespace(fill)
    weights = xp.concatenate([np.ones((len(fill.nodes), 1)), -fill.weights[0]], axis=1)
    return SparseRows(weights, numbers[np.c_[fill.nodes, fill.indices[0]]])


def _stacked(parts: list[SparseRows], order: np.ndarray) -> SparseRows:
    width = max(part.indices.shape[1] for part in parts)

    def padded(x: AnyArray) -> AnyArray:
        return namespace(x).pad(x, ((0, 0), (0, width - x.shape[1])))

    return SparseRows(
        *(namespace(x).concatenate([*map(padded, x)])[order] for x in zip(*parts, strict=True))
    )


class Recovery:
    """The unknowns are those `wanted` among the entries of f and then of the change in z.

    Their equations are some `rows` of the weak form and the `fills`, which `order` merges.
    """

    def __init__(self, unknowns: Unknowns, shown: int, is_linear: bool):
        loaded, at_nodes = len(unknowns.given), unknowns.at_nodes
        self.count, self.known = len(unknowns.known), unknowns.known
        self.hidden, sourced = ~unknowns.known, np.zeros(self.count, bool)
        self.hidden[at_nodes.ravel()[:shown]], sourced[at_nodes[:loaded]] = False, True
        self.hidden[at_nodes[:loaded][unknowns.loose]] = True
        given = at_nodes[:loaded][unknowns.given]
        self.held = at_nodes[:loaded][unknowns.given & ~unknowns.loose]
        self.is_needed, self.wanted = self.hidden.any() or len(given), np.r_[sourced, self.hidden]
        self.rows = np.flatnonzero((self.hidden | sourced) & ~unknowns.known)
        self.order = np.argsort(np.r_[self.rows + self.count * self.hidden[self.rows], given])
        limit = AMPLIFICATION if is_linear or not unknowns.loose.any() else _CAUTIOUS
        self.fills = [
            _extrapolating(unknowns, c, Extrapolation.of(unknowns.layout, own, limit))
            for c, own in enumerate(unknowns.given)
        ]

    @staticmethod
    def of(unknowns: Unknowns, shown: int, is_linear: bool) -> "Recovery":
        """For a solution of so many values. It is the same object each time."""
        if (key := (shown, is_linear)) not in (notes := cache_for(unknowns)):
            notes[key] = Recovery(unknowns, *key)
        return notes[key]

    def matrix(self, weights: AnyArray, masses: SparseRows) -> SparseRows:
        """From the `rows` of K and of M, which share their pattern."""
        indices = masses.indices
        on_z = SparseRows(weights * self.hidden[indices], self.count + indices)
        balances = SparseRows.sum_of(on_z, SparseRows(-masses.weights, indices))
        return _stacked([balances, *self.fills], self.order)

    def of_linear(
        self, elimination: Elimination, held: SparseRows, masses: SparseRows, z: Any, loads: Any
    ) -> tuple[Any, Any]:
        """All of z, and the residual of each of its rows, which is 0 unless the row is `held`."""
        if not self.is_needed:
            return z, 0 * z
        places = by_entry(np.flatnonzero(~self.known), self.count)[self.rows]
        weights, own = on_host(elimination.rows)[0][places], masses.take(self.rows)
        rhs = loads[self.rows] - own._replace(weights=weights).times(z)
        rhs = namespace(rhs).pad(rhs, (0, len(self.order) - len(rhs)))[self.order, None]
        matrix = elimination.matrix
        system = Elimination.of(
            *self.matrix(weights, own), ~self.wanted, matrix.solver, throw=matrix.throw
        )
        f, change = system.solve(rhs, np.zeros((np.sum(~self.wanted), 1))).reshape(2, -1)
        residuals = held.times(z + change) - masses.take(self.held).times(f) - loads[self.held]
        return z + change, summed(residuals, self.held, self.count)


class NonlinearRecovery(Problem):
    """The same equations for Newton's method, from the entries of z that are `shown`."""

    form: GalerkinResidual
    inputs: Inputs
    shown: Vector
    recovery: Recovery = eqx.field(static=True)
    linear: LinearSolver = eqx.field(static=True)

    def _parts(self, y: Vector) -> AnyArray:
        """f, and the change in z."""
        wanted = self.recovery.wanted
        return updated(np.zeros(len(wanted)), np.flatnonzero(wanted), y).reshape(2, -1)

    def arguments(self, y: Vector) -> tuple[Vector, Vector, Inputs]:
        f, change = self._parts(y)
        return self.shown + change, -f, self.inputs

    def residual(self, y: Vector) -> Vector:
        recovery, (z, rate, inputs) = self.recovery, self.arguments(y)
        rows = self.form(z, rate, inputs)[recovery.rows]
        parts = [rows, *(fill.times(-rate) for fill in recovery.fills)]
        return namespace(parts).concatenate(parts)[recovery.order]

    def factorised(self, y: Vector) -> Factors:
        """f counts by the change in z that it would make."""
        recovery, (stiffness, masses) = self.recovery, self.form.matrices(*self.arguments(y))
        rows = recovery.matrix(stiffness.weights[recovery.rows], masses.take(recovery.rows))
        own, mass = (abs(x.weights).sum(axis=1) for x in (stiffness, masses))
        units = namespace(own).pad(own / (mass + (mass == 0)), (0, len(own)), constant_values=1)
        places = np.maximum(np.cumsum(recovery.wanted, dtype=np.int32) - 1, 0)
        rows = rows._replace(indices=places[rows.indices])
        return Factors.of(rows, units[recovery.wanted], self.linear)

    def scales(self, y: Vector, factors: Factors) -> Vector:
        return factors.units * (abs(self.shown).max() + abs(y / factors.units).max() + 1e-100)
