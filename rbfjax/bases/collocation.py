"""A basis collocated at its nodes: weights, and an estimate of their rounding error."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..numerics import linalg
from ..numerics.arrays import EPSILON, Flag, Matrix, Nodes, Scalar
from ..operators.cartesian import Identity
from .basis import Basis

_PROBED_ROWS = 8


class Collocation(eqx.Module):
    """The square system [basis at the nodes; side conditions], factorised."""

    basis: Basis
    at_nodes: Float[Array, "n features"]
    matrix: Matrix
    lu: linalg.LU
    # Whether a pivot was exactly zero, so that the solution is noise.
    singular: Flag

    @staticmethod
    def of(basis: Basis, nodes: Nodes) -> "Collocation":
        at_nodes = basis.sample(Identity(), nodes)
        matrix = jnp.concatenate([basis.mix(at_nodes), basis.side])
        lu = linalg.factor(matrix)
        singular = jnp.any(jnp.diagonal(lu.packed) == 0)
        if basis.mixing is None:  # A kernel matrix hits a zero by chance, as it hits any noise.
            lu = linalg.without_zero_pivots(lu)
        return Collocation(basis, at_nodes, matrix, lu, singular)

    def solve(self, rhs: Matrix, *, transpose: bool = False) -> Matrix:
        return linalg.solve(self.lu, self.matrix, rhs, transpose=transpose)

    def noise(self, samples: Float[Array, "m features"], solution: Matrix) -> Matrix:
        """Two random draws of the residual that rounding leaves in the weights' equations."""
        n, basis = len(self.at_nodes), self.basis
        bound = EPSILON * (abs(self.at_nodes).T @ abs(solution[:n]) + abs(samples).T)
        if basis.mixing is not None and basis.doubt is not None:
            # An error in the mixing matters only as far as the weights miss that feature.
            missed = abs(self.at_nodes.T @ solution[:n] - samples.T)
            bound = abs(basis.mixing).T @ bound + basis.doubt.T @ missed
        if basis.side.size:
            bound = bound + EPSILON * abs(basis.side).T @ abs(solution[n:])
        draws = np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(bound), 1))
        return jnp.concatenate([draw * bound for draw in draws], axis=1)

    def weights(self, samples: Float[Array, "m features"]) -> tuple[Float[Array, "m n"], Scalar]:
        """The weights for sampled operators, and their largest estimated relative error."""
        n, m = len(self.at_nodes), len(samples)
        rhs = self.basis.mix(samples).T
        solution = self.solve(rhs, transpose=True)
        rows = slice(None) if m <= _PROBED_ROWS else np.linspace(0, m - 1, _PROBED_ROWS, dtype=int)
        # One more solve gives a step of iterative refinement and the effect of rounding.
        residuals = [rhs - self.matrix.T @ solution, self.noise(samples[rows], solution[:, rows])]
        changes = lax.stop_gradient(self.solve(jnp.concatenate(residuals, axis=1), transpose=True))
        solution = solution + changes[:, :m]
        sizes = jnp.maximum(abs(solution[:n]).max(axis=0), 1e-300)
        error = jnp.max(abs(changes[:n]).max(axis=0) / jnp.r_[sizes, sizes[rows], sizes[rows]])
        sound = jnp.isfinite(solution).all() & jnp.isfinite(error)
        return solution[:n].T, jnp.where(sound, jnp.maximum(error, self.singular), jnp.inf)
