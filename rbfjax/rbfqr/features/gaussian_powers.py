"""Powers of the Laplacian on the features of the Gaussian's expansions, at any point."""

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ...expansions import chebyshev
from ...expansions.harmonics import solid_harmonics
from ...expansions.monomials import monomial_laplacians, taylor_exponents
from ...expansions.series import jets
from ...expansions.series.powers import exp_tails, power
from ...runtime.arrays import Nodes, Point, Scalar, TermValues, dot

# The tail is summed to this power of x·y, which suffices for 2s|x| up to the limit.
_TAIL_TERMS = 150
_TAIL_LIMIT = 40.0


def radial_times_monomials(jet: jets.Jet, x: Point, degree: int, k: int) -> TermValues:
    """Δ^k [G(|x|²) m_α(x)], given the jet of one G, or of one for each α."""
    terms = min(k, degree // 2) + 1
    degrees = taylor_exponents(len(x), degree).sum(axis=1)
    if jet.ndim == 1:
        every = np.arange(degree + 1)
        factors = jets.laplacian_factors(jet, dot(x, x), every, len(x), k, terms)[:, degrees]
    else:
        factors = jets.laplacian_factors(jet, dot(x, x), degrees, len(x), k, terms)
    return jnp.sum(factors * monomial_laplacians(x, degree, terms), axis=0)


def radial_times_harmonics(jet: jets.Jet, x: Point, degree: int, k: int) -> TermValues:
    """Δ^k [G(|x|²) r^μ Y], given the jet of a G for each polar index."""
    _, mu, nu = chebyshev.polar_indices(len(x), degree)
    return jets.laplacian_factors(jet, dot(x, x), mu, len(x), k)[0] * solid_harmonics(x, mu, nu)


def chebyshev_jets(r2: Array, dim: int, degree: int, gaussian: jets.Jet) -> jets.Jet:
    """The jets of the radial factors of the polar-Chebyshev functions."""
    brackets = chebyshev.chebyshev_brackets(lambda f: jets.times_variable(f, r2), gaussian, degree)
    return brackets[chebyshev.radial_orders(dim, degree)]


def remainder_jets(r2: Array, s: Scalar, first: Int[np.ndarray, " q"], length: int) -> jets.Jet:
    """The jets of Σ_(l≥first) s^(l-first) r2^l / l!."""
    i = np.arange(length)
    left = np.maximum(first[:, None] - i, 0)
    scale = power(s, np.maximum(i - first[:, None], 0), length) / (
        scipy.special.factorial(left) * scipy.special.factorial(i)
    )
    return scale * exp_tails(left, s, r2)


def tail(
    gaussian: jets.Jet, x: Point, y: Nodes, s: Scalar, degree: int, k: int
) -> Float[Array, " n"]:
    """Δ^k of the tail, term by term: Δ^i (x·y)^j = j! / (j - 2i)! |y|^(2i) (x·y)^(j-2i)."""
    r2, i, left = dot(x, x), np.arange(k + 1)[:, None], np.arange(degree + _TAIL_TERMS)
    j = left + 2 * i
    factors = jets.laplacian_factors(gaussian, r2, np.arange(j.max() + 1), len(x), k, k + 1)[i, j]
    excess = np.maximum(j - degree - 1, 0)
    # Spread over the factors of the power, the factorials keep it from overflowing.
    log = scipy.special.gammaln(degree + 2) - scipy.special.gammaln(left + 1)
    spread = np.where(excess > 0, log / np.maximum(excess, 1), 0)
    scales = power(2 * s * np.exp(spread), excess, int(excess.max()))
    scales = scales * (j > degree) * np.exp(np.where(excess > 0, 0, log))
    series = power(dot(x, y)[:, None], left, len(left)) @ (factors * scales).T
    total = jnp.sum(series * power(dot(y, y)[:, None], i.T, k), axis=1)
    return jnp.where(4 * s * s * r2 < _TAIL_LIMIT**2, total, jnp.nan)
