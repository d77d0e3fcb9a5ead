"""Paths from nodes to a result: each sets up a linear system, and says when it is wanted."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..geometry.unisolvence import generic_degree
from ..runtime.arrays import EPSILON, Scalar, dot, namespace
from .fast import product
from .features.expansion import Expansion, ExpansionFeatures
from .features.gaussian import TaylorExpansion
from .problem import Problem
from .report import Choice, Fault, Report
from .systems import orthogonal
from .systems.basis import Basis
from .systems.direct import direct_basis
from .systems.factorised import FactorisedBasis
from .systems.graded import graded_basis
from .systems.newton import newton_basis, truncation_error
from .systems.orthogonal import OrthogonalSystem
from .systems.reduction import (
    Pivots,
    choose_pivots,
    reduce_in_order,
    reduce_with_pivots,
    sensitivity,
)
from .systems.split import split_basis
from .systems.stencil import StencilSystem, direct_system, gaussian_system
from .tasks import Task, WeightsTask

Flags = Bool[Array | np.ndarray, "*stencils"]

# Added polynomials on non-unisolvent nodes bring negative powers of s: this s stands in for 0.
_LEAST_S = 1e-20
_LEAST_CLEARANCE = 100
# The LU sees a pair of nodes through the square of their gap. Below this share of R it takes them
# for one, and its error estimate with it.
_LEAST_GAP = 1e-7
# If the rounding of the coordinates can move the result by this much, they may be a lattice.
LATTICE_SUSPICION = 1e-3
# The orthogonal path keeps a result up to this error, and no other path is tried after it.
_SETTLED = 5e-11


def _with_margin(error: Scalar, above: float, margin: float) -> Scalar:
    """The estimate, raised by up to `margin` where it is large enough to matter."""
    return error * jnp.clip(error / above, 1, margin)


def tolerance_for(size: int) -> float:
    """The error that is as good as this many nodes allow."""
    return min(1e-12 * max(size / 56, 1) ** 5, 1e-9)


class Scales(NamedTuple):
    """What decides, beside the error so far, whether a path is worth trying.

    `eps_radius` is εR. `coarseness` is the rounding of the coordinates relative to their range, in
    units of float64's.
    """

    eps_radius: Float[Array | np.ndarray, "*stencils"]
    coarseness: Float[Array | np.ndarray, "*stencils"]
    tolerance: float

    @staticmethod
    def of(problem: Problem) -> "Scales":
        """The problem may hold a batch of node sets in NumPy, with an ε for each."""
        nodes, eps = problem.nodes, problem.kernel.eps
        xp = namespace(nodes, eps, problem.rounding)
        tolerance = tolerance_for(nodes.shape[-2])
        if problem.sphere:
            return Scales(eps, xp.ones_like(eps), tolerance)
        radius = problem.frame.radius
        least = EPSILON * radius[..., None]
        extent = xp.maximum(xp.ptp(nodes, axis=-2), least)
        coarseness = (xp.maximum(problem.rounding, least) / extent).max(axis=-1) / EPSILON
        return Scales(eps * radius, coarseness, tolerance)

    def may_hide_lattice(self, best: Report) -> Flags:
        """Coarse coordinates can hide a lattice behind a merely sensitive system."""
        return best.error * self.coarseness > LATTICE_SUSPICION


@dataclasses.dataclass(frozen=True)
class Path(abc.ABC):
    """`added` is the degree of the added polynomials."""

    added: int

    choice: ClassVar[Choice]

    @abc.abstractmethod
    def system(self, problem: Problem) -> StencilSystem | OrthogonalSystem | FactorisedBasis: ...

    @abc.abstractmethod
    def wanted(self, best: Report, scales: Scales) -> Flags:
        """Whether to try this path, after the best of the earlier ones."""

    def runs_in_numpy(self, problem: Problem) -> bool:
        """Whether `solve` keeps a plain problem in NumPy, where it has nothing to compile."""
        return False

    def improves(self, found: Report, best: Report, scales: Scales) -> Flags:
        """Whether to keep what this path found."""
        return (found.error < best.error) | (best.choice == Choice.NONE)

    def solve(self, problem: Problem, task: Task) -> tuple[Any, Report]:
        """The task's result, which is differentiable, and how the solve went."""
        result, error = task(self.system(problem))
        return result, Report.of(self.choice, error)


@dataclasses.dataclass(frozen=True)
class DirectPath(Path):
    """The kernel matrix itself, for εR above `flat_below`. A fit needs it `explicit`."""

    flat_below: float = -np.inf
    explicit: bool = False

    choice = Choice.DIRECT

    def system(self, problem: Problem) -> StencilSystem | FactorisedBasis:
        if self.explicit:
            return FactorisedBasis.of(direct_basis(problem, self.added), problem)
        return direct_system(problem, self.added)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return self.explicit and problem.kernel.runs_in_numpy

    def wanted(self, best: Report, scales: Scales) -> Flags:
        return np.bool_(True) ^ (scales.eps_radius <= self.flat_below)


