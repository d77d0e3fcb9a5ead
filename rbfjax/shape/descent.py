"""Descent by the gradient in ε², where the loss has a slope even at ε = 0."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .objective import Objective, Vector

# The slope in ε² comes from that in ε, so ε stops this far short of 0, relative to its start.
_NEARLY_ZERO = 1e-5
_LBFGS = optax.scale_by_lbfgs()
_lbfgs_update = jax.jit(_LBFGS.update)


@dataclasses.dataclass
class Descent:
    """Works on x = (ε / start)², and on the loss over its size at the start."""

    objective: Objective
    start: Vector
    steps: int
    tolerance: float

    def __post_init__(self) -> None:
        self.size = abs(self.objective.value(self.start)) or 1.0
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
        state = _LBFGS.init(x)
        value, gradient = self._evaluate(x)
        step, reach = None, 0.25
        for _ in range(self.steps):
            if not np.isfinite(value + gradient.sum()):
                return False, "the loss or its gradient is not finite at the best eps"
            if not gradient.any():
                return True, "the gradient vanishes or points out of the bounds"
            if step is None:
                first = not optax.tree.get(state, "count")
                update, state = _lbfgs_update(gradient, state, x)
                step = -np.asarray(update) * (gradient != 0)
                uninformed = first or not step @ gradient < 0
                step = -gradient if uninformed else step
                length = abs(step).max() / (reach * x.max())
                step = step / (length if uninformed else max(length, 1))
            new = np.clip(x + step, *self.limits)
            if self._is_small(x, new):
                return True, "the step fell below the tolerance"
            new_value, new_gradient = self._evaluate(new)
            if new_value < value:
                x, value, gradient, step, reach = new, new_value, new_gradient, None, 1.0
            else:
                step = step / 3
        return False, "the descent took all its `steps`"

    def with_optimizer(self, optimizer: optax.GradientTransformation) -> tuple[bool, str]:
        def loss(x: Vector):
            return (
                self.objective.flat_loss(self.start * jnp.sqrt(jnp.clip(x, *self.limits)))
                / self.size
            )

        x, calm = np.ones_like(self.start), 0
        optimizer = optax.with_extra_args_support(optimizer)
        state = optimizer.init(jnp.asarray(x))
        for _ in range(self.steps):
            value, gradient = self._evaluate(x)
            if not np.isfinite(value + gradient.sum()):
                return False, "the optimizer stepped to an eps with no finite loss or gradient"
            slope = jnp.asarray(gradient)
            update, state = optimizer.update(
                slope, state, jnp.asarray(x), value=value, grad=slope, value_fn=loss
            )
            new = np.clip(x + np.asarray(update), *self.limits)
            x, calm = new, calm + 1 if self._is_small(x, new) else 0
            if calm == 3:
                return True, "three steps in a row fell below the tolerance"
        return False, "the descent took all its `steps`"
