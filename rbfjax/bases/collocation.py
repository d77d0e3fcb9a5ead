"""A basis collocated at its nodes: weights, and an estimate of their rounding error."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics import linalg
from ..numerics.arrays import EPSILON, Matrix, Nodes, Scalar
from ..operators.cartesian import Identity
from .basis import Basis

_PROBED_ROWS = 8


class Collocation(eqx.Module):
    """The square system [basis at the nodes; side conditions], factorised."""

    basis: Basis
    at_nodes: Float[Array, "n features"]
    matrix: Matrix
    lu: linalg.LU

    @staticmethod
    def of(basis: Basis, nodes: Nodes) -> "Collocation":
        at_nodes = basis.sample(Identity(), nodes)
        matrix = jnp.concatenate([basis.mix(at_nodes), basis.side])
        return Collocation(basis, at_nodes, matrix, linalg.factor(matrix))

    def solve(self, rhs: Matrix, *, transpose: bool = False) -> Matrix:
        return linalg.solve(self.lu, self.matrix, rhs, transpose=transpose)

    def noise(self, samples: Float[Array, "m features"], solution: Matrix) -> Matrix:
        """Two random draws of the residual that rounding leaves in the equations for the weights."""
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
        solution = self.solve(self.basis.mix(samples).T, transpose=True)
        probed = (
            slice(None) if m <= _PROBED_ROWS else np.linspace(0, m - 1, _PROBED_ROWS, dtype=int)
        )
        errors = self.solve(self.noise(samples[probed], solution[:, probed]), transpose=True)
        sizes = jnp.tile(abs(solution[:n, probed]).max(axis=0), 2)
        error = jnp.max(abs(errors[:n]).max(axis=0) / jnp.maximum(sizes, 1e-300))
        sound = jnp.isfinite(solution).all() & jnp.isfinite(error)
        return solution[:n].T, jnp.where(sound, error, jnp.inf)
