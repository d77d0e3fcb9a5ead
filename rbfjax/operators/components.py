"""An operator on one component of a vector field."""

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import AnyArray, dot
from .base import Derivative, Function, Operator, Sum
from .cartesian import Identity, Laplacian, Partial


class Component(Derivative):
    """`direction` · `derivative` f, for f with its components on the first axis.

    The direction is an array, so that all components share one program.
    """

    direction: Float[AnyArray, " dim"]
    derivative: Derivative

    @property
    def order(self) -> int:
        return self.derivative.order

    def __call__(self, f: Function) -> Function:
        return lambda x: dot(self.derivative(f)(x).T, self.direction[None])


def components(op: Operator, dim: int) -> tuple[Operator, ...]:
    """The operator on each component in turn."""
    for _, derivative in op.terms():
        if not isinstance(derivative, Identity | Partial | Laplacian):
            raise ValueError(
                f"`op` holds {type(derivative).__name__}, which does not work on a field's kernel. "
                "Use rj.Partial, rj.Laplacian and their sums."
            )
    return tuple(Sum.of([(c, Component(e, d)) for c, d in op.terms()]) for e in np.eye(dim))
