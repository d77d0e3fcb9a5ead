"""Minimising a loss over the shape parameter."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..kernels.base import checked_eps
from ..runtime.arrays import ArrayLike, Scalar, brief, is_traced
from ..runtime.inputs import as_integer
from ..runtime.optional import progress_bar
from .descent import Descent, compiled_update
from .objective import Objective
from .scan import scan

if TYPE_CHECKING:
    import optax


class ShapeHistory(NamedTuple):
    """Every ε at which the loss was evaluated, stacked in order, and the loss there."""

    eps: Any
    loss: Float[np.ndarray, " evaluations"]


class ShapeResult(NamedTuple):
    """The best ε found and its loss. `reason` says why the search stopped."""

    eps: Any
    loss: float
    converged: bool
    reason: str
    history: ShapeHistory

    def __repr__(self) -> str:
        eps = str(jax.tree.map(lambda leaf: brief(np.asarray(leaf)), self.eps)).replace("'", "")
        return (
            f"ShapeResult(eps={eps}, loss={self.loss:.6g}, converged={self.converged}, "
            f"reason={self.reason!r}, evaluations={len(self.history.loss)})"
        )


def _checked_bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not 0 <= bounds[0] < bounds[1]:
        raise ValueError(f"`bounds` is {bounds}. Pass (low, high) with 0 <= low < high.")
    return float(bounds[0]), float(bounds[1])


def _descend_valleys(
    objective: Objective,
    optimizer: "optax.GradientTransformation | None",
    steps: int,
    tolerance: float,
) -> tuple[bool, str]:
    """Whether the descent that found the least loss converged, and why it stopped."""
    outcome = False, "the loss is not finite at any eps tried"
    optimise = optimizer and (optimizer.init, compiled_update(optimizer, objective))
    for rank, valley in enumerate(scan(objective)):
        before, found = objective.least, (True, "the loss is least at eps = 0")
        if valley.any():
            descent = Descent(objective, valley, steps, tolerance)
            found = descent.with_optimizer(*optimise) if optimise else descent.quasi_newton()
        if rank == 0 or objective.least < before:
            outcome = found
    return outcome


def optimize_shape(
    loss: Callable[[Any], Scalar],
    eps0: PyTree[ArrayLike],
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    bounds: tuple[float, float] = (0.0, np.inf),
    steps: int = 100,
    tolerance: float = 1e-4,
    progress: bool = False,
) -> ShapeResult:
    """Minimise loss(eps) over eps ≥ 0: a coarse scan along `eps0`, then descent by the gradient.

    Args:
        loss: a differentiable scalar function. It is called as given, so `jax.jit` it if you can.
        eps0: the start: a number, an array or a pytree of them. 0 is allowed.
        optimizer: any optax optimiser, which sees (eps / best of the scan)² and the loss over its
            value there. The default is L-BFGS with backtracking.
        bounds: the range of every entry of eps.
        steps: the most gradient evaluations in one descent.
        tolerance: the relative step in ε² at which a descent has converged.
        progress: show a progress bar, which needs tqdm.

    Example:
        best = rj.optimize_shape(lambda eps: (eps - 2) ** 2, 1.0).eps
    """
    if is_traced(eps0):
        raise TypeError("`eps0` is traced, but the search is a Python loop. Jit `loss` instead.")
    eps0, steps = jax.tree.map(checked_eps, eps0), as_integer("steps", steps, 1)
    with progress_bar(progress, desc="eps", unit=" evaluations") as advance:
        objective = Objective(loss, eps0, _checked_bounds(bounds), advance)
        outcome = _descend_valleys(objective, optimizer, steps, tolerance)
    best = objective.unravel(objective.points[int(np.argmin(objective.values))])
    best = jax.tree.map(lambda leaf: jax.device_put(leaf) if leaf.ndim else float(leaf), best)
    tried = objective.unravel(np.stack(objective.points))
    history = ShapeHistory(tried, np.array(objective.values))
    return ShapeResult(best, objective.least, *outcome, history)
