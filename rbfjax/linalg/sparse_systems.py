"""Sparse systems, square or in the least-squares sense, with checked solutions and derivatives."""

from functools import partial
from importlib.util import find_spec
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..runtime.alarms import raise_coded
from ..runtime.arrays import AnyArray, detached, is_traced, namespace, on_host
from ..runtime.devices import is_eager
from ..runtime.masking import nan_where
from ..runtime.programs import program
from ..runtime.settings import in_float64
from ..runtime.sharding import DeviceLayout
from .device_solvers import Columns, solve_scaled, takes_preconditioner, tolerance_of
from .multigrid import Multigrid, multigrid_for
from .products import RowMatrix
from .sparse_lu import ACCEPTED, Status, host_solve, to_csr

# The correction, next to the first solution, that confirms it.
_CONFIRMED = 1e-3
# With fewer unknowns, a multigrid cycle takes longer to compile than it saves.
_LEAST_FOR_MULTIGRID = 2000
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


def _parts(values: Any) -> tuple[Any, Any]:
    return values.real, values.imag


def _interleaved(first: Any, second: Any, axis: int) -> Any:
    shape = [2 * size if k == axis else size for k, size in enumerate(first.shape)]
    return namespace(first, second).stack([first, second], axis + 1).reshape(shape)


