"""Gaussians on equispaced centres in [-1, 1], which are polynomials in exp(βx).

Platte and Driscoll (2006), §3 and Appendix A. With n centres the shape parameter is
ε = √((n - 1) β) / 2, and β = 0 gives polynomials.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...runtime.alarms import raise_if, warn_above
from ...runtime.arrays import ArrayLike, Input, Matrix, Scalar, brief, is_traced
from ...runtime.inputs import as_array, as_integer, as_nodes, as_points, require_distinct
from ...runtime.pickles import Storable
from ...runtime.programs import program
from ...runtime.settings import with_library_settings

Line = Float[Array, " n"]
# Beyond this the Gaussians hardly overlap.
_MAX_BETA = 100


def _as_beta(beta: ArrayLike) -> Scalar:
    beta = jnp.asarray(as_array("beta", beta))
    if beta.ndim:
        raise ValueError(f"`beta` has shape {beta.shape}. Pass a scalar.")
    return raise_if(
        beta, ~((beta >= 0) & (beta <= _MAX_BETA)), f"`beta` must be from 0 to {_MAX_BETA}."
    )


def _as_line(nodes: Input) -> Line:
    nodes = as_nodes("nodes", nodes)
    if nodes.shape[1] != 1 or len(nodes) < 2:
        raise ValueError(
            f"`nodes` has shape {nodes.shape}. Pass two or more numbers, or a tuple of such arrays "
            "for a tensor product."
        )
    if not is_traced(nodes):
        require_distinct("nodes", nodes)
    x = jnp.asarray(nodes[:, 0])
    return raise_if(x, ~(abs(x) <= 1 + 1e-9), "`nodes` must lie in [-1, 1]. Scale them.")


def _as_axes(nodes: Input) -> list[Line]:
    product = isinstance(nodes, tuple) and all(np.ndim(axis) for axis in nodes)
    return [_as_line(axis) for axis in (nodes if product else (nodes,))]


def _sinhc(z: Array) -> Array:
    small = abs(z) < 1e-2
    safe, square = jnp.where(small, 1, z), z * z
    return jnp.where(
        small, 1 + square / 6 * (1 + square / 20 * (1 + square / 42)), jnp.sinh(safe) / safe
    )


def stable_nodes(n: int, beta: float) -> Float[np.ndarray, " n"]:
    """n ascending nodes on [-1, 1] on which collocation with n equispaced Gaussians is stable.

    Their density μ makes βx²/4 - ∫ log|sinh(β(x - t)/2)| μ(t) dt constant, which is the paper's
    (13). μ(t) √(1 - t²) is fitted as an even Chebyshev series. β = 0 gives Chebyshev points.
    """
    n, beta = as_integer("n", n, 2), float(_as_beta(beta))
    k = 2 * np.arange(40 + int(3 * beta))
    angles = np.pi * (np.arange(4 * len(k)) + 0.5) / (4 * len(k))
    x, chebyshev = np.cos(angles), np.cos(np.outer(angles, k))
    smooth = np.log(np.asarray(_sinhc(jnp.asarray(beta * (x[:, None] - x) / 2))))
    # The logarithmic potential of T_k / (π √(1 - t²)) is -T_k / k.
    potentials = smooth @ chebyshev / len(x) - chebyshev / np.maximum(k, 1)
    system = np.c_[potentials[:, 1:], np.ones(len(x))]
    series = np.linalg.lstsq(system, beta * x * x / 4 - potentials[:, 0])[0][:-1]
    low, high, wanted = np.zeros(n), np.full(n, np.pi), np.linspace(0, np.pi, n)
    for _ in range(60):
        middle = (low + high) / 2
        below = middle + np.sin(np.outer(middle, k[1:])) @ (series / k[1:]) < wanted
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (np.cos(low[::-1]) - np.cos(low)) / 2


def _gaps(x: Array, nodes: Line, beta: Scalar) -> Matrix:
    """2 sinh(β d / 2) / β at d = x_i - nodes_j."""
    d = x[:, None] - nodes
    return d * _sinhc(beta * d / 2)


def _log_weights(nodes: Line, beta: Scalar) -> tuple[Line, Line]:
    """The logarithms and signs of the barycentric weights, which themselves would overflow."""
    gaps = _gaps(nodes, nodes, beta) + jnp.eye(len(nodes))
    logs = (len(nodes) - 1) * beta * nodes**2 / 4 - jnp.log(abs(gaps)).sum(axis=1)
    return logs, jnp.sign(gaps).prod(axis=1)


def _sum_of_gaussians(x: Array, n: int, beta: Scalar) -> Array:
    return jnp.exp(-(n - 1) * beta / 4 * (x[:, None] - np.linspace(-1, 1, n)) ** 2).sum(axis=1)


def _checked_weights(nodes: Line, beta: Scalar) -> None:
    logs, _ = program(_log_weights)(nodes, beta)
    warn_above(
        jnp.ptp(logs),
        np.log(1e10),
        lambda _: "These `nodes` amplify rounding by over 1e10. Use rj.stable_nodes(n, beta).",
    )


@program
def _first_derivative(nodes: Line, beta: Scalar) -> Matrix:
    logs, signs = _log_weights(nodes, beta)
    identity = jnp.eye(len(nodes))
    ratios = jnp.outer(signs, signs) * jnp.exp(logs - logs[:, None])
    matrix = ratios / (_gaps(nodes, nodes, beta) + identity) * (1 - identity)
    # The diagonal makes the matrix exact for the sum of the Gaussians: (19).
    total = partial(_sum_of_gaussians, n=len(nodes), beta=beta)
    v, slope = jax.jvp(total, (nodes,), (jnp.ones_like(nodes),))
    return matrix + jnp.diag((slope - matrix @ v) / v)


@with_library_settings
def barycentric_matrix(nodes: ArrayLike, beta: ArrayLike, *, axis: int = 0) -> Matrix:
    """The first-derivative matrix at n nodes in [-1, 1], for n equispaced Gaussians.

    A tuple of node arrays gives the derivative along `axis` on their tensor product, for values
    flattened in C order. Differentiable in `beta` and the nodes.
    """
    axes, beta = _as_axes(nodes), _as_beta(beta)
    factors = [jnp.eye(len(x)) for x in axes]
    axis = as_integer("axis", axis, 0, len(axes) - 1)
    _checked_weights(axes[axis], beta)
    matrix = _first_derivative(axes[axis], beta)
    factors[axis] = raise_if(
        matrix,
        ~jnp.isfinite(matrix),
        "`nodes` repeat or overflow the weights. Use rj.stable_nodes.",
    )
    return reduce(jnp.kron, factors)


def _cardinal(x: Array, nodes: Line, beta: Scalar) -> Matrix:
    """Equation (16), with each row scaled by its smallest gap so that nodes are regular points."""
    logs, signs = _log_weights(nodes, beta)
    gaps = _gaps(x, nodes, beta)
    nearest = jnp.arange(len(nodes)) == jnp.argmin(abs(gaps), axis=1, keepdims=True)
    smallest = jnp.sum(gaps * nearest, axis=1, keepdims=True)
    terms = signs * jnp.exp(logs - logs.max()) * jnp.where(nearest, 1, smallest / (gaps + nearest))
    total = terms @ _sum_of_gaussians(nodes, len(nodes), beta)
    return terms * (_sum_of_gaussians(x, len(nodes), beta) / total)[:, None]


@program
def _contract(axes: list[Line], values: Array, beta: Scalar, points: Array) -> Array:
    result = jnp.tensordot(_cardinal(points[:, 0], axes[0], beta), values, 1)
    for axis, nodes in list(enumerate(axes))[1:]:
        result = jnp.einsum("mi,mi...->m...", _cardinal(points[:, axis], nodes, beta), result)
    return result


class BarycentricInterpolant(Storable):
    """A function of (m, dim) points in [-1, 1]. A pytree."""

    axes: list[Line]
    values: Array
    beta: Scalar

    # `jax.jit` asks this of a function.
    __hash__ = object.__hash__  # pyright: ignore

    def __repr__(self) -> str:
        return f"BarycentricInterpolant(values={brief(self.values)}, beta={brief(self.beta)})"

    @with_library_settings
    def __call__(self, points: ArrayLike) -> Array:
        x = jnp.asarray(as_points("points", points, len(self.axes)))
        message = "`points` must lie in [-1, 1], where the formula is stable."
        x = raise_if(x, ~(abs(x) <= 1 + 1e-9), message)
        return _contract(self.axes, self.values, self.beta, x)


@with_library_settings
def barycentric_interpolate(
    nodes: ArrayLike, values: ArrayLike, beta: ArrayLike
) -> BarycentricInterpolant:
    """The interpolant that `barycentric_matrix` differentiates, as a function of (m, dim) points.

    For a tuple of node arrays, `values` has one leading axis for each.
    """
    axes, data, beta = (
        _as_axes(nodes),
        as_array("values", values, complex_ok=True),
        _as_beta(beta),
    )
    if data.shape[: len(axes)] != (shape := tuple(map(len, axes))):
        raise ValueError(f"`values` has shape {data.shape}, but must start with {shape}.")
    for x in axes:
        _checked_weights(x, beta)
    return BarycentricInterpolant(axes, jnp.asarray(data), beta)


@program
def _arnoldi(x: Line, n: int, beta: Scalar) -> tuple[Matrix, Matrix]:
    # The factor (exp(βx) - 1) / β spans the same space as exp(βx), and has a limit at β = 0.
    factor, slope = x * jnp.exp(beta * x / 2) * _sinhc(beta * x / 2), jnp.exp(beta * x)
    rate = (n - 1) * beta / 4

    def step(k: Array, basis: Array) -> Array:
        value, derivative = basis[:, :, k - 1]
        new = jnp.stack([factor * value, factor * derivative + slope * value])
        for _ in range(2):
            new = new - basis @ (new[0] @ basis[0])
        return basis.at[:, :, k].set(new / jnp.linalg.norm(new[0]))

    first = jnp.exp(-rate * (x + 1) ** 2) * jnp.stack([jnp.ones_like(x), -2 * rate * (x + 1)])
    start = jnp.zeros((2, len(x), n)).at[:, :, 0].set(first / jnp.linalg.norm(first[0]))
    values, derivatives = lax.fori_loop(1, n, step, start)
    return values, derivatives


@with_library_settings
def arnoldi_basis(nodes: ArrayLike, n: int, beta: ArrayLike) -> tuple[Matrix, Matrix]:
    """A basis for n equispaced Gaussians that is orthonormal on m ≥ n nodes, and its derivative.

    Both have shape (m, n).
    """
    x, beta = _as_line(nodes), _as_beta(beta)
    n = as_integer("n", n, 1, len(x))
    message = "The first Gaussian underflows when (`n` - 1) `beta` exceeds 700. Lower one of them."
    return _arnoldi(x, n, raise_if(beta, (n - 1) * beta > 700, message))
