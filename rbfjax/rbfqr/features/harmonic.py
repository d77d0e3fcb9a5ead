"""RBF-QR on the unit sphere in spherical harmonics: Fornberg, Larsson and Flyer (2011), §3.

    φ(|x - y|) = Σ_μ d_μ Σ_ν Y_μ^ν(x) Y_μ^ν(y) = Σ_μ d_μ (2μ + 1) P_μ(x·y),

for harmonics of mean square 1. Rodrigues' formula turns d_μ into an integral of one sign,
d_μ = s^μ / (2 μ!) ∫ (1 - u²)^μ (-1)^μ f^(μ)(2s(1 - u)) du, where f(q) is φ at q = (εr)².
"""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from ...expansions.harmonics import harmonic_degrees, spherical_harmonics
from ...kernels.base import Kernel
from ...kernels.smooth import Quadric
from ...runtime.arrays import Nodes, Point, Scalar, TermValues, dot
from .expansion import Expansion


def exponent_of(kernel: Kernel) -> float | None:
    """The p of (1 + q)^p, or None for the Gaussian."""
    return kernel.exponent if isinstance(kernel, Quadric) else None


def log_derivatives(exponent: float | None, k: np.ndarray, q: Array | float) -> Array:
    """log |f^(k)(q)|."""
    if exponent is None:
        return jnp.zeros(k.shape) - q
    return (
        (exponent - k) * jnp.log1p(q)
        + scipy.special.gammaln(k - exponent)
        - scipy.special.gammaln(-exponent)
    )


class HarmonicExpansion(Expansion):
    exponent: float | None = eqx.field(static=True)
    # The multiquadric's d_0 differs in sign from the others. An added constant absorbs that.
    first_sign: float = eqx.field(static=True)

    flat_below: ClassVar[float] = 0.0
    useless_above: ClassVar[float] = 16.0

    @classmethod
    def of(cls, kernel: Kernel, radius: Scalar, centers: Nodes, degree: int, added: int) -> Self:
        sign = 1.0 if added >= 0 else float(kernel.normalisation(radius))
        return cls(kernel.eps**2, 3, degree, exponent_of(kernel), sign)

    @property
    def degrees(self) -> Int[np.ndarray, " terms"]:
        return harmonic_degrees(self.degree)

    def _log_coefficients(self) -> Float[Array, " degrees"]:
        """log(d_μ / s^μ), for the explicit degrees and those of the tail."""
        mu = np.arange(3 * self.degree + 42)[:, None]
        u, weights = scipy.special.roots_legendre(2 * len(mu))
        logs = log_derivatives(self.exponent, mu, 2 * self.s * (1 - u)) + mu * np.log1p(-u * u)
        return logsumexp(logs + np.log(weights / 2), axis=1) - scipy.special.gammaln(mu[:, 0] + 1)

    def log_scales(self) -> Float[Array, " terms+1"]:
        return self._log_coefficients()[np.r_[self.degrees, self.degree + 1]]

    def columns(self, y: Point) -> TermValues:
        return spherical_harmonics(y, self.degree).at[0].multiply(self.first_sign)

    def _tail(self, u: Array, k: int) -> Array:
        """Clenshaw's sum of the Legendre series, or NaN if it has not converged."""
        logs = self._log_coefficients()[self.degree + 1 :]
        ratios = jnp.cumprod(jnp.r_[1, self.s * jnp.exp(jnp.diff(logs))])
        mu = np.arange(self.degree + 1.0 + len(logs))
        series = jnp.pad(ratios, (self.degree + 1, 0)) * (2 * mu + 1) * (-mu * (mu + 1)) ** k

        def step(state: tuple, row: tuple) -> tuple[tuple, None]:
            c, mu = row
            new = c + (2 * mu + 1) / (mu + 1) * u * state[0] - (mu + 1) / (mu + 2) * state[1]
            return (new, state[0]), None

        total = lax.scan(step, (0 * u, 0 * u), (series, mu), reverse=True, unroll=4)[0][0]
        return jnp.where(abs(series[-1]) < 1e-14 * abs(series).max(), total, jnp.nan)

    def features(self, x: Point, centers: Nodes, added: int) -> Float[Array, " features"]:
        return self.laplacian_power(0, x, centers, added)

    def laplacian_power(self, k: int, x: Point, centers: Nodes, added: int) -> Array:
        mu = self.degrees
        harmonics = spherical_harmonics(x, self.degree) * (-mu * (mu + 1.0)) ** k
        remainders = self.polynomial_remainders(x, added)
        return jnp.concatenate([harmonics, self._tail(dot(x, centers), k), remainders])

    def polynomials(self, added: int) -> Float[np.ndarray, "terms q"]:
        return np.eye(len(self.degrees), (added + 1) ** 2)

    def polynomial_remainders(self, y: Point, added: int) -> Float[Array, " q"]:
        return jnp.zeros((added + 1) ** 2)