class SparseMatrix(eqx.Module):
    """(A u)[i] = Σ_j weights[i, j] u[indices[i, j]], with rows of at most unit length.

    If A is tall, the system solved is r + A u = b, Aᵀ r = c, whose unknowns are (r, u).
    """

    weights: Float[AnyArray, "rows size"]
    indices: Int[AnyArray, "rows size"]
    columns: int = eqx.field(static=True)
    solver: Any = eqx.field(static=True, default=None)
    # For a `solver`: an approximate inverse of the matrix with a unit diagonal, and the devices.
    multigrid: Multigrid | None = None
    layout: DeviceLayout | None = eqx.field(static=True, default=None)
    # False gives NaN for a solve that fails.
    throw: bool = eqx.field(static=True, default=True)

    @property
    def _tall(self) -> bool:
        return len(self.weights) > self.columns

    @property
    def takes_multigrid(self) -> bool:
        suits = self.solver is not None and not self._tall and self.columns >= _LEAST_FOR_MULTIGRID
        suits = suits and not np.iscomplexobj(self.weights)
        return suits and takes_preconditioner(self.solver) and find_spec("pyamg") is not None

    def _to_unit_diagonal(self) -> Float[AnyArray, " rows"]:
        """Factors on the rows. A small diagonal entry would inflate its row, and counts as more."""
        xp = namespace(self.weights, self.indices)
        diagonal = xp.sum(self.weights * (self.indices == xp.arange(self.columns)[:, None]), axis=1)
        least = (0.05 if self.takes_multigrid else 0.3) * abs(self.weights).max(axis=1)
        return 1 / xp.copysign(xp.maximum(abs(diagonal), least), diagonal)

    def multigrid_for(self, ghosts: int) -> Multigrid | None:
        """For concrete weights. The last unknowns may be `ghosts`."""
        fixed = on_host(self)
        with np.errstate(all="ignore"):
            weights = fixed._to_unit_diagonal()[:, None] * fixed.weights
        if not np.isfinite(weights).all():
            return None
        matrix = to_csr(weights, fixed.indices, self.columns)
        del weights
        matrix.eliminate_zeros()
        return multigrid_for(matrix, ghosts)

    def _rows(self) -> RowMatrix:
        return RowMatrix.of(self.weights, self.indices, self.columns, self.layout)

    def _product(self, z: Columns) -> Columns:
        rows = self._rows()
        if not self._tall:
            return rows @ z
        r, u = jnp.split(z, [len(self.weights)])
        return jnp.concatenate([r + rows @ u, rows.T @ r])

    def _iterated(
        self, product: Any, scales: tuple, b: Columns, inverse: Any = None
    ) -> tuple[Columns, Array]:
        u = solve_scaled(self.solver, product, scales, b, self._tall, inverse)
        allowed = ACCEPTED * abs(u).max(axis=0) + tolerance_of(self.solver) * abs(b).max(axis=0)
        return u, (abs(product(u) - b).max(axis=0) <= allowed).all()

    def _square_on_device(self, trans: str, b: Columns) -> tuple[Columns, Array]:
        rows, scale, cycle = self._rows(), self._to_unit_diagonal(), self.multigrid
        if trans == "N":
            return self._iterated(rows.__matmul__, (scale, 1), b, cycle)
        if cycle is None:
            return self._iterated(rows.T.__matmul__, (scale, 1), b)
        transposed = jax.vjp(cycle, jnp.zeros(self.columns))[1]
        return self._iterated(rows.T.__matmul__, (1, scale), b, lambda r: transposed(r)[0])

    def _tall_on_device(self, rhs: Columns) -> tuple[Columns, Array]:
        """A small residual in the normal equations means little, so a correction confirms it."""
        (b, c), rows = jnp.split(rhs, [len(self.weights)]), self._rows()
        scale = jnp.zeros(self.columns).at[self.indices].add(self.weights**2) ** -0.5

        def refine(u: Columns, _: None) -> tuple[Columns, tuple]:
            target = rows.T @ (b - rows @ u) - c
            change, solved = self._iterated(lambda v: rows.T @ (rows @ v), (scale, scale), target)
            return u + change, (abs(change).max(axis=0), solved)

        u, (changes, solved) = lax.scan(refine, jnp.zeros_like(c), length=2)
        confirmed = (changes[1] <= _CONFIRMED * changes[0]).all()
        return jnp.concatenate([b - rows @ u, u]), solved[0] & confirmed

    def _attempt(self, trans: str, rhs: Columns) -> tuple[Columns, Array]:
        if self.solver is None:
            return host_solve(trans, self.columns, self.weights, self.indices, rhs)
        z, solved = self._tall_on_device(rhs) if self._tall else self._square_on_device(trans, rhs)
        return z, jnp.where(solved, Status.SOLVED, Status.RESIDUAL).astype(np.int32)

    def _in_real_numbers(self) -> "SparseMatrix":
        """Each complex row and unknown as two real ones."""
        real, imag = _parts(self.weights)
        weights = _interleaved(_interleaved(real, -imag, 1), _interleaved(imag, real, 1), 0)
        indices = _interleaved(2 * self.indices, 2 * self.indices + 1, 1)
        return SparseMatrix(
            weights,
            _interleaved(indices, indices, 0),
            2 * self.columns,
            self.solver,
            layout=self.layout,
            throw=self.throw,
        )

    def precondition(self, trans: str, b: AnyArray) -> Columns:
        """About A⁻¹ b ("N") or A⁻ᵀ b ("T") for a square A, or NaN if the LU fails. No gradient."""
        if self.solver is not None:
            return _on_device(self, trans, b)
        z, status = host_solve(trans, self.columns, self.weights, self.indices, b, refine=False)
        return enforce(z, status) if not is_traced(status) and status == Status.MEMORY else z

    def attempt(self, b: Float[AnyArray, "rows k"]) -> tuple[Columns, Array]:
        """The u with A u = b, or with the least residual, and a `Status` for `enforce`.

        Derivatives follow the implicit rule. Their solves reuse the LU, and raise if they fail.
        """
        if np.iscomplexobj(b) and not np.iscomplexobj(self.weights):
            parts, status = self.attempt(namespace(b).concatenate(_parts(b), axis=1))
            return parts[:, : b.shape[1]] + 1j * parts[:, b.shape[1] :], status
        if np.iscomplexobj(self.weights) and (self._tall or self.solver is not None):
            parts, status = self._in_real_numbers().attempt(_interleaved(*_parts(b), 0))
            return parts[::2] + 1j * parts[1::2], status
        padding, b = len(self.weights) * self._tall, b.astype(self.weights.dtype)
        rhs = namespace(b).pad(b, ((0, self.columns * self._tall), (0, 0)))
        direct = self.solver is None and is_eager(self, rhs)
        z, status = self._attempt("N", rhs) if direct else _compiled(self, rhs)
        return z[padding:], status


@program
def _on_device(matrix: SparseMatrix, trans: str, b: Any) -> Columns:
    return matrix._square_on_device(trans, b)[0]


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
@in_float64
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
        z, status = fixed._attempt(trans, b)
        return enforce(z, status, matrix.throw)

    tangent = lax.custom_linear_solve(
        matrix._product, change, partial(solve, "N"), partial(solve, "T")
    )
    return (z, status), (tangent, None)


_compiled = program(_differentiable)


def enforce(result: Any, status: Any, throw: bool = True) -> Any:
    """The result, unless the status is a failure. Without `throw` it is then NaN."""
    if not throw:
        return nan_where(result, status != Status.SOLVED)
    if is_traced(status):
        return raise_coded(result, status, _MESSAGES)
    if code := int(status):
        raise (SolveMemoryError if code == Status.MEMORY else SolveError)(_MESSAGES[code - 1])
    return result
