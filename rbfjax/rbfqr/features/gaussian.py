"""The two expansions of the Gaussian, as RBF-QR uses them.

Both start from orthonormal monomials, Cartesian or polar, with the closed-form tail. The
monomials do not depend on ε, so a dependence among them on the nodes is exact at every ε.
"""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ...expansions import chebyshev
from ...expansions.monomials import (
    log_scale,
    monomial_norms,
    monomials,
    remainder,
    taylor_exponents,
)
from ...expansions.series import jets
from ...expansions.series.powers import exp_tails
from ...kernels.base import Kernel
from ...runtime.arrays import Nodes, Point, Scalar, TermValues, dot, module_of
from . import gaussian_powers
from .expansion import Expansion

# Beyond this value of ε²r² every feature underflows, and high powers of r may overflow.
_FAR = 740.0


class GaussianExpansion(Expansion):
    runs_in_numpy: ClassVar[bool] = True

    @classmethod
    def of(cls, kernel: Kernel, radius: Scalar, centers: Nodes, degree: int, added: int) -> Self:
        return cls((kernel.eps * radius) ** 2, centers.shape[1], degree)

    def log_scales(self) -> Float[np.ndarray, " terms+1"]:
        return log_scale(np.r_[self.degrees, self.degree + 1])

    @abc.abstractmethod
    def monomials(self, x: Point, degree: int) -> TermValues: ...

    def functions(self, x: Point) -> TermValues:
        """The explicit features, without their Gaussian factor."""
        return self.columns(x)

    def columns(self, y: Point) -> TermValues:
        return self.monomials(y, self.degree)

    @abc.abstractmethod
    def _functions_power(self, gaussian: jets.Jet, x: Point, k: int) -> TermValues:
        """Δ^k of the explicit features."""

    @abc.abstractmethod
    def _monomials_power(self, radial: jets.Jet, x: Point, degree: int, k: int) -> TermValues:
        """Δ^k of each monomial times its own radial function."""

    def _first_omitted(self, added: int) -> Int[np.ndarray, " q"]:
        return (self.degree - self.degrees[self.degrees <= added]) // 2 + 1

    def laplacian_power(self, k: int, x: Point, centers: Nodes, added: int) -> Array:
        r2 = dot(x, x)
        gaussian = jets.exponential(-self.s, r2, 2 * k + 1)
        tail = gaussian_powers.tail(gaussian, x, centers, self.s, self.degree, k)
        parts = [self._functions_power(gaussian, x, k), tail]
        if added >= 0:
            series = gaussian_powers.remainder_jets(
                r2, self.s, self._first_omitted(added), 2 * k + 1
            )
            parts.append(self._monomials_power(jets.product(series, gaussian), x, added, k))
        return jnp.concatenate(parts)

    def polynomial_remainders(self, y: Point, added: int) -> Float[Array, " q"]:
        r2, first = dot(y, y), self._first_omitted(added)
        return (
            self.monomials(y, added) * exp_tails(first, self.s, r2) / scipy.special.factorial(first)
        )

    def features(self, x: Point, centers: Nodes, added: int) -> Float[Array, " features"]:
        xp, near = module_of(x, self.s), self.s * dot(x, x)[..., None] < _FAR
        return near * xp.concatenate(self.parts(xp.where(near, x, 0), centers, added), axis=-1)

    def parts(self, x: Point, centers: Nodes, added: int) -> tuple[Array, ...]:
        parts = [self.functions(x), remainder(dot(x[..., None, :], centers), self.s, self.degree)]
        if added >= 0:
            parts.append(self.polynomial_remainders(x, added))
        envelope = module_of(x, self.s).exp(-self.s * dot(x, x))[..., None]
        return tuple(envelope * part for part in parts)


class TaylorExpansion(GaussianExpansion):
    def monomials(self, x: Point, degree: int) -> TermValues:
        return monomials(x.T, degree).T

    def _functions_power(self, gaussian: jets.Jet, x: Point, k: int) -> TermValues:
        return self._monomials_power(gaussian, x, self.degree, k)

    def _monomials_power(self, radial: jets.Jet, x: Point, degree: int, k: int) -> TermValues:
        return gaussian_powers.radial_times_monomials(radial, x, degree, k)

    def polynomials(self, added: int) -> Float[np.ndarray, "terms q"]:
        alpha, beta = taylor_exponents(self.dim, self.degree), taylor_exponents(self.dim, added)
        half, odd = np.divmod(alpha[:, None] - beta, 2)
        present = ((half >= 0) & (odd == 0)).all(axis=-1)
        series = present / scipy.special.factorial(np.maximum(half, 0)).prod(axis=-1)
        return series * monomial_norms(beta) / monomial_norms(alpha)[:, None]


class ChebyshevExpansion(GaussianExpansion):
    def monomials(self, x: Point, degree: int) -> TermValues:
        return chebyshev.polar_powers(x, degree) * chebyshev.polar_norms(self.dim, degree)

    def functions(self, x: Point) -> TermValues:
        return chebyshev.chebyshev_polynomials(x, self.degree)

    def _functions_power(self, gaussian: jets.Jet, x: Point, k: int) -> TermValues:
        radial = gaussian_powers.chebyshev_jets(dot(x, x), self.dim, self.degree, gaussian)
        return gaussian_powers.radial_times_harmonics(radial, x, self.degree, k)

    def _monomials_power(self, radial: jets.Jet, x: Point, degree: int, k: int) -> TermValues:
        j, mu, _ = chebyshev.polar_indices(self.dim, degree)
        radial = jets.product(radial, jets.monomial((j - mu) // 2, dot(x, x), 2 * k + 1))
        norms = chebyshev.polar_norms(self.dim, degree)
        return gaussian_powers.radial_times_harmonics(radial, x, degree, k) * norms

    def polynomials(self, added: int) -> Float[np.ndarray, "terms q"]:
        j, mu, nu = (index[:, None] for index in chebyshev.polar_indices(self.dim, self.degree))
        k, mu_added, nu_added = chebyshev.polar_indices(self.dim, added)
        present = (mu == mu_added) & (nu == nu_added) & (j >= k)
        norms = chebyshev.polar_norms(self.dim, self.degree)
        return (
            present
            / scipy.special.factorial(np.maximum(j - k, 0) // 2)
            * norms[: len(k)]
            / norms[:, None]
        )

    def conversion(self) -> tuple[Int[np.ndarray, "k terms"], Float[np.ndarray, "k terms"]]:
        """Powers of r as Chebyshev series: Fornberg, Larsson and Flyer (2011), (B.5)."""
        j, mu, nu = chebyshev.polar_indices(self.dim, self.degree)
        order = chebyshev.radial_orders(self.dim, self.degree)
        step = np.arange(self.degree // 2 + 1)[:, None]
        position = np.zeros((2 * self.degree + 1, mu.max() + 1, 2 * abs(nu).max() + 1), int)
        position[j, mu, nu] = np.arange(len(j))
        source = position[j + 2 * step, mu, nu]
        factor = scipy.special.comb(order + 2 * step, step) * 0.5 ** (
            order + 2 * step - (order > 0)
        )
        present = j + 2 * step <= self.degree
        return source, present * factor * chebyshev.polar_norms(self.dim, self.degree)[source]
