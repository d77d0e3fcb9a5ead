"""An assembled linear problem, which solves for new data with the same factors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..linalg.sparse_lu import keep_factors
from ..runtime.alarms import raise_if
from ..runtime.arrays import (
    AnyArray,
    ArrayLike,
    Flag,
    Input,
    Scalar,
    as_jax,
    detached,
    is_traced,
    namespace,
    on_host,
    pseudo_random,
    updated,
)
from ..runtime.devices import is_eager
from ..runtime.inputs import as_array, as_integer
from ..runtime.masking import nan_where
from ..runtime.placement import following_inputs
from ..runtime.programs import numpy_or_jit
from ..stencils.sparse import SparseOperator
from .schemes.collocation.stability import SpuriousMode
from .schemes.galerkin.equations import GalerkinEquations
from .solvers.discretised import Equations, RightHandSide, SparseRows
from .solvers.eigenpairs import Eigenpairs, nearest_eigenpairs
from .solvers.elimination import Elimination
from .solvers.implicit import differentiable
from .solvers.newton import continued, required, solved
from .solvers.nullspace import NullspaceConstraint
from .solvers.source import SourceProblem
from .system import System
from .terms.data import Datum

# The asymmetry that rounding may leave in a matrix.
_SYMMETRIC = 1e-8


@numpy_or_jit
def _is_asymmetric(rows: SparseRows) -> Any:
    """Whether yᵀ A x differs from xᵀ A y, for some vectors that look random."""
    xp = namespace(rows)
    x = pseudo_random((len(rows.indices), 4), xp)
    products = xp.einsum("rs,rsk->rk", rows.weights, xp.asarray(x)[rows.indices])
    pairs = x.T @ products
    return abs(pairs - pairs.T).max() > _SYMMETRIC * xp.linalg.norm(products)


class LinearSystem(System):
    _equations: Equations
    _elimination: Elimination
    # The entries of z that the conditions leave free. A pinned one is among them.
    _free: Int[AnyArray, " free"]
    _nullspace: NullspaceConstraint | None
    _spurious: SpuriousMode | None = None
    # Without `throw`: whether assembly would have warned that the scheme is unstable.
    _unreliable: Flag | None = None

    # So that its methods are hashable, as `jax.jit` asks.
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        matrix = self._elimination.matrix
        return f"System({np.shape(matrix.weights)[0]} equations, {matrix.columns} unknowns)"

    @property
    def _throw(self) -> bool:
        return self._elimination.matrix.throw

    def _keeping_factors(self) -> "System":
        matrix = self._elimination.matrix
        if is_eager(self) and matrix.solver is None:
            keep_factors(matrix.weights, matrix.indices, matrix.columns)
        return self

    def _solve(
        self, placed: RightHandSide, mean: ArrayLike | None = None, checked: bool = True
    ) -> AnyArray:
        """All of z."""
        if self._nullspace is None:
            return self._elimination.solve(placed.rhs, placed.known)[:, 0]
        z = self._elimination.solve(placed.rhs, self._nullspace.with_pin(placed.known))
        residual = self._elimination.residual(placed.rhs, z)[:, 0]
        mean = self._nullspace.mean if mean is None else mean
        return self._nullspace.complete(
            z[:, 0], residual, mean, placed.sizes if checked else None, self._throw
        )

    def _solved(
        self, f: Datum, g: Input = None, mean: ArrayLike | None = None
    ) -> tuple[AnyArray, RightHandSide]:
        if mean is not None and self._nullspace is None:
            raise ValueError("`mean` is for pure Neumann problems, and this is none. Leave it out.")
        placed = self._equations.placed(f, g)
        z = self._solve(placed, None if mean is None else as_array("mean", mean, complex_ok=True))
        if self._spurious is not None:
            z = self._spurious.checked(z, self._throw)
        return (z if self._unreliable is None else nan_where(z, self._unreliable)), placed

    def _solution(self, f: Datum, g: Input, mean: Input, guess: Input) -> AnyArray:
        z, placed = self._solved(f, g, mean)
        return self._equations.solution(z, placed.given)

    @following_inputs
    def solve_nonlinear(
        self,
        f: Callable[[Array], ArrayLike],
        g: Datum | dict[str, Datum] | None = None,
        *,
        guess: ArrayLike = 0.0,
        tolerance: float = 1e-8,
        max_steps: int = 30,
    ) -> Float[Array, " n *components"]:
        if not callable(f):
            raise TypeError("`f` must be a function of u. For a fixed source, call `solve`.")
        if self._nullspace is not None and not self._nullspace.is_pressure:
            raise ValueError(
                "The linear part is a pure Neumann problem, which most sources do not fit. Add a "
                "multiple of u to both `equation` and `f`, and leave `mean` out."
            )
        if np.iscomplexobj(self._elimination.weights):
            raise TypeError("The system is complex. Write its two parts as a real system instead.")
        shape, start = np.shape(self._equations.shown), detached(as_array("guess", guess))
        if start.shape not in ((), shape):
            raise ValueError(f"`guess` has shape {start.shape}, but must be {shape}.")
        problem, first = SourceProblem.of(self, f, g), (start + np.zeros(shape)).ravel()
        options = None, as_array("tolerance", tolerance), as_integer("max_steps", max_steps, 1)
        found = differentiable(problem, solved(continued, problem, first, *options), self._throw)
        u = as_jax(required(found, self._throw).reshape(shape))
        if any(check is not None for check in (self._nullspace, self._spurious, self._unreliable)):
            return u + 0 * self.solve(f(u), g)  # With the checks of a linear solve.
        return u

    def _among_unknowns(self, rows: SparseRows) -> SparseRows:
        """The first rows, on the free entries of z."""
        free, count = on_host(self._free), len(self._free)
        places = updated(np.full(len(self._elimination.places), -1), free, np.arange(count))
        weights, indices = on_host(rows)
        columns = namespace(places, indices).asarray(places)[indices[:count]]
        return SparseRows(weights[:count] * (columns >= 0), columns * (columns >= 0))

    @property
    def unknowns(self) -> Int[Array, " unknowns"]:
        shown, free = on_host((self._equations.shown, self._free))
        numbers = np.arange(shown.size)[::-1]
        places = updated(np.full(len(self._elimination.places), -1), shown.ravel()[::-1], numbers)
        return as_jax(places[free])

    @property
    def matrix(self) -> SparseOperator:
        return SparseOperator(*self._among_unknowns(self._elimination.rows), len(self._free))

    @property
    def mass(self) -> SparseOperator:
        return SparseOperator(*self._among_unknowns(self._equations.mass()), len(self._free))

    @following_inputs
    def eigenpairs(self, count: int = 6, *, shift: complex = 0.0) -> Eigenpairs:
        if is_traced(detached(self), detached(shift)):
            raise TypeError(
                "The system is traced, but `eigenpairs` needs values. Call it outside jit."
            )
        if self._nullspace is not None and self._nullspace.is_pressure:
            raise ValueError("`eigenpairs` needs a unique pressure. Give the flow an rj.Traction.")
        scales, units, free = on_host(
            detached((self._elimination.scales, self._elimination.units, self._free))
        )
        stiffness, mass = (
            SparseRows(
                weights * (scales[: len(free), None] * units[free][columns]), np.asarray(columns)
            )
            for weights, columns in map(
                self._among_unknowns, (self._elimination.rows, self._equations.mass())
            )
        )
        count = as_integer("count", count, 1, int(np.any(detached(mass.weights), axis=1).sum()) - 2)
        target = as_array("shift", detached(shift), complex_ok=True)
        values, modes = nearest_eigenpairs(stiffness, mass, count, target)
        xp, blank = namespace(modes), np.zeros((len(units), count), modes.dtype)
        whole = updated(blank, free, modes * units[free, None])
        vectors = xp.stack([self._equations.solution(mode) for mode in whole.T], axis=-1)
        flat = vectors.reshape(-1, count)
        return Eigenpairs(values, vectors / flat[abs(flat).argmax(axis=0), np.arange(count)])

    def _weak_form(self, name: str) -> GalerkinEquations:
        if not isinstance(self._equations, GalerkinEquations):
            raise ValueError(
                f"`{name}` needs the weak form, but this system was assembled by collocation. Pass "
                "scheme=rj.Galerkin()."
            )
        return self._equations

    @following_inputs
    def energy(self, f: Datum, g: Datum | dict[str, Datum] | None = None) -> Scalar:
        equations, z = self._weak_form("energy"), self._solved(f, g)[0]
        rows = self._among_unknowns(detached(self._elimination.rows))
        energy = raise_if(
            equations.energy(z, f, g).real,
            np.iscomplexobj(z) | _is_asymmetric(rows),
            "`energy` needs a real, symmetric problem, and this is none: convection, a coefficient "
            "outside rj.Diffusion or an oblique condition spoil that. Use rj.estimate_error.",
            throw=self._throw,
        )
        return as_jax(energy)

    def _reaction(self, u: Input, part: Input, g: Input) -> AnyArray:
        return self._weak_form("reaction").reaction(self._elimination, u, part, g)

    def _stress(self, u: Input, g: Input, region: str | None) -> AnyArray:
        return self._weak_form("stress").stress(self._elimination, u, g, region)
