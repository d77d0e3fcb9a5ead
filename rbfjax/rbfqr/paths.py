"""Paths from nodes to a result: each sets up a linear system, and says when it is wanted."""

import abc
import dataclasses

import jax.numpy as jnp
import numpy as np

from ..geometry.unisolvence import ROUNDING_MARGIN, generic_degree
from ..runtime.arrays import Flags, Scalar, namespace
from .features.expansion import Expansion, ExpansionFeatures
from .features.gaussian import TaylorExpansion
from .problem import FramedProblem, Problem
from .report import UNSOLVED, WEIGHTS_LIMIT, Fault, Report
from .scales import ACCEPTED_ERROR, Scales
from .systems.basis import Basis
from .systems.direct import direct_basis
from .systems.factorised import FactorisedBasis
from .systems.graded import graded_basis
from .systems.newton import newton_basis, truncation_error
from .systems.reduction import (
    Pivots,
    choose_pivots,
    reduce_in_order,
    reduce_with_pivots,
    sensitivity,
)
from .systems.saddle import SUSPECT_ERROR
from .systems.split import split_system
from .systems.stencil import StencilSystem, direct_system, gaussian_system
from .tasks import Result, Task, WeightsTask

# Added polynomials on non-unisolvent nodes bring negative powers of s: this s stands in for 0.
_LEAST_S = 1e-20
# The LU sees a pair of nodes through the square of their gap. Below this share of R it takes them
# for one, and its error estimate with it.
_LEAST_GAP = 1e-7
# A tail that is this much larger than a chosen column, in logarithms of √d, buries it in rounding.
_TAIL_EXCESS = 9
# The error that marks a lattice in too few decimals. The weights of its rounded nodes are useless
# however exact, so this replaces any smaller estimate, and brings a warning.
_AMBIGUOUS_ERROR = 0.1


def _with_margin(error: Scalar, above: float, margin: float) -> Scalar:
    """The estimate, raised by up to `margin` where it is large enough to matter."""
    return error * jnp.clip(error / above, 1, margin)


@dataclasses.dataclass(frozen=True)
class Path(abc.ABC):
    """`added` is the degree of the added polynomials."""

    added: int

    @abc.abstractmethod
    def system(self, problem: Problem) -> StencilSystem | FactorisedBasis: ...

    @abc.abstractmethod
    def wanted(self, best: Report, scales: Scales) -> Flags:
        """Whether to try this path, after the best of the earlier ones."""

    def runs_in_numpy(self, problem: Problem) -> bool:
        """Whether `solve` keeps a plain problem in NumPy, where it has nothing to compile."""
        return False

    def improves(self, found: Report, best: Report, scales: Scales) -> Flags:
        """Whether to keep what this path found."""
        return (found.error < best.error) | (best.choice == UNSOLVED)

    def solve(self, problem: Problem, task: Task) -> tuple[Result, Report]:
        """The task's result, which is differentiable, and how the solve went."""
        result, error = task(self.system(problem))
        return result, Report.of(error)


@dataclasses.dataclass(frozen=True)
class DirectPath(Path):
    """The kernel matrix itself, for εR above `flat_below`. A fit needs it `explicit`."""

    flat_below: float = -np.inf
    explicit: bool = False

    def system(self, problem: Problem) -> StencilSystem | FactorisedBasis:
        if self.explicit:
            return FactorisedBasis.of(direct_basis(problem, self.added), problem)
        return direct_system(problem, self.added)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return self.explicit and problem.kernel.runs_in_numpy

    def wanted(self, best: Report, scales: Scales) -> Flags:
        return np.bool_(True) ^ (scales.eps_radius <= self.flat_below)


@dataclasses.dataclass(frozen=True)
class SplitPath(Path):
    """Any smooth kernel as a polynomial of `degree` and a tail, up to some εR."""

    degree: int
    useless_above: float

    def system(self, problem: Problem) -> FactorisedBasis:
        usable = abs(problem.kernel.eps * problem.frame.radius) < self.useless_above
        return split_system(problem, self.degree, self.added, usable)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return problem.kernel.runs_in_numpy

    def wanted(self, best: Report, scales: Scales) -> Flags:
        return (best.error > scales.tolerance) & (scales.eps_radius < self.useless_above)

    def solve(self, problem: Problem, task: Task) -> tuple[Result, Report]:
        result, error = task(self.system(problem))
        if isinstance(task, WeightsTask):  # On a lattice it can be 10 times too low.
            error = _with_margin(error, above=ACCEPTED_ERROR, margin=16)
        return result, Report.of(error)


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
        return (best.error > scales.tolerance) & in_range


@dataclasses.dataclass(frozen=True)
class SaddlePath(ExpandedPath):
    """One LU of the saddle-point system: the path of every stencil in general position."""

    def system(self, problem: Problem) -> StencilSystem:
        top = generic_degree(problem.nodes.shape[1], len(problem.nodes))
        terms = ExpansionFeatures(self._expansion(problem), problem.centers(), self.added)
        eps_radius = problem.kernel.eps * problem.frame.radius
        eps_radius = jnp.where(abs(eps_radius) < self.family.useless_above, eps_radius, 1)
        return gaussian_system(problem.frame, terms, top, eps_radius)

    def solve(self, problem: Problem, task: Task) -> tuple[Result, Report]:
        result, error = task(self.system(problem))
        merged = problem.has_pair_within(_LEAST_GAP)
        error = _with_margin(error, above=ACCEPTED_ERROR, margin=8)  # It can be 5 times too low.
        return result, Report.of(jnp.maximum(error, merged))