@dataclasses.dataclass(frozen=True)
class ProductPath(Path):
    """Products of 1-D bases, for the weights on a tensor grid whose nodes stay where they are."""

    choice = Choice.PRODUCT

    def system(self, problem: Problem) -> FactorisedBasis:
        return FactorisedBasis.of(product.product_basis(problem, problem.nodes)[0], problem)

    def wanted(self, best: Report, scales: Scales) -> Flags:
        return scales.eps_radius < product.LARGEST_EPS_RADIUS

    def improves(self, found: Report, best: Report, scales: Scales) -> Flags:
        return found.error < best.error

    def solve(self, problem: Problem, task: Task) -> tuple[Any, Report]:
        assert isinstance(task, WeightsTask)
        basis, valid = product.product_basis(problem, task.points)
        result, error = task(FactorisedBasis.of(basis, problem))
        return result, Report.of(self.choice, jnp.where(valid, error, jnp.inf))


@dataclasses.dataclass(frozen=True)
class SplitPath(Path):
    """Any smooth kernel as a polynomial of `degree` and a tail, up to some εR."""

    degree: int
    useless_above: float

    choice = Choice.SPLIT

    def system(self, problem: Problem) -> FactorisedBasis:
        usable = abs(problem.kernel.eps * problem.frame.radius) < self.useless_above
        return FactorisedBasis.of(split_basis(problem, self.degree, self.added, usable), problem)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return problem.kernel.runs_in_numpy

    def wanted(self, best: Report, scales: Scales) -> Flags:
        return (best.error > scales.tolerance) & (scales.eps_radius < self.useless_above)

    def solve(self, problem: Problem, task: Task) -> tuple[Any, Report]:
        result, error = task(self.system(problem))
        if isinstance(task, WeightsTask):  # On a lattice it can be 10 times too low.
            error = _with_margin(error, above=2e-8, margin=16)
        return result, Report.of(self.choice, error)


@dataclasses.dataclass(frozen=True)
class ExpandedPath(Path):
    """RBF-QR, in an expansion whose terms are explicit up to `degree`."""

    family: type[Expansion]
    degree: int

    def _expansion(self, problem: Problem) -> Expansion:
        """Out of its range s is made harmless, since under `vmap` every member takes the path."""
        radius, centers = problem.frame.radius, problem.centers()
        expansion = self.family.of(problem.kernel, radius, centers, self.degree, self.added)
        return expansion.with_s(namespace(expansion).where(expansion.in_range, expansion.s, 1))

    def wanted(self, best: Report, scales: Scales) -> Flags:
        in_range = scales.eps_radius < self.family.useless_above
        return (best.error > scales.tolerance) & in_range & (best.choice != Choice.ORTHOGONAL)


@dataclasses.dataclass(frozen=True)
class SaddlePath(ExpandedPath):
    """One LU of the saddle-point system: the path of every stencil in general position."""

    choice = Choice.SADDLE

    def system(self, problem: Problem) -> StencilSystem:
        top = generic_degree(problem.nodes.shape[1], len(problem.nodes))
        terms = ExpansionFeatures(self._expansion(problem), problem.centers(), self.added)
        eps_radius = problem.kernel.eps * problem.frame.radius
        eps_radius = jnp.where(abs(eps_radius) < self.family.useless_above, eps_radius, 1)
        return gaussian_system(problem.frame, terms, top, eps_radius)

    def solve(self, problem: Problem, task: Task) -> tuple[Any, Report]:
        result, error = task(self.system(problem))
        offsets = (x := problem.centers())[:, None] - x
        merged = jnp.sum(dot(offsets, offsets) < _LEAST_GAP**2) > len(x)
        error = _with_margin(error, above=2e-8, margin=8)  # It can be 5 times too low.
        return result, Report.of(self.choice, jnp.maximum(error, merged))


@dataclasses.dataclass(frozen=True)
class EchelonPath(ExpandedPath):
    """The explicit change of basis for nodes in general position, which a fit can keep."""

    choice = Choice.ECHELON

    def system(self, problem: Problem) -> FactorisedBasis:
        expansion, centers = self._expansion(problem), problem.centers()
        reduction = reduce_in_order(expansion, centers)
        basis = graded_basis(problem.frame, centers, expansion, reduction, self.added)
        return FactorisedBasis.of(basis, problem)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return self.family.runs_in_numpy


@dataclasses.dataclass(frozen=True)
class MonomialPath(EchelonPath):
    """Monomials after Chebyshev functions, whose series cancel when εR exceeds about 2."""

    choice = Choice.MONOMIAL

    def improves(self, found: Report, best: Report, scales: Scales) -> Flags:
        # Estimates are random draws, and where the two are close Chebyshev functions are better.
        return 10 * found.error < best.error


