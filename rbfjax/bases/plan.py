"""The static plan of a solve: which expansions to try, and to what degree."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..expansions.chebyshev import log_scales, polar_indices
from ..geometry.unisolvence import generic_degree, polynomial_count
from ..kernels.base import Kernel
from ..kernels.bessel import Bessel
from ..kernels.smooth import Gaussian, Quadric
from ..numerics.arrays import EPSILON, Input, is_traced
from ..numerics.inputs import as_integer
from ..operators.base import Derivative
from ..operators.surface import SurfaceDerivative
from .bessel import EXTRA_DEGREES, BesselExpansion
from .cap import CapExpansion
from .expansion import Expansion
from .gaussian import ChebyshevExpansion, TaylorExpansion
from .harmonic import HarmonicExpansion
from .hermite import HermiteExpansion
from .methods import Direct, Expanded, Method, PolarChebyshev, SphericalHarmonics
from .report import Choice, Fault, Report

MAX_ADDED_DEGREE = 12
# Monomials serve up to this degree, polar-Chebyshev functions above it.
_MONOMIAL_DEGREE = 14
# The expansion for non-unisolvent nodes is raised unasked to at most this many terms.
_MOST_TERMS = 8000
# Larger sets of nodes skip the pivoted attempt unless they may need it.
LARGE = 200


@dataclasses.dataclass(frozen=True)
class Attempt:
    family: type[Expansion]
    degree: int
    pivoted: bool = False


@dataclasses.dataclass(frozen=True)
class Plan:
    """The degree of the added polynomials, and the bases to try besides the direct one."""

    added: int
    quick: Attempt | None = None
    careful: Attempt | None = None
    # Whether the careful attempt's degree could be higher.
    extensible: bool = False

    @property
    def choices(self) -> list[Choice]:
        attempts = {Choice.DIRECT: True, Choice.QUICK: self.quick, Choice.CAREFUL: self.careful}
        return [choice for choice, planned in attempts.items() if planned]


@cache
def truncation_degree(dim: int, top: int, eps: float = 0.1) -> int:
    """The degree beyond which every scale d is below rounding, next to those up to `top`.

    This is the rule of Fornberg, Larsson and Flyer (2011). The closed-form tail carries what it
    leaves out at a larger ε, so that shapes need not depend on ε.
    """
    j = polar_indices(dim, top + 12)[0]
    logs = log_scales(dim, top + 12) + 2 * j * np.log(eps)
    return int(j[logs >= logs[j <= top].min() + np.log(EPSILON)].max())


def on_sphere(method: Method, derivatives: list[Derivative]) -> bool:
    """Whether the problem is posed on the unit sphere."""
    surface = [isinstance(d, SurfaceDerivative) for d in derivatives if d.order]
    if (isinstance(method, SphericalHarmonics) or any(surface)) and not all(surface):
        raise ValueError(
            "`op` holds a Cartesian derivative, but the problem is posed on the sphere. Use "
            "rj.SurfaceGradient or rj.LaplaceBeltrami, or solve in space with method=rj.Direct()."
        )
    return isinstance(method, SphericalHarmonics) or any(surface)


@dataclasses.dataclass(frozen=True)
class Planner:
    """Plans for n nodes, given the degree of expansion that they are known to need, if any."""

    method: Method
    kernel: Kernel
    degree: Input
    n: int
    dim: int
    sphere: bool
    hermite: int = 0

    def __post_init__(self) -> None:
        method, kernel = self.method, self.kernel
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` is {method!r}. Pass None, rj.Taylor(), rj.PolarChebyshev(), "
                "rj.SphericalHarmonics() or rj.Direct()."
            )
        if self.sphere and self.dim != 3:
            raise ValueError(f"`nodes` is {self.dim}-D. On the sphere pass (n, 3) unit vectors.")
        if isinstance(method, Expanded) and not (
            isinstance(kernel, Gaussian | Quadric) and isinstance(method, SphericalHarmonics)
            if self.sphere
            else isinstance(kernel, Gaussian)
        ):
            raise ValueError(
                f"`method` is {method}, which does not apply to {type(kernel).__name__} "
                f"{'on the sphere' if self.sphere else 'in space'}. Leave `method` out."
            )
        count = (self.added + 1) ** 2 if self.sphere else polynomial_count(self.dim, self.added)
        if self.n < count:
            raise ValueError(
                f"Too few nodes: polynomials of `degree` {self.added} need {count}, but there are "
                f"{self.n}. Use more nodes or a lower degree."
            )

    @property
    def added(self) -> int:
        if self.degree is None:
            return self.kernel.least_degree
        return as_integer("degree", self.degree, -1, MAX_ADDED_DEGREE)

    @property
    def pivots(self) -> bool:
        """Whether the plan depends on the degree that the nodes need."""
        kernels = Gaussian | Quadric if self.sphere else Gaussian
        return isinstance(self.kernel, kernels) and not isinstance(self.method, Direct)

    def _with_careful(self, quick: Attempt, family: type[Expansion], top: int, wanted: int) -> Plan:
        highest = max(generic_degree(self.dim, _MOST_TERMS), top) if self.dim > 1 else top + 9
        degree = min(max(wanted, top + 2), highest)
        if isinstance(self.method, Expanded) and self.method.max_degree is not None:
            degree = max(self.method.max_degree, top)
        return Plan(
            self.added, quick, Attempt(family, degree, True), degree < highest and self.dim > 1
        )

    def _in_space(self, needed: int | None) -> Plan:
        dim, n, top = self.dim, self.n, generic_degree(self.dim, self.n)
        chebyshev = isinstance(self.method, PolarChebyshev)
        quick = Attempt(TaylorExpansion, top)
        if chebyshev or (self.method is None and top > _MONOMIAL_DEGREE and dim <= 3):
            quick = Attempt(ChebyshevExpansion, truncation_degree(dim, top))
        if dim > 1 and n > LARGE and needed is not None and needed <= top + 1:
            # Chebyshev series cancel when εR exceeds about 2, where monomials do not.
            return Plan(
                self.added, quick, None if self.method else Attempt(TaylorExpansion, top + 2)
            )
        on_grid = math.ceil(dim * (n ** (1 / dim) - 1) - 1e-9)
        # Unknown nodes get room for stretched grids.
        wanted = on_grid + (7 if dim == 2 else 2) if needed is None else max(needed, on_grid)
        family = ChebyshevExpansion if chebyshev else TaylorExpansion
        return self._with_careful(quick, family, top, wanted + 1)

    def _on_sphere(self, needed: int | None) -> Plan:
        top = math.isqrt(self.n - 1)
        quick = Attempt(HarmonicExpansion, top)
        if self.added >= 0 or self.n > LARGE:
            return Plan(self.added, quick)
        # On a cap pivoting prefers the polynomials of the tangent plane.
        wanted = max(generic_degree(2, self.n) + 3, needed or 0)
        return self._with_careful(quick, CapExpansion, top, wanted)

    def __call__(self, needed: int | None) -> Plan:
        if self.hermite:
            if not self.pivots or self.added >= 0:
                return Plan(self.added)
            top = generic_degree(self.dim, self.n)
            return Plan(
                -1, Attempt(HermiteExpansion, top + 1), Attempt(HermiteExpansion, top + 6, True)
            )
        if self.pivots:
            return self._on_sphere(needed) if self.sphere else self._in_space(needed)
        if isinstance(self.kernel, Bessel) and (self.method, self.dim, self.added) == (None, 2, -1):
            top = self.n // 2 if self.kernel.d == 2 else generic_degree(2, self.n)
            if top + EXTRA_DEGREES <= 80:
                return Plan(-1, Attempt(BesselExpansion, top + EXTRA_DEGREES))
        return Plan(self.added)

    def run(
        self, needed: int | None, solve: Callable[[Plan], tuple[Any, Report]]
    ) -> tuple[Any, Report, Plan]:
        """Solve, and again at a higher degree for as long as a concrete report asks for one."""
        plan = self(needed)
        result, report = solve(plan)
        while plan.careful and not is_traced(report) and (report.fault == Fault.DEGREE).any():
            higher = self(2 * plan.careful.degree)
            if higher == plan:
                break
            plan = higher
            result, report = solve(plan)
        return result, report, plan
