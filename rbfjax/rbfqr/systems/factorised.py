"""A basis collocated at its nodes: weights and coefficients, with their rounding errors."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...linalg import dense_lu
from ...operators.base import Operator
from ...operators.cartesian import Identity, Laplacian, Partial
from ...operators.composite import Composite
from ...runtime.arrays import (
    EPSILON,
    Flag,
    Matrix,
    Nodes,
    Points,
    Scalar,
    detached,
    module_of,
    namespace,
    pseudo_random,
    total,
)
from ..features.base import Functions
from ..problem import Problem
from .basis import Basis


class LeastSquares(eqx.Module):
    """Data at the sites become values at the nodes, `projector @ data`, which are interpolated."""

    sites: Points
    projector: Float[Array, "n sites"]
    error: Scalar


class FactorisedBasis(eqx.Module):
    """The square system [basis at the nodes; side conditions], factorised."""

    basis: Basis
    nodes: Nodes
    at_nodes: Float[Array, "n features"]
    matrix: Matrix
    lu: dense_lu.LU
    # Whether a pivot was exactly zero, so that the solution is noise.
    singular: Flag
    least_squares: LeastSquares | None = None

    @staticmethod
    def of(basis: Basis, problem: Problem) -> "FactorisedBasis":
        if problem.data is not None:
            return _least_squares(basis, problem.data)
        return factorised(basis, problem.nodes, collocated(basis, problem))

    def moved_to(self, nodes: Nodes) -> "FactorisedBasis":
        """The system that interpolates values at these nodes, in the same basis."""
        return factorised(self.basis, nodes, self.basis.sample(Identity(), nodes))

    def solve(self, rhs: Matrix, *, transpose: bool = False) -> Matrix:
        return dense_lu.solve(self.lu, self.matrix, rhs, transpose=transpose)

    def sample(self, op: Operator, points: Points) -> Float[Array, "m features"]:
        """The operator on each feature at the points."""
        parts = []
        for c, d in op.terms():
            if isinstance(d, Composite):
                sites = self.nodes if self.least_squares is None else self.least_squares.sites
                outer, _ = self.weights(self.sample(d.outer, points))
                parts.append(c * outer @ self.sample(d.inner, sites))
            else:
                parts.append(c * self.basis.sample(d, points))
        return total(parts)

    def _missed(self, samples: Float[Array, "m features"], solution: Matrix) -> Matrix:
        """The residual of weights."""
        n, basis = len(self.at_nodes), self.basis
        if not basis.features.cancel:
            return basis.mix(samples).T - self.matrix.T @ solution
        return basis.mix(samples - solution[:n].T @ self.at_nodes).T - basis.side.T @ solution[n:]

    def _noise(self, samples: Float[Array, "m features"], solution: Matrix) -> Matrix:
        """Random draws of the residual that rounding leaves, relative to the largest weight."""
        n, basis = len(self.at_nodes), self.basis
        sizes = abs(solution.T)
        if basis.mixing is None or basis.mixing_error is None:
            bounds = EPSILON * (sizes @ abs(self.matrix) + abs(samples))
        else:
            on_features = sizes[:, :n] @ abs(self.at_nodes) + abs(samples)
            bounds = EPSILON * (on_features @ abs(basis.mixing) + sizes[:, n:] @ abs(basis.side))
            # An error in the mixing matters only as far as the weights miss that feature.
            bounds += abs(solution[:n].T @ self.at_nodes - samples) @ basis.mixing_error
        bound = (bounds.T / _largest(solution[:n])).max(axis=1, keepdims=True)
        return bound * dense_lu.probes(len(bound)) / 2

    def checked(self, error: Scalar, result: Array) -> Scalar:
        """The error, raised to what the factorisation and the result show."""
        xp = namespace(error, result)
        error = xp.maximum(error, self.singular)
        if self.least_squares is not None:
            error = xp.maximum(error, self.least_squares.error)
        return xp.where(xp.isfinite(result).all() & xp.isfinite(error), error, np.inf)

    def weights(self, samples: Float[Array, "m features"]) -> tuple[Float[Array, "m n"], Scalar]:
        """The weights for sampled operators, and their largest estimated relative error."""
        n, m = len(self.at_nodes), len(samples)
        solution = self.solve(self.basis.mix(samples).T, transpose=True)
        if self.basis.features.cancel:  # This step refines the derivatives too.
            solution += self.solve(self._missed(samples, solution), transpose=True)
        # One more solve gives a step of iterative refinement and the effect of rounding.
        fixed, samples, first = lax.stop_gradient((self, samples, solution))
        residuals = [fixed._missed(samples, first), fixed._noise(samples, first)]
        changes = dense_lu.substitute(self.lu, jnp.concatenate(residuals, axis=1), transpose=True)
        weights = (solution[:n] + changes[:n, :m]).T
        error = jnp.maximum(
            jnp.max(abs(changes[:n, :m]) / _largest(first[:n])), abs(changes[:n, m:]).max()
        )
        if self.least_squares is not None:
            weights = weights @ self.least_squares.projector
        return weights, self.checked(error, weights)

    def fit(self, data: Float[Array, "n k"]) -> tuple[Float[Array, "features k"], Array]:
        """The features' coefficients for the data, and two draws of their rounding error.

        The draws are for a combination of the columns, each scaled to a largest entry of 1.
        """
        xp, basis, padding = namespace(self, data), self.basis, ((0, len(self.basis.side)), (0, 0))
        values = data if self.least_squares is None else self.least_squares.projector @ data
        rhs = xp.pad(values, padding)
        solution = self.solve(rhs)
        if basis.features.cancel:
            first = basis.unmix(solution)
            missed = values - self.at_nodes @ first  # For the derivatives, and then exactly.
            missed += dense_lu.residual(self.at_nodes, first, values) - detached(missed)
            change = self.solve(xp.concatenate([missed, -basis.side @ solution]))
            coefficients = first + basis.unmix(change)
        else:
            solution += detached(self.solve(dense_lu.residual(self.matrix, solution, rhs)))
            coefficients = basis.unmix(solution)

        sizes = xp.max(abs(solution) / xp.maximum(abs(data).max(axis=0), 1e-300), axis=1)
        spread = sizes if basis.mixing is None else abs(basis.mixing) @ sizes
        noise = EPSILON * xp.concatenate([abs(self.at_nodes) @ spread, abs(basis.side) @ sizes])
        rounding = EPSILON * spread + (
            0 if basis.mixing_error is None else basis.mixing_error @ sizes
        )
        moved = rounding[:, None] * pseudo_random((len(rounding), 2), xp)
        noise = noise[:, None] * pseudo_random((len(noise), 2), xp)
        errors = moved + basis.unmix(self.solve(noise - xp.pad(self.at_nodes @ moved, padding)))
        return coefficients, detached(errors)


def collocated(basis: Functions, problem: Problem) -> Float[Array, "n features"]:
    """What is given at each node, of each feature."""
    x = problem.distinct_nodes
    at_nodes = basis.sample(Identity(), x)
    if problem.constraint:
        at_nodes = jnp.concatenate(jnp.unstack(at_nodes, axis=1))
    if problem.slopes:
        slopes = [basis.sample(Partial(*axis), x) for axis in np.eye(x.shape[1], dtype=int)]
        at_nodes = jnp.concatenate([at_nodes, problem.frame.radius * jnp.concatenate(slopes)])
    if k := problem.hermite:
        at_nodes = at_nodes.at[-k:].set(basis.sample(Laplacian(), problem.nodes[-k:]))
    if problem.smoothing is not None:
        at_nodes = with_ridge(at_nodes, problem.smoothing * ridge_unit(problem, basis.frame.radius))
    return at_nodes


def ridge_unit(problem: Problem, radius: Scalar) -> Scalar:
    """The factor by which a frame of this radius scales the kernel's matrix."""
    return abs(problem.kernel.normalisation(radius)) * radius ** (2 if problem.constraint else 0)