@dataclasses.dataclass(frozen=True)
class LatticePath(ExpandedPath):
    """A path that makes a dependence among the expansion's terms exact."""

    def wanted(self, best: Report, scales: Scales) -> Flags:
        # A cap's range follows its own radius, which `solve` checks.
        in_range = self.family.on_quadric | (scales.eps_radius < self.family.useless_above)
        in_doubt = (best.error > scales.tolerance) | scales.may_hide_lattice(best)
        return in_doubt & in_range & (best.choice != Choice.ORTHOGONAL)

    def improves(self, found: Report, best: Report, scales: Scales) -> Flags:
        is_lattice = scales.may_hide_lattice(best) & (found.sensitivity > 1) & (found.error < 1e-9)
        # At a large εR high powers lead, which can seem dependent on any nodes. Unlike a lattice's,
        # such zeros leave a sizeable estimate, and an error far above it.
        doubtful = (scales.eps_radius > 3) & (found.sensitivity > 1) & (found.error > 1e-11)
        return ((1 + 1e3 * doubtful) * found.error < best.error) | (is_lattice & ~doubtful)


@dataclasses.dataclass(frozen=True)
class OrthogonalPath(LatticePath):
    """A QR factorisation of the monomials: the quicker way for lattices, where a batch has many."""

    choice = Choice.ORTHOGONAL

    def system(self, problem: Problem) -> OrthogonalSystem:
        # Hidden rounding is left as it is. Where that matters, the error estimate is large.
        frame, expansion = problem.frame, self._expansion(problem)
        rounding = jnp.maximum(problem.rounding / frame.radius, EPSILON)
        return OrthogonalSystem.of(frame, expansion, problem.centers(), rounding)

    def wanted(self, best: Report, scales: Scales) -> Flags:
        return super().wanted(best, scales) & (scales.eps_radius < orthogonal.LARGEST_EPS_RADIUS)

    def solve(self, problem: Problem, task: Task) -> tuple[Any, Report]:
        system = self.system(problem)
        result, error = task(system)
        # It leaves every doubtful stencil to the other paths, whose estimates have been tried more.
        error = jnp.where(error <= _SETTLED, error, jnp.inf)
        return result, Report.of(self.choice, error, gain=system.sensitivity())


@dataclasses.dataclass(frozen=True)
class PivotedPath(LatticePath):
    """The change of basis with a choice of columns, which makes a dependence among them exact.

    `extensible` says whether `degree` could be higher.
    """

    extensible: bool = False

    choice = Choice.PIVOTED

    def _pivoted(self, problem: Problem) -> tuple[Basis, Expansion, Pivots | None]:
        frame, centers, expansion = problem.frame, problem.centers(), self._expansion(problem)
        if centers.shape[1] == 1 and self.added < 0:
            return newton_basis(frame, centers, expansion.s), expansion, None
        if self.added >= 0:
            s = expansion.s
            expansion = expansion.with_s(s + namespace(s).where(s < _LEAST_S, _LEAST_S, 0))
        pivots = choose_pivots(expansion, centers, problem.local_rounding())
        reduction = reduce_with_pivots(expansion, centers, pivots)
        return graded_basis(frame, centers, expansion, reduction, self.added), expansion, pivots

    def system(self, problem: Problem) -> FactorisedBasis:
        return FactorisedBasis.of(self._pivoted(problem)[0], problem)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return self.family is TaylorExpansion

    def solve(self, problem: Problem, task: Task) -> tuple[Any, Report]:
        basis, expansion, pivots = self._pivoted(problem)
        result, error = task(FactorisedBasis.of(basis, problem))
        if isinstance(task, WeightsTask):  # On thin or clustered nodes it can be 100 times too low.
            error = _with_margin(error, above=1e-10, margin=100)
        if pivots is None:
            left_out = truncation_error(len(problem.nodes), expansion.s)
            return result, Report.of(self.choice, namespace(error).maximum(error, left_out))
        xp = namespace(pivots)
        complete = xp.isfinite(pivots.weakest)
        gain = sensitivity(expansion, pivots)
        # On a lattice each residual is either rounding or far above it. If they fall smoothly, as
        # on thin scattered nodes, those that were set to zero may be real.
        unclear = (gain > 1) & (pivots.clearance < _LEAST_CLEARANCE)
        error = xp.where(complete, xp.maximum(error, unclear), xp.inf)
        # Rounding in a tail that outweighs a chosen column drowns that column.
        tail_dominates_pivot = (expansion.log_weights()[-1] > pivots.weakest + 9) & (error < xp.inf)
        fault = xp.where(
            (~complete | tail_dominates_pivot) & self.extensible, Fault.DEGREE, Fault.NONE
        )
        if self.added >= 0:
            # The side conditions blow up like a negative power of s where there is no limit.
            unbounded = complete & (expansion.s < 2 * _LEAST_S) & ~(error < 1e-6)
            fault = xp.where(unbounded, Fault.NO_LIMIT, fault)
        radius, centers = problem.frame.radius, problem.centers()
        in_range = self.family.of(problem.kernel, radius, centers, self.degree, self.added).in_range
        error, fault = xp.where(in_range, error, xp.inf), xp.where(in_range, fault, Fault.NONE)
        return result, Report.of(self.choice, error, fault, gain)
