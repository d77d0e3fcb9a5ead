"""A user's loss as a function of one flat vector of shape parameters, with its history."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Input, Scalar, namespace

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
        leaves, self.tree = jax.tree.flatten(eps0)
        self.shapes = [np.shape(leaf) for leaf in leaves]
        self.loss, self.bounds, self.advance = loss, bounds, advance
        self.start: Vector = np.clip(np.concatenate([np.ravel(x) for x in leaves]), *bounds)
        self.points: list[Vector] = []
        self.values: list[float] = []

    def unravel(self, eps: Input) -> Any:
        """The pytree of `eps0` from the last axis. In NumPy that has nothing to compile."""
        parts = namespace(eps).split(eps, np.cumsum([math.prod(s) for s in self.shapes])[:-1], -1)
        pairs = zip(parts, self.shapes, strict=True)
        return self.tree.unflatten(x.reshape(eps.shape[:-1] + shape) for x, shape in pairs)

    def flat_loss(self, eps: Input) -> Scalar:
        return self._loss(jax.device_put(self.unravel(eps)))

    def _loss(self, eps: Any) -> Scalar:
        value = self.loss(eps)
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
        value, gradient = jax.value_and_grad(self._loss)(jax.device_put(self.unravel(eps)))
        flat = np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(gradient)])
        return self._record(eps, value), flat

    @property
    def least(self) -> float:
        return min(self.values)
