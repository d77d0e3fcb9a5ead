"""Saddle-point systems by the method of multipliers, many at once and with no pivoting.

    [ T   C ] [w]   [t]
    [ Cᵀ −Λ ] [z] = [b],    Λ diagonal, non-negative and perhaps zero.

With Λ raised to a floor, eliminating z leaves a positive definite matrix of moderate condition.
Its Cholesky factor drives iterative refinement of the true system. docs/method.md has more.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arrays import stored
from .lanes import Cholesky, Matrices, Vectors, absolute_product, contract, largest, product

Pair = tuple[Vectors, Vectors]
Pairs = tuple[Float[Array, "k n batch"], Float[Array, "k terms batch"]]
PerSystem = Float[Array, " batch"]

_MOST_STEPS = 40
# A tile waits for a system whose rate would take it to the tolerance in so many more steps.
_PATIENCE = 8
# What a correction leaves is taken as this many times what the rate suggests, and as no less than
# the correction over this.
_CAUTION = 30
# The probe has shown that every mode contracts once it has converged this far.
_PROBE_TOLERANCE = 1e-3
# A pivot within so many roundings of zero, as a close pair leaves, says nothing of its mode.
_LEAST_PIVOT = 50
# The usual |C|ᵀ |w| over the largest weight. The probe gives it to all columns, to stir every mode.
_MONOMIAL = 1 / 8
# The tail's entries carry this many roundings.
_TAIL = 4


def _size(x: Vectors) -> PerSystem:
    return jnp.maximum(largest(abs(x)), jnp.finfo(x.dtype).tiny)


class Saddle(eqx.Module):
    """T, Cᵀ and Λ, and what the iteration uses, which takes no gradient."""

    kernel: Float[Array, "n n batch"]
    polynomials: Float[Array, "terms n batch"]
    slack: Float[Array, "terms batch"]
    # The inverse of the raised Λ, and the factors of T + C penalty Cᵀ.
    penalty: Float[Array, "terms batch"]
    factor: Cholesky
    # Errors count in units * w.
    units: Float[Array, "n batch"]
    # Whether every pivot stands clear of rounding.
    regular: Bool[Array, " batch"]
    # A fixed number of steps, or None for as many as it takes.
    steps: int | None = eqx.field(static=True)

    @staticmethod
    def of(
        kernel: Matrices,
        polynomials: Matrices,
        slack: Vectors,
        penalty: Vectors,
        penalised: Matrices,
        units: Vectors,
        steps: int | None,
    ) -> "Saddle":
        """`penalised` is C penalty Cᵀ."""
        penalty, matrix, units = lax.stop_gradient((penalty, kernel + penalised, units))
        n, h = len(matrix), len(matrix) // 2
        factor = Cholesky.of(matrix[:h, :h], matrix[:h, h:], matrix[h:, h:])
        diagonal = matrix.reshape(n * n, -1)[:: n + 1]
        rounding = jnp.finfo(matrix.dtype).eps * diagonal * factor.reciprocals() ** 2
        regular = _size(rounding) < 1 / _LEAST_PIVOT
        return Saddle(kernel, polynomials, slack, penalty, factor, units, regular, steps)

    def _times(self, unknowns: Pairs) -> Pairs:
        w, z = unknowns
        top = jnp.sum(self.kernel * w[:, :, None], 1) + jnp.sum(self.polynomials * z[:, :, None], 1)
        return top, jnp.sum(self.polynomials * w[:, None], 2) - self.slack * z

    def _iterate(
        self, rhs: Pair, tolerance: PerSystem, is_probe: Array | bool = False
    ) -> tuple[Pair, PerSystem]:
        """The solution, and its relative error by the last correction and constraint residual.

        It stops when each system has converged or has ceased to.
        """
        (t, b), given = rhs, _size(rhs[1])

        def step(state: tuple) -> tuple:
            count, w, z, ahead, change, _, active = state
            residual = stored(t - product(self.kernel, w, 1) - product(self.polynomials, ahead, 0))
            correction = self.factor.solve(residual)
            w = w + correction
            missed = contract(self.polynomials, w, 1) - b
            gap = missed - self.slack * z
            z = z + self.penalty * gap
            ahead = z + self.penalty * (missed - self.slack * z)
            reference = given + jnp.where(is_probe, 0, _size(w))
            new = jnp.maximum(
                _size(self.units * correction) / _size(self.units * w), _size(gap) / reference
            )
            rate = new / change
            left = new * jnp.where(is_probe, 1, jnp.clip(_CAUTION * rate, 1 / _CAUTION, 1))
            active &= (left > tolerance) & ((new * rate**_PATIENCE < tolerance) | (count < 2))
            return count + 1, w, z, ahead, new, left, active

        zeros, ones = jnp.zeros_like, jnp.ones_like(tolerance)
        start = (0, zeros(t), zeros(b), -self.penalty * b, ones, ones, tolerance < 1)
        if self.steps is None:
            end = lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & s[-1].any(), step, start)
        else:
            end = lax.fori_loop(0, self.steps, lambda _, state: step(state), start)
        _, w, z, _, _, left, _ = end
        return (w, z), left

    def solve(self, rhs: Pairs, tolerance: PerSystem) -> Pairs:
        """The solutions for k right-hand sides."""
        return lax.map(lambda each: self._iterate(each, tolerance)[0], rhs)

    def solve_differentiably(self, rhs: Pairs, tolerance: PerSystem) -> Pairs:
        """`solve`, whose derivatives of any order reuse the factor."""
        frozen = lax.stop_gradient(self)
        return lax.custom_linear_solve(
            self._times, rhs, lambda _, rhs: frozen.solve(rhs, tolerance), symmetric=True
        )

    def _noise(self, w: Vectors, z: Vectors) -> Pair:
        """A random residual of the size that rounding leaves, over the machine's epsilon."""
        top = _TAIL * absolute_product(self.kernel, w, 1)
        top += absolute_product(self.polynomials, z, 0)
        draws = np.random.default_rng(0).uniform(0.25, 0.75, len(w) + len(z))
        draws = (draws * np.random.default_rng(1).choice([-1, 1], len(draws))).astype(w.dtype)
        return top * draws[: len(w), None], _MONOMIAL * _size(w) * draws[len(w) :, None]

    def solve_checked(self, rhs: Pairs, tolerance: PerSystem) -> tuple[Pairs, PerSystem]:
        """The solutions and their largest estimated relative error.

        One more solve, for noise, measures the conditioning. It also meets any mode that the
        iteration leaves unresolved, as on a lattice, and the error is then infinite.
        """
        k, epsilon = len(rhs[0]), jnp.finfo(tolerance.dtype).eps

        def solve(sizes: Pair, item: tuple) -> tuple[Pair, tuple[Pair, PerSystem]]:
            is_probe, given = item
            given = lax.cond(is_probe, lambda: self._noise(*sizes), lambda: given)
            loose = jnp.where(is_probe, jnp.maximum(tolerance, _PROBE_TOLERANCE), tolerance)
            (w, z), change = self._iterate(given, loose, is_probe)
            scale = _size(self.units * w)
            noise = jnp.where(change <= _PROBE_TOLERANCE, epsilon * scale, jnp.inf)
            sizes = jax.tree.map(lambda a, b: jnp.maximum(a, abs(b) / scale), sizes, (w, z))
            return sizes, ((w, z), jnp.where(is_probe, noise, change))

        padded = jax.tree.map(partial(jnp.pad, pad_width=((0, 1), (0, 0), (0, 0))), rhs)
        start = jnp.zeros_like(rhs[0][0]), jnp.zeros_like(rhs[1][0])
        _, ((w, z), errors) = lax.scan(solve, start, (np.arange(k + 1) == k, padded))
        return (w[:k], z[:k]), jnp.where(self.regular & (errors >= 0), errors, jnp.inf).max(axis=0)
