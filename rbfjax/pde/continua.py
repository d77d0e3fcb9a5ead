"""Elastic solids and flows: equations with a term −div σ."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..domains.nodeset import NodeSet
from ..kernels.base import Kernel
from ..runtime.alarms import raise_if
from ..runtime.arrays import AnyArray, ArrayLike, detached, is_traced
from ..runtime.placement import following_inputs
from .schemes.galerkin.stress import stress_of_solution
from .terms.continuum import NEARLY_INCOMPRESSIBLE, Continuum, Evaluate
from .terms.data import Datum
from .terms.physics import Stress


class Lame(NamedTuple):
    """σ = λ div u I + μ (∇u + ∇uᵀ)."""

    lam: Any
    mu: Any


def _positive(name: str, values: Any, throw: bool) -> AnyArray:
    message = f"`{name}` must be positive. Correct it, between the nodes too."
    return raise_if(values, ~(detached(values).real > 0).all(), message, throw=throw)


class _Material(Continuum):
    @following_inputs
    def stress(
        self,
        node_set: NodeSet,
        u: ArrayLike,
        kernel: Kernel,
        *,
        size: int | None = None,
        degree: int | None = None,
        positions: ArrayLike | None = None,
        region: str | None = None,
    ) -> Float[Array, "n dim dim"]:
        """σ at the nodes, for a solution `u`. The options are those of `solve_bvp`.

        A node on an interface has the stress of one side: that of `region`, if it lies there.
        """
        return stress_of_solution(self, node_set, u, kernel, size, degree, positions, region)


@dataclasses.dataclass(frozen=True, repr=False)
class Elasticity(_Material):
    """The term −div σ(u) of an isotropic solid, for the displacement u of shape (n, dim).

    Young's modulus and Poisson's ratio are data like any other. In 2-D the solid is in plane
    strain, or with `plane_stress` a thin plate. The conditions are `Dirichlet`, `Traction`,
    `Pressure` and `Sliding`.

    Example:
        solid = rj.Elasticity(young=1.0, poisson=0.3, plane_stress=True)
        sides = {"left": rj.Dirichlet(0), "right": rj.Traction((1, 0)), "rest": rj.Traction(0)}
        displacement = rj.solve_bvp(node_set, solid, 0, sides, rj.Gaussian(0))
        stress = solid.stress(node_set, displacement, rj.Gaussian(0))
    """

    young: Datum
    poisson: Datum
    plane_stress: bool = dataclasses.field(default=False, kw_only=True)

    def materials(self) -> dict[str, Datum]:
        return {"young": self.young, "poisson": self.poisson}

    def needs_pressure(self, evaluate: Sequence[Evaluate], dim: int) -> bool:
        """A thin plate or a rod can change its thickness, and a traced ratio may have any value."""
        if self.plane_stress or dim == 1:
            return False
        ratios = detached([each("poisson", self.poisson) for each in evaluate])
        return is_traced(ratios) or any(np.max(nu.real) > NEARLY_INCOMPRESSIBLE for nu in ratios)

    def at_points(
        self,
        factor: AnyArray,
        evaluate: Evaluate,
        dim: int,
        with_pressure: bool,
        throw: bool = True,
    ) -> Stress:
        """The pressure is −K div u, with the bulk modulus K = λ + 2μ / dim."""
        lam, mu = self._lame(evaluate, dim, throw)
        if not with_pressure:
            return Stress(factor, lam, mu, None)
        return Stress(factor, -2 * mu / dim, mu, 1 / (lam + 2 * mu / dim))

    def _lame(self, evaluate: Evaluate, dim: int, throw: bool) -> Lame:
        if self.plane_stress and dim != 2:
            raise ValueError(f"`plane_stress` is for 2-D, not {dim}-D. Leave it out.")
        nu = evaluate("poisson", self.poisson)
        known, room = detached(nu).real, 1 - nu if self.plane_stress else 1 - 2 * nu
        nu = raise_if(
            nu,
            ~((known > -1) & (known <= 0.5) & (detached(room).real > 0)).all(),
            "`poisson` must lie between −1 and 0.5. For an incompressible solid use rj.Stokes, "
            "with the shear modulus as `viscosity`.",
            throw=throw,
        )
        mu = _positive("young", evaluate("young", self.young), throw) / (2 * (1 + nu))
        return Lame(2 * mu * nu / room, mu)


@dataclasses.dataclass(frozen=True, repr=False)
class Stokes(_Material):
    """The term −div σ with σ = viscosity (∇u + ∇uᵀ) − p I, and the constraint div u = 0.

    The solution has the columns of the velocity u and then the pressure p. The source and the
    conditions, those of `Elasticity`, have only the velocity's. In a closed domain p has the
    `mean` 0, unless another is given.

    Example:
        walls = {"left": rj.Dirichlet((0, 1)), "right": rj.Dirichlet(0), "rest": rj.Traction(0)}
        vx, vy, p = rj.solve_bvp(node_set, rj.Stokes(1.0), 0, walls, rj.Gaussian(0)).T
    """

    viscosity: Datum

    def materials(self) -> dict[str, Datum]:
        return {"viscosity": self.viscosity}

    def needs_pressure(self, evaluate: Sequence[Evaluate], dim: int) -> bool:
        return True

    def at_points(
        self,
        factor: AnyArray,
        evaluate: Evaluate,
        dim: int,
        with_pressure: bool,
        throw: bool = True,
    ) -> Stress:
        mu = _positive("viscosity", evaluate("viscosity", self.viscosity), throw)
        return Stress(factor, 0 * factor, mu, 0 * factor)

    def components(self, dim: int) -> int:
        return dim + 1


@dataclasses.dataclass(frozen=True, repr=False)
class NavierStokes(Stokes):
    """`Stokes` with inertia: (u·∇) u − div σ and div u = 0, for a density of 1.

    `rj.Neumann(0)` is the free outflow, viscosity ∂u/∂n = p n. As the first entry of a matrix of
    terms it couples with further fields, whose columns follow the pressure's.

    Example:
        walls = {"left": rj.Dirichlet((0, 1)), "right": rj.Dirichlet(0), "rest": rj.Dirichlet(0)}
        vx, vy, p = rj.solve_bvp(node_set, rj.NavierStokes(0.02), 0, walls, rj.Gaussian(0)).T
    """

    has_inertia = True
