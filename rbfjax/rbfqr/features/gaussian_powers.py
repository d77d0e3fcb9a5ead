"""Powers of the Laplacian on the features of the Gaussian's expansions, at any point."""

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Int

from ...expansions import chebyshev
from ...expansions.harmonics import solid_harmonics
from ...expansions.monomials import monomial_laplacians, taylor_exponents
from ...expansions.series import jets
from ...expansions.series.powers import exp_tails, power
from ...runtime.arrays import Nodes, Point, Scalar, TermValues, dot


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


def remainder_jets(u: Array, s: Scalar, first: Int[np.ndarray, " q"], length: int) -> jets.Jet:
    """The jets of Σ_(l≥first) s^(l-first) u^l / l!, in u."""
    i = np.arange(length)
    left = np.maximum(first[:, None] - i, 0)
    scale = power(s, np.maximum(i - first[:, None], 0), length) / (
        scipy.special.factorial(left) * scipy.special.factorial(i)
    )
    return scale * exp_tails(left, s, u)


def tail(
    gaussian: jets.Jet, x: Point, y: Nodes, s: Scalar, degree: int, k: int
) -> Float[Array, " n"]:
    """Δ^k of H(q, u) = G(q) T(u), where q = |x|², u = x·y and T is the tail, by jets in q and u:

    ΔH = 4 q H_qq + 2 dim H_q + 4 u H_qu + |y|² H_uu.
    """
    q, u, first = dot(x, x), dot(x, y), degree + 1
    in_u = scipy.special.factorial(first) * remainder_jets(u, 2 * s, np.array([first]), 2 * k + 1)

    def step(h: Float[Array, "n q u"], _: None) -> tuple[Array, None]:
        by_q = jets.slope(h.mT)
        radial = 4 * jets.times_variable(jets.slope(by_q), q) + 2 * len(x) * by_q
        mixed = 4 * jets.times_variable(jets.slope(by_q.mT), u[:, None, None])
        return radial.mT + mixed + dot(y, y)[:, None, None] * jets.slope(jets.slope(h)), None

    return lax.scan(step, gaussian[:, None] * in_u, length=k)[0][:, 0, 0]
