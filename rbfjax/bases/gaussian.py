"""The two expansions of the Gaussian, as RBF-QR uses them.

Both start from orthonormal monomials, Cartesian or polar, with the closed-form tail. The
monomials do not depend on ε, so a dependence among them on the nodes is exact at every ε.
"""

import abc

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import comb, factorial

from ..expansions import chebyshev
from ..expansions.monomials import (
    log_scale,
    monomial_norms,
    monomials,
    remainder,
    taylor_exponents,
)
from ..numerics.arrays import Nodes, Point, Terms, dot
from ..numerics.series import kummer, power
from .expansion import Expansion

# Beyond this value of ε²r² every feature underflows, and the tail's series would overflow.
_FAR = 740.0


class GaussianExpansion(Expansion):
    @property
    def degrees(self) -> Int[np.ndarray, " terms"]:
        return taylor_exponents(self.dim, self.degree).sum(axis=1)

    def log_scales(self) -> Float[np.ndarray, " terms+1"]:
        return log_scale(np.r_[self.degrees, self.degree + 1])

    @abc.abstractmethod
    def monomials(self, x: Point, degree: int) -> Terms: ...

    def functions(self, x: Point) -> Terms:
        """The explicit features, without their Gaussian factor."""
        return self.columns(x)

    def columns(self, y: Point) -> Terms:
        return self.monomials(y, self.degree)

    def polynomial_remainders(self, y: Point, added: int) -> Float[Array, " q"]:
        r2 = dot(y, y)
        first = (self.degree - self.degrees[self.degrees <= added]) // 2 + 1
        series = kummer(1, tuple((first + 1).tolist()), jnp.full(len(first), self.s * r2))
        return self.monomials(y, added) * power(r2, first, first.max()) / factorial(first) * series

    def features(self, x: Point, centers: Nodes, added: int) -> Float[Array, " features"]:
        near = self.s * dot(x, x) < _FAR
        x = jnp.where(near, x, 0)
        r2 = dot(x, x)
        parts = [self.functions(x), remainder(x, centers, self.s, self.degree)]
        if added >= 0:
            parts.append(self.polynomial_remainders(x, added))
        return jnp.where(near, jnp.exp(-self.s * r2), 0) * jnp.concatenate(parts)


class TaylorExpansion(GaussianExpansion):
    def monomials(self, x: Point, degree: int) -> Terms:
        return monomials(x, degree)

    def polynomials(self, added: int) -> Float[np.ndarray, "terms q"]:
        alpha, beta = taylor_exponents(self.dim, self.degree), taylor_exponents(self.dim, added)
        half, odd = np.divmod(alpha[:, None] - beta, 2)
        present = ((half >= 0) & (odd == 0)).all(axis=-1)
        series = present / factorial(np.maximum(half, 0)).prod(axis=-1)
        return series * monomial_norms(beta) / monomial_norms(alpha)[:, None]


class ChebyshevExpansion(GaussianExpansion):
    def monomials(self, x: Point, degree: int) -> Terms:
        return chebyshev.polar_powers(x, degree) * chebyshev.polar_norms(self.dim, degree)

    def functions(self, x: Point) -> Terms:
        return chebyshev.chebyshev_polynomials(x, self.degree)

    def polynomials(self, added: int) -> Float[np.ndarray, "terms q"]:
        j, mu, nu = (index[:, None] for index in chebyshev.polar_indices(self.dim, self.degree))
        k, mu_added, nu_added = chebyshev.polar_indices(self.dim, added)
        present = (mu == mu_added) & (nu == nu_added) & (j >= k)
        norms = chebyshev.polar_norms(self.dim, self.degree)
        return present / factorial(np.maximum(j - k, 0) // 2) * norms[: len(k)] / norms[:, None]

    def conversion(self) -> tuple[Int[np.ndarray, "k terms"], Float[np.ndarray, "k terms"]]:
        """Powers of r as Chebyshev series: Fornberg, Larsson and Flyer (2011), (B.5)."""
        j, mu, nu = chebyshev.polar_indices(self.dim, self.degree)
        order = chebyshev.radial_orders(self.dim, self.degree)
        step = np.arange(self.degree // 2 + 1)[:, None]
        position = np.zeros((2 * self.degree + 1, mu.max() + 1, 2 * abs(nu).max() + 1), int)
        position[j, mu, nu] = np.arange(len(j))
        source = position[j + 2 * step, mu, nu]
        factor = comb(order + 2 * step, step) * 0.5 ** (order + 2 * step - (order > 0))
        present = j + 2 * step <= self.degree
        return source, present * factor * chebyshev.polar_norms(self.dim, self.degree)[source]
