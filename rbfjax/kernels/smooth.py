"""Infinitely smooth kernels."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import numpy as np
import scipy
from jaxtyping import Array

from ..expansions.series import jets
from ..expansions.series.powers import power
from ..runtime.arrays import ArrayLike, Scalar, module_of
from ..runtime.inputs import as_integer
from .base import Kernel


class Gaussian(Kernel):
    """exp(-(εr)²), with ε ≥ 0 in the inverse of the nodes' units. ε = 0 is the flat limit."""

    runs_in_numpy: ClassVar[bool] = True

    def profile(self, q: Array) -> Array:
        return module_of(q).exp(-q)

    def scaled_jet(self, r2: Array, radius: Scalar, length: int) -> jets.Jet:
        return jets.exponential(-((self.eps * radius) ** 2), r2, length)


class Quadric(Kernel):
    """(1 + (εr)²) ** exponent."""

    exponent: ClassVar[float]
    runs_in_numpy: ClassVar[bool] = True

    def profile(self, q: Array) -> Array:
        return (1 + q) ** self.exponent

    def normalisation(self, radius: Scalar) -> float:
        return -1.0 if self.exponent > 0 else 1.0

    def scaled(self, r2: Array, radius: Scalar) -> Array:
        return self.normalisation(radius) * super().scaled(r2, radius)

    def scaled_jet(self, r2: Array, radius: Scalar, length: int) -> jets.Jet:
        s, i = (self.eps * radius) ** 2, np.arange(length)
        steps = power((s / (1 + s * r2))[..., None], i, length)
        binomials = (-1.0) ** i * scipy.special.binom(i - self.exponent - 1, i)
        return self.scaled(r2, radius)[..., None] * steps * binomials


class Multiquadric(Quadric):
    """√(1 + (εr)²)."""

    exponent: ClassVar[float] = 0.5


class InverseMultiquadric(Quadric):
    """1 / √(1 + (εr)²)."""

    exponent: ClassVar[float] = -0.5


class InverseQuadratic(Quadric):
    """1 / (1 + (εr)²)."""

    exponent: ClassVar[float] = -1.0


class CustomKernel(Kernel):
    """function((εr)²), for an elementwise JAX function that is smooth at 0.

    `degree` is that of the polynomials which the kernel needs, or -1 for none.
    """

    function: Callable[[Array], Array] = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __init__(
        self, function: Callable[[Array], Array], eps: ArrayLike = 1.0, *, degree: int = -1
    ):
        if not callable(function):
            raise TypeError(f"`function` is {function!r}. Pass a function of q = (eps r)².")
        self.eps, self.function, self.degree = eps, function, as_integer("degree", degree, -1)

    @property
    def least_degree(self) -> int:
        return self.degree

    def profile(self, q: Array) -> Array:
        return self.function(q)