def with_ridge(at_nodes: Matrix, ridge: Float[Array, " n"]) -> Matrix:
    """The features at the nodes, with the ridge added to each node's own translate."""
    return at_nodes + ridge[:, None] * module_of(at_nodes).eye(*at_nodes.shape)


def _largest(columns: Matrix) -> Float[Array, " columns"]:
    return jnp.maximum(abs(columns).max(axis=0), 1e-300)


def factorised(basis: Basis, nodes: Nodes, at_nodes: Float[Array, "n features"]) -> FactorisedBasis:
    matrix = namespace(basis, at_nodes).concatenate([basis.mix(at_nodes), basis.side])
    # LAPACK reads the transpose of a NumPy array in order, and a kernel matrix is symmetric.
    symmetric = module_of(matrix) is np and basis.mixing is None
    lu = dense_lu.factor(matrix.T if symmetric else matrix)
    regular, singular = dense_lu.without_zero_pivots(lu)
    lu = regular if basis.mixing is None else lu
    return FactorisedBasis(basis, nodes, at_nodes, matrix, lu, singular)


def _least_squares(basis: Basis, sites: Points) -> FactorisedBasis:
    """Collocation at the sites that row pivoting picks, after Peters and Wilkinson (1970).

    The cardinal functions of those sites are of order 1 at all others, so that their normal
    equations are well conditioned, and they obey the side conditions exactly.
    """
    at_sites = basis.sample(Identity(), sites)
    q, size = basis.side.shape
    tall = jnp.concatenate([1e30 * basis.side, basis.mix(at_sites)])
    chosen = jnp.sort(dense_lu.factor(tall).rows[:size])[q:] - q
    system = factorised(basis, sites[chosen], at_sites[chosen])
    cardinal, error = system.weights(at_sites)
    normal = cardinal.T @ cardinal
    projector = dense_lu.solve(dense_lu.factor(normal), normal, cardinal.T)
    fitted = LeastSquares(sites, projector, error)
    return eqx.tree_at(lambda s: s.least_squares, system, fitted, is_leaf=lambda x: x is None)
