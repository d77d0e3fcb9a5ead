"""What users see of an assembled boundary-value problem."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, Float, Inexact, Int

from ..runtime.arrays import AnyArray, ArrayLike, Input, Scalar, as_jax
from ..runtime.devices import is_eager
from ..runtime.placement import following_inputs
from ..stencils.sparse import SparseOperator
from .solvers.eigenpairs import Eigenpairs
from .terms.data import Datum


def _needs_linear(name: str) -> ValueError:
    return ValueError(
        f"`{name}` is for a linear equation, but this one has rj.Divergence, rj.Pointwise or "
        "rj.NavierStokes. Use `solve`, or assemble the linear terms by themselves."
    )


class System(eqx.Module):
    """A discretised boundary-value problem, from `rj.assemble`. A pytree.

    A linear one holds its factors. A nonlinear one has `solve`, `reaction` and `stress` alone.
    """

    # So that its methods are hashable, as `jax.jit` asks.
    __hash__ = object.__hash__

    def _in_jax(self) -> "System":
        if not is_eager(self):
            return self
        return jax.tree.map(lambda x: as_jax(x) if eqx.is_array(x) else x, self)

    def _keeping_factors(self) -> "System":
        return self

    @abc.abstractmethod
    def _solution(self, f: Datum, g: Input, mean: Input, guess: Input) -> AnyArray: ...

    @abc.abstractmethod
    def _reaction(self, u: Input, part: Input, g: Input) -> AnyArray: ...

    @abc.abstractmethod
    def _stress(self, u: Input, g: Input, region: str | None) -> AnyArray: ...

    @following_inputs
    def solve(
        self,
        f: Datum,
        g: Datum | dict[str, Datum] | None = None,
        *,
        mean: ArrayLike | None = None,
        guess: Datum | None = None,
    ) -> Inexact[Array, " n *components"]:
        """The solution at all nodes for the source `f`.

        Args:
            f: a number, an array over all nodes, or a function of points.
            g: new boundary data in the same form, for all parts or by part name. Other parts keep
                the data of their conditions.
            mean: a new mean, for a pure Neumann problem.
            guess: as in `rj.solve_bvp`.
        """
        return as_jax(self._solution(f, g, mean, guess))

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
        return as_jax(self._reaction(u, part, g))

    @following_inputs
    def stress(
        self, u: ArrayLike, g: Datum | dict[str, Datum] | None = None, *, region: str | None = None
    ) -> Float[Array, "n dim dim"]:
        """σ at the nodes, as from the solid's or flow's `stress`, but with the system's own
        pressure. That keeps it accurate for a solid that is nearly incompressible."""
        return as_jax(self._stress(u, g, region))

    def solve_nonlinear(
        self,
        f: Callable[[Array], ArrayLike],
        g: Datum | dict[str, Datum] | None = None,
        *,
        guess: ArrayLike = 0.0,
        tolerance: float = 1e-8,
        max_steps: int = 30,
    ) -> Float[Array, " n *components"]:
        """The solution of `equation` u = f(u), for a linear `equation` in any scheme.

        Args:
            f: a JAX function from u at all nodes to the source there. It may apply operators to u.
            g: new boundary data, as in `solve`.
            guess: where to start. It chooses among several solutions.
            tolerance: for the error of u, next to its largest value.
            max_steps: those of Newton's method, for each stride of a continuation.

        It works as `solve` does for `rj.Pointwise`, which is quicker for an `f` that differentiates
        u. Derivatives reach all that `f` closes over.

        Example:
            system = rj.assemble(node_set, -rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(0))
            u = system.solve_nonlinear(lambda u: 1.5 * jnp.exp(u))
        """
        raise _needs_linear("solve_nonlinear")

    @property
    def unknowns(self) -> Int[Array, " unknowns"]:
        """For each row and column of `matrix` and `mass`, its place in the flattened solution.

        It is −1 for a value that the solution does not show, such as a ghost's.
        """
        raise _needs_linear("unknowns")

    @property
    def matrix(self) -> SparseOperator:
        """K, for which K u = M f among the `unknowns` if all boundary data are 0."""
        raise _needs_linear("matrix")

    @property
    def mass(self) -> SparseOperator:
        """M, as for `matrix`. Both have `@` and `to_scipy()`."""
        raise _needs_linear("mass")

    def eigenpairs(self, count: int = 6, *, shift: complex = 0.0) -> Eigenpairs:
        """The `count` solutions of `equation` u = λ u with λ nearest to `shift`, for g = 0.

        They are real if the problem is, and all λ are to three digits. Runs on the host, outside
        `jit`, and has first derivatives in all that the system depends on.
        """
        raise _needs_linear("eigenpairs")

    def energy(self, f: Datum, g: Datum | dict[str, Datum] | None = None) -> Scalar:
        """½ a(u, u) − ∫ f u − ∮ g u for the solution u of a symmetric problem, with a(u, u) ≥ 0.

        It exceeds the exact solution's energy by half the squared error in the energy norm, so it
        is a loss for `rj.optimize_shape` that needs no exact solution.

        Example:
            system = rj.assemble(node_set, -rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(0))
            torsional_rigidity = -2 * system.energy(1)
        """
        raise _needs_linear("energy")
