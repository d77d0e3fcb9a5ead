"""Descent by the gradient in ε², where the loss has a slope even at ε = 0."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from ..runtime.arrays import on_host
from .objective import Objective, Vector

if TYPE_CHECKING:
    import optax

# The slope in ε² comes from that in ε, so ε stops this far short of 0, relative to its start.
_NEARLY_ZERO = 1e-5
# Pairs of steps and changes in the gradient that L-BFGS remembers.
_MEMORY = 10

Update = Callable[..., tuple[Vector, Any]]


def compiled_update(optimizer: "optax.GradientTransformation", objective: Objective) -> Update:
    """The optimiser's step as one program, so that a line search compiles the loss only once."""
    import optax  # On first use, since it is slow to import.

    @jax.jit
    def update(state: Any, x: Array, value: Array, gradient: Array, units: tuple) -> tuple:
        start, size, limits = units

        def loss(x: Array) -> Array:
            return objective.flat_loss(start * jnp.sqrt(jnp.clip(x, *limits))) / size

        extra = {"value": value, "grad": gradient, "value_fn": loss}
        return optax.with_extra_args_support(optimizer).update(gradient, state, x, **extra)

    # NumPy arrays have no weak types, whose change would compile it again.
    return lambda *arguments: update(*on_host(arguments))


def _quasi_newton_step(gradient: Vector, pairs: Sequence[tuple[Vector, Vector]]) -> Vector:
    """Minus L-BFGS's inverse Hessian times the gradient, scaled by the latest curvature."""
    steps, changes = map(np.array, zip(*pairs, strict=True))
    scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    return -(scipy.optimize.LbfgsInvHessProduct(steps, scale * changes) @ (scale * gradient))


@dataclasses.dataclass
class Descent:
    """Works on x = (ε / start)², and on the loss over its size at the start."""

    objective: Objective
    start: Vector
    steps: int
    tolerance: float

    def __post_init__(self) -> None:
        value, flat = self.objective.value(self.start), self.objective.value(0 * self.start)
        # Most of an energy is a constant, which must not shrink the gradient.
        self.size = min(abs(value), 100 * abs(flat - value) or np.inf) or 1.0
        low, high = self.objective.bounds
        self.limits = np.maximum(low / self.start, _NEARLY_ZERO) ** 2, (high / self.start) ** 2

    def _evaluate(self, x: Vector) -> tuple[float, Vector]:
        value, gradient = self.objective.value_and_gradient(self.start * np.sqrt(x))
        gradient = gradient * self.start / (2 * np.sqrt(x) * self.size)
        blocked = np.where(gradient > 0, x <= self.limits[0], x >= self.limits[1])
        return value / self.size, np.where(blocked, 0, gradient)

    def _is_small(self, x: Vector, new: Vector) -> bool:
        return bool(abs(new - x).max() <= self.tolerance * x.max())

    def quasi_newton(self) -> tuple[bool, str]:
        """L-BFGS with backtracking, which also ends well at the kinks of a norm."""
        x = np.ones_like(self.start)
        pairs = deque(maxlen=_MEMORY)
        value, gradient = self._evaluate(x)
        step, reach = None, 0.25
        for _ in range(self.steps):
            if not np.isfinite(value + gradient.sum()):
                return False, "the loss or its gradient is not finite at the best eps"
            if not gradient.any():
                return True, "the gradient vanishes or points out of the bounds"
            if step is None:
                step = _quasi_newton_step(gradient, pairs) * (gradient != 0) if pairs else gradient
                uninformed = not step @ gradient < 0
                step = -gradient if uninformed else step
                length = abs(step).max() / (reach * x.max())
                step = step / (length if uninformed else max(length, 1))
            new = np.clip(x + step, *self.limits)
            if self._is_small(x, new):
                return True, "the step fell below the tolerance"
            new_value, new_gradient = self._evaluate(new)
            if new_value < value:
                if (new - x) @ (new_gradient - gradient) > 0:
                    pairs.append((new - x, new_gradient - gradient))
                else:  # The loss is not convex here, so the curvature so far says nothing.
                    pairs.clear()
                x, value, gradient, step, reach = new, new_value, new_gradient, None, 1.0
            else:
                step = step / 3
        return False, "the descent took all its `steps`"

    def with_optimizer(self, init: Callable, update: Update) -> tuple[bool, str]:
        x, calm = np.ones_like(self.start), 0
        state = init(jnp.asarray(x))
        for _ in range(self.steps):
            value, gradient = self._evaluate(x)
            if not np.isfinite(value + gradient.sum()):
                return False, "the optimizer stepped to an eps with no finite loss or gradient"
            step, state = update(state, x, value, gradient, (self.start, self.size, self.limits))
            new = np.clip(x + np.asarray(step), *self.limits)
            x, calm = new, calm + 1 if self._is_small(x, new) else 0
            if calm == 3:
                return True, "three steps in a row fell below the tolerance"
        return False, "the descent took all its `steps`"
