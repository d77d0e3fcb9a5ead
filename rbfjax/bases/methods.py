"""The `method` option, and the static plan that it becomes."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..expansions.chebyshev import log_scales, polar_indices
from ..geometry.unisolvence import generic_degree, polynomial_count
from ..kernels.base import Kernel
from ..kernels.smooth import Gaussian
from ..numerics.arrays import EPSILON, Input, is_traced
from ..numerics.inputs import as_integer
from .expansion import Expansion
from .gaussian import ChebyshevExpansion, TaylorExpansion
from .report import Fault, Report

MAX_ADDED_DEGREE = 12
# Monomials serve up to this degree, polar-Chebyshev functions above it.
_MONOMIAL_DEGREE = 14
# The expansion for non-unisolvent nodes is raised unasked to at most this many terms.
_MOST_TERMS = 8000
# Larger sets of nodes that are known to be in general position skip the pivoted attempt.
_ALWAYS_PIVOT = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Expanded:
    max_degree: int | None = None

    def __post_init__(self) -> None:
        if self.max_degree is not None:
            as_integer("max_degree", self.max_degree, 0, 160)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Taylor(_Expanded):
    """RBF-QR in monomials, with a direct solve where that is more accurate.

    `max_degree` is the highest degree that pivoting may choose on non-unisolvent nodes: n - 1 for
    n nodes on a line. It is found from concrete nodes; for traced nodes the default covers grids.
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolarChebyshev(_Expanded):
    """RBF-QR in polar-Chebyshev functions. Otherwise as `Taylor`."""


@dataclasses.dataclass(frozen=True)
class Direct:
    """The usual solve with the kernel matrix alone, which returns noise at small ε."""


Method = Taylor | PolarChebyshev | Direct | None


@dataclasses.dataclass(frozen=True)
class Attempt:
    family: type[Expansion]
    degree: int


@dataclasses.dataclass(frozen=True)
class Plan:
    """The bases to try besides the direct one, and the degree of the added polynomials."""

    added: int
    quick: Attempt | None = None
    careful: Attempt | None = None
    # Whether the careful attempt's degree could be higher.
    extensible: bool = False


@cache
def truncation_degree(dim: int, top: int, eps: float = 0.1) -> int:
    """The degree beyond which every scale d is below rounding, next to those up to `top`.

    This is the rule of Fornberg, Larsson and Flyer (2011). The closed-form tail carries what it
    leaves out at a larger ε, so that shapes need not depend on ε.
    """
    j = polar_indices(dim, top + 12)[0]
    logs = log_scales(dim, top + 12) + 2 * j * np.log(eps)
    return int(j[logs >= logs[j <= top].min() + np.log(EPSILON)].max())


def _highest_degree(dim: int, n: int) -> int:
    return max(generic_degree(dim, _MOST_TERMS), generic_degree(dim, n)) if dim > 1 else n + 8


def _careful_degree(dim: int, n: int, needed: int | None) -> int:
    on_grid = math.ceil(dim * (n ** (1 / dim) - 1) - 1e-9)
    # Unknown nodes get room for stretched grids.
    wanted = on_grid + [0, 7, 2][dim - 1] if needed is None else needed
    return min(max(on_grid + 1, wanted + 1, generic_degree(dim, n) + 2), _highest_degree(dim, n))


def added_degree(kernel: Kernel, degree: Input, dim: int, n: int) -> int:
    least = kernel.least_degree
    added = least if degree is None else as_integer("degree", degree, -1, MAX_ADDED_DEGREE)
    if n < polynomial_count(dim, added):
        raise ValueError(
            f"Too few nodes: polynomials of `degree` {added} in {dim}-D need "
            f"{polynomial_count(dim, added)}, but there are {n}. Use more nodes or a lower degree."
        )
    return added


def make_plan(
    method: Method, kernel: Kernel, degree: Input, shape: tuple[int, ...], needed: int | None
) -> Plan:
    """The plan for nodes of this shape, which need the degree `needed` if that is known."""
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` is {method!r}. Pass None, rj.Taylor(), rj.PolarChebyshev() or rj.Direct()."
        )
    n, dim = shape
    added, top = added_degree(kernel, degree, dim, n), generic_degree(dim, n)
    if isinstance(method, Direct) or (method is None and not isinstance(kernel, Gaussian)):
        return Plan(added)
    if not isinstance(kernel, Gaussian):
        raise ValueError(
            f"`method` is {method}, which expands the Gaussian, but `kernel` is "
            f"{type(kernel).__name__}. Leave `method` out."
        )
    chebyshev = isinstance(method, PolarChebyshev)
    quick = Attempt(TaylorExpansion, top)
    if chebyshev or (method is None and top > _MONOMIAL_DEGREE):
        quick = Attempt(ChebyshevExpansion, truncation_degree(dim, top))
    careful_degree = _careful_degree(dim, n, needed)
    if method is not None and method.max_degree is not None:
        careful_degree = max(method.max_degree, top)
    elif dim > 1 and n > _ALWAYS_PIVOT and needed is not None and needed <= top + 1:
        return Plan(added, quick)
    family = ChebyshevExpansion if chebyshev else TaylorExpansion
    extensible = careful_degree < _highest_degree(dim, n)
    return Plan(added, quick, Attempt(family, careful_degree), extensible)


def run_planned(
    plan_for: Callable[[int | None], Plan],
    needed: int | None,
    run: Callable[[Plan], tuple[Any, Report]],
) -> tuple[Any, Report, Plan]:
    """Run the plan, and again at a higher degree for as long as a concrete report asks for one."""
    plan = plan_for(needed)
    result, report = run(plan)
    while plan.careful and not is_traced(report) and (report.fault == Fault.DEGREE).any():
        higher = plan_for(2 * plan.careful.degree)
        if higher == plan:
            break
        plan = higher
        result, report = run(plan)
    return result, report, plan
