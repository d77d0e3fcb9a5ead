"""A user's loss as a function of one flat vector of shape parameters, with its history."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ..numerics.arrays import Input, Scalar

Vector = Float[np.ndarray, " parameters"]


class Objective:
    """Evaluates the loss within bounds and remembers every value. NaN counts as infinity."""

    def __init__(
        self,
        loss: Callable[[Any], Scalar],
        eps0: Any,
        bounds: tuple[float, float],
        advance: Callable[[int], Any],
    ):
        flat, unravel = ravel_pytree(eps0)
        self.unravel: Callable[[Any], Any] = unravel
        self.loss, self.bounds, self.advance = loss, bounds, advance
        self.start: Vector = np.clip(flat, *bounds)
        self.points: list[Vector] = []
        self.values: list[float] = []

    def flat_loss(self, eps: Input) -> Scalar:
        value = self.loss(self.unravel(jnp.asarray(eps)))
        if jnp.ndim(value):
            raise ValueError(
                f"`loss` returned shape {jnp.shape(value)}, but must return a scalar. "
                "Reduce it, for example with jnp.linalg.norm."
            )
        return value

    def _record(self, eps: Vector, value: Scalar) -> float:
        self.points.append(eps)
        self.values.append(float(value) if np.isfinite(value) else np.inf)
        self.advance(1)
        return self.values[-1]

    def value(self, eps: Vector) -> float:
        eps = np.clip(eps, *self.bounds)
        for point, value in zip(self.points, self.values, strict=True):
            if np.array_equal(point, eps):
                return value
        return self._record(eps, self.flat_loss(eps))

    def value_and_gradient(self, eps: Vector) -> tuple[float, Vector]:
        eps = np.clip(eps, *self.bounds)
        value, gradient = jax.value_and_grad(self.flat_loss)(jnp.asarray(eps))
        return self._record(eps, value), np.asarray(gradient)

    @property
    def least(self) -> float:
        return min(self.values)
