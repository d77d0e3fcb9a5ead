"""The static plan of a solve: which paths to try, and to what degree of expansion."""

import dataclasses
import math
from functools import cache

import numpy as np

from ..expansions.chebyshev import log_scales, polar_indices
from ..geometry.unisolvence import generic_degree, grid_degree, polynomial_count, usual_degree
from ..kernels.base import Kernel
from ..kernels.bessel import Bessel
from ..kernels.fields import Constraint
from ..kernels.smooth import Gaussian, Quadric
from ..operators.base import Derivative
from ..operators.surface import SurfaceDerivative
from ..runtime.arrays import EPSILON, is_traced
from ..runtime.inputs import as_integer
from .features.bessel import EXTRA_DEGREES, BesselExpansion
from .features.cap import CapExpansion
from .features.expansion import Expansion
from .features.gaussian import ChebyshevExpansion, TaylorExpansion
from .features.harmonic import HarmonicExpansion
from .features.hermite import HermiteExpansion
from .methods import Direct, Expanded, Method, PolarChebyshev, Scattered, SphericalHarmonics
from .paths import (
    DirectPath,
    EchelonPath,
    ExpandedPath,
    Path,
    PivotedPath,
    SaddlePath,
    SplitPath,
)
from .report import Report
from .systems.split import columns_for, split_for

# Added polynomials are monomials, which are too nearly dependent beyond this degree.
MAX_ADDED_DEGREE = 12
# Monomials serve up to this degree, polar-Chebyshev functions above it.
_MONOMIAL_DEGREE = 14
# Above this εR the kernel matrix is tried before the saddle-point system, being half its size.
_SADDLE_EPS_RADIUS = 3.0
# The kernel matrix is not tried where flatness alone costs it this factor, and the split not beyond
# so many times the kernel's own scale.
_DIRECT_LOSS, _SPLIT_EPS_RADIUS = 1e6, 2.7
# Above three dimensions, an expansion is left out if it would have more entries at the nodes.
_MOST_ENTRIES = 1 << 26
# Degrees of the tail that the saddle-point system keeps as factors. 3-D stencils need but one.
_LEADING_DEGREES = 3
# The expansion for non-unisolvent nodes is raised unasked to at most this many terms.
_MOST_TERMS = 8000
# A Bessel expansion of a higher degree has too many terms to be worth trying.
_MOST_BESSEL_DEGREE = 80
# Larger sets of nodes skip the pivoted attempt unless they may need it.
LARGE = 200
# Estimates are random draws, and where two are within this factor Chebyshev functions are better.
_MONOMIAL_HANDICAP = 10


