"""Computations on a factorised system: their interface, and weights."""

import abc
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..kernels.base import Kernel
from ..kernels.smooth import CustomKernel
from ..operators.base import Operator
from ..operators.cartesian import Identity, Laplacian, Partial
from ..operators.composite import Composite
from ..operators.second_order import SecondOrder
from ..runtime.arrays import Points, Scalar, total
from ..runtime.devices import is_eager
from .features.base import Functions
from .problem import Problem
from .systems.factorised import FactorisedBasis
from .systems.stencil import StencilSystem

OperatorStack = tuple[Operator, ...] | SecondOrder
# A pytree, whose form is the task's own.
Result = Any


class Task(eqx.Module):
    # Whether it can work on a system in NumPy.
    runs_in_numpy: ClassVar[bool] = False

    @abc.abstractmethod
    def blank(self, problem: Problem) -> Result:
        """Zeros in the shape of the result."""

    @abc.abstractmethod
    def __call__(self, system: Any) -> tuple[Result, Scalar]:
        """The result and its estimated relative error."""


class WeightsTask(Task):
    """The weights of several operators at several points."""

    ops: OperatorStack
    points: Points

    def blank(self, problem: Problem) -> Float[Array, "ops m n"]:
        return jnp.zeros((len(self.ops), len(self.points), len(problem.sites)))

    def sample(self, basis: Functions) -> Float[Array, "ops*m features"]:
        """The operators on the features at the points. A composite one needs more than a basis."""
        if not isinstance(self.ops, SecondOrder):
            return jnp.concatenate(
                [total(c * basis.sample(d, self.points) for c, d in op.terms()) for op in self.ops]
            )
        parts = jax.jit(lambda x: basis.parts(x), inline=True)  # Flat, it differentiates faster.
        samples = jax.vmap(partial(self.ops, parts), out_axes=1)(self.points)
        # XLA sees through a join that is split again.
        return jnp.hstack([jax.lax.collapse(part, 0, 2) for part in samples])

    def __call__(
        self, system: StencilSystem | FactorisedBasis
    ) -> tuple[Float[Array, "ops m n"], Scalar]:
        if isinstance(system, FactorisedBasis) and not isinstance(self.ops, SecondOrder):
            samples = jnp.concatenate([system.sample(op, self.points) for op in self.ops])
        else:
            samples = self.sample(system.basis)
        weights, error = system.weights(samples)
        return weights.reshape(len(self.ops), len(self.points), -1), error


def as_coefficients(ops: tuple[Operator, ...], kernel: Kernel, dim: int) -> OperatorStack:
    """The operators as arrays, if they are of order 2 at most and the kernel is that smooth.

    Inside a `jit` no other operator would share the program, which is smaller without the arrays.
    """
    if not is_eager():
        return ops
    # A user's function may lack a second derivative, and NaN would survive a coefficient of 0.
    order = -1 if isinstance(kernel, CustomKernel) else min(kernel.smoothness, 2)
    derivatives = [d for op in ops for _, d in op.terms()]
    if all(isinstance(d, Identity | Partial | Laplacian) and d.order <= order for d in derivatives):
        return SecondOrder.of(ops, dim)
    return ops


def has_composite(ops: OperatorStack) -> bool:
    terms = [] if isinstance(ops, SecondOrder) else [d for op in ops for _, d in op.terms()]
    return any(isinstance(d, Composite) for d in terms)
