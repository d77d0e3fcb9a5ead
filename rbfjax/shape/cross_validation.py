"""Leave-one-out residuals of an interpolant."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..kernels.base import Kernel
from ..rbfqr.dense import pose, solve_differentiably
from ..rbfqr.methods import Method
from ..rbfqr.plan import on_sphere
from ..rbfqr.problem import Problem
from ..rbfqr.report import FIT_LIMIT
from ..rbfqr.systems.factorised import FactorisedBasis
from ..rbfqr.tasks import Task
from ..runtime.arrays import EPSILON, ArrayLike, Scalar, pseudo_random
from ..runtime.inputs import as_array, as_field
from ..runtime.settings import with_library_settings

# The coefficients of the translates are known up to a power of ε, so this εR stands in for 0.
_LEAST_EPS_RADIUS = 1e-8


class LeaveOneOut(Task):
    """Rippa's formula λ_k / (Φ⁻¹)_kk, in which a common factor in row k of Φ⁻¹ cancels.

    In an RBF-QR basis the coefficient of centre k's tail is such a multiple of λ_k.
    """

    data: Float[Array, "n k"]

    def blank(self, problem: Problem) -> Float[Array, "n k"]:
        return jnp.zeros_like(self.data)

    def __call__(self, system: FactorisedBasis) -> tuple[Float[Array, "n k"], Scalar]:
        basis, n = system.basis, len(self.data)
        rows, identity = basis.features.translates, jnp.eye(len(system.matrix))
        if rows is None:
            return jnp.zeros_like(self.data), jnp.array(jnp.inf)
        picked = identity[rows] if basis.mixing is None else basis.mixing[rows]
        picked = picked / abs(picked).max()

        def residuals(picked: Array, data: Array) -> Array:
            inverse = system.solve(picked.T, transpose=True)[:n].T
            return inverse @ data / jnp.diagonal(inverse)[:, None]

        result = residuals(picked, self.data)
        # Once more with rounding-sized changes, for the error.
        noise = 4 * EPSILON * abs(picked).max(axis=0) * pseudo_random(picked.shape)
        moved = residuals(
            picked + noise, self.data * (1 + 4 * EPSILON * pseudo_random(self.data.shape))
        )
        size = jnp.maximum(abs(result).max(), abs(self.data).max() + 1e-300)
        error = abs(moved - result).max() / size
        if basis.mixing is None:  # Those changes miss the rounding in the kernel matrix itself.
            error = jnp.maximum(error, EPSILON * abs(system.solve(identity[:, :n])[:n]).max())
        return result, system.checked(error, result)


@with_library_settings
def leave_one_out(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = None,
    method: Method = None,
) -> Float[Array, "n ..."]:
    """For each node, its real value minus that of the interpolant through all the other nodes.

    It costs about one interpolation, is stable down to ε = 0 where `interpolate` is, and is
    differentiable: minimise its norm with `optimize_shape` to choose ε.

    Example:
        misses = rj.leave_one_out(nodes[::10], values[::10], rj.Gaussian(2))
    """
    problem = pose(nodes, kernel, sphere=on_sphere(method, []), any_dimension=True)
    n = len(problem.nodes)
    if n < 2:
        raise ValueError("Too few nodes: leaving one out needs at least two.")
    data = as_field("values", as_array("values", values), n)
    eps = problem.kernel.eps
    eps = jnp.where(eps < 0, eps, jnp.hypot(eps, _LEAST_EPS_RADIUS / problem.frame.radius))
    problem = dataclasses.replace(problem, kernel=problem.kernel.with_eps(eps))
    task = LeaveOneOut(jnp.reshape(data, (n, -1)))
    return solve_differentiably(problem, task, degree, method, n, FIT_LIMIT).reshape(data.shape)