@dataclasses.dataclass(frozen=True)
class Plan:
    """The paths to try, in order. A report's `choice` is a place among them."""

    paths: tuple[Path, ...]
    # Whether the pivoted path was left out, so that a row that needs it is at fault.
    refuses_lattices: bool = False

    @property
    def added(self) -> int:
        return self.paths[0].added

    @property
    def pivoted(self) -> PivotedPath | None:
        return next((path for path in self.paths if isinstance(path, PivotedPath)), None)

    @property
    def decimals(self) -> bool:
        return self.pivoted is not None and self.pivoted.for_stencils

    def without_pivoting(self) -> "Plan":
        return Plan(tuple(path for path in self.paths if not isinstance(path, PivotedPath)))

    def without_retries(self) -> "Plan":
        """For one program, which holds every path whether or not a row will want it."""
        first = tuple(p for p in self.paths if not (isinstance(p, PivotedPath) and p.retry))
        return dataclasses.replace(self, paths=first)

    def taken(self, report: Report) -> tuple[tuple[int, Path], ...]:
        """Each path that a row may have taken, with its place. No other need be compiled."""
        if is_traced(report):
            return tuple(enumerate(self.without_retries().paths))
        return tuple((int(place), self.paths[place]) for place in np.unique(report.choice))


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
    """Plans for n nodes, given the degree of expansion that they are known to need, if any.

    `explicit` asks for a basis, as fits and composite operators need, and no saddle-point system.
    The plans of a `fit` decide the shapes of its leaves, which Equinox's files depend on.
    """

    method: Method
    kernel: Kernel
    degree: int | None
    n: int
    dim: int
    sphere: bool
    hermite: int = 0
    explicit: bool = False
    slopes: bool = False
    fit: bool = False
    # Set by `Scattered`, which is otherwise the default method.
    scattered: bool = False
    smooths: bool = False
    constraint: Constraint | None = None

    def __post_init__(self) -> None:
        if isinstance(self.method, Scattered):
            vars(self).update(method=None, scattered=True)
        method, kernel = self.method, self.kernel
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` is {method!r}. Pass None, rj.Scattered(), rj.Taylor(), "
                "rj.PolarChebyshev(), rj.SphericalHarmonics() or rj.Direct()."
            )
        if self.sphere and self.dim != 3:
            raise ValueError(f"`nodes` is {self.dim}-D. On the sphere pass (n, 3) unit vectors.")
        if self.dim > 3 and isinstance(method, PolarChebyshev):
            raise ValueError(f"`method` is {method}, which ends at 3-D. Leave `method` out.")
        if isinstance(method, Expanded) and not (
            isinstance(kernel, Gaussian | Quadric) and isinstance(method, SphericalHarmonics)
            if self.sphere
            else isinstance(kernel, Gaussian)
        ):
            raise ValueError(
                f"`method` is {method}, which does not apply to {type(kernel).__name__} "
                f"{'on the sphere' if self.sphere else 'in space'}. Leave `method` out."
            )
        if isinstance(method, Expanded) and (self.smooths or self.constraint):
            raise ValueError(
                f"`method` is {method}, which does not work with `smoothing` or with a field's "
                "kernel. Leave `method` out."
            )
        count = (self.added + 1) ** 2 if self.sphere else polynomial_count(self.dim, self.added)
        if self.n < count:
            raise ValueError(
                f"Too few nodes: polynomials of `degree` {self.added} need {count}, but there are "
                f"{self.n}. Use more nodes or a lower degree."
            )

    @property
    def added(self) -> int:
        if self.degree is None:  # A field's polynomials are derivatives of the kernel's.
            return max(self.kernel.least_degree - bool(self.constraint), -1)
        return as_integer("degree", self.degree, -1, MAX_ADDED_DEGREE)

    @property
    def pivots(self) -> bool:
        """Whether the plan depends on the degree that the nodes need."""
        kernels = Gaussian | Quadric if self.sphere else Gaussian
        return isinstance(self.kernel, kernels) and self._is_plain and self.method != Direct()

    @property
    def _is_plain(self) -> bool:
        """Whether the fit interpolates scalar values. Any other has only the split."""
        return not (self.slopes or self.smooths or self.constraint)

    @property
    def is_wide(self) -> bool:
        """Whether there are so many dimensions that an expansion is dear, and rarely needed."""
        terms = polynomial_count(self.dim, generic_degree(self.dim, self.n) + 2)
        return self.method is None and self.dim > 3 and (self.n > LARGE or terms > _MOST_TERMS)

    @property
    def pivoting_is_affordable(self) -> bool:
        top = generic_degree(self.dim, self.n)
        return self._affordable(self._pivoted(TaylorExpansion, top, 0))

    @property
    def direct(self) -> Plan:
        return Plan((DirectPath(self.added, explicit=self.explicit),))

    def _after_direct(self, first: ExpandedPath, *others: ExpandedPath) -> Plan:
        flat_below = (
            _SADDLE_EPS_RADIUS if isinstance(first, SaddlePath) else first.family.flat_below
        )
        paths = [path for path in (first, *others) if self.dim <= 3 or self._affordable(path)]
        direct_first = self.is_wide or first not in paths
        direct = DirectPath(self.added, -np.inf if direct_first else flat_below, self.explicit)
        return Plan((direct, *paths))

    def _affordable(self, path: ExpandedPath) -> bool:
        """Pivoting holds the terms' gradients too."""
        copies = self.dim if isinstance(path, PivotedPath) else 1
        return (
            copies * max(self.n, LARGE) * polynomial_count(self.dim, path.degree) <= _MOST_ENTRIES
        )

    def _pivoted(self, family: type[Expansion], top: int, wanted: int) -> PivotedPath:
        highest = max(generic_degree(self.dim, _MOST_TERMS), top) if self.dim > 1 else top + 9
        degree = min(max(wanted, top + 2), highest)
        if isinstance(self.method, Expanded) and self.method.max_degree is not None:
            degree = max(self.method.max_degree, top)
        # In 1-D this path has divided differences, which are better on any nodes.
        in_space = self.dim > 1 and not (self.fit or self.sphere)
        return PivotedPath(
            self.added,
            family,
            degree,
            extensible=degree < highest and self.dim > 1,
            for_stencils=in_space,
            skips_scattered=in_space and top <= _MONOMIAL_DEGREE,
        )

    def _in_space(self, needed: int | None) -> Plan:
        added, dim, n, top = self.added, self.dim, self.n, generic_degree(self.dim, self.n)
        chebyshev = isinstance(self.method, PolarChebyshev)
        if chebyshev or (self.method is None and top > _MONOMIAL_DEGREE and dim <= 3):
            first = EchelonPath(added, ChebyshevExpansion, truncation_degree(dim, top))
        elif self.explicit or n > LARGE:
            first = EchelonPath(added, TaylorExpansion, top)
        else:
            first = SaddlePath(added, TaylorExpansion, top + (_LEADING_DEGREES if dim < 3 else 1))
        if dim > 1 and n > LARGE and needed is not None and needed <= top + 1:
            # The series of Chebyshev functions cancel when εR exceeds about 2.
            monomials = EchelonPath(added, TaylorExpansion, top + 2, _MONOMIAL_HANDICAP)
            return (
                self._after_direct(first) if self.method else self._after_direct(first, monomials)
            )
        wanted = usual_degree(dim, n) if needed is None else max(needed, grid_degree(dim, n))
        family = ChebyshevExpansion if chebyshev else TaylorExpansion
        return self._after_direct(first, self._pivoted(family, top, wanted + 1))

    def _on_sphere(self, needed: int | None) -> Plan:
        top = math.isqrt(self.n - 1)
        harmonics = EchelonPath(self.added, HarmonicExpansion, top)
        if self.added >= 0 or self.n > LARGE:
            return self._after_direct(harmonics)
        # On a cap pivoting prefers the polynomials of the tangent plane.
        wanted = max(generic_degree(2, self.n) + 3, needed or 0)
        return self._after_direct(harmonics, self._pivoted(CapExpansion, top, wanted))

    def _split(self) -> Plan:
        if self.method is not None or self.sphere or self.dim > 3:
            return self.direct
        columns = columns_for(self.n, self.dim, self.smooths)
        if (
            split := split_for(self.kernel, self.dim, columns, self.added, self.constraint)
        ) is None:
            return self.direct
        # At this εR the widest pairs of nodes reach the kernel's own scale. Below it the condition
        # number of the kernel matrix grows like (εR)^(−2P).
        unit = math.sqrt(split.scale) / 2
        flat_below = unit * min(_DIRECT_LOSS ** (-1 / (2 * split.degree)), 0.5)
        direct = DirectPath(self.added, -np.inf if self.smooths else flat_below, self.explicit)
        return Plan((direct, SplitPath(self.added, split.degree, _SPLIT_EPS_RADIUS * unit)))

    def __call__(self, needed: int | None) -> Plan:
        """The plan ends with retries of the pivoted path, each at twice the degree."""
        plan = self._first_tries(needed)
        last = plan.pivoted
        if self.scattered and last and last.for_stencils:
            return Plan(plan.without_pivoting().paths, refuses_lattices=True)
        while last and last.extensible:
            higher = self._first_tries(2 * last.degree).pivoted
            if higher is None or higher.degree <= last.degree:
                break
            last = dataclasses.replace(higher, retry=True, skips_scattered=False)
            plan = Plan((*plan.paths, last))
        return plan

    def _first_tries(self, needed: int | None) -> Plan:
        if self.hermite:
            if not self.pivots or self.added >= 0:
                return self.direct
            top = generic_degree(self.dim, self.n)
            return self._after_direct(
                EchelonPath(-1, HermiteExpansion, top + 1),
                PivotedPath(-1, HermiteExpansion, top + 6),
            )
        if self.pivots:
            return self._on_sphere(needed) if self.sphere else self._in_space(needed)
        plain = self.method is None and self.added < 0 and self._is_plain
        if isinstance(self.kernel, Bessel) and self.dim == 2 and plain:
            top = self.n // 2 if self.kernel.d == 2 else generic_degree(2, self.n)
            if top + EXTRA_DEGREES <= _MOST_BESSEL_DEGREE:
                return self._after_direct(EchelonPath(-1, BesselExpansion, top + EXTRA_DEGREES))
        return self._split()