@dataclasses.dataclass(frozen=True)
class EchelonPath(ExpandedPath):
    """The explicit change of basis for nodes in general position, which a fit can keep.

    Its error must be below the best so far by the factor `handicap`.
    """

    handicap: float = 1.0

    def improves(self, found: Report, best: Report, scales: Scales) -> Flags:
        return super().improves(found._replace(error=self.handicap * found.error), best, scales)

    def system(self, problem: Problem) -> FactorisedBasis:
        expansion, centers = self._expansion(problem), problem.centers()
        reduction = reduce_in_order(expansion, centers)
        basis = graded_basis(problem.frame, centers, expansion, reduction, self.added)
        return FactorisedBasis.of(basis, problem)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return self.family.runs_in_numpy


@dataclasses.dataclass(frozen=True)
class PivotedPath(ExpandedPath):
    """The change of basis with a choice of columns, which makes a dependence among them exact.

    Args:
        extensible: `degree` could be higher.
        retry: it takes only the rows for which a lower degree did not suffice.
        for_stencils: it recognises a lattice in decimals, and turns its frame to thin nodes.
        skips_scattered: it leaves scattered nodes whose error is below `ACCEPTED_ERROR`.
    """

    extensible: bool = False
    retry: bool = False
    for_stencils: bool = False
    skips_scattered: bool = False

    def wanted(self, best: Report, scales: Scales) -> Flags:
        if self.retry:
            return best.fault == Fault.DEGREE
        # A cap's range follows its own radius, which `solve` checks.
        in_range = self.family.on_quadric | (scales.eps_radius < self.family.useless_above)
        hidden = scales.may_hide_lattice(best) & (best.sensitivity == 1)
        return ((best.error > scales.tolerance) | hidden) & in_range

    def improves(self, found: Report, best: Report, scales: Scales) -> Flags:
        """The weights of a lattice replace those of its rounded nodes, however exact."""
        has_zeros = found.sensitivity > 1
        is_lattice = scales.may_hide_lattice(best) & has_zeros & (found.error < SUSPECT_ERROR)
        # At a large εR high powers lead, which can seem dependent on any nodes. Unlike a lattice's,
        # such zeros leave a sizeable estimate, and an error up to 1,000 times that.
        doubtful = (scales.eps_radius > 3) & has_zeros & (found.error > 1e-11)
        smaller = (1 + 1e3 * doubtful) * found.error < best.error
        return smaller | (is_lattice & ~doubtful) | (found.error == _AMBIGUOUS_ERROR)

    def _pivoted(self, problem: Problem) -> tuple[Basis, Expansion, Pivots | None]:
        problem = FramedProblem.of(problem).turned() if self.for_stencils else problem
        frame, centers, expansion = problem.frame, problem.centers(), self._expansion(problem)
        if centers.shape[1] == 1 and self.added < 0:
            return newton_basis(frame, centers, expansion.s), expansion, None
        if self.added >= 0:
            s = expansion.s
            expansion = expansion.with_s(s + namespace(s).where(s < _LEAST_S, _LEAST_S, 0))
        pivots = choose_pivots(expansion, problem, self.for_stencils)
        reduction = reduce_with_pivots(expansion, centers, pivots)
        return graded_basis(frame, centers, expansion, reduction, self.added), expansion, pivots

    def system(self, problem: Problem) -> FactorisedBasis:
        return FactorisedBasis.of(self._pivoted(problem)[0], problem)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return self.family is TaylorExpansion

    def solve(self, problem: Problem, task: Task) -> tuple[Result, Report]:
        basis, expansion, pivots = self._pivoted(problem)
        result, error = task(FactorisedBasis.of(basis, problem))
        if isinstance(task, WeightsTask):  # On thin or clustered nodes it can be 100 times too low.
            error = _with_margin(error, above=1e-10, margin=100)
        if pivots is None:
            left_out = truncation_error(len(problem.nodes), expansion.s)
            return result, Report.of(namespace(error).maximum(error, left_out))
        xp, gain = namespace(pivots), sensitivity(expansion, pivots)
        complete, unclear = xp.isfinite(pivots.weakest), (gain > 1) & ~pivots.clear
        error = xp.where(complete, xp.maximum(error, unclear), xp.inf)
        error = xp.where(complete & pivots.ambiguous, _AMBIGUOUS_ERROR, error)
        # Twice the degree shrinks the tail only if d_k = (2s)^k / k! is falling by then.
        tail_dominates_pivot = (expansion.log_weights()[-1] > pivots.weakest + _TAIL_EXCESS) & (
            (error < xp.inf) & (expansion.s < self.degree)
        )
        # No degree tells apart two nodes that are equal to within their rounding.
        apart = ~problem.has_pair_within(ROUNDING_MARGIN * problem.local_rounding().max())
        lacks_degrees = (~complete | tail_dominates_pivot) & apart & self.extensible
        fault = xp.where(lacks_degrees, Fault.DEGREE, Fault.NONE)
        if self.added >= 0:
            # The side conditions blow up like a negative power of s where there is no limit.
            unbounded = complete & (expansion.s < 2 * _LEAST_S) & ~(error < WEIGHTS_LIMIT)
            fault = xp.where(unbounded, Fault.NO_LIMIT, fault)
        radius, centers = problem.frame.radius, problem.centers()
        in_range = self.family.of(problem.kernel, radius, centers, self.degree, self.added).in_range
        error, fault = xp.where(in_range, error, xp.inf), xp.where(in_range, fault, Fault.NONE)
        return result, Report.of(error, fault, gain)
