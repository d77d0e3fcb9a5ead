"""Kernels of finite smoothness, with every derivative that they have exact at and near r = 0."""

import abc
import math
from fractions import Fraction
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..runtime.arrays import ArrayLike, Scalar, module_of
from ..runtime.inputs import as_integer
from .base import Kernel


def _horner(coefficients: list | np.ndarray, x: Array) -> Array:
    total = jnp.full_like(x, float(coefficients[-1]))
    for c in coefficients[-2::-1]:
        total = total * x + float(c)
    return total


def _odd_power(q: Array, k: int) -> Array:
    """r^k for odd k. At r = 0 all its derivatives count as 0, which those below order k are."""
    if module_of(q) is np:  # There is no derivative to keep finite.
        return math.prod([q] * (k // 2), start=np.sqrt(q))  # pyright: ignore
    safe = jnp.where(q > 0, q, 1)
    return jnp.where(q > 0, safe ** (k // 2) * jnp.sqrt(safe), 0)


class Polyharmonic(Kernel):
    """r^power for an odd power, and r^power log r for an even one.

    It needs polynomials of degree power // 2, and `eps` then has no effect.
    """

    power: int = eqx.field(static=True)

    runs_in_numpy: ClassVar[bool] = True

    def __init__(self, power: int = 3, *, eps: ArrayLike = 1.0):
        self.eps, self.power = eps, as_integer("power", power, 1, 25)

    @property
    def least_degree(self) -> int:
        return self.power // 2

    @property
    def smoothness(self) -> int:
        return self.power - 1

    def _shifted(self, q: Array, log_unit: Array | float) -> Array:
        if self.power % 2:
            return _odd_power(q, self.power)
        if module_of(q) is np:
            logarithm: Any = np.log(q + 1e-300) * 0.5 + log_unit
            return math.prod([q] * (self.power // 2), start=logarithm)
        safe = jnp.where(q > 0, q, 1)
        return jnp.where(q > 0, safe ** (self.power // 2) * (jnp.log(safe) / 2 + log_unit), 0)

    def profile(self, q: Array) -> Array:
        return self._shifted(q, 0.0)

    def scaled(self, r2: Array, radius: Scalar) -> Array:
        log_unit = module_of(r2).log(self.eps * radius)
        return (-1) ** (self.least_degree + 1) * self._shifted(r2, log_unit)

    def normalisation(self, radius: Scalar) -> Scalar:
        return (-1) ** (self.least_degree + 1) / (self.eps * radius) ** self.power


class ThinPlate(Polyharmonic):
    """r² log r."""

    def __init__(self, *, eps: ArrayLike = 1.0):
        super().__init__(2, eps=eps)


class _SeriesAtZero(Kernel):
    """A formula in r, replaced near 0 by its series, where the square root would cancel."""

    @abc.abstractmethod
    def formula(self, r: Array) -> Array: ...

    @abc.abstractmethod
    def series(self) -> list[Fraction]:
        """Coefficients of the powers of r, enough for r < 1/4."""

    def profile(self, q: Array) -> Array:
        near, series, odd = q < 1 / 16, self.series(), int(self.smoothness) + 1
        small = jnp.where(near, q, 0)
        inner = _horner(series[::2], small) + _odd_power(small, odd) * _horner(
            series[odd::2], small
        )
        return jnp.where(near, inner, self.formula(jnp.sqrt(jnp.where(near, 1, q))))


def _times(a: list, b: list) -> list[Fraction]:
    return np.convolve(np.array(a, object), np.array(b, object)).tolist()


class Matern(_SeriesAtZero):
    """The Matérn kernel of order ν = 1/2, 3/2, ...: exp(-εr) times a polynomial in εr.

    ν = 3/2 is (1 + εr) exp(-εr). A length scale ℓ corresponds to ε = √(2ν) / ℓ.
    """

    nu: float = eqx.field(static=True)

    def __init__(self, eps: ArrayLike, *, nu: float = 2.5):
        if nu not in np.arange(0.5, 8):
            raise ValueError(f"`nu` is {nu}. Choose a half-integer from 0.5 to 7.5.")
        self.eps, self.nu = eps, float(nu)

    @property
    def smoothness(self) -> int:
        return int(2 * self.nu) - 1

    def _polynomial(self) -> list[Fraction]:
        p = int(self.nu)
        return [Fraction(math.comb(p, i) * 2**i, math.perm(2 * p, i)) for i in range(p + 1)]

    def formula(self, r: Array) -> Array:
        return _horner(self._polynomial(), r) * jnp.exp(-r)

    def series(self) -> list[Fraction]:
        terms = self.smoothness + 16
        decay = [Fraction((-1) ** i, math.factorial(i)) for i in range(terms)]
        return _times(self._polynomial(), decay)[:terms]


# The power of (1 - r) and the other factor, by smoothness, for up to three dimensions.
_WENDLAND = {0: (2, [1]), 2: (4, [1, 4]), 4: (6, [3, 18, 35]), 6: (8, [1, 8, 25, 32])}


class Wendland(_SeriesAtZero):
    """Wendland's kernel with support r < 1/ε and 0, 2, 4 or 6 continuous derivatives.

    With 2 it is (1 - εr)⁴ (1 + 4εr).
    """

    derivatives: int = eqx.field(static=True)

    def __init__(self, eps: ArrayLike, *, smoothness: int = 4):
        if smoothness not in _WENDLAND:
            raise ValueError(f"`smoothness` is {smoothness}. Choose 0, 2, 4 or 6.")
        self.eps, self.derivatives = eps, int(smoothness)

    @property
    def smoothness(self) -> int:
        return self.derivatives

    @property
    def highest_dimension(self) -> int:
        return 3

    def formula(self, r: Array) -> Array:
        k, factor = _WENDLAND[self.derivatives]
        return jnp.where(r < 1, (1 - r) ** k * _horner(factor, r) / factor[0], 0)

    def series(self) -> list[Fraction]:
        k, factor = _WENDLAND[self.derivatives]
        return _times(
            [Fraction((-1) ** i * math.comb(k, i), factor[0]) for i in range(k + 1)], factor
        )
