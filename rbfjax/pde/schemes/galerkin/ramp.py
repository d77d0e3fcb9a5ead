"""Dirichlet data that rise from a guess's boundary values to their own, with Newton's steps.

Between the nodes the data enter the gradient, so a guess that misses them has a steep layer there,
which may be beyond a nonlinear term's range. So the share of the way that the data have come is one
more unknown, whose equation says that it is 1.
"""

import dataclasses
from typing import Any

import numpy as np

from ....linalg.gmres import Vector
from ....runtime.arrays import AnyArray, detached, namespace
from ...solvers.balance import Balance
from ...solvers.factors import Factors
from ...solvers.newton import Outcome, Preconditioner, Problem, continued, solved
from .residual import GalerkinResidual


def _joined(y: Vector, share: Any) -> Vector:
    return namespace(y, share).append(y, share)


class _Bordered(Preconditioner):
    """`column` is the residual's derivative in the share."""

    factors: Factors
    column: Vector

    def __call__(self, residual: Vector) -> Vector:
        return _joined(self.factors(residual[:-1] - residual[-1] * self.column), residual[-1])


class _Ramp(Problem):
    """`rise` is the way that the data on the facets have to go."""

    balance: Balance
    rise: AnyArray

    def _at(self, share: Any) -> Balance:
        inputs = self.balance.inputs
        sampled = inputs.sampled._replace(data=inputs.sampled.data - (1 - share) * self.rise)
        return dataclasses.replace(self.balance, inputs=inputs._replace(sampled=sampled))

    def residual(self, y: Vector) -> Vector:
        return _joined(self._at(y[-1]).residual(y[:-1]), y[-1] - 1)

    def factorised(self, y: Vector) -> _Bordered:
        column = self.product(y, self.residual(y), 1.0 * (np.arange(len(y)) == len(y) - 1))
        return _Bordered(self._at(y[-1]).factorised(y[:-1]), column[:-1])

    def scales(self, y: Vector, factors: _Bordered) -> Vector:
        return _joined(self.balance.scales(y[:-1], factors.factors), 1.0)


def ramped(balance: Balance, guess: Vector, tolerance: float, steps: int) -> Outcome:
    """`continued` for a weak form. It takes no gradient."""
    balance, guess = detached((balance, guess))
    assert isinstance(balance.form, GalerkinResidual)
    fields = balance.form.fields
    xp, at_nodes = namespace(guess, fields), fields.unknowns.at_nodes[: len(fields.fields)]
    own = guess[at_nodes].T
    own = fields._data(own if np.ndim(fields.shown) > 1 else own[:, 0])[0]
    is_given = xp.diagonal(fields.form.facets.fixed, axis1=2, axis2=3) == 1
    ramp = _Ramp(balance, is_given * (balance.inputs.sampled.data - own))
    y, kept, *others = solved(continued, ramp, _joined(guess, 0.0), None, tolerance, steps)
    return Outcome(y[:-1], kept._replace(factors=kept.factors.factors), *others)
