"""An assembled boundary-value problem, which solves for new data with the same factors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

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
from .solvers.newton import fixed_point
from .solvers.nullspace import NullspaceConstraint
from .terms.data import Datum

# A source beyond this belongs to a step of Newton's that went too far.
_HUGE = 1e100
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


class System(eqx.Module):
    """A discretised boundary-value problem with its factors, from `rj.assemble`. A pytree."""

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

    def _in_jax(self) -> "System":
        if not is_eager(self):
            return self
        return jax.tree.map(lambda x: as_jax(x) if eqx.is_array(x) else x, self)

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

    @following_inputs
    def solve(
        self,
        f: Datum,
        g: Datum | dict[str, Datum] | None = None,
        *,
        mean: ArrayLike | None = None,
    ) -> Inexact[Array, " n *components"]:
        """The solution at all nodes for the source `f`.

        Args:
            f: a number, an array over all nodes, or a function of points.
            g: new boundary data in the same form, for all parts or by part name. Other parts keep
                the data of their conditions.
            mean: a new mean, for a pure Neumann problem.
        """
        z, placed = self._solved(f, g, mean)
        return as_jax(self._equations.solution(z, placed.given))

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
        """The solution of `equation` u = f(u), by Newton's method with these factors.

        Args:
            f: a JAX function from u at all nodes to the source there. It may apply operators to u.
            g: new boundary data, as in `solve`.
            guess: where to start. It chooses among several solutions.
            tolerance: for the norm of u − solve(f(u)), over that of u.

        It raises if it does not converge. Derivatives, in all that `f` closes over too, follow the
        implicit rule.

        Example:
            system = rj.assemble(node_set, -rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(0))
            u = system.solve_nonlinear(lambda u: 1.5 * jnp.exp(u))
        """
        if not callable(f):
            raise TypeError("`f` must be a function of u. For a fixed source, call `solve`.")
        if self._nullspace is not None and not self._nullspace.is_pressure:
            raise ValueError(
                "The linear part is a pure Neumann problem, which most sources do not fit. Add a "
                "multiple of u to both `equation` and `f`, and leave `mean` out."
            )
        if np.iscomplexobj(self._elimination.weights):
            raise TypeError("The system is complex. Write its two parts as a real system instead.")
        scales = detached(jnp.asarray(self._elimination.units)[self._equations.shown])
        start = as_array("guess", guess)
        if start.shape not in ((), scales.shape):
            raise ValueError(f"`guess` has shape {start.shape}, but must be {scales.shape}.")

        def step(u: Array) -> Array:
            source = jnp.asarray(f(u * scales), float)
            usable = abs(source) < _HUGE
            placed = self._equations.placed(jnp.where(usable, source, 0), g)
            refused = self._equations.placed(1.0 * ~usable, 0.0).sizes[0] > 0
            solution = self._equations.solution(self._solve(placed, checked=False), placed.given)
            return solution / scales + jnp.where(refused, jnp.nan, 0)

        first = jnp.broadcast_to(detached(start), scales.shape) / scales
        steps = as_integer("max_steps", max_steps, 1)
        u = fixed_point(step, first, tolerance, steps, self._throw) * scales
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
        """For each row and column of `matrix` and `mass`, its place in the flattened solution.

        It is −1 for a value that the solution does not show, such as a ghost's.
        """
        shown, free = on_host((self._equations.shown, self._free))
        numbers = np.arange(shown.size)[::-1]
        places = updated(np.full(len(self._elimination.places), -1), shown.ravel()[::-1], numbers)
        return as_jax(places[free])

    @property
    def matrix(self) -> SparseOperator:
        """K, for which K u = M f among the `unknowns` if all boundary data are 0."""
        return SparseOperator(*self._among_unknowns(self._elimination.rows), len(self._free))

    @property
    def mass(self) -> SparseOperator:
        """M, as for `matrix`. Both have `@` and `to_scipy()`."""
        return SparseOperator(*self._among_unknowns(self._equations.mass()), len(self._free))

    @following_inputs
    def eigenpairs(self, count: int = 6, *, shift: complex = 0.0) -> Eigenpairs:
        """The `count` solutions of `equation` u = λ u with λ nearest to `shift`, for g = 0.

        They are real if the problem is, and all λ are to three digits. Runs on the host, outside
        `jit`, and has first derivatives in all that the system depends on.
        """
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
        """½ a(u, u) − ∫ f u − ∮ g u for the solution u of a symmetric problem, with a(u, u) ≥ 0.

        It exceeds the exact solution's energy by half the squared error in the energy norm, so it
        is a loss for `rj.optimize_shape` that needs no exact solution.

        Example:
            system = rj.assemble(node_set, -rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(0))
            torsional_rigidity = -2 * system.energy(1)
        """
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

    @following_inputs
    def reaction(
        self, u: ArrayLike, part: str | list[str], g: Datum | dict[str, Datum] | None = None
    ) -> Inexact[Array, " *components"]:
        """∮ flux·n over a part, for a solution `u` of source − div flux = f, with n outwards.

        The flux is σ for a solid or a flow, a ∇u for −rj.Diffusion(a), and −a ∇u for
        rj.Diffusion(a). Over all parts it balances the load: Σ reactions + ∫ f = ∫ source.

        Args:
            part: a name, or a list of them.
            g: the boundary data that `solve` got, if any.

        Example:
            system = rj.assemble(node_set, -rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(0))
            through_left = system.reaction(system.solve(1), "left")
        """
        return as_jax(self._weak_form("reaction").reaction(self._elimination, u, part, g))

    @following_inputs
    def stress(
        self, u: ArrayLike, g: Datum | dict[str, Datum] | None = None, *, region: str | None = None
    ) -> Float[Array, "n dim dim"]:
        """σ at the nodes, as from the solid's or flow's `stress`, but with the system's own
        pressure. That keeps it accurate for a solid that is nearly incompressible."""
        return as_jax(self._weak_form("stress").stress(self._elimination, u, g, region))
