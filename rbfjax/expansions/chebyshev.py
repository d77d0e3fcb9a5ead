"""The polar-Chebyshev expansion of the Gaussian (Fornberg, Larsson and Flyer 2011).

    exp(-ε²|x - y|²) = Σ d_(j,m) c_(j,m,ν)(y) V_(j,m,ν)(x),
    V(x) = exp(-ε²r²) r^(2m) T_(j-2m)(r) Y_μ^ν(x / r),   μ = 2m + p,   p = j mod 2.

V is written as a polynomial in r² times a solid harmonic, so that autodiff is exact at the
origin, on the polar axis and at r = 1.
"""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ..runtime.arrays import Point, Scalar, TermValues, dot, module_of
from ..runtime.batching import scan
from ..runtime.settings import with_library_settings
from .harmonics import Index, harmonic_orders, mean_square, solid_harmonics
from .series.powers import hypergeometric, power

# The series in the coefficients converge to rounding for ε²|y| up to about 60.
_SERIES_TERMS = 120


@cache
def polar_chebyshev_indices(dim: int, degree: int) -> Int[np.ndarray, "terms 3"]:
    """The rows (j, m, ν) with j ≤ degree, in order of j. ν < 0 marks a sine."""
    rows = [
        (j, m, nu)
        for j in range(degree + 1)
        for m in range(j // 2 + 1)
        for nu in harmonic_orders(dim, 2 * m + j % 2)
    ]
    return np.array(rows, int).reshape(-1, 3)


def polar_indices(dim: int, degree: int) -> tuple[Index, Index, Index]:
    """j, μ and ν of each function."""
    j, m, nu = polar_chebyshev_indices(dim, degree).T
    return j, 2 * m + j % 2, nu


def radial_orders(dim: int, degree: int) -> Index:
    """The order j - 2m of the Chebyshev polynomial in each function."""
    j, m, _ = polar_chebyshev_indices(dim, degree).T
    return j - 2 * m


def chebyshev_brackets(times_r2: Callable[[Array], Array], one: Array, degree: int) -> Array:
    """T_k(r) for even k and T_k(r) / r for odd k, up to k = degree, along the first axis.

    These are polynomials in r². They are multiplied by `one`, which may be a number or a jet.
    """

    xp = module_of(one)

    def two_steps(pair: Array, _: None) -> tuple[Array, Array]:
        even = 2 * times_r2(pair[1]) - pair[0]
        return xp.stack([even, 2 * even - pair[1]]), pair

    pairs = scan(xp, two_steps, xp.stack([one, one]), length=degree // 2 + 1)[1]
    return pairs.reshape(-1, *one.shape)[: degree + 1]


def chebyshev_polynomials(x: Point, degree: int) -> TermValues:
    """The functions V without their Gaussian factor."""
    r2, dim = dot(x, x), x.shape[-1]
    _, mu, nu = polar_indices(dim, degree)
    brackets = chebyshev_brackets(lambda f: r2 * f, module_of(x).ones_like(r2), degree)
    return brackets[radial_orders(dim, degree)].T * solid_harmonics(x, mu, nu)


def polar_powers(x: Point, degree: int) -> TermValues:
    """r^j Y_μ^ν(x / r)."""
    j, mu, nu = polar_indices(x.shape[-1], degree)
    return power(dot(x, x)[..., None], (j - mu) // 2, degree // 2) * solid_harmonics(x, mu, nu)


def polar_norms(dim: int, degree: int) -> Float[np.ndarray, " terms"]:
    """Factors on `polar_powers` that make Σ m(x) m(y) = (x·y)^j over each degree j."""
    j, mu, nu = polar_indices(dim, degree)
    half = (j - mu) // 2
    log = scipy.special.gammaln(j + 1) - j * np.log(2) - scipy.special.gammaln(half + 1)
    return np.sqrt(
        np.exp(log + scipy.special.gammaln(dim / 2) - scipy.special.gammaln(half + mu + dim / 2))
    ) / np.sqrt(mean_square(dim, nu))


@with_library_settings
def polar_chebyshev(x: Point, eps: Scalar | float, degree: int) -> TermValues:
    """The functions V(x) with j ≤ degree, ordered as `polar_chebyshev_indices`."""
    x = jnp.asarray(x, dtype=float)
    return jnp.exp(-(eps**2) * dot(x, x)) * chebyshev_polynomials(x, degree)


def log_scales(dim: int, degree: int) -> Float[np.ndarray, " terms"]:
    """log(d / ε^(2j))."""
    j, mu, _ = polar_indices(dim, degree)
    m, p = mu // 2, j % 2
    up, down = scipy.special.gammaln((j + mu) / 2 + 1), scipy.special.gammaln((j - mu) / 2 + 1)
    if dim == 1:
        return np.log(2) - scipy.special.gammaln(j + 1)
    if dim == 2:
        return (2 * m + 1 - j) * np.log(2) - up - down
    return (3 + p + 4 * m) * np.log(2) + up - down - scipy.special.gammaln(j + mu + 2)


@with_library_settings
def polar_chebyshev_scales(dim: int, eps: Scalar | float, degree: int) -> TermValues:
    """The factors d, which are proportional to ε^(2j)."""
    j = polar_indices(dim, degree)[0]
    return jnp.exp(log_scales(dim, degree)) * power(jnp.asarray(eps, dtype=float) ** 2, j, degree)


@with_library_settings
def polar_chebyshev_coefficients(y: Point, eps: Scalar | float, degree: int) -> TermValues:
    """The coefficients c(y) of the Gaussian centred at y, for ε²|y| up to 60."""
    y = jnp.asarray(y, dtype=float)
    dim, r2 = len(y), dot(y, y)
    j, mu, nu = polar_indices(dim, degree)
    k = radial_orders(dim, degree)
    series = hypergeometric(
        [(k + 1) / 2, (k + 2) / 2],
        [k + 1.0, (j - mu + 2) / 2, (j + mu + dim) / 2],
        eps**4 * r2,
        _SERIES_TERMS,
    )
    angular = np.where(nu == 0, 0.5, 1.0) * (1 if dim == 3 else 2)
    weight = np.where(k == 0, 0.5, 1.0) * angular
    return jnp.exp(-(eps**2) * r2) * weight * polar_powers(y, degree) * series
