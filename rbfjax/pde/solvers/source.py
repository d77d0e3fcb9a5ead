"""A linear system whose source is a function of its solution, as equations for Newton's method."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...linalg.gmres import Vector
from ...runtime.arrays import AnyArray, Input, namespace, on_host, pseudo_random, updated
from ...runtime.programs import program
from ...runtime.staging import Staged
from .discretised import Equations, RightHandSide, SparseRows
from .elimination import Elimination
from .factors import Factors, LinearSolver, with_unit_rows
from .newton import Preconditioner, Problem
from .residual import by_entry

# A source beyond this belongs to a step of Newton's that went too far.
_HUGE = 1e100


class Solvable(Protocol):
    @property
    def _equations(self) -> Equations: ...
    @property
    def _elimination(self) -> Elimination: ...
    @property
    def _free(self) -> AnyArray: ...
    def _solve(self, placed: RightHandSide, mean: Any = None, checked: bool = True) -> AnyArray: ...


class _Correction(Preconditioner):
    """(I − K⁻¹ M D)⁻¹ = I + (K − M D)⁻¹ M D, with M D as the `coupling`."""

    factors: Factors
    coupling: SparseRows
    shown: Int[AnyArray, " u"]

    def __call__(self, residual: Vector) -> Vector:
        return residual + self.factors(self.coupling.times(residual))[self.shown]

    def transposed(self, change: Vector) -> Vector:
        spread = jnp.zeros(len(self.factors.units)).at[self.shown].add(change)
        transposed = jax.linear_transpose(self.coupling.times, change)
        return change + transposed(self.factors.transposed(spread))[0]


class SourceProblem(Problem):
    """u − solve(f(u)) = 0, for the flattened u. That suits every scheme, least squares too.

    Where f(u) at a node depends on that node alone, the factors are the Jacobian's. Otherwise they
    are the linear part's, and GMRES does the rest.
    """

    system: Solvable
    f: Staged
    placed: Staged

    @staticmethod
    def of(system: Solvable, f: Callable[[Array], Any], g: Input) -> "SourceProblem":
        equations = system._equations
        source = Staged.of(lambda u: jnp.asarray(f(u), float), np.zeros(np.shape(equations.shown)))

        def placed(values: Array) -> tuple[RightHandSide, Array]:
            usable = abs(values) < _HUGE
            refused = equations.placed(1.0 * ~usable, 0.0).sizes[0] > 0
            return equations.placed(jnp.where(usable, values, 0), g), refused

        return SourceProblem(system, source, Staged.of(placed, np.zeros(source.results[0].shape)))

    def _residual(self, y: Vector) -> Array:
        equations = self.system._equations
        placed, refused = self.placed(self.f(y.reshape(equations.shown.shape)))
        solution = equations.solution(self.system._solve(placed, checked=False), placed.given)
        return y - solution.ravel() + jnp.where(refused, jnp.nan, 0)

    def residual(self, y: Vector) -> Vector:
        return on_host(_residual(self, y))

    def product(self, y: Vector, residual: Vector, change: Vector) -> Vector:
        """By autodiff, since GMRES may need hundreds, and a difference may leave the range of f."""
        return on_host(_product(self, y, change))

    def factorised(self, y: Vector) -> _Correction:
        system, slopes = on_host((self.system, _local_slopes(self, y)))
        elimination, shown = system._elimination, system._equations.shown.ravel()
        xp, count, columns = namespace(system, slopes), len(elimination.places), slopes.shape[1]
        places, fixed = (
            by_entry(system._free, count),
            elimination.places >= elimination.matrix.columns,
        )
        mass = system._equations.mass().take(places)
        read = xp.asarray(updated(np.zeros(count, int), shown, np.arange(len(shown))))[mass.indices]
        weights = (mass.weights * ~fixed[:, None])[..., None] * xp.asarray(slopes)[read]
        indices = (read - read % columns)[..., None] + np.arange(columns)
        coupling = SparseRows(weights.reshape(count, -1), indices.reshape(count, -1))
        moved = SparseRows(-coupling.weights, xp.asarray(shown)[coupling.indices])
        rows = with_unit_rows(SparseRows.sum_of(elimination.rows.take(places), moved), fixed)
        linear = LinearSolver(elimination.matrix.solver, None)
        return _Correction(Factors.of(rows, elimination.units, linear), coupling, shown)

    def scales(self, y: Vector, factors: _Correction) -> Vector:
        units = factors.factors.units[factors.shown]
        return units * (abs(y / units).max() + 1e-100)

    @property
    def patience(self) -> tuple[int, int]:
        return 100, 5


_residual = program(SourceProblem._residual)


@program
def _product(problem: SourceProblem, y: Vector, change: Vector) -> Array:
    return jax.jvp(problem._residual, (y,), (change,))[1]


@program
def _local_slopes(problem: SourceProblem, y: Vector) -> Float[Array, "u columns"]:
    """The derivatives of each entry of f in u at its node, or 0 where it reads other nodes."""
    shape = problem.system._equations.shown.shape
    count, columns = shape[0], len(y) // shape[0]
    linear = jax.linearize(problem.f, y.reshape(shape))[1]

    def along(change: Vector) -> Array:
        found = jnp.nan_to_num(linear(change.reshape(shape)), posinf=0, neginf=0)
        found = found.reshape(count if found.shape[:1] == (count,) else 1, -1)
        found = jnp.broadcast_to(found, (count, found.shape[1]))
        return jnp.pad(found, ((0, 0), (0, columns - found.shape[1])))

    def of_column(unit: Array) -> Array:
        slopes, noise = along(jnp.tile(unit, count)), pseudo_random((count, 1))
        missed = abs(along(noise * unit) - noise * slopes).max(axis=0)
        return slopes * (missed <= 1e-8 * abs(slopes).max(axis=0))

    return jax.vmap(of_column, out_axes=2)(jnp.eye(columns)).reshape(-1, columns)
