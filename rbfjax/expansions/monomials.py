"""The Taylor expansion of the Gaussian, with its closed-form tail.

    exp(-ε²|x - y|²) = Σ_α d_α V_α(x) V_α(y) + d_(P+1) tail(x, y),

over the multi-indices with |α| ≤ P, where V_α(x) = exp(-ε²|x|²) √(|α|!/α!) x^α and
d_k = (2ε²)^k / k!.
"""

import itertools
import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..runtime.arrays import Point, Scalar, TermValues, dot, module_of
from ..runtime.settings import with_library_settings
from .series.powers import exp_tail, power

# SciPy has these, but importing them would add a tenth to the time to a first answer.
_FACTORIALS = np.array([float(math.factorial(k)) for k in range(171)])
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


@cache
def taylor_exponents(dim: int, degree: int) -> Int[np.ndarray, "terms dim"]:
    """The multi-indices α with |α| ≤ degree, in order of degree."""
    rows = [
        np.bincount(np.array(axes, int), minlength=dim)
        for k in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(dim), k)
    ]
    return np.array(rows, int).reshape(-1, dim)


def monomial_norms(exponents: Int[np.ndarray, "terms dim"]) -> Float[np.ndarray, " terms"]:
    return np.sqrt(_FACTORIALS[exponents.sum(axis=1)] / _FACTORIALS[exponents].prod(axis=1))


def monomials(x: Float[Array, "dim *batch"], degree: int) -> Float[Array, "terms *batch"]:
    """√(|α|!/α!) x^α: over one degree k, Σ m_α(x) m_α(y) = (x·y)^k."""
    exponents, shape = taylor_exponents(len(x), degree), (-1, *[1] * (x.ndim - 1))
    result = module_of(x).asarray(monomial_norms(exponents).reshape(shape), x.dtype)
    for axis in range(len(x)):
        result = result * power(x[axis], exponents[:, axis].reshape(shape), degree)
    return result


def monomial_laplacians(x: Point, degree: int, count: int) -> Float[Array, "count terms"]:
    """Δ^i of the monomials, for i < count."""
    exponents = taylor_exponents(len(x), degree)
    norms = monomial_norms(exponents)
    position = {tuple(alpha): i for i, alpha in enumerate(exponents.tolist())}
    lowered = (exponents[:, None] - 2 * np.eye(len(x), dtype=int)).reshape(-1, len(x))
    source = np.array([position.get(tuple(a), 0) for a in lowered.tolist()], int)
    source = source.reshape(exponents.shape)
    factors = exponents * (exponents - 1) * norms[:, None] / norms[source]
    rows = [monomials(x, degree)]
    for _ in range(count - 1):
        rows.append(jnp.sum(factors * rows[-1][source], axis=1))
    return jnp.stack(rows)


def log_scale(k: Int[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """log(d_k / ε^(2k))."""
    return k * np.log(2) - _log_gamma(k + 1)


def remainder(u: Array, s: Array, degree: int) -> Array:
    """Σ_(k>degree) (d_k / d_(degree+1)) u^k for ε² = s, summed without cancellation."""
    return exp_tail(degree + 1, 2 * s, u)


@with_library_settings
def taylor(x: Point, eps: Scalar | float, degree: int) -> TermValues:
    """The functions V_α(x) = exp(-ε²|x|²) √(|α|!/α!) x^α, ordered as `taylor_exponents`."""
    x = jnp.asarray(x, dtype=float)
    return jnp.exp(-(eps**2) * dot(x, x)) * monomials(x, degree)


@with_library_settings
def taylor_scales(dim: int, eps: Scalar | float, degree: int) -> TermValues:
    """The factors d_α = (2ε²)^|α| / |α|!."""
    k = taylor_exponents(dim, degree).sum(axis=1)
    return power(jnp.asarray(eps, dtype=float) ** 2, k, degree) * np.exp(log_scale(k))


@with_library_settings
def taylor_tail(x: Point, y: Point, eps: Scalar | float, degree: int) -> Scalar:
    """exp(-ε²|x - y|²) minus its terms up to `degree`, without cancellation as ε → 0."""
    x, y, s = jnp.asarray(x, float), jnp.asarray(y, float), jnp.asarray(eps, float) ** 2
    scale = jnp.exp(log_scale(np.asarray(degree + 1))) * s ** (degree + 1)
    return scale * jnp.exp(-s * (dot(x, x) + dot(y, y))) * remainder(dot(x, y), s, degree)
