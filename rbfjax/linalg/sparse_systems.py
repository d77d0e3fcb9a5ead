"""Sparse systems, square or in the least-squares sense, with checked solutions and derivatives."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import AnyArray, detached, is_traced, namespace
from ..checks.alarms import nan_where, raise_coded
from ..execution.devices import is_eager
from .device_solvers import Columns, solve_scaled, tolerance_of
from .products import gather, scatter
from .sparse_lu import ACCEPTED, Status, host_solve

# The correction, next to the first solution, that confirms it.
_CONFIRMED = 1e-3
_MESSAGES = [
    "The sparse solve left a large residual: the matrix is singular, the data hold NaN, or "
    "`solver` did not converge. Check the data, change `size` or `eps`, or give the solver more "
    "steps or leave it out.",
    "The sparse LU ran out of memory. Use fewer nodes, a smaller `size` or `oversample=1`, or pass "
    "an iterative `solver`.",
]


class SolveError(ValueError, RuntimeError):
    """A sparse solve failed. Under `jit` that is a RuntimeError, so one handler serves both."""


class SolveMemoryError(SolveError, MemoryError):
    """The factors did not fit."""


class SparseMatrix(eqx.Module):
    """(A u)[i] = Σ_j weights[i, j] u[indices[i, j]], with rows of at most unit length.

    If A is tall, the system solved is r + A u = b, Aᵀ r = c, whose unknowns are (r, u).
    """

    weights: Float[AnyArray, "rows size"]
    indices: Int[AnyArray, "rows size"]
    columns: int = eqx.field(static=True)
    solver: Any = eqx.field(static=True, default=None)

    @property
    def _tall(self) -> bool:
        return len(self.weights) > self.columns

    def _times(self, u: Columns) -> Columns:
        return gather(self.weights, self.indices, u)

    def _transposed_times(self, r: Columns) -> Columns:
        return scatter(self.weights, self.indices, r, self.columns)

    def _product(self, z: Columns) -> Columns:
        if not self._tall:
            return self._times(z)
        r, u = jnp.split(z, [len(self.weights)])
        return jnp.concatenate([r + self._times(u), self._transposed_times(r)])

    def _iterated(self, product: Any, scales: tuple, b: Columns) -> tuple[Columns, Array]:
        u = solve_scaled(self.solver, product, scales, b, self._tall)
        allowed = ACCEPTED * abs(u).max(axis=0) + tolerance_of(self.solver) * abs(b).max(axis=0)
        return u, (abs(product(u) - b).max(axis=0) <= allowed).all()

    def _square_on_device(self, trans: str, b: Columns) -> tuple[Columns, Array]:
        diagonal = jnp.sum(self.weights * (self.indices == jnp.arange(len(b))[:, None]), axis=1)
        least = 0.3 * abs(self.weights).max(axis=1)  # A small diagonal entry would inflate its row.
        scale = 1 / jnp.copysign(jnp.maximum(abs(diagonal), least), diagonal)
        return self._iterated(
            self._times if trans == "N" else self._transposed_times, (scale, 1), b
        )

    def _tall_on_device(self, rhs: Columns) -> tuple[Columns, Array]:
        """A small residual in the normal equations means little, so a correction confirms it."""
        b, c = jnp.split(rhs, [len(self.weights)])
        scale = jnp.zeros(self.columns).at[self.indices].add(self.weights**2) ** -0.5

        def refine(u: Columns, _: None) -> tuple[Columns, tuple]:
            target = self._transposed_times(b - self._times(u)) - c
            change, solved = self._iterated(
                lambda v: self._transposed_times(self._times(v)), (scale, scale), target
            )
            return u + change, (abs(change).max(axis=0), solved)

        u, (changes, solved) = lax.scan(refine, jnp.zeros_like(c), length=2)
        confirmed = (changes[1] <= _CONFIRMED * changes[0]).all()
        return jnp.concatenate([b - self._times(u), u]), solved[0] & confirmed

    def _attempt(self, trans: str, rhs: Columns) -> tuple[Columns, Array]:
        if self.solver is None:
            return host_solve(trans, self.columns, self.weights, self.indices, rhs)
        z, solved = self._tall_on_device(rhs) if self._tall else self._square_on_device(trans, rhs)
        return z, jnp.where(solved, Status.SOLVED, Status.RESIDUAL).astype(np.int32)

    def attempt(self, b: Float[AnyArray, "rows k"]) -> tuple[Columns, Array]:
        """The u with A u = b, or with the least residual, and a `Status` for `enforce`.

        Derivatives follow the implicit rule. Their solves reuse the LU, and raise if they fail.
        """
        padding = len(self.weights) * self._tall
        rhs = namespace(b).pad(b, ((0, self.columns * self._tall), (0, 0)))
        direct = self.solver is None and is_eager(self, rhs)
        z, status = self._attempt("N", rhs) if direct else _compiled(self, rhs)
        return z[padding:], status


@eqx.filter_custom_jvp
def _differentiable(matrix: SparseMatrix, rhs: Columns) -> tuple[Columns, Array]:
    """Higher derivatives through `scan` bypass the rule below, so this has derivatives too."""
    fixed = detached(matrix)

    def solve(trans: str, _: Any, b: Columns) -> tuple[Columns, Array]:
        z, status = fixed._attempt(trans, b)
        return nan_where(z, status != Status.SOLVED), status

    solves = partial(solve, "N"), partial(solve, "T")
    return lax.custom_linear_solve(matrix._product, rhs, *solves, has_aux=True)


@_differentiable.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """A dz = d(rhs) − dA z."""
    (matrix, rhs), (changes, change) = primals, tangents
    z, status = _differentiable(matrix, rhs)
    if changes.weights is not None:

        def product(weights: Array) -> Columns:
            return eqx.tree_at(lambda m: m.weights, matrix, weights)._product(z)

        moved = jax.jvp(product, (matrix.weights,), (changes.weights,))[1]
        change = -moved if change is None else change - moved
    if change is None:
        return (z, status), (jnp.zeros_like(z), None)
    fixed = detached(matrix)

    def solve(trans: str, _: Any, b: Columns) -> Columns:
        return enforce(*fixed._attempt(trans, b))

    tangent = lax.custom_linear_solve(
        matrix._product, change, partial(solve, "N"), partial(solve, "T")
    )
    return (z, status), (tangent, None)


_compiled = eqx.filter_jit(_differentiable)


def enforce(result: Any, status: Any) -> Any:
    """The result, unless the status is a failure."""
    if is_traced(status):
        return raise_coded(result, status, _MESSAGES)
    if code := int(status):
        raise (SolveMemoryError if code == Status.MEMORY else SolveError)(_MESSAGES[code - 1])
    return result
