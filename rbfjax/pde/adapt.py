"""Adaptive refinement: solve, estimate, refine where the error is made, and solve again."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..domains.nodeset import NodeSet, as_node_set
from ..domains.refinement import Edges
from ..kernels.base import Kernel
from ..rbfqr.methods import Method
from ..runtime.alarms import warn
from ..runtime.arrays import (
    ArrayLike,
    Input,
    Mask,
    Scalar,
    as_jax,
    brief,
    detached,
    is_traced,
    namespace,
)
from ..runtime.inputs import as_integer, as_positive
from ..runtime.placement import following_inputs
from .estimate import estimate
from .schemes.galerkin.materials import simplices_of
from .schemes.galerkin.scheme import Galerkin
from .schemes.galerkin.simplices import Simplices
from .terms.base import Conditions, Equation
from .terms.data import Datum
from .terms.problem import BoundaryValueProblem, LocalBasis, Options
from .terms.timed import data_in
from .transfer import transfer

if TYPE_CHECKING:
    import lineax

# The marked nodes are the fewest that make this share of the error's energy (Dörfler 1996).
_BULK = 0.7
# An earlier round raises an estimate by at most this factor, so a right one stays within three.
_MOST_MISSED = 2.5


class AdaptHistory(NamedTuple):
    """The number of `nodes` and the estimated `rms` error in each round."""

    nodes: Int[np.ndarray, " rounds"]
    rms: Float[np.ndarray, " rounds"]


class Adapted(NamedTuple):
    """The last `node_set`, the `solution` on it, its estimated `rms` error, and the `history`."""

    node_set: NodeSet
    solution: Inexact[Array, " n *components"]
    rms: Scalar
    history: AdaptHistory

    def __repr__(self) -> str:
        return f"Adapted({self.node_set!r}, rms={brief(self.rms)}, {len(self.history.rms)} rounds)"


def _marked(simplices: Simplices, error: np.ndarray) -> Mask:
    """By ∫ |∇ error|² near each node. The error itself spreads far from where it is made."""
    edges, (count, dim) = Edges(simplices.nodes, simplices.corners), simplices.nodes.shape
    changes = abs(np.diff(error.reshape(count, -1)[edges.ends], axis=1)[:, 0]) ** 2
    energies = changes.sum(axis=1) * edges.lengths ** (dim - 2)
    shares = np.bincount(edges.ends.ravel(), energies.repeat(2), count)
    order = np.argsort(-shares)
    needed = np.searchsorted(shares[order].cumsum(), _BULK * shares.sum()) + 1
    return np.isin(np.arange(count), order[:needed])


def _still_to_come(changes: list[float], estimates: list[float]) -> float:
    """The sum of the solution's further changes, if they fall as the last did, or that one."""
    if not changes:
        return 0.0
    before, last = (changes if len(changes) > 1 else estimates)[-2:]
    return changes[-1] * last / max(before - last, last, 1e-300)


def _least_error(changes: list[float], estimates: list[float]) -> float:
    """From the solution's `changes` between the rounds, and the `estimates` by larger stencils.

    Near a singularity larger stencils gain little, so that they show as little as a fifth of the
    error. The changes show all of it, unless a round has refined elsewhere. So the round before
    counts too, as far as the estimate has not fallen since.
    """
    if not changes:
        return 0.0
    before = _still_to_come(changes[:-1], estimates[:-1]) * estimates[-1] / estimates[-2]
    return max(_still_to_come(changes, estimates), min(before, _MOST_MISSED * estimates[-1]))


def _require_functions(count: int, **given: Input) -> None:
    for name, argument in given.items():
        if any(np.shape(x)[:1] == (count,) for x in data_in(argument) if hasattr(x, "shape")):
            raise ValueError(
                f"`{name}` holds an array over the nodes, which has no values at new ones. Pass a "
                "number or a function of points, such as one from rj.interpolate."
            )


@following_inputs
def adapt(
    node_set: NodeSet,
    equation: Equation,
    f: Datum,
    conditions: Conditions,
    kernel: Kernel,
    *,
    tolerance: float,
    max_nodes: int = 20_000,
    size: int | None = None,
    degree: int | None = None,
    method: Method = None,
    solver: "lineax.AbstractLinearSolver | None" = None,
    mean: ArrayLike | None = None,
    guess: Datum | None = None,
) -> Adapted:
    """`solve_bvp` on nodes that are refined until the estimated rms error is below `tolerance`.

    The data must be numbers, functions or values by region. If `max_nodes` do not suffice, it warns
    and returns the last solution. It runs outside `jit`, and gradients are those on the last nodes.

    Example:
        torsion = -rj.Laplacian(), 1, rj.Dirichlet(0), rj.Gaussian(0)
        found = rj.adapt(node_set, *torsion, tolerance=1e-4)
        finer, u = found.node_set, found.solution
    """
    allowed, most = as_positive("tolerance", tolerance), as_integer("max_nodes", max_nodes, 1)
    given = {
        "equation": equation,
        "f": f,
        "conditions": conditions,
        "kernel": getattr(kernel, "eps", 0),
    }
    _require_functions(len(as_node_set(node_set).nodes), **given)
    basis, options = LocalBasis(kernel, degree, method), Options(size, None, solver, mean)
    rounds, changes, estimates, before = [], [], [], None
    while True:
        problem = BoundaryValueProblem.of(node_set, equation, conditions, None, None, f, guess)
        solution, error, rms = estimate(problem, basis, options, Galerkin(), f, guess)
        if is_traced(known := detached(error)):
            raise TypeError(
                "rj.adapt needs values, to choose its nodes. Call it outside jit and vmap."
            )
        now, estimates = np.asarray(detached(solution)), [*estimates, float(detached(rms))]
        if before is not None:
            changes.append(np.sqrt(np.mean(abs(now[: len(before)] - before) ** 2)))
        rms, before = as_jax(namespace(rms).maximum(rms, _least_error(changes, estimates))), now
        rounds.append((len(node_set.nodes), float(detached(rms))))
        if rounds[-1][1] <= allowed:
            break
        simplices = simplices_of(node_set, problem.periodic)
        finer = node_set._refined_near(_marked(simplices, np.asarray(known)), simplices.images)
        if not len(node_set.nodes) < len(finer.nodes) <= most:
            warn(
                f"The estimated error is {rounds[-1][1]:.1e} on {len(node_set.nodes)} nodes, and "
                "more would exceed `max_nodes`. Raise that, or the `tolerance`."
            )
            break
        guess = transfer(node_set, now, finer) if problem.equation.nonlinear else None
        node_set = finer
    return Adapted(node_set, solution, rms, AdaptHistory(*map(np.array, zip(*rounds, strict=True))))
