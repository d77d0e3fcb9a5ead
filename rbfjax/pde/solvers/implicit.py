"""The derivatives of a solution of R(y, θ) = 0, by the implicit rule."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...linalg.gmres import Vector, gmres
from ...runtime.alarms import raise_if
from ...runtime.arrays import detached, is_traced
from ...runtime.control import iteration
from ...runtime.programs import program
from ...runtime.settings import in_float64
from .newton import Kept, Outcome, Problem, newton, rms, solved

# The residual that GMRES aims at for a derivative, the largest allowed, and its restart and cycles.
_DERIVATIVE, _ACCEPTED, _THOROUGH = 1e-11, 1e-7, (100, 5)


@iteration
def _inverse(
    problem: Problem, y: Vector, factors: Any, trans: str, b: Vector
) -> tuple[Vector, Any]:
    """J⁻¹ b ("N") or J⁻ᵀ b ("T"), and whether it converged."""
    scales, product = problem.scales(y, factors), jax.linearize(problem.residual, y)[1]
    scales = scales / scales.max()
    if trans == "N":
        operator, b = lambda x: factors(product(x * scales)) / scales, factors(b) / scales
    else:
        transposed, b = jax.linear_transpose(product, y), b * scales
        operator = lambda x: transposed(factors.transposed(x / scales))[0] * scales  # noqa: E731
    unit = abs(b).max() + 1e-300
    x, residual, _ = gmres(operator, b / unit, _DERIVATIVE, *_THOROUGH)
    found = x * scales if trans == "N" else factors.transposed(x / scales)
    return unit * found, rms(residual) <= _ACCEPTED * rms(b / unit)


@program
@in_float64
def _tangent(problem: Problem, changes: Any, y: Vector, factors: Any, throw: bool) -> Vector:
    """J dy = −∂R/∂θ dθ, for the changes dθ of the problem's leaves."""
    moved = eqx.filter_jvp(lambda problem: problem.residual(y), (problem,), (changes,))[1]
    fixed = detached((problem, y, factors))

    @in_float64
    def solve(trans: str, _: Any, b: Vector) -> Vector:
        x, converged = _inverse(*fixed, trans, b)
        message = (
            "The derivative of the solution did not converge: the problem is near a fold or a "
            "bifurcation, or a term has no derivative there. Move the parameters."
        )
        return raise_if(x, ~converged, message, throw=throw)

    if moved is None:
        return jnp.zeros_like(y)
    solves = partial(solve, "N"), partial(solve, "T")
    return lax.custom_linear_solve(
        lambda x: jax.jvp(problem.residual, (y,), (x,))[1], -moved, *solves
    )


@eqx.filter_custom_jvp
def _implicit(problem: Problem, y: Vector, factors: Any, *, throw: bool) -> Vector:
    return y


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Vector, Vector]:
    problem, _, factors = primals
    y = _implicit(*primals, throw=throw)
    return y, _tangent(problem, tangents[0], y, factors, throw)


def differentiable(problem: Problem, found: Outcome, throw: bool) -> Outcome:
    """With derivatives in the problem's leaves, by the implicit rule."""
    if not is_traced(problem):
        return found
    return found._replace(y=_implicit(problem, found.y, found.kept.factors, throw=throw))


def root(
    problem: Problem, guess: Vector, kept: Kept | None, tolerance: Any, steps: int, throw: bool
) -> Outcome:
    """By Newton's method, with derivatives."""
    return differentiable(problem, solved(newton, problem, guess, kept, tolerance, steps), throw)
