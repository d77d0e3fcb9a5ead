"""Choosing ε for a Poisson problem without its solution: Davydov and Oanh (2011), §3 and §4."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

from ..domains.nodeset import NodeSet
from ..geometry.search import closest
from ..kernels.smooth import Gaussian
from ..pde.poisson import dirichlet_nodes
from ..pde.schemes.davydov_oanh import Multipoint, PoissonScheme, SchemeProblem, SinglePoint
from ..pde.terms.data import Datum
from ..runtime.arrays import ArrayLike, Scalar
from ..runtime.inputs import as_array
from ..runtime.settings import with_library_settings
from .optimize import optimize_shape

# The paper's tolerance, half-width of the local search and number of iterations, for upper = 5.
_TOLERANCE, _HALF_WIDTH, _ITERATIONS = 0.01 / 5, 0.1 / 5, 4
Cost = Callable[[Scalar], Scalar]
Search = Callable[[Cost, float, tuple[float, float]], float]


class ShapeEstimate(NamedTuple):
    """The estimate, NaN on failure; why the search stopped; and its iterations on the last pair."""

    eps: float
    converged: bool
    reason: str
    iterations: int


def by_gradient(cost: Cost, start: float, bounds: tuple[float, float]) -> float:
    return optimize_shape(cost, start, bounds=bounds, tolerance=2e-3).eps


class Multilevel:
    """Algorithm 1 on nested problems. The search on an interval can be replaced, to compare it."""

    def __init__(
        self,
        levels: list[SchemeProblem],
        derivative: bool,
        upper: float,
        search: Search = by_gradient,
    ):
        self.levels, self.derivative, self.upper, self.search = levels, derivative, upper, search

    def _cost(self, coarse: SchemeProblem, fine: SchemeProblem, reference: float) -> Cost:
        """The square of equation (26) or (27)."""
        distances, shared = closest(fine.node_set.nodes, coarse.node_set.nodes)
        if distances.max() > 1e-9 * np.ptp(fine.node_set.nodes, axis=0).max():
            raise ValueError("`node_sets` are not nested. Make each by `refine()` of the last.")
        u = fine.solve(Gaussian(reference))
        if not self.derivative:
            return lambda eps: jnp.mean(
                (coarse.solve(Gaussian(eps)) - u[shared])[coarse.inner] ** 2
            )

        # The reference formula returns its own right-hand side. For single-point stencils that
        # is the coarse one; a multipoint average over the finer support would bias ε towards 0.
        def cost(eps: Scalar) -> Scalar:
            rows, rhs = coarse.equations(Gaussian(eps))
            return jnp.mean((rows @ u[shared] - rhs) ** 2)

        return cost

    def _iterate(self, coarse: int, fine: int, reference: float) -> ShapeEstimate:
        tolerance, width = _TOLERANCE * self.upper, _HALF_WIDTH * self.upper
        for iteration in range(1, _ITERATIONS + 1):
            bounds = (
                (max(reference - width, 0), reference + width) if reference else (0, self.upper)
            )
            cost = self._cost(self.levels[coarse], self.levels[fine], reference)
            eps = self.search(cost, reference or self.upper / 5, bounds)
            if abs(eps - reference) < tolerance:
                return ShapeEstimate(eps, True, "two successive values agree", iteration)
            if min(eps - bounds[0], bounds[1] - eps) < tolerance / 10:
                reason = f"the cost is least at an end of [{bounds[0]:.3g}, {bounds[1]:.3g}]"
                return ShapeEstimate(np.nan, False, reason, iteration)
            reference = eps
        return ShapeEstimate(np.nan, False, "the values did not settle", _ITERATIONS)

    def _with_retries(self, coarse: int, reference: float) -> ShapeEstimate:
        """On failure start again from 0, and then from 0 on ever finer references."""
        attempts = [(2, reference)] if reference > 0 else []
        attempts += [(fine, 0.0) for fine in range(2, len(self.levels))]
        for fine, start in attempts[:-1]:
            if (estimate := self._iterate(coarse, fine, start)).converged:
                return estimate
        return self._iterate(coarse, *attempts[-1])

    def run(self) -> ShapeEstimate:
        first = self._with_retries(0, 0.0)
        return self._with_retries(1, first.eps if first.converged else 0.0)


@with_library_settings
def estimate_shape(
    node_sets: Sequence[NodeSet],
    f: Datum,
    g: Datum,
    *,
    scheme: PoissonScheme = Multipoint(),  # noqa: B008
    compare: str = "solution",
    upper: float | None = None,
) -> ShapeEstimate:
    """A near-optimal Gaussian ε for Δu = f, u = g, by comparing nested coarse discretisations.

    Args:
        node_sets: three or more nested 2-D sets, coarsest first. Those after the third serve only
            for retries. The estimate is good for finer sets too.
        f: a number, or a function of (m, 2) points.
        g: the boundary values, in the same form.
        compare: "solution" is Algorithm 1a. "derivative" is the cheaper Algorithm 1b.
        upper: the largest ε to consider. The default, 10 over the domain's width, is the paper's.
    """
    if len(node_sets) < 3 or not all(isinstance(each, NodeSet) for each in node_sets):
        raise ValueError(
            "`node_sets` must list at least three node sets. Add `refine()` of the last."
        )
    if compare not in ("solution", "derivative"):
        raise ValueError(f'`compare` is {compare!r}. Choose "solution" or "derivative".')
    width = np.ptp(node_sets[0].nodes, axis=0).max()
    limit = float(10 / width if upper is None else as_array("upper", upper))
    levels = [SchemeProblem(each, f, g, scheme) for each in node_sets]
    return Multilevel(levels, compare == "derivative", limit).run()


@with_library_settings
def safe_shape(nodes: ArrayLike, on_boundary: ArrayLike, *, condition: float = 1e12) -> float:
    """The least ε at which no angle-balanced support has a worse condition number than this.

    The matrix is the Gaussian's with a constant term. This is a bound for the direct solve and no
    good choice of ε: it grows as the nodes get denser.
    """
    if not 1e3 <= condition <= 1e15:
        raise ValueError(f"`condition` is {condition}. Choose a value from 1e3 to 1e15.")
    problem = SchemeProblem(dirichlet_nodes(nodes, on_boundary), 0, 0, SinglePoint())
    points = [problem.node_set.nodes[supports] for _, supports in problem.groups()]
    squares = [((x[:, :, None] - x[:, None]) ** 2).sum(axis=-1) for x in points]
    if not squares:
        raise ValueError("`on_boundary` marks every node, so there is no stencil. Add inner nodes.")

    def excess(log_eps: float) -> float:
        worst = 1.0
        for r2 in squares:
            matrix = np.pad(
                np.exp(-np.exp(2 * log_eps) * r2), ((0, 0), (0, 1), (0, 1)), constant_values=1
            )
            matrix[:, -1, -1] = 0
            sizes = abs(np.linalg.eigvalsh(matrix))
            worst = max(worst, np.max(sizes.max(axis=1) / np.maximum(sizes.min(axis=1), 1e-30)))
        return float(np.log(worst / condition))

    shortest = -np.log(min(r2[r2 > 0].min() for r2 in squares)) / 2
    return float(np.exp(scipy.optimize.brentq(excess, shortest - 30, shortest + 3, xtol=1e-3)))  # pyright: ignore
