"""The power function: the norm of the error functional v = δ_x − Σ_j w_j(x) δ_j.

    P(x)² = Σ_ij v_i v_j φ(x_i, x_j).

For a flat kernel this sum cancels to far below rounding. With φ = V W Vᵀ + s^P tail, as in
`rbfqr/features/polar_terms.py`, it is (vᵀV) W (Vᵀv) + s^P vᵀ tail v, in which no large
terms are left.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..geometry.unisolvence import generic_degree
from ..kernels.smooth import Multiquadric
from ..kernels.splitting import split_of
from ..operators.cartesian import Identity
from ..rbfqr.features.base import Functions
from ..rbfqr.features.polar_terms import couplings
from ..rbfqr.features.split import SplitFeatures
from ..rbfqr.features.translates import Translates
from ..rbfqr.problem import Problem
from ..rbfqr.systems.factorised import FactorisedBasis, collocated
from ..runtime.alarms import raise_if
from ..runtime.arrays import EPSILON, Matrix, Points, detached, total
from ..runtime.batching import in_chunks
from ..runtime.programs import program
from .fits import Chosen, if_chosen

# Past this degree P² is below the square of the rounding in the weights.
_HIGHEST_DEGREE = 16
# Entries of the matrix of weights in one chunk of points, which bounds the memory.
_CHUNK_ENTRIES = 1 << 19

Squares = Float[Array, " m"]
# From points and their weights to P², and a bound on its rounding.
Form = Callable[[Points, Matrix], tuple[Squares, Squares]]


def _quadratic(at_zero: Array, across: Matrix, among: Matrix, w: Matrix) -> tuple[Squares, Squares]:
    """φ(0) − 2 w·φ(x) + wᵀ Φ w, and a bound on its rounding."""
    value = at_zero + jnp.sum(w * (w @ among - 2 * across), axis=1)
    size = abs(at_zero) + jnp.sum(abs(w) * (abs(w) @ abs(among) + 2 * abs(across)), axis=1)
    return value, EPSILON * size


def _plain_form(problem: Problem) -> Form:
    kernel, frame = problem.kernel, problem.frame
    centers, unit = frame(problem.distinct_nodes), abs(kernel.normalisation(frame.radius))
    translates = Translates(kernel, centers, frame.radius, -1, frame.sphere, 0, problem.slopes)
    functions, at_zero = Functions(frame, translates), kernel.scaled(jnp.zeros(()), frame.radius)
    among = collocated(functions, problem) / unit
    return lambda x, w: _quadratic(at_zero / unit, functions.sample(Identity(), x) / unit, among, w)


def _split_form(problem: Problem) -> Form | None:
    (n, dim), kernel, frame = problem.nodes.shape, problem.kernel, problem.frame
    top = min(generic_degree(dim, n + 1), _HIGHEST_DEGREE)
    split = split_of(kernel, top) if dim <= 3 and problem.smoothing is None else None
    if split is None or problem.sphere:
        return None
    usable = kernel.eps * frame.radius < np.sqrt(split.pieces[-1].end)
    kernel = kernel.with_eps(jnp.where(usable, kernel.eps, 0))
    piece, centers = (
        split.piece_for((kernel.eps * frame.radius) ** 2),
        frame(problem.distinct_nodes),
    )
    features = SplitFeatures(kernel, centers, frame.radius, piece, top, -1, problem.slopes)
    functions, scale = Functions(frame, features), features.s**top
    among, terms = jnp.split(collocated(functions, problem), [n], axis=1)
    coupling = couplings(split, dim).at(features.s, piece)

    def form(points: Points, w: Matrix) -> tuple[Squares, Squares]:
        across, at_points = jnp.split(functions.sample(Identity(), points), [n], axis=1)
        tail, rounding = _quadratic(jnp.zeros(()), across, among, w)
        missed, noise = at_points - w @ terms, EPSILON * (abs(at_points) + abs(w) @ abs(terms))
        value = jnp.sum(missed @ coupling * missed, axis=1) + scale * tail
        rounding = jnp.sum((2 * abs(missed) + noise) @ abs(coupling) * noise, 1) + scale * rounding
        return value, jnp.where(
            usable & ~features.is_remote(frame(points))[:, 0], rounding, jnp.inf
        )

    return form


def _weights(system: FactorisedBasis, points: Points) -> Matrix:
    return system.weights(system.sample(Identity(), points))[0]


@program
def _power(
    problem: Problem,
    systems: tuple[FactorisedBasis, ...],
    chosen: Chosen,
    points: Points,
    throw: bool,
) -> Float[Array, " m"]:
    problem = dataclasses.replace(problem, nodes=problem.sites, data=None)
    plain, split = _plain_form(problem), _split_form(problem)

    def at(x: Points) -> Float[Array, " m"]:
        w = total(if_chosen(chosen, i, _weights, system, x) for i, system in enumerate(systems))
        value, rounding = plain(x, w)
        if split is not None:
            other, its_rounding = split(x, w)
            value = jnp.where(its_rounding < rounding, other, value)
            rounding = jnp.minimum(its_rounding, rounding)
        return jnp.sqrt(abs(value) + detached(rounding) + 1e-300)

    found = in_chunks(at, points, max(_CHUNK_ENTRIES // len(problem.nodes), 1))
    failed = ~jnp.isfinite(found)
    return raise_if(found, failed, _NOT_FINITE, throw=throw)


_NOT_FINITE = "The power function is not finite: `points` hold NaN, or lie too far out. Drop those."


def power_function(
    problem: Problem,
    systems: tuple[FactorisedBasis, ...],
    chosen: Chosen,
    points: Points,
    throw: bool,
) -> Float[Array, " m"]:
    least = 0 if isinstance(problem.kernel, Multiquadric) else problem.kernel.least_degree
    if systems[0].basis.features.added < least:  # pyright: ignore
        raise ValueError(
            f"This kernel has a power function only with polynomials. Fit with `degree`={least}."
        )
    return _power(problem, systems, chosen, points, throw) if len(points) else jnp.zeros(0)
