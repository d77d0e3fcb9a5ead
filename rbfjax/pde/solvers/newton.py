"""Fixed points u = step(u) by Newton's method, with implicit derivatives.

For a step that solves the linear part of a problem, u − step(u) is the identity plus a smoothing
operator, so that GMRES needs few iterations however fine the nodes are.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...runtime.alarms import raise_if
from ...runtime.arrays import Flag, Scalar
from ...runtime.settings import in_float64

Map = Callable[[Array], Array]

# The residuals, next to the right-hand side, of a Newton step and of a derivative.
_STEP_RESIDUAL, _DERIVATIVE_RESIDUAL = 1e-4, 1e-9
# That which a derivative must reach, and the iterations that GMRES has for it.
_ACCEPTED, _RESTART, _CYCLES = 1e-6, 100, 5
# A step is halved until the residual falls, but not below this length.
_SHORTEST = 1e-3


class _Iterate(NamedTuple):
    """The best `u` so far, the `direction` of the next step, and the `length` to try."""

    u: Array
    residual: Scalar
    direction: Array
    length: Scalar
    steps: Array


def _gmres(product: Map, b: Array, tolerance: float) -> Array:
    """`b` is scaled, because JAX's GMRES takes a small vector for 0."""
    size = abs(b).max() + 1e-300
    options = {"restart": _RESTART, "maxiter": _CYCLES, "solve_method": "incremental"}
    return size * jax.scipy.sparse.linalg.gmres(product, b / size, tol=tolerance, **options)[0]


def _newton(residual: Map, guess: Array, tolerance: float, max_steps: int) -> tuple[Array, Flag]:
    def converged(state: _Iterate) -> Flag:
        return state.residual <= tolerance * jnp.linalg.norm(state.u)

    def going(state: _Iterate) -> Flag:
        return ~converged(state) & (state.steps <= max_steps) & (state.length >= _SHORTEST)

    def attempt(state: _Iterate) -> _Iterate:
        u = state.u + state.length * state.direction
        value, jacobian = jax.linearize(residual, u)
        size = jnp.linalg.norm(value)

        def accept() -> _Iterate:
            direction = _gmres(jacobian, -value, _STEP_RESIDUAL)
            return _Iterate(u, size, direction, jnp.ones(()), state.steps + 1)

        shorter = state._replace(length=state.length / 2)
        return lax.cond(size < (1 - 1e-4 * state.length) * state.residual, accept, lambda: shorter)

    start = _Iterate(guess, jnp.array(jnp.inf), 0 * guess, jnp.ones(()), jnp.zeros((), int))
    found = lax.while_loop(going, attempt, start)
    return found.u + found.direction, converged(found)


@in_float64
def _checked_solve(throw: bool, product: Map, b: Array) -> Array:
    u = _gmres(product, b, _DERIVATIVE_RESIDUAL)
    solved = jnp.linalg.norm(product(u) - b) <= _ACCEPTED * jnp.linalg.norm(b)
    message = (
        "The derivative of the nonlinear solution did not converge: the problem is near a fold or "
        "a bifurcation, or `f` is stiff. Move the parameters, or put a linear part of `f` into "
        "`equation`."
    )
    return raise_if(u, ~solved, message, throw=throw)


def fixed_point(step: Map, guess: Array, tolerance: float, max_steps: int, throw: bool) -> Array:
    """`step` may return NaN for a u that is out of its range."""

    def solve(residual: Map, start: Array) -> tuple[Array, Array]:
        u, converged = _newton(residual, start, tolerance, max_steps)
        return u, 1.0 * converged

    def tangent_solve(jacobian: Map, b: Array) -> Array:
        checked = partial(_checked_solve, throw)
        return lax.custom_linear_solve(jacobian, b, checked, checked)

    u, converged = lax.custom_root(lambda u: u - step(u), guess, solve, tangent_solve, has_aux=True)
    return raise_if(
        u,
        lax.stop_gradient(converged) < 1,
        "Newton's method did not converge: the problem may have no solution near `guess`. Start "
        "from the solution for nearby parameters, or raise `max_steps` or `tolerance`.",
        throw=throw,
    )
